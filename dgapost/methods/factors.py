"""Solve a positive definite system for many loads at once."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dgapost.errors import exhausted
from dgapost.methods.system import System


def factorised(system: System) -> Callable[[np.ndarray], np.ndarray]:
    """Return what solves for loads (load, unknown). Its result is not checked. Collective.

    If the matrix is singular, all unknowns are 0.
    """
    comm = system.comm
    pc = system.keep(PETSc.PC().create(comm))
    system.matrix.setOption(PETSc.Mat.Option.SPD, True)
    pc.setOperators(system.matrix)
    pc.setType("cholesky")
    if PETSc.Sys.hasExternalPackage("mumps"):
        pc.setFactorSolverType("mumps")

    def solve(loads: np.ndarray) -> np.ndarray:
        sizes = system.matrix.getSizes()[0], (None, len(loads))
        right, unknowns = (PETSc.Mat().createDense(sizes, comm=comm).setUp() for _ in "ab")
        right.getDenseArray()[:] = loads.T
        right.assemble()
        unknowns.assemble()
        try:
            pc.setUp()
            if not pc.getFailedReason():
                pc.matApply(right, unknowns)
        except PETSc.Error as error:
            if exhausted(error):
                raise MemoryError("the linear solver ran out of memory.") from error
            raise
        result = unknowns.getDenseArray().T.copy()
        right.destroy()
        unknowns.destroy()
        return result

    return solve
