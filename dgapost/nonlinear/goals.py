"""Estimated intervals for the goals of a ``Law``, by dual-weighted residuals.

u+ solves the law with SIPG of one degree more, and z the adjoint of its linearisation at u+. With
the residual R, and z_h the interpolant of z in the method's space,

    J(u+) - J(u_h) + R(u_h; z_h) = sum over T of eta_T + a remainder
    eta_T = -R(u_h; z - z_h on T)

The value is J(u+). It is taken to err by at most ``SAFETY`` times the sizes of those terms.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dgapost.calculus.frame import node_sums
from dgapost.calculus.program import scalar_element
from dgapost.errors import InputError, SolveError
from dgapost.estimators.estimate import indicator_function
from dgapost.forms.law import entry
from dgapost.goals import extremes
from dgapost.goals.procedure import SINGLE
from dgapost.goals.result import Interval
from dgapost.methods import solvers
from dgapost.methods.hierarchy import mapped_dofs, nodal_table
from dgapost.methods.scheme import MAX_DEGREE, Method, Solution
from dgapost.methods.solvers import Kept, Request
from dgapost.nonlinear.functionals import Functional, Values, entry_of, evaluated, written
from dgapost.nonlinear.newton import split_options
from dgapost.nonlinear.scheme import Derived
from dgapost.nonlinear.unknowns import Discontinuous
from dgapost.parallel import largest, root_of_sum, total
from dgapost.problem.model import Level
from dgapost.problem.statement import Goal

SAFETY = 2
"""This covers an error of u+ up to two thirds of that of u_h, as at a strong singularity."""

ESTIMATED = (
    "The goals' intervals are estimated, by dual-weighted residuals. They have no guarantee."
)


class WeightedResiduals:
    """Estimates some goals, given by their keys. The constructor and ``enclose`` are collective."""

    def __init__(self, scheme: Derived, goals: Mapping[str, Goal], first: Level) -> None:
        key = "[goal]" if SINGLE in goals else "[goals]"
        if not first.cell.simplex:
            raise InputError(f"{key} needs simplices.")
        if scheme.degree == MAX_DEGREE:
            raise InputError(
                f"{key} of a nonlinear problem need a method.degree below {MAX_DEGREE}."
            )
        self._scheme = scheme
        self._rich = rich = Derived(Method("sipg", scheme.degree + 1), scheme.stated)
        self._goals = {key: written(rich, key, goal, first) for key, goal in goals.items()}
        elements = [scalar_element(each.u.ufl_element()) for each in (scheme, rich)]
        self._up, self._down = nodal_table(*elements), nodal_table(*elements[::-1])

    def _interpolant(self, level: Level, z: np.ndarray) -> np.ndarray:
        """Return z_h, written in the richer space."""
        scheme, values = self._scheme, mapped_dofs(self._down, z)
        if scheme.method.name == "conforming":
            space = level.space(scheme.symbols.continuous(scheme.degree))
            dofs = space.dofmap.list[: len(z)]
            counts = node_sums(space, dofs, np.ones(dofs.shape))[dofs]
            for at in scheme.law.components:
                nodal = entry_of(values, at)
                nodal[:] = node_sums(space, dofs, nodal)[dofs] / counts
        return mapped_dofs(self._up, values)

    def _adjoint(self, level: Level, load: np.ndarray, request: Request) -> np.ndarray:
        """All goals of a level share the solver, and the matrix's diagonal is kept with it."""
        if (found := solvers.solve_again(load.ravel(), request)) is None:
            system, self._diagonal = Discontinuous(self._rich, level).adjoint()
            with system:
                system.load = load.ravel()
                found = solvers.solve(system, request)
        return found[0].reshape(load.shape)

    def _round_off(self, level: Level, z: np.ndarray, values: Values) -> float:
        """Return that of the goal's own terms, and that of the residual at z."""
        u = level.values[self._rich.u][: level.layout.owned].ravel()
        weights = np.abs(z.ravel() * self._diagonal) + np.abs(values.derivative.ravel())
        return 1e-13 * values.size + 1e-14 * root_of_sum(level.comm, (weights * u) ** 2)

    def _peak(self, goal: Functional, fine: Level) -> extremes.Peak:
        assert goal.peak is not None
        (where, sign), rich = goal.peak, self._rich
        u, coarse = (entry(scheme.u, *goal.component) for scheme in (rich, self._scheme))
        programs = extremes.height_programs(fine, goal.component, u, abs(u - coarse), sign)
        return extremes.highest(
            fine, programs, rich.degree, np.zeros(fine.layout.owned), where, sign
        )

    def _interval(
        self,
        goal: Functional,
        fine: Level,
        coarse: Level,
        residuals: list[np.ndarray],
        request: Request,
    ) -> Interval:
        rich, comm, owned = self._rich, fine.comm, fine.layout.owned
        if goal.peak is not None:
            peak, sign = self._peak(goal, fine), goal.peak[1]
            goal = replace(goal, point=peak.at, seen=sign * peak.height)
        values = evaluated(rich, goal, fine, coarse)
        z = self._adjoint(fine, values.derivative, request)
        flat, near = (v.reshape(residuals[0].shape) for v in (z, self._interpolant(fine, z)))
        left = total(comm, residuals[0] * flat)
        value, eta = values.fine - left, -(residuals[1] * (flat - near)).sum(axis=1)
        remainder = value - values.coarse + total(comm, residuals[1] * near) - total(comm, eta)
        shares = np.abs(eta)
        # At a point u_h may be right by chance, so its error around there counts too.
        better = entry_of(fine.values[rich.u], goal.component)[values.star]
        detail = better - mapped_dofs(self._up @ self._down, better)
        shares[values.star] += np.abs(detail).max(axis=1) / (total(comm, len(detail)) or 1)
        half = SAFETY * (total(comm, shares) + abs(remainder)) + abs(left)
        half += self._round_off(fine, z, values)
        shares *= half / (total(comm, shares) or 1)
        if goal.peak is not None:
            rival = max(largest(comm, peak.rivals), 0)
            value, half = value + sign * rival / 2, half + rival / 2
            shares += rival / 2 * peak.rivals / (total(comm, peak.rivals) or 1)
        if not np.isfinite(value + half):
            raise SolveError("a goal's interval is not finite.")
        return Interval(
            value=value,
            lower=value - half,
            upper=value + half,
            guaranteed=False,
            indicators=indicator_function(fine, shares[:owned]),
            notes=(ESTIMATED,),
            at=None if goal.point is None else tuple(goal.point.tolist()),
        )

    def enclose(self, solution: Solution, request: Request, target: float) -> dict[str, Interval]:
        """Return all goals. ``request`` and ``target`` are for Newton's method."""
        rich, level = self._rich, solution.level
        start = mapped_dofs(self._up, level.values[self._scheme.u])
        fine = rich.solve(level, request.starting(start[: level.layout.owned]), target).level
        coarse = fine.given({rich.u: start})
        residuals = [rich.residual(each) for each in (fine, coarse)]
        with Kept() as kept:
            linear = Request(split_options(request.options)[1], direct=request.direct, kept=kept)
            return {
                key: self._interval(goal, fine, coarse, residuals, linear)
                for key, goal in self._goals.items()
            }
