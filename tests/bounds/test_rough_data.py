"""Data that the mesh does not resolve. Every true value is a closed form, or from other code."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import rough_problems
import scipy.linalg
import ufl
from support import assert_same_numbers, column, on_ranks, once, run

import dgapost
from dgapost import Adapt, Dirichlet, Goal, InputError, Method, Neumann, Problem, Robin
from dgapost.mesh.domain import layout_of

ENDS = {"left": Dirichlet(0), "right": Dirichlet(1)}
FLOOR = {"bottom": Dirichlet(0), "default": Neumann(0)}
GAUSSIAN = "exp(-((x - 0.3)^2 + (y - 0.6)^2) / 2e-6) / (2e-6*pi)"


def square(n=4):
    return dgapost.shape("unit_square", n)


def assert_always_holds(last, value):
    for goal in column(last, "goal"):
        assert goal["guaranteed"]
        assert goal["lower"] <= value <= goal["upper"]


def layered_mean(edges, diffusions):
    """The integral of u across layers, from u = 0 to u = 1."""
    rise = np.diff(edges) / diffusions
    u = np.concatenate([[0], np.cumsum(rise)]) / rise.sum()
    return np.trapezoid(u, edges)


# The problem, its goal, the goal's value, and a width to reach.
GOALS = {
    # All heat leaves through a Robin coefficient that is tiny beside K.
    "heater": (
        Problem(
            diffusion=400,
            source="where(0.4 < x < 0.6 and 0.4 < y < 0.6, 1000, 0)",
            boundary={"left": Robin(coefficient=1), "default": Neumann(0)},
        ),
        Goal(boundary="left"),
        40,
        1e-3,
    ),
    # The adjoint solution is y - y^2 / 2.
    "spot": (Problem(source=GAUSSIAN, boundary=FLOOR), Goal(), 0.42 - 0.5e-6, 1e-3),
    "disc": (
        Problem(source="where(hypot(x - 0.3, y - 0.6) < 1e-3, 1e6/pi, 0)", boundary=FLOOR),
        Goal(),
        0.42 - 1e-6 / 8,
        1e-2,
    ),
    "narrow inflow": (
        Problem(boundary=FLOOR | {"top": Neumann("where(0.3 < x < 0.3001, 1e4, 0)")}),
        Goal(),
        0.5,
        1e-2,
    ),
    "hot spot": (
        Problem(boundary={"top": Dirichlet("exp(-((x - 0.3)/0.002)^2)"), "default": Neumann(0)}),
        Goal(),
        0.002 * np.sqrt(np.pi),
        1e-4,
    ),
    "narrow weight": (
        Problem(source=1, boundary=FLOOR),
        Goal(weight=GAUSSIAN),
        0.42 - 0.5e-6,
        1e-3,
    ),
    "weight that jumps": (
        Problem(source=1, boundary=FLOOR),
        Goal(weight="where(x < 0.4, 1, 0)"),
        0.4 / 3,
        1e-4,
    ),
    "pole in the source": (
        Problem(source="abs(x - 0.3)^-0.5", boundary=FLOOR),
        Goal(),
        2 * (0.3**0.5 + 0.7**0.5) / 3,
        5e-2,
    ),
    "film": (
        Problem(diffusion="where(0.3 < x < 0.31, 0.1, 1)", boundary=ENDS | {"default": Neumann(0)}),
        Goal(),
        layered_mean([0, 0.3, 0.31, 1], [1, 0.1, 1]),
        2e-2,
    ),
    # A cylinder that is cooled on its mantle has u = (1 - r^2) / 4.
    "axis": (
        Problem(diffusion="x", source="x", boundary={"right": Dirichlet(0), "default": Neumann(0)}),
        Goal(weight="2*x"),
        1 / 8,
        1e-4,
    ),
}


def converge(name):
    problem, goal, _, width = GOALS[name]
    return dgapost.solve(
        problem, square(), goal=goal, adapt=Adapt(tolerance=width, max_dofs=30_000)
    )


@pytest.mark.long
@pytest.mark.parametrize("name", GOALS)
def test_the_goal_is_enclosed_on_every_level_and_converges(name):
    last = converge(name)
    assert_always_holds(last, GOALS[name][2])
    assert last.status == "converged"


def histories():
    found = [
        dgapost.solve(problem, square(n), goal=goal, adapt=Adapt(max_levels=2)).history
        for (problem, goal, *_), n in ((GOALS[name], 1) for name in GOALS)
    ]
    sided = {"left": Dirichlet("where(y < 0.3, y, 0.3)*x"), "default": Dirichlet("sin(x*y*z)")}
    cube = dgapost.shape("unit_cube", 1)
    return [*found, once(Problem(boundary=sided), cube).history]


@pytest.mark.long
def test_any_number_of_ranks_gives_the_same_enclosures():
    for serial, parallel in zip(histories(), on_ranks(3, histories), strict=True):
        assert_same_numbers(serial, parallel)
        assert serial[-1]["guaranteed"]
        assert serial[-1].get("goal", {}) == pytest.approx(parallel[-1].get("goal", {}), rel=1e-6)


def error_in_1d(step, breaks, diffusion, slope):
    """Integrate K (u' - u_h')^2 exactly, where K and u' are constant between the breaks."""
    x = np.unique(np.concatenate([layout_of(step.domain).corners.ravel(), breaks]))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    middle, half = (x[1:] + x[:-1]) / 2, np.diff(x) / 2
    values = step.evaluate((middle[:, None] + half[:, None] * nodes).reshape(-1, 1))
    fits = np.polynomial.polynomial.polyfit(nodes, values.reshape(-1, 4).T, 3)
    slopes = np.polynomial.polynomial.polyval(nodes, np.polynomial.polynomial.polyder(fits))
    gap = slopes / half[:, None] - slope(middle)[:, None]
    return np.sqrt((diffusion(middle) * half) @ gap**2 @ weights)


