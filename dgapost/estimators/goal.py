"""A guaranteed interval for the integral of weight * u, from the primal and the adjoint ball."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgapost.calculus import rules
from dgapost.errors import InputError, SolveError, naming
from dgapost.estimators import hypotheses
from dgapost.estimators.certificate import Ball, create_pair, find_ball
from dgapost.estimators.estimate import indicator_function
from dgapost.estimators.flux_norms import QUADRATURE_TOLERANCE
from dgapost.forms import sharp as forms
from dgapost.methods.scheme import Scheme, Solution, create_scheme
from dgapost.methods.solvers import Request
from dgapost.parallel import anywhere, require, total
from dgapost.problem import survey
from dgapost.problem.model import Level
from dgapost.problem.statement import Goal

EFFORT = 3
"""The width is a product of two radii, so it repays more sweeps than a bound on the error does."""

_OWN_PARTS = 1 << 10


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

    def __init__(self, scheme: Scheme, goal: Goal, options: Mapping[str, Any]) -> None:
        self.pair = create_pair(scheme, "[goal]")
        self._goal, self._options = goal, options
        data, weight, zero = scheme.data, scheme.model.weight, scheme.symbols.constant(0)
        # Each adjoint condition, with the given one on the same facets.
        self._conditions = [(replace(c, value=zero), c) for c in data.conditions]
        if goal.boundary is not None:
            self._conditions = [(own, c) for own, c in self._conditions if c.dirichlet] + [
                (replace(c, value=value, part=shift * _OWN_PARTS + c.part), c)
                for c in data.natural
                for shift, value in ((1, zero), (2, weight))
            ]
        source = weight if goal.boundary is None else zero
        adjoint = forms.adjoint(data, source, [own for own, _ in self._conditions])
        self._scheme = create_scheme(scheme.method, scheme.model.branch(adjoint))
        self._dual_pair = create_pair(self._scheme, "[goal]")

    def _bind(self, primal: Level) -> Level:
        level, layout, model = primal.branch(self._scheme.model), primal.layout, self._scheme.model
        level.reaction_max = primal.reaction_max + primal.compression
        program = model.program("weight", model.weight)
        if self._goal.boundary is None:
            rule = rules.cell_rule(level.cell, self._scheme.quadrature)
            survey.require_finite(level, "goal.weight", program, level.in_cells(rule))
            return level
        with naming("goal.boundary"):
            group = layout.outline.boundaries.find(self._goal.boundary)
        held = group.holds(layout.facet_labels[: layout.owned]).ravel()
        for own, given in (pair for pair in self._conditions if not pair[1].dirichlet):
            sides = level.sides[given.part]
            level.sides[own.part] = sides[held[sides] == (own.part > 2 * _OWN_PARTS)]
        sides = np.flatnonzero(held)
        natural = [level.sides[own.part] for own, given in self._conditions if not given.dirichlet]
        message = "goal.boundary: at {where} it has no Neumann or Robin condition."
        outside = ~np.isin(sides, np.concatenate([sides[:0], *natural]))
        require(level.comm, outside, layout.side_corners(sides).mean(axis=1), message)
        survey.require_finite(level, "goal.weight", program, level.on_sides(6, sides))
        return level

    def _centre(self, primal: Ball, dual: Ball, extra: int) -> np.ndarray:
        """Return each owned cell's part of the value, with a rule so many degrees higher."""
        level, symbols = dual.pair.level, self._dual_pair.symbols
        degree = min(max(self.pair.quadrature, self._dual_pair.quadrature) + extra, 30)
        program = symbols.program("goal", lambda: [forms.goal_density(primal.terms, dual.terms)])
        (values,) = level.over_cells(program, degree)
        for own, given in self._conditions:
            density = functools.partial(
                forms.goal_boundary_density, primal.terms, dual.terms, given, own
            )
            program = symbols.program(("goal", own.part), lambda d=density: [d()])  # type: ignore[misc]
            sides = level.sides[own.part]
            values += level.layout.to_cells(sides, level.over_sides(program, degree, sides)[0])
        return values

    def _cut(self, level: Level) -> bool:
        """Tell whether data jump within a cell, which no quadrature rule integrates well."""
        data = self.pair.data
        given = [data.source, data.diffusion, data.reaction, self._scheme.model.weight]
        cut = [
            hypotheses.cut_cells(self._scheme, level, f"goal {i}", v) for i, v in enumerate(given)
        ]
        return anywhere(level.comm, np.array(cut))

    def enclose(self, solution: Solution) -> tuple[Interval, Ball]:
        """Return the interval, and the primal ball. Collective."""
        level = self._bind(solution.level)
        adjoint, comm = self._scheme.solve(level, Request(self._options)), level.comm
        if not anywhere(comm, level.values[self._scheme.u] != 0):
            raise InputError(
                "goal.weight is 0 wherever the mesh samples it. Start from a finer mesh."
            )
        primal, dual = (
            find_ball(self.pair, solution, EFFORT),
            find_ball(self._dual_pair, adjoint, EFFORT),
        )
        w = primal.dirichlet
        lifted = (
            dual.residual * w.lifting.value + dual.rho * w.energy + dual.natural * w.lifting.trace
        )
        rho, dual_rho, dual_delta = primal.norm(primal.rho), dual.norm(dual.rho), dual.delta()
        reach = dual_rho + dual_delta
        half = rho * (dual_rho / 2 + dual_delta) + primal.delta() * reach + total(comm, lifted)
        first, values = (self._centre(primal, dual, extra) for extra in (0, 8))
        value, doubt = total(comm, values), np.abs(values - first)
        noise = 1e-13 * total(comm, np.abs(values))
        reasons = list(dict.fromkeys(primal.reasons + dual.reasons))
        if self._cut(level):
            reasons.append("the weight or the data jump within cells. Let the mesh follow the jump")
        elif total(comm, doubt) > QUADRATURE_TOLERANCE * half + noise:
            reasons.append(
                "finer quadrature moves the value. Refine, or raise method.quadrature_degree"
            )
        half += total(comm, doubt) + noise
        if not np.isfinite(value + half):
            raise SolveError("the goal's interval is not finite.")
        squares = [(ball.rho + ball.remainder) ** 2 for ball in (primal, dual)]
        shares = sum(half / 2 * s / max(total(comm, s), 1e-300) for s in squares) + lifted + doubt
        notes = tuple(f"The goal's interval is not guaranteed: {reason}." for reason in reasons)
        interval = Interval(
            value=value,
            lower=value - half,
            upper=value + half,
            guaranteed=not reasons,
            indicators=indicator_function(level, shares),
            notes=notes,
        )
        return interval, primal
