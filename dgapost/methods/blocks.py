"""The matrix of a discontinuous space: a row of dense blocks for each owned cell."""

from collections.abc import Callable, Hashable
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from dgapost.calculus.kernel import BOUNDARY, CELLS, INTERIOR
from dgapost.methods.indices import require_numbers
from dgapost.methods.system import System
from dgapost.native import library
from dgapost.problem.model import Level


class BlockMatrix:
    """An assembled bilinear form. Its methods are collective.

    Attributes:
        blocks: (owned cell, slot, row, column): the cell's own block, then each neighbour's.
        tensors: The cells' own blocks without the terms on interior facets.
        neighbours: The cell that each slot but the first belongs to.
        x: The vector that the loops work on, with its ghost cells.
    """

    def __init__(self, level: Level, key: Hashable, build: Callable[[], ufl.Form]) -> None:
        self.layout = layout = level.layout
        self.neighbours = level.coupled
        self.tensors = level.assemble(key, build, (CELLS, BOUNDARY))
        if level.floating is not None:
            level.floating.pin(self.tensors)
        self.size = self.tensors.shape[1]
        require_numbers(self.size * layout.cell_map.size_global)
        self.blocks = np.zeros((layout.owned, 1 + len(level.cell.facets), self.size, self.size))
        self.blocks[:, 0] = self.tensors
        level.assemble(key, build, (INTERIOR,), self.blocks)
        self.x = dolfinx.la.vector(layout.cell_map, self.size)

    @property
    def owned(self) -> np.ndarray:
        """The owned part of ``x``."""
        return self.x.array[: self.layout.owned * self.size]

    def run(self, loop: str, *arguments: Any) -> None:
        """Bring the ghosts of ``x`` up to date, and call a loop of ``blocks.c``."""
        self.x.scatter_forward()
        across = self.neighbours
        library.call(loop, self.size, *across.shape, across, self.blocks, *arguments)

    def mult(self, _: Any, x: Any, y: Any) -> None:
        """Set y to the matrix times x, as PETSc asks of a shell."""
        self.owned[:] = x.array_r
        self.run("multiply", self.x.array, y.array)

    def shell(self, system: System) -> Any:
        """Return a PETSc matrix that can only multiply."""
        sizes = ((len(self.owned), None),) * 2
        return system.keep(PETSc.Mat().createPython(sizes, self, system.comm).setUp())

    def entries(self, system: System) -> Any:
        """Return a PETSc matrix that holds the entries."""
        layout = self.layout
        cells = np.arange(self.layout.owned)[:, None]
        numbers = layout.cell_map.local_to_global(np.arange(layout.count, dtype=np.int32))
        across = np.where(self.neighbours == cells, -1, numbers[self.neighbours])
        blocked = system.from_rows(np.hstack([numbers[cells], across]), self.blocks, layout.owned)
        matrix = system.keep(blocked.convert("aij", PETSc.Mat()))
        blocked.destroy()
        return matrix
