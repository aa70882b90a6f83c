"""Sizes and normals of straight-sided cells, from their corners: (cell, vertex, coordinate)."""

import itertools
import math
from typing import Any

import numpy as np

from dgapost.mesh.reference import Reference
from dgapost.roundoff import EPSILON, ROUND_OFF

FURTHEST_TERM = 1000
"""A node is computed from the ends of its curve, which are taken to lie within so many edges."""


def round_off(coordinates: Any, extent: Any, roundings: int = 4) -> Any:
    """Return how far round-off may misplace a point with coordinates of this size.

    A chain of operations works on lengths up to the ``extent``. An offset beyond that, as of survey
    coordinates, is only added and rounded a few times.
    """
    chain = ROUND_OFF * np.minimum(coordinates, extent)
    return np.maximum(chain, roundings * EPSILON * coordinates)


def squared_length(vectors: np.ndarray) -> np.ndarray:
    """Sum the squares in a fixed order, so that equal vectors give equal bits everywhere."""
    return sum((vectors[..., i] ** 2 for i in range(1, vectors.shape[-1])), vectors[..., 0] ** 2)


def diameter(corners: np.ndarray) -> np.ndarray:
    """Return the largest distance between two corners; 0 for a point."""
    longest = np.zeros(len(corners))
    for i, j in itertools.combinations(range(corners.shape[1]), 2):
        np.maximum(longest, squared_length(corners[:, i] - corners[:, j]), out=longest)
    return np.sqrt(longest)


def _perpendicular(tangents: np.ndarray) -> np.ndarray:
    """The generalised cross product of dim - 1 vectors."""
    if tangents.shape[2] == 1:
        return np.ones((len(tangents), 1))
    if tangents.shape[2] == 2:
        return np.stack([-tangents[:, 0, 1], tangents[:, 0, 0]], axis=1)
    return np.cross(tangents[:, 0], tangents[:, 1])


def invert(matrices: np.ndarray) -> np.ndarray:
    """Invert many matrices of order 1 to 3, given as (row, column, ...)."""
    a = matrices
    if len(a) == 1:
        return 1 / a
    if len(a) == 2:
        adjugate = np.array([[a[1, 1], -a[0, 1]], [-a[1, 0], a[0, 0]]])
    else:
        adjugate = np.array([np.cross(a[:, i - 2], a[:, i - 1], axis=0) for i in range(3)])
    return adjugate / (adjugate[0] * a[:, 0]).sum(axis=0)


def signed_volume(corners: np.ndarray) -> np.ndarray:
    """Return the measure of cells, with the sign of their orientation."""
    if corners.shape[1:] == (4, 2):
        return corner_jacobians(corners).mean(axis=0)
    edges = corners[:, 1:] - corners[:, :1]
    determinant = np.einsum("ci,ci->c", _perpendicular(edges[:, :-1]), edges[:, -1])
    return determinant / math.factorial(edges.shape[1])


def corner_jacobians(corners: np.ndarray) -> np.ndarray:
    """Return the determinant of the map at each corner of quadrilaterals: (vertex, cell)."""
    triangles = [0, 1, 2], [1, 3, 0], [2, 0, 3], [3, 2, 1]
    return np.array([2 * signed_volume(corners[:, triangle]) for triangle in triangles])


def trace_scale(corners: np.ndarray) -> np.ndarray:
    """Return the factor of |F| in the discrete trace inequality: 1 / |T| for an affine map."""
    if corners.shape[1:] != (4, 2):
        return 1 / volume(corners)
    jacobians = np.abs(corner_jacobians(corners))
    return jacobians.max(axis=0) / jacobians.min(axis=0) ** 2


def volume(corners: np.ndarray) -> np.ndarray:
    """Return the measure of cells."""
    return np.abs(signed_volume(corners))


def facet_corners(cell: Reference, corners: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Return the corners of one facet of each cell."""
    return corners[np.arange(len(corners))[:, None], cell.facets[facets]]


def facet_area(corners: np.ndarray) -> np.ndarray:
    """Return the measure of facets."""
    normal = _perpendicular(corners[:, 1:] - corners[:, :1])
    return np.sqrt(squared_length(normal)) / math.factorial(corners.shape[2] - 1)


def facet_frame(
    cell: Reference, corners: np.ndarray, facets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the measure and the outward unit normal of one facet of each cell."""
    ends = facet_corners(cell, corners, facets)
    normal = _perpendicular(ends[:, 1:] - ends[:, :1])
    length = np.sqrt(squared_length(normal))
    side = np.sign(np.einsum("ci,cvi->c", normal, ends[:, :1] - corners))
    return length / math.factorial(cell.dim - 1), normal * (side / length)[:, None]


def degenerate(corners: np.ndarray) -> np.ndarray:
    """Flag the cells whose measure is lost in the round-off of their coordinates."""
    size = diameter(corners)
    dim = corners.shape[2]
    reach = np.abs(corners).max(axis=(1, 2), initial=0)
    least = volume(corners)
    if corners.shape[1:] == (4, 2):  # One that is not convex has a map that folds.
        least = (corner_jacobians(corners) * np.sign(signed_volume(corners))).min(axis=0)
    return ~(least > 4 * np.finfo(float).eps * (size + reach) * size ** (dim - 1))


def centroid(corners: np.ndarray) -> np.ndarray:
    """Return the centre of mass of each simplex or quadrilateral."""
    if corners.shape[1] == corners.shape[2] + 1:
        return corners.mean(axis=1)
    halves = corners[:, [0, 1, 3]], corners[:, [0, 2, 3]]
    moments = sum(volume(half)[:, None] * half.mean(axis=1) for half in halves)
    return moments / volume(corners)[:, None]
