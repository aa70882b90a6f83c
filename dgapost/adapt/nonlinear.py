"""The stages solve and estimate, for an ``Equation`` or a nonlinear ``Problem``."""

import contextlib
import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dgapost.adapt import targets
from dgapost.adapt.marking import owned_values
from dgapost.adapt.settings import UNPROVEN
from dgapost.adapt.stages import Stages
from dgapost.adapt.start import EXACT_LIMIT, carried_over
from dgapost.adapt.step import Step
from dgapost.adapt.targets import Aims
from dgapost.errors import SolveError, exhausted
from dgapost.estimators.estimate import Estimate, Estimator, Procedure, indicator_function
from dgapost.estimators.norms import energy_norm
from dgapost.estimators.round_off import of_bound
from dgapost.goals.result import Interval
from dgapost.mesh.domain import Domain, layout_of
from dgapost.methods.scheme import AUTO, Method, Solution
from dgapost.methods.solvers import FALLBACK, TIGHT, Request
from dgapost.nonlinear.equation import model_of
from dgapost.nonlinear.estimation import Estimation
from dgapost.nonlinear.evidence import UNRESOLVED, outweighing
from dgapost.nonlinear.goals import Estimated, WeightedResiduals
from dgapost.nonlinear.newton import with_error_line_search
from dgapost.nonlinear.scheme import Derived
from dgapost.nonlinear.starts import starts
from dgapost.parallel import total
from dgapost.problem.model import Level
from dgapost.problem.sizes import require_moderate_loads, too_small
from dgapost.problem.statement import Problem

FOR_AUTO = {1: 4, 2: 3, 3: 2}
"""By dimension, the degree that stands for "auto"."""

SHARE = 1e-3
"""The most of the last level's estimate that Newton's method leaves."""

REDUCTION = 1e-4
"""By how much each of its steps is solved on a large mesh."""

MISSED_LOAD = 0.5
"""If the quadrature misses this share of a load, and that has this share of the solution's energy,
the linearisation says nothing of its effect, and no goal counts as met."""

_ENTRIES = (
    "In a body of revolution each entry of u is taken for a scalar. If u is a vector in space, its "
    "hoop terms must be in the source."
)


@contextlib.contextmanager
def _on_level(number: int) -> Iterator[None]:
    try:
        yield
    except SolveError as error:
        if exhausted(error):
            raise
        raise SolveError(f"on level {number}, {error}") from None


