"""Formulas in which one term of an enclosure carries everything, so that none can go missing."""

import itertools

import numpy as np
import oracle
import pytest
from enclosure_checks import excess, in_space, run, traced

from dgapost.enclosure.taylor import Code

UNIT, CENTRED = (0, 1), (-1, 1)
TRIANGLE = ((0, 0), (1, 0), (0, 1))


def lattice(dim):
    """Return barycentric points all over a simplex, and ever nearer to its faces."""
    weights = [1e-22, 1e-9, 1e-3, *np.linspace(0, 1, (0, 12, 4, 2)[dim])[1:]]
    points = np.array([p for p in itertools.product(weights, repeat=dim + 1) if max(p) == 1])
    return points / points.sum(axis=1, keepdims=True)


def enclosed(text, corners, order):
    """Return a formula's enclosure on a simplex, once it has held mpmath's values on a lattice."""
    tree, simplex = oracle.parse(text), in_space(*corners)
    code, compared = Code(*traced(tree), len(corners) - 1, order), 0
    models = run(code, simplex)[0]
    for barycentric in lattice(code.dim):
        # Measured from the nearest corner, a point keeps its small distance from it.
        nearest = np.argsort(-barycentric)
        point = oracle.point_of(barycentric[nearest], simplex[0, nearest])
        try:
            truth = float(oracle.value(tree, point))
        except oracle.NoValueError:
            continue
        round_off = 1e-13 * (abs(truth) + np.abs(models.polynomial).sum())
        assert excess(truth, barycentric, code, models) <= round_off, (barycentric, truth, models)
        compared += 1
    assert compared > 10
    return models


def cases(table):
    return pytest.mark.parametrize(("text", "corners", "order"), table.values(), ids=table)


@cases(
    {
        "sum": ("x ** 2 + x ** 4", CENTRED, 1),
        "product": ("x ** 2 * y ** 2", ((-1, -1), (1, 1)), 1),
        "dropped terms": ("x * y", ((-1, -1), (1, 1)), 1),
        "mixed monomial": ("x * y * z", ((-1, -1, -1), (1, 1, 1), (1, -1, 0), (0, 1, -1)), 2),
        "parabola": ("x * (1 - x)", UNIT, 2),
        "hanging parabola": ("x * (x - 1)", UNIT, 2),
        "last vertex": ("y + x * x / 100", TRIANGLE, 2),
        "root of a rest": ("sqrt(0.1 + 0.01 * x ** 2)", CENTRED, 1),
        "function of a rest": ("exp(0.1 * x + 0.01 * x ** 2)", CENTRED, 1),
        "square of a rest": ("exp(0.3 * x + 0.3 * x ** 4)", CENTRED, 2),
        "rising argument": ("sin(0.1 * x + 0.04 * x ** 2 + pi / 2)", CENTRED, 3),
        "falling argument": ("ln(1 + 0.1 * x - 0.04 * x ** 2)", CENTRED, 2),
        "climbing argument": ("exp(0.1 * x + 0.04 * x ** 2)", CENTRED, 2),
        "centre beyond the branch": (
            "where(x > 0.5, exp(-x), 1 - x + x * x / 2 - x**3 / 6)",
            CENTRED,
            3,
        ),
        "centre across a pole": ("where(x > 0.1, 1 / x, 5)", (-1, 0.5), 2),
        "high power": ("x ** 7.5", (0.5, 1.5), 3),
        "large power": ("(1e6 * x) ** 2.5", (0.99, 1.01), 2),
        "steep pole": ("x ** -7.5", (0.9, 1.1), 2),
        "small power": ("1e300 * x ** 100.5", (1e-5, 1e-3), 2),
        "turn": ("atan2(y, x)", ((1, -0.3), (1, 0.4)), 3),
        "half turn": ("atan2(y, x)", ((-1, 0.1), (3, 0.1)), 3),
        "centre across the cut": ("where(x > 0, atan2(y, x), -1.5)", ((-0.3, -1), (0.1, -1)), 3),
    }
)
def test_a_rest_that_is_nearly_attained_holds(text, corners, order):
    assert np.isfinite(enclosed(text, corners, order).rest)