@pytest.mark.long
@pytest.mark.parametrize("estimator", ["flux", "sharp"])
@pytest.mark.parametrize(
    ("start", "end", "k"), [(0.3, 1.5, 37.5), (0.3, 0.31, 0.01), (0.62, 0.6201, 1e-4)]
)
def test_layers_within_cells(start, end, k, estimator):
    def diffusion(x):
        return np.where((start < x) & (x < end), k, 1)

    width = min(end, 1) - start
    flux = 1 / (1 - width + width / k)
    problem = Problem(
        diffusion="where(a < x < b, k, 1)", boundary=ENDS, parameters={"a": start, "b": end, "k": k}
    )
    settings = {"method": Method(degree=2), "estimator": estimator, "adapt": Adapt(tolerance=1e-2)}
    for step in dgapost.iterate(problem, dgapost.shape("unit_interval"), **settings):
        error = error_in_1d(step, [start, min(end, 1)], diffusion, lambda x: flux / diffusion(x))
        assert step.estimate.guaranteed
        assert (step.estimate.lower_bound or 0) <= error <= step.estimate.total
    assert step.status == "converged"
    assert step.boundary_flux["left"] == pytest.approx(flux, rel=1e-3)


@pytest.mark.parametrize("reaction", ["(x - 0.4)^2", "sin(x - 0.4)^2"])
def test_a_reaction_that_vanishes(reaction):
    # By finite differences: -eps u'' + c u = 1, with no flux at the ends.
    eps, count = 1e-8, 40_000
    x = (np.arange(count) + 0.5) / count
    c = ((x - 0.4) if reaction[0] == "(" else np.sin(x - 0.4)) ** 2
    bands = eps * count**2 * np.array([-1, 2, -1])[:, None] * np.ones(count)
    bands[1, [0, -1]] /= 2
    bands[1] += c
    u = scipy.linalg.solve_banded((1, 1), bands, np.ones(count))
    problem = Problem(diffusion=eps, reaction=reaction, source=1, boundary={"default": Neumann(0)})
    step = once(problem, dgapost.shape("unit_interval"), method=Method("conforming"))
    error = u - step.evaluate(x[:, None])
    energy = eps * count * np.sum(np.diff(error) ** 2) + np.mean(c * error**2)
    assert step.estimate.guaranteed
    assert step.estimate.total > np.sqrt(energy) > 15


@pytest.mark.long
@pytest.mark.parametrize(
    ("shape", "exact"),
    [
        ("unit_square", "where(x < 0.3, x, 0.3) * y"),
        ("unit_square", "where(x*x < 0.1, sin(x), sin(sqrt(0.1))) + y"),
        ("unit_square", "atan(1000*(hypot(x + 0.05, y + 0.05) - 0.7))"),
        ("unit_square", "abs(abs(x - 0.3))^3"),
        ("unit_cube", "where(x < 0.3, (x - 0.3)^2, 0) * y"),
        ("unit_cube", "where(x^2 + y^2 < 0.4, (0.4 - x^2 - y^2)^2, 0)"),
    ],
)
def test_continuous_dirichlet_data_raise_no_alarm(shape, exact):
    # Where the gradient jumps, the function only gives the boundary data.
    step = once(Problem(boundary={"default": Dirichlet(exact)}), dgapost.shape(shape, 2))
    assert step.estimate.guaranteed
    assert not step.notes


