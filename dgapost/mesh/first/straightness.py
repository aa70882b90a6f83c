"""Tell whether high-order cells are curved, or only have more nodes on their straight sides."""

import math

import numpy as np

from dgapost.mesh.geometry import squared_length
from dgapost.mesh.reference import Reference

_DIGITS = 1e-8
"""The share of a cell's shortest edge by which the digits of a file may misplace a node."""

_COARSEST = 1e-4
"""The share of that edge beyond which nothing is put down to the precision of coordinates."""

# The nodes on a side of Gmsh's incomplete elements. One of 15 nodes counts as the complete one.
_INCOMPLETE = {("triangle", 9): 4, ("triangle", 12): 5, ("quadrilateral", 8): 3}


def _nodes_on_facet(cell: Reference, nodes: int) -> int:
    """Return how many of the nodes of a Lagrange cell belong to each facet."""
    if (cell.name, nodes) in _INCOMPLETE:
        return _INCOMPLETE[cell.name, nodes]
    if not cell.simplex:
        return math.isqrt(nodes)
    degree = next(p for p in range(1, nodes) if math.comb(p + cell.dim, p) >= nodes)
    return math.comb(degree + cell.dim - 1, degree)


def _squared_distances(nodes: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Return those of each cell's nodes from the line or the plane through some of them."""
    offsets = nodes - nodes[:, vertices[:1]]
    for vertex in vertices[1:]:
        along = offsets[:, [vertex]] / np.sqrt(squared_length(offsets[:, [vertex], None]))
        offsets = offsets - (offsets * along).sum(axis=2, keepdims=True) * along
    return squared_length(offsets)


def curved(cell: Reference, nodes: np.ndarray) -> np.ndarray:
    """Flag the cells that have a facet whose nodes do not all lie in one line or plane.

    The nodes on each facet are counted, so their order beyond the corners does not matter.

    Args:
        cell: The reference cell.
        nodes: Coordinates (cell, node, axis): first the corners, in Basix's order.
    """
    flags = np.zeros(len(nodes), bool)
    if nodes.shape[1] == len(cell.vertices):
        return flags
    precision, nodes = np.finfo(nodes.dtype).eps, nodes.astype(float)
    flats, expected = cell.facets, _nodes_on_facet(cell, nodes.shape[1])
    if cell.dim == 1:
        flats, expected = cell.edges, nodes.shape[1]
    with np.errstate(all="ignore"):
        edges = nodes[:, cell.edges[:, 1]] - nodes[:, cell.edges[:, 0]]
        size = np.sqrt(squared_length(edges).min(axis=1))
        round_off = 8 * precision * np.abs(nodes).max(axis=(1, 2))
        allowed = _DIGITS * size + np.minimum(round_off, _COARSEST * size)
        for vertices in flats:
            on_it = _squared_distances(nodes, vertices) <= allowed[:, None] ** 2
            flags |= on_it.sum(axis=1) < expected
    return flags
