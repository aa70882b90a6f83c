"""Steps of the proofs that other terms would cover for, each in a case where it is sharp."""

from dataclasses import replace

import dolfinx
import numpy as np
import pytest
import ufl
from chosen import ONE, Case, Chosen, hat_lifting, put
from line import Line
from numpy.polynomial import Legendre
from test_cutoffs import Polynomials, bound, box, dual_norm, without_mean

import dgapost
from dgapost import Neumann, Problem, Robin
from dgapost.bounds import flux_terms, interval, representer
from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.energy import boundary_energies, cell_energies
from dgapost.bounds.integrals import Spread, spreads
from dgapost.bounds.missed import Missed, missed
from dgapost.bounds.oscillation import cell_action, missed_action, natural_action
from dgapost.enclosure.approximant import Deviation
from dgapost.forms import flux as flux_forms
from dgapost.forms.sharp import Terms
from dgapost.mesh.domain import layout_of

FREE, EXACT = (0, 0), 1 + 1e-7

PEAK = "(10*x^2 - 12*x + 3)"
"""The quadratic with the norm 1 that is largest at 0, where it is 3."""

SPIKE = "where(x < 1e-3, 1, 0)"

CONSTANT = Spread(np.ones(1), np.zeros(1), np.ones(1), 0)


def legendre(n):
    """Return the formula of Legendre's polynomial on (0, 1)."""
    powers = Legendre.basis(n, domain=[0, 1]).convert(kind=np.polynomial.Polynomial).coef
    return "(" + " + ".join(f"{c:.0f}*x^{power}" for power, c in enumerate(powers)) + ")"


def as_field(chosen, formula, degree=4):
    """Return a polynomial as a field on the level."""
    symbols = chosen.level.symbols
    field = symbols.field(("test", formula), symbols.element(degree))
    chosen.level = put(chosen.level, field, formula)
    return field


def exact_deviation(line, tail, loose, degree, pole=0):
    """Return the norms of e = tail + loose + pole, where the tail is orthogonal to P_degree."""

    def rms(values):
        return np.sqrt(line.dx @ values**2)

    e, loose = tail + loose, loose + pole
    norms = np.abs(e).max(), rms(e), line.dx @ np.abs(e), line.dx @ np.abs(pole + 0 * e), rms(tail)
    norms += degree, line.dx @ np.abs(loose), np.inf if np.any(pole) else rms(loose)
    return Deviation(*np.array(norms)[:, None])


