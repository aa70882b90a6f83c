"""Undo refinement.

On a conforming mesh a vertex goes when all cells at it are marked halves of cells it bisected.
With hanging nodes, two marked halves are joined whatever their neighbours do.
"""

from typing import cast

from mpi4py import MPI

import numpy as np

from dgapost.mesh.cells import Cells
from dgapost.mesh.curving.inheritance import pinched
from dgapost.mesh.reference import Reference
from dgapost.mesh.refining import uniform
from dgapost.mesh.refining.bisection import merge, siblings
from dgapost.mesh.refining.hanging import coarse_cells, coarse_index, joined
from dgapost.parallel import Route, anywhere, known_anywhere, offset


def _sibling_ranks(comm: MPI.Comm, cells: Cells) -> np.ndarray:
    """Return a rank for each cell: this one, or for the first cell that of an earlier sibling."""
    last = (comm.rank, cells.keys[-1:]) if len(cells) else None
    earlier = cast(MPI.Intracomm, comm).exscan(last, lambda one, later: later or one)
    destinations = np.full(len(cells), comm.rank)
    if earlier and len(cells) and siblings(earlier[1], cells.keys[:1])[0][0]:
        destinations[0] = earlier[0]
    return destinations


def _removable(comm: MPI.Comm, cell: Reference, cells: Cells, marked: np.ndarray) -> np.ndarray:
    """Return the first halves of the bisections that can be undone."""
    pairs, kept, moved = siblings(cells.keys[:-1], cells.keys[1:])
    firsts = np.flatnonzero(pairs & marked[:-1] & marked[1:])
    needed = np.ones(cells.keys.shape, bool)
    needed[firsts, moved[firsts]] = needed[firsts + 1, kept[firsts]] = False
    if cells.bulge.shape[1]:
        parents = merge(cell, cells, firsts).take(firsts - np.arange(len(firsts)))
        needed[firsts[pinched(parents)]] = True
    return firsts[~known_anywhere(comm, cells.keys[firsts, moved[firsts]], cells.keys[needed])]


def _undo_uniform(comm: MPI.Comm, cell: Reference, cells: Cells) -> Cells | None:
    every = comm.allreduce(len(cells))
    count = 2**cell.dim
    if every % count:
        return None
    families = (offset(comm, len(cells)) + np.arange(len(cells))) // count
    parents = uniform.join(cell, cells.map(Route(comm, families * count * comm.size // every).send))
    failed = parents is None or (parents.bulge.shape[1] and pinched(parents).any())
    return None if anywhere(comm, bool(failed)) else parents


def undo(
    comm: MPI.Comm, cell: Reference, cells: Cells, wishes: np.ndarray
) -> tuple[Cells, np.ndarray]:
    """Merge cells whose wish is negative, once for each dimension. Return the wishes too.

    A uniform refinement can only be undone as a whole. Collective.
    """
    changed = False
    for _ in range(cell.dim if cell.simplex else 0):
        route = Route(comm, _sibling_ranks(comm, cells))
        cells = cells.map(route.send)
        wishes = route.send(wishes)
        firsts = _removable(comm, cell, cells, wishes < 0)
        if not anywhere(comm, len(firsts) > 0):
            break
        cells = merge(cell, cells, firsts)
        wishes = np.delete(wishes, firsts + 1)
        changed = True
    if not changed and not anywhere(comm, wishes >= 0):
        parents = _undo_uniform(comm, cell, cells)
        if parents is not None:
            return parents, np.full(len(parents), -1, wishes.dtype)
    return cells, wishes


def _join_siblings(
    comm: MPI.Comm, cell: Reference, cells: Cells, wishes: np.ndarray
) -> tuple[Cells, np.ndarray, bool]:
    """Join pairs of cells of the nonmatching mesh once. Also tell whether any rank had a pair."""
    coarse = coarse_cells(cell, cells)
    ranks = _sibling_ranks(comm, coarse)
    # Subcells travel with their cell.
    route = Route(comm, ranks[coarse_index(cells)])
    cells = cells.map(route.send)
    wishes = route.send(wishes)
    keys = Route(comm, ranks).send(coarse.keys)
    marked = wishes[cells.heads] < 0
    firsts = np.flatnonzero(siblings(keys[:-1], keys[1:])[0] & marked[:-1] & marked[1:])
    return joined(cells, firsts), wishes, anywhere(comm, len(firsts) > 0)


def undo_hanging(
    comm: MPI.Comm, cell: Reference, cells: Cells, wishes: np.ndarray
) -> tuple[Cells, np.ndarray]:
    """The same as ``undo`` for a nonmatching mesh, where a cell's subcells have one wish.

    A joined cell may be cut too deeply by its neighbours. ``regroup`` splits it again.
    """
    changed = False
    for _ in range(cell.dim if cell.simplex else 0):
        cells, wishes, joined = _join_siblings(comm, cell, cells, wishes)
        if not joined:
            break
        changed = True
    if not changed:
        # Only a uniform refinement may be left to undo, and that of the whole mesh.
        return (cells, wishes) if anywhere(comm, wishes >= 0) else undo(comm, cell, cells, wishes)
    # The submesh loses the vertices that no cell of the nonmatching mesh needs any more. Each one
    # that goes may free another, on a longer edge.
    while anywhere(comm, len(firsts := _removable(comm, cell, cells, cells.path > 1)) > 0):
        cells = merge(cell, cells, firsts)
        wishes = np.delete(wishes, firsts + 1)
    return cells, wishes
