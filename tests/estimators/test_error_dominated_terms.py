"""Each step of ``error-dominated`` against closed forms and dense solves.

Numbers refer to Tantardini and Verfuerth. With U = 0 the residual is the source itself.
"""

import math

import numpy as np
import pytest
import ufl
from dual_norms import gauss, measure, star_norm
from random_problems import distorted_box

import dgapost
from dgapost import Dirichlet, Method, Neumann, Problem
from dgapost.estimators import error_dominated
from dgapost.estimators.error_dominated.cones import Cones
from dgapost.estimators.error_dominated.splitting import Residual
from dgapost.estimators.error_dominated.stars import star_sums
from dgapost.methods.scheme import create_scheme
from dgapost.problem.model import Model

FREE = {"default": Neumann(0)}


class Source:
    """A problem's source, split by Pi."""

    def __init__(self, domain, kappa, **data):
        model = Model(Problem(reaction=float(kappa**2), **data), domain)
        scheme = create_scheme(Method("conforming"), model)
        self.level, self.kappa = model.bind(domain), kappa
        self.layout, self.opposite = self.level.layout, self.level.cell.opposite
        self.corners = self.layout.corners
        self.level = self.level.given({scheme.u: np.zeros(self.corners.shape[:2])})
        self.estimation = error_dominated.ErrorDominated(scheme, dgapost.Estimator())
        self.parts = self.estimation.split(self.level, self.estimation.residual)
        self.projected = self.parts.projected

    def oscillation(self):
        """The sum of the squares over all stars."""
        squares = self.estimation.oscillations(self.level, self.parts)
        return (squares / star_sums(self.level, np.ones(1))).sum()

    def star(self):
        """A cell and its vertex nearest to the middle of the mesh."""
        offsets = self.corners - self.corners.mean(axis=(0, 1))
        return np.unravel_index((offsets**2).sum(axis=2).argmin(), self.corners.shape[:2])

    def true_norm(self, f=None, times_projected=0, degree=8):
        """The dual norm of f(x) plus a multiple of Pi g, on that star."""
        cells, facets = self.projected.cells, self.projected.facets[:, self.opposite]

        def in_cell(cell, hats):
            given = f((hats @ self.corners[cell]).T) if f else 0
            return given + times_projected * hats @ cells[cell]

        def on_side(cell, vertex, _):
            return times_projected * facets[cell, vertex] / 2

        apex = self.corners[self.star()]
        return star_norm(self.corners, apex, self.kappa, in_cell, on_side, degree)


def box(dim, n):
    return dgapost.shape(("unit_square", "unit_cube")[dim - 2], n)


@pytest.mark.long
@pytest.mark.parametrize("kappa_h", [1e-2, 1, 1e2, 1e4])
@pytest.mark.parametrize("dim", [2, 3])
def test_bi_orthogonality(dim, kappa_h):
    """(3.12) says that Pi returns the coefficients of any element of S~."""
    random = np.random.default_rng(dim)
    domain = distorted_box(random, dim)
    source = Source(domain, kappa_h * domain.num_cells ** (1 / dim), boundary=FREE)
    level, layout, symbols = source.level, source.layout, source.level.symbols
    # Fields of degree 2 take the general way, though their values are of lower degree.
    r, j = (symbols.field(name, symbols.element(2)) for name in "rj")
    nodes = level.cell.shape_functions(r.ufl_element().basix_element.points)[0]
    cells, shares = random.normal(size=(2, layout.owned, dim + 1))
    level = level.given({r: cells @ nodes.T})
    every = np.arange(cells.size)
    level = level.with_on_sides(j, every, shares.reshape(-1, 1).repeat(len(nodes), axis=1))
    level = level.with_parts({100: every})
    residual = Residual(source.estimation.scheme.model, r, ufl.zero(dim), {100: j})
    found = source.estimation.split(level, residual)
    assert found.projected.cells == pytest.approx(cells, abs=1e-10)
    assert found.projected.facets.ravel() == pytest.approx(
        layout.over_both_sides(shares.ravel()), abs=1e-10
    )
    assert found.in_cells.max() + found.on_facets.max() < 1e-20


