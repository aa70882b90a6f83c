"""A point is snapped only within round-off, and a value of the data covers its own round-off."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from intervals import holds
from support import on_ranks, once

import dgapost
from dgapost import Dirichlet, Goal, InputError, Neumann, PointSource, Problem
from dgapost.mesh import locate
from dgapost.mesh.domain import layout_of

FAR = 5e6


def box(low, high, n=2):
    """Return a rectangle whose sides are named."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, np.array([low, high], float), [n, n])
    mesh.topology.create_connectivity(1, 2)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    x = (dolfinx.mesh.compute_midpoints(mesh, 1, facets)[:, :2] - low) / np.subtract(high, low)
    tags = 1 + np.abs(np.hstack([x, 1 - x])).argmin(axis=1).astype(np.int32)
    names = {"left": 1, "bottom": 2, "right": 3, "top": 4}
    tagged = dolfinx.mesh.meshtags(mesh, 1, facets, tags)
    return dgapost.from_dolfinx(mesh, facet_tags=tagged, boundaries=names)


def between(one, other):
    return Problem(boundary={one: Dirichlet(0), other: Dirichlet(1), "default": Neumann(0)})


def value_at(problem, domain, point):
    return once(problem, domain, goals={"p": Goal(point=point)}).goals["p"]


def near_walls():
    cases = [
        ((0, FAR), (1, FAR + 1), 1, (0.3, FAR + 4e-6)),
        ((0, FAR), (1, FAR + 1), 1, (0.3, FAR + 1e-8)),
        ((0, FAR), (1, FAR + 1), 0, (1e-8, FAR + 0.3)),
        ((0, 0), (1, 1e-3), 1, (0.3, 1e-15)),
    ]
    for low, high, axis, point in cases:
        problem = between(*(("left", "right"), ("bottom", "top"))[axis])
        found = value_at(problem, box(low, high), point)
        true = (point[axis] - low[axis]) / (high[axis] - low[axis])
        assert found.value == pytest.approx(true, rel=0.01, abs=0)
        assert found.lower <= true <= found.upper or not found.guaranteed


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_point_near_a_wall_has_its_own_value(ranks):
    on_ranks(ranks, near_walls)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_point_beside_a_wall_at_the_origin_is_not_on_it(dim):
    """u = x. At 0 a distance of 5e-16 is no round-off, and a film could be that thin."""
    domain = dgapost.shape(("unit_interval", "unit_square")[dim - 1], 2)
    beside = value_at(between("left", "right"), domain, (5e-16, 0.3)[:dim])
    assert beside.lower <= 5e-16 <= beside.upper
    holds(value_at(between("left", "right"), domain, (0, 0.3)[:dim]), 0, 1e-12)


def test_a_point_outside_is_moved_with_a_doubt_or_refused():
    domain = box((0, FAR), (1, FAR + 1))
    found = value_at(between("bottom", "top"), domain, (0.3, FAR - 4e-6))
    assert not found.guaranteed
    assert "4.0e-06 outside the domain" in found.notes[0]
    with pytest.raises(InputError, match="outside the domain"):
        locate.placed_point(layout_of(domain), "p", (0.3, FAR - 0.01))


@pytest.mark.long
def test_a_source_that_was_moved_ends_the_guarantee():
    for x, guaranteed in (0, True), (-4e-6, False):
        boundary = {"top": Dirichlet(0), "default": Neumann(0)}
        problem = Problem(point_sources=[PointSource(at=(x, FAR + 0.5))], boundary=boundary)
        step = once(problem, box((0, FAR), (1, FAR + 1)))
        assert step.estimate.guaranteed == guaranteed
        assert any("outside the domain" in note for note in step.notes) != guaranteed


def test_the_noise_of_a_mesher_leaves_a_point_on_its_vertex():
    layout = layout_of(box((0, 0), (1, 1 - 1e-12)))
    x, reasons = locate.placed_point(layout, "p", (0.5 + 1e-12, 1))
    assert (x.tolist(), reasons) == ([0.5, 1 - 1e-12], [])


