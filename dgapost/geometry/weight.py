"""The weight w that all integrals have: 1, or 2 pi r on the section of a body of revolution.

It is that of the straight cells, whose radius is x. On curved ones ``radius`` gives the data the
rest. See "Bodies of revolution" in docs/mathematics.md.
"""

import math
from typing import override

import numpy as np

from dgapost.calculus.points import Points
from dgapost.forms.data import Expr
from dgapost.mesh.domain import Layout


class Weight:
    """w = 1, on one mesh. Its methods are all that others may ask of a weight.

    Attributes:
        degree: That of w, as a polynomial.
    """

    degree = 0

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def expression(self, x: Expr) -> Expr:
        """Return w in UFL."""
        return 1

    @property
    def gradient(self) -> np.ndarray:
        """That of w, which is constant."""
        return np.zeros(self._layout.cell.dim)

    def range(self, corners: np.ndarray | None = None) -> np.ndarray:
        """Return the least and the greatest w on some simplices: by default, the owned cells."""
        layout = self._layout
        weights = layout.revolution(layout.corners[: layout.owned] if corners is None else corners)
        return np.array([weights.min(axis=1), weights.max(axis=1)])

    def touches_axis(self, corners: np.ndarray | None = None) -> np.ndarray:
        """Flag those of the same simplices on which w falls to 0."""
        return self.range(corners)[0] == 0

    def axis_sides(self) -> np.ndarray:
        """Return the owned sides on which w is 0. They are no boundary of the body."""
        sides = self._layout.boundary_sides
        return sides[self.range(self._layout.side_corners(sides))[1] == 0]

    def is_on_axis(self, x: np.ndarray, noise: float) -> bool:
        """Tell whether a point lies within some distance of where w is 0."""
        return False

    def clipped(self, x: np.ndarray) -> np.ndarray:
        """Move points (..., axis) at which w would be negative onto the axis."""
        return x

    def at_centres(self, points: Points, values: np.ndarray) -> np.ndarray:
        """Give values that have the factor w that of their cells' centres, where it is not 0."""
        return values

    def variation(self) -> np.ndarray | float:
        """Return the greatest w on each local cell, over that at its centre."""
        return 1.0

    def side_shares(self, sides: np.ndarray, partners: np.ndarray) -> np.ndarray | float:
        """Return the greatest w on some sides, over its mean at the centres of their two cells.

        No share exceeds 1.
        """
        return 1.0


class Revolution(Weight):
    """w = 2 pi x."""

    degree = 1

    @override
    def expression(self, x: Expr) -> Expr:
        return 2 * math.pi * x[0]

    @property
    @override
    def gradient(self) -> np.ndarray:
        return 2 * math.pi * np.eye(self._layout.cell.dim)[0]

    @override
    def is_on_axis(self, x: np.ndarray, noise: float) -> bool:
        return bool(x[0] <= noise)

    @override
    def clipped(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([np.maximum(x[..., :1], 0), x[..., 1:]], axis=-1)

    @override
    def at_centres(self, points: Points, values: np.ndarray) -> np.ndarray:
        return values * (self._layout.centre[points.cells, 0] / points.x[0])

    @override
    def variation(self) -> np.ndarray:
        return self._layout.corners[..., 0].max(axis=1) / self._layout.centre[:, 0]

    @override
    def side_shares(self, sides: np.ndarray, partners: np.ndarray) -> np.ndarray:
        layout = self._layout
        radius = layout.side_corners(sides)[..., 0].max(axis=1)
        centres = (layout.centre[layout.split(some)[0], 0] for some in (sides, partners))
        return np.minimum(1, 2 * radius / sum(centres))


def weight_of(layout: Layout) -> Weight:
    """Return the weight on a mesh."""
    return Revolution(layout) if layout.outline.axisymmetric else Weight(layout)
