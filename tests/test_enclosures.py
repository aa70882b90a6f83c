"""The enclosures of formulas, against mpmath and closed forms. All cases are seeded."""

import math

import basix.ufl
import numpy as np
import oracle
import pytest
import ufl
from support import on_ranks, slope

import dgapost
from dgapost.enclosure import polynomials
from dgapost.enclosure.identities import jumps, normal_jumps, simplified
from dgapost.enclosure.pieces import UNSET, Pieces, bisected, cut, cut_band, cut_slabs, edges_of
from dgapost.enclosure.simplices import Simplices
from dgapost.enclosure.stand_in import Enclosure
from dgapost.enclosure.subdivision import Aim, subdivide
from dgapost.enclosure.taylor import Code
from dgapost.enclosure.trace import Tracer
from dgapost.problem.model import Model

X = ufl.SpatialCoordinate(ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,))))


def traced(*formulas, axis=None):
    """Return a tape and the slots of some texts or trees, or of their derivatives."""
    tracer, slots = Tracer({}), []
    for formula in formulas:
        tree = oracle.parse(formula) if isinstance(formula, str) else formula
        slots += tracer(oracle.to_ufl(tree, X))
    if axis is not None:
        slots = [tracer.tape.derivative(slot, {axis: tracer.tape.one}) for slot in slots]
    return tracer.tape, slots


def run(code, corners):
    """Enclose on simplices (simplex, corner, axis), of which no sign is known."""
    values = [corners[:, :, given.component[0]] for given in code.inputs]
    states = np.full((len(corners), code.signs), UNSET)
    return code.run(values, [np.abs(v).max(axis=1) for v in values], states)


def in_space(*corners):
    """Return one simplex, whose corners may leave out coordinates."""
    return np.array([[[*np.atleast_1d(c), 0, 0][:3] for c in corners]], float)


def random_simplices(rng, dim, count):
    """Tiny to large ones. Half have corners on a grid, where the formulas have poles and jumps."""
    size = 10 ** rng.choice([rng.uniform(-7, -2), *rng.uniform(-2, 0.7, 4)], (count, 1, 1))
    steps = rng.normal(size=(count, dim + 1, 3))
    corners = rng.normal(size=(count, 1, 3)) + size * steps
    steps = np.where(rng.random((count, 1, 1)) < 0.5, np.round(steps), np.abs(np.round(2 * steps)))
    steps[:, 0] = 0
    on_grid = rng.choice([0, 0, 0, 0.5, 1], (count, 1, 3)) + 2 ** np.round(np.log2(size)) * steps
    return np.where(rng.random((count, 1, 1)) < 0.5, corners, rng.permuted(on_grid, axis=0))


def excess(truth, barycentric, code, models):
    """Return how far a value lies outside one simplex's enclosure."""
    singular = int(models.singular) >> np.arange(code.dim + 1) & 1
    rest = models.rest[0] * barycentric[singular == 0].sum() ** models.exponent[0]
    polynomial = code.monomials.table(barycentric[None])[0] @ models.polynomial[0]
    return max(models.low[0] - truth, truth - models.high[0], abs(truth - polynomial) - rest)


def round_off(function, point, corners, truth):
    """Return how much a value changes if the coordinates do by some hundred units of round-off."""
    change = 0
    for axis, reach in enumerate(np.abs(corners).max(axis=0)):
        for step in (-1e-13 * reach, 1e-13 * reach):
            moved = [c + step * (i == axis) for i, c in enumerate(point)]
            change += abs(float(function(moved)) - truth)
    return change


