"""What the premises prove of the data, against dense samples."""

import numpy as np
import pytest
import scipy.integrate
import ufl
from true_lifting import evaluate, sector_rule

import dgapost
from dgapost import Dirichlet, Goal, Neumann, Problem, Robin
from dgapost.bounds.interval import enclose_goal
from dgapost.bounds.premises.axis import MEAN_INVERSE_ROOT, find_axis
from dgapost.bounds.premises.datum import POLE_POWER
from dgapost.bounds.premises.model import EnclosedModel
from dgapost.calculus.rules import Rule
from dgapost.problem.model import Model

SHAPES = "unit_interval", "unit_square", "unit_cube"


def bound(dim=2, n=1, **problem):
    domain = dgapost.shape(SHAPES[dim - 1], n)
    return EnclosedModel(Model(Problem(**problem), domain), 1).bind(domain)


def lattice(count=200):
    """Return the barycentric centres of count^2 equal triangles."""
    i, j = np.nonzero(np.add.outer(np.arange(count), np.arange(count)) < count)
    upright = np.column_stack([i, j])
    points = np.vstack([upright + 1 / 3, upright[i + j < count - 1] + 2 / 3]) / count
    return np.column_stack([1 - points.sum(axis=1), points])


def sampled(level, formula):
    """Return a formula's values on the lattice: (cell, point, ...)."""
    return evaluate(formula, lattice() @ level.layout.corners)


def on_lattice(level, expression):
    program = level.symbols.program(object(), lambda: [expression])
    return level.points(Rule(lattice()[:, 1:]), level.owned).run(program)[0].T


def approximant(level, name):
    """Return the values of one of the polynomials that the bounds compute with."""
    return on_lattice(level, getattr(level.premises.data, name))


def as_matrices(values):
    return values if values.ndim == 4 else values[..., None, None] * np.eye(2)


def assert_above(bounds, true, slack):
    assert (true <= bounds * (1 + 1e-9)).all()
    assert (bounds <= slack * true + 1e-12).all()


def symmetric(a, b, c):
    return [[a, b], [b, c]]


@pytest.mark.long
@pytest.mark.parametrize(
    "diffusion",
    [
        pytest.param("2 + sin(3*x + y)", id="scalar"),
        pytest.param(symmetric(4, "2*x - 1", 4), id="spread"),
        pytest.param(symmetric("1 + x/9", "3 + y/99", "900 - 50*y"), id="anisotropic"),
        pytest.param(symmetric("2 + sin(3*x)", "where(y < 0.3, 0.5, 0)", 3), id="rough"),
        pytest.param(symmetric("1 / (1 + y/9)", 0, "900*(1 + y/9)"), id="cofactors"),
        pytest.param(symmetric(2, 1, 3), id="constant"),
        pytest.param(
            "where(abs(x - 0.3) < 0.004, 0.1, where(abs(y - 0.3) < 0.004, 9, 1))", id="strip"
        ),
    ],
)
def test_the_eigenvalues_of_the_diffusion(diffusion):
    level = bound(diffusion=diffusion)
    values = np.linalg.eigvalsh(as_matrices(sampled(level, diffusion)))
    assert not level.premises.doubts
    assert_above(level.premises.diffusion.greatest, values.max(axis=(1, 2)), 1.5)
    assert_above(1 / level.premises.diffusion.least, 1 / values.min(axis=(1, 2)), 1.5)


def test_the_least_eigenvalue_by_the_trace_of_the_inverse_in_3d():
    diffusion = [["1 + x/9", 0, 0], [0, "50 + 900*y", 1], [0, 1, "900 - 800*z"]]
    level = bound(3, diffusion=diffusion)
    true = np.linalg.eigvalsh(evaluate(diffusion, level.layout.corners)).min(axis=(1, 2))
    assert (level.premises.diffusion.least > 0).all()
    assert (level.premises.diffusion.least <= true).all()


JUMP = "where(x < 0.4, 0.01, 0.09)"


