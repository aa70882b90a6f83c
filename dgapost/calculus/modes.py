"""The orthonormal polynomials of a simplex. Those of a lower degree come first."""

import functools
import math

import basix
import numpy as np

from dgapost.calculus.rules import Rule
from dgapost.mesh.reference import Reference

_DEGREES = 16
"""How many degrees are counted, which is more than any scheme has."""


@functools.cache
def counts(dim: int) -> np.ndarray:
    """Return the number of polynomials of at most each degree."""
    return np.array([math.comb(degree + dim, dim) for degree in range(_DEGREES)])


def tabulate(name: str, degree: int, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
    """Return the values, and then any derivatives: (1 or 1 + dim, point, mode)."""
    kind = basix.PolysetType.standard
    points = np.ascontiguousarray(points, float)
    values = basix.polynomials.tabulate_polynomial_set(
        basix.CellType[name], kind, degree, derivatives, points
    )
    return values.swapaxes(1, 2)


@functools.cache
def table(cell: Reference, degree: int, rule: Rule) -> np.ndarray:
    """Return the values and derivatives at a lasting rule: (variant, point, 1 + dim, mode)."""
    values = tabulate(cell.name, degree, rule.points.reshape(-1, cell.dim), 1)
    shape = *rule.points.shape[:2], 1 + cell.dim, values.shape[2]
    return np.ascontiguousarray(values.swapaxes(0, 1)).reshape(shape)
