"""Foresee whether a level fits into memory."""

from dataclasses import dataclass

from dgapost.errors import InputError
from dgapost.memory import limits
from dgapost.mesh.domain import Domain, layout_of

MESH = {1: 150, 2: 220, 3: 330}
"""By dimension, the bytes that a mesh keeps for each cell."""

TELLING = 250e6
"""The growth of a rank above which its peaks show the cost of cells, and not of starting."""

ADVICE = (
    "Take a coarser mesh, a lower degree or more nodes. "
    f"If there is more memory, state it in {limits.STATED}."
)


def cell_count(domain: Domain) -> int:
    """Return the cells that take memory: with hanging nodes, those of the matching submesh."""
    return layout_of(domain).cell_map.size_global


@dataclass(frozen=True)
class _Peak:
    """The cells of a level, what the model gives for it, and the most that this rank held."""

    cells: int
    need: float
    held: int


class Budget:
    """A run's memory. A level needs what a model says, or more if the last levels' peaks say so.

    Args:
        domain: The mesh that is in memory now.
    """

    def __init__(self, domain: Domain) -> None:
        layout = layout_of(domain)
        self._comm = layout.comm
        limits.release()
        self._base = limits.resident() - MESH[layout.cell.dim] * layout.owned
        self._highest = limits.peak()
        self._peaks: list[_Peak] = []

    def observe(self, domain: Domain, need: float = 0) -> None:
        """Note the peak of the level just finished, for which the model gives ``need``.

        It is known only if it is the highest yet.
        """
        if (peak := limits.peak()) > self._highest:
            self._peaks = [*self._peaks[-1:], _Peak(cell_count(domain), need, peak)]
            self._highest = peak

    def _extrapolated(self, need: float, cells: float) -> float:
        """Return what the peaks let this rank expect of a larger level, or else 0.

        Levels are measured by the model, which knows their degrees, or without one by their cells.
        """
        if not self._peaks or self._peaks[-1].held - self._base < TELLING:
            return 0
        first, last = self._peaks[0], self._peaks[-1]
        sizes = (first.need, last.need, need) if need else (first.cells, last.cells, cells)
        earlier, latest, coming = sizes
        if coming <= latest:
            return 0
        # What the last level took beyond the model, as for its enclosures, the next takes again.
        slope = 1 / self._comm.size if need else 0
        if earlier < latest:
            trend = (last.held - first.held) / (latest - earlier)
            slope = max(slope, min(trend, (last.held - self._base) / latest))
        return last.held + slope * (coming - latest)

    def shortage(self, need: float, cells: float) -> str:
        """Say what so many cells need and what there is, or return "" if they fit. Collective.

        ``need`` is what the model gives for them, in bytes on all ranks together.
        """
        modelled = self._base + need / self._comm.size
        return limits.shortage(self._comm, max(modelled, self._extrapolated(need, cells)))

    def require(self, need: float, cells: float) -> None:
        """Refuse a first mesh that does not fit. Collective."""
        if short := self.shortage(need, cells):
            raise InputError(f"the first level, with {cells:,.0f} cells, needs {short}. {ADVICE}")
