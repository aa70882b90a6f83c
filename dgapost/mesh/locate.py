"""A point and some simplices (simplex, vertex, axis): which hold it, and how far the others are."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.bends import Bends
from dgapost.errors import InputError, naming, place, real
from dgapost.mesh import geometry
from dgapost.mesh.curving.gaps import cell_gaps
from dgapost.mesh.domain import Layout
from dgapost.mesh.points import named_point
from dgapost.parallel import anywhere, largest

ON = 1e-12
"""A point lies on a plane that it misses by at most this share of the largest coordinate."""


def nearest(corners: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return each simplex's nearest point. That is the projection onto one of its faces."""
    best, found = np.full(len(corners), np.inf), np.zeros((len(corners), len(x)))
    for size in range(1, corners.shape[1] + 1):
        for face in itertools.combinations(range(corners.shape[1]), size):
            first = corners[:, face[0]]
            edges = corners[:, list(face[1:])] - first[:, None]
            shares = np.einsum("ci,cie->ce", x - first, np.linalg.pinv(edges))
            points = first + np.einsum("ce,cei->ci", shares, edges)
            squares = geometry.squared_length(points - x)
            better = (shares >= 0).all(axis=1) & (shares.sum(axis=1) <= 1) & (squares < best)
            best[better], found[better] = squares[better], points[better]
    return found


def distance(corners: np.ndarray, x: np.ndarray, margins: Any = 0) -> float:
    """Return the least distance to a simplex, less its margin; infinite if there is none."""
    margins = np.broadcast_to(margins, len(corners))
    to_vertices = np.sqrt(geometry.squared_length(corners - x)).min(axis=1) - margins
    near = to_vertices - geometry.diameter(corners) <= to_vertices.min(initial=np.inf)
    squares = geometry.squared_length(nearest(corners[near], x) - x)
    return float((np.sqrt(squares) - margins[near]).min(initial=np.inf))


def in_reach(corners: np.ndarray, x: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    """Flag the simplices whose bounding boxes come that near to the point along each axis."""
    return ((corners.min(axis=1) - reach <= x) & (x <= corners.max(axis=1) + reach)).all(axis=1)


@dataclass(frozen=True)
class Star:
    """The full-dimensional simplices that hold a point.

    Attributes:
        rows: Their indices.
        barycentric: The point in each: (simplex, vertex).
        normals: The inward unit normal of the facet opposite each vertex.
        active: Flags for those facets on which the point lies.
    """

    rows: np.ndarray
    barycentric: np.ndarray
    normals: np.ndarray
    active: np.ndarray


def star(corners: np.ndarray, x: np.ndarray, noise: Any, bends: Bends | None = None) -> Star:
    """Return the simplices that hold a point, or miss it by at most their ``noise``.

    With ``bends`` they are curved, and only the normals are those of the straight ones.
    """
    noise = np.broadcast_to(noise, len(corners))[:, None]
    sway = 0 if bends is None else bends.sway(np.arange(len(corners)))[:, None]
    rows = np.flatnonzero(in_reach(corners, x, noise + sway))
    noise = noise[rows]
    near = corners[rows]
    slopes = np.linalg.inv(near[:, 1:] - near[:, :1]).swapaxes(1, 2)
    shares = np.einsum("cvi,ci->cv", slopes, x - near[:, 0])
    barycentric = np.column_stack([1 - shares.sum(axis=1), shares])
    if bends is not None:
        bent = bends.find(rows)[0]
        barycentric[bent] = bends.barycentric(rows[bent], near[bent], x)
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    steepness = np.sqrt(geometry.squared_length(slopes))
    heights = barycentric / steepness
    inside = (heights >= -noise).all(axis=1)
    normals = slopes / steepness[..., None]
    return Star(rows[inside], barycentric[inside], normals[inside], (heights <= noise)[inside])


def noise_of(layout: Layout) -> float:
    """Return the distance that counts as round-off. Collective."""
    return ON * largest(layout.comm, np.abs(layout.corners))


def owned_star(layout: Layout, x: np.ndarray) -> Star:
    """Return the owned cells that hold a point. Collective."""
    noise = noise_of(layout) + cell_gaps(layout)
    return star(layout.corners[: layout.owned], x, noise, layout.bends)


def sides_at(layout: Layout, found: Star) -> np.ndarray:
    """Return the owned sides on which the point of a star of cells lies."""
    rows, vertices = np.nonzero(found.active)
    return found.rows[rows] * len(layout.cell.facets) + layout.cell.opposite[vertices]


def stated_point(layout: Layout, key: str, given: Any) -> np.ndarray:
    """Return a user's point, which must lie in the domain. Collective.

    One that misses it by the round-off of the mesh file's digits is moved onto the boundary.
    """
    dim = layout.cell.dim
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, str) or (isinstance(given, int) and dim > 1):
        with naming(key):
            x = named_point(layout.outline, given)
    else:
        entries = given if isinstance(given, list | tuple) else [given]
        x = np.array([real(key, entry) for entry in entries])
        if not dim <= len(x) <= 3 or x[dim:].any():
            raise InputError(f"{key} must have {dim} coordinates on this mesh, not {given!r}.")
        x = x[:dim]
    if anywhere(layout.comm, len(owned_star(layout, x).rows) > 0):
        return x
    slack = max(layout.outline.file.round_off / ON, 10) * noise_of(layout)
    corners = layout.corners[: layout.owned]
    if layout.bends is None:
        points = nearest(corners[in_reach(corners, x, slack)], x)
    else:
        near = star(corners, x, slack, layout.bends)
        shares = np.maximum(near.barycentric, 0)[:, None]
        points = layout.places(near.rows, shares / shares.sum(axis=2, keepdims=True))[:, 0]
    gaps = np.sqrt(geometry.squared_length(points - x))
    mine: tuple[float, Any] = min(zip(gaps.tolist(), points.tolist()), default=(np.inf, []))
    gap, point = min(layout.comm.allgather(mine))
    if gap > slack:
        raise InputError(f"{key}: the point {place(x)} lies outside the domain.")
    return np.array(point)
