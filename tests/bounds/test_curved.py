"""Solutions, bounds and goals on curved domains, against closed forms."""

import shutil

from mpi4py import MPI

import curved_oracle
import dolfinx
import numpy as np
import pytest
from curved_meshes import (
    ball,
    ellipse,
    half_disc,
    high_order,
    inclusion,
    ring,
    star,
    write_gmsh,
)
from scipy.special import gamma
from support import ROOT, assert_same_numbers, column, on_ranks, once, slope
from test_curved_meshes import thin_ring

import dgapost
from dgapost import (
    Adapt,
    Contact,
    Convection,
    Dirichlet,
    Goal,
    InputError,
    Method,
    Neumann,
    Periodic,
    Problem,
)
from dgapost.cli import main

PI = np.pi
SECOND = Method("sipg", 2)
long = pytest.mark.long


def disc():
    return dgapost.with_curves(*ellipse())


def holds(step, **truths):
    for name, truth in truths.items():
        found = step.goals[name]
        assert found.guaranteed and found.lower <= truth <= found.upper, (name, found)


@pytest.mark.long
def test_the_torsion_of_a_circle_reaches_eight_digits():
    adapt = Adapt(tolerance=1e-8, max_dofs=50_000)
    step = dgapost.solve(Problem(source=2), disc(), method=SECOND, goal=Goal(weight=2), adapt=adapt)
    assert (step.status, step.dofs < 5000, step.notes) == ("converged", True, ())
    for goal in column(step, "goal"):
        assert goal["guaranteed"] and goal["lower"] <= PI / 2 <= goal["upper"]
    assert step.integral == pytest.approx(PI / 4, rel=1e-5)

    # Between a chord and its arc, on the circle, and just beyond it.
    angles, radii = np.linspace(0, 6, 50), np.array([0.3, 0.9995, 1, 1.0001])[:, None]
    values = step.evaluate(np.column_stack([(radii * f(angles)).ravel() for f in (np.cos, np.sin)]))
    assert np.abs(values.reshape(4, -1) - (1 - radii**2) / 2)[:3].max() < 1e-4
    assert np.isnan(values[150:]).all()


@pytest.mark.long
def test_a_second_order_mesh_has_the_value_of_its_own_cells(tmp_path):
    path, adapt = write_gmsh(tmp_path / "disc.msh"), Adapt(tolerance=1e-7)
    step = dgapost.solve(
        Problem(source=1), dgapost.read_mesh(path), method=SECOND, goal=Goal(), adapt=adapt
    )
    truth, _ = curved_oracle.integral(path, splits=1)
    assert step.goal.guaranteed and step.goal.lower < truth < step.goal.upper < PI / 8 - 1e-4
    assert "for the mesh's own geometry" in step.notes[0]


@long
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_the_full_rate_on_a_disc(degree):
    problem = Problem(exact="(1 - x^2 - y^2)*exp(x)*cos(y)", boundary={"rim": Dirichlet(0)})
    adapt = Adapt(marking="uniform", max_levels=4)
    step = dgapost.solve(problem, disc(), method=Method("conforming", degree), adapt=adapt)
    assert slope(column(step, "cells")[1:], column(step, "error")[1:]) < -0.48 * degree
    assert (
        column(step, "guaranteed").all()
        and (column(step, "lower_bound") <= column(step, "error")).all()
    )
    assert column(step, "effectivity").min() >= 1 and column(step, "effectivity")[1:].max() < 1.3


@long
@pytest.mark.parametrize("degree", [1, 3])
def test_the_full_rate_on_a_second_order_ball(degree):
    domain, adapt = (
        dgapost.from_dolfinx(high_order(3, 2, 1)),
        Adapt(marking="uniform", max_levels=2 + (degree == 1)),
    )
    step = dgapost.solve(
        Problem(exact="sin(x + 2*y)*exp(z)"),
        domain,
        method=Method("conforming", degree),
        adapt=adapt,
    )
    assert slope(column(step, "cells")[-2:], column(step, "error")[-2:]) < -0.31 * degree
    assert column(step, "guaranteed").all()
    assert column(step, "effectivity").min() >= 1 and step.effectivity < 1.6


