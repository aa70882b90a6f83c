"""Goals beside a jump of Dirichlet data, and each step of Rellich's bound."""

import math
from dataclasses import replace

import numpy as np
import pytest
import ufl
from intervals import check, holds, square, steps
from support import TWO_AND_THREE, on_ranks

import dgapost
from dgapost import Dirichlet, Goal, InputError, Neumann, Problem
from dgapost.bounds import wall_flux as rellich
from dgapost.bounds.wall_flux import Gap, largest_flux, wall_flux
from dgapost.goals import adjoint

LID = Problem(boundary={"top": Dirichlet(100), "default": Dirichlet(0)})
LEFT = {"it": Goal(outflow="left")}


@pytest.mark.long
def test_the_lid_keeps_the_proof_of_its_mean():
    step = check(LID, square(), {"mean": (Goal(mean="default"), 25, 0.5)}, levels=9)
    assert not step.estimate.guaranteed
    assert step.history[-1]["balance"]["outflows"]["top"] is None
    assert step.history[-1]["balance"]["outflows"]["bottom"] > 0


@pytest.mark.long
def test_a_jump_within_a_side():
    """u is the angle about (0.3, 0). Its integral follows from y log(r^2) / 2 + x times it."""
    angle = "pi/2 - atan2(x - 0.3, y)"
    jumping = {"bottom": Dirichlet("where(x < 0.3, pi, 0)"), "default": Dirichlet(angle)}
    x, weights = np.polynomial.legendre.leggauss(200)
    y = (x + 1) / 2
    inner = [a * np.arctan2(y, a) + y * np.log(a**2 + y**2) / 2 for a in (0.7, -0.3)]
    truth = weights @ (inner[0] - inner[1]) / 2
    check(Problem(boundary=jumping), square(), {"it": (Goal(mean="default"), truth, 0.5)}, levels=5)


@pytest.mark.long
def test_an_outflow_that_ends_on_equal_data():
    check(Problem(source=1), square(), {"it": (Goal(outflow="left"), 0.25, 0.025)}, levels=6)


@pytest.mark.long
def test_both_kinds_in_space():
    cube = dgapost.shape("unit_cube", 4)
    check(Problem(source=1), cube, {"it": (Goal(outflow="left"), 1 / 6, 1)}, degree=1)
    check(LID, cube, {"it": (Goal(mean="default"), 100 / 6, 100)}, degree=1)


def test_the_flow_through_the_bottom_of_the_lid_is_estimated():
    odd = np.arange(1, 40, 2) * math.pi
    truth = 100 * float((8 / (odd * np.sinh(odd))).sum())
    run = steps(LID, square(), {"it": Goal(outflow="bottom")}, 4)
    for step, width in zip(run, (0.3, 0.1, 0.03, 0.02)):
        holds(step.goals["it"], truth, width, guaranteed=False)


@pytest.mark.parametrize(
    ("boundary", "place"),
    [
        (LID.boundary, r"\(0, 1\)"),
        ({"default": Dirichlet("where(y < 0.3, 1, 0)")}, r"\(0, 0\.375\)"),
    ],
    ids=["at a corner", "within a side"],
)
def test_an_infinite_outflow_is_refused_with_the_place(boundary, place):
    with pytest.raises(InputError, match=rf"goals\.it\.outflow is infinite: .* jump at {place}"):
        steps(Problem(boundary=boundary), square(), LEFT)


def widths():
    return [
        level["goals"]["it"] for level in steps(Problem(source=1), square(1), LEFT, 4)[-1].history
    ]


@pytest.mark.long
@pytest.mark.parametrize("ranks", TWO_AND_THREE)
def test_the_same_bound_on_any_ranks(ranks):
    for one, other in zip(widths(), on_ranks(ranks, widths), strict=True):
        assert other == pytest.approx(one, rel=1e-6)


