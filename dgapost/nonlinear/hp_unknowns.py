"""The unknowns of a law whose degree differs from cell to cell.

The forms are assembled in the nodal basis of the top degree, in which the level holds u. The
unknowns belong to a subspace, and the residual and the matrix are restricted to that.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from dgapost.calculus import modes
from dgapost.calculus.frame import node_sums
from dgapost.calculus.kernel import BOUNDARY, CELLS
from dgapost.calculus.program import scalar_element
from dgapost.contact import matrices as contact
from dgapost.methods.blocks import BlockMatrix
from dgapost.methods.discontinuous import downwind
from dgapost.methods.hierarchy import mapped_dofs
from dgapost.methods.hp import cycles, solving, spaces
from dgapost.methods.hp.panels import PanelMatrix
from dgapost.methods.hp.tensors import Blocks
from dgapost.methods.system import Multigrid, System
from dgapost.nonlinear.unknowns import Unknowns
from dgapost.problem.model import Level


def _modes_at_nodes(scheme: Any) -> np.ndarray:
    """Return (node, mode) for one entry of u."""
    nodes = scalar_element(scheme.u.ufl_element()).basix_element.points
    return modes.tabulate(scheme.symbols.cell.name, scheme.degree, nodes)[0]


def truncated(scheme: Any, level: Level, values: np.ndarray) -> np.ndarray:
    """Project values (owned cell, node, *shape) onto the polynomials of each cell's own degree."""
    if level.degree_deficit is None:
        return values
    table = _modes_at_nodes(scheme)
    sizes = modes.counts(level.cell.dim)[scheme.degree - level.degree_deficit[: len(values)]]
    coefficients = mapped_dofs(np.linalg.inv(table), values)
    coefficients[np.arange(len(table)) >= sizes[:, None]] = 0
    return mapped_dofs(table, coefficients)


