"""What is snapped, misplaced or dropped at the last bits is in the bounds, or is a doubt."""

import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from intervals import check, holds, steps
from support import once

import dgapost
from dgapost import Contact, Dirichlet, Goal, Neumann, Periodic, Problem, Robin
from dgapost.mesh.domain import layout_of
from dgapost.mesh.locate import lies_off

FAR = 5e6
ULP = math.ulp(FAR)
SIDES = "left", "right", "bottom", "top", "front", "back"
INSULATED = {"right": Dirichlet(0), "default": Neumann(0)}
FALLING = {"left": Dirichlet(1), "right": Dirichlet(0), "default": Neumann(0)}
OUTFLOW = Goal(outflow="right")


def box(cells, move=None, middle=None):
    """Return a unit mesh, moved. The facets half way along the axis ``middle`` have that name."""
    dim = len(cells)
    create = "create_unit_interval", "create_unit_square", "create_unit_cube"
    mesh = getattr(dolfinx.mesh, create[dim - 1])(MPI.COMM_SELF, *cells)
    mesh.topology.create_connectivity(dim - 1, dim)
    planes = {name: divmod(i, 2) for i, name in enumerate(SIDES[: 2 * dim])}
    if middle is not None:
        planes["middle"] = middle, 0.5
    labels = np.zeros(mesh.topology.index_map(dim - 1).size_local, np.int32)
    for label, (axis, at) in enumerate(planes.values(), 1):
        on = dolfinx.mesh.locate_entities(mesh, dim - 1, lambda x, i=axis, c=at: x[i] == c)
        labels[on] = label
    facets = np.flatnonzero(labels).astype(np.int32)
    tags = dolfinx.mesh.meshtags(mesh, dim - 1, facets, labels[facets])
    if move is not None:
        mesh.geometry.x[:, :dim] = np.transpose(move(*mesh.geometry.x.T[:dim].copy()))
    names = {name: label for label, name in enumerate(planes, 1)}
    return dgapost.from_dolfinx(mesh, None, tags, boundaries=names)


def far_line():
    return box([4], lambda x: [FAR + x])


def slanted(x, y, *z):
    return [FAR + 1024 * x - y, FAR + 1024 * x + y, *z]


def unproven(problem, domain, goal=OUTFLOW):
    """Return the notes of an interval that must not be guaranteed."""
    (step,) = steps(problem, domain, {"q": goal})
    assert not step.goals["q"].guaranteed
    return " ".join(step.goals["q"].notes)


@pytest.mark.parametrize(
    "place", ["source", "weight", pytest.param("face", marks=pytest.mark.long)]
)
def test_the_slivers_of_a_thin_slanted_cell_are_shares_of_its_thickness(place):
    strip = "where(abs(y - x - 0.6) < 0.001, 500, 0)"
    boundary = {"top": Dirichlet(float(place == "weight")), "default": Neumann(0)}
    if place == "face":
        boundary["front"] = Neumann(strip)
    problem = Problem(source=strip if place == "source" else 0, boundary=boundary)
    goal = Goal(integral="default", weight=strip) if place == "weight" else Goal(outflow="top")
    domain = box([2, 2, 1] if place == "face" else [4, 2], slanted)
    check(problem, domain, {"q": (goal, 1024, 0.1)}, degree=1)


def from_zero(domain, speed, estimator="flux", **boundary):
    """Estimate the error of 0, for f = 1 and a flow along x that leaks in at the bottom."""
    boundary |= {"left": Periodic("right"), "bottom": Neumann(0)}
    problem = Problem(velocity=[speed, 9e-13 * speed], source=1, boundary=boundary)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 1)))
    return dgapost.estimate(problem, domain, u, estimator=estimator)


@pytest.mark.parametrize("speed", [1, 1e6])
def test_a_dropped_inflow_that_rivals_a_robin_coefficient_is_a_doubt(speed):
    found = from_zero(box([4, 4]), speed, top=Robin(coefficient=5e-13 * speed, value=0))
    assert not found.guaranteed
    assert "outweighs what holds the solution" in found.notes[0]


def test_a_dropped_inflow_behind_a_weak_contact_is_a_doubt():
    found = from_zero(box([4, 4], middle=1), 1, "sharp", top=Dirichlet(0), middle=Contact(1e-9))
    assert not found.guaranteed
    assert "outweighs what holds the solution" in " ".join(found.notes)


def test_a_smaller_dropped_inflow_widens_the_bound():
    """u is 1 / alpha to 13 digits, and its energy is its integral."""
    alpha = 1e-13
    found = from_zero(box([4, 4]), 1e-5, top=Robin(coefficient=alpha, value=0))
    assert found.guaranteed
    assert 1 <= found.total * math.sqrt(alpha) < 1.001


@pytest.mark.parametrize(
    "source",
    [
        "max(0, 1 - x/5e-16)/5e-16",
        "where(x < 5e-16, exp(-x/5e-16)/5e-16, 0)",
        "where(x < 5e-16, x/5e-16, 0)/5e-16",
    ],
    ids=["hat", "decay", "rise"],
)
def test_a_film_at_0_whose_branches_are_not_shown_equal_is_a_doubt(source):
    assert "equation.source" in unproven(Problem(source=source, boundary=INSULATED), box([4]))


def test_such_a_film_in_neumann_data_is_a_doubt():
    boundary = INSULATED | {"bottom": Neumann("max(0, 1 - x/5e-16)/5e-16")}
    assert "boundary.bottom" in unproven(Problem(boundary=boundary), box([2, 2]))


def test_such_a_film_in_dirichlet_data_is_a_jump():
    boundary = {"bottom": Dirichlet("max(0, 1 - 1e18*x)"), "top": Dirichlet(0)}
    problem = Problem(boundary=boundary | {"default": Neumann(0)})
    assert not once(problem, box([2, 2])).estimate.guaranteed


