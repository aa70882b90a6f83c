"""Lower a quadratic energy by a fixed number of conjugate gradient steps, with no matrix.

The preconditioner is the diagonal, or exact on some unknowns, so the result does not depend on the
partition.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from dgapost.calculus.frame import batches


@dataclass(frozen=True)
class Term:
    """The sum over some cells, and over j, of (D_j x) . G (D_j x).

    Attributes:
        dofs: The cells' unknowns: (dof, cell).
        table: D, as (component, j, dof).
        metric: G, as (component, component, cell).
    """

    dofs: np.ndarray
    table: np.ndarray
    metric: np.ndarray

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write each cell's part of the matrix times x."""
        flat = self.table.reshape(-1, len(self.dofs))
        for rows in batches(self.dofs.shape[1], len(flat)):
            values = flat @ x.take(self.dofs[:, rows])
            values = values.reshape(*self.table.shape[:2], values.shape[1])
            weighted = np.einsum("abc,bjc->ajc", self.metric[..., rows], values)
            out[:, rows] = flat.T @ weighted.reshape(len(flat), values.shape[2])

    def diagonal(self) -> np.ndarray:
        """Return each cell's part of the matrix's diagonal."""
        return np.tensordot(np.einsum("ajn,bjn->nab", self.table, self.table), self.metric)


@dataclass(frozen=True)
class DenseTerm:
    """The sum over some sides of |F x|^2.

    Attributes:
        dofs: Their unknowns: (dof, side).
        factor: F, as (side, point, dof).
    """

    dofs: np.ndarray
    factor: np.ndarray

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write each side's part of the matrix times x."""
        values = np.einsum("spn,ns->sp", self.factor, x[self.dofs])
        out[:] = np.einsum("spn,sp->ns", self.factor, values)

    def diagonal(self) -> np.ndarray:
        """Return each side's part of the matrix's diagonal."""
        return np.einsum("spn,spn->ns", self.factor, self.factor)


class Energy:
    """A sum of terms on the unknowns of a space. All methods are collective."""

    def __init__(self, space: Any, terms: Sequence[Term | DenseTerm]) -> None:
        self._comm, self._terms = space.mesh.comm, terms
        self._owned = space.dofmap.index_map.size_local
        self._sums = dolfinx.la.vector(space.dofmap.index_map)
        self._dofs = np.concatenate([term.dofs.ravel() for term in terms], dtype=np.intp)
        self._values = np.zeros(len(self._dofs))
        pieces = np.split(self._values, np.cumsum([term.dofs.size for term in terms])[:-1])
        self._pieces = [piece.reshape(term.dofs.shape) for piece, term in zip(pieces, terms)]

    def assemble(self, parts: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """Add up values (dof, cell) for the first few terms."""
        if parts is not None:
            self._values[:] = 0
            for piece, part in zip(self._pieces, parts):
                piece[:] = part
        sums = np.bincount(self._dofs, self._values, len(self._sums.array)).astype(
            float, copy=False
        )
        if self._comm.size > 1:
            self._sums.array[:] = sums
            self._sums.scatter_reverse(dolfinx.la.InsertMode.add)
            self._sums.scatter_forward()
            sums[:] = self._sums.array
        return sums

    def _dot(self, one: np.ndarray, other: np.ndarray) -> float:
        return self._comm.allreduce(float(one[: self._owned] @ other[: self._owned]))

    def diagonal(self, terms: slice = slice(None)) -> np.ndarray:
        """Return the diagonal of the matrix, or of that of the first few terms."""
        return self.assemble([term.diagonal() for term in self._terms[terms]])

    def lower(self, load: np.ndarray, fixed: np.ndarray, count: int) -> np.ndarray:
        """Return an x, 0 at the ``fixed`` unknowns, that lowers x . A x / 2 - load . x."""
        diagonal = self.diagonal()
        inverse = 1 / np.where(diagonal > 0, diagonal, np.inf)
        inverse[fixed] = 0
        return self.descend(load, lambda residual: inverse * residual, count)

    def descend(
        self, load: np.ndarray, precondition: Callable[[np.ndarray], np.ndarray], count: int
    ) -> np.ndarray:
        """The same with another preconditioner."""
        x, residual, direction = np.zeros(len(load)), load.copy(), precondition(load)
        first = size = self._dot(direction, residual)
        for _ in range(count):
            for term, piece in zip(self._terms, self._pieces):
                term.apply(direction, piece)
            image = self.assemble()
            curvature = self._dot(direction, image)
            # The second test stops round-off from growing in the kernel of a curl.
            if not (size > 1e-14 * first and curvature > 1e-10 * size):
                break
            x += size / curvature * direction
            residual -= size / curvature * image
            image = precondition(residual)
            size, before = self._dot(image, residual), size
            direction *= size / before
            direction += image
        return x