def check(tree, corners, order, rng, axis=None, points=3, floor=1e-11):
    """Compare enclosures with the oracle. Return how many values met a finite one."""

    def function(point):
        return oracle.value(tree, point) if axis is None else oracle.slope(tree, point, axis)

    code = Code(*traced(tree, axis=axis), corners.shape[1] - 1, order)
    found, compared = run(code, corners), 0
    for i, simplex in enumerate(corners):
        models = found[i]
        assert not np.isnan([models.rest, models.low, models.high]).any(), (tree, simplex)
        if models.low[0] == -np.inf and models.high[0] == models.rest[0] == np.inf:
            continue
        for barycentric in oracle.sample_points(rng, code.dim, points):
            point = oracle.point_of(barycentric, simplex)
            try:
                truth = float(function(point))
                miss = excess(truth, barycentric, code, models)
                miss -= floor + 1e-12 * (abs(truth) + np.abs(models.polynomial).sum())
                if not miss <= 0:
                    miss -= round_off(function, point, simplex, truth)
                    if axis is None:  # As in acos(tanh(20)).
                        miss -= 10 * abs(oracle.rounded_value(tree, point) - truth)
            except oracle.NoValueError:
                continue
            assert miss <= 0, (tree, axis, order, simplex.tolist(), barycentric, truth, models)
            compared += 1
    return compared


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


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_random_compositions_lie_in_their_enclosures(first):
    assert sum(map(check_composition, range(first, first + 100))) > 2000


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


# Jumps and limits


def watched_run(formula, corners):
    """Enclose a formula and its derivative, as for Dirichlet data."""
    tape, (slot,) = traced(formula)
    outputs = [slot, tape.derivative(slot, {0: tape.one})]
    return run(Code(tape, outputs, corners.shape[1] - 1, 3, jumps(tape, slot)), corners)


@pytest.mark.parametrize(
    ("text", "corners", "limits"),
    [
        ("where(x < 0, 1, 2 + x)", (0, 1), (2, 3)),
        ("where(x <= 0, 1, 2 + x)", (-1, 0), (1, 1)),
        ("x / abs(x)", (-1, 0), (-1, -1)),
        ("x ** 0.1 * x ** 0.2 / x ** 0.3", (0, 1), (1, 1)),
        ("atan(1 / x)", (-1, 0), (-np.pi / 4, -np.pi / 2)),
        ("atan(1 / (1 - x))", (1, 2), (-np.pi / 2, -np.pi / 4)),
        ("atan2(1 / x, 2 / x)", (0, 1), (math.atan(0.5), math.atan(0.5))),
        ("atan2(y, x)", ((-1, 0), (-1, -1)), (-np.pi, -0.75 * np.pi)),
        ("atan2(y, x)", ((0, 0), (-1, 1)), (0.75 * np.pi, 0.75 * np.pi)),
        ("x * ln(x)", (0, 1), (0, 0)),
        ("sin(x) / x", (0, 1), (1, math.sin(1))),
    ],
)
def test_the_ends_hold_the_limits_from_within(text, corners, limits):
    tape, slots = traced(text)
    alone = run(Code(tape, slots, 1, 3, jumps(tape, slots[0])), in_space(*corners))
    for models in (alone, watched_run(text, in_space(*corners))):
        assert (models.ends[0, :, 0] - 1e-14 <= limits).all()
        assert (models.ends[0, :, 1] + 1e-14 >= limits).all()


def test_the_ends_are_sharp_at_a_jump_and_at_a_root():
    assert watched_run("where(x < 0, 1, 2 + x)", in_space(0, 1)).ends.tolist() == [[[2, 2], [3, 3]]]
    assert watched_run("1 + sqrt(x)", in_space(0, 1)).ends.tolist() == [[[1, 1], [2, 2]]]


def test_too_many_branches_prove_nothing():
    text = " + ".join(f"sign(sin({k} * x + 1))" for k in range(3, 12))
    models = watched_run(text, in_space(0, 5))
    assert models.rest[0, 0] == np.inf
    assert np.isinf(models.ends).all()


def check_ends(seed):
    """Compare with the value very near each end, if the values there have settled."""
    rng = np.random.default_rng(seed)
    tree, corners, compared = oracle.random_tree(rng, 1 + seed % 3), random_simplices(rng, 1, 6), 0
    try:
        found = watched_run(tree, corners)
    except (ArithmeticError, ValueError):
        return 0
    for edge, ends in zip(corners, found.ends):
        for (low, high), from_end in zip(ends, (edge, edge[::-1])):
            try:
                far, near = (
                    float(oracle.value(tree, oracle.point_of([1, t], from_end)))
                    for t in (1e-18, 1e-24)
                )
            except oracle.NoValueError:
                continue
            if abs(far - near) < 1e-9:
                slack = 1e-6 * (1 + abs(near))
                assert low - slack <= near <= high + slack, (tree, from_end.tolist(), near, ends)
                compared += 1
    return compared


