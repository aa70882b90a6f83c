"""Meshes with hanging nodes, kept as their matching submesh.

Ern, Stephansen and Vohralik, Appendix A. The cells that the closure of a bisection adds stay
together as one cell of the nonmatching mesh. A cell is split once its subcells are more than
``dim`` bisections deep, which gives the paper's (A2).
"""

from dataclasses import replace

import numpy as np

from dgapost.mesh.cells import Cells
from dgapost.mesh.reference import Reference
from dgapost.mesh.refining.bisection import merge


def depth(path: np.ndarray) -> np.ndarray:
    """Return the number of bisections between a subcell and its cell."""
    return np.frexp(path)[1] - 1


def coarse_index(cells: Cells) -> np.ndarray:
    """Return, for each record, the index of its cell in the nonmatching mesh."""
    return np.cumsum(cells.heads) - 1


def _promote(path: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Let the subcells so many bisections down be cells."""
    one = 1 << (depth(path) - steps)
    return (path & (one - 1) | one).astype(path.dtype)


def joined(cells: Cells, firsts: np.ndarray) -> Cells:
    """Join these cells of the nonmatching mesh with their siblings. The submesh stays as it is."""
    index = coarse_index(cells)
    # The leading 1 of a path becomes 10 in a first half, and 11 in a second.
    added = np.zeros(len(cells), cells.path.dtype)
    added[firsts] = 1
    added[firsts + 1] = 2
    return replace(cells, path=cells.path + (added[index] << depth(cells.path)))


def regroup(cell: Reference, before: Cells, marked: np.ndarray, after: Cells) -> Cells:
    """Split the marked cells of the nonmatching mesh, and those that are cut too deeply."""
    steps = cell.dim * marked[before.heads][coarse_index(after)]
    cells = replace(after, path=_promote(after.path, steps))
    while (deep := depth(cells.path) > cell.dim).any():
        index = coarse_index(cells)
        cells = replace(cells, path=_promote(cells.path, np.bincount(index, deep)[index] > 0))
    return cells


def coarse_cells(cell: Reference, cells: Cells) -> Cells:
    """Return the cells of the nonmatching mesh."""
    while (cells.path > 1).any():
        path = cells.path
        cells = merge(
            cell, cells, np.flatnonzero((path[:-1] % 2 == 0) & (path[1:] == path[:-1] + 1))
        )
    return cells
