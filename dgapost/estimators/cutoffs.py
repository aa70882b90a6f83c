"""The cutoff functions (2.26) to (2.28) of Ern, Stephansen and Vohralik, as arrays."""

import math
from functools import cached_property

import numpy as np

from dgapost.mesh import geometry
from dgapost.methods.scheme import Solution

POINCARE = 1 / math.pi**2


class Cutoffs:
    """The constants that bound a function's distance from its means by its energy norm.

    Attributes:
        cell: m_T on each owned cell.
        coarse: m_T of each owned cell's coarse cell, where there are hanging nodes.
        reaction: c_b,c,T^(-1/2) on each owned cell, infinite where there is no reaction.
    """

    def __init__(self, solution: Solution) -> None:
        level = solution.level
        self._layout = layout = level.layout
        self._kappa = level.spectrum.smallest
        with np.errstate(divide="ignore"):
            self._inverse = 1 / level.cellwise(solution.scheme.data.reaction_min)
        diffusive = POINCARE * layout.diameter**2 / self._kappa
        self.cell = np.sqrt(np.minimum(diffusive, self._inverse))[: layout.owned]
        self.coarse = self.cell
        if layout.hanging:
            h = geometry.diameter(layout.coarse_corners)[layout.coarse]
            diffusive = POINCARE * h**2 / layout.coarse_minimum(self._kappa)
            self.coarse = np.sqrt(np.minimum(diffusive, -layout.coarse_minimum(-self._inverse)))
        self.reaction = np.sqrt(self._inverse[: layout.owned])

    @cached_property
    def _tilde(self) -> np.ndarray:
        h, kappa, inverse = self._layout.diameter, self._kappa, self._inverse
        return np.minimum(
            (POINCARE + math.sqrt(POINCARE)) * h / kappa, inverse / h + np.sqrt(inverse / kappa) / 2
        )

    def trace(self, sides: np.ndarray) -> np.ndarray:
        """Return (C_t,T,F m~_T)^(1/2) on some sides.

        The trace inequality (2.30) has a factor 2 / d on its second term, which the paper drops
        for d >= 2. In one dimension the constant is doubled.
        """
        layout, cells = self._layout, self._layout.split(sides)[0]
        constant = layout.side_area(sides) * (layout.diameter / layout.volume)[cells]
        return np.sqrt(max(1, 2 / layout.cell.dim) * constant * self._tilde[cells])

    def facet(self, sides: np.ndarray) -> np.ndarray:
        """Return m_F on some sides."""
        layout = self._layout
        one, other = layout.split(sides)[0], layout.split(layout.twin[sides])[0]
        diffusive = 3 * layout.cell.dim * layout.diameter**2 / (layout.volume * self._kappa)
        options = (np.maximum(v[one], v[other]) for v in (diffusive, self._inverse / layout.volume))
        return np.sqrt(layout.side_area(sides) * np.minimum(*options))