@pytest.mark.long
@pytest.mark.parametrize(
    ("diffusion", "slack"),
    [
        pytest.param("where(x < 0.4, 0.04, 0.05)", 1.01, id="small_jump"),
        pytest.param(JUMP, 1.01, id="large_jump"),
        pytest.param(symmetric("where(x < 0.4, 1, 1.2)", 0, 50), 1.01, id="anisotropic"),
        pytest.param(
            symmetric("where(x < 0.4, 1, 1e4)", 0, "where(x < 0.4, 1, 1e4)"),
            1.5,
            id="high_contrast",
        ),
        pytest.param(symmetric(JUMP, f"0.9*{JUMP}", JUMP), 20, id="tensor"),
        pytest.param(symmetric(1, "where(x < 0.4, 0.1, 0)", 1), 1.6, id="off_diagonal"),
        pytest.param(symmetric(1, 0, "where(x < 0.4, 1, 90)"), 20, id="one_entry"),
        pytest.param(symmetric(f"1e3*{JUMP}", 0, f"1e3*{JUMP}"), 1.5, id="diagonal"),
        pytest.param("3 + sin(5*x*y)", 9, id="smooth"),
    ],
)
def test_what_the_stand_in_misses_of_the_diffusion(diffusion, slack):
    level = bound(diffusion=diffusion)
    k, bounds = as_matrices(sampled(level, diffusion)), level.premises.diffusion
    e = k - as_matrices(approximant(level, "diffusion"))
    miss = np.abs(np.linalg.eigvalsh(e)).max(axis=2)
    relative = np.linalg.eigvalsh(e @ np.linalg.solve(k, e)).max(axis=2)
    assert_above(bounds.largest_miss, miss.max(axis=1), slack)
    assert_above(bounds.mean_miss, miss.mean(axis=1), slack)
    assert_above(bounds.largest_relative_miss, np.sqrt(relative.max(axis=1)), slack)
    assert_above(bounds.relative_miss, np.sqrt(relative.mean(axis=1)), slack)


@pytest.mark.parametrize("contrast", [3, 900])
def test_a_rough_diffusion_gets_the_geometric_mean_of_its_means(contrast):
    diffusion = f"where(x < 0.4, 1, {contrast} + y/99)"
    level = bound(diffusion=diffusion)
    k = sampled(level, diffusion)
    between = np.sqrt(k.mean(axis=1) / (1 / k).mean(axis=1))
    assert np.abs(approximant(level, "diffusion") / between[:, None] - 1).max() < 0.01


def test_the_stand_in_for_a_reaction_keeps_its_sign():
    assert approximant(bound(reaction="where(x < 0.4, 0, exp(y))"), "reaction").min() > 0


@pytest.mark.parametrize(
    ("reaction", "velocity", "divergence"),
    [
        pytest.param(5, [3, -4], 0, id="constant"),
        pytest.param("5 + 9*y", ["-3 - 4*x", "-4 - 2*y"], -6, id="compressed"),
        pytest.param("7 + y/9", ["4*x^2", "1 + y"], "8*x + 1", id="expanding"),
        pytest.param("where(abs(x - 0.3) < 0.01, 1, 9)", [0, 0], 0, id="strip"),
    ],
)
def test_the_bounds_on_the_reaction_and_the_velocity(reaction, velocity, divergence):
    level = bound(reaction=reaction, velocity=velocity)
    bounds, mu = level.premises.reaction, sampled(level, f"{reaction} - ({divergence})/2")
    assert not level.premises.doubts
    assert_above(1 / bounds.least, 1 / mu.min(axis=1), 1.5)
    assert_above(bounds.greatest, mu.max(axis=1), 1.5)
    assert_above(bounds.speed, np.linalg.norm(sampled(level, velocity), axis=2).max(axis=1), 1.5)
    assert_above(bounds.compression, np.abs(sampled(level, divergence)).max(axis=1), 1.5)


