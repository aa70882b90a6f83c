"""A law whose residual is affine in u needs one matrix and one linear solve."""

import numpy as np
import ufl

from dgapost.forms.data import Expr
from dgapost.forms.law import Law
from dgapost.methods import solvers
from dgapost.nonlinear.unknowns import Unknowns
from dgapost.problem.rewrite import holds


def _conditions(term: Expr) -> list[Expr]:
    nodes = ufl.corealg.traversal.unique_pre_traversal(ufl.as_ufl(term))
    return [node for node in nodes if isinstance(node, ufl.classes.Condition)]


def switches(law: Law) -> bool:
    """Tell whether u decides a condition. A step such as sign(u) does not show in a derivative."""
    terms = [law.flux(law.diffusive_flux), law.flux(law.convective_flux), law.load]
    terms += [g for g, _ in law.neumann]
    operands = (side for term in terms for node in _conditions(term) for side in node.ufl_operands)
    return any(holds(side, law.u) for side in operands)


def solve_affine(unknowns: Unknowns, x: np.ndarray, request: solvers.Request) -> solvers.Report:
    """Correct ``x``, which the level has, and give the level the solution. Collective."""
    residual = unknowns.residual()
    unknowns.scheme.require_finite(unknowns.level, residual)
    system, _ = unknowns.linearised()
    with system:
        system.load = residual
        correction, report = solvers.solve(system, request.starting(np.zeros(len(x))))
    unknowns.bind(x - correction)
    return report
