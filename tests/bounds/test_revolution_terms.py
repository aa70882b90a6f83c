"""The constants and the premises of a body of revolution, against eigenproblems and quadrature."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from test_cutoffs import ROUND_OFF, Polynomials, bound, dual_norm, largest_ratio, without_mean

import dgapost
from dgapost import Dirichlet, Problem, Robin
from dgapost.bounds import representer
from dgapost.bounds.premises.model import EnclosedModel
from dgapost.bounds.premises.revolution import poles_near_axis
from dgapost.calculus import rules
from dgapost.calculus.program import Program
from dgapost.forms.sharp import Terms
from dgapost.geometry.constants import hardy
from dgapost.problem.model import Model
from dgapost.reconstruction.raviart_thomas import Moments
from dgapost.reconstruction.revolution import Flux

CELLS = {
    "interval": [[0], [0.5]],
    "facet on the axis": [[0, 0], [0, 0.5], [0.5, 0.2]],
    "vertex on the axis": [[0, 0], [0.5, 0], [0.5, 0.5]],
    "flat": [[0, 0], [0.5, 0], [0.5, 0.02]],
    "along the axis": [[0, 0], [0.001, 0.5], [0.5, 0.3]],
    "near": [[0.02, 0], [0.5, 0], [0.02, 0.5]],
    "off": [[0.2, 0], [0.5, 0], [0.2, 0.5]],
}


def weight(r):
    return 2 * np.pi * r


def body(points, cells=None):
    points = np.array(points, float)
    dim = points.shape[1]
    cell = dgapost.shape(("unit_interval", "unit_square")[dim - 1], 1, comm=MPI.COMM_SELF).mesh
    element = cell.ufl_domain().ufl_coordinate_element()
    cells = np.array(cells or [range(dim + 1)])
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), points)
    return dgapost.from_dolfinx(mesh, axisymmetric=True)


def square(n=1):
    return dgapost.shape("unit_square", n, axisymmetric=True, comm=MPI.COMM_SELF)


def one_cell(name, mu=0):
    """Return a cell's level, its constants, its polynomials, and the matrix of their energy."""
    level, cutoffs = bound(Problem(diffusion=3, reaction=mu), body(CELLS[name]))
    cell = Polynomials(level.layout.corners[0], weight)
    return level, cutoffs, cell, 3 * cell.stiffness + mu * cell.weighted_mass


def off_the_axis(level):
    corners = level.layout.corners[0]
    return [
        (f, vertices) for f, vertices in enumerate(level.cell.facets) if corners[vertices, 0].any()
    ]


@pytest.mark.parametrize("name", CELLS)
def test_the_poincare_constant(name):
    _, cutoffs, cell, energy = one_cell(name)
    true, _ = largest_ratio(without_mean(cell.mass), without_mean(energy))
    assert true <= ROUND_OFF * cutoffs.cell[0] < 4.5 * true


@pytest.mark.parametrize("name", ["interval", "facet on the axis"])
def test_the_poincare_constant_covers_both_terms_of_hardys_identity(name):
    """max w |v|^2 is at most (d + 1) |v|_w^2 + 2 h |v|_w |grad v|_w, and |v|_w <= h / pi."""
    level, cutoffs, cell, _ = one_cell(name)
    dim, h = level.cell.dim, level.layout.diameter[0]
    eigenvalues = scipy.linalg.eigvalsh(cell.stiffness, cell.weighted_mass)
    assert eigenvalues[1] ** -0.5 <= h / np.pi
    needed = ((dim + 1) / np.pi**2 + 2 / np.pi) * h**2 / (3 * weight(0.5))
    assert needed <= ROUND_OFF * cutoffs.cell[0] ** 2


