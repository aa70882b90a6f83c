"""The weight of a point value where K is constant in each cell, and nothing flows or reacts."""

from dataclasses import replace

import numpy as np

from dgapost.bounds.premises.datum import Encloser
from dgapost.bounds.premises.density import Density, Polynomials
from dgapost.enclosure.bump import project_bump
from dgapost.enclosure.simplices import Simplices
from dgapost.enclosure.subdivision import Aim
from dgapost.forms.data import Expr
from dgapost.problem.radial import POWER, Radial

_LOOSEST = 1e-4
"""At most about this share of the bump's integral, which is 1, is left uncertain."""

_FINEST = {1: 1e-14, 2: 1e-14, 3: 1e-9}
"""By dimension, the least rest that is worth its pieces. A finer mesh lowers it further."""

_REST_PER_SHARE = 0.1
"""A rest of this share of the bump's height leaves about its whole integral uncertain."""


class Bump(Density):
    """A ``height`` that is one number on each cell, times the bump in a ball.

    It serves on straight cells. There it is much cheaper than the Taylor models of that formula.
    """

    def __init__(self, encloser: Encloser, key: str, height: Expr, ball: Radial) -> None:
        super().__init__(encloser, key, height, may_vanish=False)
        self._height = Density(encloser, key, height, may_vanish=False)
        self._ball = ball
        self.is_plain = self.exact and self.degree == 0
        self.exact = False
        self.degree = encloser.degree

    def on(self, simplices: Simplices, degree: int, aim: Aim, more: int = 0) -> Polynomials:
        """Return polynomials of a degree."""
        share = min(max(aim.tolerance, aim.allowed), _LOOSEST)
        allowed = max(_REST_PER_SHARE * share, _FINEST[simplices.dim])
        y = (simplices.corners - self._ball.at) @ np.transpose(self._ball.scaling)
        coefficients, deviation = project_bump(y, POWER, degree, allowed)
        height = self._height.on(simplices, 0, aim).coefficients
        sizes = {name: np.abs(height[:, 0]) * size for name, size in vars(deviation).items()}
        deviation = replace(deviation, **sizes | {"degree": deviation.degree})
        return Polynomials(simplices, height * coefficients, deviation, [])
