"""The inequalities that the enclosed data bring into the proofs, against brute force."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from support import column, once

import dgapost
from dgapost import Adapt, Dirichlet, Method, Neumann, Problem, Robin
from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.energy import boundary_energies, cell_energies
from dgapost.bounds.missed import missed
from dgapost.bounds.premises.datum import POLE_POWER
from dgapost.bounds.premises.model import EnclosedModel
from dgapost.calculus import rules
from dgapost.calculus.rules import Rule
from dgapost.problem.model import Model

SHAPES = "unit_interval", "unit_square", "unit_cube"


def bound(problem, shape="unit_square", n=2):
    domain = dgapost.shape(shape, n)
    model = EnclosedModel(Model(problem, domain), 1, None)
    return model, model.bind(domain)


def lattice_values(level, *expressions, count=300):
    """Values at the centres of count^2 equal triangles in each cell: (point, cell)."""
    i, j = np.nonzero(np.add.outer(np.arange(count), np.arange(count)) < count)
    upright, inner = np.column_stack([i, j]), i + j < count - 1
    rule = Rule(np.vstack([upright + 1 / 3, upright[inner] + 2 / 3]) / count)
    program = level.symbols.program(object(), lambda: expressions)
    return level.points(rule, level.owned).run(program)


@pytest.mark.parametrize(
    "reaction", ["where(hypot(x - 0.3, y - 0.4) < 0.2, 9, 1)", "2 + sin(9*x*y)", "abs(x - 0.3)"]
)
def test_missed_bounds_the_norm_and_the_integral_of_a_product(reaction):
    model, level = bound(Problem(reaction=reaction))
    x, volume = model.symbols.x, level.layout.volume
    q = 1 + (x[0] - 2 * x[1]) ** 5
    found = missed(level, level.premises, "product", lambda: model.data.reaction * q)
    (e,) = lattice_values(level, (model.stated.reaction - model.data.reaction) * q)
    norm, integral = np.sqrt(volume * (e**2).mean(axis=0)), volume * np.abs(e.mean(axis=0))
    assert (norm <= found.norm + 1e-12).all()
    assert (np.abs(e).max(axis=0) <= found.largest + 1e-12).all()
    assert (integral <= found.integral + 1e-3 * norm * np.sqrt(volume) + 1e-12).all()
    assert np.linalg.norm(found.norm) < 30 * np.linalg.norm(norm)


@pytest.mark.parametrize(
    "changes",
    [
        {"diffusion": "where(x + y < 0.7, 1, 50)"},
        {"diffusion": [["2 + sin(9*x)", "where(y < 0.3, 0.5, 0)"], ["where(y < 0.3, 0.5, 0)", 1]]},
        {"diffusion": 1e-9, "reaction": "where(x < 0.3, 0, 7)"},
        {"diffusion": 1e-9, "reaction": 9, "velocity": ["sin(9*x)", 0]},
    ],
)
def test_the_energy_lies_between_its_bounds(changes):
    model, level = bound(Problem(**changes))
    x, data = model.symbols.x, model.stated
    v = (x[0] - 0.2) ** 3 + x[0] * x[1]
    (energy,) = cell_energies(level, level.premises, "test", lambda: [(ufl.grad(v), v)])
    density = ufl.dot(data.flux(v), ufl.grad(v)) + data.effective_reaction * v**2
    true = level.layout.volume * lattice_values(level, density)[0].mean(axis=0)
    assert (energy.low <= 1.001 * true).all()
    assert (true <= 1.001 * energy.high).all()


def test_the_energy_on_a_robin_boundary_lies_between_its_bounds():
    top = Robin(coefficient="where(0.3 < x < 0.4, 100, 0)")
    model, level = bound(Problem(boundary={"top": top, "default": Dirichlet(0)}))
    (energy,) = boundary_energies(level, level.premises, "test", [model.symbols.x[0] ** 2])
    assert energy.low.sum() < 20 * (0.4**5 - 0.3**5) < energy.high.sum() < 2


def first_cell(level, dim):
    """Yield the sides (or None) of cell 0, with their vertices."""
    yield None, np.arange(dim + 1)
    yield from ((np.array([f]), vertices) for f, vertices in enumerate(level.cell.facets))


def energy_and_values(level, weight, degree):
    """Return the matrix of (K grad v, grad v) on cell 0, for the polynomials with mean 0."""
    rule = rules.cell_rule(level.cell, 2 * degree + 2)
    element, points = (
        level.symbols.element(degree, orthogonal=True),
        level.points(rule, level.owned[:1]),
    )
    slopes = np.array([rule.table(element, (a,))[0, :, 1:] for a in range(level.cell.dim)])
    gradients = np.einsum("ai,apn->ipn", points.inverse_jacobian[..., 0], slopes)
    weights = rule.weights * weight(np.array(points.x)[..., 0]) * level.layout.volume[0]

    def values(vertices):
        barycentric, shares = rules.simplex_rule(len(vertices) - 1, 2 * degree + 4)
        return Rule(barycentric @ level.cell.vertices[vertices]).table(element)[0, :, 1:], shares

    return np.einsum("ipn,p,ipm->nm", gradients, weights, gradients), values


def largest_mean(matrix, table, shares, power):
    """Maximise the L^power mean of a polynomial whose energy is 1, by the power method."""
    inverse, best = scipy.linalg.inv(matrix), 0
    for start in np.random.default_rng(0).normal(size=(5, len(matrix))):
        v = start
        for _ in range(40):
            at = table @ v
            v = inverse @ (table.T @ (shares * np.sign(at) * np.abs(at) ** (power - 1)))
            v /= np.sqrt(v @ matrix @ v)
        best = max(best, (shares @ np.abs(table @ v) ** power) ** (1 / power))
    return best


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_sobolev_constants_of_a_cell(dim):
    _, level = bound(Problem(diffusion=3), SHAPES[dim - 1], 1)
    cutoffs, (matrix, values) = (
        Cutoffs(level.layout, level.premises),
        energy_and_values(level, lambda x: 3, 6),
    )
    for sides, vertices in first_cell(level, dim):
        p = POLE_POWER[dim, len(vertices) - 1]
        true = largest_mean(matrix, *values(vertices), p / (p - 1) if p > 1 else 40)
        measure = level.layout.volume if sides is None else level.layout.side_area(sides)
        assert true < cutoffs.pole(1 / measure, sides)[0] < 100 * true


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("power", [1, 2])
def test_the_constants_where_the_diffusion_vanishes(dim, power):
    boundary = {"right": Dirichlet(0), "default": Neumann(0)}
    _, level = bound(Problem(diffusion=f"x^{power}", boundary=boundary), SHAPES[dim - 1], 1)
    axis = level.premises.axis
    if power == 2:  # No multiple of a barycentric coordinate lies below it.
        assert "cannot be shown to be positive" in level.premises.doubts[0].reason
        return
    assert len(axis.cells) == level.layout.owned
    matrix, values = energy_and_values(level, lambda x: x[0], 6)
    for sides, vertices in first_cell(level, dim):
        constant = axis.in_cell[0] if sides is None else axis.on_sides[0, sides[0]]
        on_axis = not level.layout.corners[0, vertices, 0].any()
        assert constant == 0 if on_axis else constant > largest_mean(matrix, *values(vertices), 1)


@pytest.mark.long
@pytest.mark.parametrize("estimator", ["flux", "sharp"])
@pytest.mark.parametrize("shape", SHAPES[:2])
def test_the_error_is_bounded_where_the_diffusion_vanishes(shape, estimator):
    exact = "cos(3*x)" + " * exp(y)" * (shape == "unit_square")
    problem = Problem(
        diffusion="x", exact=exact, boundary={"left": Neumann(0), "default": Dirichlet("exact")}
    )
    last = dgapost.solve(
        problem, dgapost.shape(shape), estimator=estimator, adapt=Adapt(max_levels=8)
    )
    assert column(last, "guaranteed").all()
    assert (column(last, "effectivity") > 1).all()
    assert last.effectivity < 20


def test_hanging_nodes_with_data_that_jump_within_cells():
    problem = Problem(
        diffusion="where(x < 0.3, 1, 9)", exact="where(x < 0.3, x, 0.3 + (x - 0.3)/9) * exp(y)"
    )
    adapt = Adapt(max_levels=5, refinement="hanging")
    last = dgapost.solve(problem, dgapost.shape("unit_square"), estimator="flux", adapt=adapt)
    assert column(last, "guaranteed").all()
    assert (column(last, "effectivity") > 1).all()


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 3, 5])
def test_smooth_data_keep_the_rate_and_the_tightness(degree):
    problem = Problem(diffusion="2 + sin(x + y)", reaction="exp(x)", exact="sin(3*x) * exp(y)")
    coarse, fine = (
        once(problem, dgapost.shape("unit_square", n), method=Method("conforming", degree))
        for n in (4, 8)
    )
    assert fine.estimate.guaranteed
    assert fine.estimate.lower_bound < fine.error < fine.estimate.total < 1.15 * fine.error
    assert np.log2(coarse.estimate.total / fine.estimate.total) > degree - 0.1