@pytest.mark.parametrize("mu", [1, 300, 3e4])
@pytest.mark.parametrize("name", ["interval", "facet on the axis", "vertex on the axis", "off"])
def test_the_reaction_bounds_the_whole_function(name, mu):
    _, cutoffs, cell, energy = one_cell(name, mu)
    true, _ = largest_ratio(cell.mass, energy)
    assert true <= ROUND_OFF * cutoffs.reaction[0] < 3.5 * true
    assert cutoffs.reactive[0] == (mu > 1)


@pytest.mark.parametrize("name", CELLS)
def test_the_trace_constant_and_the_resistance(name):
    level, cutoffs, cell, energy = one_cell(name)
    for facet, vertices in off_the_axis(level):
        _, mean, on_facet = cell.on_facet(vertices)
        true, _ = largest_ratio(without_mean(on_facet), without_mean(energy))
        assert true <= cutoffs.trace(np.array([facet]))[0] < 60 * true
        assert dual_norm(mean[1:], without_mean(energy)) <= cutoffs.resistance()[0, facet]


@pytest.mark.parametrize("name", ["facet on the axis", "along the axis"])
def test_the_trace_constant_solves_its_quadratic_inequality(name):
    """|T| mean_F v^2 is at most H, and H <= 2 |v|^2 + 2 h H^(1/2) |lambda^(1/2) grad v|."""
    level, cutoffs, _, _ = one_cell(name)
    layout = level.layout
    for facet, vertices in off_the_axis(level):
        side, heaviest = np.array([facet]), weight(layout.corners[0, vertices, 0].max())
        root = cutoffs.trace(side) * np.sqrt(layout.volume / layout.side_area(side))
        slope = layout.diameter / np.sqrt(3 * heaviest)
        assert root**2 == pytest.approx(2 * cutoffs.cell**2 + 2 * root * slope)


def test_the_jump_of_the_means_across_a_facet_along_the_axis():
    points = [[0, 0], [1e-4, 1], [0, 1], [1, 0.5]]
    level, cutoffs = bound(Problem(), body(points, [[0, 1, 2], [0, 1, 3]]))
    sides = np.flatnonzero(level.layout.twin != np.arange(6))
    assert (cutoffs.trace(sides).max() <= cutoffs.facet(sides)).all()
    level, cutoffs = bound(Problem(), body([*points[:2], [1, 0.5]]))
    sides = np.arange(3)
    assert (cutoffs.trace(sides) <= ROUND_OFF * cutoffs.facet(sides)).all()


def test_the_poincare_constant_of_a_cell_with_hanging_nodes():
    level, cutoffs = bound(Problem(diffusion=3), dgapost.refine(square(), [0], hanging=True))
    layout = level.layout
    whole = np.argmax(np.bincount(layout.coarse))
    parts, cell = layout.coarse == whole, Polynomials(layout.coarse_corners[whole], weight)
    true, _ = largest_ratio(without_mean(cell.mass), 3 * without_mean(cell.stiffness))
    assert parts.sum() > 1 and (true <= cutoffs.coarse[parts]).all()
    assert cutoffs.coarse[parts] ** 2 == pytest.approx(hardy(2) * 2 / (3 * weight(1)))


@pytest.mark.parametrize("power", [0.3, 0.7])
def test_a_pole_on_the_axis_is_measured_with_a_root_of_the_weight(power):
    """The density 2 pi r^-power, of which the approximant misses the peak."""
    level, _ = bound(Problem(source=f"x^-{1 + power}"), body(CELLS["interval"]))
    (deviation,) = level.premises.deviations.values()
    assert not level.premises.doubts
    y, weights = np.polynomial.legendre.leggauss(200)
    x, weights = ((y + 1) / 2) ** 20, weights * 10 * ((y + 1) / 2) ** 19
    along = x if level.layout.corners[0, 0, 0] == 0 else 1 - x
    points = level.points(rules.Rule(along[:, None]), level.owned)
    approximant = points.run(Program([level.premises.data.source]))[0][:, 0]
    true = np.sqrt(weights @ (np.sqrt(x) * (2 * np.pi * (x / 2) ** -power - approximant) ** 2))
    assert true <= deviation.rms + deviation.pole


