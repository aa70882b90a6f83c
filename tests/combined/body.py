"""The domain in local coordinates: the unit box, with its right wall moved to X = H(Y).

The plane X = 1/2 is ``middle``, and parts the regions ``inner`` and ``outer``. A point of the box
stands for one of the body, and is that point itself in the inner region.
"""

import functools
from typing import NamedTuple

import numpy as np
from formulas import PI, Number, derivative, most, sin, sqrt

from combined.features import between, one_of
from combined.quadrature import gauss_panels
from combined.symbols import Values, Y

SIDES = {
    "left": (0, 0),
    "right": (0, 1),
    "bottom": (1, 0),
    "top": (1, 1),
    "front": (2, 0),
    "back": (2, 1),
}
"""The coordinate of the box that is constant on each, and its value."""

STEPS = np.array([0, 1, 2, 3, 4.5, 7, *(7 * 2.5 ** np.arange(1, 14))])
"""The distances from a narrow feature, in its widths, at which rules are cut."""


class Patch(NamedTuple):
    """The points of the box from ``low`` to ``high``, and the value of ``BEYOND`` there."""

    low: np.ndarray
    high: np.ndarray
    beyond: float


class Body:
    """The domain.

    Attributes:
        wall: H.
        bore: In a body of revolution, the radius at X = 0. Otherwise None.
        cuts: For each axis, where rules are cut so that they resolve all narrow features.
        spots: For each axis, the middles of those features.
        narrowest: The least of their widths.
    """

    def __init__(self, features, rng):
        self.dim = features.dim
        self.cuts = [np.array([0.5]) for _ in range(self.dim)]
        self.spots = [[] for _ in range(self.dim)]
        self.narrowest = 1
        self.bore = None
        if features.axisymmetric:
            self.bore = 0 if features.axis else one_of(rng, [1 / 16, 1 / 4, 1, 4])
        self.wall = self._wall(features, rng)

    def _wall(self, features, rng):
        direction = one_of(rng, [-1, 1])
        slight = rng.random() < 0.5
        if features.curve == "high-order":
            # A power of 2 that is not too small lets the file hold the nodes exactly.
            finest = 20 if features.position == "survey" else 34
            power = rng.integers(finest - 10, finest + 1) if slight else rng.integers(3, 6)
            return 1 + Number(direction * 2.0**-power) * 4 * Y * (1 - Y)
        if features.curve == "arc":
            square = Number(between(rng, 1, 5)) ** 2
            return 1 + Number(direction) * (sqrt(square - (Y - 0.5) ** 2) - sqrt(square - 0.25))
        if features.curve == "wave":
            height = between(rng, 1e-9, 1e-5) if slight else between(rng, 1e-3, 0.08)
            return 1 + Number(direction * height) * sin(PI * Y) ** 2
        if features.curve == "bump":
            middle = rng.uniform(0.15, 0.85)
            width = between(rng, 0.005, 0.1)
            self.mark(1, middle, width)
            height = Number(direction * width * between(rng, 1e-3, 0.1))
            return 1 + height * most(1 - ((Y - middle) / width) ** 2, 0) ** 3
        return 1

    def mark(self, axis, middle, width):
        """Note a narrow feature."""
        cuts = middle + width * np.concatenate([-STEPS, STEPS])
        self.cuts[axis] = np.union1d(self.cuts[axis], cuts[(cuts > 0) & (cuts < 1)])
        self.spots[axis].append(middle)
        self.narrowest = min(self.narrowest, width)

    def normal(self, side):
        """Return the formulas of a side's outer normal."""
        axis, level = SIDES[side]
        if side == "right" and not isinstance(self.wall, int):
            slope = derivative(self.wall, 1)
            length = sqrt(1 + slope**2)
            return [1 / length, -slope / length, 0][: self.dim]
        return [(2 * level - 1) * (other == axis) for other in range(self.dim)]

    def patches(self, place):
        """Return the parts of a region, a side, ``middle`` or ``default``."""
        regions = {"inner": [0], "left": [0], "outer": [1], "right": [1], "middle": [0.5]}
        patches = []
        for beyond in regions.get(place, [0, 1]):
            low = np.zeros(self.dim)
            high = np.ones(self.dim)
            low[0] = beyond / 2
            high[0] = beyond / 2 + 0.5
            if place in SIDES or place == "middle":
                axis, level = SIDES.get(place, (0, 0.5))
                low[axis] = high[axis] = level
            patches.append(Patch(low, high, beyond))
        return patches

    def placed(self, box):
        """Return the points of the body for those of the box."""
        points = np.array(box, float)
        points[..., 0] += np.maximum(2 * points[..., 0] - 1, 0) * (Values(box, 1)(self.wall) - 1)
        return points

    def revolution(self, points):
        """Return the weight of a body of revolution, or else 1."""
        return 1 if self.bore is None else 2 * np.pi * (self.bore + points[..., 0])

    def ends(self, patch, axis):
        """Return the ends of the panels into which a patch is cut along an axis."""
        cuts = np.concatenate([[0, 1], self.cuts[axis]])
        return np.unique(np.clip(cuts, patch.low[axis], patch.high[axis]))

    def rule(self, patch, order):
        """Return Gauss points of a patch, and their weights."""
        lines = []
        for axis in range(self.dim):
            ends = self.ends(patch, axis)
            if len(ends) == 1:
                lines.append((ends, np.ones(1)))
            else:
                lines.append([part.ravel() for part in gauss_panels(ends[:-1], ends[1:], order)])
        box = np.stack(np.meshgrid(*(nodes for nodes, _ in lines), indexing="ij"), axis=-1)
        weights = functools.reduce(np.multiply.outer, (weights for _, weights in lines))
        if patch.low[0] == 1:
            weights = weights / Values(box, 1)(self.normal("right")[0])
        elif patch.beyond == 1:
            weights = weights * (2 * Values(box, 1)(self.wall) - 1)
        points = self.placed(box)
        return points, weights * self.revolution(points)

    def integrals(self, place, formulas, order):
        """Return the integrals of some formulas, and those of their absolute values."""
        sums = np.zeros((2, len(formulas)))
        for patch in self.patches(place):
            points, weights = self.rule(patch, order)
            values = Values(points, patch.beyond)
            for index, formula in enumerate(formulas):
                terms = weights * values(formula)
                sums[:, index] += terms.sum(), np.abs(terms).sum()
        return sums

    def samples(self, place, formula):
        """Return values of a formula all over a place."""
        parts = [Values(self.rule(p, 5)[0], p.beyond)(formula) for p in self.patches(place)]
        return np.concatenate([part.ravel() for part in parts])
