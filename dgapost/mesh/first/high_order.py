"""The map of high-order triangles and tetrahedra, from their nodes."""

import itertools
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dgapost.geometry_map import Basis, basis, basis_of, combination
from dgapost.mesh import geometry
from dgapost.mesh.cells import Cells, cell_keys, scramble
from dgapost.mesh.curving.sharing import borders
from dgapost.mesh.first.straightness import misplacement
from dgapost.mesh.reference import Reference
from dgapost.parallel import known_anywhere

MAX_ORDER = 10

_IDLE = 1e-8
"""A bulge below this share of its edge is not worth its cost, unless it shapes the domain."""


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


def _best_assignment(fits: np.ndarray) -> np.ndarray:
    """Return a column for each row, all different, with the greatest sum of the entries."""
    favourites = fits.argmax(axis=1)
    if len(set(favourites)) == len(favourites):
        return favourites
    from scipy.optimize import linear_sum_assignment  # It takes as long as reading a mesh.

    return linear_sum_assignment(fits, maximize=True)[1]


def ordered(rows: np.ndarray, points: np.ndarray, nodes: np.ndarray) -> np.ndarray | None:
    """Put the columns of some elements in the order of barycentric ``nodes``.

    Formats differ in that order, but all elements of a block have the same. So the one that fits
    their straight cells best is taken. It is None if neighbours then disagree on their nodes.
    """
    corners = nodes.shape[1]
    sample = points[rows[:: 1 + len(rows) // 2000]]
    sample = sample - sample[:, :corners].mean(axis=1, keepdims=True)
    sample /= np.maximum(geometry.diameter(sample[:, :corners]), 1e-300)[:, None, None]
    fits = np.einsum("cni,cmi->nm", nodes[corners:] @ sample[:, :corners], sample[:, corners:])
    columns = corners + _best_assignment(np.nan_to_num(fits))
    rows = np.hstack([rows[:, :corners], rows[:, columns]])
    # A node is named by its weights on the corners, and one name must have one place.
    weights = np.round(nodes / nodes[nodes > 0].min()).astype(np.uint64)
    names = (scramble(rows[:, :corners]) @ weights.T).ravel()
    order = np.argsort(names)
    places = points[rows.ravel()[order]]
    same = np.diff(names[order]) == 0
    return None if (places[1:] != places[:-1])[same].any() else rows


def _height(
    own: Basis, entity: tuple[int, ...], corners: np.ndarray, bulge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far an entity's own functions move its nodes, and its shortest edge."""
    rows = own.rows[entity]
    shifts = combination(own.table(own.nodes)[rows, rows], bulge[:, rows])
    edges = np.array([corners[:, a] - corners[:, b] for a in entity for b in entity if a < b])
    length = np.sqrt(geometry.squared_length(edges).min(axis=0))
    if len(entity) == own.dim == 2:
        normal = edges[0, :, ::-1] * (-1, 1) / np.maximum(length, 1e-300)[:, None]
        shifts = (shifts * normal[:, None]).sum(axis=2, keepdims=True)
    return np.sqrt(geometry.squared_length(shifts)).max(axis=1), length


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
    corners = offsets[:, : own.dim + 1]
    values = np.zeros((len(nodes), len(own), own.dim))
    values[:, present] = offsets - combination(own.nodes[present], corners)
    bulge = own.interpolate(values) * present[:, None]
    for entity, rows in own.rows.items():
        if len(entity) == 1:
            bulge[:, rows] = 0
            continue
        height, length = _height(own, entity, corners, bulge)
        bulge[height <= misplacement(length, nodes[:, entity], reach), rows] = 0
    return bulge


def without_idle_bulges(comm: MPI.Comm, cell: Reference, cells: Cells) -> Cells:
    """Straighten what is nearly straight and lies on no border. The domain stays. Collective."""
    if not cells.bulge.shape[1]:
        return cells
    own = basis_of(cells.bulge, cell.dim)
    rows = np.flatnonzero(cells.bulge.any(axis=(1, 2)))
    every = np.column_stack([cell_keys(cells.keys[:, entity]) for entity in own.entities])
    bent = cells.take(rows)
    keys = every[rows]
    holds = [[set(entity) <= set(facet) for entity in own.entities] for facet in cell.facets]
    needed = (borders(comm, cell, cells)[:, :, None] & np.array(holds)).any(axis=1)
    large = np.zeros(keys.shape, bool)
    for column, entity in enumerate(own.entities):
        if len(entity) > 1:
            height, length = _height(own, entity, bent.corners, bent.bulge)
            large[:, column] = height > _IDLE * length
    kept = known_anywhere(comm, keys.ravel(), np.concatenate([every[needed], keys[large]]))
    entity_of = [own.entities.index(entity) for entity, _ in own.functions]
    bulge = cells.bulge.copy()
    bulge[rows] *= kept.reshape(keys.shape)[:, entity_of, None]
    return replace(cells, bulge=bulge)
