import math

import numpy as np
import pytest
import ufl

import dgapost
from dgapost.calculus.program import Program
from dgapost.calculus.symbols import Symbols
from dgapost.mesh.reference import reference
from dgapost.problem.rewrite import without_overflow
from dgapost.problem.translate import Formulas

X, Y = 0.3, 0.7


def value(text, change=lambda e: e, **parameters):
    symbols = Symbols(reference("triangle"))
    expression = change(Formulas(symbols, parameters)("source", text))

    def leaf(leaf):
        return symbols.constants[leaf[1]] if leaf[0] == "Constant" else (X, Y)[leaf[2][0]]

    return Program([expression])(leaf)[0][0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2^3^2", 512),
        ("2**-x * y", 2**-X * Y),
        ("1 - x - y / 2 / 4", 1 - X - Y / 8),
        ("1/2 + 1e-1 + .5", 1.1),
        ("atan2(y, x) + min(x, y, 0.1) + max(x, y) + abs(x - y)", math.atan2(Y, X) + 1.2),
        ("where(0 < x < 0.2, 1, 2) + where(x < y and not y > 1, 10, 20)", 12),
        ("where(x > 1 or 1 < 2, tanh(x), 0)", math.tanh(X)),
        ("log(exp(x)) + erf(y) + sign(-x) + cos(pi)", X + math.erf(Y) - 2),
        ("0*x + (x - x)", 0),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


def test_parameters_may_be_formulas_in_any_order_and_have_any_name():
    parameters = {"r": "lambda * x", "lambda": "1e-3", "ε": 2}
    assert value("r * ε", **parameters) == pytest.approx(2e-3 * X)


def test_the_derivatives_of_a_steep_tanh_do_not_overflow():
    assert value("tanh(1e4 * x)", lambda e: without_overflow(e).dx(0).dx(0)) == 0


def test_programs_agree_with_ufl_on_tensor_algebra():
    def laplacian(u):
        matrix = ufl.as_matrix([[2 + u, 1], [1, 3]])
        return ufl.div(ufl.inv(matrix) * ufl.grad(u)) + ufl.det(matrix)

    u = laplacian(Formulas(Symbols(reference("triangle")), {})("u", "sin(x*y)"))
    assert value("sin(x*y)", laplacian) == pytest.approx(u((X, Y)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "expected a number"),
        ("x.real", "expected an operator"),
        ("2x", "such as \\*"),
        ("1,5", "Decimals take a point"),
        ("sin(x", "found the end"),
        ("sinn(x)", "Did you mean 'sin'"),
        ("z", "no coordinate z"),
        ("sin(x, y)", "takes \\(number\\)"),
        ("x < 1", "is a condition"),
        ("(x < 1) * 2", "where"),
        ("sqrt(-1)", "no finite real value"),
        ("x / 0", "no finite real value"),
        ("9^9^9", "no finite real value"),
        ("(-8)^0.5", "no finite real value"),
        ("(" * 500 + "x" + ")" * 500, "within each other"),
        ("x+" * 2500 + "x", "longer than 4000 characters"),
        ("x" + " " * 5000, "longer than"),
    ],
    ids=lambda text: text[:20],
)
def test_broken_formulas_name_the_cause(text, message):
    with pytest.raises(dgapost.InputError, match=f"source: .*{message}"):
        value(text)


@pytest.mark.parametrize("count", [16, 17, 70, 2000])
@pytest.mark.parametrize("words", ["+-", "*/"])
def test_long_sums_and_products_have_pythons_value(words, count):
    random = np.random.default_rng(count)
    terms = zip(random.choice(list(words), count - 1), random.choice(list("xy"), count - 1))
    text = "x" + "".join(word + name for word, name in terms)
    assert value(text) == pytest.approx(eval(text, {"x": X, "y": Y}), rel=1e-10, abs=0)


def test_long_lists_of_arguments_and_conditions():
    assert value(f"max({', '.join(f'x*{n % 97}' for n in range(500))})") == pytest.approx(96 * X)
    assert value(f"where({' or '.join(f'x > {n}' for n in range(200, -1, -1))}, 1, 2)") == 1


@pytest.mark.long
def test_a_source_of_70_terms_is_solved():
    problem = dgapost.Problem(source="+".join(f"{n}*x" for n in range(70)))
    goal = dgapost.Goal(mean="default", tolerance=1e-3)
    found = dgapost.solve(problem, dgapost.shape("unit_interval"), goals={"m": goal}).goals["m"]
    assert found.guaranteed and found.lower <= sum(range(70)) / 24 <= found.upper


def test_parameters_cannot_loop_or_explode():
    with pytest.raises(dgapost.InputError, match="through itself"):
        value("a", a="b + 1", b="a")
    with pytest.raises(dgapost.InputError, match="more than 5000 operations"):
        value("p0", **{f"p{i}": f"p{i + 1} * p{i + 1}" for i in range(25)}, p25="x")


@pytest.mark.long
def test_fuzzed_formulas_give_a_value_or_an_input_error():
    words = (
        "x y 0 1 2.5 1e308 pi + - * / ^ ( ) , < == and not sin( sqrt( ln( where( max( atan2( é ."
    )
    random, accepted = np.random.default_rng(1), 0
    for _ in range(20_000):
        text = " ".join(random.choice(words.split(), random.integers(1, 7)))
        try:
            value(text + ")" * (text.count("(") - text.count(")")))
            accepted += 1
        except dgapost.InputError:
            pass
    assert 1000 < accepted < 10_000