def test_the_ends_of_random_compositions():
    assert sum(map(check_ends, range(150))) > 1000


@pytest.mark.parametrize(
    "text",
    [
        "where(x < 0.5, 0, 1)",
        "where(max(x * x - 0.25, 0) > 0, 1, 0)",
        "where(x > 0.5, sin(2 * x - 1) / (2 * x - 1), 0)",
        "(x - 0.5) / abs(x - 0.5)",
        "(x - 0.5) / sqrt((x - 0.5) ** 2)",
        "atan(1 / (x - 0.5))",
        "atan2(x - 0.5, -1)",
        "atan2(z, x - 0.5) + sqrt(abs(x - 0.5))",
    ],
)
@pytest.mark.parametrize("dim", [1, 2])
def test_a_jump_is_flagged_within_a_simplex_and_on_its_boundary(text, dim):
    def models(start, end):
        return watched_run(text, in_space(start, end, (start, 0.1))[:, : dim + 1])

    assert models(0.4, 0.7).open
    assert models(0.4, 0.7).touches
    assert models(0.5, 0.6).touches or models(0.5, 0.4).touches
    assert not models(0.6, 0.7).touches


@pytest.mark.parametrize(
    "text",
    ["abs(x - 0.5)", "where(x < 0.5, 2 * x, 1)", "1 / (1 + x)", "acos(x / 2 - 1)", "x * x * ln(x)"],
)
def test_a_continuous_formula_is_not_flagged(text):
    assert not watched_run(text, in_space(0, 1)).touches


def test_a_corner_function_is_not_flagged_on_a_face_through_its_axis():
    text = "(x * x + y * y) ** (1 / 3) * sin(2 / 3 * atan2(y, x))"
    assert not watched_run(text, in_space((0, 0, 0), (0, 0, 1), (1, 1, 0))).touches


# Identities


@pytest.mark.parametrize(
    ("text", "vanishes"),
    [
        ("(x + y) ** 2 - x * x - 2 * x * y - y * y", True),
        ("0.1 * x + 0.2 * x - 0.3 * x", True),
        ("sin(0.1 * (3 * x + y)) - sin(0.3 * x + y / 10)", True),
        ("where(x < y, x * (1 + y), x + x * y) - x * y - x", True),
        ("(x - 1000.1) ** 4 - (1000.1 - x) ** 2 * (x - 1000.1) ** 2", True),
        ("(x + y) ** 2 - x * x - 2.00000000001 * x * y - y * y", False),
        ("sin(x) - sin(1.00000000001 * x)", False),
        ("where(x < y, 1, 0) - where(x <= y, 1, 0)", False),
        ("((x - 1000.1) ** 4 + 0.01) - (1000.1 - x) ** 4", False),
        ("exp(1 - ((x - 0.3) / 1e-5) ** 4) - exp(-((x - 0.3) / 1e-5) ** 4)", False),
        ("1e-30 * x", False),
    ],
)
def test_only_a_true_identity_is_simplified(text, vanishes):
    tape, (slot,) = traced(text)
    assert simplified(tape, slot) == (tape.zero if vanishes else slot)


