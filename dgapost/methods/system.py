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
    size: int


@contextlib.contextmanager
def assemble(
    scheme: Scheme, level: Level, bilinear: Callable[[], ufl.Form], linear: Callable[[], ufl.Form]
) -> Iterator[System]:
    """Yield the system of two forms. If it is not finite, name the datum that is the cause."""
    with contextlib.ExitStack() as cleanup:
        matrix = dolfinx.fem.petsc.assemble_matrix(level.form("bilinear", bilinear))
        cleanup.callback(matrix.destroy)
        matrix.assemble()
        load = dolfinx.fem.petsc.assemble_vector(level.form("linear", linear))
        cleanup.callback(load.destroy)
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        if not np.isfinite(matrix.norm() + load.norm()):
            scheme.model.diagnose(level, scheme.quadrature)
            raise SolveError("the linear system overflows. Scale the data nearer to 1.")
        yield System(level.comm, matrix, load, load.getSize())
