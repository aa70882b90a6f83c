"""The limit that PETSc's integers set on a system. They have 32 bits in most builds."""

import numpy as np
from petsc4py import PETSc

from dgapost.errors import SolveError

MOST = int(np.iinfo(PETSc.IntType).max)


def require_numbers(unknowns: int) -> None:
    """Refuse a system whose rows PETSc cannot number. Call it before any cast to ``IntType``.

    The count is that of all ranks, so all raise alike.
    """
    if unknowns > MOST:
        raise SolveError(
            f"the level has {unknowns:,} unknowns, and this PETSc can number only {MOST:,}. "
            "Lower adapt.max_dofs, or use a PETSc that was built --with-64-bit-indices."
        )
