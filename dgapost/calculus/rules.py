"""Sets of reference points, with weights and cached tables of basis functions."""

import functools
import itertools
from typing import Any

import basix
import numpy as np

from dgapost.forms.data import positive_degree
from dgapost.mesh.reference import SIMPLICES, Reference

_AT_A_VERTEX = 1e-15
"""A hat function within this of 0 or 1 has that value: a few units of round-off."""

_JUST_INSIDE = 1e-9
"""The share by which sampled corners are drawn in, so that a jump at a vertex has its own side."""

_SAMPLE_DEGREE = 4
"""That of the quadrature whose points are the samples within a cell."""


class Rule:
    """Variants of a set of reference points: (variant, point, coordinate).

    The weights of a variant sum to the share of the cell, or of the facet, that it covers.
    """

    def __init__(self, points: np.ndarray, weights: np.ndarray | None = None) -> None:
        self.points = np.ascontiguousarray(points if points.ndim == 3 else points[None], float)
        self.size = self.points.shape[1]
        self.weights = np.full(self.size, 1 / self.size) if weights is None else weights
        self._tables: dict[tuple[Any, int], np.ndarray] = {}

    def table(self, element: Any, derivative: tuple[int, ...] = ()) -> np.ndarray:
        """Return a scalar basis, differentiated along some axes: (variant, point, dof)."""
        key = (element, len(derivative))
        dim = self.points.shape[2]
        if key not in self._tables:
            values = element.basix_element.tabulate(len(derivative), self.points.reshape(-1, dim))
            if key[1] == 0 and element.embedded_superdegree == 1:
                # A vertex must be hit exactly, since a root magnifies round-off at its zero.
                nearest = values.round()
                values = np.where(np.abs(values - nearest) < _AT_A_VERTEX, nearest, values)
            self._tables[key] = values.reshape(len(values), *self.points.shape[:2], element.dim)
        return self._tables[key][basix.index(*map(derivative.count, range(dim)))]


def _gauss(name: str, degree: int) -> tuple[np.ndarray, np.ndarray]:
    if name == "point":
        return np.zeros((1, 0)), np.ones(1)
    points, weights = basix.make_quadrature(basix.CellType[name], positive_degree(name, degree))
    return points, weights / weights.sum()


@functools.cache
def cell_rule(cell: Reference, degree: int) -> Rule:
    """Return the quadrature that compiled forms of this degree use on a cell."""
    return Rule(*_gauss(cell.name, degree))


@functools.cache
def simplex_rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return barycentric points and weights on a simplex."""
    points, weights = _gauss(SIMPLICES[dim], degree)
    return np.column_stack([1 - points.sum(axis=1), points]), weights


@functools.cache
def facet_orders(cell: Reference) -> np.ndarray:
    """Return all orders of a facet's vertices, the given one first."""
    return np.array(list(itertools.permutations(range(cell.dim))))


@functools.cache
def facet_rule(cell: Reference, degree: int) -> Rule:
    """Return a quadrature on facets, with a variant for each facet and each of its orders."""
    barycentric, weights = simplex_rule(cell.dim - 1, degree)
    corners = cell.vertices[cell.facets[:, facet_orders(cell)]].reshape(-1, cell.dim, cell.dim)
    return Rule(barycentric @ corners, weights)


@functools.cache
def one_facet_rule(cell: Reference, degree: int, facet: int) -> Rule:
    """Return a quadrature on one facet."""
    rule = facet_rule(cell, degree)
    return Rule(rule.points[facet * len(facet_orders(cell))], rule.weights)


@functools.cache
def sample_rule(cell: Reference) -> Rule:
    """Return points for minima and maxima: the corners first, just inside, then Gauss points."""
    centre = cell.vertices.mean(axis=0)
    corners = centre + (1 - _JUST_INSIDE) * (cell.vertices - centre)
    return Rule(np.vstack([corners, _gauss(cell.name, _SAMPLE_DEGREE)[0]]))