@pytest.mark.long
@pytest.mark.parametrize(
    ("dim", "kappa", "waves"), [(2, 1, 0.3), (2, 30, 0.3), (2, 1, 25), (2, 6, 25), (3, 6, 0.3)]
)
def test_what_pi_leaves_vanishes_on_the_bubbles(dim, kappa, waves):
    """(3.11) by quadrature on each cell and each squeezed cell, for smooth and for fast data."""
    formula = f"sin({waves}*(x + 0.4*y) + 1)"
    source = Source(box(dim, 2), kappa, source=formula, boundary=FREE)
    (hats, weights), (rim, rim_weights) = gauss(dim, 30), gauss(dim - 1, dim)
    cells, facets = source.projected.cells, source.projected.facets[:, source.opposite]

    def rest(cell, points):
        x = points @ source.corners[cell]
        return np.sin(waves * (x[:, 0] + 0.4 * x[:, 1]) + 1) - points @ cells[cell]

    tested = np.zeros(cells.shape)
    for cell, corners in enumerate(source.corners):
        on_bubble = (weights * hats.prod(axis=1) * rest(cell, hats)) @ hats
        assert np.abs(on_bubble).max() < 1e-4 * weights @ hats.prod(axis=1)
        theta = min(1, 1 / (kappa * math.sqrt(dim) / 2))
        for apex in range(dim + 1):
            thin = np.eye(dim + 1)
            thin[apex] = theta * thin[apex] + (1 - theta) * (1 - thin[apex]) / dim
            bubble = np.delete(hats, apex, axis=1).prod(axis=1)
            load = measure(thin @ corners) * weights @ (bubble * rest(cell, hats @ thin))
            mass = measure(np.delete(corners, apex, axis=0)) * rim_weights @ rim.prod(axis=1)
            tested[cell, apex] = load / mass
    expected = source.layout.over_both_sides(tested[:, source.opposite].ravel())
    expected = expected.reshape(tested.shape)[:, source.opposite]
    assert facets == pytest.approx(expected, abs=0.01 * np.abs(expected).max())


@pytest.mark.long
@pytest.mark.parametrize("kappa", [1e2, 1e4, 1e6])
@pytest.mark.parametrize("dim", [2, 3])
def test_pi_is_stable_for_any_kappa(dim, kappa):
    """(3.10b) and (3.13). Without the squeezing this ratio grows as the root of kappa h."""
    source = Source(box(dim, 2), kappa, source="cos(9*x + 4*y)")
    hats, weights = gauss(dim, 20)
    x = hats @ source.corners
    squares = source.layout.volume * (np.cos(9 * x[..., 0] + 4 * x[..., 1]) ** 2 @ weights)
    # |g| / kappa is the dual norm, but for a layer along the star's boundary.
    given = star_sums(source.level, squares[:, None]) / kappa**2
    assert (source.estimation.indicators(source.level, source.projected) < 3**2 * given).all()


@pytest.mark.long
@pytest.mark.parametrize("kappa", [0.1, 5, 40])
def test_indicator_and_oscillation_are_their_dual_norms(kappa):
    """Proposition 3.2 with dense solves, and how near the computed values are to those."""
    source = Source(box(2, 2), kappa, source="cos(5*x + 2*y) * (1 + y)", boundary=FREE)

    def f(x):
        return np.cos(5 * x[0] + 2 * x[1]) * (1 + x[1])

    whole, indicator, oscillation = (source.true_norm(*a, 12) for a in [(f, 0), (None, 1), (f, -1)])
    assert whole <= indicator + oscillation < 2 * whole
    level, estimation, star = source.level, source.estimation, source.star()
    assert 1 <= estimation.indicators(level, source.projected)[star] / indicator**2 < 2**2
    # The cells' and the facets' parts of resolved data cancel in part, and are counted apart.
    assert 1 < np.sqrt(estimation.oscillations(level, source.parts)[star]) / oscillation < 4


@pytest.mark.long
@pytest.mark.parametrize("kappa", [0.1, 5, 40])
def test_proposition_3_6(kappa):
    random = np.random.default_rng(0)
    source = Source(box(2, 2), kappa, boundary=FREE)
    cells, facets = source.projected.cells, source.projected.facets
    for in_cells, on_facets in (1, 0), (0, 1), (1, 0.1):
        cells[:] = in_cells * random.normal(size=cells.shape)
        drawn = source.layout.over_both_sides(random.normal(size=cells.size))
        facets[:] = on_facets * drawn.reshape(cells.shape)
        literal = source.estimation.literal(source.level, source.projected)[source.star()]
        assert 1 < np.sqrt(literal) / source.true_norm(None, 1, 12) < 15