@pytest.mark.parametrize(
    ("text", "continuous"),
    [
        ("where(x < 0.3, x / 0.3, 1)", True),
        ("where(x < 1, sin(pi * x) * y, 0)", True),
        ("where(x < 0.3, sin(pi * x * y), sin(0.3 * pi * y))", True),
        ("where(x * x + y * y < 0.5, (0.5 - x * x - y * y) * exp(x), 0)", True),
        ("where(sqrt(x * x + y * y) < 0.5, 0.25, 0.5 * sqrt(x * x + y * y))", True),
        ("where(x > 0 and y > 0, x * y, 0)", True),
        ("where(x < 1000.1, (x - 1000.1) ** 4, 0)", True),
        ("where(x < 0.3, x / 0.3, 1.00000000001)", False),
        ("where(x < 1, sin(3.1415926535 * x), 0)", False),
        ("where(x * x + y * y < 0.5, 0.5 - x * x - 1.000001 * y * y, 0)", False),
        ("where(x > 0 and y > 0, x, 0)", False),
        ("where(x == 0, 1, x)", False),
        ("where(x > 0, 1, 0) * where(2 * x > 0, 1, 0)", False),
        ("where(x > 0, x / abs(x), 0)", False),
        ("where(x > 0, sin(x) / x, 0)", False),
        ("where(x > 0, x / (x + max(y, 0)), 0)", False),
        ("where(x < 1000.1, (x - 1000.1) ** 4 + 0.01, 0)", False),
        ("where(y < 0.5, (x - 1e6) ** 2, (x - 1e6) ** 2 + 0.01)", False),
    ],
)
def test_only_a_continuous_formula_has_no_jumps(text, continuous):
    tape, (slot,) = traced(text)
    assert (not jumps(tape, slot)) == continuous


@pytest.mark.parametrize(
    ("vector", "continuous"),
    [
        (("where(y < 0.5, 1, 2)", "x"), True),
        (("where(x < y, 1, 0)", "where(x < y, 1, 0)"), True),
        (("where(x * x + y * y < 1, -y, 0)", "where(x * x + y * y < 1, x, 0)"), True),
        (("where(x < 0.5, 1, 2)", "x"), False),
        (("where(x ** 3 < 0, 1, 2)", "x"), False),
        (("where(max(x, 0) > 0, 1, 2)", "x"), False),
        (("where(x < y, 1, 0)", "where(x < y, 1.000000001, 0)"), False),
        (("where(x * x + y * y < 1, y, 0)", "where(x * x + y * y < 1, x, 0)"), False),
        (("x / abs(x)", "y"), False),
    ],
)
def test_only_a_tangential_jump_is_no_normal_jump(vector, continuous):
    assert (not normal_jumps(*traced(*vector))) == continuous


def test_a_constant_shear_along_any_line_is_no_normal_jump():
    for a, b, u, v in np.random.default_rng(0).normal(size=(20, 4)):
        along = f"where({a} * x + {b} * y < 0.3, {u}, {v})"
        assert not normal_jumps(*traced(f"{a} * 0.7 - {along} * {b}", f"{b} * 0.7 + {along} * {a}"))


# Polynomials


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("degree", [0, 1, 3, 6])
def test_the_maximum_of_a_polynomial_is_bounded_by_its_coefficients(dim, degree):
    rng = np.random.default_rng(3)
    points = np.vstack([np.eye(dim + 1), rng.dirichlet(np.full(dim + 1, 0.3), 1000)])
    table, size = polynomials.orthonormal(points, degree), polynomials.count(dim, degree)
    # The length of a row is the largest value there of a polynomial with the mean square 1.
    assert np.linalg.norm(table, axis=1).max() == pytest.approx(size)
    coefficients = np.vstack([rng.normal(size=(20, size)), np.eye(size), table[:5]])
    bounds = polynomials.maximum(coefficients, dim, degree)
    assert (np.abs(table @ coefficients.T) <= bounds * (1 + 1e-12)).all()
    monomials = polynomials.monomials(dim, degree)
    assert (np.abs(monomials.table(points)) <= monomials.weights + 1e-14).all()


# Pieces


