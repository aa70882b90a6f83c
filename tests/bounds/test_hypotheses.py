"""Each check of a hypothesis, with data that only this check stands against."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import dgapost
from dgapost import Dirichlet, Goal, InputError, Neumann, Problem, Robin
from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.dirichlet import dirichlet_share
from dgapost.bounds.premises import doubts
from dgapost.bounds.premises.model import EnclosedModel
from dgapost.mesh.domain import layout_of
from dgapost.methods.nodes import dirichlet_nodes
from dgapost.problem.model import Model


def square():
    return dgapost.shape("unit_square", 2)


def interval():
    return dgapost.shape("unit_interval", 1)


def cube():
    return dgapost.shape("unit_cube", 1)


def halves(dim=2):
    """The unit square or cube, with the regions 1 and 2 on the two sides of x = 1/2."""
    mesh = dgapost.shape(("unit_square", "unit_cube")[dim - 2], 2).mesh
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(mesh, dim, cells)[:, 0] > 0.5
    tags = dolfinx.mesh.meshtags(mesh, dim, cells, 1 + right.astype(np.int32))
    return dgapost.from_dolfinx(mesh, tags)


def function(element, formula, dim=2):
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    result = dolfinx.fem.Function(
        dolfinx.fem.functionspace(create(MPI.COMM_WORLD, *[5] * dim), element)
    )
    result.interpolate(formula)
    return result


def reasons(domain, **problem):
    """Return why a bound from a potential of degree 1 would not be guaranteed."""
    model = EnclosedModel(Model(Problem(**problem), domain), 1, None)
    level, element = model.bind(domain), model.symbols.continuous(1)
    nodes, potential = dirichlet_nodes(model, level, element), model.symbols.field("s", element)
    values = dolfinx.fem.Function(level.space(element))
    values.x.array[nodes.dofs] = nodes.values
    level = level.with_function(potential, values)
    premises = level.premises
    share = dirichlet_share(level, premises, Cutoffs(level.layout, premises), potential, nodes)
    return " ".join(doubt.reason for doubt in premises.doubts + share.doubts)


def top(alpha, flow=0):
    boundary = {"top": Robin(coefficient=alpha), "default": Dirichlet(0)}
    return {"velocity": [0, flow], "boundary": boundary}


def bottom(g):
    return {"boundary": {"bottom": Dirichlet(g), "default": Neumann(0)}}


def on_axis(left, **equation):
    return {"diffusion": "x", "boundary": {"left": left, "default": Dirichlet(0)}} | equation


DIP = "(1 - 2*exp(-1e34*(x - 0.3)^2))"  # No piece is narrow enough to show that it is negative.
SIGN = f"where({DIP} < 0, -1, 1)"
POSITIVE, CONTINUOUS = "cannot be shown to be positive", "cannot be shown to be continuous"

# The domain, the problem, and some words of the reason.
BROKEN = {
    "mu_negative": (square, {"reaction": "where(0.3 < x < 0.301, -1, 1)"}, "2 is negative"),
    "mu_unproven": (interval, {"reaction": DIP}, "at least 0"),
    "mu_zero": (square, {"velocity": ["x", 0], "reaction": 0.5}, "vanishes where div b does not"),
    "mu_zero_on_a_line": (square, {"velocity": ["x", 0], "reaction": "0.5 + y"}, "vanishes where"),
    "omega_negative": (square, top(1, -2.1), "2 is negative on boundary.top"),
    "omega_unproven": (square, top(DIP), "at least 0 on boundary.top"),
    "omega_zero": (square, top(1, -2), "vanishes where b . n does not"),
    "omega_zero_at_a_point": (square, top("1 + 1e6*x", -2), "vanishes where b . n does not"),
    "velocity_jumps": (square, {"velocity": ["where(x < 0.3, 1, 2)", 0]}, "velocity jumps"),
    "velocity_has_a_cut": (
        square,
        {"velocity": [0, "atan2(y - 0.3, x - 2)"], "reaction": 9},
        "velocity jumps",
    ),
    "velocity_by_region": (halves, {"velocity": {1: [1, 0], 2: [1 + 1e-9, 0]}}, "velocity jumps"),
    "velocity_by_region_downwards": (halves, {"velocity": {1: ["-y", 0], 2: [0, 0]}}, "jumps"),
    "reaction_unbounded": (square, {"reaction": "abs(x - 0.3)^-0.1"}, "to be bounded"),
    "diffusion_unbounded": (square, {"diffusion": "abs(x - 0.3)^-0.1"}, "to be bounded"),
    "robin_unbounded": (square, top("abs(x - 0.3)^-0.1"), "to be bounded"),
    "source_pole": (interval, {"source": "1 / abs(x - 0.3)"}, "integrable enough"),
    "neumann_pole": (square, on_axis(Neumann("1 / abs(y - 0.3)"), diffusion=1), "integrable"),
    "not_symmetric": (
        square,
        {"diffusion": [[1, "where(0.3 < x < 0.3001, 1e-6, 0)"], [0, 1]]},
        "to be symmetric",
    ),
    "two_negative_eigenvalues": (
        cube,
        {"diffusion": [[SIGN, 0, 0], [0, SIGN, 0], [0, 0, 0.1]]},
        POSITIVE,
    ),
    "axis_with_flux": (square, on_axis(Neumann(1)), POSITIVE),
    "axis_with_robin": (square, on_axis(Robin(coefficient=1)), POSITIVE),
    "axis_with_dirichlet": (square, on_axis(Dirichlet(0)), POSITIVE),
    "axis_with_velocity": (square, on_axis(Neumann(0), velocity=[0, 1]), POSITIVE),
    "axis_with_a_pole": (square, on_axis(Neumann(0), source="x^-0.5"), POSITIVE),
    "axis_no_polynomial": (square, on_axis(Neumann(0), diffusion="sin(x)"), POSITIVE),
    "axis_flat_on_a_side": (square, on_axis(Neumann(0), diffusion="x + y^2"), POSITIVE),
    "axis_flat_in_the_cell": (
        interval,
        {"diffusion": "(x*(1 - x))^2", "reaction": 1, "boundary": {"default": Neumann(0)}},
        POSITIVE,
    ),
    "axis_with_hanging_nodes": (
        lambda: dgapost.refine(square(), [0], hanging=True),
        on_axis(Neumann(0)),
        POSITIVE,
    ),
    "nothing_holds_constants": (
        interval,
        {"reaction": "where(x < 0.3, 1, 0)", "boundary": {"default": Neumann(0)}},
        "no whole cell",
    ),
    "numpy": (square, {"source": lambda x: np.sin(x[0])}, "NumPy callable"),
    "bessel": (square, {"source": lambda x: ufl.bessel_J(1, x[0])}, "uses BesselJ"),
    "g_jumps_at_a_corner": (
        square,
        {"boundary": {"left": Dirichlet(1 + 1e-6), "default": Dirichlet(1)}},
        "seem to jump",
    ),
    "g_jumps_at_a_vertex": (square, bottom("where(x < 0.5, 1, 1 + 1e-6)"), "seem to jump"),
    "g_jumps_at_a_cut": (square, bottom("where(x < 0.3, 1, 1 + 1e-6)"), "seem to jump"),
    "g_jumps_in_a_band": (square, bottom("where(x*x < 0.1, 1, 1 + 1e-6)"), "seem to jump"),
    # Both branches are 0 at the ends of every piece.
    "g_jumps_within_pieces": (square, bottom("where(sin(1e7*x) > 0, sin(2^16*pi*x), 0)"), "jump"),
    "g_jumps_at_a_curved_cut": (square, bottom("atan2(sin(x) - 0.3, -1)"), "seem to jump"),
    "g_jumps_on_a_face": (
        cube,
        bottom("where(abs(x - 0.7) + abs(z - 0.2) < 0.1, 1, 0)"),
        CONTINUOUS,
    ),
    "g_differs_on_an_edge": (
        cube,
        {"boundary": {"left": Dirichlet("1 + 1e-11*y*(1 - y)"), "default": Dirichlet(1)}},
        CONTINUOUS,
    ),
    "g_differs_the_other_way": (
        cube,
        {"boundary": {"left": Dirichlet("1 - 1e-6*y*(1 - y)"), "default": Dirichlet(1)}},
        CONTINUOUS,
    ),
    "g_differs_by_region": (
        lambda: halves(3),
        {"boundary": {"default": Dirichlet({1: "sin(2*pi*z)", 2: 0})}},
        CONTINUOUS,
    ),
    "g_steep": (square, bottom("x^0.4"), "finite energy"),
    "g_steep_on_a_face": (cube, bottom("abs(x - 0.3)^0.4"), "finite energy"),
    "g_steep_within_an_edge": (cube, bottom("hypot(x - 0.3, z)^0.4"), "finite energy"),
    "g_steep_at_both_ends": (cube, bottom("hypot(x, z)^0.4 + hypot(x - 1, z)^0.4"), "finite"),
}


# These use up the subdivision's budget in 3D.
SLOW = "two_negative_eigenvalues", "g_steep_on_a_face", "g_steep_within_an_edge"


@pytest.mark.long
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name in SLOW)) for name in BROKEN]
)
def test_a_broken_hypothesis_is_named(name):
    domain, problem, reason = BROKEN[name]
    assert reason in reasons(domain(), **problem)


@pytest.mark.long
@pytest.mark.parametrize(
    ("domain", "problem"),
    [
        (square, on_axis(Neumann(0))),
        (square, top("1.1 + x", -2)),
        (square, bottom("where(x < 0.3, x, 0.3)")),
        (cube, bottom("hypot(x, z)^0.4")),
        (halves, {"velocity": {1: [1, 0], 2: [1, 5]}}),
    ],
)
def test_their_sound_neighbours_raise_no_doubt(domain, problem):
    assert reasons(domain(), **problem) == ""


@pytest.mark.long
@pytest.mark.parametrize(
    ("g", "exponent"),
    [
        pytest.param("x^0.4", 0.4, id="at_an_end"),
        pytest.param("max(x - 0.5, 0)^0.4", 0, id="within"),
        pytest.param(
            "x^0.4 + abs(x*x - 0.3)^0.4", 0, id="unbounded_elsewhere", marks=pytest.mark.long
        ),
    ],
)
def test_the_radial_lifting_needs_one_pole_at_an_end_of_its_edge(g, exponent):
    domain = cube()
    level = EnclosedModel(Model(Problem(**bottom(g)), domain), 1, None).bind(domain)
    assert level.premises.dirichlet.patches[1].poles.exponent.max() == pytest.approx(exponent)


def test_a_function_as_velocity_must_have_a_continuous_normal_part():
    def field(x):
        return np.array([1 + (x[0] > 0.3), 0 * x[0]])

    broken, whole = (function(element, field) for element in (("DG", 0, (2,)), ("RT", 1)))
    assert "normal part may jump" in reasons(square(), velocity=broken, reaction=99)
    assert reasons(square(), velocity=whole, reaction=99) == ""
    swapped = ufl.as_vector([whole[1], whole[0]])
    assert "normal part may jump" in reasons(square(), velocity=lambda x: swapped, reaction=99)
    gradient = ufl.grad(function(("Lagrange", 1), lambda x: x[0] ** 2))
    assert "normal part may jump" in reasons(square(), velocity=lambda x: gradient)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_function_as_dirichlet_data_must_be_continuous(dim):
    # It is 1 on one cell of its mesh, whose bottom meets no node, and in 3D no edge.
    centre = [8 / 15, 1 / 15] if dim == 2 else [0.75, 0.05, 0.3]
    g = function(("DG", 0), lambda x: np.linalg.norm(x[:dim].T - centre, axis=1) < 0.01, dim)
    assert g.x.array.sum() == 1
    domain = dgapost.shape("unit_square", 1) if dim == 2 else cube()
    assert "Dirichlet data" in reasons(domain, **bottom(g))


def test_a_function_that_is_no_polynomial_on_its_cells():
    mesh = dolfinx.mesh.create_unit_square(
        MPI.COMM_WORLD, 2, 2, dolfinx.mesh.CellType.quadrilateral
    )
    x = mesh.geometry.x
    x[:, 0] += x[:, 0] * (1 - x[:, 0]) * x[:, 1] / 2
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    source.interpolate(lambda x: x[0] * x[1])
    assert "parallelograms" in reasons(square(), source=source)


@pytest.mark.long
@pytest.mark.parametrize(
    ("weight", "reason"),
    [
        pytest.param("hypot(x - 0.3, y - 0.4)^-2", "integrable enough", id="pole"),
        pytest.param(lambda x: ufl.bessel_J(0, x[0]), "uses BesselJ", id="bessel"),
    ],
)
def test_a_goal_has_its_own_doubts(weight, reason):
    once = dgapost.Adapt(max_levels=1)
    step = dgapost.solve(Problem(), square(), goal=Goal(weight=weight), adapt=once)
    assert step.estimate.guaranteed
    assert not step.goal.guaranteed
    assert any(reason in note for note in step.goal.notes)


def test_a_tensor_that_is_indefinite_between_the_samples_is_refused():
    entry = "where(0.3 < x < 0.3001, 2, 0)"
    with pytest.raises(InputError, match="not positive definite near"):
        reasons(square(), diffusion=[[1, entry], [entry, 1]])


@pytest.mark.parametrize(("count", "refined"), [(1000, True), (1001, False)])
def test_a_doubt_about_too_many_cells_is_given_up(count, refined):
    layout = layout_of(dgapost.shape("unit_interval", 1100))
    found = doubts.curable(layout, np.arange(1100) < count, "near {where}")
    assert found and (doubts.cells_to_refine(found) is not None) == refined