@pytest.mark.parametrize("kappa", [0.1, 40])
def test_the_indicator_of_a_density_on_facets(kappa):
    source = Source(box(2, 2), kappa, boundary=FREE)
    source.projected.facets[:] = 1
    square = source.estimation.indicators(source.level, source.projected)[source.star()]
    assert 1 <= np.sqrt(square) / source.true_norm(None, 1, 12) < 1.7


CONES = {
    "flux": (0, [1, -2, 0.5], [0, 1, -0.4]),
    "cell": (0, [1, 1, 1], [0, 0, 0]),
    "facets": (0, [0, 0, 0], [0, 1, 1]),
    "cancelling": (0, [-2, -2, -2], [0, 0.25, 0.25]),
    "adding": (0, [2, 2, 2], [0, 0.5, 0.5]),
    "weak": (0.3, [1, 1, 0], [0, 0, 0]),
    "both": (4, [3, 2, 1], [0, 0.1, 0.2]),
    "reaction": (50, [1, 2, 0], [0, 0, 0]),
    "layer": (50, [0, 0, 0], [0, 1, 0]),
    "layer_and_cell": (50, [10, 10, 10], [0, 1, 0]),
}


@pytest.mark.long
@pytest.mark.parametrize("case", CONES)
@pytest.mark.parametrize("dim", [2, 3])
def test_the_bound_on_a_cell_of_a_star(dim, case):
    kappa, r, loads = CONES[case]
    r, loads = np.array(r + r[1:2] * (dim - 2), float), np.array(loads + [0] * (dim - 2), float)
    corners, diffusion = np.vstack([np.zeros(dim), np.eye(dim)]), 3.0
    kappa *= math.sqrt(diffusion)
    sizes = measure(corners), math.sqrt(2), diffusion, kappa**2
    cones = Cones(corners[:, :, None], *np.array(sizes)[:, None])
    bound = np.sqrt(cones.squared_bounds(r[:, None], loads[:, None])[0, 0])
    true = star_norm(
        [corners],
        corners[0],
        kappa,
        lambda _, hats: hats @ r,
        lambda _, vertex, __: loads[vertex] / measure(np.delete(corners, vertex, axis=0)),
        degree=14 if dim == 2 else 9,
        diffusion=diffusion,
    )
    assert (1 - 1e-9) * true <= bound < 1.7 * true


@pytest.mark.parametrize("dim", [2, 3])
def test_friedrichs_constant_on_a_narrow_cone(dim):
    """With r like its first eigenfunction and a weak reaction, the bound is nearly attained."""
    corners = np.vstack([np.zeros(dim), np.eye(dim) * 0.01 + 1 / math.sqrt(dim)])
    r, diameter = np.eye(dim + 1)[0], np.linalg.norm(corners[1])
    cones = Cones(corners[:, :, None], *np.array([[measure(corners)], [diameter], [1], [1e-2]]))
    bound = np.sqrt(cones.squared_bounds(r[:, None], 0 * r[:, None])[0, 0])
    true = star_norm([corners], corners[0], 0.1, lambda _, hats: hats @ r)
    assert (1 - 1e-6) * true <= bound < 1.01 * true


@pytest.mark.long
@pytest.mark.parametrize("kappa", [1, 300, 1e6])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_wave_in_the_cells(dim, kappa):
    """Each cell lies in d + 1 stars."""
    source = Source(box(dim, 4 - dim), kappa, source="sin(150*x + 1)", diffusion=2)
    expected = (dim + 1) / 2 / (2 * 150**2 + kappa**2)
    assert 0.7 < source.oscillation() / expected < 1.6


@pytest.mark.parametrize("kappa", [1, 300, 1e6])
def test_a_wave_on_interior_facets(kappa):
    """Each facet lies in d stars."""
    line = {"line": "sin(150*y)"}
    source = Source(dgapost.shape("split_square", 2), kappa, interface_source=line, diffusion=2)
    expected = 2 / (2 * math.sqrt(2 * (2 * 150**2 + kappa**2)))
    assert source.oscillation() == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("kappa", [1, 1e6])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_wave_on_a_neumann_boundary(dim, kappa):
    boundary = {"left": Neumann("sin(150*y)"), "default": Dirichlet(0)}
    source = Source(box(dim, 1), kappa, boundary=boundary)
    assert source.oscillation() == pytest.approx(dim / 2 / math.hypot(150, kappa), rel=0.15)


