"""Choose the stages that a problem, a method and an estimator need."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dgapost.adapt.hp.stages import AutoStages
from dgapost.adapt.nonlinear import NonlinearStages
from dgapost.adapt.settings import Adapt
from dgapost.adapt.stages import Stages
from dgapost.adapt.targets import Aims
from dgapost.errors import InputError
from dgapost.estimators.estimate import Estimator
from dgapost.mesh.domain import Domain, layout_of
from dgapost.mesh.refining.refinement import triangulated
from dgapost.methods.scheme import AUTO, Method
from dgapost.nonlinear.detection import is_nonlinear
from dgapost.nonlinear.equation import posed
from dgapost.problem.fields import read_fields
from dgapost.problem.periodic import joined
from dgapost.problem.statement import Problem

FOR_LAWS = "sipg", "iipg", "nipg", "conforming"
"""The methods that a nonlinear problem can have."""


def require_support(method: Method, domain: Domain, adapt: Adapt) -> None:
    """Refuse a method that does not go with the refinement."""
    hanging = adapt.refinement == "hanging" or layout_of(domain).hanging
    if method.degree == AUTO and (hanging or adapt.coarsen):
        other = "hanging nodes" if hanging else "adapt.coarsen"
        raise InputError(f'method.degree = "auto" does not go with {other}. Give a degree.')
    if hanging and method.family != "interior_penalty":
        raise InputError(f"hanging nodes need sipg, iipg or nipg, not {method.name}.")
    if hanging and layout_of(domain).outline.curves:
        raise InputError('adapt.refinement = "hanging" does not go with mesh.curves.')


def _linear_stages(
    case: Mapping[str, Any], estimator: Estimator | str | None, aims: Aims
) -> tuple[Stages, Domain]:
    problem, domain, method = case["problem"], case["domain"], case["method"]
    if method.degree != AUTO or not (isinstance(problem, Problem) and isinstance(domain, Domain)):
        return Stages(problem, domain, method, estimator, case["solver"], aims), domain
    require_support(method, domain, case["adapt"])
    problem = replace(problem, fields=read_fields(problem.fields, layout_of(domain)))
    domain = triangulated(domain)
    return AutoStages(problem, domain, method, estimator, case["solver"], aims), domain


def _is_a_law(case: Mapping[str, Any]) -> bool:
    """Tell whether a linear problem can be solved as a nonlinear one is."""
    problem, layout = case["problem"], layout_of(case["domain"])
    hanging = case["adapt"].refinement == "hanging" or layout.hanging
    sources = problem.point_sources or problem.interface_source
    return layout.cell.simplex and not (hanging or sources) and case["method"].name in FOR_LAWS


def stages_of(case: Mapping[str, Any], estimator: Estimator | str | None) -> tuple[Stages, Domain]:
    """Return the stages for the arguments of ``iterate``, and the mesh that they start on."""
    (problem, domain), method = joined(posed(case["problem"]), case["domain"]), case["method"]
    case = {**case, "problem": problem, "domain": domain}
    aims = Aims.of(case.get("goal"), case.get("goals"), case["adapt"])
    if isinstance(problem, Problem) and isinstance(domain, Domain) and is_nonlinear(problem):
        if case["adapt"].refinement == "hanging":
            raise InputError('adapt.refinement = "hanging" needs a linear Problem.')
        return NonlinearStages(problem, domain, method, estimator, case["solver"], aims), domain
    stages, first = _linear_stages(case, estimator, aims)
    chosen = estimator.name if isinstance(estimator, Estimator) else estimator
    if chosen not in (None, "residual") or not _is_a_law(case) or not (pole := stages.pole(first)):
        return stages, first
    # No polynomial can stand in for such a coefficient, and it would spoil the solution.
    if aims.goals:
        stages = NonlinearStages(problem, domain, method, "residual", case["solver"], aims)
        first = domain
    elif chosen is None:
        stages, first = _linear_stages(case, "residual", aims)
    stages.notes += (f"Nothing is guaranteed: {pole}, and the proofs need it to be bounded.",)
    return stages, first