def assert_tiling(pieces, roots, rng):
    """The shares are the volumes, they add up, and a random point lies in just one piece."""
    assert pieces.share == pytest.approx(np.abs(np.linalg.det(pieces.corners)), abs=1e-13)
    assert np.bincount(pieces.root, pieces.share, roots) == pytest.approx(np.ones(roots))
    solid = pieces[pieces.share > 1e-13]
    points = rng.dirichlet(np.ones(pieces.corners.shape[1]), 20)
    for inside in (points @ np.linalg.inv(solid.corners) > 0).all(axis=2).T:
        assert (np.bincount(solid.root[inside], minlength=roots) == 1).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_cuts_tile_their_roots(dim):
    rng, whole = np.random.default_rng(dim), Pieces.whole(40, dim, 2)
    plane = rng.normal(size=(40, dim + 1)) * (rng.random((40, dim + 1)) < 0.8)
    assert_tiling(bisected(whole, rng.integers(len(edges_of(dim)), size=40)), 40, rng)

    assert_tiling(cut_slabs(whole, rng.normal(size=plane.shape), 3), 40, rng)

    pieces, parents, values = cut(whole, plane)
    assert_tiling(pieces, 40, rng)
    assert values == pytest.approx(np.einsum("pcb,pb->pc", pieces.corners, plane[parents]))
    assert ((values >= 0).all(axis=1) | (values <= 0).all(axis=1)).all()

    band, sign = rng.random(40) / 2, rng.integers(2, size=40)
    outer, inner = cut_band(whole, plane, band, sign)
    assert_tiling(Pieces.join([outer, inner]), 40, rng)
    values = np.einsum("pcb,pb->pc", outer.corners, plane[outer.root])
    states = outer.states[np.arange(len(outer)), sign[outer.root]]
    assert (states[:, None] * values >= band[outer.root, None] - 1e-14).all()
    assert (inner.states == UNSET).all()
    assert (whole.states == UNSET).all()


def subdivided(formula, dim, cells=2, order=3, tolerance=1e-4, power=1):
    """Return the cells of the unit interval, square or cube, a code, and its leaves on them."""
    domain = dgapost.shape(("unit_interval", "unit_square", "unit_cube")[dim - 1], cells)
    simplices = Simplices.of_cells(Model(dgapost.Problem(), domain).bind(domain), {})
    code = Code(*traced(formula), dim, order)
    return simplices, code, subdivide(simplices, code, Aim(tolerance, power))


def check_leaves(tree, dim, rng, count):
    """Compare some leaves with the oracle, first of all those that inherit a sign."""
    simplices, code, leaves = subdivided(tree, dim, tolerance=1e-2)
    assert_tiling(leaves.pieces, len(simplices), rng)
    inherits = (leaves.pieces.states != UNSET).any(axis=1)
    rows = np.argsort(rng.random(len(leaves)) - 0.5 * inherits * rng.integers(2, size=len(leaves)))
    for row, corners in zip(rows[:count], simplices.physical(leaves.pieces[rows[:count]])):
        for barycentric in oracle.sample_points(rng, dim, 2)[: dim + 3]:
            point = [*oracle.point_of(barycentric, corners), 0, 0]
            try:
                truth = float(oracle.value(tree, point))
                miss = excess(truth, barycentric, code, leaves.models[row])
                miss -= 1e-11 * (1 + abs(truth))
                if not miss <= 0:
                    reach = simplices.corners[leaves.pieces.root[row]]
                    miss -= round_off(lambda p: oracle.value(tree, p), point, reach, truth)
            except oracle.NoValueError:
                continue
            assert miss <= 0, (tree, corners.tolist(), barycentric, truth, leaves.models[row])
    return inherits.sum()


@pytest.mark.parametrize(
    ("text", "dim"),
    [
        ("where(sin(9 * x) < x * x, 1, -x)", 1),
        ("where(x * x + y * y < 0.5 and sin(3 * x) > y, 1, -x)", 2),
        ("sqrt(max(0.4 - x * x - y * y, 0)) + atan2(y - x * x, x - 0.6)", 2),
        ("where(x * x + y * y + z * z < 0.5, 1, y)", 3),
    ],
)
def test_the_leaves_tile_the_cells_and_inherit_true_signs(text, dim):
    assert check_leaves(oracle.parse(text), dim, np.random.default_rng(4), 150) > 0


