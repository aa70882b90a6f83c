"""The stages solve and estimate, for a stated problem."""

import math
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from dgapost.adapt.start import Start
from dgapost.adapt.step import Step
from dgapost.estimators import sharp
from dgapost.estimators.estimate import Estimator, Procedure
from dgapost.estimators.flux_norms import round_off
from dgapost.estimators.goal import GoalProcedure
from dgapost.estimators.registry import checked, create_procedure
from dgapost.forms.norms import energy_density
from dgapost.mesh.domain import Domain, layout_of
from dgapost.methods.scheme import Method, Solution, create_scheme
from dgapost.methods.solvers import FALLBACK, Request
from dgapost.parallel import total
from dgapost.problem.model import Level, Model
from dgapost.problem.statement import Goal, Problem
from dgapost.reconstruction.fluxes import boundary_fluxes

_NO_SOLUTION = (
    "The distance to equation.exact exceeds the bound. Either that function does not solve the "
    "problem, as when its flux jumps, or quadrature misses a feature of the data."
)


class Stages:
    """Solves a problem and estimates its error on any refinement of a first domain."""

    def __init__(
        self,
        problem: Problem,
        domain: Domain,
        method: Method,
        estimator: Estimator | str | None,
        solver: Mapping[str, Any],
        goal: Goal | None = None,
    ) -> None:
        self._problem, self._method, self._goal = problem, method, goal
        self._estimator, self._solver = estimator, solver
        self._previous: Start | None = None
        self._direct = False
        self._prepare(domain)

    def _prepare(self, domain: Domain) -> None:
        """Write the forms for this domain's kind of cell."""
        self.model = Model(self._problem, domain, self._goal)
        self.scheme = create_scheme(self._method, self.model)
        self._procedure: Procedure | None = None
        self._enclosure = self._goal and GoalProcedure(self.scheme, self._goal, self._solver)

    def _solve(self, level: Level) -> Solution:
        previous, self._previous = self._previous, None
        request = previous.request(level, self._solver) if previous else Request(self._solver)
        del previous
        solution = self.scheme.solve(level, replace(request, direct=self._direct))
        self._direct |= FALLBACK in solution.notes
        return solution

    def __call__(self, domain: Domain) -> Step:
        """Return the step on this domain, not yet placed in a run."""
        if layout_of(domain).cell is not self.model.symbols.cell:
            self._prepare(domain)
        scheme, level = self.scheme, self.model.bind(domain)
        if self._procedure is None:
            self._procedure = create_procedure(self._estimator, scheme, level)
            self._estimator = self._procedure.settings
        started = time.perf_counter()
        solution = self._solve(level)
        solved = time.perf_counter()
        interval, ball = self._enclosure.enclose(solution) if self._enclosure else (None, None)
        if isinstance(self._procedure, sharp.Estimation):
            estimate = checked(self._procedure.estimate(solution, ball), solution)
        else:
            estimate = checked(self._procedure.estimate(solution), solution)
        seconds = {"solve": solved - started, "estimate": time.perf_counter() - solved}
        notes = level.layout.outline.notes + solution.notes + estimate.notes
        notes += interval.notes if interval else ()
        error = None
        if scheme.data.exact is not None:
            measured = self._procedure.error(solution)
            error, notes = measured.value, notes + measured.notes
            if estimate.guaranteed and error > 1.01 * estimate.total + round_off(solution):
                notes += (_NO_SOLUTION,)
            estimate = replace(estimate, quantities={**estimate.quantities, **measured.quantities})
        program = scheme.symbols.program(
            "sizes", lambda: [scheme.u, energy_density(scheme.data, scheme.u)]
        )
        integral, energy = (
            total(level.comm, v) for v in level.over_cells(program, scheme.degree + 1)
        )
        self._previous = Start(solution, estimate, math.sqrt(max(energy, 0)))
        return Step(
            domain=domain,
            solution=solution.function,
            estimate=estimate,
            goal=interval,
            dofs=solution.dofs,
            error=error,
            integral=integral,
            boundary_flux=boundary_fluxes(solution),
            notes=notes,
            settings={
                "method": asdict(scheme.method) | {"quadrature_degree": scheme.quadrature},
                "estimator": asdict(self._procedure.settings),
                "solver": dict(self._solver),
            },
            _solution=solution,
            _seconds=seconds,
        )
