"""An exact solve in the continuous space of degree 1, for CG steps that make slow progress.

Where K jumps on a graded mesh, the diagonal leaves errors that spread over many cells.
"""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dgapost.calculus.frame import node_sums
from dgapost.methods.hierarchy import nodal_table
from dgapost.methods.system import System, factorisation
from dgapost.problem.model import Level
from dgapost.reconstruction.conjugate_gradients import Energy, Term

CELLS = 200_000
"""The most cells on which the factorisation is cheap beside the level's own solve."""

_SHIFT = 1e-10
"""Added to the diagonal, relatively, so that round-off leaves the matrix definite."""


def affordable(level: Level) -> bool:
    """Tell whether a level gets the solve: a plane one, on which u has no free constant."""
    plane = level.cell.dim == 2 and not level.layout.outline.axisymmetric
    return plane and level.floating is None and level.layout.total <= CELLS


class Coarse:
    """The matrix is built and factorised for the first step.

    Args:
        system: Keeps it.
        level: The mesh.
        energy: What the steps lower.
        diffusion: Its first term. The others are lumped.
        fixed: The unknowns at which the steps are 0.
    """

    def __init__(
        self, system: System, level: Level, energy: Energy, diffusion: Term, fixed: np.ndarray
    ) -> None:
        self._system = system
        self._level = level
        self._energy = energy
        self._diffusion = diffusion
        self._fixed = fixed
        self._element = level.symbols.continuous(1)

    @cached_property
    def _table(self) -> np.ndarray:
        return nodal_table(self._element, self._energy.space.ufl_element())

    @cached_property
    def _shares(self) -> np.ndarray:
        """Each cell's share of a free unknown."""
        fine = self._diffusion.dofs
        shares = 1 / np.maximum(node_sums(self._energy.space, fine, np.ones(fine.shape)), 1)
        shares[self._fixed] = 0
        return shares

    @cached_property
    def _held(self) -> np.ndarray:
        """Whether each vertex of each owned cell is fixed."""
        return self._shares[self._diffusion.dofs[: self._element.dim]].T == 0

    def _restricted(self, residual: np.ndarray) -> np.ndarray:
        space = self._level.space(self._element)
        moments = residual * self._shares
        moments = moments[self._diffusion.dofs].T @ self._table
        moments[self._held] = 0
        sums = node_sums(space, space.dofmap.list[: len(moments)], moments)
        return sums[: space.dofmap.index_map.size_local]

    @cached_property
    def _solver(self) -> tuple[PETSc.PC, PETSc.Vec, PETSc.Vec]:
        system = self._system
        term = self._diffusion
        slopes = self._diffusion.table @ self._table
        products = np.einsum("ajn,bjm->abnm", slopes, slopes)
        tensors = np.tensordot(term.metric, products, ((0, 1), (0, 1)))
        matrix = system.from_cells(self._level.space(self._element), tensors, self._held)
        diagonal = system.keep(matrix.getDiagonal())
        lumped = self._restricted(self._energy.times(np.ones(len(self._shares))))
        diagonal.array[:] = (1 + _SHIFT) * diagonal.array_r + np.maximum(lumped, 0)
        matrix.setDiagonal(diagonal)
        solver = system.keep(PETSc.PC().create(system.comm))
        solver.setOperators(matrix)
        solver.setType("cholesky")
        if package := factorisation(True).get("pc_factor_mat_solver_type"):
            solver.setFactorSolverType(package)
        return solver, system.keep(matrix.createVecLeft()), system.keep(matrix.createVecRight())

    def step(self, residual: np.ndarray) -> np.ndarray:
        """Return the step for a residual. Collective."""
        solver, load, correction = self._solver
        space = self._level.space(self._element)
        load.array[:] = self._restricted(residual)
        solver.apply(load, correction)
        values = node_sums(space, np.arange(len(correction.array_r)), correction.array_r)
        values = self._table @ values[space.dofmap.list[: self._level.layout.owned]].T
        return self._shares * node_sums(self._energy.space, self._diffusion.dofs, values)
