"""The stages solve and estimate, for a stated problem."""

import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import ufl

from dgapost.adapt import stall, targets, whole
from dgapost.adapt.balance import balance_of
from dgapost.adapt.budget import Budget, cell_count
from dgapost.adapt.marking import owned_values
from dgapost.adapt.need import level_bytes
from dgapost.adapt.settings import UNBALANCED, UNPROVEN, Adapt
from dgapost.adapt.start import Start
from dgapost.adapt.step import Step
from dgapost.adapt.targets import Aims
from dgapost.adapt.unseen import UNSEEN_LOAD, unseen_loads
from dgapost.bounds.premises.doubts import cells_to_refine
from dgapost.calculus.program import Program
from dgapost.estimators.estimate import Estimate, Estimator, Procedure, indicator_function
from dgapost.estimators.norms import energy_norm
from dgapost.estimators.registry import checked, create_procedure, first_level, with_stand_ins
from dgapost.estimators.round_off import of_bound
from dgapost.goals.procedure import SINGLE, GoalProcedure
from dgapost.goals.result import Interval, sizes
from dgapost.mesh.domain import Domain, layout_of
from dgapost.methods.options import user_options
from dgapost.methods.scheme import Method, Solution, create_scheme, takes_curved_cells
from dgapost.methods.solvers import FALLBACK, Kept, Request
from dgapost.parallel import anywhere, total
from dgapost.problem.fields import cut_at_jumps, read_fields
from dgapost.problem.model import Level, Model
from dgapost.problem.sizes import LEAST, TooSmall, require_moderate_data, too_small
from dgapost.problem.statement import Problem

_NO_SOLUTION = (
    "The distance to equation.exact exceeds the bound. So that function does not solve the "
    "problem, as when its flux jumps."
)

_OWN_GEOMETRY = (
    "The results and their bounds are for the mesh's own geometry: the domain that its curved "
    "cells describe, with any of mesh.curves. They do not count how far that is from the part."
)

_ONLY_TAILS = (
    "Do not trust this level: its quadrature sees so little of the loads that their squares "
    "underflow. The estimator 'sharp' finds narrow loads."
)

_UNSEEN = 1e3

_REGULAR = (
    "With point sources the error in energy is that of u less their singular part, which is known."
)


def _stressed(level: Level, indicators: Any, flags: np.ndarray) -> Any:
    """Give the flagged cells most of the sum of the indicators, so that they are refined."""
    comm, squares = owned_values(indicators)
    added = 4 * (total(comm, squares) or 1) / total(comm, flags)
    return indicator_function(level, squares + added * flags)


def evened(estimate: Estimate, solution: Solution) -> Estimate:
    """Share out an estimate that is round-off by volume, so that all partitions mark alike."""
    if estimate.total > 1.1 * of_bound(solution):
        return estimate
    level = solution.level
    volume = level.layout.volume[: level.layout.owned]
    squares = estimate.total**2 * volume / total(level.comm, volume)
    return replace(estimate, indicators=indicator_function(level, squares))


def _unproven(level: Level, estimate: Estimate, flags: np.ndarray) -> Estimate:
    return replace(estimate, quantities={**estimate.quantities, UNPROVEN: total(level.comm, flags)})


def _integral(solution: Solution) -> float:
    scheme, level = solution.scheme, solution.level
    program = scheme.symbols.program("integral", lambda: [scheme.data.volume * scheme.u])
    (values,) = level.over_cells(program, scheme.degree + (1 if level.bent is None else 8))
    return total(level.comm, values) + sum(scheme.model.singular_integrals.values())


