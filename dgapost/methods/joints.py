"""The term (h [u], [v]) of the contacts, as matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dgapost.calculus.frame import node_sums
from dgapost.methods.blocks import BlockMatrix
from dgapost.methods.system import System, factorisation
from dgapost.parallel import anywhere, offsets
from dgapost.problem.model import Level

LOCKING = 30.0
"""The ``stiffness`` from which sweeps cannot move one side of a joint without the other."""


def cell_blocks(level: Level, element: Any) -> list[np.ndarray]:
    """Return the rows of each side's cell: for its own unknowns, and for those across."""
    rule = level.on_joints(2 * element.degree)
    own, other = rule.tables(element)
    tests = own.swapaxes(1, 2) * (rule.weights * rule.conductance).T[:, None]
    return [tests @ own, -tests @ other]


def stiffness(level: Level) -> np.ndarray:
    """Return h over the conductance K / h_T of the poorer cell, on each side. Collective."""
    rule, layout = level.on_joints(0), level.layout
    cells = (level.spectrum.largest / layout.diameter)[rule.joints.cells]
    return rule.conductance.max(axis=0) / np.minimum(cells, rule.joints.swap(cells))


def locked_sides(level: Level) -> np.ndarray | None:
    """Return the owned sides that multigrid must treat as joined; None if no rank has any."""
    if level.joints is None:
        return None
    sides = level.joints.sides[stiffness(level) > LOCKING]
    return sides if anywhere(level.comm, len(sides) > 0) else None


def _inverse(system: System, matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Factorise a matrix, and return the function that solves with it. Collective."""
    options, exact = factorisation(system.symmetric), system.keep(PETSc.PC().create(system.comm))
    exact.setType(options["pc_type"])
    if package := options.get("pc_factor_mat_solver_type"):
        exact.setFactorSolverType(package)
    exact.setOperators(matrix)
    load, result = map(system.keep, matrix.createVecs())

    def solve(values: np.ndarray) -> np.ndarray:
        load.array[:] = values
        exact.apply(load, result)
        return result.array_r.copy()

    return solve


def strip_solver(
    system: System, matrix: BlockMatrix, sides: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the exact solve on the cells of some sides, with 0 on all others. Collective."""
    layout, size = matrix.layout, matrix.size
    cells, numbers = np.unique(layout.split(sides)[0]), np.full(layout.owned, -1)
    numbers[cells] = offsets(system.comm, len(cells))[system.comm.rank] + np.arange(len(cells))
    across = matrix.neighbours[cells]
    across = np.where(across == cells[:, None], -1, layout.with_ghosts(numbers)[across])
    columns = np.column_stack([numbers[cells], across])
    blocked = system.from_rows(columns, matrix.blocks[cells], len(cells))
    entries = system.keep(blocked.convert("aij", PETSc.Mat()))
    entries.setOption(PETSc.Mat.Option.SYMMETRIC, system.symmetric)
    inverse = _inverse(system, entries)

    def solve(residual: np.ndarray) -> np.ndarray:
        step = np.zeros((layout.owned, size))
        step[cells] = inverse(residual.reshape(-1, size)[cells].ravel()).reshape(-1, size)
        return step.ravel()

    return solve


class Jumps:
    """The jumps of a continuous space across the joints. The constructor is collective.

    Each side has half of its facet's term, which is the square of ``factor`` times the unknowns.

    Attributes:
        space: The space.
        rule: The quadrature.
        root: The root of half of h times its weights: (point, side).
        dofs: The local unknowns on each side, and then on its partner: (side, dof).
        factor: (side, point, dof).
    """

    def __init__(self, level: Level, element: Any) -> None:
        self.space, self.rule = level.space(element), level.on_joints(2 * element.degree)
        self.root = np.sqrt(np.maximum(self.rule.weights * self.rule.conductance, 0) / 2)
        closure = np.array(element.entity_closure_dofs[level.cell.dim - 1])
        dofs, traces = [], []
        for points, table in zip((self.rule.points, self.rule.other), self.rule.tables(element)):
            local = closure[points.facets]
            dofs.append(self.space.dofmap.list[points.cells[:, None], local])
            traces.append(np.take_along_axis(table, local[:, None], axis=2))
        self.dofs = np.hstack(dofs)
        self.factor = np.concatenate([traces[0], -traces[1]], axis=2) * self.root.T[..., None]

    def load(self, jumps: np.ndarray) -> np.ndarray:
        """Return (h j, [v]) for each basis function, given j at the rule's points. Collective."""
        moments = np.einsum("spn,ps->sn", self.factor, self.root * jumps)
        return node_sums(self.space, self.dofs, moments)

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return the matrix times local unknowns. Collective."""
        values = np.einsum("spn,sn->sp", self.factor, x[self.dofs])
        return node_sums(self.space, self.dofs, np.einsum("spn,sp->sn", self.factor, values))

    def matrix(self, system: System, numbers: np.ndarray, owned: int) -> Any:
        """Return the matrix, given each local unknown's row, or -1 to leave it out. Collective."""
        rows, size = numbers[self.dofs].astype(PETSc.IntType), self.dofs.shape[1]
        matrix = system.keep(PETSc.Mat().create(system.comm))
        matrix.setSizes(((owned, None),) * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(np.repeat(rows, size), np.tile(rows, size).ravel())
        matrix.setValuesCOO((self.factor.swapaxes(1, 2) @ self.factor).ravel())
        return matrix

    def solver(
        self, system: System, diagonal: np.ndarray, fixed: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return the inverse of a diagonal plus the matrix, for local unknowns. Collective.

        It gives 0 at the ``fixed`` ones. Only those on the joints are factorised.
        """
        space, owned = self.space, self.space.dofmap.index_map.size_local
        inverse = 1 / np.where(diagonal > 0, diagonal, np.inf)
        inverse[fixed] = 0
        coupled = (node_sums(space, self.dofs, np.ones(self.dofs.shape)) > 0) & (inverse > 0)
        mine = np.flatnonzero(coupled[:owned])
        starts = offsets(system.comm, len(mine))
        if starts[-1] == 0:
            return lambda residual: inverse * residual
        numbers = node_sums(space, mine, starts[system.comm.rank] + np.arange(len(mine)) + 1.0) - 1
        matrix = self.matrix(system, numbers, len(mine))
        entries = system.keep(matrix.getDiagonal())
        # However large h is, its round-off must not swallow the diagonal.
        entries.array[:] = (1 + 1e-14) * entries.array_r + diagonal[mine]
        matrix.setDiagonal(entries)
        exact = _inverse(system, matrix)

        def solve(residual: np.ndarray) -> np.ndarray:
            on_joints = node_sums(space, mine, exact(residual[mine]))
            return np.where(coupled, on_joints, inverse * residual)

        return solve


def continuous_matrix(
    system: System, level: Level, element: Any, tensors: np.ndarray, held: np.ndarray | None
) -> Any:
    """Return ``System.from_cells`` with the contacts' term. Collective."""
    space = level.space(element)
    matrix = system.from_cells(space, tensors, held)
    if level.joints is None:
        return matrix
    index_map = space.dofmap.index_map
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    if held is not None:
        numbers[node_sums(space, space.dofmap.list[: len(held)], held) > 0] = -1
    added = Jumps(level, element).matrix(system, numbers, index_map.size_local)
    matrix.axpy(1, added, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, system.symmetric)
    return matrix
