"""The constants that bound a function's distance from its mean on a cell by its energy norm.

m_T, tau_F and m_F are (2.26) to (2.28) of Ern, Stephansen and Vohralik, "Guaranteed and robust
discontinuous Galerkin a posteriori error estimates for convection-diffusion-reaction problems".
"""

import math
from functools import cached_property

import numpy as np

from dgapost.bounds.premises.datum import POLE_POWER
from dgapost.bounds.premises.model import Premises
from dgapost.enclosure import polynomials
from dgapost.geometry.constants import effective_weight
from dgapost.mesh import geometry
from dgapost.mesh.domain import Layout

POINCARE = 1 / math.pi**2


def sobolev_factor(dim: int, part_dim: int) -> float:
    """Return S with: the L^q mean of v - v_T over S is at most S h_T times the rms of grad v.

    S is the cell or a facet, of dimension ``part_dim``, and q is conjugate to ``POLE_POWER``.
    """
    theta = 2 / POLE_POWER[dim, part_dim] - 1
    gamma = (theta * dim + (1 - theta) * (dim - part_dim)) / 2
    return 2 ** (part_dim * (1 - theta) / 2) / (1 - gamma)


class Cutoffs:
    """The constants of one level. The constructor is collective.

    Attributes:
        cell: m_T on each owned cell.
        coarse: m_T of each owned cell's coarse cell, where there are hanging nodes.
        reaction: mu_T^(-1/2) on each owned cell, infinite where there is no reaction.
        reactive: Flags for the cells whose m_T is that.
        kappa: kappa_T on each local cell.
    """

    def __init__(self, layout: Layout, premises: Premises) -> None:
        self._layout = layout
        self._axis = premises.axis
        owned = slice(layout.owned)
        both = np.column_stack([premises.diffusion.least, premises.reaction.least])
        if self._axis.revolved:
            both[self._axis.cells, 1] = self._axis.reaction
        self._by_maximum = len(self._axis.cells) > 0 and not self._axis.revolved
        self.kappa, mu = layout.with_ghosts(both).T
        with np.errstate(divide="ignore"):
            self._inverse = 1 / mu
        self.reaction = np.sqrt(self._inverse[owned])
        diffusive = (np.sqrt(POINCARE / self.kappa) * layout.diameter)[owned]
        self.reactive = self.reaction <= diffusive
        if self._by_maximum:
            self.reactive[self._axis.cells] = False
        self.cell = self.coarse = np.where(self.reactive, self.reaction, diffusive)
        if layout.hanging:
            h = geometry.diameter(layout.coarse_corners)[layout.coarse]
            diffusive = POINCARE * h**2 / layout.coarse_minimum(self.kappa)
            if (unweighted := premises.diffusion.unweighted) is not None:
                weight = effective_weight(layout, layout.coarse_corners)[layout.coarse]
                diffusive = POINCARE * h**2 / (weight * layout.coarse_minimum(unweighted))
            self.coarse = np.sqrt(np.minimum(diffusive, -layout.coarse_minimum(-self._inverse)))

    @cached_property
    def _tilde(self) -> np.ndarray:
        h = self._layout.diameter
        kappa = self.kappa
        inverse = self._inverse
        return np.minimum(
            (POINCARE + math.sqrt(POINCARE)) * h / kappa, inverse / h + np.sqrt(inverse / kappa) / 2
        )

    def trace(self, sides: np.ndarray) -> np.ndarray:
        """Return tau_F = (C_t,T,F m~_T)^(1/2) on some sides.

        The trace inequality (2.30) has a factor 2 / d on its second term, which the paper drops
        for d >= 2. In one dimension the constant is doubled.
        """
        layout = self._layout
        cells = self._layout.split(sides)[0]
        constant = layout.side_area(sides) * (layout.diameter / layout.volume)[cells]
        plain = np.sqrt(max(1, 2 / layout.cell.dim) * constant * self._tilde[cells])
        if not self._axis.revolved:
            return plain
        near_axis = self._on_axis(sides) * np.sqrt(layout.side_area(sides))
        return np.where(np.isnan(near_axis), plain, near_axis)

    def facet(self, sides: np.ndarray) -> np.ndarray:
        """Return m_F on some sides. Collective."""
        layout = self._layout
        one = layout.split(sides)[0]
        other = layout.split(layout.twin[sides])[0]
        diffusive = 3 * layout.cell.dim * layout.diameter**2 / (layout.volume * self.kappa)
        options = [np.maximum(v[one], v[other]) for v in (diffusive, self._inverse / layout.volume)]
        if self._axis.revolved:
            near_axis = np.nan_to_num(self._on_axis(np.arange(layout.neighbours.size)))
            options[0] = np.maximum(options[0], layout.over_both_sides(near_axis**2)[sides])
        return np.sqrt(layout.side_area(sides) * np.minimum(*options))

    def _on_axis(self, sides: np.ndarray | None) -> np.ndarray:
        """Return the constants of ``Axis`` on the owned cells or some sides; NaN off the axis."""
        layout = self._layout
        axis = self._axis
        constants = np.full(layout.owned if sides is None else layout.neighbours.shape, np.nan)
        constants[axis.cells] = axis.in_cell if sides is None else axis.on_sides
        return constants if sides is None else constants.ravel()[sides]

    def _measure(self, sides: np.ndarray | None) -> np.ndarray:
        layout = self._layout
        return layout.volume[: layout.owned] if sides is None else layout.side_area(sides)

    def function(
        self, norm: np.ndarray, largest: np.ndarray, sides: np.ndarray | None = None
    ) -> np.ndarray:
        """Bound (r, v - v_T) / |||v|||_T, on the cells or some sides, by r's L2 norm or maximum."""
        bound = norm * (self.cell if sides is None else self.trace(sides))
        if not self._by_maximum:
            return bound
        constants = self._on_axis(sides)
        return np.where(np.isnan(constants), bound, constants * largest * self._measure(sides))

    def polynomial(
        self, norm: np.ndarray, degree: float, sides: np.ndarray | None = None
    ) -> np.ndarray:
        """The same for a polynomial r of this degree."""
        if not self._by_maximum:
            return self.function(norm, norm, sides)
        ratio = polynomials.count(self._layout.cell.dim - (sides is not None), int(degree))
        return self.function(norm, ratio * norm / np.sqrt(self._measure(sides)), sides)

    def pole(self, size: np.ndarray, sides: np.ndarray | None = None) -> np.ndarray:
        """The same for an r whose L^p mean is ``size``. Near an axis, see ``poles_near_axis``."""
        layout = self._layout
        dim = self._layout.cell.dim
        cells = slice(layout.owned) if sides is None else layout.split(sides)[0]
        slope = layout.diameter[cells] / np.sqrt(layout.volume[cells] * self.kappa[cells])
        factor = sobolev_factor(dim, dim - (sides is not None)) * slope
        if self._axis.revolved:
            near_axis = self._on_axis(sides)
            factor = np.where(np.isnan(near_axis), factor, near_axis)
        return factor * size * self._measure(sides)

    def resistance(self) -> np.ndarray:
        """Bound (phi, grad v) / |||v|||_T for the flux 1 through one side: (owned cell, facet).

        That field is phi = (x - opposite vertex) / (d |T|).
        """
        layout = self._layout
        owned = slice(self._layout.owned)
        plain = (layout.diameter / (layout.cell.dim * np.sqrt(layout.volume * self.kappa)))[owned]
        constants = np.repeat(plain[:, None], len(layout.cell.facets), axis=1)
        constants[self._axis.cells] = self._axis.on_sides
        return constants