class Solver(ABC):
    """What the loop runs on each level.

    Attributes:
        budget: The run's memory.
    """

    budget: Budget

    @abstractmethod
    def __call__(self, domain: Domain) -> Step:
        """Return the step on this domain, not yet placed in a run."""

    def need(self, cells: float) -> float:
        """Return the bytes that a level with so many cells takes; 0 if only the peaks are known."""
        return 0

    def quiet(self) -> contextlib.AbstractContextManager[Any]:
        """Return the context of a level's work. A user's own code keeps NumPy's warnings."""
        return contextlib.nullcontext()

    def fitted(self, domain: Domain) -> Domain | None:
        """Return a refinement that follows the data, if one is due. Collective."""
        return None

    def successor(self, step: Step, adapt: Adapt) -> Domain | None:
        """Return the next mesh, if it does not come from marking alone. Collective."""
        return None if adapt.marking == "uniform" else self.fitted(step.domain)

    def follow(self, step: Step) -> None:  # noqa: B027
        """Take note of the step before the next call, which may come from a checkpoint."""


class Stages(Solver):
    """Solves a problem and estimates its error on any refinement of a first domain.

    Attributes:
        aims: The run's goals.
        notes: What each of its levels says.
        unproven: Flags for the last level's cells whose refinement may bring the guarantee, if any.
    """

    notes: tuple[str, ...] = ()

    def __init__(
        self,
        problem: Problem,
        domain: Domain,
        method: Method,
        estimator: Estimator | str | None,
        solver: Mapping[str, Any],
        aims: Aims | None = None,
    ) -> None:
        if isinstance(problem, Problem) and isinstance(domain, Domain):
            # Once, since a domain from a checkpoint lacks the arrays of its mesh file.
            problem = replace(problem, fields=read_fields(problem.fields, layout_of(domain)))
        self._problem, self._method, self.aims = problem, method, aims or Aims()
        self._estimator, self._solver = estimator, solver
        self._previous: Start | None = None
        self._known: dict[str, Interval] = {}
        self._settled: list[str] = []
        self._stalled: list[str] = []
        self._too_small: TooSmall | None = None
        self._direct, self._is_first = False, True
        self.unproven: np.ndarray | None = None
        self._prepare(domain)
        self._axisymmetric = layout_of(domain).outline.axisymmetric
        self.budget = Budget(domain)

    def pole(self, first: Domain) -> str:
        """Say which coefficient is infinite, and where; "" if none is. Collective."""
        return self._model.pole(first)

    def _estimator_name(self) -> str | None:
        """The default has none until the first level is bound."""
        name = self._estimator.name if isinstance(self._estimator, Estimator) else self._estimator
        return None if name is None else str(name).strip().lower()

    def need(self, cells: float) -> float:
        """Return the bytes that a level with so many cells takes."""
        chosen = user_options(self._solver).get("pc_type")
        direct = chosen in ("lu", "cholesky") or self.scheme.symbols.cell.dim == 1
        return level_bytes(
            self._plain,
            cells,
            pair=bool(self.aims.goals) or self._estimator_name() == "sharp",
            direct=direct or self._direct,
        )

    def quiet(self) -> contextlib.AbstractContextManager[Any]:
        """A result that is not finite gets an error with its cause, and no warning before it."""
        return np.errstate(all="ignore")

    def _prepare(self, domain: Domain) -> None:
        """Write the forms for this domain's kind of cell."""
        curved = takes_curved_cells(self._method)
        self._model = Model(self._problem, domain, self.aims.goals, curved=curved)
        self._equip(self._model, domain)

    def _equip(self, model: Model, domain: Domain) -> None:
        """Write the forms of the method, in a model that has no other's."""
        goals = self.aims.goals
        self._plain = create_scheme(self._method, model)
        self.scheme = with_stand_ins(self._plain, self._estimator, bool(goals))
        self._procedure: Procedure | None = None
        self._enclosure = GoalProcedure(self.scheme, goals, domain) if goals else None

    def bind(self, domain: Domain) -> tuple[Level, Procedure]:
        """Put the data on a mesh. On the first one, that settles the default estimator."""
        if layout_of(domain).cell is not self.scheme.symbols.cell:
            self._prepare(domain)
        if self._procedure is not None:
            return self.scheme.model.bind(domain), self._procedure
        self.scheme, level = first_level(
            self._plain, self.scheme, domain, self._estimator, bool(self.aims.goals)
        )
        self._procedure = create_procedure(self._estimator, self.scheme, level)
        self._estimator = self._procedure.settings
        return level, self._procedure

    def follow(self, step: Step) -> None:
        """Keep the intervals, and note those that need no more work."""
        self._known = {k: replace(v, indicators=None) for k, v in targets.intervals(step).items()}
        self._settled = targets.settled(step)
        causes = stall.causes(step.history, step.settings)
        self._stalled = [key for key, cause in causes.items() if cause is not None]

    def _estimate(self, procedure: Procedure, solution: Solution) -> Estimate:
        """Return the bound of a run without goals."""
        estimate = checked(procedure.estimate(solution), procedure, solution)
        return self._with_doubts(solution.level, evened(estimate, solution))

    def _with_doubts(self, level: Level, estimate: Estimate) -> Estimate:
        """Let an estimate point to the cells that lack a proof."""
        flags = self.unproven = cells_to_refine(level.premises.doubts) if level.premises else None
        if flags is None:
            return estimate
        indicators = _stressed(level, estimate.indicators, flags)
        return _unproven(level, replace(estimate, indicators=indicators), flags)

    def _enclose(
        self, procedure: Procedure, solution: Solution, request: Request
    ) -> tuple[Estimate, dict[str, Interval], Any]:
        """Return the estimate, all goals by their keys, and the indicators to refine by."""
        assert self._enclosure is not None
        level = solution.level
        wanted = {key: self._known.get(key) for key in self.aims.goals if key not in self._settled}
        found, ball = self._enclosure.enclose(solution, request, wanted)
        estimate = checked(procedure.reusing(solution, ball), procedure, solution)
        estimate = evened(estimate, solution)
        intervals = {key: result.interval for key, result in found.items()}
        settings = self.aims.settings
        aim = targets.combined(level, intervals, settings, estimate.indicators, self._stalled)
        curable = [cells_to_refine(result.doubts) for result in found.values()]
        self.unproven = None
        if curable := [flags for flags in curable if flags is not None]:
            flags = self.unproven = np.any(curable, axis=0)
            estimate, aim = _unproven(level, estimate, flags), _stressed(level, aim, flags)
        if self._settled:
            none = indicator_function(level, np.zeros(level.layout.owned))
            intervals |= {key: replace(self._known[key], indicators=none) for key in self._settled}
        return estimate, {key: intervals[key] for key in self.aims.goals}, aim

    def _request(self, level: Level, kept: Kept) -> Request:
        previous, self._previous = self._previous, None
        request = previous.request(level, self._solver) if previous else Request(self._solver)
        if level.floating is not None and request.guess is not None:
            request = request.starting(level.floating.pinned(request.guess))
        return replace(request, direct=self._direct, kept=kept if self._enclosure else None)

    def _solve(self, level: Level, request: Request) -> Solution:
        scheme = self.scheme
        if self._is_first:
            require_moderate_data(scheme.model, level)
            self._is_first = False
        solution = scheme.solve(level, request)
        self._too_small = too_small(scheme.model, level, scheme.u)
        self._direct |= FALLBACK in solution.notes
        if level.floating is not None:
            integrals = scheme.model.singular_integrals
            level.floating.centre(level, scheme.u, scheme.data.volume, integrals)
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
        started = time.perf_counter()
        with Kept() as kept:
            request = self._request(level, kept)
            solution = self._solve(level, request)
            request, solved = request.starting(None), time.perf_counter()
            goals, aim = dict[str, Interval](), None
            if self._enclosure:
                estimate, goals, aim = self._enclose(procedure, solution, request)
            else:
                estimate = self._estimate(procedure, solution)
        seconds = {"solve": solved - started, "estimate": time.perf_counter() - solved}
        step = self._step(procedure, solution, estimate, goals, solution)
        if level.premises is None and not self._enclosure:
            step = self._with_unseen_loads(step, solution)
        self._previous = Start(solution, estimate, step._numbers["energy"])
        return replace(step, _solution=solution, _aim=aim, _seconds=seconds)

    def _with_unseen_loads(self, step: Step, solution: Solution) -> Step:
        """Hold back an estimate from samples that meets its tolerance but has missed a load."""
        self.unproven, shortfall = None, targets.shortfall(step)
        if step.estimate.total and (shortfall is None or shortfall > 1):
            return step
        level, flags = solution.level, unseen_loads(solution, step.estimate.total)
        if not anywhere(level.comm, flags):
            return step
        self.unproven = flags
        estimate = replace(
            step.estimate, indicators=_stressed(level, step.estimate.indicators, flags)
        )
        return replace(
            step, estimate=_unproven(level, estimate, flags), notes=(*step.notes, UNSEEN_LOAD)
        )

    def _step(
        self,
        procedure: Procedure,
        solution: Solution,
        estimate: Estimate,
        goals: Mapping[str, Interval],
        flowing: Solution | None,
    ) -> Step:
        """Measure and describe a solution. ``flowing`` gives its flows, if it has any."""
        scheme, level = solution.scheme, solution.level
        notes = self.notes + level.layout.outline.notes + solution.notes + estimate.notes
        notes += (_OWN_GEOMETRY,) * bool(level.layout.cells.bulge.shape[1])
        notes += (_REGULAR,) * bool(scheme.model.sources)
        notes += tuple(dict.fromkeys(n for interval in goals.values() for n in interval.notes))
        error, noise = None, of_bound(solution)
        if scheme.data.exact is not None:
            measured = procedure.error(solution)
            error, notes = measured.value, notes + measured.notes
            if estimate.guaranteed and error > 1.01 * estimate.total + noise:
                notes += (_NO_SOLUTION,)
            estimate = replace(estimate, quantities={**estimate.quantities, **measured.quantities})
        settings = self._settings(procedure)
        named = {name: goals[targets.key_of(name)] for name in settings.get("goals", ())}
        boundary_flux, numbers = dict[str, float](), dict[str, Any](energy=energy_norm(solution))
        # If the estimate is far larger than u_h, it has seen a load that u_h has not.
        if self._too_small and not estimate.total > _UNSEEN * max(numbers["energy"], LEAST):
            if self._sees_all_loads(level):
                raise self._too_small
            notes += (_ONLY_TAILS,)
        numbers["sizes"] = {stall.ESTIMATE: {"round_off": noise, "terms": numbers["energy"]}}
        numbers["sizes"] |= {key: sizes(interval) for key, interval in goals.items()}
        if level.implausible:
            numbers[UNBALANCED] = level.unbalanced
        if flowing is not None:
            boundary_flux, numbers["balance"] = balance_of(flowing, named, settings)
        return Step(
            domain=level.domain,
            solution=whole.whole_function(level.layout, solution.function, settings),
            estimate=estimate,
            goal=goals.get(SINGLE),
            goals=named,
            dofs=solution.dofs,
            error=error,
            integral=None if scheme.u.ufl_shape else _integral(solution),
            boundary_flux=boundary_flux,
            notes=notes,
            settings=settings,
            _numbers=numbers,
        )

    def _sees_all_loads(self, level: Level) -> bool:
        """Tell whether no narrow load can lie between the points of the quadrature."""
        data = self.scheme.data
        loads = [data.source, *(condition.value for condition in data.conditions)]
        return level.premises is not None or bool(np.isfinite(Program(loads).degree))

    def _settings(self, procedure: Procedure) -> dict[str, Any]:
        scheme, sources = self.scheme, self.scheme.model.sources
        return {
            "method": asdict(scheme.method) | {"quadrature_degree": scheme.quadrature},
            "estimator": asdict(procedure.settings),
            "solver": dict(self._solver),
            "conditions": scheme.model.conditions,
            **({"axisymmetric": True} if self._axisymmetric else {}),
            **({"point_sources": whole.described(sources)} if sources else {}),
            **self.aims.settings,
        }