@pytest.mark.parametrize("kappa", [1e2, 1e6])
def test_a_density_that_a_polynomial_resolves_has_its_layer(kappa):
    """On each facet this is Legendre's P_2, from which Pi takes the constant -1/5."""
    line = {"line": "6*y^2 - 6*abs(y) + 1"}
    source = Source(dgapost.shape("split_square", 1), kappa, interface_source=line)
    assert source.oscillation() == pytest.approx(2 * 2 * (1 / 5 + 1 / 25) / (2 * kappa), rel=0.05)


def test_without_reaction_that_density_decays_over_the_cell():
    line = {"line": "6*y^2 - 6*abs(y) + 1"}
    source = Source(dgapost.shape("split_square", 1), 0, interface_source=line)

    def on_side(cell, _, hats):
        x, y = (hats @ source.corners[cell]).T
        return (x == 0).all() * (6 * y**2 - 6 * abs(y) + 1 + 1 / 5) / 2

    true = star_norm(source.corners, np.zeros(2), 0, lambda *_: 0, on_side, degree=12)
    square = source.estimation.oscillations(source.level, source.parts)[source.star()]
    assert 1 < square / true**2 < 2


# A unit density on a surface, and the surface's measure.
SURFACES = {
    "upright": (["where(x < 0.3, 0, 1)", 0], 1),
    "slanted": (["where(x + y/2 < 0.9, 0, sqrt(1.25))", 0], math.sqrt(1.25)),
    "sign": (["sign(x - 0.3) / 2", "7 * sign(x - 0.3)"], 1),
    "strip": (["where(x > 0.3 and x < 0.3001, 1, 0)", 0], 2),
    "circle": (
        [f"where(hypot(x - 0.45, y - 0.5) < 0.3, {a}/0.3, 0)" for a in ("(x - 0.45)", "(y - 0.5)")],
        0.6 * math.pi,
    ),
    "plane": (["where(x + z/2 < 0.9, 0, sqrt(1.25))", 0, 0], math.sqrt(1.25)),
}


@pytest.mark.long
@pytest.mark.parametrize("name", SURFACES)
def test_a_jump_of_the_field_within_cells_has_its_layer(name):
    field, size = SURFACES[name]
    dim, kappa = len(field), 1e6
    source = Source(box(dim, 7 - 2 * dim), kappa, source_divergence=field)
    assert 0.9 < source.oscillation() / ((dim + 1) * size / (2 * kappa)) < 1.4
    assert not source.parts.unsettled.any()


@pytest.mark.parametrize("width", [1e-3, 1e-7])
def test_a_ridge_is_a_line_or_a_function(width):
    ridge, kappa = f"exp(-((x - 0.3)/{width})^2) / {width * math.sqrt(math.pi)}", 1e4
    source = Source(box(2, 2), kappa, source=ridge)
    waves = np.linspace(0, 10 / width, 200_001)
    square = (
        np.trapezoid(np.exp(-((waves * width) ** 2) / 2) / (waves**2 + kappa**2), waves) / np.pi
    )
    assert source.oscillation() == pytest.approx(3 * square, rel=0.1)
    assert source.parts.loads.sum() == pytest.approx(1, rel=0.01)


def test_a_wave_along_a_line_through_cells_decays_at_its_own_rate():
    source = Source(box(2, 2), 1, source_divergence=["where(x < 0.3, 0, sin(150*y))", 0])
    assert 0.7 < source.oscillation() / (3 / 2 / (2 * 150)) < 2.5


@pytest.mark.long
@pytest.mark.parametrize(("kappa", "density"), [(1, "sin(40*y)"), (100, "sin(40*y)"), (100, "y")])
def test_a_line_beside_a_facet_acts_as_on_it(kappa, density):
    def oscillation(at):
        field = [f"where(x < {at}, 0, 1 + {density})", 0]
        return Source(box(2, 2), kappa, source_divergence=field).oscillation()

    assert 0.5 < oscillation(0.5 + 1e-6) / oscillation(0.5) < 2


def test_opposite_lines_on_both_sides_of_a_facet_cancel():
    """The divergence of a strip's indicator has the squared dual norm of the strip's area."""
    source = Source(box(2, 2), 1, source_divergence=["where(abs(x - 0.5) < 1e-4, 1, 0)", 0])
    assert 0.5 < source.oscillation() / (3 * 2e-4) < 1.5
