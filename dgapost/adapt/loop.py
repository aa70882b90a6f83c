"""The loop: solve, estimate, mark, refine."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

from dgapost.adapt.marking import mark
from dgapost.adapt.settings import Adapt, dof_limit, status
from dgapost.adapt.stages import Stages
from dgapost.adapt.step import Step, record
from dgapost.estimators.estimate import Estimator
from dgapost.mesh.domain import Domain, layout_of
from dgapost.mesh.refinement import refine
from dgapost.methods.scheme import Method
from dgapost.problem.statement import Problem


def _next_domain(step: Step, adapt: Adapt) -> Domain:
    if adapt.marking == "uniform":
        return refine(step.domain)
    return refine(step.domain, mark(step.estimate.indicators, adapt.marking, adapt.theta))


def _levels(stages: Callable[[Domain], Step], domain: Domain, adapt: Adapt) -> Iterator[Step]:
    history: tuple[dict[str, Any], ...] = ()
    resolved = {"adapt": asdict(adapt) | {"max_dofs": dof_limit(adapt)}}
    started = time.perf_counter()
    while True:
        step = replace(stages(domain), level=len(history))
        seconds = layout_of(domain).comm.bcast(time.perf_counter() - started)
        history += (record(step, seconds),)
        step = replace(
            step,
            status=status(adapt, len(history), step.dofs, step.estimate.total),
            history=history,
            settings={**step.settings, **resolved},
        )
        yield step
        if step.status != "running":
            return
        started = time.perf_counter()
        domain = _next_domain(step, adapt)
        del step


def iterate(
    problem: Problem,
    domain: Domain,
    *,
    method: Method | None = None,
    estimator: Estimator | str | None = None,
    adapt: Adapt | None = None,
    solver: Mapping[str, Any] | None = None,
) -> Iterator[Step]:
    """Yield one step for each level of an adaptive solve. Collective.

    Args:
        problem: What to solve.
        domain: The first mesh.
        method: By default, SIPG of degree 1.
        estimator: Its name or its settings. By default, the best that is valid.
        adapt: The marking, and when to stop.
        solver: PETSc options, without their leading dash.
    """
    stages = Stages(problem, domain, method or Method(), estimator, solver or {})
    return _levels(stages, domain, adapt or Adapt())


def solve(problem: Problem, domain: Domain, **settings: Any) -> Step:
    """Run ``iterate``, with the same arguments, to its end and return the last step. Collective."""
    steps = iterate(problem, domain, **settings)
    # No old step stays alive while the next is computed.
    return next(filter(lambda step: step.status != "running", steps))