def test_the_norm_of_a_pure_pole_on_the_axis():
    """On the last piece (0, a) of (0, 1 / 2), r^-0.7 has a known weighted norm."""
    domain = body(CELLS["interval"])
    encloser = EnclosedModel(Model(Problem(), domain), 1).encloser
    datum = encloser.datum("f", encloser.symbols.x[0] ** -0.7)
    enclosed = encloser.enclose(encloser.model.bind(domain), "f", [datum])
    leaves, deviation = enclosed.enclosure.leaves, enclosed.enclosure.approximant(0, 0).deviation
    a = enclosed.simplices.physical(leaves.pieces)[leaves.models.exponent[:, 0] < 0].max()
    found = poles_near_axis(enclosed, 0, deviation, "f")[0].pole
    assert 1 <= ROUND_OFF * found / np.sqrt(2**1.5 * a**0.1 / 0.1) < 1.5


def test_the_constant_of_a_pole():
    """The square of (v - v_T) (max r / r)^(1/4) is the sum of two terms of Hardy's identity."""
    level, cutoffs, cell, energy = one_cell("interval")
    singular = Polynomials(level.layout.corners[0], lambda r: np.sqrt(0.5 / r)).weighted_mass
    true, _ = largest_ratio(without_mean(singular), without_mean(energy))
    found = cutoffs.pole(np.ones(1)) / np.sqrt(cell.volume)
    assert true <= found
    slope = level.layout.diameter / np.sqrt(3 * weight(0.5))
    assert found**2 == pytest.approx(3 * cutoffs.cell**2 + 4 * cutoffs.cell * slope)


@pytest.mark.parametrize(
    ("source", "name", "proven"),
    [
        ("x^-1.8", "interval", False),
        ("1 / (x^2 + y^2)", "vertex on the axis", True),
        ("(x^2 + y^2)^-1.2", "vertex on the axis", False),
        ("((x - 0.5)^2 + y^2)^-0.55", "vertex on the axis", False),
        ("((x - 0.5)^2 + y^2)^-0.55", "off", True),
    ],
)
def test_a_pole_that_is_too_strong_for_a_cell_at_the_axis_is_doubted(source, name, proven):
    reasons = [
        d.reason for d in bound(Problem(source=source), body(CELLS[name]))[0].premises.doubts
    ]
    assert ["by the axis" in reason for reason in reasons] == [True] * (not proven)


def samples(level, *expressions, sides=None):
    if sides is None:
        points = level.points(rules.cell_rule(level.cell, 30), level.owned)
    else:
        points = level.side_points(30, sides)
    return points, points.run(Program(expressions))


def test_the_bounds_on_the_diffusion_have_the_weight():
    level, _ = bound(Problem(diffusion="where(y < 0.3, 1, 2)"), body(CELLS["off"]))
    bounds, x = level.premises.diffusion, level.symbols.x
    stated = weight(x[0]) * ufl.conditional(x[1] < 0.3, 1, 2)
    points, (k, miss) = samples(level, stated, abs(stated - level.premises.data.diffusion))
    assert bounds.least <= k.min() and k.max() <= bounds.greatest
    assert miss.max() <= bounds.largest_miss and points.mean(miss) <= bounds.mean_miss
    assert (miss / np.sqrt(k)).max() <= bounds.largest_relative_miss
    assert np.sqrt(points.mean(miss**2 / k)) <= bounds.relative_miss


