"""One level: bind, solve, estimate."""

import contextlib
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgapost.adapt.budget import Budget, cell_count
from dgapost.adapt.parts import Degrees, ErrorEstimator, Plan, Refiner, Solver, Space
from dgapost.adapt.step import Step
from dgapost.progress import stage


@dataclass(frozen=True)
class Pipeline[Discrete, Solved, Assessed]:
    """The parts of a run, which ``parts`` describes. All is collective.

    Attributes:
        space: Makes each level's discrete problem.
        solver: Solves it.
        estimator: Estimates the error.
        refiner: Plans the next level.
        budget: The run's memory.
        notes: What each level says.
        keeps_warnings: Whether NumPy's warnings are shown, as they are for a user's own code.
    """

    space: Space[Discrete]
    solver: Solver[Discrete, Solved]
    estimator: ErrorEstimator[Discrete, Solved, Assessed]
    refiner: Refiner
    budget: Budget
    notes: tuple[str, ...] = ()
    keeps_warnings: bool = False

    def quiet(self) -> contextlib.AbstractContextManager[Any]:
        """Return the context in which a result that is not finite gets only its own error."""
        return contextlib.nullcontext() if self.keeps_warnings else np.errstate(all="ignore")

    def need(self, cells: float, degrees: Degrees | None) -> float:
        """Return the bytes that a level takes."""
        reconstructs = self.estimator.reconstructs
        return self.space.need(
            cells, degrees, reconstructs=reconstructs, direct=self.solver.is_direct
        )

    def lacks(self, cells: float, degrees: Degrees | None) -> str:
        """Say what memory a level lacks; "" if it fits."""
        return self.budget.shortage(self.need(cells, degrees), cells)

    def require_room(self, cells: float, degrees: Degrees | None) -> None:
        """Refuse a first level that does not fit."""
        self.budget.require(self.need(cells, degrees), cells)

    def follow(self, step: Step) -> None:
        """Hand a level's result to the parts, before the next one."""
        self.solver.follow(step)
        self.estimator.follow(step)

    @stage("preparing the problem")
    def bind(self, plan: Plan) -> Discrete:
        """Return a level's discrete problem, with the estimator ready for it."""
        discrete = self.space.bind(plan)
        self.estimator.prepare(discrete)
        return discrete

    def step(self, plan: Plan) -> Step:
        """Return a level's step, which has no place in the run yet."""
        reconstructed = self.estimator.reconstructs
        discrete = self.bind(plan)
        if self.estimator.reconstructs and not reconstructed:
            # The default estimator is known only once the data are on the first mesh.
            self.require_room(cell_count(plan.domain), plan.degrees)
        started = time.perf_counter()
        with contextlib.ExitStack() as stack:
            with stage("solving"):
                solved = stack.enter_context(self.solver.solve(discrete))
            halfway = time.perf_counter()
            with stage("estimating the error"):
                assessed = self.estimator.estimate(solved)
        seconds = {"solve": halfway - started, "estimate": time.perf_counter() - halfway}
        with stage("measuring the solution"):
            step = self.refiner.observe(self.estimator.report(assessed))
        return replace(step, notes=self.notes + step.notes, _seconds=seconds)


type AnyPipeline = Pipeline[Any, Any, Any]
