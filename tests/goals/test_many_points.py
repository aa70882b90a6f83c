"""Many points in the plane, which share the hypercircle around u."""

import math
from dataclasses import replace
from fractions import Fraction

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from curved_meshes import ellipse, star
from intervals import holds, square, steps
from regions import with_regions
from support import on_ranks
from test_points import EXACT, WALLS, neumann_green

import dgapost
from dgapost import Dirichlet, Goal, InputError, Neumann, Problem, Robin
from dgapost.bounds import pointwise
from dgapost.goals.adjoint import Adjoint
from dgapost.mesh.discs import find_discs
from dgapost.mesh.domain import layout_of
from dgapost.roundoff import EPSILON

PI = math.pi
GRID = [(x, y) for x in np.linspace(0.125, 1, 8).tolist() for y in np.linspace(0, 1, 7).tolist()]
ALONG = [(x, 0.8) for x in np.linspace(0, 1, 41).tolist()]


def exact(x, y):
    return math.exp(x) * math.cos(y) + x**2


def goals_at(points, **more):
    return {f"p{n}": Goal(point=list(x), **more) for n, x in enumerate(points)}


def all_hold(step, points, truth, width):
    for n, x in enumerate(points):
        holds(step.goals[f"p{n}"], truth(*x), width)


@pytest.fixture
def adjoints(monkeypatch):
    """The keys of the goals whose adjoint problems were solved."""
    keys = []
    bound = Adjoint.bound
    monkeypatch.setattr(Adjoint, "bound", lambda *given: keys.append(given[1]) or bound(*given))
    return keys


@pytest.mark.long
@pytest.mark.parametrize(
    "data",
    [{}, {"diffusion": [["2 + x", "y/2"], ["y/2", 1]], "velocity": ["1 + x", 0], "reaction": 3}],
    ids=["plain", "a tensor that varies, and a flow"],
)
def test_points_inside_on_facets_on_walls_and_in_corners(data, adjoints):
    run = steps(Problem(exact=EXACT, boundary=WALLS, **data), square(), goals_at(GRID), 2)
    for step in run:
        all_hold(step, GRID, exact, 2e-2)
    assert run[-1].goals["p0"].at == GRID[0]
    assert not adjoints


def on_a_layer():
    problem = Problem(
        diffusion={"thick": 100, "thin": 1},
        source="pi^2*sin(pi*x)",
        boundary={"left": Dirichlet(0), "right": Dirichlet(0), "default": Neumann(0)},
    )
    domain = with_regions(square(), {"thin": lambda x, y: x < 0.5, "thick": lambda x, y: x > 0.5})
    return steps(problem, domain, goals_at(GRID), method="conforming", degree=3)[0].history[-1]


def layered(x, _):
    """The flux is -pi cos(pi x) + c, and c makes u continuous."""
    c = 0.99 / 0.505
    return math.sin(PI * x) - c * x if x <= 0.5 else (math.sin(PI * (1 - x)) + c * (1 - x)) / 100


@pytest.mark.long
def test_the_ranks_do_not_matter():
    alone, shared = (on_ranks(ranks, on_a_layer)["goals"] for ranks in (1, 3))
    for n, x in enumerate(GRID):
        holds(dgapost.Interval(**shared[f"p{n}"], indicators=None), layered(*x), 2e-2)
        assert shared[f"p{n}"] == pytest.approx(alone[f"p{n}"], abs=1e-7)


@pytest.mark.long
def test_a_disc_with_points_in_its_curved_cells():
    points = [(r * math.cos(7 * r), r * math.sin(7 * r)) for r in np.linspace(0, 0.99, 45)]
    problem = Problem(source=4, boundary={"default": Dirichlet(0)})
    shape = ellipse()
    step = steps(problem, dgapost.with_curves(shape.domain, shape.curves), goals_at(points))[0]
    all_hold(step, points, lambda x, y: 1 - x**2 - y**2, 0.1)


