"""Refuse what is no method or estimator, and a user's forms for a problem that they cannot see."""

from typing import Any

from dgapost.errors import InputError
from dgapost.estimators.custom import CustomEstimator
from dgapost.estimators.estimate import Estimator
from dgapost.methods.custom import CustomMethod
from dgapost.methods.scheme import Method
from dgapost.nonlinear.detection import is_nonlinear
from dgapost.problem.statement import Equation


def require_fit(problem: Any, method: Any, estimator: Any) -> None:
    """Check the arguments ``method`` and ``estimator``."""
    if not isinstance(method, Method | None):
        raise InputError(f"method must be a Method or a CustomMethod, not {method!r}.")
    if not isinstance(estimator, Estimator | str | None):
        raise InputError(
            f"estimator must be a name, an Estimator or a CustomEstimator, not {estimator!r}."
        )
    for given in method, estimator:
        is_custom = isinstance(given, CustomMethod | CustomEstimator)
        if is_custom and (isinstance(problem, Equation) or is_nonlinear(problem)):
            raise InputError(
                f"a {type(given).__name__} needs a linear Problem. For your own scheme of any "
                "other equation, use iterate_with."
            )
