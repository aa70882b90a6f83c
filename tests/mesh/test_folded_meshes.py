"""The repair of high-order meshes whose cells fold over. True measures are those of parabolas."""

import re

import numpy as np
import pytest
from curved_meshes import high_order
from scipy.spatial.transform import Rotation
from support import all_cells, cells_where, on_ranks
from test_curved_meshes import tear

import dgapost
from dgapost import InputError
from dgapost.geometry_map import basis, lattice
from dgapost.mesh.domain import layout_of
from dgapost.mesh.first.arrays import MeshArrays, distribute
from dgapost.mesh.first.high_order import bulge_of
from dgapost.mesh.reference import SIMPLICES

SAG = 0.3
"""How far the arc of ``wall`` reaches into it."""


def domain_of(points, cells, shifts, degree=2, boundaries=(), regions=(), turn=None):
    """Return the mesh whose nodes at x are moved by ``shifts(x)``, and then turned."""
    points, cells = np.array(points, float), np.array(cells)
    dim = points.shape[1]
    turn = np.eye(dim) if turn is None else turn
    own = basis(dim, degree)
    nodes = own.nodes @ points[cells]
    bulge = bulge_of(own, (nodes + shifts(nodes)) @ turn.T)
    groups = [
        [(tag, name, np.array(rows)) for tag, (name, rows) in enumerate(dict(named).items(), 1)]
        for named in (regions, boundaries)
    ]
    arrays = MeshArrays(SIMPLICES[dim], points @ turn.T, cells, *groups, bulge=bulge)
    return distribute(None, lambda: arrays)


def arc(height, level=0):
    """Bend the side y = level, 0 < x < 1 into a parabola."""

    def shifts(x):
        on_it = np.isclose(x[..., 1], level) * np.maximum(4 * x[..., 0] * (1 - x[..., 0]), 0)
        return height * on_it[..., None] * np.eye(x.shape[-1])[1]

    return shifts


WALL = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.2]], [[0, 1, 4], [1, 2, 4], [2, 3, 4], [0, 3, 4]]
"""The unit square, with an inner vertex that the arc passes."""


def wall(degree=2):
    return domain_of(*WALL, arc(SAG), degree)


def slab(degree=2, turn=None, sag=SAG, rise=0, **groups):
    """The wall, extruded. Its flat ends fold within their planes."""
    points = [[*point, z] for z in (0, 1) for point in WALL[0]]
    points[7][2] += rise
    cells = [
        cell
        for a, b, c in WALL[1]
        for cell in ([a, b, c, c + 5], [a, b, b + 5, c + 5], [a, a + 5, b + 5, c + 5])
    ]
    return domain_of(points, cells, arc(sag), degree, turn=turn, **groups)


def dented():
    """A triangle with two sides on the boundary, which meet at over 180 degrees."""
    points = [[0, 0], [1, 0], [1.9, 0.3], [0.8, 1.5]]
    return domain_of(points, [[0, 1, 2], [0, 2, 3]], arc(-0.15))


def cusp(height):
    """A lone triangle, whose sides cross at the origin if the height is over 0.05."""
    return domain_of([[0, 0], [1, 0], [1, 0.2]], [[0, 1, 2]], arc(height))


def least_stretch(domain):
    layout = layout_of(domain)
    cells = np.arange(layout.owned)
    points = lattice(layout.cell.dim, 15)
    found = layout.geometry_map.determinants(cells, layout.corners[cells], points)
    return min(layout.comm.allgather(found.min(initial=1)))


def assert_kept(domain, volume):
    outline = layout_of(domain).outline
    assert "kept their shape exactly" in outline.notes[-1]
    assert not outline.changes
    finer = dgapost.refine(domain, cells_where(domain, lambda x: x[0] < 0.6))
    coarser = dgapost.coarsen(dgapost.coarsen(dgapost.coarsen(finer)))
    for mesh in domain, finer, dgapost.coarsen(domain), coarser:
        assert mesh.volume() == pytest.approx(volume, rel=1e-13)
        assert least_stretch(mesh) > 0.04
        assert tear(mesh) < 1e-14


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_inner_nodes_give_way(degree):
    domain = wall(degree)
    assert domain.num_cells == 4
    assert_kept(domain, 1 - 2 * SAG / 3)


def test_a_cell_that_its_borders_fold_is_cut():
    domain = dented()
    assert "cutting edges" in layout_of(domain).outline.notes[-1]
    assert dgapost.coarsen(domain).num_cells == domain.num_cells > 2
    assert_kept(domain, 0.15 + (1.9 * 1.5 - 0.8 * 0.3) / 2 + 2 * 0.15 / 3)


