"""A cell's constants in Poincare's and the trace inequality, where the weight w may fall to 0.

The least w on a cell at the axis is 0, so Hardy's inequality gives that cell's constants: see
"Bodies of revolution" in docs/mathematics.md. With w = 1 no cell needs it.
"""

import math
from dataclasses import dataclass

import numpy as np

from dgapost.geometry.weight import weight_of
from dgapost.mesh.domain import Layout


@dataclass(frozen=True)
class Axis:
    """Constants C with: the mean of |v - v_T| over a cell, or a side, is at most C |||v|||_T.

    Attributes:
        cells: The owned cells that have them.
        in_cell: C on each.
        on_sides: C on each of their sides: (cell, facet). It is 0 where K vanishes on the side,
            since no flux crosses that.
        reaction: For a body of revolution, a number mu on each with mu |v|_T^2 <= |||v|||_T^2.
    """

    cells: np.ndarray
    in_cell: np.ndarray
    on_sides: np.ndarray
    reaction: np.ndarray | None = None

    @property
    def revolved(self) -> bool:
        """Whether they are those of a body of revolution, which bound root mean squares too.

        That in a cell then holds for (v - v_T) (max r / r)^(1/4).
        """
        return self.reaction is not None

    @staticmethod
    def none(facets: int) -> "Axis":
        """Return no cells."""
        return Axis(np.zeros(0, int), np.zeros(0), np.zeros((0, facets)))


def hardy(dim: int) -> float:
    """Return C with max w |v - v_T|_T^2 <= C h_T^2 (w grad v, grad v)_T."""
    return (dim + 1) / math.pi**2 + 2 / math.pi


def effective_weight(layout: Layout, corners: np.ndarray | None = None) -> np.ndarray:
    """Return the constant weight for which Poincare's inequality gives what is proven for w."""
    least, greatest = weight_of(layout).range(corners)
    return np.maximum(least, greatest / (math.pi**2 * hardy(layout.cell.dim)))


def near_axis(layout: Layout) -> np.ndarray:
    """Flag the owned cells on which Hardy's inequality does better than the least w."""
    return effective_weight(layout) > weight_of(layout).range()[0]


def axis_constants(layout: Layout, kappa: np.ndarray, mu: np.ndarray) -> Axis:
    """Return those of the cells near the axis, given the unweighted kappa_T and mu_T."""
    cells = np.flatnonzero(near_axis(layout))
    dim = layout.cell.dim
    kappa, mu, h, volume = (v[cells] for v in (kappa, mu, layout.diameter, layout.volume))
    weights = layout.revolution(layout.corners[cells])
    greatest = weights.max(axis=1)
    on_sides = weights[:, layout.cell.facets].max(axis=2).T
    # The squares of |v - v_T|_T and of h_T |lambda^(1/2) grad v|_T, if |||v|||_T = 1.
    value = hardy(dim) * h**2 / (kappa * greatest)
    slope = h**2 / (kappa * np.where(on_sides > 0, on_sides, np.inf))
    trace = (np.sqrt(slope) + np.sqrt(slope + 2 * value)) * (on_sides > 0)
    reaction = greatest * mu / (dim + 1 + h * np.sqrt(mu / kappa))
    pole = (2 * dim + 1) * value + 4 * h * np.sqrt(value / (kappa * greatest))
    return Axis(cells, np.sqrt(pole / volume), (trace / np.sqrt(volume)).T, reaction)
