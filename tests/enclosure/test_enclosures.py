"""The enclosures of formulas on one simplex, against mpmath. All cases are seeded."""

import numpy as np
import oracle
import pytest
from enclosure_checks import X, check, in_space, random_simplices, run, traced
from support import slope

from dgapost.enclosure.taylor import Code

SMOOTH = [
    *(f"{name}(x - y / 2)" for name in (*oracle.ENTIRE, "tan", "atan", "tanh")),
    *(f"{name}(x + y * z)" for name in ("sqrt", "ln")),
    *(f"{name}(x - y / 2)" for name in ("asin", "acos")),
    *(f"(x + y) ** {p}" for p in (7, -1, -2, -3, 0.5, -0.5, 1 / 3, 2.5, -2.5, 7.5)),
    "x / (y + z)",
    "x ** y",
    "2 ** x",
    *(f"atan2({y}, {x})" for y in ("y", "-y") for x in ("x", "-x")),
]
OTHERS = [
    "x + y - z",
    "x * y * z",
    "abs(x - y)",
    "abs(x * x - y)",
    "sign(x * y)",
    "min(x, y * z)",
    "max(sin(3 * x), y)",
    "sqrt(max(x, 0))",
    *(f"where(x * x {sign} y, 1 + z, sin(x))" for sign in ("<", "<=", ">", ">=", "==", "!=")),
    *(f"where(max(x, 0) {sign} 0, 1, 2)" for sign in ("<", "<=", ">", ">=", "==", "!=")),
    "where(x < 0.5 and y > 0, x, 2)",
    "where(x < 0.5 or not y > z, 3, y)",
    "where(x > 0, sqrt(x), ln(1 - x))",
    "where(x * x + y * y < 0.5, sqrt(1 - 2 * x * x - 2 * y * y), 0)",
    "(x * x + y * y) ** -0.25",
    "ln(x * x + y * y + z * z)",
    "abs(x) ** -0.5 * cos(y)",
    "sin(x) / x",
    "(x * x + y * y) ** (1 / 3) * sin(2 / 3 * atan2(y, x))",
    "atan2(y + x * x, x - y * y) + 0.01 / sqrt(x * x + y * y)",
]


@pytest.mark.long
@pytest.mark.parametrize("text", SMOOTH + OTHERS)
def test_an_operation_and_its_derivative_lie_in_their_enclosures(text, seed=0):
    rng, tree, compared = np.random.default_rng([seed, *text.encode()]), oracle.parse(text), 0
    for dim, order in enumerate(rng.permutation([1, 2, 4, 7]).tolist()):
        compared += check(tree, random_simplices(rng, dim, 10), order, rng)
    # The oracle's derivative is that across a jump on a simplex that lies within it.
    check(tree, rng.normal(size=(4, 1, 3)) + rng.normal(size=(4, 3, 3)) / 5, 3, rng, axis=0)
    assert compared > 20


def check_composition(seed):
    rng = np.random.default_rng(seed)
    tree, dim, order = oracle.random_tree(rng, 1 + seed % 4), rng.integers(4), rng.integers(1, 7)
    try:
        oracle.to_ufl(tree, X)
    except (ArithmeticError, ValueError):  # UFL has folded it, as to 1 / 0.
        return 0
    compared = check(tree, random_simplices(rng, dim, 5), int(order), rng, points=2)
    solids = random_simplices(rng, 3, 2)
    solids = solids[np.linalg.det(solids[:, 1:] - solids[:, :1]) != 0]
    return compared + check(tree, solids, int(order), rng, axis=seed % 3, points=2)


@pytest.mark.long
@pytest.mark.parametrize("first", range(0, 300, 100))
def test_random_compositions_lie_in_their_enclosures(first):
    assert sum(map(check_composition, range(first, first + 100))) > 2000


@pytest.mark.long
@pytest.mark.parametrize(
    "text",
    [f"{name}(x)" for name in (*oracle.ENTIRE, "tanh", "atan", "ln", "sqrt")]
    + ["1 / x", "x ** -2.5", "x ** 7.5"],
)
def test_the_remainder_of_a_function_holds_where_it_is_nearly_attained(text):
    rng, compared = np.random.default_rng(1), 0
    for order in (1, 2, 3, 4, 6):
        centres = np.array([-4, -1.3, -0.6, 0, 0.3, 0.6, 1, 1.6, 2.5, 5])[:, None, None]
        for radius in (0.05, 0.25):
            corners = centres + radius * np.array([[-1, 0, 0], [1, 0, 0]])
            compared += check(oracle.parse(text), corners, order, rng, points=0, floor=0)
    assert compared > 200