NEUMANN = {"right": Neumann(0), "default": Dirichlet(0)}
OBSTACLES = {
    "natural": (Problem(source=1, boundary=NEUMANN), 1, "another condition is near"),
    "jump": (Problem(source=1, diffusion="where(x < y, 1, 2)"), 4, "the diffusion jumps"),
    "approximant": (Problem(source=1, diffusion="where(x + y < 0.1, 2, 1)"), 4, "too rough"),
    "reaction": (Problem(source=1, reaction="x^2"), 4, "too rough"),
    "pole": (Problem(source="1/hypot(x, y)^0.5"), 4, "too rough"),
}


@pytest.mark.long
@pytest.mark.parametrize("name", OBSTACLES)
def test_what_the_identity_does_not_cover_is_not_guaranteed(name):
    problem, n, reason = OBSTACLES[name]
    found = steps(problem, square(n), LEFT, degree=1)[0].goals["it"]
    assert not found.guaranteed
    assert any(reason in note for note in found.notes), found.notes


def captured(problem, monkeypatch, degree=1):
    """Return the premises, the hypercircle around u, and the adjoint's gap at the corner (0, 0)."""
    seen = []
    monkeypatch.setattr(adjoint, "wall_flux", lambda *a: seen.extend(a) or wall_flux(*a))
    steps(problem, square(), LEFT, degree=degree)
    premises, hypercircle, gap = seen
    low = hypercircle.level.layout.side_corners(gap.sides)[..., 1].max(axis=1) < 0.5
    return premises, hypercircle, Gap(gap.sides[low], gap.norm[low], gap.at_vertices[low])


def test_the_gap_is_half_a_basis_function(monkeypatch):
    """The vertex function of degree 2 has the square integral 2 h / 15."""
    gap = captured(Problem(source=1), monkeypatch)[2]
    assert gap.norm == pytest.approx([math.sqrt(2 / 15 / 4) / 2] * 2)


@pytest.mark.long
@pytest.mark.parametrize("carrier", ["potential", "error", "computed flux"])
def test_the_bound_holds_for_the_worst_gap(carrier, monkeypatch):
    """u = x y has the normal flux y on one side, whose square integral there is h^3 / 3."""
    premises, hypercircle, gap = captured(Problem(exact="x*y", source=0), monkeypatch, degree=2)
    worst, level, terms = (
        gap.norm.sum() * math.sqrt(0.25**3 / 3),
        hypercircle.level,
        hypercircle.terms,
    )
    s, t = level.values[terms.s], level.values[terms.t]
    if carrier == "computed flux":
        hypercircle, worst = (
            replace(hypercircle, level=level.given({terms.t: 100 * t})),
            100 * worst,
        )
    else:
        hypercircle = replace(hypercircle, level=level.given({terms.t: 0 * t}))
    if carrier == "error":
        program = level.symbols.program("test", lambda: [ufl.grad(terms.s) ** 2])
        rho = np.sqrt(level.over_cells(program, 2)[0])
        hypercircle = replace(hypercircle, level=hypercircle.level.given({terms.s: 0 * s}), rho=rho)
    assert worst <= wall_flux(premises, hypercircle, gap).bound <= 100 * worst


def test_the_flux_solves_its_inequality():
    for tangential, inside in ((1, 0), (0, 1), (0.3, 2)):
        x = largest_flux(tangential, inside)
        assert x**2 == pytest.approx(2 * inside + 2 * x * tangential + tangential**2)


