"""Cells on which a polynomial K falls to 0, as K = x does.

There kappa_T is 0, and Poincare's inequality takes a weighted form: see "A diffusion that
vanishes" in docs/mathematics.md.
"""

import functools
import itertools
import math

import numpy as np

from dgapost.calculus.elementary import from_scipy
from dgapost.calculus.program import Program
from dgapost.calculus.rules import Rule
from dgapost.geometry.constants import Axis
from dgapost.problem.model import Level

MEAN_INVERSE_ROOT = 1, 2, 8 / 3, 16 / 5
"""The mean of lambda^(-1/2) on a simplex of each dimension, for a barycentric coordinate."""

_CONVERSION = 1e-13
"""A Bernstein coefficient below this share of the largest is the change of basis's round-off."""


@functools.cache
def _bernstein(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a lattice's barycentric points, and the map from values there to coefficients."""
    powers = [p for p in itertools.product(range(degree + 1), repeat=dim + 1) if sum(p) == degree]
    points = np.array(powers) / degree
    sizes = [math.factorial(degree) / math.prod(map(math.factorial, p)) for p in powers]
    return points, np.linalg.inv(np.prod(points[:, None] ** np.array(powers), axis=2) * sizes)


def _mean_constant(level: Level, cells: np.ndarray, dim: int, weights: np.ndarray) -> np.ndarray:
    """Return C on sub-simplices of this dimension, given the product W_T W_S."""
    layout = level.layout
    whole = level.cell.dim
    factor = math.sqrt(MEAN_INVERSE_ROOT[whole] * MEAN_INVERSE_ROOT[dim] * 2**dim)
    size = layout.diameter[cells] / np.sqrt(layout.volume[cells])
    along_rays = from_scipy("beta")(0.75 - (whole - dim) / 2, 0.75)
    return factor * along_rays * size * np.where(weights > 0, weights, np.inf) ** -0.25


def find_axis(level: Level, diffusion: Program, cells: np.ndarray, closed: np.ndarray) -> Axis:
    """Return the constants for those of some cells that have them.

    K >= W lambda, for a barycentric coordinate lambda, if that holds for Bernstein's coefficients.

    Args:
        level: The mesh.
        diffusion: K, a scalar polynomial.
        cells: Where it is not proven positive.
        closed: Flags for the owned sides whose condition is K grad u . n = 0.
    """
    cell = level.cell
    points, to_bernstein = _bernstein(cell.dim, int(diffusion.degree))
    values = to_bernstein @ level.points(Rule(points @ cell.vertices), cells).run(diffusion)[0]
    values[np.abs(values) <= _CONVERSION * np.abs(values).max(axis=0)] = 0
    slopes = np.array([(values[p > 0] / p[p > 0, None]).min(axis=0) for p in points.T])
    in_cell = slopes.max(axis=0)
    on_sides = slopes[cell.facets].max(axis=1)
    vanishes = np.array([~values[points[:, v] == 0].any(axis=0) for v in cell.opposite])
    harmless = vanishes & closed.reshape(-1, len(cell.facets))[cells].T
    good = (values >= 0).all(axis=0) & (in_cell > 0) & ((on_sides > 0) | harmless).all(axis=0)
    return Axis(
        cells[good],
        _mean_constant(level, cells, cell.dim, in_cell**2)[good],
        _mean_constant(level, cells, cell.dim - 1, in_cell * on_sides).T[good],
    )