def test_cells_that_disagree_on_a_vertex_give_no_ball():
    """The solid angles of those that take the point for the vertex would not add up."""
    layout = layout_of(box((0, 0), (1, 1)))
    noise, seen = locate.noise_of(layout), set()
    for distance in 0, 0.5, 1.2, 1.6, 1e3:
        for angle in np.linspace(0, 2 * np.pi, 23):
            x = 0.5 + distance * noise * np.array([np.cos(angle), np.sin(angle)])
            star = locate.star(layout.corners, x, noise)
            corners = [normals[on] for normals, on in zip(star.normals, star.active)]
            angles = [
                np.arccos(-n[0] @ n[1]) if len(n) == 2 else np.pi * (2 - len(n)) for n in corners
            ]
            seen.add(distinct := locate.is_distinct(layout, x))
            assert sum(angles) == pytest.approx(2 * np.pi) or not distinct
            assert distinct or distance in (1.2, 1.6)
    assert seen == {True, False}


@pytest.mark.long
@pytest.mark.parametrize(
    ("data", "point", "true", "width"),
    [
        ("sin(pi*x)", (1, 0.4), 0, 1e-11),
        ("sin(1e6*pi*x)*(y - 0.4)^2 + sin(1e6*pi*y)", (1, 0.5), 0, 1e-6),
        ("(1e8 + x) - 1e8", (0.1, 0), 0.1, 1e-5),
    ],
)
def test_a_value_of_the_data_covers_its_round_off(data, point, true, width):
    problem = Problem(boundary={"default": Dirichlet(data)})
    found = value_at(problem, dgapost.shape("unit_square", 3), point)
    assert found.lower <= true <= found.upper < found.lower + width


@pytest.mark.long
def test_data_that_differ_at_the_point_prove_nothing():
    def corner(one, other):
        sides = {"left": Dirichlet(one), "bottom": Dirichlet(other), "default": Neumann(0)}
        return value_at(Problem(boundary=sides), dgapost.shape("unit_square", 2), (0, 0))

    assert corner(1e-20, 1e-20).guaranteed
    assert not corner(1, 1 + 1e-11).guaranteed
    with pytest.raises(InputError, match="jump"):
        corner(1e-20, 2e-20)


@pytest.mark.long
def test_a_switch_at_the_point_is_in_doubt_and_one_along_its_side_is_not():
    square = dgapost.shape("unit_square", 3)
    step = Problem(boundary={"default": Dirichlet("1 + where(x < 0.4, 0, 1e-11)")})
    assert not value_at(step, square, (0.4, 0)).guaranteed
    lid = Problem(boundary={"top": Dirichlet("where(y >= 1, 1, 0)"), "default": Neumann(0)})
    for x in 0.1, 0.37, 0.7:
        found = value_at(lid, square, (x, 1))
        assert 1 - 1e-11 < found.lower <= 1 <= found.upper < 1 + 1e-11


def hidden(bump):
    curves = {"top": "tanh(1000*(y - 1 - bump))"}
    return dgapost.with_curves(dgapost.shape("unit_square", 2), curves, {"bump": bump})


@pytest.mark.long
def test_a_point_is_not_on_a_curve_whose_gap_is_unproven():
    bump = "0.001*max(0, 1 - ((x - 0.596)/0.018)^2)^3"
    sides = {"top": Dirichlet("1 + bump"), "default": Dirichlet("y")}
    problem = Problem(boundary=sides, parameters={"bump": bump})
    goals = {"p": Goal(point=(0.596, 1), tolerance=1e-6)}
    adapt = dgapost.Adapt(max_levels=7)
    for step in dgapost.iterate(problem, hidden(bump), goals=goals, adapt=adapt):
        found = step.goals["p"]
        assert found.lower <= 1 <= found.upper or not found.guaranteed
    assert found.value == pytest.approx(1, abs=1e-4)


def test_a_point_on_dirichlet_data_by_region_is_proven():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, np.array([[-1.0, 0], [1, 1]]), [2, 1])
    cells = np.arange(4, dtype=np.int32)
    tags = np.where(dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] < 0, 1, 2)
    domain = dgapost.from_dolfinx(
        mesh, dolfinx.mesh.meshtags(mesh, 2, cells, tags.astype(np.int32))
    )
    given = {1: "sin(y) + x", 2: "sin(y) + 2*sinh(x)"}
    problem = dgapost.Problem(boundary={"default": dgapost.Dirichlet(given)})
    goals = {"a": dgapost.Goal(point=[-0.3, 1]), "b": dgapost.Goal(point=[0.3, 1])}
    step = dgapost.solve(problem, domain, goals=goals, adapt=dgapost.Adapt(max_levels=1))
    holds(step.goals["a"], np.sin(1) - 0.3, 1e-12)
    holds(step.goals["b"], np.sin(1) + 2 * np.sinh(0.3), 1e-12)
