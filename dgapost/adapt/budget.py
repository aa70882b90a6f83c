"""Foresee whether a level fits into memory."""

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
        self._peaks: list[tuple[int, int]] = []

    def observe(self, domain: Domain) -> None:
        """Note the peak of the level just finished. It is known only if it is the highest yet."""
        if (peak := limits.peak()) > self._highest:
            self._peaks = [*self._peaks[-1:], (cell_count(domain), peak)]
            self._highest = peak

    def _extrapolated(self, cells: float) -> float:
        if len(self._peaks) < 2:
            return 0
        (fewer, lower), (last, peak) = self._peaks
        if peak - self._base < TELLING or not fewer < last < cells:
            return 0
        slope = min((peak - lower) / (last - fewer), (peak - self._base) / last)
        return peak + slope * (cells - last)

    def shortage(self, need: float, cells: float) -> str:
        """Say what so many cells need and what there is, or return "" if they fit. Collective.

        ``need`` is what the model gives for them, in bytes on all ranks together.
        """
        modelled = self._base + need / self._comm.size
        return limits.shortage(self._comm, max(modelled, self._extrapolated(cells)))

    def require(self, need: float, cells: float) -> None:
        """Refuse a first mesh that does not fit. Collective."""
        if short := self.shortage(need, cells):
            raise InputError(f"the first level, with {cells:,.0f} cells, needs {short}. {ADVICE}")
