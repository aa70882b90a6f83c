"""The loop: solve, estimate, mark, refine."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from dgapost.adapt.marking import largest_values, owned_values, smallest_values
from dgapost.adapt.settings import UNPROVEN, Adapt, dof_limit, status
from dgapost.adapt.stages import Stages
from dgapost.adapt.step import Step, record
from dgapost.errors import InputError
from dgapost.estimators.estimate import Estimator
from dgapost.mesh.domain import Domain, layout_of
from dgapost.mesh.refining.refinement import refine
from dgapost.methods.scheme import Method
from dgapost.problem.statement import Goal, Problem


def _next_domain(step: Step, adapt: Adapt) -> Domain:
    layout, hanging = layout_of(step.domain), adapt.refinement == "hanging"
    if adapt.marking == "uniform":
        return refine(step.domain, hanging=hanging)
    comm, squares = owned_values((step.goal or step.estimate).indicators)
    if layout.hanging:
        chosen = largest_values(
            comm, np.bincount(layout.coarse, squares), adapt.marking, adapt.theta
        )
        marked = np.flatnonzero(np.isin(layout.coarse, chosen))
    else:
        marked = largest_values(comm, squares, adapt.marking, adapt.theta)
    small = smallest_values(comm, squares, adapt.coarsen) if adapt.coarsen else None
    return refine(step.domain, marked, coarsen=small, hanging=hanging)


def _judged(step: Step, adapt: Adapt) -> Step:
    """Return a step with the status that these settings give it."""
    size = step.goal.upper - step.goal.lower if step.goal else step.estimate.total
    if UNPROVEN in step.estimate.quantities:
        size = math.inf
    return replace(
        step,
        status=status(adapt, len(step.history), step.dofs, size),
        settings={**step.settings, "adapt": asdict(adapt) | {"max_dofs": dof_limit(adapt)}},
    )


def levels(stages: Callable[[Domain], Step], start: Domain | Step, adapt: Adapt) -> Iterator[Step]:
    """Yield the steps from a first mesh on, or from a saved step on, which comes first."""
    history: tuple[dict[str, Any], ...] = ()

    def advance(domain: Domain, started: float) -> Step:
        step = replace(stages(domain), level=len(history))
        seconds = layout_of(domain).comm.bcast(time.perf_counter() - started)
        return replace(step, history=(*history, record(step, seconds)))

    step = start if isinstance(start, Step) else advance(start, time.perf_counter())
    del start
    while True:
        step = _judged(step, adapt)
        yield step
        if step.status != "running":
            return
        history, started = step.history, time.perf_counter()
        domain = _next_domain(step, adapt)
        del step
        step = advance(domain, started)


def _require_support(method: Method, domain: Domain, adapt: Adapt) -> None:
    hanging = adapt.refinement == "hanging" or layout_of(domain).hanging
    if hanging and method.family != "interior_penalty":
        raise InputError(f"hanging nodes need sipg, iipg or nipg, not {method.name}.")
    if hanging and layout_of(domain).outline.curves:
        raise InputError('adapt.refinement = "hanging" does not go with mesh.curves.')


def resume(last: Step, case: Mapping[str, Any]) -> Iterator[Step]:
    """Yield a saved step and those after it. ``case`` holds the arguments of ``iterate``."""
    # The default estimator was chosen on the first mesh.
    estimator, method = Estimator(**last.settings["estimator"]), case["method"]
    stages = Stages(
        case["problem"], case["domain"], method, estimator, case["solver"], case.get("goal")
    )
    _require_support(method, last.domain, case["adapt"])
    return levels(stages, last, case["adapt"])


def iterate(
    problem: Problem,
    domain: Domain,
    *,
    method: Method | None = None,
    estimator: Estimator | str | None = None,
    adapt: Adapt | None = None,
    goal: Goal | None = None,
    solver: Mapping[str, Any] | None = None,
) -> Iterator[Step]:
    """Yield one step for each level of an adaptive solve. Collective.

    Args:
        problem: What to solve.
        domain: The first mesh.
        method: By default, SIPG of degree 1.
        estimator: Its name or its settings. By default, the best that is valid.
        adapt: The marking, and when to stop.
        goal: Adapt for this quantity. The tolerance then applies to the width of its interval.
        solver: PETSc options, without their leading dash.
    """
    method, adapt = method or Method(), adapt or Adapt()
    stages = Stages(problem, domain, method, estimator, solver or {}, goal)
    _require_support(method, domain, adapt)
    return levels(stages, domain, adapt)


def solve(problem: Problem, domain: Domain, **settings: Any) -> Step:
    """Run ``iterate``, with the same arguments, to its end and return the last step. Collective."""
    steps = iterate(problem, domain, **settings)
    # No old step stays alive while the next is computed.
    return next(filter(lambda step: step.status != "running", steps))
