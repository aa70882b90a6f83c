"""Explicit bounds on the dual norm of an element of S~, on one cell of a star.

A test function v of the star of z vanishes on the cell's facet opposite z. It meets a linear
density r in the cell, and on each facet F at z a load J_F, as J_F times its mean there.
"""

from dataclasses import dataclass

import numpy as np

from dgapost.calculus import rules

_BESSEL_ZERO = {2: 2.404825557695773, 3: np.pi}
"""The first zero of J_(d/2 - 1): Friedrichs' constant on a cone with a base held at 0."""


def mean_square(r: np.ndarray) -> np.ndarray:
    """Return that of a linear function, given as (vertex, cell)."""
    return ((r**2).sum(axis=0) + r.sum(axis=0) ** 2) / (len(r) * (len(r) + 1))


@dataclass(frozen=True)
class Cones:
    """Some cells, with their ``corners`` as (vertex, axis, cell), and K and c on each."""

    corners: np.ndarray
    volume: np.ndarray
    diameter: np.ndarray
    diffusion: np.ndarray
    reaction: np.ndarray

    def squared_bounds(self, r: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Return the least bound for each apex z, as (vertex, cell).

        ``r`` is given at the vertices, and each of the ``loads`` at the vertex opposite its facet.
        """
        dim = len(r) - 1
        kappa = self.diffusion
        c = self.reaction
        stiffness = kappa * (_BESSEL_ZERO[dim] / self.diameter) ** 2
        in_cell = np.sqrt(self.volume * mean_square(r) / (stiffness + c))
        squares = np.empty(r.shape)
        for z, apex in enumerate(self.corners):
            # These give the mean of v on each facet, as their integrals against grad v.
            fields = (apex - self.corners) / (dim * self.volume)
            field = (loads[:, None] * fields).sum(axis=0)
            squares[z] = self._by_one_flux(z, r, field)
            if c.any():
                thin = (np.abs(loads) * (fields**2).sum(axis=1) ** 0.25).sum(axis=0)
                with np.errstate(all="ignore"):
                    squares[z] = np.fmin(squares[z], (in_cell + thin / (kappa * c) ** 0.25) ** 2)
        return squares

    def _by_one_flux(self, z: int, r: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Bound the squared dual norm of (r, v) + (field, grad v).

        (r, v) = (s, grad v) for the radial field s with the divergence -r. Any share t of r may go
        that way, where it may cancel with the field: |field + t s|^2 / K + (1 - t)^2 |r|^2 / c.
        """
        dim = len(r) - 1
        c = self.reaction
        hats, weights = rules.simplex_rule(dim, 4)
        rays = np.tensordot(hats, self.corners - self.corners[z], 1)
        radial = -rays * ((hats @ r + r[z] / dim) / (dim + 1))[:, None]
        ss = weights @ np.einsum("pic,pic->pc", radial, radial)
        fs = (field * np.tensordot(weights, radial, 1)).sum(axis=0)
        rr = self.diffusion * mean_square(r)
        # The best t, in a form that holds for c = 0 too.
        scale = np.divide(1, rr + c * ss, out=np.zeros(len(c)), where=rr + c * ss > 1e-300)
        t = (rr - c * fs) * scale
        by_reaction = c * rr * scale * (fs + ss) ** 2 * scale
        by_flux = np.maximum((field**2).sum(axis=0) + t * (2 * fs + t * ss), 0)
        return self.volume * (by_flux + by_reaction) / self.diffusion
