"""Enclosures flag each jump, and hold the limits at the ends of an edge."""

import math

import numpy as np
import oracle
import pytest
from enclosure_checks import (
    in_space,
    random_simplices,
    run,
    traced,
)

from dgapost.enclosure.identities import jumps
from dgapost.enclosure.taylor import Code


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
        ("where(x < 0.5, 1, 2)", (0, 1), (1, 2)),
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
    ids=str,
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


@pytest.mark.long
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
        "abs(2 * x - 1) + atan2(x - 0.5, -1)",
        "where(x < 0.5, atan2(x - 0.5, -1), pi)",
        "where(x * x < 0.25, atan2(x * x - 0.25, -1), pi)",
        "atan(1 / (x * x - 0.25))",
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


HALF_TRIANGLE = ((0.5, 0), (0.5, 1), (1, 0))


@pytest.mark.parametrize(
    ("text", "corners"),
    [
        pytest.param("where(x < 0.5, 0, 1)", (0.5, 1), id="condition"),
        pytest.param("where(x * x < 0.49, 0, 1)", (0.5, 0.7), id="within round-off"),
        pytest.param("(x - 0.5) / abs(x - 0.5)", HALF_TRIANGLE, id="quotient"),
        pytest.param("(x - 0.5) / abs(x - 0.5) * (1 + y)", HALF_TRIANGLE, id="product"),
        pytest.param("1 + atan(1 / (x - 0.5)) + y", HALF_TRIANGLE, id="sum"),
        pytest.param(
            "where((x - 0.5) / abs(x - 0.5) > 0, 1, 0) + sqrt(abs(x - 0.5))",
            HALF_TRIANGLE,
            id="in a sign",
        ),
        pytest.param("atan2(y, x)", ((-1, 0), (-1, 1), (-2, 1)), id="cut"),
        pytest.param("atan2(y ** 3, x)", ((-1, 0), (-1, 1), (-2, 1)), id="curved cut"),
        pytest.param("atan2(y, x)", ((0, 0), (1, 1)), id="origin"),
    ],
)
def test_a_jump_across_the_boundary_is_flagged(text, corners):
    assert watched_run(text, in_space(*corners)).touches


def test_a_jump_is_flagged_where_its_sign_is_inherited():
    """The band between two such pieces may be too thin to be a piece itself."""
    tape, (slot,) = traced("where(x * x < 0.25, 0, 1)")
    code, sides = Code(tape, [slot], 1, 3, jumps(tape, slot)), np.array([[-1], [1]])
    x = np.array([[0.4, 0.5 - 1e-14], [0.5 + 1e-14, 0.6]])
    models = code.run([x], [x.max(axis=1)], sides)
    assert models.low[:, 0].tolist() == [0, 1]
    assert models.touches.any()


def test_a_jump_in_a_branch_that_is_not_run_is_flagged():
    kinks = " + ".join(f"abs(exp(x + {k}) - {np.exp(1.05 * k)})" for k in range(1, 8))
    tape, (rough, jump, x) = traced(kinks, "where(x < 0.75, 0, 1e9)", "x - 0.5")
    slot = tape.switch("where", x, rough, rough, jump)
    code = Code(tape, [slot], 1, 3, jumps(tape, jump))
    models = run(code, in_space(0, 1))
    assert models.open
    assert models.touches
    assert models.ends[0, 1, 0] <= 1e9 <= models.ends[0, 1, 1]