PRODUCTS = {
    # The tail, the degree that it is orthogonal to, the loose part, the factor q, and its degree.
    "constant loose part": (0, 4, 1, PEAK, 2),
    "narrow loose part": (0, 4, SPIKE, PEAK, 2),
    "loose part like q": (0, 4, PEAK, PEAK, 2),
    "tail beyond the approximant": (legendre(5), 4, 0, legendre(5), 5),
    "tail of a mean": (legendre(1), 0, 0, legendre(1), 1),
    "tail like the density": (legendre(1), 0, 0, 2, 0),
    "tail and loose part": (legendre(5), 4, f"0.5*{legendre(1)}", 2, 0),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_what_a_product_misses(name, monkeypatch):
    tail, orthogonal, loose, factor, degree = PRODUCTS[name]
    case = Case(f=ONE, jumps=(1e-3,))
    line, chosen = Line(case), Chosen(case, monkeypatch)
    q = as_field(chosen, factor, degree)
    level, source = chosen.level, chosen.model.data.source
    tail, loose = line.of(tail)[0], line.of(loose)[0]
    level.premises.deviations[source, None] = exact_deviation(line, tail, loose, orthogonal)
    found = missed(level, level.premises, "product", lambda: source * q, degree=1)

    e = (tail + loose) * line.of(factor)[0]
    assert np.abs(e).max() <= EXACT * found.largest
    assert abs(line.dx @ e) <= EXACT * found.integral + 1e-12
    for density in line.of(0)[0], 100 * line.of(legendre(1))[0]:
        with_tail = np.hypot(np.sqrt(line.dx @ density**2), found.tail)
        assert np.sqrt(line.dx @ (density + e) ** 2) <= EXACT * (with_tail + found.norm)


def test_what_a_product_with_a_pole_misses(monkeypatch):
    case = Case(f=ONE, jumps=(1e-3,))
    line, chosen = Line(case), Chosen(case, monkeypatch)
    q = as_field(chosen, PEAK, 2)
    level, source = chosen.level, chosen.model.data.source
    pole = line.of(SPIKE)[0]
    level.premises.deviations[source, None] = exact_deviation(line, 0 * pole, 0 * pole, 4, pole)
    found = missed(level, level.premises, "product", lambda: source * q)
    assert line.dx @ np.abs(pole * line.of(PEAK)[0]) <= found.pole


@pytest.mark.parametrize("reaction", [0, 1e2], ids=["diffusion", "reaction"])
def test_the_action_of_a_pole(reaction, monkeypatch):
    """A load of 1 at the free end, less a constant that takes its mean away."""
    case = Case(c=reaction, left=FREE, right=FREE if reaction else 0)
    line, level = Line(case), Chosen(case, monkeypatch).level
    zero, one = np.zeros(1), np.ones(1)
    action = missed_action(
        level, Cutoffs(level.layout, level.premises), Missed(*[zero] * 3, one, one)
    )
    point = line.functional(at_ends=line.x == 0)
    assert line.dual_norm(point - line.functional(1)) <= action.local
    assert action.unsigned == 1


def test_the_action_of_a_constant_where_the_reaction_dominates(monkeypatch):
    case = Case(c=100, left=FREE, right=FREE)
    line, level = Line(case), Chosen(case, monkeypatch).level
    action = cell_action(level, Cutoffs(level.layout, level.premises), CONSTANT, np.zeros(1))
    assert action.signed == 0
    assert line.dual_norm(line.functional(1)) <= EXACT * action.local


def test_the_reaction_does_not_cover_a_mean_on_the_axis(monkeypatch):
    """There the local bound is for v - v_T alone, and may be small."""
    case = Case(K="x", c=1e4, left=FREE)
    level = Chosen(case, monkeypatch).level
    action = cell_action(level, Cutoffs(level.layout, level.premises), CONSTANT, np.zeros(1))
    assert action.signed == 1


def test_the_reaction_does_not_cover_a_mean_on_a_facet(monkeypatch):
    level = Chosen(Case(K=1e-4, c=1, right=FREE), monkeypatch).level
    (condition,), zero, one = level.premises.data.natural, np.zeros(1), np.ones(1)
    cutoffs = Cutoffs(level.layout, level.premises)
    action = missed_action(level, cutoffs, Missed(zero, one, one, zero, one), condition.part)
    assert cutoffs.reactive.all()
    assert action.unsigned == 1


def test_the_action_of_a_density_on_a_robin_facet():
    """The density x - 1/2 has the mean 0 there, so omega absorbs none of it."""
    boundary = {"top": Robin(coefficient=1e-6), "default": Neumann(0)}
    level, cutoffs = bound(Problem(boundary=boundary), box(2))
    (part,) = (c.part for c in level.premises.data.natural if c.name == "top")
    program = level.symbols.program("density", lambda: [level.symbols.x[0] - 0.5])
    (r,) = spreads(level, program, part)
    action, _ = natural_action(level, cutoffs, r, part, np.full(1, 1e-6))
    n = np.arange(1, 99, 2) * np.pi
    true = np.sqrt((8 / n**5 / np.tanh(n)).sum())
    assert true <= action.local.sum()


def test_the_residual_of_a_cell_with_hanging_nodes(monkeypatch):
    """The source has the mean 0 on the coarse cell, and is constant on each of its parts."""
    domain = dgapost.refine(box(2), [0], hanging=True)
    layout = layout_of(domain)
    parts = np.flatnonzero(layout.coarse == np.argmax(np.bincount(layout.coarse)))
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 0)))
    f.x.array[parts] = 1, -1
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 1)))
    problem = Problem(diffusion=1e-8, reaction=1, source=f, boundary={"default": Neumann(0)})
    estimate = dgapost.estimate(problem, domain, u, estimator="flux")
    # The solution is f, but for layers that hold under 1e-3 of its energy.
    assert 0.999 * np.sqrt(layout.volume[parts].sum()) <= estimate.total