@pytest.mark.parametrize("text", SMOOTH)
def test_the_rest_falls_with_the_order(text):
    sizes, shape = np.array([1e-2, 5e-3, 2.5e-3]), np.random.default_rng(2).random((4, 3))
    for dim, order in ((1, 4), (2, 2), (3, 1), (3, 3)):
        corners = [0.6, 0.45, 0.3] + sizes[:, None, None] * shape[: dim + 1]
        rest = run(Code(*traced(text), dim, order), corners).rest[:, 0]
        assert slope(sizes, rest) == pytest.approx(order + 1, abs=0.15)


@pytest.mark.parametrize(
    ("text", "corners"),
    [
        ("exp(200 * x) / (1 + exp(200 * x))", (0.69, 0.692)),
        ("exp(200 * x) / (1 + exp(200 * x))", (0.9, 0.902)),
        ("ln(1 + exp(200 * x))", (0.69, 0.692)),
        ("1e60 * sqrt(1e-120 * x)", (1, 1.5)),
        ("atan2(y * (1 + x - x * x), -x) + 1e-9 / x", ((0, 0), (1, -1), (1, 1))),
        ("atan2(y, x * (0.3 - x + x * x)) + 1e-9 / x", ((0, 0), (1, -1), (1, -0.5))),
        ("atan2(y, -x) + 1e-9 / x", ((0, 0), (1, -1), (1, 2))),
        ("x - 0.5 + 0.01 * sin(1 / x)", (0, 1)),
    ],
)
def test_extreme_sizes_and_angles_at_a_pole(text, corners):
    for order in (2, 5, 8):
        rng = np.random.default_rng(order)
        assert check(oracle.parse(text), in_space(*corners), order, rng, points=30)


@pytest.mark.parametrize(
    "text", ["sinh(1000 * x) / cosh(1000 * x)", "exp(-999 * x) * exp(999 * x)"]
)
def test_an_overflow_is_no_zero(text):
    models = run(Code(*traced(text), 1, 3), in_space(0.8, 0.9))
    assert models.low[0, 0] <= 1 <= models.high[0, 0]


def test_a_wide_range_keeps_its_small_end():
    ends = np.linspace(30, 45, 50)[:, None, None] * [[0, 0, 0], [1, 0, 0]]
    assert (run(Code(*traced("0.7 + exp(x)"), 1, 3), ends).low <= 1.7).all()


@pytest.mark.parametrize(
    ("text", "exponent"),
    [("(x*x + y*y) ** -0.25", -0.5), ("cos(x) / (x + y)", -1), ("ln(x + y)", -0.02)],
)
def test_a_pole_at_a_vertex_has_its_exponent(text, exponent):
    models = run(Code(*traced(text), 2, 3), in_space((1, 0.5), (0, 0), (1, 1)))
    assert models.singular == 2
    assert models.exponent[0, 0] == pytest.approx(exponent)
    assert models.rest[0, 0] < 25


@pytest.mark.parametrize("text", ["sqrt(x - 2)", "sqrt(ln(-1 - x))", "1 / y", "asin(x + 2)"])
def test_a_formula_without_values_is_undefined(text):
    models = run(Code(*traced(text), 1, 3), in_space(0.1, 0.2))
    assert models.undefined
    assert models.rest == np.inf


@pytest.mark.parametrize(
    "text",
    [
        "sqrt(x - 0.5)",
        "sqrt(sin(1 / x))",
        "sqrt(x * x**-0.5 - 0.5)",
        "where(x * x > 0.5, sqrt(0.5 - x * x), 0)",
        "where(x * x < 0.5, sqrt(0.4999999 - x * x), 0)",
    ],
)
def test_a_formula_that_lacks_some_values_has_no_enclosure(text):
    models = run(Code(*traced(text), 1, 3), in_space(0, 1))
    assert not models.undefined
    assert models.rest == np.inf
