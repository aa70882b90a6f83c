"""``method.name = "auto"``: take the cheapest scheme that gives the proof.

Continuous elements have a sixth of SIPG's unknowns on tetrahedra of degree 2, and the same bounds.
So they are taken, unless the problem or a setting needs discontinuous ones.
"""

from dataclasses import replace

from dgapost.errors import choice
from dgapost.estimators.catalogue import ESTIMATORS
from dgapost.estimators.custom import CustomEstimator
from dgapost.estimators.estimate import Estimator
from dgapost.methods.custom import CustomMethod
from dgapost.methods.scheme import AUTO, Method
from dgapost.nonlinear.equation import Posed
from dgapost.problem.statement import Problem

_CHEAPEST_FIRST = "conforming", "sipg", "bsdg"


def _going_with(estimator: Estimator | str | None) -> list[str]:
    """Return the methods that an estimator goes with, the cheapest first."""
    name = estimator.name if isinstance(estimator, Estimator) else estimator
    if name is None or isinstance(estimator, CustomEstimator):
        return list(_CHEAPEST_FIRST)
    methods = ESTIMATORS[choice("estimator.name", name, ESTIMATORS)].methods
    return [method for method in _CHEAPEST_FIRST if method in methods]


def _has_convection(problem: Problem) -> bool:
    if isinstance(problem, Posed):
        return problem.equation.convective_flux is not None
    return problem.velocity is not None


def chosen(
    method: Method, problem: Problem, estimator: Estimator | str | None, *, hanging: bool
) -> Method:
    """Return a method whose name is not "auto"."""
    if method.name != AUTO or isinstance(method, CustomMethod):
        return method
    names = _going_with(estimator)
    if "sipg" in names:
        has_dg_settings = method.penalty is not None or method.projected_data or hanging
        if has_dg_settings or _has_convection(problem):
            names = ["sipg"]
    return replace(method, name=names[0])