@pytest.mark.long
def test_a_body_of_revolution_with_a_point_on_its_axis(adjoints):
    points = [(0, 0.5), *(x for x in GRID if x[0] > 0.2)]
    problem = Problem(
        exact="cos(x)*exp(y)", boundary={"default": Robin(coefficient=1, value="exact")}
    )
    step = steps(problem, square(8, axisymmetric=True), goals_at(points))[0]
    all_hold(step, points, lambda x, y: math.cos(x) * math.exp(y), 5e-3)
    assert set(adjoints) == {"goals.p0"}


@pytest.mark.long
def test_the_last_point_gets_an_adjoint_problem(adjoints):
    goals = goals_at(GRID, tolerance=1e-2) | {"fine": Goal(point=[0.5, 0.5], tolerance=1e-6)}
    step = steps(Problem(exact=EXACT, boundary=WALLS), square(), goals, 20)[-1]
    assert step.status == "converged"
    holds(step.goals["fine"], exact(0.5, 0.5), 1e-6)
    assert set(adjoints) == {"goals.fine"}


def test_points_beside_a_source_and_at_it():
    """u is the fundamental solution of the plane."""
    problem = Problem(
        point_sources=[{"at": [0.45, 0.55], "strength": 2 * PI}],
        boundary={"default": Dirichlet("-log((x - 0.45)^2 + (y - 0.55)^2)/2")},
    )
    points = [(x, 0.3) for x in np.linspace(0.2, 0.8, 41)]
    step = steps(problem, square(12), goals_at(points), degree=3)[0]
    all_hold(step, points, lambda x, y: -math.log(math.hypot(x - 0.45, y - 0.55)), 0.02)
    with pytest.raises(InputError, match="u is infinite"):
        steps(problem, square(), goals_at([*points, (0.45, 0.55)]))


def in_a_closed_box():
    sources = [{"at": [0, 0], "strength": 1}, {"at": [1, 0.5], "strength": -1}]
    problem = Problem(point_sources=sources, boundary={"default": Neumann(0)})
    return steps(problem, square(12), goals_at(ALONG), degree=3)[0].history[-1]["goals"]


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_source_and_a_sink_in_a_closed_box(ranks, adjoints):
    goals = on_ranks(ranks, in_a_closed_box)
    for n, x in enumerate(ALONG):
        truth = neumann_green(*x, 0, 0) - neumann_green(*x, 1, 0.5)
        holds(dgapost.Interval(**goals[f"p{n}"], indicators=None), truth, 1e-3)
    assert not adjoints


def test_a_doubt_about_the_hypercircle_is_one_about_each_point():
    problem = Problem(exact=EXACT, reaction=-1)
    step = steps(problem, square(), goals_at([(x, 0.4) for x in np.linspace(0.1, 0.9, 41)]))[0]
    assert not any(interval.guaranteed for interval in step.goals.values())


def discs(domain, *points, free=True):
    layout = layout_of(domain)
    sides = layout.boundary_sides if free else []
    return find_discs(layout, np.array(points, float), sides, np.ones(layout.owned, bool))


def test_a_disc_stops_at_a_wall_that_does_not_hold_its_centre():
    found = discs(square(), (0.3, 1e-7), (0.3, 0), (1e-6, 0), (0, 0), (0.3, 1e-13))
    assert found.radius[[0, 2, 4]] == pytest.approx([1e-7, 1e-6, 0], abs=1e-15)
    assert (found.radius[[1, 3]] > 1e-4).all()
    assert found.angle[:4] == pytest.approx([0, PI, PI, 2 * PI])
    assert found.sine[:4] == pytest.approx([1, 1, 1, math.sqrt(0.5)])
    assert discs(square(), (0.3, 0), free=False).radius == 0


def test_the_tip_of_a_crack_has_no_disc():
    """Five cells surround the origin, but for a slit of the angle 1e-7."""
    angles = np.linspace(0.3, 0.3 + 2 * PI - 1e-7, 6)
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    cells = np.array([[0, n, n + 1] for n in range(1, 6)])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells=cells, x=points, e=ufl.Mesh(element))
    found = discs(dgapost.from_dolfinx(mesh), (0, 0), (-0.1, 0))
    assert found.radius[0] == 0 < found.radius[1]


