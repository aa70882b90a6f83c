"""The unknowns of spaces whose degree differs from cell to cell."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dgapost.calculus import modes
from dgapost.calculus.frame import node_sums
from dgapost.contact import matrices as contact
from dgapost.methods.hp import hierarchical
from dgapost.methods.hp.tensors import Blocks
from dgapost.methods.indices import require_numbers
from dgapost.methods.system import System
from dgapost.parallel import offset, total
from dgapost.problem.model import Level


class Broken:
    """All polynomials of each cell's degree, in the basis of the modes. Its use is collective.

    If u has ``width`` entries, each mode stands so many times in a row.

    Attributes:
        degrees: That of each local cell.
        sizes: The number of its unknowns.
        numbers: The row of each (local cell, mode), or -1 if it is left out.
        owned: The number of rows here.
        dimension: That of the space.
    """

    def __init__(self, level: Level, top: int, degrees: np.ndarray, width: int = 1) -> None:
        self.level = level
        self.top = top
        self.degrees = degrees
        self.width = width
        counts = width * modes.counts(level.cell.dim)
        self.sizes = sizes = counts[degrees]
        mine = sizes[: level.layout.owned]
        self.owned = int(mine.sum())
        self.dimension = int(total(level.comm, self.owned))
        require_numbers(self.dimension)
        starts = offset(level.comm, self.owned) + np.cumsum(mine) - mine
        ranks = np.arange(counts[top])
        numbers = level.layout.with_ghosts(starts)[:, None] + ranks
        self.numbers = np.where(ranks < sizes[:, None], numbers, -1).astype(PETSc.IntType)


class Continuous:
    """Continuous functions in the hierarchical basis. Its use is collective.

    Args:
        level: The mesh.
        top: The highest degree.
        degrees: That of each local cell.
        fixed: The local nodes of the Lagrange space of the top degree that Dirichlet data hold.
        within: Whether a shared entity gets the lowest degree of its cells, so that the space lies
            within the broken one. Otherwise it gets the highest, and no cell lacks a polynomial.
        width: The entries of u. In rows and in arrays (cell, mode), each function or mode stands so
            many times in a row.

    Attributes:
        slots: For each (local cell, function), a node of that space that stands for it.
        used: Flags for the nodes whose functions are in the space.
        free: Those that are also not fixed.
        degrees: The highest degree of a function on each local cell.
        numbers: The row of each (local cell, function), or -1 if it is not free.
        owned: The number of rows here.
        dimension: That of the space, with the fixed functions.
    """

    def __init__(
        self,
        level: Level,
        top: int,
        degrees: np.ndarray,
        fixed: np.ndarray,
        within: bool = False,
        width: int = 1,
    ) -> None:
        self.level = level
        self.top = top
        layout = level.layout
        self.width = width
        self._space = level.space(level.symbols.continuous(top))
        self._basis = hierarchical.in_modes(level.cell, top)
        if width > 1:
            self._basis = np.kron(self._basis, np.eye(width))
        self._orders = layout.with_ghosts(hierarchical.orders(layout.cells.keys))
        self.slots = self._slots()
        own = hierarchical.functions(level.cell, top).degrees
        has = own <= degrees[: layout.owned, None]
        mine = self.slots[: layout.owned]
        votes = node_sums(self._space, mine, ~has if within else has)
        self.used = votes == 0 if within else votes > 0
        self.degrees = (self.used[self.slots] * own).max(axis=1)
        self.free = self.used.copy()
        self.free[fixed] = False
        count = self._space.dofmap.index_map.size_local
        self._rows = np.flatnonzero(self.free[:count])
        self.owned = width * len(self._rows)
        self.dimension = width * int(total(level.comm, self.used[:count]))
        require_numbers(self.dimension)
        first = offset(level.comm, self.owned)
        numbers = self._at_slots(first + 1.0 + np.arange(self.owned), self.slots) - 1
        self.numbers = numbers.astype(PETSc.IntType)

    def _at_slots(self, unknowns: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """Turn this rank's rows into (cell, function), with 0 for those that are not free."""
        entries = unknowns.reshape(-1, self.width).T
        at_nodes = np.column_stack([node_sums(self._space, self._rows, each) for each in entries])
        return at_nodes[slots].reshape(len(slots), slots.shape[1] * self.width)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """Add up (owned cell, function) into this rank's rows."""
        slots = self.slots[: len(values)]
        entries = values.reshape(-1, self.width).T
        sums = [node_sums(self._space, slots, each)[self._rows] for each in entries]
        return np.column_stack(sums).ravel()

    @property
    def vertex_rows(self) -> np.ndarray:
        """The local rows of the functions of degree 1."""
        at_vertex = np.zeros(len(self.free), bool)
        at_vertex[self.slots[:, : len(self.level.cell.vertices)]] = True
        return np.flatnonzero(at_vertex[self._rows].repeat(self.width)).astype(PETSc.IntType)

    def _slots(self) -> np.ndarray:
        """Give an entity's functions its nodes, in the order of their global numbers."""
        dofmap = self._space.dofmap
        cell = self.level.cell
        numbers = np.concatenate(
            [np.arange(*dofmap.index_map.local_range), dofmap.index_map.ghosts]
        )
        each = (own for some in self._space.ufl_element().entity_dofs for own in some)
        ordered = {}
        for entity, own in zip(hierarchical.entities(cell), each):
            nodes = dofmap.list[:, own]
            ordered[entity] = np.take_along_axis(nodes, numbers[nodes].argsort(axis=1), axis=1)
        basis = hierarchical.functions(cell, self.top)
        return np.column_stack([ordered[e][:, n] for e, n in zip(basis.entities, basis.ranks)])

    def _times(self, values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Multiply each owned cell's row by the matrix of its order."""
        orders = self._orders[: len(values)]
        product = np.empty(values.shape)
        for order in np.unique(orders):
            product[orders == order] = values[orders == order] @ matrices[order]
        return product

    def _basis_of(self, cells: np.ndarray, size: int) -> np.ndarray:
        """Return the first functions of some cells: (cell, mode, function)."""
        return self._basis[:, :size, :size][self._orders[cells]]

    def restricted(self, moments: np.ndarray) -> np.ndarray:
        """Turn a functional's values on the modes, (owned cell, mode), into this rank's rows."""
        return self._summed(self._times(moments, self._basis))

    def expanded(self, unknowns: np.ndarray) -> np.ndarray:
        """Turn this rank's unknowns into (owned cell, mode)."""
        values = self._at_slots(unknowns, self.slots[: self.level.layout.owned])
        return self._times(values, self._basis.swapaxes(1, 2))

    def _coefficients(self, values: np.ndarray) -> np.ndarray:
        """Turn (owned cell, mode) into (owned cell, function)."""
        return self._times(values, np.linalg.inv(self._basis).swapaxes(1, 2))

    def free_part(self, values: np.ndarray) -> np.ndarray:
        """Turn (owned cell, mode) into this rank's unknowns. A shared one gets the cells' mean."""
        return self._summed(self._coefficients(values)) / self._summed(np.ones(values.shape))

    def fixed_part(self, values: np.ndarray) -> np.ndarray:
        """Cut a continuous function, (owned cell, mode), down to the fixed functions in use."""
        kept = (self.used & ~self.free)[self.slots[: len(values)]].repeat(self.width, axis=1)
        return self._times(self._coefficients(values) * kept, self._basis.swapaxes(1, 2))

    def _in_basis(self, blocks: Blocks) -> np.ndarray:
        tests = self._basis_of(blocks.rows, blocks.tensors.shape[1]).swapaxes(1, 2)
        return tests @ blocks.tensors @ self._basis_of(blocks.columns, blocks.tensors.shape[2])

    def _room(self) -> list[np.ndarray]:
        """Bound the entries of each row: in this rank's columns, and in the others'."""
        slots = self.slots[: self.level.layout.owned]
        sizes = self.width * self.free[self.slots].sum(axis=1)
        reach = sizes[: len(slots)].copy()
        contact.add_reach(reach, self.level, sizes)
        rim = (slots >= self._space.dofmap.index_map.size_local).any(axis=1)
        rim |= (self.level.coupled >= len(slots)).any(axis=1)
        return [
            self._summed(counts[:, None].repeat(self.numbers.shape[1], axis=1))
            for counts in (reach, reach * rim)
        ]

    def matrix(self, system: System, parts: Iterable[Blocks]) -> Any:
        """Return the matrix of a form."""
        others = int(total(system.comm, self.owned)) - self.owned
        room = [
            np.minimum(counts, most).astype(PETSc.IntType)
            for counts, most in zip(self._room(), (self.owned, others))
        ]
        matrix = system.keep(PETSc.Mat())
        sizes = ((self.owned, None),) * 2
        matrix.createAIJ(sizes, nnz=room if self.owned else (0, 0), comm=system.comm)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        for blocks in parts:
            tensors = self._in_basis(blocks)
            rows = self.numbers[blocks.rows, : tensors.shape[1]]
            columns = self.numbers[blocks.columns, : tensors.shape[2]]
            matrix.setValuesRCV(rows, columns, tensors.reshape(len(rows), -1), addv=True)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, system.symmetric)
        return matrix