def test_that_residual_takes_the_constant_of_the_coarse_cell():
    domain = dgapost.refine(box(2), [0], hanging=True)
    domain = dgapost.refine(domain, [0, 1], hanging=True)
    layout = layout_of(domain)
    level, cutoffs = bound(Problem(source="x + y"), domain)
    zero, x = level.symbols.constant(0), level.symbols.x
    terms = flux_forms.Terms(level.premises.data, zero, zero, zero * x, zero * x)
    action, _ = flux_terms.residual(level, level.premises, cutoffs, terms)
    for whole, corners in enumerate(layout.coarse_corners):
        cell = Polynomials(corners)
        true = dual_norm(cell.moments(lambda x: x.sum(axis=1))[1:], without_mean(cell.stiffness))
        assert true <= np.linalg.norm(action.local[layout.coarse == whole])
    assert np.bincount(layout.coarse).max() > 1


WEIGHTS = {
    "diffusion": (Case(K=ONE, approximants={"equation.diffusion": 0.1}), "x"),
    "diffusion too large": (Case(K=ONE, approximants={"equation.diffusion": 3}), "x"),
    "narrow diffusion": (Case(K=f"1e-6 + {SPIKE}", jumps=(1e-3,)), "10*x^3/3 - 6*x^2 + 3*x"),
    "reaction": (Case(K=1e-9, c=ONE, approximants={"equation.reaction": 0}), "x"),
    "narrow reaction": (
        Case(K=1e-9, c=SPIKE, jumps=(1e-3,), approximants={"equation.reaction": 0}),
        PEAK,
    ),
    "divergence": (Case(K=1e-9, b=f"-x*{ONE}", approximants={"equation.velocity": 0}), "x"),
    "Robin": (Case(K=1e-9, right=(ONE, 0), approximants={"boundary.right": 0}), "x"),
    "outflow": (Case(K=1e-9, b=ONE, right=FREE, approximants={"equation.velocity": 0}), "x"),
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_the_energy_with_a_poor_stand_in(name, monkeypatch):
    case, formula = WEIGHTS[name]
    line, chosen = Line(case), Chosen(case, monkeypatch)
    v = as_field(chosen, formula, 2 + (formula != PEAK))
    level = chosen.level
    (inside,) = cell_energies(level, level.premises, "test", lambda: [(ufl.grad(v), v)])
    energy = inside + boundary_energies(level, level.premises, "test", [v])[0]
    true = line.energy(line.of(formula)) ** 2
    assert energy.low <= EXACT * true
    assert true <= EXACT * energy.high


@pytest.mark.parametrize(
    ("diffusion", "factor", "p"),
    [(ONE, 0.1, 1), (ONE, 0.1, "2*x - 1"), (f"1 + 99*{SPIKE}", 1, PEAK)],
    ids=["mean", "fluctuation", "peak"],
)
def test_the_flux_that_the_stand_in_misses(diffusion, factor, p, monkeypatch):
    case = Case(K=diffusion, jumps=(1e-3,), approximants={"equation.diffusion": factor})
    line, chosen = Line(case), Chosen(case, monkeypatch)
    field = as_field(chosen, p, 2)
    level = chosen.level
    (approximant,) = level.over_cells(chosen.model.program("K", chosen.model.data.diffusion), 8)
    true = np.sqrt(line.dx @ ((line.K - approximant) ** 2 / line.K * line.of(p)[0] ** 2))
    found = representer.missed_flux(level, level.premises, "test", lambda: ufl.as_vector([field]))
    assert true <= EXACT * found


def leftover_of_nothing(case, monkeypatch):
    """Return ``leftover`` where rho is 0, and the true action of K s' + t."""
    line, chosen = Line(case), Chosen(case, monkeypatch)
    t, zero = (as_field(chosen, formula, 8) for formula in (case.t, 0))
    level, cutoffs = chosen.level, Cutoffs(chosen.level.layout, chosen.level.premises)
    terms = Terms(chosen.model.polynomial, zero, ufl.as_vector([t]))
    rho = representer.Part(ufl.as_vector([zero]), {zero: level.values[zero]})
    true = line.dual_norm(line.functional(flux=line.of(case.t)[0]))
    return representer.leftover(level, level.premises, cutoffs, terms, rho), true


def test_what_the_representer_leaves(monkeypatch):
    found, true = leftover_of_nothing(Case(K=0.01, right=FREE, t="x^2"), monkeypatch)
    assert true <= EXACT * found


def test_what_the_representer_leaves_on_the_axis(monkeypatch):
    found, true = leftover_of_nothing(Case(K="x", left=FREE, t="x*(1 - x)^7"), monkeypatch)
    assert true <= found


@pytest.mark.parametrize("p", [1, "x - x^2"], ids=["facets", "divergence"])
def test_a_flux_integrated_by_parts(p, monkeypatch):
    case = Case(K=1e-4, c=1, left=FREE, right=FREE)
    line, chosen = Line(case), Chosen(case, monkeypatch)
    field = as_field(chosen, p, 2)
    level = chosen.level
    cutoffs = Cutoffs(level.layout, level.premises)
    found = representer.by_parts(level, cutoffs, "test", lambda: ufl.as_vector([field]))
    assert line.dual_norm(line.functional(flux=line.of(p)[0])) <= found


def balls(case, monkeypatch):
    """Return the premises and the two hypercircles."""
    chosen, seen = Chosen(case, monkeypatch), []
    monkeypatch.setattr(
        "dgapost.goals.adjoint.enclose_goal",
        lambda *arguments: seen.extend(arguments) or interval.enclose_goal(*arguments),
    )
    chosen.goal()
    return seen[:3]


LIFTED = {
    "rho": Case(left=1, weight=1e-9, dual_t=1),
    "leftover": Case(
        K=ONE,
        left=1,
        right=FREE,
        weight=1e-9,
        z="x",
        dual_t=-0.1,
        approximants={"equation.diffusion": 0.1},
    ),
    "residual": Case(left=1, weight="1 - x"),
    "missed residual": Case(left=1, weight=f"(1 - x)*{ONE}", approximants={"goal.weight": 0}),
}


@pytest.mark.parametrize("name", LIFTED)
def test_the_adjoint_residual_at_the_lifting(name, monkeypatch):
    case = LIFTED[name]
    line, (premises, primal, dual) = Line(case), balls(case, monkeypatch)
    w, z, t = (line.of(formula) for formula in (case.lifting(), case.z, case.dual_t))
    true = line.dx @ ((line.of(case.weight)[0] - t[1]) * w[0] - (line.K * z[1] + t[0]) * w[1])
    level = dual.level.joined(primal.level)
    assert abs(true) <= EXACT * interval.lifted(level, premises, primal, dual).sum()


def test_the_width_holds_that_residual(monkeypatch):
    """With the lifting's energy taken out of the primal hypercircle, no other term is left."""
    case = LIFTED["residual"]
    line, (premises, primal, dual) = Line(case), balls(case, monkeypatch)
    primal = replace(primal, dirichlet=replace(primal.dirichlet, energy=np.zeros(1)))
    true = line.dx @ (line.of(case.weight)[0] * line.of(case.lifting())[0])
    assert primal.radius() == 0
    assert true <= EXACT * interval.enclose_goal(premises, primal, dual, 0).local.sum()


def test_that_residual_on_a_natural_boundary(monkeypatch):
    """A lifting reaches such a boundary in 3D alone. Here w = x does, and the residual is 1."""
    premises, primal, dual = balls(Case(right=FREE, weight=1, goal_end="right"), monkeypatch)
    w = replace(hat_lifting(primal.level, (0, 1)), trace=np.ones(1))
    primal = replace(primal, dirichlet=replace(primal.dirichlet, lifting=w))
    assert interval.lifted(dual.level, premises, primal, dual) >= 1


def test_that_residual_at_a_pole_of_the_weight(monkeypatch):
    case = Case(left=1, weight=ONE, jumps=(1e-3,), approximants={"goal.weight": 0})
    line, (premises, primal, dual) = Line(case), balls(case, monkeypatch)
    key, pole = (dual.terms.data.source, None), line.of(SPIKE)[0]
    premises.deviations[key] = exact_deviation(line, 0 * pole, 0 * pole, 4, pole)
    true = line.dx @ (pole * line.of(case.lifting())[0])
    assert true <= interval.lifted(dual.level, premises, primal, dual)
