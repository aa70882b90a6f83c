"""What may jump is never taken for continuous, and a jump is measured by its own terms."""

import math

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from enclosure_checks import in_space
from support import on_ranks, once
from test_enclosure_jumps import watched_run
from test_hypotheses import bottom, cube, function, reasons, square, top
from test_monotone import lacking

import dgapost
from dgapost import Dirichlet, Goal, InputError, Method, Neumann, Problem
from dgapost.calculus.foreign import Foreign, MeshArray

RAMPS = [
    "tanh(1e20 * (x - 0.5))",
    "min(max((x - 0.5) * 1e18, 0), 1)",
    "max(1e18 * (x - 0.5), 0) - max(1e18 * (x - 0.5) - 1, 0)",
    "(x - 0.5) / sqrt((x - 0.5) ** 2 + 1e-60)",
    "(x - 0.5) / (abs(x - 0.5) + 1e-20)",
    "(x - 0.5) / max(abs(x - 0.5), 1e-20)",
    "atan(1e20 * (x * x - 0.25))",
    "atan2(x - 0.5, 1e-20)",
    "erf(1e20 * sin(x - 0.5))",
    "1 / (1 + exp(-1e20 * (x - 0.5)))",
]


@pytest.mark.parametrize("text", RAMPS)
def test_a_ramp_within_round_off_may_jump(text):
    assert watched_run(text, in_space(0.5, 0.6)).steep
    assert watched_run(text, in_space((0.4, 0), (0.7, 0), (0.4, 1))).touches
    assert not watched_run(text, in_space(0.6, 0.7)).touches


@pytest.mark.parametrize(
    "text",
    [
        "tanh(1e8 * (x - 0.5))",
        "min(max((x - 0.5) * 1e8, 0), 1)",
        "(x - 0.5) / sqrt((x - 0.5) ** 2 + 1e-16)",
        "1e20 * abs(x - 0.5)",
        "max(x - 0.5, 1e-16)",
        "max(0, 1 - abs(x - 0.4) / 0.1) + max(0, 1 - abs(x - 0.6) / 0.1)",
    ],
)
def test_a_wider_ramp_or_a_kink_does_not(text):
    assert not watched_run(text, in_space(0.4, 0.7)).touches


@pytest.mark.long
@pytest.mark.parametrize("text", RAMPS[:2])
def test_such_a_ramp_is_a_doubt_where_continuity_is_needed(text):
    assert "within the round-off" in reasons(square(), **bottom(text))
    assert "velocity jumps" in reasons(square(), velocity=[text, 0], reaction=9)


@pytest.mark.parametrize("reaction", ["2 + " + RAMPS[1], "4 + atan2(x - 0.5, -1)"])
def test_the_reaction_may_jump(reaction):
    assert reasons(square(), velocity=["atan2(y, 2)", 0], reaction=reaction) == ""


ACROSS = {"left": Dirichlet(0), "right": Dirichlet(1), "default": Neumann(0)}


@pytest.mark.long
@pytest.mark.parametrize(
    ("diffusion", "truth"),
    [
        # u is the integral of 1 / K, scaled.
        ("4 + atan2(x - 0.5, -1)", 0.8907936236),
        ("1 + 3 * min(max((x - 0.5) * 1e18, 0), 1)", 0.84),
    ],
)
def test_a_point_keeps_its_ball_clear_of_such_jumps(diffusion, truth):
    goals = {"p": Goal(point=[0.6, 0.5], tolerance=1e-3)}
    settings = {"method": Method(degree=2), "goals": goals, "adapt": dgapost.Adapt(max_levels=12)}
    domain = dgapost.shape("unit_square", 4)
    for step in dgapost.iterate(Problem(diffusion=diffusion, boundary=ACROSS), domain, **settings):
        found = step.goals["p"]
        assert not found.guaranteed or found.lower <= truth <= found.upper
    assert step.status == "converged" and found.guaranteed


def meeting(left, others):
    return {"boundary": {"left": Dirichlet(left), "default": Dirichlet(others)}}


@pytest.mark.parametrize(
    ("domain", "problem", "reason"),
    [
        (square, meeting(1e9, 1e9 + 0.5), "seem to jump"),
        (square, meeting(1e12, 1e12 + 0.5), "seem to jump"),
        (square, meeting(1, "1e30 * x^4"), "seem to jump"),
        (square, bottom("1e9 + where(x < 0.3, 0, 0.5)"), "seem to jump"),
        (square, bottom("1e9 + where(x < 0.5, 0, 0.5)"), "seem to jump"),
        (square, bottom("1e9 + where(x * x < 0.1, 0, 0.5)"), "seem to jump"),
        (square, bottom("where(x < 0.3, 0, 1) + 1e30 * max(x - 0.4, 0)"), "seem to jump"),
        (cube, meeting("1e9 + y * (1 - y) * z * (1 - z) + y * (1 - y)", 1e9), "be continuous"),
    ],
)
def test_a_jump_counts_beside_larger_values(domain, problem, reason):
    assert reason in reasons(domain(), **problem)


@pytest.mark.long
@pytest.mark.parametrize(
    ("domain", "problem"),
    [
        (square, meeting("sin(pi * y)", 0)),
        (square, meeting("1e20 * sin(7 * pi * y) * exp(30 * y)", 0)),
        (square, meeting("ln(0.1 + 0.2 + 0.7 * y) * y", 0)),
        (square, meeting("0.1 + 0.2", 0.3)),
        (square, bottom("where(x * x < 0.1, x, sqrt(0.1))")),
        (square, bottom("where(exp(x) < 1.5, 1e9 + x, 1e9 + ln(1.5))")),
        (square, bottom("where(sin(x) < 0.3, x - asin(0.3), 0)")),
        (square, bottom("sqrt((x - 0.5)^2 + 1e-60) + 1")),
        (cube, meeting("sin(pi * y) * sin(pi * z)", 0)),
        (cube, meeting("exp(y + z)", "exp(y) * exp(z) * cos(x)")),
    ],
)
def test_round_off_of_their_own_terms_is_no_jump(domain, problem):
    assert reasons(domain(), **problem) == ""