@cases(
    {
        "product": ("exp(9 * x) * sinh(9 * y)", ((1, -1), (1, 1), (-1, 0)), 1),
        "negative product": ("(-exp(9 * x)) * sinh(9 * y)", ((1, -1), (1, 1), (-1, 0)), 1),
        "product of negatives": ("(1 - exp(9 * x)) * (1 - exp(8 * x))", UNIT, 1),
        "square": ("sinh(9 * x) ** 2", (-1, 0.5), 1),
        "cosh": ("cosh(9 * x)", (-1, 0.5), 1),
        "crest": ("sin(x)", (0, 3), 1),
        "trough": ("cos(x)", (1.5, 4.5), 1),
        "underflow": ("where(exp(-x) > 0, 1, 0)", (800, 900), 1),
        "origin": ("atan2(y, x)", ((0, 0), (0.01, 1), (0.01, -1)), 1),
        "origin and cut": ("atan2(y, x)", ((0, 0), (-1, 1), (-1, -1)), 1),
        "below the cut": ("atan2(y, x)", ((-1, 0), (-0.01, -1), (-0.01, 0)), 1),
    }
)
def test_a_range_that_is_attained_holds(text, corners, order):
    assert np.isfinite(enclosed(text, corners, order).rest)


@cases(
    {
        "across": ("1 / x", (-1, 0.5), 1),
        "from below": ("1 / x", (-1, 0), 1),
        "from above": ("1 / (-x)", (-1, 0), 1),
    }
)
def test_the_range_of_a_reciprocal_holds_at_its_pole(text, corners, order):
    enclosed(text, corners, order)


@cases(
    {
        "two values": ("where(x < 0.5, 0, 1)", UNIT, 1),
        "two values, falling": ("where(x < 0.5, 1, 0)", UNIT, 1),
        "two slopes": ("abs(x)", CENTRED, 1),
        "rough branch first": ("where(x * x < 0.8, sin(30 * x), 0)", UNIT, 1),
        "rough branch last": ("where(x * x < 0.2, 0, sin(30 * x))", UNIT, 1),
        "two rough branches": ("where(x < 0.5, sin(60 * x), 5 + sin(60 * x))", UNIT, 1),
        "clipped": ("where(x > 0, exp(9 * x), 1)", CENTRED, 1),
        "clipped multiple": ("where(0.25 * x > 0.1, exp(9 * x), 50)", UNIT, 1),
        "clipped sum": ("where(x + y > 0.5, exp(-9 * x), 0)", TRIANGLE, 1),
        "just beside a vertex": ("where(x < 1 + 1e-13, 0, 1)", (1, 2), 1),
    }
)
def test_one_model_holds_all_branches(text, corners, order):
    assert np.isfinite(enclosed(text, corners, order).rest)


@pytest.mark.parametrize(
    ("text", "corners"),
    [
        pytest.param("where(sin(x) ** 2 + cos(x) ** 2 == 1, 1, 0)", UNIT, id="identity"),
        pytest.param("where(sqrt(x * x) + x == 0, 1, 0)", (-0.2, 1), id="root"),
        pytest.param("where(atan2(x * x, x) == atan(x), 1, 0)", (-0.3, 0.3), id="angle"),
        pytest.param("where(x > 0.4 and sqrt(x * x) == x, 1, 0)", (-1, 0.5), id="in a branch"),
        pytest.param(
            "where(x * (sin(x) ** 2 + cos(x) ** 2 - 1) == 0, 2, 0) - 0.1 / x", UNIT, id="at a pole"
        ),
    ],
)
def test_a_tie_that_holds_on_an_interval_is_a_branch(text, corners):
    """Each formula reaches 1 there, although round-off may hide that from any sample."""
    assert run(Code(*traced(text), 1, 4), in_space(*corners)).high >= 1


