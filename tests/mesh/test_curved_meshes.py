"""The geometry of curved domains: reading it, refining and coarsening it, and its refusals."""

import itertools

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from curved_meshes import (
    _domain,
    ball,
    ellipse,
    high_order,
    inclusion,
    ring,
    rounded_square,
    write_gmsh,
)
from support import all_cells, cells_where, on_ranks

import dgapost
from dgapost import InputError
from dgapost.geometry_map import lattice
from dgapost.mesh.curving.inheritance import stretches
from dgapost.mesh.domain import layout_of

PI = np.pi
CIRCLE = "x^2 + y^2 - 1"


def volume_of(mesh):
    measure = ufl.dx(mesh, metadata={"quadrature_degree": 12})
    return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * measure)))


def tear(domain):
    """Return how far the two images of an interior facet lie apart."""
    layout = layout_of(domain)
    own, places = lattice(layout.cell.dim - 1, 5), []
    for cells, facets in map(
        layout.split, (layout.interior_sides, layout.twin[layout.interior_sides])
    ):
        vertices = layout.cell.facets[facets]
        order = np.argsort(layout.vertex_numbers[cells[:, None], vertices], axis=1)
        ends = np.eye(layout.cell.dim + 1)[np.take_along_axis(vertices, order, axis=1)]
        places.append(layout.places(cells, own @ ends))
    return layout.comm.allreduce(np.abs(places[0] - places[1]).max(initial=0), MPI.MAX)


def worked(domain, rounds=3):
    """Yield a domain after local refinements, and then after coarsening."""
    for step in range(rounds):
        domain = dgapost.refine(
            domain, cells_where(domain, lambda x, n=step: x[0] + x[1] > 0.2 * n)
        )
        yield domain
    for _ in range(2 * rounds + 2):
        domain = dgapost.coarsen(domain)
        yield domain


@pytest.mark.long
@pytest.mark.parametrize(
    ("shape", "volume", "lengths"),
    [
        (lambda: ellipse(2, 1, centre=(30, -4), angle=0.3), 2 * PI, {"rim": 9.688448220547675}),
        (lambda: ring(offset=(0.1, 0.05)), 0.75 * PI, {"inner": PI, "outer": 2 * PI}),
        (inclusion, PI, {"seam": PI}),
        (rounded_square, 4 - (4 - PI) * 0.16, {"fillets": 0.8 * PI, "sides": 4.8}),
    ],
    ids=["ellipse", "ring", "inclusion", "fillets"],
)
def test_conics_are_met_on_every_level(shape, volume, lengths):
    first = dgapost.with_curves(*shape())
    for domain in first, *worked(first, 2):
        assert domain.volume() == pytest.approx(volume, rel=1e-13)
        assert {name: domain.area(name) for name in lengths} == pytest.approx(lengths, rel=1e-13)
        assert tear(domain) < 1e-13
    assert domain.num_cells == first.num_cells


def test_a_hyperbola_and_a_parabola_are_met():
    points = np.array([[1, 1], [2, 0.5], [3, 3], [0.5, 2.0], [2, 4], [4, 2]])
    cells = np.array([[0, 1, 2], [0, 2, 3], [3, 2, 4], [1, 5, 2]])
    domain = _domain(None, points, cells, {"arc": np.array([[0, 1], [0, 3]])})
    curved = dgapost.with_curves(domain, {"arc": "x*y - 1"})
    assert curved.volume() - domain.volume() == pytest.approx(2 * (0.75 - np.log(2)), rel=1e-12)
    square = dgapost.shape("unit_square", 1)
    curved = dgapost.with_curves(square, {"top": "y - 1 - 0.3*x*(1 - x)"})
    assert curved.volume() == pytest.approx(1.05, rel=1e-13)


def test_tiny_cells_at_a_circle_stay_on_it():
    domain = dgapost.with_curves(*ellipse())
    for step in range(30):
        near = cells_where(
            domain, lambda x, n=step: np.hypot(x[0] - 0.6, x[1] - 0.8) < 0.8 * 0.5**n
        )
        domain = dgapost.refine(domain, near)
    layout = layout_of(domain)
    assert layout.diameter.min() < 1e-8
    cells, facets = layout.split(layout.boundary_sides)
    x = layout.places(cells, lattice(1, 7) @ np.eye(3)[layout.cell.facets[facets]])
    assert np.abs(np.hypot(*x.T) - 1).max() < 1e-14
    found = stretches(layout.corners[layout.geometry_map.cells], layout.geometry_map.coefficients)
    assert np.abs(found - 1)[layout.diameter[layout.geometry_map.cells] < 1e-3].max() < 2e-3


