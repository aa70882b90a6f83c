"""Go on from a step that Python has saved or yielded.

Such a step does not know its problem, which may hold any functions. So none of its numbers is
trusted: its level is solved again, and only the history before it is kept.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from dgapost.adapt.parts import Degrees, Plan
from dgapost.adapt.state import State
from dgapost.adapt.step import Step
from dgapost.calculus.frame import cell_dofs
from dgapost.errors import InputError
from dgapost.mesh.domain import layout_of

_SAME_SOLUTION = 0.1
"""Two solves of one level differ by far less than this share of its estimate."""

_SOLVER_NOISE = 1e-8
"""Where the estimate is 0, they differ by less than this share of the solution."""

_ANOTHER_PROBLEM = (
    "This level's solution is not the one that the run resumed from. The earlier levels of the "
    "history belong to another problem or method."
)


@dataclass(frozen=True)
class Past:
    """The records of a run that goes on.

    Attributes:
        history: Those of the levels that are kept.
        last: That of the level that is solved again; None for a new run.
        state: That level's.
        estimator: The name of the one that those levels had.
    """

    history: tuple[dict[str, Any], ...] = ()
    last: dict[str, Any] | None = None
    state: State = field(default_factory=State)
    estimator: str | None = None

    def continued(self, step: Step) -> Step:
        """Return the first step of this run, with a note if it is not the old run's last."""
        if self.last is None:
            return step
        if self.state.trust is not None and step._state.trust is not None:
            # The hp refiner learnt this from the level before, which is gone.
            step = replace(step, _state=replace(step._state, trust=self.state.trust))
        # The default is chosen anew, and may differ on this mesh, as after a split into triangles.
        if (name := step.settings["estimator"]["name"]) != self.estimator:
            note = f"The run goes on with the estimator '{name}'. It had '{self.estimator}' before."
            step = replace(step, notes=(*step.notes, note))
        energy = self.state.energy or 0
        change = abs((step._state.energy or 0) - energy)
        allowed = _SAME_SOLUTION * min(step.estimate.total, self.last["estimate"])
        is_alike = change <= allowed + _SOLVER_NOISE * energy
        if is_alike and step.dofs == self.last["dofs"]:
            return step
        return replace(step, notes=(*step.notes, _ANOTHER_PROBLEM))


def past_of(step: Step, goal: Any, goals: Any) -> Past:
    """Return a step's records, which must be for the same goals as these."""
    is_own_solve = step._state.energy is None
    if is_own_solve:
        raise InputError("only a step of iterate or solve can be resumed. Give its domain instead.")
    if (step.goal is None) != (goal is None) or set(step.goals) != set(goals or ()):
        raise InputError(
            "a run that is resumed must keep its goals. For others, give the step's domain instead."
        )
    estimator = step.settings["estimator"]["name"]
    return Past(step.history[:-1], step.history[-1], step._state, estimator)


def plan_again(step: Step, first: Plan) -> Plan:
    """Return the plan of a step's level, given that of a new run on its mesh. Collective."""
    if first.degrees is None or step.degrees is None:
        return first
    top = step.solution.ufl_element().embedded_superdegree
    cells = cell_dofs(step.degrees)[: layout_of(step.domain).owned, 0].astype(int)
    return replace(first, degrees=Degrees(top, cells))
