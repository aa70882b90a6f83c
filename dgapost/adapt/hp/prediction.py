"""Predict the squared error of the parts of a cell, at each degree.

Where the solution is smooth, the error falls as a power of the size and geometrically with the
degree. At a singular vertex or edge the cell is cut into *layers* around a *tip*. The layers are
smooth, and the tip's error falls only as a power of both.
"""

from dataclasses import dataclass

import numpy as np

from dgapost.adapt.hp.smoothness import Smoothness

LAYER_DECAY = 0.2
"""The decay in a cell that lies about its own size away from a singularity."""

LAYER_SHARE = 0.3
"""The outer layer's share of a singular cell's squared error, both at degree 1."""

MOST_RAISED = 5
"""The most degrees that a cell gains on one level."""


@dataclass(frozen=True)
class Known:
    """Some cells of a level that is done. The methods return (cell, degree), or inf if barred.

    Attributes:
        squares: Their indicators, over the sum of all.
        degrees: The degree that those belong to.
        smoothness: What is expected of them.
        marked: Flags for those that must be cut or get a higher degree.
        may_fall: Whether a cell that stays whole may get a lower degree.
        trust: The share that is expected of the digits that the modes promise at singularities.
    """

    squares: np.ndarray
    degrees: np.ndarray
    smoothness: Smoothness
    marked: np.ndarray
    may_fall: bool
    trust: float

    def packed(self) -> np.ndarray:
        """Return one row for each cell."""
        return np.column_stack([self.squares, self.degrees, self.marked, self.smoothness.packed()])

    def like(self, rows: np.ndarray) -> "Known":
        """Return the cells of some packed rows."""
        smoothness = Smoothness.unpacked(rows[:, 3:], self.smoothness.halving.shape[1])
        return Known(rows[:, 0], rows[:, 1], smoothness, rows[:, 2] > 0, self.may_fall, self.trust)

    @property
    def singular(self) -> np.ndarray:
        """The number of each one's singular vertices."""
        return (self.smoothness.halving > 0).sum(axis=1)

    @property
    def at_ridge(self) -> np.ndarray:
        """Flags for those that are cut into stretched layers. A singular vertex comes first."""
        return self.smoothness.thinning.any(axis=1) & (self.singular == 0)

    @property
    def branching(self) -> np.ndarray:
        """The tips that one tip leaves when it is halved."""
        return 2.0 ** np.maximum(self.singular - 1, 0)

    @property
    def factor(self) -> np.ndarray:
        """What a halving leaves of the squared error in the tips, all of them together."""
        promised = np.minimum(self.smoothness.halving.max(axis=1) * self.branching, 0.8)
        return np.clip(promised**self.trust, 1e-3, 0.9)

    def barred(self, errors: np.ndarray, whole: np.ndarray | bool, new: np.ndarray) -> np.ndarray:
        """Bar what a cell that stays whole must not do."""
        least = np.where(self.marked, self.degrees + 1, 0 if self.may_fall else self.degrees)
        least = np.minimum(least, np.where(self.marked, np.inf, new[-1]))
        return np.where(new < (least * whole)[:, None], np.inf, errors)

    def floor(self, size: np.ndarray | float, new: np.ndarray) -> np.ndarray:
        """Return the least squared error of all parts of this size, at a degree below the cell's.

        They lose modes that are known to be there, whatever else is predicted of them.
        """
        spectrum = self.smoothness.spectrum
        now = np.take_along_axis(spectrum, self.degrees.astype(int)[:, None], axis=1)
        lost = self.squares[:, None] * (spectrum[:, new] / now) * (new < self.degrees[:, None])
        # A bisection leaves a cell as wide as it was in some direction.
        dim = self.smoothness.halving.shape[1] - 1
        width = np.minimum(np.reshape(size, (-1, 1)) * 2 ** (1 / dim), 1)
        return lost * width ** (2 * new)

    def smooth(self, size: np.ndarray | float, new: np.ndarray) -> np.ndarray:
        """Return the squared error of all parts, if each has this share of the cell's size."""
        decay = self.smoothness.decay
        old = self.degrees
        order = np.minimum(old, 0.6 / decay**2)  # Modes that fall slowly tell of a rough function.
        steps = new - old[:, None]
        later = decay * size ** (order / old)
        errors = (self.squares * size ** (2 * order))[:, None] * (later**2)[:, None] ** steps
        errors[steps > MOST_RAISED] = np.inf
        return self.barred(np.maximum(errors, self.floor(size, new)), size > 0.999, new)

    def _linear(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the squared error at degree 1, and the power of the degree with which it falls."""
        power = -2 * np.log2(self.factor)
        return self.squares * self.degrees**power, power

    def tips(self, depth: np.ndarray | float, new: np.ndarray) -> np.ndarray:
        """Return the squared error of all tips after so many halvings."""
        first, power = self._linear()
        errors = (first * self.factor**depth)[:, None] * new ** -power[:, None]
        return self.barred(errors, depth < 0.001, new)

    def layer(self, depth: np.ndarray | float, new: np.ndarray) -> np.ndarray:
        """Return the squared error of the layer that the last of so many halvings adds."""
        first = LAYER_SHARE * self._linear()[0] * self.factor ** (depth - 1)
        at_old = first * LAYER_DECAY ** (2 * (self.degrees - 1))
        most = self.squares * (1 - self.factor) * self.factor ** (depth - 1)
        steps = new - self.degrees[:, None]
        errors = np.minimum(at_old, most)[:, None] * LAYER_DECAY ** (2 * steps)
        return np.maximum(errors, self.floor(2.0**-depth, new))