@pytest.mark.long
@pytest.mark.parametrize(
    ("dim", "degree"),
    [(2, 2), (2, 3), (2, 4), (3, 2), (3, 3), pytest.param(3, 4, marks=pytest.mark.long)],
)
@pytest.mark.parametrize("everywhere", [False, True])
def test_a_high_order_mesh_is_the_domain_of_its_cells(tmp_path, dim, degree, everywhere):
    mesh = high_order(dim, degree, 4 - dim, everywhere)
    paths = [write_gmsh(tmp_path / "mesh.msh", dim, degree, 4 - dim, everywhere)]
    if degree == 2 or (dim, degree) == (2, 3):
        paths.append(tmp_path / "mesh.xdmf")
        with dolfinx.io.XDMFFile(mesh.comm, paths[-1], "w") as file:
            file.write_mesh(mesh)
    volume = dgapost.from_dolfinx(mesh).volume()
    assert volume == pytest.approx((PI, 4 * PI / 3)[dim - 2], rel=0.01)
    if degree == 2 and not everywhere:
        assert volume == pytest.approx(volume_of(mesh), rel=1e-13)
    for domain in map(dgapost.read_mesh, paths):
        assert not layout_of(domain).outline.notes
        assert domain.volume() == pytest.approx(volume, rel=1e-13)
    for finer in *worked(domain, 4 - dim), dgapost.coarsen(dgapost.refine(domain)):
        assert finer.volume() == pytest.approx(volume, rel=1e-13)
        assert tear(finer) < 1e-14
    assert finer.num_cells == domain.num_cells


def test_refinement_leaves_only_the_cells_at_the_boundary_curved():
    domain = dgapost.from_dolfinx(high_order(2, 3, 2, everywhere=True))
    assert len(layout_of(domain).geometry_map.cells) == domain.num_cells
    layout = layout_of(dgapost.refine(dgapost.refine(domain)))
    assert np.array_equal(layout.geometry_map.cells, layout.split(layout.boundary_sides)[0])