def test_a_disc_meets_the_cells_beyond_a_facet():
    found = discs(square(), (0.25 + 1e-6, 0.1))
    assert (len(found.holders.rows), len(found.cells.rows)) == (1, 2)


@pytest.mark.parametrize("shrinking", [1e-2, 1e-9])
def test_a_ridge_may_be_a_plateau(shrinking):
    """v = min(1, ln|x| / ln(shrinking)) on the unit disc, which thin cells at 0 fill."""
    logarithm = -math.log(shrinking)
    mean = (1 - shrinking**2) / (2 * logarithm)
    truth = (1 - mean) / math.sqrt(2 * PI / logarithm)
    factor = pointwise.ridge_factor(*np.array([1 / (2 * PI), 1, 0, shrinking]))
    assert truth <= factor <= truth + 1


def test_a_ridge_may_run_through_a_poor_conductor(monkeypatch):
    """K is 1 in a half plane, where v falls from 1 to 0 with ln|x|, over so many powers of e.

    In the other half v rises from there to 1 with the sine of the angle, and that then decays.
    """
    monkeypatch.setattr(pointwise, "_DEPTH", 1e-4)
    kappa = 1e-8
    powers = 1e4
    energy = PI / powers + kappa * PI * (powers / 6 + 1 / powers + 1)
    factor = pointwise.ridge_factor(*np.array([1 / PI, kappa, 0, 1e-2]))
    assert factor >= 1 / math.sqrt(energy)


def test_how_far_the_error_may_drop_within_a_disc():
    radius = 0.01
    nothing = pointwise.Surroundings(0.5, 1, 0, 0, 0, 0)
    # u = -|x|^2 / 2 has the load 1, and s = |x| the slope 1.
    assert replace(nothing, load=math.sqrt(PI) * radius).drop(radius) >= radius**2 / 2
    assert replace(nothing, slope=1).drop(radius) >= radius
    # In a wedge of the half angle a, u = -x / (kappa sin a) has the inflow 1 through the walls.
    sine = 1e-3
    truth = radius * math.sqrt(1 - sine**2) / (0.5 * sine)
    assert replace(nothing, sine=sine, wall_load=1).drop(radius) >= truth
    assert replace(nothing, sine=sine, exchange=math.sqrt(2 * radius)).drop(radius) >= truth


@pytest.fixture
def seen(monkeypatch):
    """The arguments and the result of the last call of ``_surroundings``."""
    calls = []
    original = pointwise._surroundings

    def recorded(*arguments):
        calls[:] = [*arguments, original(*arguments)]
        return calls[-1]

    monkeypatch.setattr(pointwise, "_surroundings", recorded)
    monkeypatch.setattr("dgapost.goals.many_points.MANY", 0)
    monkeypatch.setattr("dgapost.goals.procedure.FEW", 0)
    return calls


def test_the_loads_around_a_point(seen):
    """u = 1 + 2 x - x^2, so f - c u = 2, and the flux through the left wall is 2."""
    problem = Problem(
        exact="1 + 2*x - x^2", reaction=3, boundary={"default": Robin(coefficient=1, value="exact")}
    )
    steps(problem, square(), goals_at([(0, 0.3)]))
    around = seen[-1]
    assert around.load == pytest.approx(2 * math.sqrt(1 / 32))
    assert 2 <= around.wall_load <= 20
    assert 2 <= around.slope <= 20


def test_the_loads_hold_those_of_the_error(seen):
    """With s = u - 1 on the cell, c e = 3 there, and alpha e = 2 on its wall."""
    problem = Problem(exact="0", reaction=3, boundary={"default": Robin(coefficient=2, value=0)})
    steps(problem, square(), goals_at([(0, 0.3)]))
    *arguments, e, _ = seen
    around = pointwise._surroundings(*arguments, replace(e, mean=np.ones(32)))
    assert around.load >= 2.999 * math.sqrt(1 / 32)
    assert around.exchange >= 1.999 * math.sqrt(1 / 4)