def test_the_branches_that_are_not_run_are_enclosed_too():
    enclosed(" + ".join(f"sign(exp(x + {k}) - {np.exp(1.1 * k)})" for k in range(1, 8)), UNIT, 1)


def test_the_branches_beyond_the_deepest_choice_are_enclosed_too():
    text = "1"
    for k in range(70, 0, -1):
        text = f"where(x <= {k / 100}, 0, {text})"
    enclosed(text, UNIT, 1)


@pytest.mark.parametrize(
    "text",
    [
        "sqrt(x - 1e-12) * 0.5 + 1",
        "where(sqrt(x - 0.5) > 0.1, 1, 2)",
        "where(x * x > 0.5, sqrt(x * x - 0.5 + 0.1 * sin(30 * x)), 0)",
        "where(x * x + 0.1 * sin(30 * x) > 0.5, sqrt(x * x - 0.5), 0)",
        "atan(sqrt(x - 0.5))",
    ],
    ids=["barely", "in a condition", "rest of the root", "rest of the sign", "in a function"],
)
def test_a_root_of_negative_numbers_has_no_bound(text):
    assert run(Code(*traced(text), 1, 3), in_space(*UNIT)).rest == np.inf


def test_a_formula_that_has_values_in_one_branch_is_not_undefined():
    assert not run(Code(*traced("where(x < 0.5, 1, sqrt(x - 2))"), 1, 3), in_space(*UNIT)).undefined


@cases(
    {
        "reciprocal": ("1 / x", UNIT, 1),
        "unequal vertices": ("1 / x", ((0, 0), (1, 0), (3, 1)), 1),
        "varying on the face": ("(1 + y) / x", TRIANGLE, 1),
        "square": ("(1 / x) ** 2", UNIT, 1),
        "power": ("(0.01 * x) ** -0.5", UNIT, 1),
        "higher power last": ("1 / (x + x ** 2.5)", UNIT, 1),
        "higher power first": ("1 / (x + x ** 0.5)", UNIT, 1),
        "pole and constant": ("1 / x + 1", UNIT, 1),
        "pole less constant": ("1 / x - 1", UNIT, 1),
        "quotient and constant": ("(sin(x) / x + 1) / x", (0, 0.1), 1),
        "limits": ("(1 + x) * (2 + x) / x", (0, 0.1), 1),
        "product": ("((1 + x) * (2 + x) - 2) / x ** 2", UNIT, 1),
        "vanishing term": ("x ** 1.5 / x ** 2", UNIT, 1),
        "slope": ("(exp(x) - 1) / x ** 2", (0, 0.1), 1),
        "falling slope": ("1 / (1 - exp(-x))", (0, 0.1), 1),
        "limit beyond the branch": ("where(x * x > 0.8, exp(x * x), -1 / x)", UNIT, 1),
        "logarithm": ("ln(x)", UNIT, 1),
        "logarithm of a square": ("ln(x * x)", UNIT, 1),
        "logarithm of a multiple": ("ln(1e-30 * x)", UNIT, 1),
        "flat angle": ("(atan2(x * x, x) - 0.7) / x", UNIT, 1),
        "steep angle": ("(atan2(x, x * x) - 0.7) / x", UNIT, 1),
        "angle off the origin": ("atan2(1 - x, 1 + x) / x + 1 / x", (0, 0.5), 1),
        "angle off the origin, rising": ("atan2(1 + 0.01 * x, 1 + x) / x", (0, 0.1), 1),
        "pole in the first branch": ("where(x * x < 0.5, 1 / x, 0)", UNIT, 1),
        "pole in the last branch": ("where(x * x + y * y > 0.5, 1 / x, 0)", TRIANGLE, 1),
        "nearly equal exponents": ("x ** 0.3 / x ** 0.3000000001", UNIT, 1),
    }
)
def test_a_law_that_is_nearly_attained_holds(text, corners, order):
    models = enclosed(text, corners, order)
    assert np.isfinite(models.rest)
    assert models.exponent < 0
