"""The map of high-order triangles and tetrahedra, from their nodes."""

import itertools

import numpy as np

from dgapost.bends import Basis, basis, combination
from dgapost.mesh import geometry
from dgapost.mesh.cells import scramble
from dgapost.mesh.first.straightness import misplacement

MAX_ORDER = 10

_INNER_BULGE = 1e-8
"""Nodes inside a cell do not shape it. Within this share of its size they are put in place."""


def lagrange_nodes(dim: int, count: int) -> tuple[Basis, np.ndarray] | None:
    """Return the basis of a cell with so many nodes, and flags for the functions that it has.

    A cell that is not complete has nodes on its edges alone.
    """
    bases = [basis(dim, degree) for degree in range(1, MAX_ORDER + 1)]
    for largest, own in itertools.product((dim + 1, 2), bases):
        present = np.array([len(entity) <= largest for entity, _ in own.functions])
        if present.sum() == count:
            return own, present
    return None


def ordered(rows: np.ndarray, points: np.ndarray, nodes: np.ndarray) -> np.ndarray | None:
    """Put the columns of some elements in the order of barycentric ``nodes``.

    Formats differ in that order, but all elements of a block have the same. So the one that fits
    their straight cells best is taken. It is None if neighbours then disagree on their nodes.
    """
    from scipy.optimize import linear_sum_assignment

    corners = nodes.shape[1]
    sample = points[rows[:: 1 + len(rows) // 2000]]
    sample = sample - sample[:, :corners].mean(axis=1, keepdims=True)
    sample /= np.maximum(geometry.diameter(sample[:, :corners]), 1e-300)[:, None, None]
    fits = np.einsum("cni,cmi->nm", nodes[corners:] @ sample[:, :corners], sample[:, corners:])
    columns = corners + linear_sum_assignment(np.nan_to_num(fits), maximize=True)[1]
    rows = np.hstack([rows[:, :corners], rows[:, columns]])
    # A node is named by its weights on the corners, and one name must have one place.
    weights = np.round(nodes / nodes[nodes > 0].min()).astype(np.uint64)
    names = (scramble(rows[:, :corners]) @ weights.T).ravel()
    order = np.argsort(names)
    places, same = points[rows.ravel()[order]], np.diff(names[order]) == 0
    return None if (places[1:] != places[:-1])[same].any() else rows


def bulge_of(
    own: Basis, nodes: np.ndarray, present: np.ndarray | None = None, reach: float | None = None
) -> np.ndarray:
    """Return the coefficients of D, given the places (cell, node, axis) of the ``present`` nodes.

    An edge or a face that is straight but for round-off is made straight. So is an edge in 2D
    whose nodes only slide along it. ``reach`` is the mesh's largest coordinate, if not all of its
    cells are given.
    """
    present = np.ones(len(own), bool) if present is None else present
    reach = float(np.abs(nodes).max(initial=0)) if reach is None else reach
    offsets = nodes.astype(float) - nodes[:, :1]
    corners, values = offsets[:, : own.dim + 1], np.zeros((len(nodes), len(own), own.dim))
    values[:, present] = offsets - combination(own.nodes[present], corners)
    bulge, table = own.interpolate(values) * present[:, None], own.table(own.nodes)
    for entity, rows in own.rows.items():
        if len(entity) == 1:
            bulge[:, rows] = 0
            continue
        shifts = combination(table[rows, rows], bulge[:, rows])
        edges = np.array([corners[:, a] - corners[:, b] for a in entity for b in entity if a < b])
        length = np.sqrt(geometry.squared_length(edges).min(axis=0))
        if len(entity) == own.dim == 2:
            normal = edges[0, :, ::-1] * (-1, 1) / np.maximum(length, 1e-300)[:, None]
            shifts = (shifts * normal[:, None]).sum(axis=2, keepdims=True)
        allowed = misplacement(length, nodes[:, entity], reach)
        if len(entity) > own.dim:
            allowed = allowed + _INNER_BULGE * length
        bulge[np.sqrt(geometry.squared_length(shifts)).max(axis=1) <= allowed, rows] = 0
    return bulge