@pytest.mark.parametrize("name", ["facet on the axis", "off"])
def test_the_bounds_on_the_terms_of_lower_order_have_the_weight(name):
    """The divergence of (3 r, z) in space is 7."""
    boundary = {"default": Robin(coefficient=2, value=0)}
    problem = Problem(velocity=["3*x", "y"], reaction=5, boundary=boundary)
    level, _ = bound(problem, body(CELLS[name]))
    bounds, natural, data = level.premises.reaction, level.premises.natural, level.premises.data
    radii = level.layout.corners[0, :, 0]
    assert not level.premises.doubts
    assert bounds.least == pytest.approx(1.5 * weight(radii.min()))
    assert bounds.greatest == pytest.approx(1.5 * weight(radii.max()))
    assert bounds.compression == pytest.approx(7 * weight(radii.max()))
    assert samples(level, ufl.inner(data.velocity, data.velocity))[1][0].max() <= bounds.speed**2
    sides, terms = level.sides[1], (data.boundary_weight(data.natural[0]), data.normal_velocity)
    omega, flow = samples(level, *terms, sides=sides)[1]
    assert (natural.least[sides] <= ROUND_OFF * omega).all()
    assert (omega <= ROUND_OFF * natural.greatest[sides]).all()
    assert (flow**2 / (4 * omega) <= ROUND_OFF * natural.outflow[sides]).all()


@pytest.mark.parametrize(
    ("velocity", "name", "proven"),
    [
        (["x*sin(y)", "2*cos(y)"], "facet on the axis", True),
        (["-sin(x)", 0], "facet on the axis", True),
        (["1/x", 0], "off", True),
        (["x", "-y"], "off", False),
        ([1, "-1.5*y"], "off", False),
        ([-1, 0], "facet on the axis", False),
    ],
)
def test_a_velocity_is_judged_by_its_divergence_in_space(velocity, name, proven):
    problem = Problem(velocity=velocity, boundary={"default": Dirichlet(0)})
    assert (not bound(problem, body(CELLS[name]))[0].premises.doubts) == proven


def test_the_leftover_is_measured_in_the_weight():
    """With rho = 0 and s = 0 it is |K^(-1/2) t|, which is exact for a constant K."""
    level, cutoffs = bound(Problem(diffusion=3), body(CELLS["facet on the axis"]))
    data, symbols = level.premises.data, level.symbols
    s, rho = symbols.field("s", symbols.element(1)), symbols.field("rho", symbols.element(0, (2,)))
    tau = ufl.as_vector([1, symbols.x[1]])
    level = level.given({s: np.zeros((1, 3)), rho: np.zeros((1, 2))})
    terms, part = Terms(data, s, data.revolution * tau, tau), representer.Part(rho, {rho: None})
    points, (density,) = samples(level, ufl.dot(terms.t, terms.t) / data.diffusion)
    found = representer.leftover(level, level.premises, cutoffs, terms, part)
    assert found**2 == pytest.approx(points.integral(density))


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_the_weighted_flux_is_conforming_and_keeps_the_moments_of_the_divergence(degree):
    domain = dgapost.shape(
        "unit_square", 2, unstructured=True, axisymmetric=True, comm=MPI.COMM_SELF
    )
    level, _ = bound(Problem(), domain)
    x, layout, flux = (
        level.symbols.x,
        level.layout,
        Flux(level.symbols, level.premises.data, degree),
    )
    field = x[0] * ufl.as_vector([ufl.sin(5 * x[1]), ufl.exp(x[0] * x[1])])
    moments, sides = Moments(level, degree), np.arange(layout.neighbours.size)
    points, (values,) = samples(level, field)
    moments.add_interior(points, values)
    normal = ufl.FacetNormal(level.symbols.mesh)
    points, (values,) = samples(level, ufl.dot(field, normal), sides=sides)
    moments.add_normal(points, values)

    level = level.given(flux.fields(level, moments.nodal_values()))
    flows = samples(level, ufl.dot(flux.expression, normal), sides=sides)[1][0]
    inner = layout.interior_sides
    assert (
        np.abs(flows[:, inner] + flows[:, layout.twin[inner]]).max() < 1e-11 < np.abs(flows).max()
    )
    points, (gap,) = samples(level, ufl.div(flux.expression - field))
    assert np.abs(points.moments(level.symbols.element(degree), gap)).max() < 1e-11