def thin_ring(thickness=0.01, sectors=8):
    """Second-order cells whose bulge is many times their thickness."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, sectors // 2, 1)
    cmap = dolfinx.fem.coordinate_element(dolfinx.mesh.CellType.triangle, 2)
    mesh = dolfinx.fem.interpolate_geometry(mesh, cmap)
    angle, radius = PI * mesh.geometry.x[:, 0], 1 + thickness * mesh.geometry.x[:, 1]
    mesh.geometry.x[:, :2] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    return mesh


@pytest.mark.long
def test_a_thin_curved_layer_is_refined_without_a_fold():
    first = dgapost.from_dolfinx(thin_ring())
    for domain in *worked(first, 3), dgapost.refine(dgapost.refine(first)):
        assert domain.volume() == pytest.approx(first.volume(), rel=1e-12)
        assert tear(domain) < 1e-14


def test_an_interface_between_regions_keeps_its_shape():
    mesh = high_order(2, 2, 2, everywhere=True)
    cells = np.arange(24, dtype=np.int32)
    inner = np.hypot(*dolfinx.mesh.compute_midpoints(mesh, 2, cells).T[:2]) < 0.45
    first = dgapost.from_dolfinx(
        mesh, dolfinx.mesh.meshtags(mesh, 2, cells, 1 + inner.astype(np.int32))
    )
    assert first.volume(2) == pytest.approx(PI / 4, rel=3e-3)
    assert dgapost.refine(dgapost.refine(first)).volume(2) == pytest.approx(
        first.volume(2), rel=1e-13
    )


def test_curves_take_the_place_of_a_high_order_meshes_own(tmp_path):
    domain = dgapost.read_mesh(write_gmsh(tmp_path / "mesh.msh", everywhere=True))
    first = dgapost.with_curves(domain, {"rim": CIRCLE})
    for domain in first, *worked(first, 2):
        assert domain.volume() == pytest.approx(PI, rel=1e-13)


def test_a_surface_is_approached_at_high_order():
    domain = dgapost.with_curves(*ball(1))
    errors = [abs(d.volume() - 4 * PI / 3) for d in (domain, dgapost.refine(domain))]
    assert errors[0] < 1e-3 and errors[1] < errors[0] / 30
    assert tear(dgapost.refine(domain, [0, 7])) < 1e-14


def test_a_flat_wall_stays_flat_where_it_meets_a_surface():
    """The ball's part above z = 0.5, whose rim the sphere's normals would take off that plane."""
    angles = 2 * PI * np.arange(8) / 8
    rim = np.column_stack([0.75**0.5 * np.cos(angles), 0.75**0.5 * np.sin(angles), np.full(8, 0.5)])
    points, around = np.vstack([rim, [[0, 0, 0.5], [0, 0, 1]]]), np.arange(8)
    edges = np.column_stack([around, np.roll(around, 1)])
    cells, dome = (
        np.hstack([edges, np.tile([8, 9], (8, 1))]),
        np.hstack([edges, np.full((8, 1), 9)]),
    )
    domain = dgapost.with_curves(
        _domain(None, points, cells, {"dome": dome}), {"dome": "x^2 + y^2 + z^2 - 1"}
    )
    domain = dgapost.refine(dgapost.refine(domain))
    assert layout_of(domain).corners[..., 2].min() == pytest.approx(0.5, abs=1e-14)
    assert domain.volume() == pytest.approx(PI * 0.25 * 2.5 / 3, rel=1e-6)


def test_a_cell_that_refinement_can_cure_is_refined():
    """Each triangle has two edges on the circle, so its map is singular at their vertex."""
    points = np.array([[1, 0], [0, 1], [-1, 0], [0, -1.0]])
    rim = np.array([[0, 1], [1, 2], [2, 3], [3, 0]])
    domain = _domain(None, points, np.array([[0, 1, 2], [0, 2, 3]]), {"rim": rim})
    domain = dgapost.with_curves(domain, {"rim": CIRCLE})
    assert "was refined" in layout_of(domain).outline.notes[0]
    assert (domain.num_cells > 2, domain.volume()) == (True, pytest.approx(PI, rel=1e-13))


@pytest.mark.long
@pytest.mark.parametrize("cell", range(6, 12))
def test_local_refinement_never_folds_a_mesh_that_was_taken(cell):
    """Bisecting another edge narrows the angle that a coarse arc must fit into."""
    domain = dgapost.with_curves(*inclusion(0.26, 1, rings=1, layers=2))
    for _ in range(3):
        domain = dgapost.refine(domain, [cell])
        assert domain.volume("core") == pytest.approx(PI * 0.26**2, rel=1e-12)
    assert domain.num_cells < 16 * 30


def refusals():
    with pytest.raises(InputError, match=r"the curved cell at \(.*\) folds over"):
        dgapost.with_curves(*ring(inner=0.97, sectors=6, layers=1))
    with pytest.raises(InputError, match=r"vertex at \(.*\) is not on the curve"):
        dgapost.with_curves(ellipse().domain, {"rim": "x^2 + y^2 - 1.1"})
    mesh = high_order()
    x = mesh.geometry.x
    x[
        np.hypot(x[:, 0] - np.cos(PI / 12), x[:, 1] - np.sin(PI / 12)) < 1e-9
    ] *= -1.5  # Right through the disc.
    with pytest.raises(InputError, match=r"the curved cell at \(.*\) folds over, and no small"):
        dgapost.from_dolfinx(mesh)


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.long)])
def test_a_fold_and_a_far_curve_are_refused_with_the_place(ranks):
    on_ranks(ranks, refusals)


def meshes(folder):
    firsts = [dgapost.with_curves(*inclusion()), dgapost.with_curves(*ball(1))]
    firsts += [
        dgapost.read_mesh(write_gmsh(folder / f"{d}.msh", d, 3, 4 - d, True)) for d in (2, 3)
    ]
    found = []
    for first in firsts:
        *_, domain = itertools.islice(worked(first, 2), 3)
        found.append((all_cells(domain), domain.volume(), tear(domain)))
    return found


@pytest.mark.long
def test_the_meshes_have_the_same_bits_on_any_ranks(tmp_path):
    for (cells, volume, _), (others, other, torn) in zip(
        meshes(tmp_path), on_ranks(3, meshes, tmp_path)
    ):
        assert (cells == others, other, torn < 1e-14) == (True, pytest.approx(volume), True)