@pytest.mark.parametrize("data", ["x + 2*y", "sin(x + 2*y)"], ids=["polynomial", "enclosed"])
def test_the_data_along_the_wall_count(data, monkeypatch):
    """m is h / sqrt(2) long at the corner and h at the next vertices: |m|^2 / m . n >= h."""
    premises, hypercircle, gap = captured(
        Problem(boundary={"default": Dirichlet(data)}), monkeypatch
    )
    seen, level = [], hypercircle.level
    if "sin" in data:  # Only the enclosure knows of the data then.
        hypercircle = replace(
            hypercircle,
            level=level.given({hypercircle.terms.s: 0 * level.values[hypercircle.terms.s]}),
        )
    monkeypatch.setattr(rellich, "largest_flux", lambda *a: seen.extend(a) or 0)
    wall_flux(premises, hypercircle, gap)
    y = np.linspace(0, 0.25, 1001)
    slopes = np.cos(y) ** 2 + 4 * np.cos(2 * y) ** 2 if "sin" in data else np.full(1, 5)
    assert 0.25 * 0.25 * slopes.mean() <= seen[0] ** 2 < 2


def test_the_load_counts(monkeypatch):
    premises, hypercircle, gap = captured(Problem(source=1), monkeypatch)
    seen, ones = [], np.ones(hypercircle.level.layout.owned)
    monkeypatch.setattr(rellich, "_volume_terms", lambda *_: (ones, 0 * ones, ones))
    monkeypatch.setattr(rellich, "largest_flux", lambda *a: seen.extend(a) or 0)
    patch = wall_flux(premises, hypercircle, gap).patch
    assert seen[1] >= patch.sum() > 0


DATA = {"k": 0, "b": 0, "c": 0, "f": 0}
INTEGRANDS = {
    "load": {"f": -1e3},
    "velocity": {"b": 1e3},
    "reaction": {"c": 1e3},
    "slope of K": {"k": -0.9},
    "stretch": {},
    "tensor": {},
}


@pytest.mark.long
@pytest.mark.parametrize("name", INTEGRANDS)
def test_the_integrand_of_the_identity(name, monkeypatch):
    """With s = 0, y is all error. m is constant, but where its derivative is the term."""
    diffusion = [[1, 0], [0, 50]] if name == "tensor" else "1 + k*x"
    terms = {"velocity": ["b", 0], "reaction": "c", "source": "f"}
    problem = Problem(diffusion=diffusion, **terms, parameters=DATA | INTEGRANDS[name])
    premises, hypercircle, _ = captured(problem, monkeypatch)
    level, data = hypercircle.level, premises.data
    level = level.given({hypercircle.terms.s: 0 * level.values[hypercircle.terms.s]})
    x = level.symbols.x
    matrix = {"stretch": [[1, 0], [0, -1]], "tensor": [[0, -1], [1, 0]]}.get(name, [[0, 0], [0, 0]])
    m, y = ufl.as_matrix(matrix) * x + ufl.as_vector([1, 0]), 0.03 + x[0] + x[1] / 7
    slope, K = ufl.grad(y), data.diffusion
    load = data.source - ufl.dot(data.velocity, slope) - data.reaction * y
    integrand = -load * ufl.dot(m, slope) + ufl.dot(K * slope, ufl.as_matrix(matrix).T * slope)
    integrand -= ufl.div(m * ufl.dot(K * slope, slope)) / 2
    energy = ufl.dot(K * slope, slope) + data.reaction * y**2
    true, energy = level.over_cells(level.symbols.program("test", lambda: [integrand, energy]), 4)
    corners = level.layout.corners @ np.transpose(matrix) + [1, 0]
    p, r, _ = rellich._volume_terms(premises, replace(hypercircle, level=level), corners)
    assert np.abs(true).max() > 1e-3
    assert (np.abs(true) <= (1 + 1e-9) * (p * np.sqrt(energy) + r * energy)).all()


def test_the_interval_holds_the_wall_flux(monkeypatch):
    def large(*arguments):
        return replace(wall_flux(*arguments), bound=1e3)

    monkeypatch.setattr(adjoint, "wall_flux", large)
    for problem, goals in ((Problem(source=1), LEFT), (LID, {"it": Goal(mean="default")})):
        found = steps(problem, square(), goals)[0].goals["it"]
        assert found.upper - found.lower >= 2e3