R2 = "((x - 0.4137) ** 2 + (y - 0.5821) ** 2)"
INTEGRALS = [
    ("sin(pi * x) * sin(pi * y)", 2, 4 / np.pi**2, 1e-3),
    ("where(x > 0.4 and y + x < 0.9, 8, 0)", 2, 1, 1e-13),
    (f"where({R2} < 0.09, 1, 0)", 2, 0.09 * np.pi, 1e-3),
    (f"where(sqrt({R2}) < 1e-3, 1e6, 0)", 2, np.pi, 1e-3),
    ("where(x * x + y * y + z * z < 0.5, 1, 0)", 3, np.pi / 6 * 0.5**1.5, 0.1),
    (f"1e8 * exp(-1e8 * {R2})", 2, np.pi, 1e-3),
    ("1e6 * exp(-1e12 * (x - 0.3) ** 2)", 1, np.sqrt(np.pi), 1e-3),
    ("where(x*x + y*y < 0.5, sqrt(0.5 - x*x - y*y), 0)", 2, np.pi / 6 * 0.5**1.5, 1e-2),
    ("x ** -0.5", 1, 2, 1e-3),
    ("abs(x - 0.3) ** -0.75", 1, 4 * (0.3**0.25 + 0.7**0.25), 1e-2),
    ("ln(x)", 1, -1, 1e-3),
    ("1 / sqrt(x * x + y * y)", 2, 2 * np.arcsinh(1), 1e-3),
    ("ln(x * x + y * y)", 2, np.log(2) - 3 + np.pi / 2, 1e-3),
    ("abs(x - 0.3) ** -0.5", 2, 2 * (0.3**0.5 + 0.7**0.5), 0.2),
    ("(x*x + y*y + z*z) ** -0.5", 3, 1.5 * np.log(2 + np.sqrt(3)) - np.pi / 4, 0.05),
]


@pytest.mark.parametrize(("text", "dim", "truth", "sharpness"), INTEGRALS)
def test_an_integral_lies_within_the_loose_part(text, dim, truth, sharpness):
    simplices, code, leaves = subdivided(text, dim)
    enclosure = Enclosure(leaves, code, len(simplices))
    stand_in = enclosure.stand_in(0, 2)
    integral = stand_in.coefficients[:, 0] @ simplices.measure
    doubt = stand_in.deviation.loose_mean @ simplices.measure
    assert not enclosure.unbounded.any()
    assert abs(integral - truth) <= doubt + 1e-13
    assert doubt <= sharpness * abs(truth)


@pytest.mark.parametrize(("text", "dim"), [("1 / x", 1), ("1 / (x * x + y * y)", 2)])
def test_a_pole_without_an_integral_is_unbounded(text, dim):
    simplices, code, leaves = subdivided(text, dim)
    unbounded = Enclosure(leaves, code, len(simplices)).unbounded[:, 0]
    assert (unbounded == (simplices.corners == 0).all(axis=2).any(axis=1)).all()


def graded_rule(breaks):
    """Return a rule on (0, 1) for functions that are smooth between some points."""
    nodes, weights = np.polynomial.legendre.leggauss(10)
    graded = [b + side * 0.5 ** np.arange(1, 46) for b in breaks for side in (-1, 1)]
    ends = np.unique(np.clip(np.concatenate([breaks, np.linspace(0, 1, 20), *graded]), 0, 1))
    half = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


