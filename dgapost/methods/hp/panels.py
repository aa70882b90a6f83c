"""The matrix of a broken space: for each owned cell, a row of dense blocks of different sizes."""

from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from dgapost.methods.hp.spaces import Broken
from dgapost.methods.hp.tensors import Blocks
from dgapost.methods.system import System
from dgapost.native import library


class PanelMatrix:
    """A matrix that starts as 0. All but ``add`` and ``inverses`` is collective.

    Attributes:
        space: Its unknowns.
        used: Flags for the (owned cell, mode) that are among them.
        x: The vector that the loops work on: (local cell, mode).
    """

    def __init__(self, space: Broken) -> None:
        self.space = space
        level = space.level
        mine = level.owned[:, None]
        self._first = space.numbers[:, 0].astype(np.int64)
        across = np.hstack([mine, np.where(level.coupled == mine, -1, level.coupled)])
        self._across = np.take_along_axis(across, self._first[across].argsort(axis=1), axis=1)
        self._lengths = space.sizes[self._across] * (self._across >= 0)
        areas = self._lengths * space.sizes[mine]
        self._starts = areas.cumsum().reshape(areas.shape) - areas
        self._entries = np.zeros(areas.sum())
        self.used = space.numbers[: len(mine)] >= 0
        self._vector = dolfinx.la.vector(level.layout.cell_map, self.used.shape[1])
        self.x = self._vector.array.reshape(-1, self.used.shape[1])

    def _call(self, loop: str, *arguments: Any) -> None:
        pattern = self._across.shape[1], self._across, self._starts, self.space.sizes
        library.call(loop, *pattern, self._entries, *arguments)

    def add(self, blocks: Blocks) -> None:
        """Add a part."""
        cells = (np.ascontiguousarray(c, np.int64) for c in (blocks.rows, blocks.columns))
        tensors = np.ascontiguousarray(blocks.tensors)
        self._call("add_panels", len(tensors), *cells, tensors.shape[1], tensors)

    @property
    def sum(self) -> np.ndarray:
        """That of all entries here, which tells whether they are finite."""
        return self._entries.sum(keepdims=True)

    def run(self, loop: str, *arguments: Any) -> None:
        """Bring the ghosts of ``x`` up to date, and call a loop of ``panels.c``."""
        self._vector.scatter_forward()
        self._call(loop, *self.used.shape, *arguments)

    def product(self) -> np.ndarray:
        """Return the matrix times ``x``: (owned cell, mode)."""
        result = np.zeros(self.used.shape)
        self.run("multiply_panels", self.x, result)
        return result

    def inverses(self, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return multiples of the inverses of the cells' own blocks, in a row, and their places."""
        mine = self.space.level.owned
        sizes = self.space.sizes[mine]
        starts = self._starts[self._across == mine[:, None]]
        places = np.cumsum(sizes**2) - sizes**2
        inverted = np.empty(np.sum(sizes**2))
        for size in np.unique(sizes):
            cells = np.flatnonzero(sizes == size)
            within = np.arange(size**2)
            blocks = self._entries[starts[cells, None] + within]
            library.call("invert", size, len(cells), blocks)
            inverted[places[cells, None] + within] = blocks * factors[cells, None]
        return inverted, places

    def mult(self, _: Any, x: Any, y: Any) -> None:
        """Set y to the matrix times x, as PETSc asks of a shell."""
        self.x[: len(self.used)][self.used] = x.array_r
        y.array[:] = self.product()[self.used]

    def shell(self, system: System) -> Any:
        """Return a PETSc matrix that can only multiply."""
        sizes = ((self.space.owned, None),) * 2
        return system.keep(PETSc.Mat().createPython(sizes, self, system.comm).setUp())

    def entries(self, system: System) -> Any:
        """Return a PETSc matrix that holds the entries."""
        columns = np.empty(len(self._entries), np.int64)
        values = np.empty(len(self._entries))
        self._call("rows_of_panels", len(self.used), self._first, columns, values)
        lengths = np.repeat(self._lengths.sum(axis=1), self.space.sizes[: len(self.used)])
        starts = np.append(0, lengths.cumsum()).astype(PETSc.IntType)
        rows = (starts, columns.astype(PETSc.IntType), values)
        sizes = (self.space.owned, None)
        return system.keep(PETSc.Mat().createAIJ((sizes, sizes), csr=rows, comm=system.comm))
