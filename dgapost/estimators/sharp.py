"""``sharp``: the distance to a ball that holds the exact solution, plus and minus its radius."""

import math
from dataclasses import replace

import numpy as np

from dgapost.bounds.ball import MOST_SWEEPS, Ball, Potential, find_ball
from dgapost.bounds.premises.doubts import Doubt
from dgapost.bounds.premises.model import premises_of
from dgapost.bounds.split import split
from dgapost.calculus.frame import cell_dofs
from dgapost.estimators import flux, hypotheses
from dgapost.estimators.estimate import Error, Estimate, Estimator, Procedure, indicator_function
from dgapost.estimators.norms import energy_error
from dgapost.estimators.round_off import of_bound
from dgapost.estimators.stability import NEAR_RESONANCE, RESONANT, stability_of
from dgapost.methods.scheme import Scheme, Solution
from dgapost.methods.solvers import Kept, Request
from dgapost.parallel import root_of_sum, total
from dgapost.problem.model import Level
from dgapost.reconstruction.improvement import error_parts
from dgapost.reconstruction.pairs import Pair, require_pair
from dgapost.reconstruction.sweeps import Sweeps

LOOSE = 0.1
"""The radius over the distance from which the bounds of ``split`` are worth their time."""


def _split(solution: Solution, ball: Ball, distance: float, noise: float) -> tuple[float, float]:
    """Choose v and z near the errors of u_h and of s, and return the bounds that they give."""
    pair = ball.pair
    u = solution.scheme.u
    v, z = (pair.symbols.field(name, pair.u.ufl_element()) for name in ("error", "error of s"))
    sweeps = Sweeps(2, MOST_SWEEPS * pair.degree, distance**2)
    level = ball.level.given(
        dict(zip((v, z), error_parts(pair, ball.level, u, ball.fixed, sweeps)))
    )
    return split(level, premises_of(solution.level), ball, u, v, z, noise)


def _near_resonance(level: Level, estimate: Estimate, flags: np.ndarray) -> Estimate:
    """Count the cells that a resonance needs refined, and give them half of the indicators."""
    count = total(level.comm, flags)
    squares = cell_dofs(estimate.indicators)[level.owned, 0]
    added = (total(level.comm, squares) or 1) / count
    return replace(
        estimate,
        indicators=indicator_function(level, squares + added * flags),
        quantities={**estimate.quantities, RESONANT: count},
        notes=(*estimate.notes, hypotheses.unguaranteed(Doubt(NEAR_RESONANCE))),
    )


class Sharp(Procedure):
    """The error is measured in the broken energy norm, as for ``flux``.

    Attributes:
        orthogonal: Whether the error is the sum of two orthogonal parts, which gives more bounds.
    """

    CONTACTS = True

    def __init__(self, scheme: Scheme, settings: Estimator) -> None:
        super().__init__(scheme, settings)
        require_pair(scheme, "estimator.name: 'sharp'")
        self.pair = Pair(scheme, self.scheme.model.polynomial)
        self._flux, self.orthogonal = None, self.data.velocity is None
        if self.data.velocity is not None and not self.data.contacts:
            self._flux = flux.EquilibratedFlux(scheme, Estimator("flux", flux_degree=scheme.degree))

    def estimate(self, solution: Solution) -> Estimate:
        """Bound the error from above and from below."""
        return self.with_potential(solution)[0]

    def with_potential(self, solution: Solution) -> tuple[Estimate, Potential]:
        """Do so, and also return the potential."""
        level = solution.level
        ball = find_ball(self.pair, solution, premises_of(level))
        with Kept() as kept:
            stability = stability_of(self.scheme, level, Request(kept=kept))
        result = self.reusing(solution, replace(ball, stability=stability.constant))
        if stability.unresolved is not None and result.total:
            result = _near_resonance(level, result, stability.unresolved)
        return result, ball.potential

    def reusing(self, solution: Solution, ball: Ball) -> Estimate:
        """Do so with a ball that is known."""
        distance = ball.norm(ball.distance.norm)
        radius = ball.radius()
        noise = of_bound(solution)
        lower = max(root_of_sum(solution.level.comm, ball.distance.low) - radius - noise, 0.0)
        squares = ball.distance.high + (ball.rho / 2 + ball.remainder) ** 2
        upper = distance + radius
        if self.orthogonal:
            nonconformity = ball.norm(ball.gap + ball.dirichlet.energy)
            upper = min(upper, math.hypot(nonconformity, ball.norm(ball.reach.norm) + ball.rest()))
            if radius > max(LOOSE * distance, noise) and not self.data.contacts:
                below, above = _split(solution, ball, distance, noise)
                lower = max(lower, below)
                upper = min(upper, above)
        parts = {"distance": distance, "radius": radius}
        if (excess := ball.stability - 1) > 0:
            parts["resonance"] = excess * (ball.norm(ball.rho) + ball.delta())
            upper += parts["resonance"]
        result = Estimate(
            total=upper + noise,
            lower_bound=None if ball.doubts else lower,
            indicators=indicator_function(solution.level, squares),
            parts=parts,
            guaranteed=not ball.doubts,
            notes=tuple(map(hypotheses.unguaranteed, ball.doubts)),
            quantities={
                "oscillation": ball.norm(ball.oscillation),
                "boundary": ball.norm(ball.dirichlet.energy + ball.dirichlet.convection),
                "algebraic": ball.means.algebraic,
                "missed": ball.norm(ball.missed + ball.leftover) + ball.means.missed,
            },
        )
        # In a layer that no degree resolves, the solution's own fluxes can do better.
        if self._flux is not None and radius > distance / 2:
            other = self._flux.estimate(solution)
            bound = ball.stability * other.total
            if bound < result.total and other.guaranteed >= result.guaranteed:
                return replace(result, total=bound, indicators=other.indicators)
        return result

    def error(self, solution: Solution) -> Error:
        """Measure the error."""
        return energy_error(solution)