def test_an_error_that_is_nearly_constant(seen):
    """A weak reaction holds u = 1, and s is 0. The error has little energy for its height."""
    problem = Problem(reaction=1e-4, source=1e-4, boundary={"default": Neumann(0)})
    steps(problem, square(), goals_at([(0.4, 0.3)]))
    hypercircle, premises, *_ = seen
    s = hypercircle.terms.s
    level = hypercircle.level.given({s: 0 * hypercircle.level.values[s]})
    wrong = replace(hypercircle, level=level, rho=np.full(32, math.sqrt(1e-4 / 32)))
    values = pointwise.enclose_values(wrong, premises, np.array([[0.4, 0.3]]), {})
    assert values.value == 0
    assert 1 <= values.half <= 1.1


@pytest.mark.parametrize("at", [(0.02, 0.02), (0.98, 0.98), (0.02, 0.98), (0.98, 0.02)])
def test_the_mean_of_a_floating_piece(seen, at):
    """u is 0, and s is 7. One of the corners lies at the anchor."""
    steps(Problem(source=0, boundary={"default": Neumann(0)}), square(), goals_at([at]))
    hypercircle, premises, cutoffs, found, *_ = seen
    s = hypercircle.terms.s
    level = hypercircle.level.given({s: 7 + 0 * hypercircle.level.values[s]})
    values = pointwise.enclose_values(replace(hypercircle, level=level), premises, found.at, {})
    assert abs(values.value) <= values.half <= 1e-9
    # v = x - 1/2 has the energy 1 and the mean 0. On the cell at a corner its mean is over 1/3.
    shares = np.full(len(found.holders.rows), 1 / len(found.holders.rows))
    assert pointwise._mean_factors(level, premises, cutoffs, found.holders, shares) >= 1 / 3


def test_the_moment_of_a_cell(seen):
    """The integral of |x|^2 over the unit triangle is 1/6."""
    problem = Problem(diffusion=5, reaction=1, source=1, boundary={"default": Neumann(0)})
    steps(problem, square(1), goals_at([(1, 0), (0, 0)]))
    hypercircle, premises, _, found, *_ = seen
    spreading = pointwise._spreading(hypercircle.level, premises, found)
    assert np.sort(spreading) * 5 / 4 == pytest.approx([1 / 6, 1 / 3, 1 / 3])


def test_the_loads_hold_what_the_approximants_miss(seen):
    """The waves have the height 1 and the mean square 1/2. No polynomial follows them."""
    boundary = {"left": Neumann("sin(400*pi*y)"), "default": Dirichlet(0)}
    steps(Problem(source="sin(400*pi*x)", boundary=boundary), square(), goals_at([(0, 0.3)]))
    around = seen[-1]
    assert around.load >= 0.999 * math.sqrt(1 / 64)
    assert around.wall_load >= 1


def test_a_peak_that_the_mesh_does_not_see(seen):
    problem = Problem(exact="exp(-((x - 0.13)^2 + (y - 0.31)^2)/1e-5)")
    step = steps(problem, square(2), goals_at([(0.13, 0.31)]), degree=1)[0]
    holds(step.goals["p0"], 1, 1e4)
    assert abs(step.goals["p0"].value) < 0.1


def with_no_residual(seen, values, lifting=0):
    """Return the interval at the point, if s has these values and solves the equation exactly."""
    hypercircle, premises, _, found, *_ = seen
    none = 0 * hypercircle.rho
    w = replace(hypercircle.dirichlet.lifting, largest=none + lifting)
    exactly = replace(
        hypercircle,
        level=hypercircle.level.given({hypercircle.terms.s: values}),
        means=replace(hypercircle.means, algebraic=0, missed=0),
        dirichlet=replace(hypercircle.dirichlet, energy=none, convection=none, lifting=w),
        **dict.fromkeys(["rho", "leftover", "oscillation", "missed"], none),
    )
    return pointwise.enclose_values(exactly, premises, found.at, {})


def values_of_s(seen):
    return seen[0].level.values[seen[0].terms.s]