def all_goals():
    goals = {
        "mean": Goal(mean="default"),
        "core": Goal(mean="core"),
        "skin": Goal(mean="rim"),
        "loss": Goal(outflow="rim"),
        "probe": Goal(point=[0.1, 0.2]),
        "hottest": Goal(maximum="default"),
    }
    boundary = {"seam": Contact(3), "rim": Convection(coefficient=2, ambient=1)}
    problem = Problem(source=4, diffusion={"core": 2, "shell": 1}, boundary=boundary)
    adapt = Adapt(max_levels=3, coarsen=0.1)
    step = dgapost.solve(
        problem, dgapost.with_curves(*inclusion()), method=SECOND, goals=goals, adapt=adapt
    )
    centre = 2.75 + 1 / 3 + 0.125
    core = centre - 0.0625
    holds(step, mean=core / 4 + 0.75 * 2.375, core=core, skin=2, loss=4 * PI, probe=centre - 0.025)
    assert step.goals["hottest"].lower < centre < step.goals["hottest"].upper
    assert step.goals["probe"].upper - step.goals["probe"].lower < 1e-3
    return step.history


@long
def test_each_kind_of_goal_on_any_ranks():
    assert_same_numbers(all_goals(), on_ranks(3, all_goals))


@long
def test_a_point_source_and_a_point_on_the_circle():
    goals = {"probe": Goal(point=[0.3, 0.4]), "rim": Goal(point=[0.6, 0.8])}
    problem = Problem(point_sources=[{"at": [0, 0]}], boundary={"rim": Dirichlet("x")})
    step = once(problem, disc(), method=SECOND, goals=goals)
    holds(step, probe=0.3 + np.log(2) / (2 * PI), rim=0.6)
    with pytest.raises(InputError, match="outside the domain"):
        once(problem, disc(), goals={"beyond": Goal(point=[0.6, 0.8001])})
    with pytest.raises(InputError, match="outside the domain"):  # It is within the hole's polygon.
        within = 0.49 * np.array([np.cos(PI / 12), np.sin(PI / 12)])
        once(Problem(), dgapost.with_curves(*ring()), goals={"within": Goal(point=within)})


@long
def test_a_sphere_of_revolution():
    goals = {
        "mean": Goal(mean="default"),
        "loss": Goal(outflow="rim"),
        "probe": Goal(point=[0, 0.2]),
    }
    problem = Problem(exact="1 - x^2 - y^2", boundary={"rim": Dirichlet(0)})
    domain, adapt = dgapost.with_curves(*half_disc()), Adapt(max_levels=3, marking="uniform")
    step = dgapost.solve(problem, domain, method=SECOND, goals=goals, adapt=adapt)
    holds(step, mean=0.4, loss=8 * PI, probe=0.96)
    assert step.estimate.guaranteed and 1 <= step.effectivity < 1.1


@long
def test_a_robin_coefficient_at_the_axis_is_not_replaced_by_its_mean():
    problem = Problem(
        exact="6 - x^2 - y^2", boundary={"rim": Convection(coefficient=10, ambient=4.8)}
    )
    step = once(problem, dgapost.with_curves(*half_disc(rings=1)), method=Method("conforming"))
    assert step.estimate.guaranteed and step.error < min(2, step.estimate.total)


