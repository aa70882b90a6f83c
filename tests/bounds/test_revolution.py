"""Bodies of revolution, as users meet them."""

import json

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.special
import ufl
from support import assert_same_numbers, column, command, on_ranks, once, slope

import dgapost
from dgapost import Adapt, Dirichlet, Goal, InputError, Method, Neumann, Problem, Robin

EXACT = "cos(x^2)*exp(y)"
SMOOTH = Problem(exact=EXACT, diffusion=2)
INTEGRAL = np.pi * np.sin(1) * (np.e - 1)
OPEN_TOP = {"top": Neumann("exact"), "default": Dirichlet("exact")}


def cylinder(n=4, **options):
    return dgapost.shape("unit_square", n, axisymmetric=True, **options)


def disc(n=4):
    return dgapost.shape("unit_interval", n, axisymmetric=True)


def moved(change, n=4):
    """Return the section that a map makes of the unit square."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    mesh.geometry.x[:, :2] = np.transpose(change(*mesh.geometry.x[:, :2].T))
    return dgapost.from_dolfinx(mesh, axisymmetric=True)


def assert_tight(step, most):
    assert step.estimate.guaranteed, step.notes
    assert (step.estimate.lower_bound or 0) <= step.error <= step.estimate.total < most * step.error


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "degree"),
    [
        ("sipg", 2),
        ("nipg", 2),
        pytest.param("iipg", 1, marks=pytest.mark.long),
        pytest.param("conforming", 1, marks=pytest.mark.long),
        pytest.param("sipg", 3, marks=pytest.mark.long),
        ("conforming", 4),
    ],
)
def test_the_bound_is_as_tight_as_in_the_plane(name, degree):
    adapt = Adapt(marking="uniform", max_levels=3)
    steps = list(dgapost.iterate(SMOOTH, cylinder(2), method=Method(name, degree), adapt=adapt))
    for step, most in zip(steps, (1.5, 1.2, 1.1)):
        assert_tight(step, most)
    assert np.log2(steps[1].error / steps[2].error) == pytest.approx(degree, abs=0.2)


@pytest.mark.long
def test_a_goal_is_that_of_the_whole_body_and_converges_twice_as_fast():
    adapt = Adapt(marking="uniform", max_levels=3)
    steps = dgapost.iterate(SMOOTH, cylinder(2), method=Method("sipg", 2), adapt=adapt, goal=Goal())
    goals = [step.goal for step in steps]
    assert all(goal.guaranteed and goal.lower <= INTEGRAL <= goal.upper for goal in goals)
    assert slope([2, 4, 8], [goal.upper - goal.lower for goal in goals]) < -4.5


@pytest.mark.long
def test_a_fin_has_the_heat_of_bessels_function():
    """u = I0(3 r) / I0(3), and its integral over the disc is 2 pi I1(3) / (3 I0(3))."""
    problem = Problem(reaction=9, boundary={"right": Dirichlet(1)})
    step = dgapost.solve(problem, disc(), goal=Goal(), adapt=Adapt(tolerance=1e-7))
    true = 2 * np.pi * scipy.special.i1(3) / (3 * scipy.special.i0(3))
    assert step.goal.guaranteed and step.goal.lower <= true <= step.goal.upper < true + 1e-7
    assert step.boundary_flux["right"] == pytest.approx(-9 * step.integral)


HARD = {
    "tensor": Problem(
        exact=EXACT,
        diffusion=[["2 + sin(y)", "x/2"], ["x/2", "exp(x)"]],
        reaction="1 + cos(y)",
        boundary={"bottom": Robin(coefficient="2 + sin(x)", value="exact"), **OPEN_TOP},
    ),
    "pipe": Problem(
        exact=EXACT,
        velocity=[0, "20*(1 - x^2)"],
        boundary={"bottom": Robin(coefficient=15, value="exact"), **OPEN_TOP},
    ),
    "compression": Problem(exact=EXACT, velocity=["-x*(1 + y)", "sin(y)"], reaction=1),
    "reaction": Problem(exact=EXACT, diffusion=1e-6, reaction=1),
}


@pytest.mark.long
@pytest.mark.parametrize("name", HARD)
def test_other_data_that_reach_the_axis(name):
    assert_tight(once(HARD[name], cylinder(), method=Method("sipg", 2)), 1.6)


@pytest.mark.long
@pytest.mark.parametrize(
    "section",
    [lambda x, y: (x + y, y - x), lambda x, y: (x + 1e-9, y), lambda x, y: (x + 0.01 * y, y)],
    ids=["a point on the axis", "a thin bore", "a sharp crater"],
)
def test_sections_that_only_touch_the_axis(section):
    assert_tight(once(SMOOTH, moved(section, 8), method=Method("sipg", 2)), 1.5)


def test_flux_is_guaranteed_with_hanging_nodes():
    domain = dgapost.refine(cylinder(), range(0, 32, 5), hanging=True)
    assert_tight(once(SMOOTH, domain, method=Method("sipg", 2), estimator="flux"), 5)


@pytest.mark.long
def test_a_source_with_a_pole_on_the_axis():
    """u = 1 - r^0.7 has the source 0.49 r^-1.3."""
    step = dgapost.solve(Problem(exact="1 - x^0.7"), disc(), adapt=Adapt(max_levels=8))
    assert all(column(step, "guaranteed"))
    assert all(1 <= effectivity < 12 for effectivity in column(step, "effectivity"))


@pytest.mark.parametrize(
    "cell", ["triangle", pytest.param("quadrilateral", marks=pytest.mark.long)]
)
def test_the_numbers_are_those_of_the_whole_body(cell):
    """The solution is 1 - r^2, so it misses the stated u by z."""
    domain, boundary = cylinder(2, cell=cell), {"right": Dirichlet(0), "default": Neumann(0)}
    problem = Problem(source=4, exact="1 - x^2 + y", boundary=boundary)
    step = once(problem, domain, method=Method("sipg", 2), estimator="residual")
    assert (domain.volume(), domain.area("right")) == pytest.approx((np.pi, 2 * np.pi))
    assert (domain.area("top"), domain.area("left")) == pytest.approx((np.pi, 0))
    assert step.integral == pytest.approx(np.pi / 2)
    assert step.boundary_flux["right"] == pytest.approx(4 * np.pi)
    assert (step.error**2, step.l2_error() ** 2) == pytest.approx((np.pi, np.pi / 3))


def test_the_flux_is_that_through_a_unit_of_area():
    problem = Problem(source=4, boundary={"right": Dirichlet(0), "default": Neumann(0)})
    flux = once(problem, cylinder(2), method=Method("sipg", 2), estimator="residual").flux()
    x = ufl.SpatialCoordinate(flux.function_space.mesh)
    gap = flux - ufl.as_vector([2 * x[0], 0])
    assert dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.inner(gap, gap) * ufl.dx)) < 1e-20


def test_the_residual_estimate_is_as_large_as_in_the_plane():
    body, plane = (
        once(SMOOTH, domain, method=Method("sipg", 2), estimator="residual")
        for domain in (cylinder(8), dgapost.shape("unit_square", 8))
    )
    assert body.effectivity == pytest.approx(plane.effectivity, rel=0.2)


def test_multigrid_needs_few_iterations():
    settings = {"method": Method("sipg", 2), "estimator": "residual", "solver": {"pc_type": "mg"}}
    counts = [
        once(SMOOTH, cylinder(n), **settings).history[0]["solver"]["iterations"] for n in (8, 32)
    ]
    assert 1 < counts[1] < min(40, counts[0] + 8)


def adapted():
    settings = {"method": Method("sipg", 2), "adapt": Adapt(max_levels=3), "goal": Goal()}
    return dgapost.solve(SMOOTH, cylinder(1), **settings).history


@pytest.mark.long
def test_the_numbers_do_not_depend_on_the_ranks():
    """One of three ranks starts without a cell."""
    assert_same_numbers(on_ranks(1, adapted), on_ranks(3, adapted))


def test_what_is_no_body_of_revolution_is_refused():
    with pytest.raises(InputError, match=r"mesh\.axisymmetric: the radius x is negative at"):
        dgapost.shape("l_shape", axisymmetric=True)
    with pytest.raises(InputError, match=r"mesh\.axisymmetric needs a section"):
        dgapost.shape("unit_cube", 1, axisymmetric=True)
    with pytest.raises(InputError, match=r"mesh\.axisymmetric must be true or false"):
        dgapost.shape("unit_square", axisymmetric="yes")
    with pytest.raises(InputError, match=r"boundary\.left: it lies on the axis"):
        once(Problem(boundary={"left": Dirichlet(1), "default": Dirichlet(0)}), cylinder())


def test_a_velocity_that_has_no_value_on_the_axis_is_refused():
    with pytest.raises(InputError, match=r"equation\.velocity is NaN or infinite at \(0, "):
        once(Problem(velocity=["-1/x", 0]), cylinder(1), estimator="residual")


@pytest.mark.long
def test_a_point_on_the_axis_where_the_diffusion_varies():
    """The adjoint's source then has the pole rho^-2."""
    settings = {"goals": {"u": Goal(point=[0, 0.5])}, "method": Method("sipg", 2)}
    found = once(Problem(exact=EXACT, diffusion="1 + y"), cylinder(8), **settings).goals["u"]
    assert found.guaranteed and found.lower <= np.exp(0.5) <= found.upper < found.lower + 0.05


def test_round_off_at_the_axis_is_removed():
    exact, rounded = (
        once(SMOOTH, moved(lambda x, y, e=e: (x + e * np.cos(9 * y), y)), method=Method("sipg", 2))
        for e in (0, 1e-15)
    )
    assert rounded.estimate.total == pytest.approx(exact.estimate.total)


@pytest.mark.long
def test_a_resumed_run_is_still_a_body_of_revolution(tmp_path):
    (tmp_path / "body.toml").write_text(
        f'[mesh]\nshape = "unit_square"\nn = 2\naxisymmetric = true\n'
        f'[equation]\nexact = "{EXACT}"\ndiffusion = 2\n[method]\ndegree = 2\n'
    )

    def history(folder, levels, *more):
        settings = "--set", f"adapt.max_levels={levels}", "--out", folder, "--no-report"
        command("solve", "body.toml", *settings, *more, cwd=tmp_path)
        return json.loads((tmp_path / folder / "result.json").read_text())["levels"]

    history("broken", 2)
    resumed = history("broken", 4, "--resume")
    assert len(resumed) == 4
    assert_same_numbers(history("whole", 4), resumed)
    assert resumed[-1]["integral"] == pytest.approx(INTEGRAL, rel=1e-3)
