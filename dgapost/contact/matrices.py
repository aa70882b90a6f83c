"""The term (h [u], [v]) of the contacts in each kind of matrix, and its help to multigrid."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from petsc4py import PETSc

from dgapost.calculus.frame import node_sums
from dgapost.methods import multigrid
from dgapost.methods.blocks import BlockMatrix
from dgapost.methods.hp.tensors import Blocks
from dgapost.methods.system import System, factorisation
from dgapost.parallel import anywhere, offsets
from dgapost.problem.model import Level

type Solve = Callable[[np.ndarray], np.ndarray]

LOCKING = 30.0
"""The ``stiffness`` from which CG steps cannot move one side of a contact without the other."""

WEAK = 0.01
"""The relative size below which an entry joins no aggregate, so that none spans a poor contact."""

_ABOVE_ROUND_OFF = 1 + 1e-14
"""Raises the diagonal of the term by more than its round-off, which could make it indefinite."""


def _cell_blocks(level: Level, element: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of each side's cell: for its own unknowns, and for those across."""
    rule = level.contact_rule(2 * element.degree)
    own, other = rule.tables(element)
    tests = own.swapaxes(1, 2) * (rule.weights * rule.conductance).T[:, None]
    return tests @ own, -tests @ other


def add_blocks(matrix: BlockMatrix, level: Level, element: Any) -> None:
    """Add the term to the matrix of a discontinuous space. Collective."""
    facets = level.contact_facets
    if facets is None:
        return
    own, across = _cell_blocks(level, element)
    np.add.at(matrix.blocks[:, 0], facets.cells, own)
    matrix.blocks[facets.cells, 1 + facets.local] += across


def add_residual(residual: np.ndarray, level: Level, u: Any) -> None:
    """Add (h [u], [v]) for a field u to a residual, which is (owned cell, dof). Collective."""
    facets = level.contact_facets
    if facets is None:
        return
    blocks = _cell_blocks(level, u.ufl_element())
    for block, cells in zip(blocks, (facets.cells, facets.cells_across)):
        products = np.einsum("sij,sj->si", block, level.values[u][cells])
        np.add.at(residual, facets.cells, products)


def modal_blocks(level: Level, degree: int) -> Iterator[Blocks]:
    """Yield the term in the orthonormal modes of an hp space. Collective."""
    facets = level.contact_facets
    if facets is None:
        return
    own, across = _cell_blocks(level, level.symbols.element(degree, orthogonal=True))
    if len(facets.cells):
        yield Blocks(facets.cells, facets.cells, own)
        yield Blocks(facets.cells, facets.cells_across, across)


def add_reach(reach: np.ndarray, level: Level, unknowns: np.ndarray) -> None:
    """Add to each owned cell's count of columns the ``unknowns`` of the cells across contacts."""
    facets = level.contact_facets
    if facets is not None:
        np.add.at(reach, facets.cells, unknowns[facets.cells_across])


def add_continuous(
    matrix: Any, system: System, level: Level, element: Any, held: np.ndarray | None
) -> None:
    """Add the term to a matrix from ``System.from_cells``, which left out ``held``. Collective."""
    if level.contact_facets is None:
        return
    space = level.space(element)
    index_map = space.dofmap.index_map
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    if held is not None:
        numbers[node_sums(space, space.dofmap.list[: len(held)], held) > 0] = -1
    added = Jumps(level, element).matrix(system, numbers, index_map.size_local)
    matrix.axpy(1, added, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, system.symmetric)


def lift(load: np.ndarray, level: Level, element: Any, x: np.ndarray, fixed: np.ndarray) -> None:
    """Take from a continuous space's load the term of x where it is ``fixed``. Collective."""
    if level.contact_facets is not None:
        load -= Jumps(level, element).times(x * fixed) * ~fixed


def weak_entries(level: Level) -> float:
    """Return the relative size below which algebraic multigrid must pass over an entry."""
    return multigrid.NONE_WEAK if level.contact_facets is None else WEAK


def stiffness(level: Level) -> np.ndarray:
    """Return h over the conductance K / h_T of the poorer cell, on each side. Collective."""
    rule = level.contact_rule(0)
    cells = (level.spectrum.largest / level.layout.diameter)[rule.facets.cells]
    return rule.conductance.max(axis=0) / np.minimum(cells, rule.facets.swap(cells))


class Locked:
    """The sides that conduct so well that multigrid must treat them as joined. Collective.

    Attributes:
        coarse: The level whose continuous functions do not jump across them. If no rank has any,
            it is the given one.
    """

    def __init__(self, level: Level) -> None:
        self.coarse = level
        self._sides: np.ndarray | None = None
        if level.contact_facets is None:
            return
        sides = level.contact_facets.sides[stiffness(level) > LOCKING]
        if anywhere(level.comm, len(sides) > 0):
            self.coarse = level.mended(sides)
            self._sides = sides

    def solver(self, system: System, matrix: BlockMatrix) -> Solve | None:
        """Return the exact solve on their cells, with 0 on all others, if there are any."""
        if self._sides is None:
            return None
        layout = matrix.layout
        size = matrix.size
        cells = np.unique(layout.split(self._sides)[0])
        numbers = np.full(layout.owned, -1)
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


def _inverse(system: System, matrix: Any) -> Solve:
    """Factorise a matrix, and return the function that solves with it. Collective."""
    options = factorisation(system.symmetric)
    exact = system.keep(PETSc.PC().create(system.comm))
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


class Jumps:
    """The jumps of a continuous space across the contacts. The constructor is collective.

    Each side has half of its facet's term, which is the square of ``factor`` times the unknowns.

    Attributes:
        space: The space.
        rule: The quadrature.
        root: The root of half of h times its weights: (point, side).
        dofs: The local unknowns on each side, and then on its partner: (side, dof).
        factor: (side, point, dof).
    """

    def __init__(self, level: Level, element: Any) -> None:
        self.space = level.space(element)
        self.rule = level.contact_rule(2 * element.degree)
        self.root = np.sqrt(np.maximum(self.rule.weights * self.rule.conductance, 0) / 2)
        closure = np.array(element.entity_closure_dofs[level.cell.dim - 1])
        dofs = []
        traces = []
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
        rows = numbers[self.dofs].astype(PETSc.IntType)
        size = self.dofs.shape[1]
        matrix = system.keep(PETSc.Mat().create(system.comm))
        matrix.setSizes(((owned, None),) * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(np.repeat(rows, size), np.tile(rows, size).ravel())
        matrix.setValuesCOO((self.factor.swapaxes(1, 2) @ self.factor).ravel())
        return matrix

    def solver(self, system: System, diagonal: np.ndarray, fixed: np.ndarray) -> Solve:
        """Return the inverse of a diagonal plus the matrix, for local unknowns. Collective.

        It gives 0 at the ``fixed`` ones. Only those on the contacts are factorised.
        """
        space = self.space
        owned = space.dofmap.index_map.size_local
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
        entries.array[:] = _ABOVE_ROUND_OFF * entries.array_r + diagonal[mine]
        matrix.setDiagonal(entries)
        exact = _inverse(system, matrix)

        def solve(residual: np.ndarray) -> np.ndarray:
            on_contacts = node_sums(space, mine, exact(residual[mine]))
            return np.where(coupled, on_contacts, inverse * residual)

        return solve