@long
def test_a_curve_that_is_no_conic_is_proven_too():
    shape = star(lambda t: (np.cos(t) ** 4 + np.sin(t) ** 4) ** -0.25, "x^4 + y^4 - 1")
    problem = Problem(exact="1 - x^4 - y^4", boundary={"rim": Dirichlet(0)})
    goals, adapt = {"heat": Goal(integral="default")}, Adapt(tolerance=1e-6)
    step = dgapost.solve(
        problem, dgapost.with_curves(*shape), method=SECOND, goals=goals, adapt=adapt
    )
    holds(step, heat=8 / 3 * gamma(1.25) ** 2 / gamma(1.5))
    assert step.status == "converged" and "too coarse" in step.history[0]["notes"][0]


@long
def test_a_surface_gives_an_estimate_that_holds():
    domain = dgapost.refine(dgapost.with_curves(*ball(1)))
    step = once(Problem(source=6), domain, method=Method("conforming", 1), goal=Goal())
    assert step.goal.lower < 8 * PI / 15 < step.goal.upper
    assert not step.goal.guaranteed and not step.estimate.guaranteed
    assert "the gap to the surface of mesh.curves.rim is estimated" in step.notes[0]


def test_a_method_that_takes_the_cells_for_straight_counts_the_gap():
    """Its solution is linear, and it has no residual on the polygon."""
    problem = Problem(boundary={"rim": Dirichlet("x*(x^2 + y^2)")})
    domain, adapt = disc(), Adapt(max_levels=2, marking="uniform")
    step = dgapost.solve(problem, domain, method=Method("bsdg"), adapt=adapt)
    first, second = (parts["geometry"] for parts in column(step, "parts"))
    assert 0 < second < first / 2 and step.estimate.total >= second


@long
def test_a_thin_curved_layer_and_hanging_nodes():
    problem = Problem(exact="exp(x)*cos(y)")
    for mesh, refinement in (thin_ring(0.05), "conforming"), (high_order(), "hanging"):
        adapt = Adapt(max_levels=4, refinement=refinement)
        for estimator in "sharp", "flux":
            domain = dgapost.from_dolfinx(mesh)
            step = dgapost.solve(problem, domain, method=SECOND, estimator=estimator, adapt=adapt)
            assert column(step, "guaranteed").all() and column(step, "effectivity").min() >= 1
            assert step.error < step.history[0]["error"]


@long
def test_periodic_sides_beside_a_curve():
    boundary = {"left": Periodic("right"), "default": Dirichlet("exact")}
    problem = Problem(
        exact="sin(2*pi*x)*y", velocity=["2 + sin(2*pi*x)", 0], reaction=4, boundary=boundary
    )
    domain = dgapost.with_curves(
        dgapost.shape("unit_square", 4), {"top": "y - 1 - 0.01*sin(4*pi*x)"}
    )
    step = dgapost.solve(problem, domain, adapt=Adapt(max_levels=2))
    assert step.estimate.guaranteed and 1 <= step.effectivity < 1.5


def test_periodic_sides_that_are_curved_differently_are_refused():
    problem = Problem(source=1, boundary={"left": Periodic("right"), "default": Dirichlet(0)})
    domain = dgapost.with_curves(
        dgapost.shape("unit_square", 4), {"left": "x - 0.01*sin(4*pi*y)", "right": "x - 1"}
    )
    with pytest.raises(InputError, match="curved in different ways"):
        once(problem, domain)

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    cmap = dolfinx.fem.coordinate_element(dolfinx.mesh.CellType.triangle, 2)
    mesh = dolfinx.fem.interpolate_geometry(mesh, cmap)
    sides = [
        dolfinx.mesh.locate_entities(mesh, 1, lambda x, n=n: np.isclose(x[0], n)) for n in (0, 1)
    ]
    order = np.argsort(np.concatenate(sides))
    tags = dolfinx.mesh.meshtags(mesh, 1, np.concatenate(sides)[order], np.repeat([1, 2], 4)[order])
    x = mesh.geometry.x
    x[:, 0] += 0.01 * (x[:, 0] < 1e-9) * np.sin(4 * PI * x[:, 1]) ** 2
    domain = dgapost.from_dolfinx(mesh, None, tags, boundaries={"left": 1, "right": 2})
    with pytest.raises(InputError, match="curved in different ways"):
        once(problem, domain)


