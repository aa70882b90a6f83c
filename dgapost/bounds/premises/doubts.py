"""Hypotheses that fail, or that could not be shown, each with its place."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dgapost.mesh.domain import Layout
from dgapost.parallel import anywhere, largest, located, total

MOST_CELLS, SMALLEST_CELL = 1000, 1e-6
"""Refinement is no longer expected to cure a doubt about more cells than this, or about one that
is smaller than this share of the domain."""


@dataclass(frozen=True)
class Doubt:
    """A reason why a level has no guarantee, and the owned cells whose refinement may remove it."""

    reason: str
    cells: np.ndarray | None = None


def flagged(layout: Layout, cells: np.ndarray) -> np.ndarray:
    """Return flags on the owned cells, given the cell of each flagged simplex or piece."""
    return np.bincount(cells, minlength=layout.owned) > 0


def final(layout: Layout, cells: np.ndarray, reason: str) -> list[Doubt]:
    """Return a doubt if any owned cell is flagged. ``{where}`` becomes its place. Collective."""
    message = located(layout.comm, cells, layout.centre[: layout.owned], reason)
    return [Doubt(message)] if message else []


def curable(layout: Layout, cells: np.ndarray, reason: str) -> list[Doubt]:
    """The same for a doubt that a finer mesh may remove. Collective."""
    doubts = final(layout, cells, reason)
    comm = layout.comm
    if not doubts:
        return []
    extent = max(largest(comm, x) + largest(comm, -x) for x in layout.centre.T)
    tiny = layout.diameter[: layout.owned][cells] < SMALLEST_CELL * extent
    if total(comm, cells) > MOST_CELLS or anywhere(comm, tiny):
        return doubts
    return [Doubt(doubts[0].reason, cells)]


def cells_to_refine(doubts: Sequence[Doubt]) -> np.ndarray | None:
    """Flag the cells that stand between a level and its proof, if nothing else does."""
    flags = [doubt.cells for doubt in doubts if doubt.cells is not None]
    return np.any(flags, axis=0) if flags and len(flags) == len(doubts) else None