@pytest.mark.parametrize("degree", [2, pytest.param(3, marks=pytest.mark.long)])
@pytest.mark.parametrize("angles", [(0, 0, 0), (0.3, 0.5, 0.7)])
def test_nodes_slide_within_flat_faces(degree, angles):
    turn = Rotation.from_rotvec(angles).as_matrix()
    domain = slab(degree, turn, boundaries={"end": WALL[1]})
    assert_kept(domain, 1 - 2 * SAG / 3)
    assert domain.area("end") == pytest.approx(1 - 2 * SAG / 3, rel=1e-13)
    layout = layout_of(domain)
    cells, facets = layout.split(layout.boundary_sides)
    x, y, z = (layout.places(cells, lattice(2, 5) @ np.eye(4)[layout.cell.facets[facets]]) @ turn).T
    distances = np.abs([x, x - 1, y - 4 * SAG * x * (1 - x), y - 1, z, z - 1])
    assert distances.max(axis=1).min(axis=0).max() < 1e-14


def test_the_rim_of_a_named_face_does_not_slide():
    """The patch holds the inner vertex, so the arc must pass just below it."""
    domain = slab(sag=0.15, boundaries={"patch": [[2, 3, 4]]})
    assert_kept(domain, 0.9)
    assert domain.area("patch") == pytest.approx(0.4, rel=1e-13)


def test_a_slight_crease_is_no_flat_face():
    """A corner of the slab rises, so creases meet at the vertex that would have to slide."""
    with pytest.raises(InputError, match="folds over"):
        slab(sag=0.15, rise=1e-9)


def test_an_interface_keeps_its_shape():
    points = [*WALL[0], [0.5, -1]]
    regions = {"upper": range(4), "lower": [4]}
    domain = domain_of(points, [*WALL[1], [0, 1, 5]], arc(SAG), regions=regions)
    assert_kept(domain, 1.5)
    assert domain.volume("lower") == pytest.approx(0.5 + 2 * SAG / 3, rel=1e-13)


def solved(domain, **adapt):
    problem = dgapost.Problem(exact="x^2 - y^2 + x^3")
    return dgapost.solve(problem, domain, adapt=dgapost.Adapt(**adapt))


@pytest.mark.long
@pytest.mark.parametrize("shape", [wall, dented, lambda: slab(sag=0.15)])
def test_the_bound_holds_on_a_repaired_mesh(shape):
    step = solved(shape(), max_levels=2)
    for level in step.history:
        assert level["guaranteed"]
        assert level["error"] <= level["estimate"]


@pytest.mark.long
def test_a_border_that_moves_ends_the_guarantee():
    domain = cusp(0.06)
    (note,) = layout_of(domain).outline.notes
    moved = 1.5 * (domain.volume() - (0.1 - 2 * 0.06 / 3))
    assert note.startswith("Check the mesh:")
    assert 0.01 < moved < 0.02
    assert float(re.search(r"by up to ([^,]*), at \(0.5, 0\)", note)[1]) == pytest.approx(
        moved, 0.05
    )
    step = solved(domain, max_levels=1)
    assert not step.history[-1]["guaranteed"]
    assert any("folded cells moved its boundary" in note for note in step.notes)


def refusal():
    with pytest.raises(InputError, match=r"cell at \(0.66\d*, 0.066\d*\) folds over, and no small"):
        cusp(0.15)


def adopted():
    """A DOLFINx disc of 12 parabolic arcs, one of which dents it deeply."""
    mesh = high_order()
    x = mesh.geometry.x
    x[np.hypot(x[:, 0] - np.cos(np.pi / 12), x[:, 1] - np.sin(np.pi / 12)) < 1e-9] *= 0.4
    domain = dgapost.from_dolfinx(mesh)
    sagittas = 11.4 - 12 * np.cos(np.pi / 12)
    assert domain.volume() == pytest.approx(3 + 4 / 3 * np.sin(np.pi / 12) * sagittas, rel=1e-13)
    return domain


def repairs():
    refusal()
    return [
        (all_cells(domain), layout_of(domain).outline.notes)
        for domain in (dented(), slab(), adopted())
    ]


def test_what_no_small_change_repairs_is_refused_with_the_place():
    refusal()


@pytest.mark.long
def test_the_repair_is_the_same_on_any_ranks():
    assert on_ranks(3, repairs) == repairs()


def test_a_fold_between_the_samples_is_found():
    """The Jacobian is at least 0.48 at the nodes, and -0.0009 between them."""
    moves = np.array([[0, 0]] * 3 + [[0.17, -0.12], [-0.43, 0.1], [-0.15, -0.39]])
    with pytest.raises(InputError, match="folds over"):
        domain_of([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], lambda _: moves)