@pytest.mark.parametrize(
    ("alpha", "flow"),
    [
        pytest.param(2, 3, id="constant"),
        pytest.param(0, "3*x", id="outflow"),
        pytest.param("3*x", "-3*x", id="inflow"),
        pytest.param("1.6 + x/99", -3, id="weak_inflow"),
        pytest.param("-1.4 + x/99", 3, id="negative_coefficient"),
        pytest.param("where(abs(x - 0.3) < 0.01, 1, 9)", "3 + x/9", id="strip"),
    ],
)
def test_the_bounds_on_a_robin_boundary(alpha, flow):
    boundary = {"top": Robin(coefficient=alpha), "default": Dirichlet(0)}
    level = bound(velocity=[0, flow], boundary=boundary)
    bounds, (side,) = level.premises.natural, level.sides[level.premises.data.natural[0].part]
    x = np.linspace(1e-12, 1, 1000)[:, None]
    omega, flow = evaluate(f"{alpha} + ({flow})/2", x), evaluate(flow, x)
    assert not level.premises.doubts
    assert omega.min() / 1.2 - 1e-9 <= bounds.least[side] <= omega.min()
    assert_above(bounds.greatest[side], omega.max(), 1.2)
    assert_above(bounds.outflow[side], (flow**2 / (4 * omega)).max(), 1.2)


@pytest.mark.parametrize(
    ("name", "formula", "problem"),
    [
        pytest.param("source", "sin(9*x)", {"source": "sin(9*x)"}, id="source"),
        pytest.param("reaction", "2 + sin(9*x)", {"reaction": "2 + sin(9*x)"}, id="reaction"),
        pytest.param("diffusion", "3 + sin(9*x)", {"diffusion": "3 + sin(9*x)"}, id="diffusion"),
        pytest.param("velocity", ["sin(9*y)", 0], {"velocity": ["sin(9*y)", 0]}, id="velocity"),
        pytest.param(
            "divergence",
            "9*cos(9*x)",
            {"velocity": ["sin(9*x)", 0], "reaction": 9},
            id="divergence",
        ),
    ],
)
def test_each_stand_in_in_the_cells_has_its_deviation(name, formula, problem):
    level = bound(**problem)
    e = np.abs(sampled(level, formula) - approximant(level, name)).reshape(2, -1).max(axis=1)
    found = ufl.algorithms.extract_coefficients(getattr(level.premises.data, name))
    deviations = [level.premises.deviations.get((symbol, None)) for symbol in found]
    assert deviations != [None]
    assert_above(deviations[0].largest, e, 30)


@pytest.mark.parametrize("name", ["value", "coefficient", "flow"])
def test_each_stand_in_on_the_boundary_has_its_deviation(name):
    given = {"value": 0, "coefficient": 1, "flow": 0} | {name: "3 + sin(9*x)"}
    top = Robin(coefficient=given["coefficient"], value=given["value"])
    level = bound(velocity=[0, given["flow"]], boundary={"top": top, "default": Dirichlet(0)})
    data, (condition,) = level.premises.data, level.premises.data.natural
    symbol = data.given_flow if name == "flow" else getattr(condition, name)
    points = level.side_points(40, level.sides[condition.part])
    (values,) = points.run(level.symbols.program(object(), lambda: [symbol]))
    e = np.abs(3 + np.sin(9 * points.x[0]) - values).max()
    assert (symbol, condition.part) in level.premises.deviations
    assert_above(level.premises.deviations[symbol, condition.part].largest, e, 30)


def test_a_goals_weight_has_its_deviation(monkeypatch):
    seen = []
    monkeypatch.setattr(
        "dgapost.goals.adjoint.enclose_goal",
        lambda *arguments: seen.extend(arguments) or enclose_goal(*arguments),
    )
    goal, once = Goal(weight="sin(9*x)"), dgapost.Adapt(max_levels=1)
    dgapost.solve(Problem(source=1), dgapost.shape("unit_square", 1), goal=goal, adapt=once)
    premises, _, dual, _ = seen[:4]
    symbol, level = dual.terms.data.source, dual.level
    assert (symbol, None) in premises.deviations
    e = np.abs(sampled(level, "sin(9*x)") - on_lattice(level, symbol))
    assert_above(premises.deviations[symbol, None].largest, e.max(axis=1), 30)


