"""The stage estimate alone, for a function that the user computed."""

from dataclasses import replace
from typing import Any

from dgapost.adapt.adoption import adopted, method_of
from dgapost.adapt.own_forms import require_fit
from dgapost.errors import InputError
from dgapost.estimators.estimate import Estimate, Estimator
from dgapost.estimators.registry import checked, create_procedure, first_level, with_stand_ins
from dgapost.mesh.domain import Domain
from dgapost.methods.scheme import (
    Method,
    create_scheme,
    takes_curved_cells,
)
from dgapost.nonlinear.detection import is_nonlinear
from dgapost.nonlinear.equation import model_of, posed
from dgapost.nonlinear.estimation import Estimation
from dgapost.nonlinear.model import NonlinearModel
from dgapost.nonlinear.scheme import Derived
from dgapost.problem.model import Model
from dgapost.problem.periodic import carried, joined
from dgapost.problem.sizes import (
    require_moderate_data,
    require_moderate_loads,
    require_moderate_solution,
)
from dgapost.problem.statement import Equation, Problem

_MAPPED = (
    "domain.mesh has straight cells. The estimate is for the function that has the values of u at "
    "the images of their points in the curved cells."
)


def _linear(
    model: Model, domains: tuple[Domain, Domain], u: Any, method: Method | None, estimator: Any
) -> Estimate:
    given, domain = domains
    if model.sources:
        raise InputError("equation.point_sources gives u an infinite energy error. Use solve.")
    plain = create_scheme(method_of(u, (), given, method), model)
    scheme, level = first_level(
        plain, with_stand_ins(plain, estimator, False), domain, estimator, False
    )
    solution, procedure = (
        adopted(scheme, level, u, given),
        create_procedure(estimator, scheme, level),
    )
    require_moderate_data(scheme.model, level)
    require_moderate_solution(scheme.model, solution.level, scheme.u, "u")
    return checked(procedure.estimate(solution), procedure, solution)


def _nonlinear(
    model: NonlinearModel,
    domains: tuple[Domain, Domain],
    u: Any,
    method: Method | None,
    estimator: Any,
) -> Estimate:
    given, domain = domains
    scheme, first = Derived(method_of(u, model.shape, given, method), model), model.bind(domain)
    estimation = Estimation(scheme, estimator, first)
    solution = adopted(scheme, first.branch(scheme.model), u, given)
    level = scheme.on(solution.level, solution.level.values[scheme.u][: first.layout.owned])
    if (sample := scheme.diffusions.sample(level)).fault:
        raise InputError(f"{sample.fault}.")
    level = scheme.with_weights(scheme.diffusions.penalised(level, sample))
    require_moderate_loads(model, model.at_zero(level))
    require_moderate_solution(model, model.at_zero(level), scheme.u, "u")
    return estimation.estimate(replace(solution, level=level))[0]


def estimate(
    problem: Problem | Equation,
    domain: Domain,
    u: Any,
    *,
    method: Method | None = None,
    estimator: Estimator | str | None = None,
) -> Estimate:
    """Estimate the error of a function that the user computed on ``domain.mesh``. Collective.

    Args:
        problem: The problem or the equation that ``u`` approximates.
        domain: Its domain.
        u: A DOLFINx function.
        method: The method that gave ``u``. By default, SIPG. Its degree is that of ``u``
            by default, and for "auto".
        estimator: As for ``solve``.
    """
    require_fit(problem, method, estimator)
    given = domain
    stated, domain = joined(posed(problem), given)
    model: Model
    if is_nonlinear(stated) and isinstance(domain, Domain):
        model = nonlinear = model_of(stated, domain, {})
        result = _nonlinear(nonlinear, (given, domain), u, method, estimator)
    else:
        model = Model(stated, domain, curved=takes_curved_cells(method))
        result = _linear(model, (given, domain), u, method, estimator)
    if model.pull_back.fields:
        result = replace(result, notes=(*result.notes, _MAPPED))
    if domain is given:
        return result
    return replace(result, indicators=carried(result.indicators, domain, given))
