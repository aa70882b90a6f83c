"""Periodic problems: their solutions and bounds, and what the proof needs of their data."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from support import assert_same_numbers, column, on_ranks, once, slope
from test_cutoffs import bound
from test_periodic_meshes import BOXES, PAIRS, hexagon

import dgapost
from dgapost import Adapt, Contact, Dirichlet, Goal, InputError, Method, Neumann, Periodic, Problem
from dgapost.bounds import means
from dgapost.cli import main
from dgapost.io.paraview import sample
from dgapost.mesh.domain import layout_of
from dgapost.mesh.readers.gmsh import PERIODIC
from dgapost.problem.periodic import joined

UNIFORM = Adapt(marking="uniform", max_levels=3)
WAVE = "sin(2*pi*x + 1)*cos(2*pi*y + 2)"


def sides(count, **others):
    return {one: Periodic(other) for one, other in PAIRS[:count]} | others


TORUS = Problem(reaction=1, exact=WAVE, boundary=sides(2))


def square(n=3, **options):
    return dgapost.shape("unit_square", n, **options)


def assert_guaranteed(step, most):
    assert column(step, "guaranteed").all(), step.notes
    effectivities = column(step, "estimate") / column(step, "error")
    assert effectivities.min() >= 1
    assert effectivities[-1] < most


def assert_rate(step, rate, dim=2):
    found = -dim * slope(column(step, "cells")[-2:], column(step, "error")[-2:])
    assert found == pytest.approx(rate, abs=0.15)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "estimator", "most"),
    [("sipg", "sharp", 1.1), ("sipg", "flux", 2), ("conforming", "sharp", 1.1)],
)
def test_the_bounds_hold_on_a_torus(method, estimator, most):
    step = dgapost.solve(
        TORUS, square(1), method=Method(method), estimator=estimator, adapt=UNIFORM
    )
    assert_guaranteed(step, most)
    assert_rate(step, 1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "estimator", "cell"),
    [
        ("sipg", "residual", "quadrilateral"),
        ("sipg", "schoetzau-zhu", "triangle"),
        ("bsdg", "residual", "triangle"),
        ("conforming", "residual", "triangle"),
        ("conforming", "error-dominated", "triangle"),
    ],
)
def test_no_estimator_tells_the_joined_facets_from_the_others(method, estimator, cell):
    """Data that are moved by one block of the grid give the same numbers."""
    moved = Problem(reaction=1, exact=WAVE.replace("*x", "*(x + 0.25)"), boundary=sides(2))
    settings = {"method": Method(method), "estimator": estimator, "adapt": UNIFORM}
    one, other = (dgapost.solve(p, square(4, cell=cell), **settings) for p in (TORUS, moved))
    assert column(one, "estimate") == pytest.approx(column(other, "estimate"), rel=1e-3)
    assert_rate(one, 1)


def test_the_diffusion_may_jump_on_the_joined_side():
    """K = 1 + x falls from 2 to 1 there. u and K u' are periodic, and u' is not."""
    u = "sin(2*pi*log(1 + x)/log(2))"
    problem = Problem(diffusion="1 + x", reaction=1, exact=u, boundary=sides(1))
    adapt = Adapt(marking="uniform", max_levels=4)
    step = dgapost.solve(problem, dgapost.shape("unit_interval", 4), adapt=adapt)
    assert_guaranteed(step, 1.1)
    assert_rate(step, 1, dim=1)


def channel():
    problem = Problem(
        diffusion=0.1,
        velocity=["y*(1 - y)", 0],
        exact="sin(2*pi*x + 1)*exp(y)",
        boundary=sides(1, default=Dirichlet("exact")),
    )
    step = dgapost.solve(problem, square(2), adapt=Adapt(max_levels=4, coarsen=0.05))
    assert_guaranteed(step, 1.5)
    assert set(step.boundary_flux) >= {"bottom", "top"}
    return step.history


@pytest.mark.long
def test_the_bound_holds_in_a_channel():
    channel()


@pytest.mark.long
def test_a_channel_gives_the_same_numbers_on_any_ranks():
    assert_same_numbers(channel(), on_ranks(3, channel))


def slab():
    boundary = sides(2, front=Dirichlet("exact"), back=Neumann("exact"))
    problem = Problem(exact=f"{WAVE}*exp(z)", boundary=boundary)
    step = dgapost.solve(problem, dgapost.shape("unit_cube", 3), adapt=Adapt(max_levels=2))
    assert_guaranteed(step, 2.5)
    return step.history


@pytest.mark.long
def test_a_slab_gives_the_same_numbers_on_any_ranks():
    assert_same_numbers(slab(), on_ranks(3, slab))


def test_a_hexagon_is_a_period_of_its_lattice():
    wave = "cos(4*pi/3*(cos(0.2)*x + sin(0.2)*y) + 1)"
    boundary = {f"s{i}": Periodic(f"s{i + 3}") for i in range(3)}
    step = dgapost.solve(
        Problem(reaction=1, exact=wave, boundary=boundary), hexagon(), adapt=UNIFORM
    )
    assert_guaranteed(step, 1.1)
    assert_rate(step, 1)


@pytest.mark.long
def test_a_contact_may_run_round_the_period():
    """At the joint u has the slope 1, and jumps by 1 / 2."""
    u = "x + where(x < 0, 0, 0.5) + cos(x)*sin(pi*y + 1)"
    boundary = {"top": Periodic("bottom"), "line": Contact(2), "default": Dirichlet("exact")}
    problem = Problem(exact=u, boundary=boundary)
    step = dgapost.solve(problem, dgapost.shape("split_square", 1), adapt=UNIFORM)
    assert_guaranteed(step, 1.2)
    assert_rate(step, 1)


@pytest.mark.long
def test_a_body_of_revolution_is_periodic_along_its_axis():
    boundary = {"top": Periodic("bottom"), "right": Dirichlet("exact")}
    problem = Problem(exact="cos(x)*sin(2*pi*y + 1)", boundary=boundary)
    step = dgapost.solve(problem, square(axisymmetric=True), adapt=UNIFORM)
    assert_guaranteed(step, 1.2)
    assert_rate(step, 1)


@pytest.mark.long
def test_without_a_reaction_the_solution_has_the_mean_zero():
    step = dgapost.solve(replace(TORUS, reaction=0), square(), adapt=UNIFORM)
    assert_guaranteed(step, 1.1)
    assert step.integral == pytest.approx(0, abs=1e-9)


@pytest.mark.long
def test_a_goal_holds_its_value():
    goal = dgapost.solve(TORUS, square(), goal=Goal(weight=WAVE), adapt=UNIFORM).goal
    assert goal.guaranteed
    assert goal.lower <= 0.25 <= goal.upper < goal.lower + 1e-3


@pytest.mark.long
def test_hanging_nodes_and_multigrid():
    step = dgapost.solve(TORUS, square(), adapt=Adapt(max_levels=3, refinement="hanging"))
    assert_guaranteed(step, 1.3)
    direct, cycled = (once(TORUS, square(16), solver=s).history for s in ({}, {"pc_type": "mg"}))
    assert_same_numbers(direct, cycled)
    assert 1 < cycled[0]["solver"]["iterations"] < 30


def test_a_solution_can_be_evaluated_and_transferred():
    step = once(TORUS, square(8), method=Method("conforming"))
    left, right, inside = step.evaluate([[0, 0.3], [1, 0.3], [0.95, 0.98]])
    assert left == pytest.approx(right)
    assert inside == pytest.approx(np.sin(1.9 * np.pi + 1) * np.cos(1.96 * np.pi + 2), abs=0.1)
    fine = dgapost.refine(step.domain, [0, 1])
    there = dgapost.transfer(step.solution, step.domain, fine)
    back = dgapost.transfer(there, fine, step.domain)
    assert back.x.array == pytest.approx(step.solution.x.array)


def interpolant(domain, element, values):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, element))
    function.interpolate(values)
    return function


def test_a_function_of_the_first_mesh_is_estimated_with_its_jump():
    """With u = 0, the error of x is (1 + 1/3)^(1/2)."""
    problem, domain = Problem(reaction=1, exact=0, boundary=sides(2)), square()
    u = interpolant(domain, ("P", 1), lambda x: x[0])
    found = dgapost.estimate(problem, domain, u)
    assert found.guaranteed
    assert found.lower_bound <= np.sqrt(4 / 3) <= found.total
    assert found.indicators.function_space.mesh is domain.mesh
    with pytest.raises(InputError, match="u differs between the periodic sides"):
        dgapost.estimate(problem, domain, u, method=Method("conforming"))
    with pytest.raises(InputError, match="three cells across"):
        dgapost.estimate(
            problem, coarse := square(2), interpolant(coarse, ("P", 1), lambda x: x[0])
        )


def doubts(problem, domain):
    level, _ = bound(*joined(problem, domain))
    return " ".join(doubt.reason for doubt in level.premises.doubts)


def striped():
    """The unit square in three upright strips."""
    domain = square()
    tags = 1 + (3 * layout_of(domain).centre[:, 0]).astype(np.int32)
    cells = dolfinx.mesh.meshtags(domain.mesh, 2, np.arange(len(tags), dtype=np.int32), tags)
    return dgapost.from_dolfinx(
        domain.mesh, cells, domain.facet_tags(), boundaries=domain.boundaries
    )


def flow(values):
    return lambda: interpolant(square(), ("RT", 2), lambda x: np.array(values(*x[:2])))


def hidden_flow(x):
    """Return a flow through one side, of which no polynomial of degree 4 on a facet sees any.

    A steady flow is added, so that the round-off of those polynomials is allowed for.
    """

    def build():
        fine = dgapost.shape("unit_square", 21)
        function = interpolant(fine, ("P", 1, (2,)), lambda p: 20 + 0 * p[:2])
        points = function.function_space.tabulate_dof_coordinates()
        # A fifth difference of the hat functions within the first facet.
        for node, weight in enumerate((1, -5, 10, -10, 5, -1), 1):
            here = np.abs(points - [x, node / 21, 0]).max(axis=1) < 1e-9
            function.x.array[2 * np.flatnonzero(here)] += weight
        return function

    return build


VELOCITIES = {
    "constant": ([1, 2], True),
    "a tangential jump": (["y", "x"], True),
    "periodic": (["(2 + sin(2*pi*x))*exp(y)", 0], True),
    "with a kink": (["cos(2*pi*x)*abs(y - 0.4)", 0], True),
    "by regions": ({1: ["1 + x", 0], 2: ["1 + x", 0], 3: ["3 - 2*x", 0]}, True),
    "on a tie": (["where(x < 1, where(x > 0, 1, 2), 3)", 0], True),
    "a function": (flow(lambda x, y: [1 + y, x]), True),
    "growing": (["1 + 1e-9*x", 0], False),
    "in a narrow strip": (["1 + x*exp(-((y - 0.41)/1e-3)^2)", 0], False),
    "by unequal regions": ({1: [1, 0], "default": [2, 0]}, False),
    "equal only on the tie": (["where(x < 1, 1 + x, 1)", 0], False),
    "a growing function": (flow(lambda x, y: [1 + 1e-9 * x, 0 * x]), False),
    "a fine function on the left": (hidden_flow(0), False),
    "a fine function on the right": (hidden_flow(1), False),
}


@pytest.mark.long
@pytest.mark.parametrize("name", VELOCITIES)
def test_the_normal_velocity_must_be_the_same_on_both_sides(name):
    velocity, proven = VELOCITIES[name]
    velocity = velocity() if callable(velocity) else velocity
    problem = Problem(velocity=velocity, reaction=30, boundary=sides(1, default=Dirichlet()))
    assert ("the same on 'left' and on 'right', near (" in doubts(problem, striped())) != proven


def test_regions_whose_flows_agree_across_the_period_leave_no_doubt():
    velocity = {1: ["1 + 3*x", 0], 2: [2, 0], 3: ["4 - 3*x", 0]}
    problem = Problem(velocity=velocity, reaction=30, boundary=sides(1, default=Dirichlet()))
    assert doubts(problem, striped()) == ""


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
@pytest.mark.parametrize("g", ["x", "exp(x)"])
def test_dirichlet_data_that_differ_on_the_joined_sides_jump(dim, g):
    problem = Problem(boundary=sides(1, default=Dirichlet(g)))
    step = once(problem, dgapost.shape(BOXES[dim - 1], 3))
    assert not step.estimate.guaranteed
    assert any("Dirichlet data seem to jump" in note for note in step.notes)


def on_a_cube(degree, values):
    return lambda: interpolant(dgapost.shape("unit_cube", 3), ("P", degree), lambda x: values(*x))


EDGE_DATA = {
    "periodic": ("sin(2*pi*x)*exp(y + z)", True),
    "a polynomial": ("x*(1 - x)*y^3", True),
    "a function": (on_a_cube(3, lambda x, y, z: x * (1 - x) * y), True),
    "between the nodes": ("x*sin(12*pi*y)", False),
    "a function between the nodes": (
        on_a_cube(3, lambda x, y, z: x * np.sin(6 * np.pi * y)),
        False,
    ),
}


@pytest.mark.parametrize("name", EDGE_DATA)
def test_dirichlet_data_must_agree_along_joined_edges(name):
    g, proven = EDGE_DATA[name]
    boundary = sides(1, front=Dirichlet(g() if callable(g) else g), default=Neumann())
    found = doubts(Problem(boundary=boundary), dgapost.shape("unit_cube", 3))
    assert (found == "") if proven else "cannot be shown to be continuous" in found


def bent_cube(bend):
    """Return a cube of second order, whose vertices ``bend`` does not move."""
    straight = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 3, 1, 1)
    space = dolfinx.fem.functionspace(straight, ("P", 2))
    nodes = space.tabulate_dof_coordinates()
    element = basix.ufl.element("P", "tetrahedron", 2, shape=(3,))
    cells = space.dofmap.list.astype(np.int64)
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), nodes + bend(*nodes.T))
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: np.isfinite(x[0]))
    middles = dolfinx.mesh.compute_midpoints(mesh, 2, facets).T
    labels = np.select([middles[0] < 0.09, middles[0] > 0.99, middles[2] < 0.09], [1, 2, 3], 4)
    tags = dolfinx.mesh.meshtags(mesh, 2, facets, labels.astype(np.int32))
    names = {"left": 1, "right": 2, "front": 3}
    return dgapost.from_dolfinx(mesh, facet_tags=tags, boundaries=names)


@pytest.mark.long
@pytest.mark.parametrize("moved", [False, True])
def test_dirichlet_data_along_joined_edges_of_curved_cells(moved):
    """The data agree on the planes x = 0 and x = 1, and on no other pair of translates."""

    def bend(x, y, z):
        if moved:
            return np.outer(0.1 * y * (1 - y), [1, 0, 0])
        return np.outer(0.02 * np.sin(3 * np.pi * x) ** 2, [0, 0, 1])

    boundary = sides(1, front=Dirichlet("x*(1 - x)*exp(y + z)"), default=Neumann())
    found = doubts(Problem(boundary=boundary), bent_cube(bend))
    assert "cannot be shown to be continuous" in found if moved else found == ""


def all_doubts():
    boundary, found = sides(1, default=Dirichlet()), []
    for name in "periodic", "in a narrow strip", "a function", "a growing function":
        velocity = b() if callable(b := VELOCITIES[name][0]) else b
        found.append(doubts(Problem(velocity=velocity, reaction=30, boundary=boundary), square()))
    for g, _ in EDGE_DATA.values():
        boundary = sides(1, front=Dirichlet(g() if callable(g) else g), default=Neumann())
        found.append(doubts(Problem(boundary=boundary), dgapost.shape("unit_cube", 3)))
    return found


@pytest.mark.long
def test_the_doubts_are_the_same_on_any_ranks():
    assert on_ranks(3, all_doubts) == all_doubts()


def test_no_sobolev_bound_is_taken_between_joined_sides():
    """Between the two walls of a narrow strip, a unit load has the norm (|strip| / 12)^(1/2)."""
    strip = square()
    mesh = strip.mesh
    mesh.geometry.x[:, 0] *= 1e-3
    domain = dgapost.from_dolfinx(mesh, None, strip.facet_tags(), boundaries=strip.boundaries)
    level, _ = bound(*joined(Problem(boundary=sides(1, default=Dirichlet())), domain))
    true = np.sqrt(1e-3 / 12)
    assert means.sobolev_bound(level, 1, np.ones(level.layout.owned)) < true
    assert means.closed_bound(level, level.premises, level.layout.volume) >= true


FILE = f"""
[mesh]
shape = "unit_square"
n = 2
[equation]
reaction = 1
exact = "{WAVE}"
[boundary]
left.periodic = "right"
top.periodic = "bottom"
"""


def solve_file(path, levels):
    words = "--no-report", "--resume", "--set", f"adapt.max_levels={levels}"
    assert main(["solve", str(path), "--out", str(path.parent / "out"), *words]) == 0


@pytest.mark.long
@pytest.mark.parametrize("between", [1, 3])
def test_a_run_resumes(tmp_path, between):
    (path := tmp_path / "torus.toml").write_text(FILE)
    for ranks, levels in (1, 1), (between, 3), (1, 4):
        on_ranks(ranks, solve_file, path, levels)
    whole = dgapost.solve(**dgapost.load(path, "adapt.max_levels=4"))
    resumed = dgapost.load_result(tmp_path / "out")
    assert_same_numbers(whole.history, resumed.history)
    assert (
        layout_of(resumed.domain).outline.periodic_pairs
        == layout_of(whole.domain).outline.periodic_pairs
    )
    points = [[0.01, 0.52], [0.99, 0.98]]
    assert resumed.evaluate(points) == pytest.approx(whole.evaluate(points))


def test_pictures_and_paraview_files_keep_the_sides_apart(tmp_path):
    (path := tmp_path / "torus.toml").write_text(FILE)
    solve_file(path, 1)
    piece = sample(dgapost.load_result(tmp_path / "out"))
    assert np.ptp(piece.points, axis=1).max() == 0.25
    (saved,) = (tmp_path / "out" / "checkpoint").glob("*/piece0.npz")
    with np.load(saved) as arrays:
        assert len(np.unique(arrays["keys"])) == 16


def test_the_note_on_a_periodic_file_goes_once_its_sides_are_joined():
    domain = square()
    layout = layout_of(domain)
    layout.outline = replace(layout.outline, notes=(PERIODIC, "Other."))
    assert 'left.periodic = "right"' in PERIODIC
    assert layout_of(joined(TORUS, domain)[1]).outline.notes == ("Other.",)