@pytest.mark.parametrize(
    "boundary",
    [
        {
            "default": Dirichlet(
                "where(x + y < 0.9, 0, y*z*(1 - x)*(1 - y)*(1 - z)*x + x*(1 - x)*y*(1 - y))"
            )
        },
        {"left": Dirichlet("sin(4*pi*y)"), "default": Dirichlet(0)},
    ],
)
def test_dirichlet_data_that_jump_between_the_nodes_in_3d(boundary):
    step = once(Problem(boundary=boundary), dgapost.shape("unit_cube", 2))
    assert not step.estimate.guaranteed
    assert any("Dirichlet data" in note for note in step.notes)


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    [
        ("fichera", "estimator.name=sharp", "adapt.max_levels=3"),
        ("fichera", "estimator.name=flux", "adapt.max_levels=1"),
        (
            "l_shape",
            "equation={exact = 'r^2 * ln(r) + r^0.3'}",
            "adapt.max_levels=1",
            "boundary={left.dirichlet = 'exact', default.neumann = 'exact'}",
        ),
    ],
)
def test_point_singularities_keep_the_guarantee(case):
    last = run(*case)
    assert column(last, "guaranteed").all()
    assert (column(last, "error") < column(last, "estimate")).all()


def test_a_run_does_not_converge_before_its_proof():
    # No cell of the first mesh lies within the patch, so nothing is known to hold u down.
    problem = Problem(
        reaction="where(0.3 < x < 0.31, 100, 0)", source=1, boundary={"default": Neumann(0)}
    )
    last = dgapost.solve(
        problem, dgapost.shape("unit_interval"), goal=Goal(), adapt=Adapt(tolerance=1e3)
    )
    first = last.history[0]
    assert first["goal"]["upper"] - first["goal"]["lower"] < 1e3
    assert not first["goal"]["guaranteed"]
    assert first["quantities"]["unproven_cells"] == 1
    assert (last.status, last.goal.guaranteed) == ("converged", True)
    # u is parabolic on both sides of the patch, and a sum of cosh and sinh within it.
    even = (0.069 + 0.03 * np.cosh(0.1)) / np.sinh(0.1)
    start, end = 0.01 + even, 0.01 + even * np.cosh(0.1) - 0.03 * np.sinh(0.1)
    value = 0.3 * start + 0.69 * end + (0.3**3 + 0.69**3) / 3 + 0.01
    assert last.goal.lower < value < last.goal.upper


@pytest.mark.long
def test_a_doubt_that_no_mesh_removes_lets_the_run_end():
    problem = Problem(
        diffusion="sin(x)", source=1, boundary={"right": Dirichlet(0), "left": Neumann(0)}
    )
    last = dgapost.solve(problem, dgapost.shape("unit_interval"), adapt=Adapt(tolerance=1e9))
    assert (last.status, last.estimate.guaranteed) == ("converged", False)
    assert 1 < len(last.history) < 30


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"diffusion": "where(0.3 < x < 0.3001, -1, 1)"}, "not positive definite near"),
        (
            {"source": "sqrt(abs(x - 0.3) - 1e-5)"},
            r"equation.source is NaN or infinite at \(0.[23]",
        ),
    ],
)
def test_bad_data_between_the_samples_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        once(Problem(**changes), square())


def function(n, element, formula):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    result = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    result.interpolate(formula)
    return result


@pytest.mark.long
def test_a_diffusion_from_a_finer_mesh():
    k = function(50, ("DG", 0), lambda x: np.where(abs(x[0] - 0.45) < 0.01, 1e-3, 1.0))
    problem = Problem(diffusion=k, boundary=ENDS | {"default": Neumann(0)})
    last = dgapost.solve(problem, square(), goal=Goal(), adapt=Adapt(max_dofs=10_000))
    assert_always_holds(last, layered_mean([0, 0.44, 0.46, 1], [1, 1e-3, 1]))
    widths = [goal["upper"] - goal["lower"] for goal in column(last, "goal")]
    assert widths[-1] < widths[0] / 10


@pytest.mark.long
def test_dirichlet_data_and_a_source_from_an_unrelated_mesh():
    tent = function(30, ("Lagrange", 1), lambda x: np.maximum(1 - 30 * abs(x[0] - 0.3), 0))
    problem = Problem(source=tent, boundary={"top": Dirichlet(tent), "default": Neumann(0)})
    last = dgapost.solve(problem, square(), goal=Goal(), adapt=Adapt(tolerance=1e-3))
    assert_always_holds(last, 1 / 30 + 1 / 90)
    assert last.status == "converged"