def test_a_pole_is_measured_in_the_norm_that_its_constant_needs():
    # This is nearly too steep for L^p, so most of its norm lies in the last piece.
    p = POLE_POWER[2, 1]
    power = 0.999 / p
    level = bound(boundary={"top": Neumann(f"x^-{power}"), "default": Dirichlet(0)})
    (condition,) = level.premises.data.natural
    e = level.premises.deviations[condition.value, condition.part]
    points = level.side_points(40, level.sides[condition.part])
    (values,) = points.run(level.symbols.program(object(), lambda: [condition.value]))
    bounded = e.largest.item() + 2 * np.abs(values).max()

    def excess(s):
        """The p-th power of what the bounded parts leave of the datum, times dx / ds at e^-s."""
        return (1 - bounded * np.exp(-power * s)) ** p * np.exp((power * p - 1) * s)

    assert_above(
        e.pole, scipy.integrate.quad(excess, np.log(bounded) / power, 2e4)[0] ** (1 / p), 2
    )


def mean_inverse_root(dim):
    if dim == 0:
        return 1
    points, weights = sector_rule(dim, 10, 2)
    return weights @ points[:, 0] ** -0.5


def test_the_mean_inverse_root_of_a_barycentric_coordinate():
    assert pytest.approx([mean_inverse_root(dim) for dim in range(4)], 1e-4) == MEAN_INVERSE_ROOT


def along_rays(dim, part_dim):
    """Integrate p^(1/2) (tau (1 - tau))^(-1/4), where p is the density of (1 - tau) x + tau y.

    x is uniform in a simplex of ``part_dim``, and y in the cell. The density is taken at the centre
    of the first, by counting the x from which a y leads there.
    """
    x = np.random.default_rng(0).dirichlet(np.ones(part_dim + 1), 20_000)
    angles = (np.arange(400) + 0.5) / 400 * np.pi / 2
    tau, weights = np.sin(angles) ** 4, 2 * np.pi * np.sin(angles) ** 3 * np.cos(angles) / 400
    share = (np.outer(1 - tau, x.max(axis=1)) <= 1 / (part_dim + 1)).mean(axis=1)
    return weights @ np.sqrt(share / tau**dim / np.sqrt(tau * (1 - tau)))


@pytest.mark.parametrize(
    ("dim", "diffusion"),
    [
        pytest.param(1, "x*(1 + 99*x) / 1e4", id="1d"),
        pytest.param(2, "(x + 90*y) / 1e4", id="2d"),
        pytest.param(3, "(x + y + z) / 1e4", id="3d"),
    ],
)
def test_the_constants_on_an_axis_cover_each_step_of_their_proof(dim, diffusion):
    boundary = {"right": Dirichlet(0), "default": Neumann(0)}
    level = bound(dim, 1 if dim > 1 else 4, diffusion=diffusion, boundary=boundary)
    axis, layout, points = level.premises.axis, level.layout, sector_rule(dim, 6, 3)[0]
    assert len(axis.cells) and not level.premises.doubts
    in_cell, on_side = (along_rays(dim, j) * mean_inverse_root(j) ** 0.5 for j in (dim, dim - 1))
    for cell, own, on_sides in zip(axis.cells, axis.in_cell, axis.on_sides):
        below = (evaluate(diffusion, points @ layout.corners[cell])[:, None] / points).min(axis=0)
        factor = layout.diameter[cell] * (mean_inverse_root(dim) / layout.volume[cell]) ** 0.5
        assert_above(own, 0.999 * factor * in_cell / below.max() ** 0.5, 2.5)
        for constant, facet in zip(on_sides, level.cell.facets):
            if layout.corners[cell, facet].any():
                true = factor * on_side / (below.max() * below[facet].max()) ** 0.25
                assert_above(constant, 0.999 * true, 2.5)


@pytest.mark.parametrize(("lowest", "found"), [(0, 2), (-1e-6, 0)])
def test_a_diffusion_that_is_negative_at_a_vertex_gets_no_constants(lowest, found):
    level = bound()
    x = level.symbols.x
    program = level.symbols.program(object(), lambda: [x[0] + x[1] + lowest])
    assert len(find_axis(level, program, level.owned, np.zeros(6, bool)).cells) == found
