"""Assemble and solve a symmetric problem in a continuous space."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from dgapost.calculus.frame import node_sums
from dgapost.calculus.kernel import BOUNDARY, CELLS
from dgapost.methods import hierarchy, multigrid, solvers
from dgapost.methods.scheme import Scheme
from dgapost.methods.system import System, numbering
from dgapost.problem.model import Level


def solve(
    scheme: Scheme,
    level: Level,
    forms: tuple[Callable[[], ufl.Form], Callable[[], ufl.Form]],
    function: Any,
    fixed: np.ndarray,
    request: solvers.Request,
) -> tuple[np.ndarray, solvers.Report]:
    """Fill in a function, which keeps its ``fixed`` unknowns. Also return this rank's load.

    ``forms`` builds the bilinear and the linear form. ``request.guess`` is (owned cell, dof).
    """
    space, x = function.function_space, function.x.array
    element, given = space.ufl_element(), x[fixed]
    dofs, _, owned = numbering(space, level.layout.owned)
    tensors = level.assemble((element, "bilinear"), forms[0], (CELLS, BOUNDARY))
    loads = level.assemble((element, "linear"), forms[1])
    for values in tensors, loads:
        scheme.require_finite(level, values)
    flags = np.zeros(len(x), bool)
    flags[fixed] = True
    held = flags[dofs]
    cells = np.flatnonzero(held.any(axis=1))
    loads[cells] -= np.einsum("cij,cj->ci", tensors[cells], (x * flags)[dofs[cells]])
    loads[held] = 0
    guess = None
    if request.guess is not None:
        x[dofs] = request.guess
        guess = (x * ~flags)[:owned]
    with System(level.comm, level.cell.dim, symmetric=True) as system:
        system.matrix = system.from_cells(space, tensors, held)
        system.load = node_sums(space, dofs, loads)[:owned]
        system.multigrid = lambda system: multigrid.continuous(
            system,
            system.matrix,
            hierarchy.linear_level(system, level, element, tensors, held)
            if element.degree > 1
            else [],
        )
        x[:owned], report = solvers.solve(system, request.starting(guess))
    x[fixed] = given
    function.x.scatter_forward()
    return system.load, report
