"""A guaranteed interval for the integral of weight * u, by an adjoint solve."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgapost.bounds.ball import Ball, find_ball
from dgapost.bounds.interval import enclose_goal
from dgapost.bounds.premises.dirichlet import Dirichlet
from dgapost.bounds.premises.doubts import Doubt
from dgapost.bounds.premises.model import EnclosedModel, Premises, premises_of
from dgapost.errors import InputError, SolveError
from dgapost.estimators.estimate import indicator_function
from dgapost.forms import sharp as forms
from dgapost.methods.scheme import Scheme, Solution, create_scheme
from dgapost.methods.solvers import Request
from dgapost.parallel import anywhere
from dgapost.reconstruction.pairs import Pair, require_pair

EFFORT = 3
"""The width is a product of two radii, so it repays more sweeps than a bound on the error does."""


@dataclass(frozen=True, kw_only=True)
class Interval:
    """What is known of a goal.

    Attributes:
        value: The best value, which is the middle of the interval.
        lower: The lower end.
        upper: The upper end.
        guaranteed: Whether it is proven that the exact value lies between them.
        indicators: A DG0 function with each cell's share of the width.
        notes: Why it is not.
    """

    value: float
    lower: float
    upper: float
    guaranteed: bool
    indicators: Any
    notes: tuple[str, ...] = ()


class GoalProcedure:
    """Solves the adjoint problem with the same method, and encloses the goal."""

    def __init__(self, scheme: Scheme, options: Mapping[str, Any]) -> None:
        require_pair(scheme, "[goal]")
        model, self._options = scheme.model, options
        assert isinstance(model, EnclosedModel)
        self._weights, zero = model.goal_weights, scheme.symbols.constant(0)
        solved, proven = (
            forms.adjoint(data, self._weights, zero) for data in (model.data, model.polynomial)
        )
        self._scheme = create_scheme(scheme.method, model.branch(solved))
        self._pair, self._dual_pair = Pair(scheme, model.polynomial), Pair(self._scheme, proven)

    def _adjoint(self, solution: Solution, premises: Premises) -> Solution:
        level = solution.level.branch(self._scheme.model)
        level.reaction_max = level.reaction_max + level.compression
        adjoint = self._scheme.solve(level, Request(self._options))
        hidden = [premises.deviations.get((w, part)) for part, w in self._weights.items()]
        seen = level.values[self._scheme.u].any() or any(e and e.largest.any() for e in hidden)
        if not anywhere(level.comm, seen) and not premises.goal_doubts:
            raise InputError("goal.weight is 0 everywhere.")
        return adjoint

    def enclose(self, solution: Solution) -> tuple[Interval, Ball, list[Doubt]]:
        """Return the interval, the primal ball, and why the interval has no proof. Collective."""
        premises = premises_of(solution.level)
        adjoint = self._adjoint(solution, premises)
        primal = find_ball(self._pair, solution, premises, EFFORT)
        dual = find_ball(self._dual_pair, adjoint, replace(premises, dirichlet=Dirichlet()), EFFORT)
        found, doubts = enclose_goal(premises, primal, dual), primal.doubts + premises.goal_doubts
        if not np.isfinite(found.value + found.half):
            raise SolveError("the goal's interval is not finite.")
        interval = Interval(
            value=found.value,
            lower=found.value - found.half,
            upper=found.value + found.half,
            guaranteed=not doubts,
            indicators=indicator_function(solution.level, found.shares),
            notes=tuple(f"The goal's interval is not guaranteed: {d.reason}." for d in doubts),
        )
        return interval, primal, doubts
