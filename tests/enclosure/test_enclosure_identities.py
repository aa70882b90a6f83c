"""Algebra proves only what is true: that a formula vanishes, or that it is continuous."""

import numpy as np
import pytest
from enclosure_checks import traced

import dgapost
from dgapost.enclosure.identities import jumps, normal_jumps, simplified
from dgapost.enclosure.tape import Input, Tape
from dgapost.enclosure.trace import Tracer
from dgapost.problem.model import Model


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
        ("x + 1000000000000 - 999999999999 - x - 0.999", False),
        ("(y - 5000000.25) * (y - 5000000.75) - (y - 5000000.5) ** 2", False),
        ("(y - 5000000.1) * (y - 5000000.7) - (y - 5000000.4) ** 2", False),
        ("(y - 5000000.1) * (y - 5000000.7) - (y - 5000000.4) ** 2 + 0.09", True),
        ("(y - 5000000.1) * (y - 5000000.7) - (y - 5000000.4) ** 2 + 0.0901", False),
        ("((y - 5000000.1) * (y - 5000000.7) - (y - 5000000.4) ** 2) * (y - 5000000.3)", False),
        ("(x + y - 5500000.1) * (x + y - 5500000.7) - (x + y - 5500000.4) ** 2", False),
        ("(y - 5000000.1) ** 2 / 3 - (1 - 2 / 3) * (5000000.1 - y) ** 2", True),
        ("sin((y - 5000000.1) * (y - 5000000.7)) - sin((y - 5000000.4) ** 2)", False),
        ("(y - 5000000.1) ** 6 + 0.01 - (5000000.1 - y) ** 6", False),
        ("(y - 1e-9) * (y - 7e-9) - (y - 4e-9) ** 2", False),
        ("(y - 1e-9) * (y - 7e-9) - (y - 4e-9) ** 2 + 9e-18", True),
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
        ("x * exp(-ln(abs(x)))", False),
        ("where(x > 0, where(y > 2, sqrt((x + 1) - x - 2), 1), 0)", False),
        ("where(x < 1000.1, (x - 1000.1) ** 4 + 0.01, 0)", False),
        ("where(y < 0.5, (x - 1e6) ** 2, (x - 1e6) ** 2 + 0.01)", False),
        ("where(x < 0.5, (y - 5000000.1) * (y - 5000000.7), (y - 5000000.4) ** 2)", False),
        ("where(y < 5000000.1, (y - 5000000.4) ** 2, 0.09)", True),
        ("where(y < 5000000.1, (y - 5000000.4) ** 2, 0.0901)", False),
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
        (("where(max(x, 0) == 0, 1, 2)", "x"), False),
        (("where(sqrt(x * x) + x == 0, 1, 2)", "x"), False),
        (("where(atan2(x * x, x) == atan(x), 1, 2)", "x"), False),
        (("where(x < y, 1, 0)", "where(x < y, 1.000000001, 0)"), False),
        (("where(x * x + y * y < 1, y, 0)", "where(x * x + y * y < 1, x, 0)"), False),
        (("x / abs(x)", "y"), False),
    ],
    ids=lambda value: ", ".join(value) if isinstance(value, tuple) else None,
)
def test_only_a_tangential_jump_is_no_normal_jump(vector, continuous):
    assert (not normal_jumps(*traced(*vector))) == continuous


def test_a_field_may_vanish_on_a_region_at_whose_border_a_velocity_jumps():
    tape = Tape()
    field, two = tape.input(Input("field", "f", (), degree=1)), tape.number(2)
    assert normal_jumps(tape, [tape.switch("where", field, two, tape.one, two), tape.zero])


@pytest.mark.parametrize(
    ("velocity", "continuous"),
    [
        (["where(hypot(x, y) < 0.7, -y, 0)", "where(hypot(x, y) < 0.7, x, 0)"], True),
        (["where(abs(y - 0.5) < 0.3, 1, 2)", "0"], True),
        (["where(sqrt((x - 0.3)^2) + x - 0.3 == 0, 1, 2)", "0"], False),
    ],
    ids=["swirl", "shear", "jump"],
)
def test_deciding_ties_on_facets_neither_makes_nor_hides_a_normal_jump(velocity, continuous):
    domain = dgapost.shape("unit_square", 1)
    model = Model(dgapost.Problem(velocity=velocity), domain)
    tracer = Tracer(model.symbols.constants, centre=model.centre)
    slots = tracer(model.data.velocity)
    assert any(given.kind == "inward" for given in tracer.tape.inputs(slots))
    sign = tracer.tape.operands(slots[0])[0]
    assert (sign not in normal_jumps(tracer.tape, slots)) == continuous


def test_the_slope_of_a_kink_jumps():
    tape, (slope,) = traced("abs(x)", axis=0)
    assert jumps(tape, slope)


def test_a_constant_shear_along_any_line_is_no_normal_jump():
    for a, b, u, v in np.random.default_rng(0).normal(size=(20, 4)):
        along = f"where({a} * x + {b} * y < 0.3, {u}, {v})"
        assert not normal_jumps(*traced(f"{a} * 0.7 - {along} * {b}", f"{b} * 0.7 + {along} * {a}"))
