"""The terms on interior facets of a bilinear form in a continuous space."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from dgapost.calculus.kernel import INTERIOR
from dgapost.methods.system import System
from dgapost.problem.model import Level


class FacetTerms:
    """The integrals over ``dS``, such as a penalty on the gradient's jumps. Collective.

    Attributes:
        blocks: (owned cell, slot, row, column): the cell's own block, then each neighbour's.
    """

    def __init__(self, level: Level, element: Any, bilinear: Callable[[], ufl.Form]) -> None:
        layout = level.layout
        self._dofmap = level.space(element).dofmap
        cells = np.column_stack([np.arange(layout.owned), layout.neighbours])
        self._dofs = self._dofmap.list[cells]
        self.blocks = np.zeros((*cells.shape, element.dim, element.dim))
        level.assemble((element, "bilinear"), bilinear, (INTERIOR,), self.blocks)

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return the product with local unknowns, as (owned cell, dof)."""
        return np.einsum("csij,csj->ci", self.blocks, x[self._dofs])

    def add(self, system: System, fixed: np.ndarray) -> None:
        """Add them to a system's matrix, but for the flagged local unknowns. Collective."""
        index_map = self._dofmap.index_map
        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        numbers[fixed] = -1
        of_slots = numbers.astype(PETSc.IntType)[self._dofs]
        rows = np.broadcast_to(of_slots[:, :1, :, None], self.blocks.shape)
        columns = np.broadcast_to(of_slots[:, :, None, :], self.blocks.shape)

        added = system.keep(PETSc.Mat().create(system.comm))
        added.setSizes(((index_map.size_local, None),) * 2)
        added.setType("aij")
        added.setPreallocationCOO(rows.flatten(), columns.flatten())
        added.setValuesCOO(self.blocks.ravel())
        system.matrix.axpy(1, added, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
