"""The approximants, and the bounds on what they miss, against closed forms and quadrature."""

import basix.ufl
import numpy as np
import pytest
from enclosure_checks import in_space, run, subdivided, traced, unit_cells

from dgapost.enclosure import polynomials
from dgapost.enclosure.approximant import Enclosure
from dgapost.enclosure.pieces import Pieces, cut
from dgapost.enclosure.subdivision import Leaves
from dgapost.enclosure.taylor import Code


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


@pytest.mark.long
@pytest.mark.parametrize(("text", "dim", "truth", "sharpness"), INTEGRALS)
def test_an_integral_lies_within_the_loose_part(text, dim, truth, sharpness):
    simplices, code, leaves = subdivided(text, dim)
    enclosure = Enclosure(leaves, code, len(simplices))
    approximant = enclosure.approximant(0, 2)
    integral = approximant.coefficients[:, 0] @ simplices.measure
    doubt = approximant.deviation.loose_mean @ simplices.measure
    assert not enclosure.unbounded.any()
    assert abs(integral - truth) <= doubt + 1e-13
    assert doubt <= sharpness * abs(truth)


def test_a_table_that_is_too_large_to_keep_gives_the_same_stand_in(monkeypatch):
    simplices, code, leaves = subdivided(f"where({R2} < 0.09, 1 + x, 0)", 2)
    keeping, streaming = (Enclosure(leaves, code, len(simplices)) for _ in range(2))
    kept = keeping.approximant(0, 2)
    monkeypatch.setattr("dgapost.enclosure.approximant.KEPT_NUMBERS", 0)
    streamed = streaming.approximant(0, 2)
    assert keeping._tables[2]
    assert not streaming._tables
    assert streamed.coefficients == pytest.approx(kept.coefficients, abs=1e-14)
    assert streamed.on_leaves == pytest.approx(kept.on_leaves, abs=1e-13)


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


def check_deviation(function, simplices, code, leaves, flatten):
    """Compare each field with quadrature on (0, 1). Return them, and the true root mean square."""
    approximant = Enclosure(leaves, code, 1, pole_power=1.5).approximant(0, 2)
    if flatten:
        approximant = approximant.flattened(np.array([True]), np.array([flatten]))
    bounds, (x, weights) = approximant.deviation[0], graded_rule([0, 0.3])
    start, end = simplices.corners[0, :, 0]
    t = (x - start) / (end - start)
    basis = np.polynomial.legendre.legvander(2 * t - 1, 2) * np.sqrt([1, 3, 5])
    error = function(x) - basis @ approximant.coefficients[0]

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
    return bounds, norm(error, 2)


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
    found = subdivided(text, 1, cells=1, tolerance=tolerance)
    bounds, rms = check_deviation(function, *found, flatten)
    if tolerance < 0.1 and bounds.pole == 0:
        assert bounds.rms <= 1.1 * rms


@pytest.mark.parametrize(
    ("text", "function", "cut_at", "flatten"),
    [
        pytest.param("x ** 3", lambda x: x**3, None, None, id="tail"),
        pytest.param("x ** 3", lambda x: x**3, 0.3, None, id="tail on pieces"),
        pytest.param("x ** 2", lambda x: x**2, None, 1, id="mean"),
        pytest.param("9 + x", lambda x: 9 + x, None, 0.5, id="multiple of the mean"),
        pytest.param("sign(x * x - 0.09)", lambda x: np.sign(x - 0.3), None, None, id="rest"),
        pytest.param("x ** -0.5", lambda x: x**-0.5, None, None, id="pole"),
    ],
)
def test_a_deviation_holds_where_one_part_is_all_of_it(text, function, cut_at, flatten):
    simplices, code = unit_cells(1, 1), Code(*traced(text), 1, 3)
    pieces = simplices.first_pieces(code)
    if cut_at:
        pieces = cut(pieces, simplices.corners[:, :, 0] - cut_at)[0]
    leaves = Leaves(pieces, simplices.enclose(code, pieces))
    check_deviation(function, simplices, code, leaves, flatten)


def test_the_range_on_a_root_holds_those_on_its_pieces():
    simplices, code, leaves = subdivided("sin(7 * x)", 1, cells=1)
    enclosure = Enclosure(leaves, code, len(simplices))
    assert len(leaves) > 4
    assert enclosure.low(0) <= -1
    assert enclosure.high(0) >= 1


def on_the_reference_simplex(text, dim):
    corners = in_space(*np.eye(dim + 1, dim, -1))
    return Leaves(Pieces.whole(1, dim, 0), run(Code(*traced(text), dim, 1), corners))


@pytest.mark.parametrize(
    ("base", "dim", "mean"),
    [
        ("x", 1, 2),
        ("x", 2, 8 / 3),
        ("x + y", 2, 4 / 3),
        ("x", 3, 16 / 5),
        ("x + y", 3, 8 / 5),
        ("x + y + z", 3, 6 / 5),
    ],
)
def test_the_norm_of_a_pole_is_its_integral(base, dim, mean):
    """The mean is that of base^(-1/2), integrated over the slices on which the base is constant."""
    for power in (1, 1.25):
        leaves = on_the_reference_simplex(f"({base}) ** {-0.5 / power}", dim)
        assert leaves.rest_norm(power) ** power == pytest.approx(mean)


@pytest.mark.parametrize(("text", "dim"), [("x ** -1.5", 1), ("(x + y) ** -2.5", 3)])
def test_a_pole_without_an_integral_has_no_norm(text, dim):
    assert on_the_reference_simplex(text, dim).rest_norm(1) == np.inf


@pytest.mark.parametrize("dim", [2, 3])
def test_the_stand_in_is_near_the_projection(dim):
    simplices, code, leaves = subdivided("exp(2 * x) * sin(3 * y)", dim, cells=1, tolerance=1e-3)
    approximant = Enclosure(leaves, code, len(simplices)).approximant(0, 2)
    points, weights = basix.make_quadrature(simplices.frame.layout.mesh.basix_cell(), 20)
    barycentric, weights = np.column_stack([1 - points.sum(axis=1), points]), weights / sum(weights)
    x, basis = barycentric @ simplices.corners, polynomials.orthonormal(barycentric, 2)
    error = np.exp(2 * x[..., 0]) * np.sin(3 * x[..., 1]) - approximant.coefficients @ basis.T
    bounds, rms = approximant.deviation, np.sqrt(error**2 @ weights)
    assert (np.abs(error).max(axis=1) <= bounds.largest).all()
    assert (np.abs(error) @ weights <= bounds.mean).all()
    assert (rms <= bounds.rms).all()
    assert (bounds.rms <= 1.2 * rms).all()
    assert (np.abs(rms - bounds.tail) <= bounds.loose_rms).all()
    assert (np.linalg.norm((error * weights) @ basis, axis=1) <= bounds.loose_rms).all()
