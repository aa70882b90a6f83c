"""Beyond round-off, a bulge or a gap counts, and a moved node ends the guarantee if it matters."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from support import on_ranks, once
from test_point_placement import FAR, box, hidden

import dgapost
from dgapost import Dirichlet, Field, Goal, InputError, Neumann, Periodic, Problem
from dgapost.mesh.domain import create_domain, layout_of
from dgapost.mesh.first.arrays import distribute
from dgapost.mesh.first.elements import collect
from dgapost.mesh.record import Block, MeshFile
from dgapost.problem.model import Model
from dgapost.problem.periodic import joined
from dgapost.problem.radial import Radial
from dgapost.problem.walls import balls_at_curves

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], float)
HALVES = np.array([[0, 1, 2], [0, 2, 3]])


def of_blocks(points, *blocks, **more):
    return distribute(None, lambda: collect(MeshFile(np.array(points), list(blocks), **more)))


def changes(domain):
    return layout_of(domain).outline.changes


def area(domain):
    problem = Problem(boundary={"default": Dirichlet(1)})
    return once(problem, domain, goals={"area": Goal(integral="default")}).goals["area"]


def bulging(height, offset=0.0):
    middles = [[0.5, 0], [1, 0.5], [0.5, 0.5], [0.5, 1 + height], [0, 0.5]]
    cells = np.array([[0, 1, 2, 4, 5, 6], [0, 2, 3, 6, 7, 8]])
    return of_blocks(np.vstack([SQUARE, middles]) + offset, Block("triangle", (), cells))


@pytest.mark.parametrize(("height", "offset"), [(9e-9, 0), (1e-13, 0), (2.0**-22, 0), (1e-8, FAR)])
def test_a_low_bulge_is_kept(height, offset):
    """The third has coordinates that single precision could hold."""
    assert bulging(height, offset).volume() - 1 == pytest.approx(2 / 3 * height, rel=0.1, abs=0)
    assert layout_of(bulging(0, offset)).geometry_map is None


def test_a_low_bulge_inside_the_domain_costs_nothing():
    middles = [[0.5, 0], [1, 0.5], [0.5, 0.5 + 1e-9], [0.5, 1.1], [0, 0.5]]
    cells = np.array([[0, 1, 2, 4, 5, 6], [0, 2, 3, 6, 7, 8]])
    points = np.vstack([SQUARE, middles])
    one = of_blocks(points, Block("triangle", (), cells))
    two = of_blocks(points, Block("triangle", (1,), cells[:1]), Block("triangle", (2,), cells[1:]))
    assert [len(layout_of(domain).geometry_map.cells) for domain in (one, two)] == [1, 2]


@pytest.mark.long
def test_a_low_bulge_is_in_the_interval():
    found = area(bulging(9e-9))
    assert found.guaranteed
    assert 1 + 5e-9 < found.lower <= 1 + 6e-9 <= found.upper


@pytest.mark.long
@pytest.mark.parametrize(
    ("low", "high", "height"), [(FAR, FAR + 0.125, 1e-7), (FAR, FAR + 1, 1e-8), (0, 1e-3, 1e-14)]
)
def test_a_low_gap_is_in_the_interval(low, high, height):
    curves = {"top": "y - top - height*sin(3*pi*x)^2"}
    domain = dgapost.with_curves(
        box((0, low), (1, high), 1), curves, {"top": high, "height": height}
    )
    found = area(domain)
    assert found.guaranteed
    assert found.lower <= high - low + height / 2 <= found.upper


@pytest.mark.long
def test_a_ball_that_was_fitted_to_an_unproven_curve_is_checked_again():
    dent = "-0.2*max(0, 1 - ((x - 0.5)/0.4)^2)^3"
    domain = dgapost.refine(dgapost.shape("unit_square", 8))
    layout = layout_of(domain)
    corners = layout.cells.corners
    corners[..., 1] *= 1 - 0.2 * np.maximum(0, 1 - ((corners[..., 0] - 0.5) / 0.4) ** 2) ** 3
    domain = create_domain(layout.outline, layout.cells)
    domain = dgapost.with_curves(domain, {"top": f"y - 1 - ({dent})"})
    level = Model(Problem(), domain).place(domain)
    for radius, meets in (0.29, False), (0.31, True):
        ball = Radial([0.5, 0.5], (np.eye(2) / radius).tolist(), 2, 1)
        assert bool(balls_at_curves(level.layout, level.gaps, [ball])) == meets

    domain = hidden("0.001*max(0, 1 - ((x - 0.596)/0.018)^2)^3")
    problem = Problem(point_sources=[{"at": (0.4, 0.4)}])
    assert Model(problem, domain).sources[0].guessed


def test_a_ramp_within_round_off_leaves_a_gap_unproven():
    curves = {"top": "y - 1 - 1e-15*min(max(1e18*(x - 0.3), 0), 1)"}
    domain = dgapost.with_curves(dgapost.shape("unit_square", 2), curves)
    assert Model(Problem(), domain).place(domain).gaps.unproven


def periodic_changes():
    def after(node, move):
        layout = layout_of(box((0, 0), (1, 1), 4))
        corners = layout.cells.corners
        corners[(corners == node).all(axis=2)] += move
        domain = create_domain(layout.outline, layout.cells)
        problem = Problem(source=1, boundary={"left": Periodic("right"), "default": Dirichlet(0)})
        return problem, domain

    cases = [
        ((1, 0.5), (0, 1e-10), ()),
        ((1, 0.5), (2e-16, 0), ()),
        ((1, 0.5), (1e-10, 0), ("seams",)),
        ((1, 1), (0, 1e-10), ("seams",)),
    ]
    for node, move, expected in cases:
        assert changes(joined(*after(node, move))[1]) == expected
    step = once(*after((1, 1), (0, 1e-10)))
    assert not step.estimate.guaranteed
    assert any("not quite translates" in note for note in step.notes)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.long)])
def test_joining_sides_may_move_nodes_only_along_them(ranks):
    on_ranks(ranks, periodic_changes)


@pytest.mark.parametrize(("radius", "expected"), [(1e-16, ()), (5e-14, ("axis",))])
def test_a_node_that_is_moved_onto_the_axis(radius, expected):
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, np.array([[radius, 0], [1, 1]]), [1, 1])
    assert changes(dgapost.from_dolfinx(mesh, axisymmetric=True)) == expected


@pytest.mark.parametrize(("rise", "expected"), [(1e-9, ()), (9e-7, ("flattened",))])
def test_a_surface_that_is_flattened(rise, expected):
    """Its area changes by half the square of its slope."""
    points = np.column_stack([SQUARE, rise * SQUARE[:, 0]])
    assert changes(of_blocks(points, Block("triangle", (), HALVES))) == expected


@pytest.mark.parametrize(("miss", "expected"), [(0, ()), (1e-4, ("walls",))])
def test_a_wall_that_is_pulled_onto_a_curve(miss, expected):
    points = [[0, 0], [1, 0], [2, 0], [1, 1]]
    triangles = Block("triangle", (), np.array([[0, 1, 3], [1, 2, 3]]))
    domain = of_blocks(points, triangles, Block("interval", (1,), np.array([[1, 2]])))
    curved = dgapost.with_curves(
        domain, {1: "y - 0.01*(x - 1)^2*(x - 2) - miss*(2 - x)"}, {"miss": miss}
    )
    assert changes(curved) == expected


def test_a_thin_block_of_a_grid_at_the_boundary_is_not_dropped():
    """Its resistance is ten times that of the rest."""
    field = Field([1e-12, 1], box=[-1 + 1e-11, 1 + 1e-11])
    sides = {"left": Dirichlet(0), "right": Dirichlet(1), "default": Neumann(0)}
    problem = Problem(diffusion="k", fields={"k": field}, boundary=sides)
    assert not once(problem, dgapost.shape("unit_interval", 2)).estimate.guaranteed


def test_a_named_point_keeps_its_digits_and_its_height():
    points = np.column_stack([np.vstack([SQUARE, [[0.3, 0.5]] * 2]), [0, 0, 0, 0, 0, 1]])
    named = [(1, "in", np.array([4])), (2, "above", np.array([5]))]
    for offset in 0, FAR:
        moved = points + np.array([0, offset, 0])
        domain = of_blocks(moved, Block("triangle", (), HALVES), node_sets=named)
        inside, above = (nodes for _, _, nodes in layout_of(domain).outline.points)
        assert inside.tolist() == [[0.3, 0.5 + offset]]
        assert np.isnan(above).all()


@pytest.mark.parametrize("size", [1e-200, 1e-40, 1e40, 1e200])
def test_meshes_of_extreme_size_are_refused(size):
    with pytest.raises(InputError, match=r"at most 1e\+30, and cells at least 1e-30"):
        of_blocks(size * SQUARE, Block("triangle", (), HALVES))
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
    mesh.geometry.x[:] *= size
    with pytest.raises(InputError, match="other units"):
        dgapost.from_dolfinx(mesh)
