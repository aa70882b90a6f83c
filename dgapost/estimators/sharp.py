"""``sharp``: the distance to a ball that holds the exact solution, plus and minus its radius."""

import math
from dataclasses import replace

from dgapost.bounds.ball import MOST_SWEEPS, Ball, find_ball
from dgapost.bounds.premises.model import premises_of
from dgapost.bounds.split import split
from dgapost.estimators import flux, hypotheses
from dgapost.estimators.estimate import Error, Estimate, Estimator, Procedure, indicator_function
from dgapost.estimators.norms import energy_error
from dgapost.estimators.round_off import of_bound
from dgapost.methods.scheme import Scheme, Solution
from dgapost.parallel import root_of_sum
from dgapost.reconstruction.improvement import error_parts
from dgapost.reconstruction.pairs import Pair, require_pair
from dgapost.reconstruction.sweeps import Sweeps

LOOSE = 0.1
"""The radius over the distance from which the bounds of ``split`` are worth their time."""


def _split(solution: Solution, ball: Ball, distance: float, noise: float) -> tuple[float, float]:
    """Choose v and z near the errors of u_h and of s, and return the bounds that they give."""
    pair, u = ball.pair, solution.scheme.u
    v, z = (pair.symbols.field(name, pair.u.ufl_element()) for name in ("error", "error of s"))
    sweeps = Sweeps(2, MOST_SWEEPS * pair.degree, distance**2)
    level = ball.level.given(
        dict(zip((v, z), error_parts(pair, ball.level, u, ball.fixed, sweeps)))
    )
    return split(level, premises_of(solution.level), ball, u, v, z, noise)


class Estimation(Procedure):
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
            self._flux = flux.Estimation(scheme, Estimator("flux", flux_degree=scheme.degree))

    def estimate(self, solution: Solution) -> Estimate:
        """Bound the error from above and from below."""
        return self.reusing(solution, find_ball(self.pair, solution, premises_of(solution.level)))

    def reusing(self, solution: Solution, ball: Ball) -> Estimate:
        """Do so with a ball that is known."""
        distance, radius, noise = ball.norm(ball.distance.norm), ball.radius(), of_bound(solution)
        lower = max(root_of_sum(solution.level.comm, ball.distance.low) - radius - noise, 0.0)
        squares = ball.distance.high + (ball.rho / 2 + ball.remainder) ** 2
        upper = distance + radius
        if self.orthogonal:
            nonconformity = ball.norm(ball.gap + ball.dirichlet.energy)
            upper = min(upper, math.hypot(nonconformity, ball.norm(ball.reach.norm) + ball.rest()))
            if radius > max(LOOSE * distance, noise) and not self.data.contacts:
                below, above = _split(solution, ball, distance, noise)
                lower, upper = max(lower, below), min(upper, above)
        result = Estimate(
            total=upper + noise,
            lower_bound=None if ball.doubts else lower,
            indicators=indicator_function(solution.level, squares),
            parts={"distance": distance, "radius": radius},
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
            if other.total < result.total and other.guaranteed >= result.guaranteed:
                return replace(result, total=other.total, indicators=other.indicators)
        return result

    def error(self, solution: Solution) -> Error:
        """Measure the error."""
        return energy_error(solution)
