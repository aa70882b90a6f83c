"""The bounds on the lifting of Dirichlet data, against the lifting itself by brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support import on_ranks
from true_lifting import TrueLifting, cone, derivatives, evaluate, radial, sector_rule

import dgapost
from dgapost import Dirichlet, Neumann, Problem, Robin
from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.dirichlet import lifting_convection, lifting_energy
from dgapost.bounds.lifting import lift, pole_strength, radial_factors
from dgapost.bounds.premises.model import EnclosedModel
from dgapost.forms.data import DIRICHLET
from dgapost.mesh.first.arrays import MeshArrays, distribute
from dgapost.problem.model import Model

TRIANGLE, FLAT_TRIANGLE = [[0, 0], [1, 0], [0.2, 3]], [[0, 0], [1, 0], [0.5, 0.01]]
TETRAHEDRON = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
ORIGIN = 0, 0, 0


def mesh(points, cells=None, **boundaries):
    """One simplex, or some, whose named boundaries are given as lists of facets."""
    cells = np.array(cells or [range(len(points))])
    named = [(tag, n, np.array(f)) for tag, (n, f) in enumerate(boundaries.items(), 1)]
    kind = "triangle" if cells.shape[1] == 3 else "tetrahedron"
    return distribute(None, lambda: MeshArrays(kind, np.array(points, float), cells, [], named))


def on_base(points):
    """One simplex, whose ``base`` lies opposite the last point."""
    return mesh(points, base=[range(len(points) - 1)])


class Case:
    """The data s + delta on some ``sides``, and the potential s: a quadratic, or 0."""

    def __init__(self, domain, delta, s=0, sides=("base",), natural=None, pole=None, **equation):
        boundary = dict.fromkeys(sides, Dirichlet(f"{s} + {delta}"))
        problem = Problem(boundary={"default": Neumann(0)} | boundary | (natural or {}), **equation)
        model = EnclosedModel(Model(problem, domain), 1, None)
        level = model.bind(domain)
        self.premises, layout = level.premises, level.layout
        assert not self.premises.doubts
        element = model.symbols.element(2 if s else 1)
        nodes = element.basix_element.points
        nodes = np.column_stack([1 - nodes.sum(axis=1), nodes]) @ layout.corners
        self.s = model.symbols.field("s", element)
        self.level = level.given({self.s: evaluate(s, nodes)})
        facets = np.concatenate(level.comm.allgather(layout.side_corners(level.sides[DIRICHLET])))
        self.cells = [TrueLifting(c, facets, delta, pole) for c in layout.corners[: layout.owned]]
        self.dim = level.cell.dim

    def lift(self, dirichlet=None):
        return lift(self.level, dirichlet or self.premises.dirichlet, self.s)

    def shares(self, count=8, grading=1, dirichlet=None):
        """Return each true norm of w as a share of its bound, on each cell. 0 / 0 is 0."""
        (points, weights), on_facet = (sector_rule(self.dim - i, count, grading) for i in (0, 1))
        true = {"gradient": [], "value": [], "largest": [], "trace": []}
        for w in self.cells:
            values, traces = w(points), [(w(p), a) for p, a, _ in w.natural_facets(*on_facet)]
            true["gradient"].append(np.sqrt(w.volume * weights @ (w.gradient(points) ** 2).sum(1)))
            true["value"].append(np.sqrt(w.volume * weights @ values**2))
            true["largest"].append(np.abs(values).max())
            true["trace"].append(max(np.sqrt(a @ v**2 / a.sum()) for v, a in traces))
        bounds = vars(self.lift(dirichlet))
        return {name: np.array(v) / (bounds[name] + 1e-12) for name, v in true.items()}


def assert_bounded(shares):
    for name, share in shares.items():
        assert (share < 1.0001).all(), name


def cube(n=1):
    return dgapost.shape("unit_cube", n)


@pytest.mark.parametrize("pole", [None, ORIGIN])
def test_the_lifting_is_continuous_and_has_the_data(pole):
    delta = "sin(pi*x)*(1 + y) + sin(pi*y)*exp(z) + z*(1 - z)"
    case = Case(cube(), delta, sides=("front", "bottom", "right"), pole=pole)
    weights, seen = np.array([[0.2, 0.3, 0.5], [0.7, 0.1, 0.2]]), {}
    for w, facet in itertools.product(case.cells, itertools.combinations(range(4), 3)):
        points = weights @ np.eye(4)[sorted(facet, key=lambda v: tuple(w.corners[v]))]
        x = points @ w.corners
        if facet in w.faces:
            assert w(points) == pytest.approx(evaluate(delta, x))
        assert w(points) == pytest.approx(seen.setdefault(x.round(9).tobytes(), w(points)))
    assert len(seen) == 18


# One cone of polynomial data leaves the triangle inequality nothing to lose.
@pytest.mark.parametrize(
    ("points", "delta"),
    [
        pytest.param(TRIANGLE, "x*(1 - x)*(1 + 2*x^4)", id="triangle"),
        pytest.param([*TETRAHEDRON[:3], [1, 2, 0.5]], "x*y*(1 - x - y)*(1 + 3*x)", id="face"),
    ],
)
def test_the_norms_of_a_cone_over_a_facet_are_exact(points, delta):
    shares = Case(on_base(points), delta, s="1 + x*y - 3*x^2 + y").shares(12)
    assert_bounded(shares)
    assert [*shares["gradient"], *shares["value"]] == pytest.approx([1, 1], rel=1e-4)


def test_cells_that_have_a_dirichlet_edge_and_no_dirichlet_face():
    case = Case(cube(), "x*(1 - x)*(1 + x)", s="x*y", sides=["front"])
    shares = case.shares()
    assert_bounded(shares)
    alone = np.array([not w.faces for w in case.cells]) & (shares["value"] > 0.01)
    assert alone.sum() == 1
    for name in "gradient", "value", "trace":
        assert shares[name][alone] == pytest.approx(1, rel=1e-4)


def test_an_edge_between_two_dirichlet_faces():
    # The data hug that edge, so the cones over the faces are small, and the one over the edge not.
    domain = mesh(TETRAHEDRON, base=[[0, 1, 2], [0, 1, 3]])
    shares = Case(domain, "x*(1 - x)*exp(-80*(y + z))").shares(12, 2)
    assert_bounded(shares)
    assert shares["value"] > 0.4


def largest_share_in_a_cube():
    case = Case(cube(), "x*(1 - x) + y*(1 - y)", sides=["front"])
    return case.level.comm.allreduce(max(v.max(initial=0) for v in case.shares().values()), max)


@pytest.mark.long
def test_dirichlet_edges_are_found_across_ranks():
    assert on_ranks(3, largest_share_in_a_cube) == pytest.approx(1, rel=1e-4)


def test_each_edge_has_the_data_of_its_own_condition():
    # Both formulas vanish on the side of the other.
    one, other = "y*(1 - y)*x", "9*z*(1 - z)*(1 - x)"
    natural = {"front": Dirichlet(one), "bottom": Dirichlet(other)}
    case = Case(cube(), f"{one} + {other}", sides=natural, natural=natural)
    assert_bounded(case.shares())


def without(approximant):
    """Return the approximant 0, which misses all of its datum."""
    count = len(approximant.coefficients)
    return approximant.flattened(np.ones(count, bool), np.zeros(count))


@pytest.mark.parametrize(
    ("dropped", "delta", "grading"),
    [
        pytest.param("value", "x*(1 - x)", 1, id="value"),
        pytest.param("slopes", "x*(1 - x)", 1, id="slope"),
        pytest.param("slopes", "x^0.52 - x", 25, id="pole"),
    ],
)
def test_the_bounds_hold_for_any_stand_in(dropped, delta, grading):
    apex = [0.5 if grading == 1 else 1, 0.01]
    case = Case(on_base([[0, 0], [1, 0], apex]), delta)
    (patch,) = case.premises.dirichlet.patches
    poor = {"value": without(patch.value), "slopes": [without(patch.slopes[0])]}
    patch = replace(patch, **{dropped: poor[dropped]})
    shares = case.shares(60, grading, replace(case.premises.dirichlet, patches=[patch]))
    assert_bounded(shares)
    assert shares["gradient"] > 0.5


def test_data_that_oscillate_within_a_facet():
    shares = Case(on_base(TRIANGLE), "sin(20*pi*x)*x").shares(80)
    assert_bounded(shares)
    assert min(shares["gradient"], shares["value"]) > 0.5


@pytest.mark.parametrize("a", [0.1, 0.25, 0.5])
@pytest.mark.parametrize("faces", [0, 1, 2])
def test_the_constants_of_the_radial_lifting(a, faces):
    # Where t = t0, |delta| and |delta'| are as large as they may be, with equal or opposite signs.
    gradient, largest = np.zeros((2, 2))
    for t0, share, sign in itertools.product([1e-6, 0.5, 1 - 1e-6], [1e-6, 1 - 1e-6], [1, -1]):

        def delta(barycentric, t0=t0, sign=sign):
            return t0**a / a + sign * t0 ** (a - 1) * (barycentric[:, 1] - t0)

        v, point = radial(delta, 0, 1), np.array([[1 - t0, t0 * share, t0 * (1 - share), 0]])
        # V depends on lambda_p and lambda_q alone, but reads the first as 1 less the others.
        steps = np.array([[0, 0, 0, -1], [0, 1, 0, -1]]), np.eye(4)
        for i, piece in enumerate([v, cone(v, (0, 1, 2))]):
            slope = np.abs(derivatives(piece, point, steps[i])).sum() / t0 ** (a - 1)
            gradient[i], largest[i] = max(gradient[i], slope), max(largest[i], *piece(point))
    for i, dim in enumerate([3, 2]):
        points, weights = sector_rule(dim, 20, 5)
        gradient[i] *= np.sqrt(weights @ points[:, 1:].sum(axis=1) ** (2 * a - 2))
    shares = np.array([gradient, largest]) @ [1, faces] / radial_factors(a, faces)
    assert (shares > 0.6).all()
    assert (shares < 1.0001).all()


def edges_with_a_pole(s, delta, order=(0, 1, 2, 3)):
    """Return a case on a large cell, and the patch of its edges. The pole is at the origin."""
    points = 8 * np.array(TETRAHEDRON)[list(order)]
    case = Case(mesh(points, base=[np.argsort(order)[:3]]), delta, s, pole=ORIGIN)
    patch = case.premises.dirichlet.patches[1]
    assert np.count_nonzero(patch.poles.exponent) == 2
    return case, patch


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0)], ids=["first", "last"])
def test_the_slopes_on_the_pieces_of_an_edge_with_a_pole(order):
    g = "(x + y)^0.25 - (x + y)/8^0.75"
    _, patch = edges_with_a_pole(0, g, order)
    poles, simplices = patch.poles, patch.simplices
    assert poles.exponent.max() == pytest.approx(0.25)
    inner = np.array([1e-3, 0.3, 0.7, 1 - 1e-3])
    for edge, ends, distance, (low, high) in zip(
        poles.edge, poles.corners, poles.distance, poles.slope
    ):
        ends = ends @ simplices.corners[edge]
        x = np.outer(1 - inner, ends[0]) + np.outer(inner, ends[1])
        t = np.linalg.norm(x, axis=1) / 8
        slope = derivatives(lambda x: evaluate(g, x), x, simplices.tangents[edge])[:, 0]
        if not ends.any(axis=1).all():
            slope *= (t / distance) ** 0.75
        assert 0.99 * distance < t.max() < distance
        assert low <= slope.min() <= slope.max() <= high


@pytest.mark.parametrize(
    ("s", "rest"),
    [
        pytest.param(0, "-(x + y)/8^0.75", id="alone"),
        pytest.param("-(x + y)/8^0.75", "-(x + y)/8^0.75", id="sloping"),
        pytest.param("5*(x + y)", "-(x + y)/8^0.75", id="steep"),
        pytest.param(0, "-(x + y)^0.3/8^0.05", id="strong"),
        pytest.param("x*(8 - x)", "-(x + y)/8^0.75 - x*(8 - x)", id="curved"),
    ],
)
def test_the_strength_of_a_pole(s, rest):
    delta = f"(x + y)^0.25 {rest}"
    case, patch = edges_with_a_pole(s, delta)
    t = np.geomspace(1e-12, 1, 500)
    for edge in np.flatnonzero(patch.poles.exponent):
        end = patch.simplices.corners[edge].sum(axis=0)
        slope = derivatives(lambda x: evaluate(delta, x), np.outer(t, end), [end])[:, 0]
        true = np.abs(slope * t**0.75).max()
        assert 0.9999 * true < pole_strength(case.level, case.s, patch)[edge] < 4 * true


def test_the_radial_lifting_at_a_pole():
    # The first cell is flat, and has one Dirichlet edge and no Dirichlet face.
    points = [*TETRAHEDRON, [0.5, -0.01, 0.5]]
    domain = mesh(points, [[0, 1, 3, 4], [0, 1, 2, 3]], base=[[0, 1, 2]])
    shares = Case(domain, "(x + y)^0.25 - (x + y)^0.5", pole=ORIGIN).shares(8, 2)
    assert_bounded(shares)
    assert shares["gradient"].max() > 0.01


def energy_matrix(w, functions, rule, diffusion=1, reaction=0, velocity=None, robin=0):
    """Return the energy's inner products on one cell, and B_A(w, v), for some functions v.

    ``functions`` gives their values at barycentric points. ``robin`` is the coefficient on y = 0.
    On an interior facet the terms of two cells cancel.
    """
    velocity = velocity or [0] * w.dim
    points, weights = sector_rule(w.dim, *rule)
    x, weights = points @ w.corners, weights * w.volume
    v, slopes = functions(points), derivatives(functions, points, w.directions)
    b = evaluate(velocity, x)
    divergence = np.einsum("pii->p", derivatives(lambda x: evaluate(velocity, x), x, np.eye(w.dim)))
    matrix = v.T * weights * (evaluate(reaction, x) - divergence / 2) @ v
    for slope in np.moveaxis(slopes, 2, 0):
        matrix += slope.T * weights * evaluate(diffusion, x) @ slope
    for at, areas, normal in w.natural_facets(*sector_rule(w.dim - 1, *rule)):
        x = at @ w.corners
        omega = evaluate(robin, x) * np.allclose(x[:, 1], 0) + evaluate(velocity, x) @ normal / 2
        matrix += functions(at).T * areas * omega @ functions(at)
    skew = weights * (b * w.gradient(points)).sum(axis=1) @ v
    skew -= weights * w(points) @ np.einsum("pi,pni->pn", b, slopes)
    return matrix, skew / 2


@pytest.mark.parametrize(
    ("points", "weights"),
    [
        pytest.param(TRIANGLE, {"diffusion": "9 - 8*y^6/3^6"}, id="diffusion"),
        pytest.param(TRIANGLE, {"diffusion": 1e-6, "reaction": "9 - 8*y^6/3^6"}, id="reaction"),
        pytest.param(TETRAHEDRON, {"diffusion": 1e-6, "robin": "9 - 8*z^6"}, id="robin"),
    ],
)
def test_the_energy_of_the_lifting(points, weights):
    if "robin" in weights:
        domain = mesh(points, base=[[0, 1, 2]], wall=[[0, 1, 3]])
        wall = {"wall": Robin(coefficient=weights["robin"])}
        case = Case(domain, "x*(1 - x - y)", natural=wall, diffusion=weights["diffusion"])
    else:
        case = Case(on_base(points), "x*(1 - x)", **weights)
    (w,) = case.cells
    true = np.sqrt(energy_matrix(w, lambda at: w(at)[:, None], (10, 1), **weights)[0].item())
    assert true < lifting_energy(case.level, case.premises, case.lift()).item() < 1.3 * true


def convection_share(case, functions, rule, **equation):
    """Return the dual norm of B_A(w, .) on the span of some formulas, as a share of its bound."""
    matrix = skew = 0
    for w in case.cells:
        own = energy_matrix(
            w, lambda at, w=w: evaluate(functions, at @ w.corners), rule, **equation
        )
        matrix, skew = matrix + own[0], skew + own[1]
    scale = np.diag(matrix) ** -0.5
    true = np.sqrt(scale * skew @ np.linalg.solve(matrix * np.outer(scale, scale), scale * skew))
    cutoffs = Cutoffs(case.level.layout, case.premises)
    return true / np.linalg.norm(
        lifting_convection(case.level, case.premises, cutoffs, case.lift())
    )


@pytest.mark.parametrize(
    ("equation", "factor"),
    [
        pytest.param({"velocity": [0, 3], "diffusion": "4 + 12*x^12"}, 1, id="on_v"),
        pytest.param({"velocity": [0, 3], "diffusion": 1e-6, "reaction": 1e5}, 1, id="on_w"),
        pytest.param(
            {"velocity": [0, "1 + sin(1e4*y)"], "diffusion": 1e-9, "reaction": 1e6},
            "cos(1e4*y)",
            id="compression",
        ),
    ],
)
def test_the_convection_of_the_lifting(equation, factor):
    case = Case(on_base(FLAT_TRIANGLE), "x*(1 - x)", **equation)
    functions = [f"{factor} * x^{i} * y^{j}" for i in range(3) for j in range(1, 5)]
    assert 0.55 < convection_share(case, functions, (80, 1), **equation) < 1


def test_the_convection_of_the_lifting_at_an_outflow():
    # The flow enters through the base and leaves through y = 0, where v has a thin layer.
    equation = {"velocity": [0, -3, 3], "diffusion": 1e-9, "reaction": 1e3}
    case = Case(on_base(TETRAHEDRON), "x*(1 - x - y)", **equation)
    functions = [f"exp(-1e4*y) * {p}" for p in ("z", "z^2", "x*z", "x^2*z", "x*z^2")]
    assert 0.6 < convection_share(case, functions, (14, 4), **equation) < 1


def test_the_derivative_falls_on_the_same_function_in_all_cells():
    # Each cell has a small bound of its own kind. Between them lies a term that neither covers.
    points = [*TETRAHEDRON, [0, -1, 2]]
    domain = mesh(points, [[0, 1, 2, 3], [0, 1, 3, 4]], base=[[0, 1, 2], [0, 1, 4]])
    equation = {
        "velocity": [0, -1, 1],
        "diffusion": "where(y > 0, 1e-7, 1)",
        "reaction": "where(y > 0, 1e5, 1)",
    }
    case = Case(domain, "x * where(y > 0, 1 - x - y, (1 - x + y)*exp(100*y))", **equation)
    functions = [
        f"where(y > 0, z*exp(-1e5*where(y > 0, y, 0)), z + 2*y) * {p}" for p in ("1", "x", "z", "y")
    ]
    assert 0 < convection_share(case, functions, (14, 5), **equation) < 1
