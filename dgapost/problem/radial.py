"""A fundamental solution psi that is cut off at a ball, and what the operator makes of it.

In the ball, K is a scalar k(x) times a constant matrix A, and rho is the distance from the centre
in A's metric, over the radius. psi depends on rho alone, and solves -div(A grad psi) = delta - bump
for a bump that is a multiple of (1 - rho^2)^POWER. So nothing flows through a wall or an interface
whose plane holds the centre. See "Points" in docs/mathematics.md.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from numpy.polynomial import Polynomial

from dgapost.calculus.symbols import Symbols
from dgapost.forms.data import Expr

POWER = 6


@dataclass(frozen=True)
class _Profile:
    """The polynomials in rho^2 of one dimension.

    Attributes:
        height: The bump's at the centre, if its integral with the weight rho^(dim - 1) is 1.
        slope: What the bump adds to psi'(rho) / rho.
        value: What it adds to psi, which is then 0 at rho = 1.
    """

    height: float
    slope: Polynomial
    value: Polynomial


@functools.cache
def _profile(dim: int) -> _Profile:
    terms = np.array((Polynomial([1, -1]) ** POWER).coef, float) / (dim + 2 * np.arange(POWER + 1))
    slope = Polynomial(terms / terms.sum())
    return _Profile(1 / terms.sum(), slope, slope.integ(lbnd=1) / 2)


def _horner(polynomial: Polynomial, x: Any) -> Any:
    return functools.reduce(lambda value, c: value * x + float(c), polynomial.coef[::-1], 0)


def _pole(dim: int, square: Any, library: Any) -> Any:
    """The integral of t^(1 - dim) from rho to 1."""
    if dim == 2:
        return -(np.log if library is np else ufl.ln)(square) / 2
    return 1 - library.sqrt(square) if dim == 1 else square**-0.5 - 1


@dataclass(frozen=True)
class Radial:
    """The numbers of one psi. They are plain, so that a result can keep them.

    Attributes:
        at: The centre.
        scaling: The matrix that takes x - at to a vector of the length rho.
        dimension: That of the space in which psi is a fundamental solution: one more than the
            mesh's on the axis of a body of revolution.
        factor: psi over the function of rho whose slope is -rho^(1 - dimension) at the centre.
    """

    at: list[float]
    scaling: list[list[float]]
    dimension: int
    factor: float

    @property
    def reach(self) -> np.ndarray:
        """How far the ball extends along each axis."""
        return np.linalg.norm(np.linalg.inv(self.scaling), axis=1)

    def squares(self, x: np.ndarray) -> np.ndarray:
        """Return rho^2 at some points (..., axis)."""
        return (((x - self.at) @ np.transpose(self.scaling)) ** 2).sum(axis=-1)

    def values(self, x: np.ndarray, floor: float = 0) -> np.ndarray:
        """Return psi at some points (..., axis), with rho^2 raised to ``floor``."""
        square = np.clip(self.squares(x), min(floor, 1), 1)
        with np.errstate(divide="ignore"):
            inside = _pole(self.dimension, square, np) + _profile(self.dimension).value(square)
        return np.where(square < 1, self.factor * inside, 0)

    def moment(self, power: int) -> float:
        """Return the integral of psi rho^(power - 1) from 0 to 1, by parts."""
        slope = np.array(_profile(self.dimension).slope.coef, float)
        smooth = (slope / (power + 2 + 2 * np.arange(len(slope)))).sum()
        return self.factor * float(1 / (power + 2 - self.dimension) - smooth) / power


class RadialTerms:
    """psi in UFL.

    Attributes:
        value: psi.
        gradient: Its gradient.
    """

    def __init__(self, radial: Radial, symbols: Symbols) -> None:
        self._dim = radial.dimension
        self._profile = _profile(radial.dimension)
        self._scaling, self._factor = map(symbols.constant, (radial.scaling, radial.factor))
        scaled = self._scaling * (symbols.x - symbols.constant(radial.at))
        self._square = square = sum(entry**2 for entry in scaled)
        profile = _pole(self._dim, square, ufl) + _horner(self._profile.value, square)
        self.value = self._factor * self._inside(profile)
        slope = _horner(self._profile.slope, square) - square ** (-self._dim / 2)
        self.gradient = self._factor * self._inside(slope) * (self._scaling.T * scaled)

    def _inside(self, expression: Expr) -> Expr:
        return ufl.conditional(ufl.lt(self._square, 1), expression, 0)

    def height(self, diffusion: Expr) -> Expr:
        """Return what multiplies (1 - rho^2)^POWER in div(K grad psi)."""
        metric = self._scaling.T * self._scaling
        size = ufl.inner(diffusion, metric) if diffusion.ufl_shape else diffusion * ufl.tr(metric)
        return self._factor / metric.ufl_shape[0] * self._profile.height * size

    def diffusion(self, diffusion: Expr, slope: Expr | None) -> Expr:
        """Return div(K grad psi) off the centre. ``slope`` is grad K, or None if that is 0."""
        result = self.height(diffusion) * ufl.max_value(1 - self._square, 0) ** POWER
        return result if slope is None else result + ufl.dot(slope, self.gradient)