def test_a_film_between_branches_that_cancel_is_in_the_interval():
    problem = Problem(source="(max(x, 1e-18) - x)*1e36", boundary=INSULATED)
    (step,) = steps(problem, box([4]), {"q": OUTFLOW})
    holds(step.goals["q"], 0.5, math.inf)


def test_a_point_beside_an_inner_wall_is_not_on_it():
    domain = box([4], lambda x: [2 * x - 1], middle=0)
    boundary = {"middle": Dirichlet(0), "default": Dirichlet(1)}
    problem = Problem(diffusion="where(0 < x < 1e-15, 1e-15, 1)", boundary=boundary)
    unproven(problem, domain, Goal(point=5e-16))
    cases = {"on": (Goal(point=0), 0, 0), "beside": (Goal(point=5e-16), 5e-16, 10)}
    check(Problem(boundary=boundary), domain, cases)


def test_a_point_past_the_end_of_a_wall_is_not_on_it():
    boundary = {"middle": Dirichlet(0), "right": Dirichlet(1), "default": Neumann(0)}
    domain = box([2, 2], middle=0)
    x = np.array([0.5, -5e-16])
    layout = layout_of(domain)
    sides = np.flatnonzero((layout.side_corners(np.arange(24))[..., 0] == 0.5).all(axis=1))
    assert lies_off(layout, x, sides).all()
    check(Problem(boundary=boundary), domain, {"on": (Goal(point=[0.5, 0]), 0, 0)})


@pytest.mark.parametrize("ulps", [4, 12, 32])
def test_a_load_that_ends_just_past_a_vertex_is_counted(ulps):
    start = FAR + 0.49
    end = FAR + 0.5 + ulps * ULP
    problem = Problem(source=f"where({start!r} < x < {end!r}, 100, 0)", boundary=INSULATED)
    check(problem, far_line(), {"q": (OUTFLOW, 100 * (end - start), 1e-4)})


@pytest.mark.long
@pytest.mark.parametrize("cells", [[4], [4, 1]], ids=["1D", "2D"])
@pytest.mark.parametrize("condition", ["{a} < x < {b}", "(x - {a})*(x - {b}) < 0"])
def test_a_load_that_is_snapped_away_is_counted(cells, condition):
    where = condition.format(a=FAR + 0.5, b=FAR + 0.5 + 32 * ULP)
    problem = Problem(source=f"where({where}, {1 / (32 * ULP)}, 0)", boundary=INSULATED)
    domain = box(cells, lambda x, *y: [FAR + x, *y])
    (step,) = steps(problem, domain, {"q": OUTFLOW})
    holds(step.goals["q"], 1, math.inf)


def test_a_side_that_a_switch_just_misses_is_no_tie():
    flux = f"where(x < {FAR + 16 * ULP}, 1, 0)"
    problem = Problem(boundary=INSULATED | {"left": Neumann(flux)})
    (step,) = steps(problem, box([2, 1], lambda x, y: [FAR + x, y]), {"q": OUTFLOW})
    holds(step.goals["q"], 1, math.inf)


def test_a_film_beside_a_pole_is_a_doubt():
    film = f"where({FAR + 0.5} < x < {FAR + 0.5 + 32 * ULP}, 3e7, 0)"
    problem = Problem(source=f"{film} + abs(x - {FAR + 0.5})^(-0.1)", boundary=INSULATED)
    assert "equation.source" in unproven(problem, far_line())


def test_dirichlet_data_that_jump_twice_within_a_film_are_a_doubt():
    film = f"where({FAR + 0.5} < x < {FAR + 0.5 + 32 * ULP}, 1, 0)"
    problem = Problem(boundary=INSULATED | {"bottom": Dirichlet(film)})
    assert not once(problem, box([2, 2], lambda x, y: [FAR + x, y])).estimate.guaranteed


def test_a_negative_reaction_in_a_film_is_a_doubt():
    reaction = f"where({FAR + 0.5} < x < {FAR + 0.5 + 32 * ULP}, -1e9, 0)"
    assert "c - div b / 2" in unproven(Problem(reaction=reaction, boundary=FALLING), far_line())


@pytest.mark.parametrize("ulps", [1, 16])
def test_a_film_of_diffusion_that_is_snapped_away_is_a_doubt(ulps):
    film = f"where(abs(x - {FAR + 0.3125}) < {ulps * ULP}, {2 * ulps * ULP}, 1)"
    notes = unproven(Problem(diffusion=film, boundary=FALLING), far_line())
    assert "changes too much within the round-off" in notes


def test_a_weaker_film_of_diffusion_widens_the_interval():
    width = 32 * ULP
    film = f"where({FAR + 0.5} < x < {FAR + 0.5 + width}, 1e-3, 1)"
    truth = 1 / (1 + 999 * width)
    check(Problem(diffusion=film, boundary=FALLING), far_line(), {"q": (OUTFLOW, truth, 1e-3)})


@pytest.mark.long
@pytest.mark.parametrize(
    ("origin", "ulps", "width"), [(0, 0, 1e-10), (0, 12, 1e-9), (FAR, 0, 1e-6)]
)
def test_a_jump_of_diffusion_on_facets_stays_sharp(origin, ulps, width):
    at = origin + 0.5 + ulps * math.ulp(origin + 0.5)
    problem = Problem(diffusion=f"where(x < {at!r}, 1, 100)", boundary=FALLING)
    truth = 1 / (0.99 * (at - origin) + 0.01)
    check(problem, box([4, 2], lambda x, y: [origin + x, y]), {"q": (OUTFLOW, truth, width)})
