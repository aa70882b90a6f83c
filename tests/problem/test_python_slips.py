"""Data from Python that UFL or FFCx would misread: integers, and functions of ``math``."""

import math

import pytest
import ufl
from dolfinx import fem
from support import once

import dgapost
from dgapost.forms.reals import in_reals

QUADRATIC = dgapost.Method("conforming", 2)


def rod():
    return dgapost.shape("unit_interval", 2)


def half(x):
    return ufl.conditional(x[0] < 2, 1, 3) / 2


@pytest.mark.long
@pytest.mark.parametrize(
    "problem",
    [
        dgapost.Problem(source=half),
        dgapost.Equation(diffusive_flux=lambda x, u, grad_u: grad_u, source=lambda x, u: half(x)),
    ],
    ids=["problem", "equation"],
)
def test_a_choice_between_integers_is_divided_as_reals_are(problem):
    step = once(problem, rod(), method=QUADRATIC, estimator="residual")
    assert step.integral == pytest.approx(1 / 24)


@pytest.mark.long
def test_no_indicator_is_computed_in_integers():
    mesh = rod().mesh
    x = ufl.SpatialCoordinate(mesh)
    w = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
    pair = ufl.conditional(x[0] < 2, ufl.as_vector([5, x[0]]), ufl.as_vector([7, 0]))
    nested = ufl.conditional(x[0] > 2, 1, ufl.min_value(3, 4))
    integrand = ufl.sqrt(ufl.max_value(2, 2)) + 1 / pair[0] + nested**-1
    squares = dgapost.assemble_indicators(integrand * w * ufl.dx)
    assert squares.x.array.sum() == pytest.approx(math.sqrt(2) + 1 / 5 + 1 / 3)


def test_named_parts_are_not_one_form():
    with pytest.raises(dgapost.InputError, match="takes one form"):
        dgapost.assemble_indicators({})


def test_other_integers_stay_as_they_are():
    x = ufl.SpatialCoordinate(rod().mesh)
    expression = ufl.max_value(2 * x[0] ** 2, 1)
    assert in_reals(expression) is expression


@pytest.mark.parametrize(
    "problem",
    [
        dgapost.Problem(source=lambda x, u: math.exp(u)),
        dgapost.Equation(diffusive_flux=lambda x, u, grad_u: math.sqrt(1 + u**2) * grad_u),
    ],
    ids=["problem", "equation"],
)
def test_a_function_of_math_on_the_unknown_is_refused_at_once(problem):
    with pytest.raises(dgapost.InputError, match="not those of math"):
        once(problem, rod())
