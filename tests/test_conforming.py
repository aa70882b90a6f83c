import dolfinx
import numpy as np
import pytest
import ufl
from random_problems import distorted_box
from support import column, once, run, slope

import dgapost
from dgapost import Dirichlet, Method, Neumann, Problem, Robin
from dgapost.calculus.functional import Functional
from dgapost.calculus.program import Program
from dgapost.estimators import bubbles, error_dominated, stars
from dgapost.methods.scheme import Solution

P1 = Method("conforming")


@pytest.mark.parametrize(
    ("shape", "degree"), [("unit_interval", 2), ("unit_square", 3), ("unit_cube", 1)]
)
def test_orders_of_convergence(shape, degree):
    boundary = {"left": Dirichlet("exact"), "right": Robin(coefficient=2, value="exact")}
    problem = Problem(
        diffusion="1 + x",
        reaction=2,
        exact="sin(2*x + y)" if shape != "unit_interval" else "sin(2*x)",
        boundary=boundary | {"default": Neumann("exact")},
    )
    steps = [
        once(
            problem,
            dgapost.shape(shape, n),
            method=Method("conforming", degree),
            estimator="residual",
        )
        for n in (4, 8)
    ]
    for values in [s.error for s in steps], [s.estimate.total for s in steps]:
        assert slope([4, 8], values) == pytest.approx(-degree, abs=0.2)


def random_element_of_s_tilde(dim, kappa_h):
    """A functional with a P1 density on each cell and a constant one on each facet."""
    random = np.random.default_rng(dim)
    domain = distorted_box(random, dim)
    problem = Problem(reaction=(kappa_h * domain.num_cells ** (1 / dim)) ** 2, source=1)
    solution = once(problem, domain, method=P1, estimator="residual")._solution
    estimation = error_dominated.Estimation(solution.scheme, dgapost.Estimator())
    level, symbols, layout = solution.level, solution.scheme.symbols, solution.level.layout
    r = symbols.field("r", symbols.element(1))
    cells = random.normal(size=(layout.owned, dim + 1))
    level.set(r, cells)
    shares, sides = random.normal(size=cells.shape), {}
    for facet in range(dim + 1):
        density = symbols.field(("j", facet))
        level.set(density, shares[:, facet])
        level.sides[100 + facet] = level.owned * (dim + 1) + facet
        sides[100 + facet] = Program([density])
    functional = Functional(Program([r, ufl.zero(dim)]), sides, 1)
    facets = layout.over_both_sides(shares.ravel()).reshape(cells.shape)
    return estimation, level, functional, bubbles.Projected(cells, facets)


@pytest.mark.parametrize("kappa_h", [1e-2, 1, 1e2, 1e4])
@pytest.mark.parametrize("dim", [2, 3])
def test_bi_orthogonality(dim, kappa_h):
    """(3.12) says that Pi returns the coefficients of any element of S~."""
    estimation, level, functional, given = random_element_of_s_tilde(dim, kappa_h)
    theta = estimation.squeeze(level)
    assert (theta.max() < 0.1) == (kappa_h > 1)
    found = bubbles.project(level, functional, theta)
    assert found.cells == pytest.approx(given.cells, abs=1e-10)
    assert found.facets == pytest.approx(given.facets, abs=1e-10)


@pytest.mark.parametrize("kappa_h", [1e-2, 3, 1e2])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_star_indicators_bound_the_dual_norms(dim, kappa_h):
    estimation, level, functional, given = random_element_of_s_tilde(dim, kappa_h)
    nothing = bubbles.Projected(0 * given.cells, 0 * given.facets)
    below = stars.oscillation(Solution(estimation.scheme, level, 0), functional, nothing)
    above = estimation.indicators(level, given)
    assert (below <= above).all()
    assert below.sum() > 0


@pytest.mark.parametrize("kappa_h", [1e-2, 1, 1e4])
@pytest.mark.parametrize("dim", [2, 3])
def test_invariance(dim, kappa_h, monkeypatch):
    """(3.10a): for f = L(V) the estimate vanishes, and (1.2) does not."""
    monkeypatch.setattr(bubbles, "as_projected", lambda *_: None)
    domain, kappa = dgapost.shape(("unit_square", "unit_cube")[dim - 2], 3), 3 * kappa_h
    v = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1)))
    v.interpolate(lambda x: np.prod(np.sin(np.pi * x[:dim]), axis=0) * (1 + x[0]))
    problem = Problem(
        reaction=kappa**2,
        source=dolfinx.fem.Constant(domain.mesh, kappa**2 * 1.0) * v,
        source_divergence=-ufl.grad(v),
    )
    new, classical = (
        once(problem, domain, method=P1, estimator=name) for name in ("error-dominated", "residual")
    )
    assert new.solution.x.array == pytest.approx(v.x.array, abs=1e-11)
    assert new.estimate.total < 1e-11 * (1 + kappa)
    assert classical.estimate.total > 1e5 * new.estimate.total


def test_the_short_cut_for_discrete_data_gives_what_pi_gives(monkeypatch):
    problem = Problem(
        reaction=400,
        source="x",
        source_divergence=["where(y < 0, 1, 0)", "where(y < 0, 2, 0)"],
        interface_source={"line": 3},
        boundary={"left": Neumann(1), "default": Dirichlet(0)},
    )
    domain = dgapost.shape("split_square", 3)
    short = once(problem, domain, method=P1, estimator="error-dominated")
    monkeypatch.setattr(bubbles, "as_projected", lambda *_: None)
    full = once(problem, domain, method=P1, estimator="error-dominated")
    assert full.estimate.parts == pytest.approx(short.estimate.parts, abs=1e-11)


@pytest.mark.parametrize("marking", ["uniform", "doerfler"])
def test_the_effectivity_is_robust_in_kappa(marking):
    ratios = []
    for kappa in 1, 1e2, 1e4, 1e6:
        settings = f"parameters.kappa={kappa}", f"adapt.marking={marking}", "adapt.max_dofs=1000"
        levels = run("reaction_layers", *settings).history
        ratios += [(x["parts"]["star"] + x["parts"]["oscillation"]) / x["error"] for x in levels]
    assert max(ratios) < 5 * min(ratios)


def test_the_true_error_counts_a_layer_that_no_quadrature_point_meets():
    # With f = 0, U = 0 and u is the layer exp(-kappa x), whose energy is kappa.
    problem = Problem(
        reaction=1e12, source=0, exact="exp(-1e6*x)", boundary={"default": Dirichlet(0)}
    )
    step = once(problem, dgapost.shape("unit_square", 4), method=P1, estimator="residual")
    assert step.error == pytest.approx(1e3, rel=1e-3)


@pytest.mark.parametrize("name", ["residual", "error-dominated"])
def test_a_line_source_converges(name):
    last = run("line_source", f"estimator.name={name}", "adapt.max_dofs=3000")
    for key in "error", "estimate":
        rate = slope(column(last, "dofs")[3:], column(last, key)[3:])
        assert rate == pytest.approx(-0.5, rel=0.15)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("equation.interface_source={left = 1}", "lies on the boundary"),
        ("equation.interface_source={lime = 1}", "Did you mean 'line'"),
        ("equation.interface_source=1", "must be a table"),
        ("equation.interface_source={line = 1, 5 = 2}", "overlaps"),
        ("method.name=sipg", "conforming"),
        ("method.penalty=3", "does not apply"),
    ],
)
def test_refusals(setting, message):
    with pytest.raises(dgapost.InputError, match=message):
        run("line_source", setting)
