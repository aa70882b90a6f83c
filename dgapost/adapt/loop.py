"""The loop: solve, estimate, mark, refine."""

import contextlib
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dgapost.adapt import stall
from dgapost.adapt.best import Best
from dgapost.adapt.budget import Budget, Need, cell_count
from dgapost.adapt.marking import largest_values, owned_values, smallest_values
from dgapost.adapt.selection import require_support, stages_of
from dgapost.adapt.settings import OUT_OF_MEMORY, STALLED, UNBALANCED, Adapt, resolved, status
from dgapost.adapt.stages import Solver
from dgapost.adapt.step import Step, record
from dgapost.adapt.targets import is_met
from dgapost.errors import DgapostError, InputError
from dgapost.estimators.estimate import Estimator
from dgapost.memory.exhaustion import guarded
from dgapost.mesh.domain import Domain, layout_of
from dgapost.mesh.refining.refinement import SmallestCells, refine
from dgapost.methods.scheme import AUTO, Method
from dgapost.parallel import total
from dgapost.problem.statement import Equation, Goal, Problem


def _marks(step: Step, adapt: Adapt) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the cells to refine, and those to coarsen."""
    layout = layout_of(step.domain)
    comm, squares = owned_values(step.estimate.indicators if step._aim is None else step._aim)
    if layout.hanging:
        chosen = largest_values(
            comm, np.bincount(layout.coarse, squares), adapt.marking, adapt.theta
        )
        marked = np.flatnonzero(np.isin(layout.coarse, chosen))
    else:
        marked = largest_values(comm, squares, adapt.marking, adapt.theta)
    return marked, smallest_values(comm, squares, adapt.coarsen) if adapt.coarsen else None


def _next_domain(step: Step, adapt: Adapt) -> Domain:
    hanging = adapt.refinement == "hanging"
    if adapt.marking == "uniform":
        return refine(step.domain, hanging=hanging)
    marked, small = _marks(step, adapt)
    return refine(step.domain, marked, coarsen=small, hanging=hanging)


def _foreseen(stages: Solver, step: Step, adapt: Adapt) -> Domain | DgapostError | None:
    """Return the stages' own next mesh. An error waits until this level is saved."""
    try:
        with guarded(layout_of(step.domain).comm, f"level {step.level + 1}"), stages.quiet():
            return stages.successor(step, adapt)
    except DgapostError as error:
        return error


def _next_shortage(step: Step, adapt: Adapt, budget: Budget, need: Need) -> str:
    """Say what the next level lacks, or return "". Only near the limit is it built to count it."""
    layout, cells = layout_of(step.domain), cell_count(step.domain)
    children = 2**layout.cell.dim
    if adapt.marking == "uniform":
        return budget.shortage(need, children * cells)
    # A marked quadrilateral is first split in two, and conformity adds to the marked cells.
    if not budget.shortage(need, 2 * children * cells):
        return ""
    if not adapt.coarsen and not layout.hanging:
        marked = total(layout.comm, len(_marks(step, adapt)[0]))
        if short := budget.shortage(need, cells + (children - 1) * marked):
            return short
    # This level is not saved yet. What fails here fails again once it is.
    with contextlib.suppress(DgapostError), guarded(layout.comm, f"level {step.level + 1}"):
        return budget.shortage(need, cell_count(_next_domain(step, adapt)))
    return ""


def _judged(step: Step, adapt: Adapt) -> Step:
    """Return a step with the status that these settings give it."""
    step = replace(step, settings=resolved(adapt, step.settings))
    full = step.dofs >= step.settings["adapt"]["max_dofs"]
    step = replace(step, status=status(adapt, len(step.history), full, is_met(step)))
    if step.status == "converged" and (reason := step.history[-1].get(UNBALANCED)):
        note = (
            f"The tolerance is met, but no solution is shown to exist: {reason}. "
            "A Dirichlet or Robin condition, or a reaction, removes that need."
        )
        return replace(step, status=STALLED, notes=(*step.notes, note))
    return step


def _stall_causes(step: Step) -> dict[str, stall.Cause]:
    """Return why each tolerance that is not met will not be; nothing if any still may."""
    if step.status in ("converged", STALLED):
        return {}
    causes = stall.causes(step.history, step.settings)
    known = {key: cause for key, cause in causes.items() if cause is not None}
    return known if len(known) == len(causes) else {}


