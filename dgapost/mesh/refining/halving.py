"""Bisection of tetrahedra among stretched cells, where a cut does not spread.

Longest-edge bisection would cut a needle's long edges until the edge that its neighbour has cut is
the longest, and so run through all layers around it. Here a stretched cell is cut at just the edges
that others have chosen. A regular one also chooses its longest edge, which keeps it regular. All
ranks agree on the edges of a round first, and each cell cuts its share from the longest down.
"""

from mpi4py import MPI

import numpy as np

from dgapost.mesh import geometry
from dgapost.mesh.cells import Cells, cell_keys, entity_keys
from dgapost.mesh.reference import Reference
from dgapost.mesh.refining.bisection import edge_sizes, half_of
from dgapost.parallel import anywhere, known_anywhere

_REGULAR = 6.1
"""The most heights across of a regular cell. Off a round number, so that round-off decides none."""

STRETCHED = 41.0
"""A mesh has layers if a cell is so many heights across. That too is no round number."""


def heights(cell: Reference, corners: np.ndarray) -> np.ndarray:
    """Return the least height of each simplex."""
    areas = [geometry.facet_area(corners[:, vertices]) for vertices in cell.facets]
    return cell.dim * geometry.volume(corners) / np.max(areas, axis=0)


def aspects(cell: Reference, corners: np.ndarray) -> np.ndarray:
    """Return each simplex's diameter over its least height."""
    return geometry.diameter(corners) / heights(cell, corners)


def in_order(
    cells: Cells, parts: list[Cells], parents: list[np.ndarray]
) -> tuple[Cells, np.ndarray]:
    """Put children in their parents' places. Return them, and their parents."""
    rows = np.concatenate(parents)
    order = np.argsort(rows, kind="stable")
    children = Cells.join(parts).take(order)
    rows = rows[order]
    is_first = np.diff(rows, prepend=-1) > 0
    children.place[:] = np.where(is_first, cells.place[rows], cell_keys(children.keys))
    return children, rows


def _longest(cell: Reference, cells: Cells, among: np.ndarray, periodic: bool) -> np.ndarray:
    """Return each cell's longest edge of those that are flagged. Ties go to the larger key."""
    keys = entity_keys(cells.keys, cell.edges)
    return np.lexsort((keys, edge_sizes(cell, cells, periodic), among))[:, -1]


def halved(
    cell: Reference, cells: Cells, edges: np.ndarray, periodic: bool
) -> tuple[Cells, np.ndarray]:
    """Halve the edges with these keys, and no others. Return the cells and their parents."""
    parents = np.arange(len(cells))
    while True:
        is_due = np.isin(entity_keys(cells.keys, cell.edges), edges)
        is_cut = is_due.any(axis=1)
        if not is_cut.any():
            return cells, parents
        rows = np.flatnonzero(is_cut)
        whole = np.flatnonzero(~is_cut)
        cut = cells.take(rows)
        first, second = cell.edges[_longest(cell, cut, is_due[rows], periodic)].T
        halves = half_of(cell, cut, first, second), half_of(cell, cut, second, first)
        cells, rows = in_order(cells, [cells.take(whole), *halves], [whole, rows, rows])
        parents = parents[rows]


def _chosen_edges(
    comm: MPI.Comm, cell: Reference, cells: Cells, is_due: np.ndarray, periodic: bool
) -> np.ndarray:
    """Return the keys of this rank's edges that one round cuts. Collective."""
    keys = entity_keys(cells.keys, cell.edges)
    longest = keys[np.arange(len(keys)), _longest(cell, cells, np.ones(keys.shape), periodic)]
    distinct, inverse = np.unique(keys, return_inverse=True)
    is_regular = aspects(cell, cells.corners) < _REGULAR
    while True:
        is_chosen = known_anywhere(comm, distinct, longest[is_due])
        joining = is_regular & ~is_due & is_chosen[inverse].reshape(keys.shape).any(axis=1)
        if not anywhere(comm, joining):
            return distinct[is_chosen]
        is_due = is_due | joining


def bisect_among_layers(
    comm: MPI.Comm, cell: Reference, cells: Cells, cuts: np.ndarray, periodic: bool
) -> tuple[Cells, np.ndarray]:
    """Do as ``bisect`` does with ``cuts`` for each (cell, corner). Collective."""
    parents = np.arange(len(cells))
    first, second = cell.edges.T
    while anywhere(comm, is_due := cuts.any(axis=1)):
        edges = _chosen_edges(comm, cell, cells, is_due, periodic)
        children, rows = halved(cell, cells, edges, periodic)
        # A child's vertex is one of its parent's, or a midpoint, which takes the lesser wish.
        keys = np.hstack([cells.keys, entity_keys(cells.keys, cell.edges)])[rows]
        wishes = np.hstack([cuts, np.minimum(cuts[:, first], cuts[:, second])])[rows]
        cuts = ((children.keys[:, :, None] == keys[:, None]) * wishes[:, None]).max(axis=2)
        shrinking = geometry.volume(cells.corners)[rows] / geometry.volume(children.corners)
        cuts = np.maximum(cuts - np.round(np.log2(shrinking)).astype(int)[:, None], 0)
        cells = children
        parents = parents[rows]
    return cells, parents