@long
def test_a_flow_along_a_circular_contact_and_wall():
    boundary = {"seam": Contact(1), "rim": Neumann(0)}
    problem = Problem(source="x^2 + y^2 - 4", reaction=1, velocity=["-y", "x"], boundary=boundary)
    step = once(
        problem, dgapost.with_curves(*inclusion()), goals={"heat": Goal(integral="default")}
    )
    holds(step, heat=PI / 2 - 4 * PI)


def solve(folder, path, levels):
    arguments = ["solve", str(path), "--out", str(folder), "--no-report", "--resume"]
    return main([*arguments, "--set", f"adapt.max_levels={levels}"])


@pytest.mark.parametrize("name", ["curves", "order_2"])
def test_released_checkpoints_open_and_resume(tmp_path, name):
    """A released run on a second-order mesh kept only its corners, and stays without a proof."""
    sample = shutil.copytree(ROOT / "tests" / "samples" / f"format_1_{name}", tmp_path / "sample")
    old = dgapost.load_result(sample)
    assert old.evaluate([[0, 0]]) == pytest.approx(0.5, abs=0.05)
    assert solve(sample, sample / "problem.toml", 3) == 0
    new = dgapost.load_result(sample)
    assert (new.history[:2], new.goal.guaranteed) == (old.history, name == "curves")
    assert (new.goal.lower < PI / 2 < new.goal.upper) == (name == "curves")


@long
@pytest.mark.parametrize("name", ["curves", "order_2"])
def test_a_curved_run_resumes_on_other_ranks(tmp_path, name):
    path = ROOT / "tests" / "samples" / f"format_1_{name}" / "problem.toml"
    for ranks, levels in (1, 1), (3, 3), (1, 4):
        assert on_ranks(ranks, solve, tmp_path, path, levels) == 0
    whole, resumed = (
        dgapost.solve(**dgapost.load(path, "adapt.max_levels=4")),
        dgapost.load_result(tmp_path),
    )
    assert_same_numbers(whole.history, resumed.history)
    assert resumed.goal.guaranteed and resumed.domain.volume() == pytest.approx(
        whole.domain.volume(), rel=1e-14
    )
    points = 0.995 * np.column_stack([np.cos(np.arange(9)), np.sin(np.arange(9))])
    assert resumed.evaluate(points) == pytest.approx(whole.evaluate(points), abs=1e-9)


@pytest.mark.long
def test_a_run_does_not_resume_on_other_nodes_between_the_corners(tmp_path, capsys):
    sample = shutil.copytree(ROOT / "tests" / "samples" / "format_1_order_2", tmp_path / "sample")
    assert solve(tmp_path / "out", sample / "problem.toml", 1) == 0
    text = (sample / "disc.msh").read_text()
    (sample / "disc.msh").write_text(text.replace("0.96592582628", "0.96692582628"))
    assert solve(tmp_path / "out", sample / "problem.toml", 2) == 2
    assert "mesh.nodes was" in capsys.readouterr().err


def test_a_solve_of_ones_own_is_told_that_its_cells_are_straight():
    def own(domain, _):
        return dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 0)))

    (step,) = dgapost.iterate_with(own, lambda _, u: u, disc(), adapt=Adapt(max_levels=1))
    assert "sees straight cells" in step.notes[0]


@pytest.mark.long
def test_an_estimate_says_how_it_reads_a_function_on_the_straight_cells():
    problem = Problem(exact="(1 - x^2 - y^2)*exp(x)", boundary={"rim": Dirichlet(0)})
    step = dgapost.solve(problem, disc(), method=SECOND, adapt=Adapt(max_levels=1))
    found = dgapost.estimate(problem, step.domain, step.solution)
    assert found.guaranteed and step.error <= found.total <= 1.5 * step.error
    assert "images of their points" in found.notes[-1]