def test_an_error_that_is_all_lifting(seen):
    """u is 1, and s is 0. The lifting 1 has no energy."""
    steps(Problem(source=0, boundary={"default": Dirichlet(1)}), square(), goals_at([(0.4, 0.3)]))
    values = with_no_residual(seen, 0 * values_of_s(seen), lifting=1)
    assert values.value == 0
    assert 1 <= values.half <= 1 + 1e-9


def test_the_round_off_of_a_value(seen):
    """u is 1/3, which no float is."""
    problem = Problem(source=0, boundary={"default": Dirichlet("1/3")})
    steps(problem, square(), goals_at([(0.4, 0.3)]))
    values = with_no_residual(seen, 0 * values_of_s(seen) + 1 / 3)
    assert abs(Fraction(values.value[0]) - Fraction(1, 3)) <= values.half[0] <= 1e-12


def test_the_round_off_of_a_slope_elsewhere(seen):
    """u is 0 for x < 1/2, and has the slope 1 at the right wall. Rounding that wall shifts u."""
    boundary = {"right": Dirichlet(0.25), "default": Neumann(0)}
    problem = Problem(source={"left": 0, "right": -2}, boundary=boundary)
    domain = with_regions(square(), {"left": lambda x, y: x < 0.5, "right": lambda x, y: x > 0.5})
    steps(problem, domain, goals_at([(0.1, 0.3)]))
    values = with_no_residual(seen, np.round(values_of_s(seen), 6))
    assert values.value == 0
    assert EPSILON <= values.noise <= 1e-10
    assert EPSILON <= values.half <= 1e-10


def has_a_bound(seen, *points, **changes):
    hypercircle, premises, *_ = seen
    premises = replace(premises, diffusion=replace(premises.diffusion, **changes))
    values = pointwise.enclose_values(hypercircle, premises, np.array(points, float), {})
    return np.isfinite(values.half).tolist()


@pytest.mark.parametrize("revolved", [False, True], ids=["K vanishes", "a body of revolution"])
def test_a_cell_on_the_axis_has_no_bound(seen, revolved):
    boundary = {"right": Dirichlet(0), "top": Neumann(0), "bottom": Neumann(0)}
    boundary |= {} if revolved else {"left": Neumann(0)}
    problem = Problem(diffusion=1 if revolved else "x", source=1, boundary=boundary)
    steps(problem, square(axisymmetric=revolved), goals_at([(0.6, 0.3)]))
    assert has_a_bound(seen, (0.6, 0.3), (0.1, 0.3), (0.2, 0.3)) == [True, False, False]


def test_a_cell_with_a_pole_has_no_bound(seen):
    boundary = {"left": Neumann("abs(y - 0.5)^(-0.3)"), "default": Dirichlet(0)}
    problem = Problem(source="((x - 0.5)^2 + (y - 0.5)^2)^(-0.6)", boundary=boundary)
    steps(problem, square(), goals_at([(0.9, 0.1)]))
    assert has_a_bound(seen, (0.9, 0.1), (0.5, 0.5), (0, 0.5)) == [True, False, False]


def test_a_cell_with_a_film_has_no_bound(seen):
    steps(Problem(source=1, boundary={"default": Dirichlet(0)}), square(), goals_at([(0.4, 0.3)]))
    assert has_a_bound(seen, (0.4, 0.3)) == [True]
    assert has_a_bound(seen, (0.4, 0.3), strain=np.full(32, 1e-9)) == [False]


@pytest.mark.long
def test_a_cell_with_a_gap_to_its_curve_has_no_bound(seen):
    shape = star(lambda angle: (np.cos(angle) ** 4 + np.sin(angle) ** 4) ** -0.25, "x^4 + y^4 - 1")
    domain = dgapost.with_curves(shape.domain, shape.curves)
    steps(Problem(source=1, boundary={"default": Dirichlet(0)}), domain, goals_at([(0.2, 0.1)]))
    assert has_a_bound(seen, (0.2, 0.1), (0.99, 0.1)) == [True, False]
