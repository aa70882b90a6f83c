"""``sharp``: the distance to a ball that holds the exact solution, plus and minus its radius."""

import math
from dataclasses import replace

from dgapost.estimators import flux, hypotheses
from dgapost.estimators.certificate import Ball, create_pair, find_ball
from dgapost.estimators.estimate import Error, Estimate, Estimator, Procedure, indicator_function
from dgapost.estimators.flux_norms import round_off
from dgapost.estimators.norms import energy_error
from dgapost.methods.scheme import Scheme, Solution


class Estimation(Procedure):
    """The error is measured in the broken energy norm, as for ``flux``."""

    def __init__(self, scheme: Scheme, settings: Estimator) -> None:
        super().__init__(scheme, settings)
        self.pair = create_pair(scheme, "estimator.name: 'sharp'")
        self._flux = None
        if self.data.velocity is not None:
            self._flux = flux.Estimation(scheme, Estimator("flux", flux_degree=scheme.degree))

    def estimate(self, solution: Solution, ball: Ball | None = None) -> Estimate:
        """Bound the error from above and from below."""
        ball = ball or find_ball(self.pair, solution)
        distance, radius = ball.norm(ball.distance), ball.radius()
        noise = round_off(solution)
        lower = max(distance - radius - noise, 0.0)
        squares = ball.distance**2 + (ball.rho / 2 + ball.remainder) ** 2
        upper = distance + radius
        if self.data.velocity is None:  # The error is then the sum of two orthogonal parts.
            nonconformity = ball.norm(ball.gap + ball.dirichlet.energy)
            upper = min(upper, math.hypot(nonconformity, ball.norm(ball.reach) + ball.delta()))
        result = Estimate(
            total=upper + noise,
            lower_bound=None if ball.reasons else lower,
            indicators=indicator_function(solution.level, squares),
            parts={"distance": distance, "radius": radius},
            guaranteed=not ball.reasons,
            notes=tuple(map(hypotheses.unguaranteed, ball.reasons)),
            quantities={
                "oscillation": ball.norm(ball.oscillation),
                "boundary": ball.norm(ball.dirichlet.energy + ball.dirichlet.convection),
                "algebraic": ball.algebraic,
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