class NonlinearStages(Stages):
    """Each level runs Newton's method from the solution of the level before."""

    scheme: Derived

    def __init__(
        self,
        problem: Problem,
        domain: Domain,
        method: Method,
        estimator: Estimator | str | None,
        solver: Mapping[str, Any],
        aims: Aims,
    ) -> None:
        self._notes: tuple[str, ...] = ()
        if method.degree == AUTO:
            method = replace(method, degree=FOR_AUTO[layout_of(domain).cell.dim])
            self._notes = (
                f'"auto" needs a linear Problem, so all cells have the degree {method.degree}.',
            )
        self._last: tuple[Any, Domain] | None = None
        self._number, self._target = 0, 0.0
        super().__init__(problem, domain, method, estimator, solver, aims)
        self._notes += (_ENTRIES,) * (self._axisymmetric and bool(self.scheme.u.ufl_shape))

    def _prepare(self, domain: Domain) -> None:
        """Write the forms for this domain's kind of cell."""
        goals = self.aims.goals
        model = model_of(self._problem, domain, goals)
        first = model.bind(domain)
        model.require_anchor(first)
        require_moderate_loads(model, model.at_zero(first))
        self._model, self._plain = model, Derived(self._method, model)
        self.scheme = self._plain
        self._estimation = Estimation(self.scheme, self._estimator, first)
        self._estimator = self._estimation.procedure.settings
        self._residuals = WeightedResiduals(self.scheme, goals, first) if goals else None

    def need(self, cells: float) -> float:
        """Return the bytes that a level with so many cells takes."""
        return math.prod(self.scheme.u.ufl_shape) * super().need(cells)

    def bind(self, domain: Domain) -> tuple[Level, Procedure]:
        """Put the data on a mesh."""
        if layout_of(domain).cell is not self.scheme.symbols.cell:
            self._prepare(domain)
        return self.scheme.stated.bind(domain), self._estimation.procedure

    def follow(self, step: Step) -> None:
        """Keep the solution. With the relative error r, integrals have errors of r^2."""
        super().follow(step)
        self._last, self._number = (step.solution, step.domain), step.level + 1
        estimate, energy = step.estimate.total, step.history[-1].get("energy")
        self._target = estimate * min(SHARE, estimate / energy) if energy else 0

    def _sees_all_loads(self, level: Level) -> bool:
        """The estimate has a part for what the quadrature misses."""
        return True

    def _attempts(self, level: Level, request: Request) -> Iterator[Request]:
        """Yield the starts and the line searches that Newton's method tries in turn."""
        last, self._last = self._last, None
        if last is None:
            yield from map(request.starting, starts(self.scheme, level))
            return
        request = request.starting(carried_over(*last, level, self.scheme.u.ufl_element()))
        del last
        yield request
        # Once a narrow load is found, the last solution may lie far from the new one.
        if (options := with_error_line_search(request.options)) is not None:
            yield replace(request, options=options)

    def _newton(self, level: Level, request: Request) -> Solution:
        failures = []
        for attempt in self._attempts(level, request):
            try:
                return self.scheme.solve(level, attempt, self._target)
            except SolveError as error:
                if exhausted(error):
                    raise
                failures.append(str(error))
        raise SolveError(failures[0])

    def _with_evidence(
        self, solution: Solution, estimate: Estimate, found: Estimated
    ) -> tuple[Estimate, Any]:
        """Let an estimate count the cells that are not resolved. Also return the indicators."""
        level, comm, settings = solution.level, solution.level.comm, self.aims.settings
        aim = targets.combined(level, found.intervals, settings, estimate.indicators, self._stalled)
        quantities = {k: v for k, v in estimate.quantities.items() if k != UNRESOLVED}
        excesses = targets.excesses(found.intervals, settings)
        unmet = [flags for key, flags in found.unresolved.items() if excesses.get(key, 2) > 1]
        loads = found.missed.load_squares()
        size = energy_norm(solution) + of_bound(solution)
        dominant = outweighing(level, loads, (MISSED_LOAD * size) ** 2)
        dominant &= found.missed.missed_share() > MISSED_LOAD
        if count := total(comm, dominant):
            quantities[UNPROVEN] = count
            own = owned_values(aim)[1]
            aim = indicator_function(
                level, own / (total(comm, own) or 1) + loads / total(comm, loads)
            )
        if count := total(comm, np.any([dominant, *unmet], axis=0)):
            quantities[UNRESOLVED] = count
        return replace(estimate, quantities=quantities), aim

    def __call__(self, domain: Domain) -> Step:
        """Return the step on this domain, not yet placed in a run."""
        level, procedure = self.bind(domain)
        scheme, started = self.scheme, time.perf_counter()
        large = level.layout.total * scheme.u.ufl_element().dim > EXACT_LIMIT
        request = Request(
            self._solver, reduction=REDUCTION if large else TIGHT, direct=self._direct
        )
        with _on_level(self._number):
            solution = self._newton(level, request)
            model = scheme.stated
            self._too_small = too_small(model, model.at_zero(solution.level), scheme.u)
            self._direct |= FALLBACK in solution.notes
            solved = time.perf_counter()
            goals, aim = dict[str, Interval](), None
            if self._residuals is not None:
                found = self._residuals.enclose(solution, request, SHARE * self._target)
                estimate, seen = self._estimation.estimate(solution, found.missed)
                estimate, aim = self._with_evidence(solution, estimate, found)
                goals = found.intervals
            else:
                estimate, seen = self._estimation.estimate(solution)
                estimate = self._with_doubts(seen.level, estimate)
        seconds = {"solve": solved - started, "estimate": time.perf_counter() - solved}
        linear = self._estimation.as_linear(solution)
        step = self._step(procedure, seen, estimate, goals, linear)
        return replace(
            step,
            notes=self._notes + step.notes,
            _solution=linear if linear and scheme.diffusions.reserve is None else solution,
            _aim=aim,
            _seconds=seconds,
        )
