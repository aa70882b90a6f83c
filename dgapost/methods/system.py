"""A linear system in PETSc, and the ways to make its matrices."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dgapost.parallel import offsets

type Hierarchy = list[tuple[Any, Any]]
"""For each coarser space in turn: the interpolation from it, and its matrix."""


@dataclass
class System:
    """A linear system. Used in ``with``, it destroys the PETSc objects that it keeps.

    Attributes:
        comm: The ranks.
        dim: The dimension of the mesh, on which the cost of a factorisation depends.
        symmetric: Whether the matrix is.
        matrix: The matrix.
        load: This rank's part of the right-hand side.
        hierarchy: Builds the coarser spaces. None if only a factorisation suits the system.
        norm: For an indefinite matrix, builds a definite one that is as good a norm.
    """

    comm: MPI.Comm
    dim: int
    symmetric: bool
    matrix: Any = None
    load: np.ndarray = field(default_factory=lambda: np.zeros(0))
    hierarchy: Callable[["System"], Hierarchy] | None = None
    norm: Callable[["System"], Any] | None = None
    _cleanup: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def keep(self, item: Any) -> Any:
        """Return a PETSc object, which now lives as long as the system."""
        self._cleanup.callback(item.destroy)
        return item

    def vector(self, values: np.ndarray) -> Any:
        """Return a vector with a copy of these values."""
        vector = self.keep(self.matrix.createVecLeft())
        vector.array[:] = values
        return vector

    def plain(self) -> Any:
        """Return the matrix in the format AIJ, which all of PETSc takes."""
        if "baij" not in self.matrix.getType():
            return self.matrix
        return self.keep(self.matrix.convert("aij", PETSc.Mat()))

    def from_rows(self, columns: np.ndarray, entries: np.ndarray, width: int) -> Any:
        """Return the matrix with these rows here, and ``width`` columns here.

        The entries are numbers or square blocks. A negative column is skipped.
        """
        (count, length), size = columns.shape, entries.shape[2] if entries.ndim == 4 else 1
        first = offsets(self.comm, width)[self.comm.rank]
        here = (columns >= first) & (columns < first + width)
        room = [
            (flags @ np.ones(length, PETSc.IntType)) for flags in (here, (columns >= 0) & ~here)
        ]
        sizes, matrix = ((count * size, None), (width * size, None)), self.keep(PETSc.Mat())
        if entries.ndim == 4:
            matrix.createBAIJ(sizes, size, room if count else (0, 0), comm=self.comm)
        else:
            matrix.createAIJ(sizes, nnz=room if count else (0, 0), comm=self.comm)
        matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        starts = length * np.arange(count + 1, dtype=PETSc.IntType)
        insert = matrix.setValuesBlockedCSR if entries.ndim == 4 else matrix.setValuesCSR
        insert(starts, columns.astype(PETSc.IntType).ravel(), entries.ravel())
        matrix.assemble()
        return matrix

    def from_cells(
        self, numbers: np.ndarray, owned: int, tensors: np.ndarray, held: np.ndarray | None
    ) -> Any:
        """Return the sum of the cells' matrices, whose unknowns have these global numbers.

        A ``held`` unknown gets only a 1 on the diagonal, from each of its cells.
        """
        size = numbers.shape[1]
        numbers = numbers.astype(PETSc.IntType)
        rows, columns = np.repeat(numbers, size, axis=1), np.tile(numbers, size)
        if held is not None:
            cells = np.flatnonzero(held.any(axis=1))
            dropped = held[cells, :, None] | held[cells, None, :]
            tensors = tensors.copy()
            tensors[cells] = np.where(dropped, np.eye(size), tensors[cells])
            dropped = (dropped & ~np.eye(size, dtype=bool)).reshape(len(cells), size**2)
            rows[cells] = np.where(dropped, -1, rows[cells])
        matrix = self.keep(PETSc.Mat().create(self.comm))
        matrix.setSizes(((owned, None), (owned, None)))
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows.ravel(), columns.ravel())
        matrix.setValuesCOO(tensors.ravel())
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        return matrix