def _stalling(best: Best, step: Step, causes: Mapping[str, stall.Cause]) -> Iterator[Step]:
    """Yield the last level, and then the best one if that is another."""
    if best.is_earlier(step):
        yield replace(step, status="running")
    with guarded(layout_of(step.domain).comm, "the best level"):
        result = best.stalled(step, causes)
    yield result


def levels(stages: Solver, start: Domain | Step, adapt: Adapt) -> Iterator[Step]:
    """Yield the steps from a first mesh on, or from a saved step on, which comes first."""
    history: tuple[dict[str, Any], ...] = ()
    domain = start.domain if isinstance(start, Step) else start
    comm = layout_of(domain).comm
    budget, need, best = stages.budget, stages.need, Best()

    def advance(domain: Domain, started: float) -> Step:
        with stages.quiet():
            step = replace(stages(domain), level=len(history))
        budget.observe(domain)
        seconds = comm.bcast(time.perf_counter() - started)
        return replace(step, history=(*history, record(step, seconds)))

    with guarded(comm, "level 0"):
        step = start if isinstance(start, Step) else advance(start, time.perf_counter())
    del start, domain
    while True:
        step, short, started = _judged(step, adapt), "", time.perf_counter()
        if causes := _stall_causes(step):
            yield from _stalling(best, step, causes)
            return
        if step.status == "running":
            best.consider(step)
            if isinstance(coming := _foreseen(stages, step, adapt), Domain):
                short = budget.shortage(need, cell_count(coming))
            elif coming is None:
                short = _next_shortage(step, adapt, budget, need)
        spent = time.perf_counter() - started
        if short:
            note = f"Level {step.level + 1} would need {short}."
            step = replace(step, status=OUT_OF_MEMORY, notes=(*step.notes, note))
        yield step
        if step.status != "running":
            return
        history, started = step.history, time.perf_counter() - spent
        try:
            if isinstance(coming, DgapostError):
                raise coming
            stages.follow(step)
            with guarded(comm, f"level {len(history)}"):
                domain = coming or _next_domain(step, adapt)
        except SmallestCells:
            if not (unmet := stall.causes(history, step.settings)):
                raise
            yield best.stalled(step, dict.fromkeys(unmet, stall.Cause.NO_PROGRESS))
            return
        with guarded(comm, f"level {len(history)}"):
            del step, coming
            step = advance(domain, started)


def resume(last: Step, case: Mapping[str, Any]) -> Iterator[Step]:
    """Yield a saved step and those after it. ``case`` holds the arguments of ``iterate``."""
    # The default estimator was chosen on the first mesh.
    stages, _ = stages_of(case, Estimator(**last.settings["estimator"]))
    require_support(case["method"], last.domain, case["adapt"])
    last = replace(last, settings={**last.settings, **stages.aims.settings})
    return levels(stages, last, case["adapt"])


def iterate(
    problem: Problem | Equation,
    domain: Domain,
    *,
    method: Method | None = None,
    estimator: Estimator | str | None = None,
    adapt: Adapt | None = None,
    goal: Goal | None = None,
    goals: Mapping[str, Goal] | None = None,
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
        goals: Any number of quantities, by name. The run adapts for those that are not yet met.
        solver: PETSc options, without their leading dash. Those of SNES go to Newton's method.
    """
    method, adapt = method or Method(), adapt or Adapt()
    if method.degree == AUTO and getattr(estimator, "flux_degree", None) is not None:
        raise InputError('estimator.flux_degree needs a fixed method.degree, not "auto".')
    case = {"problem": problem, "domain": domain, "method": method, "adapt": adapt}
    aims = {"goal": goal, "goals": goals, "solver": solver or {}}
    stages, domain = stages_of(case | aims, estimator)
    require_support(method, domain, adapt)
    stages.budget.require(stages.need, cell_count(domain))
    return levels(stages, domain, adapt)


def solve(problem: Problem | Equation, domain: Domain, **settings: Any) -> Step:
    """Run ``iterate``, with the same arguments, to its end and return the last step. Collective."""
    steps = iterate(problem, domain, **settings)
    # No old step stays alive while the next is computed.
    return next(filter(lambda step: step.status != "running", steps))