@pytest.mark.long
def test_a_velocity_that_is_free_of_divergence_by_algebra_alone():
    problem = Problem(
        velocity=["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"],
        exact="exp(x)*y",
        boundary={"top": Neumann("exact"), "default": Dirichlet("exact")},
    )
    for estimator in "flux", "sharp":
        step = once(problem, square(), estimator=estimator)
        assert step.estimate.guaranteed
        assert step.error < step.estimate.total < 3 * step.error


@pytest.mark.long
@pytest.mark.parametrize(("bulge", "guaranteed"), [(0, True), (0.1, False)])
def test_only_a_straightened_mesh_loses_the_guarantee(bulge, guaranteed):
    kind = dolfinx.mesh.CellType.quadrilateral
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, kind)
    mesh = dolfinx.fem.interpolate_geometry(mesh, dolfinx.fem.coordinate_element(kind, 2))
    mesh.geometry.x[:, 1] += bulge * np.sin(np.pi * mesh.geometry.x[:, 0])
    domain = dgapost.refine(dgapost.from_dolfinx(mesh), [0])
    step = once(Problem(exact="exp(x)*sin(y)"), domain, goal=Goal())
    assert step.estimate.guaranteed == step.goal.guaranteed == guaranteed == (len(step.notes) == 1)
    assert step.error < step.estimate.total


def test_a_goal_weight_without_an_enclosure_costs_only_the_goal_its_proof():
    step = once(Problem(source=1), square(), goal=Goal(weight=lambda x: ufl.bessel_J(0, x[0])))
    assert (step.estimate.guaranteed, step.goal.guaranteed) == (True, False)
    assert "goal.weight uses BesselJ" in step.goal.notes[0]


@pytest.mark.parametrize("seed", [0, 6, 7, 10, 16, 19, 23, 27, 32, 35, 38, 41, 44, 47, 58])
@pytest.mark.long
def test_the_random_study(seed):
    record = rough_problems.trial(seed)
    assert (record.exception, record.false) == (None, [])
    assert record.converged == (not record.broken)


def on_one_tetrahedron():
    comm = MPI.COMM_WORLD
    cells, x = np.array([[0, 1, 2, 3]])[comm.rank :], np.eye(4, 3, -1)[4 * comm.rank :]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    domain = dgapost.from_dolfinx(dolfinx.mesh.create_mesh(comm, cells, element, x))
    cube = dolfinx.mesh.create_unit_cube(comm, 2, 2, 2)
    height = dolfinx.fem.Function(dolfinx.fem.functionspace(cube, ("Lagrange", 1)))
    height.interpolate(lambda x: np.abs(x[2] - 0.5))
    k = "where(x < 0.3, 1, 2)"
    problem = Problem(
        diffusion=[[k, 0.1, 0], [0.1, k, 0], [0, 0, 1]],
        velocity={"default": ["sin(y)", 0, 0]},
        source="hypot(x, y)^-0.5",
        boundary={"default": Dirichlet(height)},
    )
    return once(problem, domain, estimator="flux").history


@pytest.mark.long
def test_a_rank_without_cells_takes_part_in_3d():
    serial = on_one_tetrahedron()
    assert serial[0]["guaranteed"]
    assert_same_numbers(serial, on_ranks(2, on_one_tetrahedron))


@pytest.mark.parametrize(("across", "guaranteed"), [("sin(pi*x)", False), ("cos(pi*x)", True)])
def test_a_velocity_by_region_must_not_cross_their_border(across, guaranteed):
    mesh = square().mesh
    cells = np.arange(32, dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5
    domain = dgapost.from_dolfinx(
        mesh, dolfinx.mesh.meshtags(mesh, 2, cells, 1 + right.astype(np.int32))
    )
    problem = Problem(velocity={1: [f"{across} * exp(y)", 1], 2: [0, 0]}, reaction=9, exact="x*y")
    step = once(problem, domain, estimator="flux")
    assert step.estimate.guaranteed == guaranteed == (not step.notes)
    assert step.error < step.estimate.total


@pytest.mark.parametrize(
    "condition",
    ["x*x < {0}*{0}", "sin(x) < sin({0})", "hypot(x, y - 3) < hypot({0}, 3)", "x < {0}"],
)
@pytest.mark.parametrize("shape", ["unit_square", "unit_cube"])
@pytest.mark.long
def test_a_small_jump_in_the_dirichlet_data_is_found_at_any_place(condition, shape):
    for place in 0.25, 0.3, 0.375, 0.5, 0.7123:
        data = Dirichlet(f"where({condition.format('a')}, 1, 1 + 1e-6)")
        problem = Problem(boundary={"bottom": data, "default": Neumann(0)}, parameters={"a": place})
        step = once(problem, dgapost.shape(shape, 2), method=Method("conforming"))
        assert not step.estimate.guaranteed
        assert "Dirichlet data" in step.notes[0]