def test_nor_is_that_of_a_function():
    for element in ("Lagrange", 2), ("DG", 2):
        g = function(element, lambda x: x[1] * (1 - x[1]) * 0.3)
        assert reasons(square(), **meeting(g, 0)) == ""


@pytest.mark.long
@pytest.mark.parametrize("weak", [1e-12, 1e-20])
def test_a_large_solution_hides_no_jump(weak):
    corner = "x > 0.5 and y > 0.5"
    problem = Problem(
        diffusion=f"where({corner}, {weak}, 1)",
        source=f"where({corner}, 1, 0)",
        boundary={"left": Dirichlet(1), "bottom": Dirichlet(0), "default": Neumann(0)},
    )
    with pytest.raises(InputError, match="outflow is infinite"):
        once(problem, square(), goals={"q": Goal(outflow="left")})


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        ({"reaction": "where(x < 0.3, 1e15, where(x < 0.4, -100, 0))"}, "2 is negative"),
        ({"reaction": -1e-7, "velocity": [1e6, 0], "diffusion": 1e-9}, "2 is negative"),
        (top(-1e-7) | {"velocity": [1e6, 0]}, "2 is negative on boundary.top"),
        ({"diffusion": [[1e13, 1], [-1, 1]]}, "to be symmetric"),
        ({"diffusion": [["1e13 + x", 1], [0, 1]]}, "to be symmetric"),
    ],
)
def test_a_large_term_hides_no_broken_hypothesis(problem, reason):
    assert reason in reasons(square(), **problem)


def test_a_rotated_tensor_is_symmetric():
    turn = np.array([[math.cos(1), -math.sin(1)], [math.sin(1), math.cos(1)]])
    assert reasons(square(), diffusion=turn @ np.diag([1e6, 0.3]) @ turn.T) == ""


def two_parts(cell, dim, counts):
    """The unit box, as two meshes that touch at x = 1/2 and share no node."""
    points, cells = [], []
    for start, count in zip((0, 0.5), counts):
        create = getattr(dolfinx.mesh, f"create_unit_{('interval', 'square', 'cube')[dim - 1]}")
        part = create(MPI.COMM_SELF, *[count] * dim, *[dolfinx.mesh.CellType[cell]] * (dim > 1))
        cells.append(part.geometry.dofmaps[0] + sum(map(len, points)))
        points.append(part.geometry.x[:, :dim] * [0.5, 1, 1][:dim] + [start, 0, 0][:dim])
    share = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(dim,)))
    cells, points = np.vstack(cells).astype(np.int64), np.vstack(points)
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells[share], element, points[share])


def on_parts(mesh, step):
    """A vector of degree 2 that rises by ``step`` from the one part to the other."""
    dim = mesh.topology.dim
    result = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (dim,))))
    result.interpolate(lambda x: 100 + x[:dim] ** 2 - x[0] * x[dim - 1])
    cells = np.arange(len(result.function_space.dofmap.list), dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(mesh, dim, cells)[:, 0] > 0.5
    nodes = np.unique(result.function_space.dofmap.list[right])
    result.x.array.reshape(-1, dim)[nodes] += step[:dim]
    return result


def continuity(cell, dim, counts):
    mesh, steps = two_parts(cell, dim, counts), ([0, 0, 0], [1e-8, 0, 0], [0, 1, 0])
    found = (Foreign("b", on_parts(mesh, step), mesh.comm, dim) for step in steps)
    return [(f.continuous, f.normal_continuous) for f in found]


@pytest.mark.parametrize(
    ("cell", "dim", "counts", "ranks"),
    [
        ("interval", 1, (2, 2), 1),
        ("triangle", 2, (2, 2), 1),
        ("triangle", 2, (2, 3), 1),
        ("quadrilateral", 2, (2, 3), 1),
        ("tetrahedron", 3, (2, 3), 1),
        ("hexahedron", 3, (1, 2), 1),
        pytest.param("triangle", 2, (2, 3), 3, marks=pytest.mark.long),
    ],
)
def test_a_function_may_jump_where_the_parts_of_its_mesh_only_touch(cell, dim, counts, ranks):
    found = on_ranks(ranks, continuity, cell, dim, counts)
    assert found == [(True, True), (False, False), (dim == 1, True)]


def test_its_users_know_that():
    b = on_parts(two_parts("triangle", 2, (2, 3)), [1, 0])
    assert "normal part may jump" in reasons(square(), velocity=b, reaction=99)
    assert "seem to jump" in reasons(dgapost.shape("unit_square", 1), **bottom(lambda x: b[0]))


@pytest.mark.parametrize("step", [0, 1])
def test_so_may_an_array_of_a_mesh_file(step):
    corners = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [0, 1], [1, 1.0]]])
    values = corners.sum(axis=2) + np.array([[0], [step]])
    found = MeshArray("k", "triangle", corners, values, True, MPI.COMM_WORLD, curved=True)
    assert found.continuous == (step == 0)


def test_a_load_may_not_rise_with_u_on_a_ramp_at_0():
    assert "cannot be shown" in lacking(source="tanh(1e200*u) - u")
    assert lacking(source="-tanh(1e20*u) - u") == ""
