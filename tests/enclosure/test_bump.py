"""The projection of the cut-off bump (1 - |y|^2)^6."""

import math

import numpy as np
import pytest

from dgapost.calculus import rules
from dgapost.enclosure import polynomials
from dgapost.enclosure.bump import fitted_power, project_bump


def test_the_rest_of_a_fitted_power():
    random = np.random.default_rng(0)
    low = np.r_[-random.uniform(0, 2, 200), 0.2, -2]
    high = np.r_[random.uniform(0, 1, 200), 0.7, -1]
    series, rest = fitted_power(low, high, 6)
    z = np.linspace(-1, 1, 4001)
    t = low[:, None] + (high - low)[:, None] * (1 + z) / 2
    errors = np.abs(np.polynomial.chebyshev.chebval(z, series.T) - np.maximum(t, 0) ** 6).max(1)
    assert (errors <= rest + 1e-15).all()
    assert (rest <= 1.2 * errors).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("size", "allowed"), [(9, 1e-2), (1e3, 1e-5)])
def test_the_integral_over_the_ball(dim, size, allowed):
    """One simplex holds the whole ball."""
    y = np.vstack([np.zeros(dim), size * np.eye(dim)]) - 1.1
    coefficients, e = project_bump(y[None], 6, 2, allowed)
    volume = size**dim / math.factorial(dim)
    truth = math.pi ** (dim / 2) * math.gamma(7) / math.gamma(7 + dim / 2)
    assert abs(volume * coefficients[0, 0] - truth) <= volume * e.loose_mean[0] <= 20 * allowed


@pytest.mark.parametrize("dim", [2, 3])
def test_the_deviation_bounds_what_is_missed(dim):
    """The simplices lie within the ball, across its rim and outside. One is tiny."""
    random = np.random.default_rng(1)
    sizes = np.r_[np.geomspace(0.05, 1, 30), 1e-10]
    centres = random.uniform(-0.7, 0.7, (31, 1, dim))
    centres[-1] = 0
    y = centres + sizes[:, None, None] * random.uniform(-1, 1, (31, dim + 1, dim))
    coefficients, e = project_bump(y, 6, 3, 1e-5)
    points, weights = rules.simplex_rule(dim, 50)
    basis = polynomials.orthonormal(points, 3)
    missed = np.maximum(1 - ((points @ y) ** 2).sum(axis=2), 0) ** 6 - coefficients @ basis.T
    rms = np.sqrt(missed**2 @ weights)
    assert (rms <= e.rms).all()
    assert (e.tail <= rms + 1e-5).all()
    assert (np.abs(missed).max(axis=1) <= e.largest).all()
    assert (np.linalg.norm((missed * weights) @ basis, axis=1) <= e.loose_rms + 1e-13).all()
