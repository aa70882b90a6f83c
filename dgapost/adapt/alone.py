"""The stage estimate alone, for a function that the user computed."""

from dataclasses import replace
from typing import Any

from dgapost.adapt.adoption import adopted, method_of
from dgapost.adapt.own_forms import require_fit
from dgapost.adapt.parts import Plan
from dgapost.adapt.spaces import LinearSpace
from dgapost.errors import InputError
from dgapost.estimators.estimate import Estimate, Estimator
from dgapost.estimators.registry import checked, create_procedure
from dgapost.mesh.domain import Domain
from dgapost.methods.scheme import Method
from dgapost.nonlinear.detection import is_nonlinear
from dgapost.nonlinear.equation import model_of, posed
from dgapost.nonlinear.estimation import LawProcedure
from dgapost.nonlinear.scheme import Derived
from dgapost.problem.model import Model, require_statement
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
    problem: Problem, domain: Domain, u: Any, given: Domain, method: Method | None, estimator: Any
) -> tuple[Estimate, Model]:
    """The user's function takes the solver's place. ``domain`` is the ``given`` one, joined."""
    space = LinearSpace(problem, domain, method_of(u, (), given, method), estimator, {})
    if space.model.sources:
        raise InputError("equation.point_sources gives u an infinite energy error. Use solve.")
    discrete = space.bind(Plan(domain))
    scheme = discrete.scheme
    solution = adopted(scheme, discrete.level, u, given)
    procedure = create_procedure(estimator, scheme, discrete.level)
    require_moderate_data(scheme.model, discrete.level)
    require_moderate_solution(scheme.model, solution.level, scheme.u, "u")
    return checked(procedure.estimate(solution), procedure, solution), space.model


def _nonlinear(
    problem: Problem, domain: Domain, u: Any, given: Domain, method: Method | None, estimator: Any
) -> tuple[Estimate, Model]:
    """The same for a law. Nothing is solved, so unlike ``LawSpace`` it asks for no unique u."""
    model = model_of(problem, domain, {})
    scheme = Derived(method_of(u, model.shape, given, method), model)
    first = model.bind(domain)
    estimation = LawProcedure(scheme, estimator, first)
    solution = adopted(scheme, first.branch(scheme.model), u, given)
    level = scheme.on(solution.level, solution.level.values[scheme.u][: first.layout.owned])
    if (sample := scheme.diffusions.sample(level)).fault:
        raise InputError(f"{sample.fault}.")
    level = scheme.with_weights(scheme.diffusions.penalised(level, sample))
    require_moderate_loads(model, model.at_zero(level))
    require_moderate_solution(model, model.at_zero(level), scheme.u, "u")
    return estimation.estimate(replace(solution, level=level))[0], model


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
    require_statement(stated, domain)
    estimated = _nonlinear if is_nonlinear(stated) else _linear
    result, model = estimated(stated, domain, u, given, method, estimator)
    if model.pull_back.fields:
        result = replace(result, notes=(*result.notes, _MAPPED))
    if domain is given:
        return result
    return replace(result, indicators=carried(result.indicators, domain, given))