@pytest.mark.parametrize("flatten", [None, 1, 0.5])
@pytest.mark.parametrize("tolerance", [0.3, 1e-4])
@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("exp(3 * x) * sin(9 * x)", lambda x: np.exp(3 * x) * np.sin(9 * x)),
        ("where(x * x < 0.09, 2, x)", lambda x: np.where(x < 0.3, 2, x)),
        ("sqrt(abs(x - 0.3))", lambda x: np.sqrt(np.abs(x - 0.3))),
        ("x ** -0.25", lambda x: x**-0.25),
    ],
)
def test_each_field_of_a_deviation_is_a_bound(text, function, tolerance, flatten):
    simplices, code, leaves = subdivided(text, 1, cells=1, tolerance=tolerance)
    stand_in = Enclosure(leaves, code, 1, pole_power=1.5).stand_in(0, 2)
    if flatten:
        stand_in = stand_in.flattened(np.array([True]), np.array([flatten]))
    bounds, (x, weights) = stand_in.deviation[0], graded_rule([0, 0.3])
    start, end = simplices.corners[0, :, 0]
    t = (x - start) / (end - start)
    basis = np.polynomial.legendre.legvander(2 * t - 1, 2) * np.sqrt([1, 3, 5])
    error = function(x) - basis @ stand_in.coefficients[0]

    def norm(values, power):
        return (weights @ np.abs(values) ** power) ** (1 / power) * (1 - 1e-9) - 1e-13

    # Whatever the split, what exceeds the bounded part belongs to the pole.
    assert norm(np.maximum(np.abs(error) - bounds.largest, 0), 1.5) <= bounds.pole
    assert norm(error, 1) <= bounds.mean + bounds.pole
    assert norm(error, 1.5) <= bounds.rms + bounds.pole
    assert bounds.pole > 0 or norm(error, 2) <= bounds.rms
    assert norm(error, 2) <= bounds.tail + bounds.loose_rms
    # Only the loose part has moments.
    assert bounds.degree == {None: 2, 1: 0, 0.5: -1}[flatten]
    moments = (weights * error) @ basis[:, : bounds.degree + 1]
    assert np.linalg.norm(moments) <= bounds.loose_rms + 1e-12
    assert (np.abs(moments) <= np.sqrt([1, 3, 5])[: len(moments)] * bounds.loose_mean + 1e-12).all()
    assert norm(error, 1) <= bounds.tail + bounds.loose_mean
    if tolerance < 0.1 and bounds.pole == 0:
        assert bounds.rms <= 1.1 * norm(error, 2)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_stand_in_is_near_the_projection(dim):
    simplices, code, leaves = subdivided("exp(2 * x) * sin(3 * y)", dim, cells=1, tolerance=1e-3)
    stand_in = Enclosure(leaves, code, len(simplices)).stand_in(0, 2)
    points, weights = basix.make_quadrature(simplices.frame.layout.mesh.basix_cell(), 20)
    barycentric, weights = np.column_stack([1 - points.sum(axis=1), points]), weights / sum(weights)
    x, basis = barycentric @ simplices.corners, polynomials.orthonormal(barycentric, 2)
    error = np.exp(2 * x[..., 0]) * np.sin(3 * x[..., 1]) - stand_in.coefficients @ basis.T
    bounds, rms = stand_in.deviation, np.sqrt(error**2 @ weights)
    assert (np.abs(error).max(axis=1) <= bounds.largest).all()
    assert (np.abs(error) @ weights <= bounds.mean).all()
    assert (rms <= bounds.rms).all()
    assert (bounds.rms <= 1.2 * rms).all()
    assert (np.abs(rms - bounds.tail) <= bounds.loose_rms).all()
    assert (np.linalg.norm((error * weights) @ basis, axis=1) <= bounds.loose_rms).all()


def all_leaves():
    """For some formulas, a row for each leaf of all ranks. Two cells leave a third rank empty."""
    found = []
    for text, dim, cells in (
        (f"where({R2} < 0.09, 1, x)", 2, 1),
        ("1 / sqrt(x * x + y * y) + sin(9 * y)", 2, 3),
        ("abs(x - 0.3) ** -0.5 + where(x * x < 0.5, 0, 1)", 1, 2),
        ("where(x + y < 0.7, exp(z), 0)", 3, 1),
    ):
        simplices, code, leaves = subdivided(text, dim, cells, tolerance=1e-3)
        Enclosure(leaves, code, len(simplices)).stand_in(0, 2)
        centres = simplices.physical(leaves.pieces).mean(axis=1)
        rows = np.column_stack([centres, leaves.models.rest, leaves.models.polynomial[:, :, 0]])
        rows = np.concatenate(simplices.comm.allgather(rows))
        found.append(rows[np.argsort(rows[:, :dim] @ [1, np.pi, np.e][:dim])])
    return found


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_leaves_are_the_same_on_any_number_of_ranks(ranks):
    for serial, parallel in zip(all_leaves(), on_ranks(ranks, all_leaves)):
        assert serial.shape == parallel.shape
        assert np.allclose(serial, parallel, rtol=1e-6, atol=1e-12)