class _Restricted(Unknowns):
    """An array (cell, mode) has the entries of u after each other at each mode."""

    def __init__(self, scheme: Any, level: Level) -> None:
        super().__init__(scheme, level)
        self._degrees = solving.degrees_of(scheme, level)
        self._table = np.kron(_modes_at_nodes(scheme), np.eye(self.width))

    def _in_modes(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients of a function that is given at the nodes of the owned cells."""
        return np.linalg.solve(self._table, values.reshape(-1, len(self._table)).T).T

    def _moments(self) -> np.ndarray:
        """Return the residual of the level's ``u`` on the modes."""
        return self.scheme.residual(self.level) @ self._table

    def _blocks(
        self, degrees: np.ndarray, tensors: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> Iterator[Blocks]:
        """Yield the tensors of some owned cells in the modes that they and the ``columns`` use."""
        higher = np.maximum(degrees[rows], degrees[columns])
        for degree in np.unique(higher):
            table = self._table[:, : self.width * modes.counts(self.level.cell.dim)[degree]]
            chosen = higher == degree
            yield Blocks(rows[chosen], columns[chosen], table.T @ tensors[rows[chosen]] @ table)

    def _contacts(self) -> Iterator[Blocks]:
        return contact.modal_blocks(self.level, self.scheme.degree)


class HpDiscontinuous(_Restricted):
    """Each cell has the modes up to its degree."""

    def __init__(self, scheme: Any, level: Level) -> None:
        super().__init__(scheme, level)
        self._space = spaces.Broken(level, scheme.degree, self._degrees, self.width)
        self._used = self._space.numbers[: level.layout.owned] >= 0
        self.count = self._space.dimension

    def vector(self, values: np.ndarray) -> np.ndarray:
        """Return that of the projection of values on the owned cells."""
        return self._in_modes(values)[self._used]

    def nodal(self, x: np.ndarray) -> np.ndarray:
        """Return the values at the nodes of the owned cells, in a row."""
        coefficients = np.zeros(self._used.shape)
        coefficients[self._used] = x
        return (coefficients @ self._table.T).ravel()

    def bind(self, x: np.ndarray) -> None:
        """Make this the present iterate."""
        self.level = self.level.with_owned(self.scheme.u, self.nodal(x).reshape(self._used.shape))

    def residual(self) -> np.ndarray:
        """Return that of the level's ``u``."""
        return self._moments()[self._used]

    def _restriction(self, whole: BlockMatrix) -> PanelMatrix:
        owned = self.level.owned
        matrix = PanelMatrix(self._space)
        for slot, across in enumerate([owned, *whole.neighbours.T]):
            # A facet on the boundary has the cell itself for its neighbour.
            rows = owned[across != owned] if slot else owned
            for blocks in self._blocks(self._degrees, whole.blocks[:, slot], rows, across[rows]):
                matrix.add(blocks)
        for blocks in self._contacts():
            matrix.add(blocks)
        return matrix

    def linearised(self) -> tuple[System, np.ndarray]:
        """Return Newton's system, which the caller closes, and its diagonal at the nodes."""
        scheme = self.scheme
        level = self.level
        whole = BlockMatrix(level, "jacobian", scheme.jacobian)
        scheme.require_finite(level, whole.blocks[:, 0])
        matrix = self._restriction(whole)
        within_cells = self._blocks(self._degrees, whole.tensors, level.owned, level.owned)

        def cycle(system: System) -> Multigrid:
            order = level.owned if scheme.data.velocity is None else downwind(scheme, level)
            return cycles.broken(system, matrix, chain(within_cells, self._contacts()), order)

        system = self._system(whole.blocks[:, 0])
        system.matrix = matrix.shell(system)
        system.entries = matrix.entries
        system.multigrid = cycle
        return system, np.einsum("cii->ci", whole.blocks[:, 0]).ravel()


class HpContinuous(_Restricted):
    """The unknowns are the free functions of the hierarchical basis.

    The Dirichlet data are interpolated at the top degree, and then lose the functions not in use.
    """

    def __init__(self, scheme: Any, level: Level) -> None:
        super().__init__(scheme, level)
        self._lagrange = level.space(scheme.symbols.continuous(scheme.degree))
        self._dofs = self._lagrange.dofmap.list[: level.layout.owned]
        self._sharers = node_sums(self._lagrange, self._dofs, np.ones(self._dofs.shape))

        entries = scheme.dirichlet_nodes(level, scheme.degree)
        fixed = entries[0].dofs
        self._space = spaces.Continuous(
            level, scheme.degree, self._degrees, fixed, width=self.width
        )
        self.count = self._space.dimension
        data = np.zeros((len(self._sharers), self.width))
        data[fixed] = np.column_stack([nodes.values for nodes in entries])
        self._given = self._space.fixed_part(self._in_modes(data[self._dofs]))

    def vector(self, values: np.ndarray) -> np.ndarray:
        """Return that of a function near some values on the owned cells."""
        return self._space.free_part(self._in_modes(values))

    def nodal(self, x: np.ndarray) -> np.ndarray:
        """Return the values at the nodes of the owned cells, in a row."""
        return ((self._space.expanded(x) + self._given) @ self._table.T).ravel()

    def bind(self, x: np.ndarray) -> None:
        """Make this the present iterate. The cells at a node agree only to round-off."""
        entries = self.nodal(x).reshape(-1, self.width).T
        sums = np.column_stack([node_sums(self._lagrange, self._dofs, each) for each in entries])
        means = sums / self._sharers[:, None]
        self.level = self.level.given({self.scheme.u: means[self._lagrange.dofmap.list]})

    def residual(self) -> np.ndarray:
        """Return that of the level's ``u``."""
        return self._space.restricted(self._moments())

    def linearised(self) -> tuple[System, np.ndarray]:
        """Return Newton's system, which the caller closes, and its diagonal at the nodes."""
        level = self.level
        space = self._space
        tensors = level.assemble("jacobian", self.scheme.jacobian, (CELLS, BOUNDARY))
        self.scheme.require_finite(level, tensors)
        within_cells = self._blocks(space.degrees, tensors, level.owned, level.owned)
        system = self._system(tensors)
        system.matrix = space.matrix(system, chain(within_cells, self._contacts()))
        system.multigrid = lambda system: cycles.continuous(system, space, system.matrix)
        if cycles.is_small(space):
            system.fill_factor = 0
        return system, np.einsum("cii->ci", tensors).ravel()
