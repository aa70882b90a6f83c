"""Assemble a linear system, and release it afterwards."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from dgapost.errors import SolveError
from dgapost.methods.scheme import Scheme
from dgapost.problem.model import Level


@dataclass
class System:
    """A PETSc matrix and right-hand side."""

    comm: MPI.Comm
    matrix: Any
    load: Any


def from_rows(comm: MPI.Comm, columns: np.ndarray, entries: np.ndarray, width: int) -> Any:
    """Return the matrix with these rows here, and ``width`` columns. A negative one is skipped."""
    count, length = columns.shape
    matrix = PETSc.Mat().createAIJ(((count, None), (width, None)), nnz=(length, length), comm=comm)
    starts = length * np.arange(count + 1, dtype=PETSc.IntType)
    matrix.setValuesCSR(starts, columns.ravel().astype(PETSc.IntType), entries.ravel())
    matrix.assemble()
    return matrix


@contextlib.contextmanager
def assemble(
    scheme: Scheme,
    level: Level,
    bilinear: Callable[[], ufl.Form],
    linear: Callable[[], ufl.Form],
    *,
    key: str = "scheme",
    fixed: Any = None,
) -> Iterator[System]:
    """Yield the system of two forms, with the ``DirichletBC`` ``fixed`` if there is one.

    If the system is not finite, name the datum that is the cause.
    """
    petsc, conditions = dolfinx.fem.petsc, [] if fixed is None else [fixed]
    with contextlib.ExitStack() as cleanup:
        form = level.form((key, "bilinear"), bilinear)
        matrix = petsc.assemble_matrix(form, bcs=conditions)
        cleanup.callback(matrix.destroy)
        matrix.assemble()
        load = petsc.assemble_vector(level.form((key, "linear"), linear))
        cleanup.callback(load.destroy)
        if conditions:
            petsc.apply_lifting(load, [form], [conditions])
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        if conditions:
            petsc.set_bc(load, conditions)
        if not np.isfinite(matrix.norm() + load.norm()):
            scheme.model.diagnose(level, scheme.quadrature)
            raise SolveError("the linear system overflows. Scale the data nearer to 1.")
        yield System(level.comm, matrix, load)
