"""The stages solve and estimate, for a stated problem."""

import math
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import ufl

from dgapost.adapt.budget import Budget, cell_count
from dgapost.adapt.marking import owned_values
from dgapost.adapt.need import level_bytes
from dgapost.adapt.settings import UNPROVEN
from dgapost.adapt.start import Start
from dgapost.adapt.step import Step
from dgapost.bounds.premises.doubts import cells_to_refine
from dgapost.estimators.estimate import Estimate, Estimator, Procedure, indicator_function
from dgapost.estimators.goal import GoalProcedure, Interval
from dgapost.estimators.norms import round_off
from dgapost.estimators.registry import checked, create_procedure, first_level, with_stand_ins
from dgapost.forms.norms import energy_density
from dgapost.mesh.domain import Domain, layout_of
from dgapost.methods.scheme import Method, Solution, create_scheme
from dgapost.methods.solvers import FALLBACK, Request
from dgapost.parallel import total
from dgapost.problem.fields import cut_at_jumps, read_fields
from dgapost.problem.model import Level, Model
from dgapost.problem.statement import Goal, Problem
from dgapost.reconstruction.fluxes import boundary_fluxes

_NO_SOLUTION = (
    "The distance to equation.exact exceeds the bound. So that function does not solve the "
    "problem, as when its flux jumps."
)


def _stressed[T: (Estimate, Interval)](level: Level, result: T, flags: np.ndarray) -> T:
    """Give the flagged cells most of the sum of the indicators, so that they are refined."""
    comm, squares = owned_values(result.indicators)
    added = 4 * (total(comm, squares) or 1) / total(comm, flags)
    return replace(result, indicators=indicator_function(level, squares + added * flags))


def _unproven(level: Level, estimate: Estimate, flags: np.ndarray) -> Estimate:
    return replace(estimate, quantities={**estimate.quantities, UNPROVEN: total(level.comm, flags)})


class Stages:
    """Solves a problem and estimates its error on any refinement of a first domain.

    Attributes:
        budget: The run's memory.
    """

    def __init__(
        self,
        problem: Problem,
        domain: Domain,
        method: Method,
        estimator: Estimator | str | None,
        solver: Mapping[str, Any],
        goal: Goal | None = None,
    ) -> None:
        if isinstance(problem, Problem) and isinstance(domain, Domain):
            # Once, since a domain from a checkpoint lacks the arrays of its mesh file.
            problem = replace(problem, fields=read_fields(problem.fields, layout_of(domain)))
        self._problem, self._method, self._goal = problem, method, goal
        self._estimator, self._solver = estimator, solver
        self._previous: Start | None = None
        self._direct = False
        self._prepare(domain)
        self.budget = Budget(domain)

    def _estimator_name(self) -> str | None:
        """The default has none until the first level is bound."""
        name = self._estimator.name if isinstance(self._estimator, Estimator) else self._estimator
        return None if name is None else str(name).strip().lower()

    def need(self, cells: float) -> float:
        """Return the bytes that a level with so many cells takes."""
        chosen = {str(key).lstrip("-").lower(): str(v).lower() for key, v in self._solver.items()}
        direct = chosen.get("pc_type") in ("lu", "cholesky") or self.scheme.symbols.cell.dim == 1
        return level_bytes(
            self._plain,
            cells,
            pair=self._goal is not None or self._estimator_name() == "sharp",
            direct=direct or self._direct,
        )

    def _prepare(self, domain: Domain) -> None:
        """Write the forms for this domain's kind of cell."""
        self._plain = create_scheme(self._method, Model(self._problem, domain, self._goal))
        self.scheme = with_stand_ins(self._plain, self._estimator, self._goal)
        self._procedure: Procedure | None = None
        self._enclosure = self._goal and GoalProcedure(self.scheme, self._solver)

    def bind(self, domain: Domain) -> tuple[Level, Procedure]:
        """Put the data on a mesh. On the first one, that settles the default estimator."""
        if layout_of(domain).cell is not self.scheme.symbols.cell:
            self._prepare(domain)
        if self._procedure is not None:
            return self.scheme.model.bind(domain), self._procedure
        self.scheme, level = first_level(
            self._plain, self.scheme, domain, self._estimator, self._goal
        )
        self._procedure = create_procedure(self._estimator, self.scheme, level)
        self._estimator = self._procedure.settings
        return level, self._procedure

    def _estimate(
        self, procedure: Procedure, solution: Solution
    ) -> tuple[Estimate, Interval | None]:
        """Return the bounds. The one that is adapted for points to the cells that lack a proof."""
        level = solution.level
        if not self._enclosure:
            estimate = checked(procedure.estimate(solution), procedure, solution)
            flags = cells_to_refine(level.premises.doubts) if level.premises else None
            if flags is None:
                return estimate, None
            return _unproven(level, _stressed(level, estimate, flags), flags), None
        interval, ball, doubts = self._enclosure.enclose(solution)
        estimate, flags = (
            checked(procedure.reusing(solution, ball), procedure, solution),
            cells_to_refine(doubts),
        )
        if flags is None:
            return estimate, interval
        return _unproven(level, estimate, flags), _stressed(level, interval, flags)

    def _solve(self, level: Level) -> Solution:
        previous, self._previous = self._previous, None
        request = previous.request(level, self._solver) if previous else Request(self._solver)
        del previous
        solution = self.scheme.solve(level, replace(request, direct=self._direct))
        self._direct |= FALLBACK in solution.notes
        return solution

    def fitted(self, domain: Domain) -> Domain | None:
        """Return a refinement that follows the grids in K, if one is due. Collective.

        Bisection never finds their lines, and a cell pays in full for a jump within it.
        """
        model = self._plain.model
        used = ufl.algorithms.extract_coefficients(ufl.as_ufl(model.stated.diffusion))
        return cut_at_jumps(domain, [f for s, f in model.coefficients.foreign.items() if s in used])

    def __call__(self, domain: Domain) -> Step:
        """Return the step on this domain, not yet placed in a run."""
        unsettled = self._estimator_name() is None
        level, procedure = self.bind(domain)
        if unsettled:
            self.budget.require(self.need, cell_count(domain))
        scheme, started = self.scheme, time.perf_counter()
        solution = self._solve(level)
        solved = time.perf_counter()
        estimate, interval = self._estimate(procedure, solution)
        seconds = {"solve": solved - started, "estimate": time.perf_counter() - solved}
        notes = level.layout.outline.notes + solution.notes + estimate.notes
        notes += interval.notes if interval else ()
        error = None
        if scheme.data.exact is not None:
            measured = procedure.error(solution)
            error, notes = measured.value, notes + measured.notes
            if estimate.guaranteed and error > 1.01 * estimate.total + round_off(solution):
                notes += (_NO_SOLUTION,)
            estimate = replace(estimate, quantities={**estimate.quantities, **measured.quantities})
        program = scheme.symbols.program(
            "sizes",
            lambda: [scheme.data.revolution * scheme.u, energy_density(scheme.data, scheme.u)],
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
                "estimator": asdict(procedure.settings),
                "solver": dict(self._solver),
            },
            _solution=solution,
            _seconds=seconds,
        )
