"""``error-dominated``: the estimator of Tantardini and Verfuerth, and its parts."""

from dgapost.estimators.error_dominated.estimation import ErrorDominated

__all__ = ["ErrorDominated"]
