"""The true error finds the features that lie between its cubature's points."""

import math

import numpy as np
import pytest
from support import on_ranks

import dgapost
from dgapost import Adapt, Dirichlet, Method, Problem


def first(problem, domain, **settings):
    return dgapost.solve(problem, domain, adapt=Adapt(max_levels=1), **settings)


@pytest.mark.long
def test_a_film():
    problem = Problem(
        diffusion="where(0.4137 < x < 0.414, 3e-3, 1)",
        source=0,
        exact="(x + (1/3e-3 - 1)*min(max(x - 0.4137, 0), 3e-4))/(1 - 3e-4 + 0.1)",
    )
    step = first(problem, dgapost.shape("unit_interval", 4), method=Method("sipg", 2))
    assert (step.error, step.notes) == (pytest.approx(0.310, abs=5e-4), ())


def hidden(exact, shape, **options):
    """The discrete solution is 0, so the error is the norm of ``exact``."""
    problem = Problem(source=0, exact=exact, boundary={"default": Dirichlet(0)})
    step = first(problem, dgapost.shape(shape, 2, **options), estimator="residual")
    return step.error, step.notes


RIDGE = "exp(-((x - 0.3137)/1e-4)^2)"
RIDGE_NORM = (math.sqrt(math.pi / 2) / 1e-4) ** 0.5


@pytest.mark.long
@pytest.mark.parametrize("shape", ["unit_interval", "unit_square"])
def test_a_ridge(shape):
    assert hidden(RIDGE, shape)[0] == pytest.approx(RIDGE_NORM, rel=2e-3)


@pytest.mark.long
def test_a_ridge_on_quadrilaterals():
    error, _ = hidden(RIDGE, "unit_square", cell="quadrilateral")
    assert error == pytest.approx(RIDGE_NORM, rel=2e-3)


SPOT = "exp(-((x - 0.3137)^2 + (y - 0.4137)^2)/1e-8)"


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.long)])
def test_a_spot(ranks):
    found = on_ranks(ranks, hidden, SPOT, "unit_square")
    assert found == (pytest.approx(math.sqrt(math.pi), rel=5e-3), ())


def test_a_ring_too_thin_to_find_gets_a_note():
    _, notes = hidden("exp(-(((x - 0.5)^2 + (y - 0.5)^2 - 0.11)/1e-8)^2)", "unit_square")
    assert any("The true error" in note for note in notes)


def test_a_callable_gets_a_note():
    _, notes = hidden(lambda x: np.interp(x[0], [0, 1], [0, 1]), "unit_interval")
    assert any("may miss thin features" in note for note in notes)
