"""ParaView's files and the report's pictures show the curved cells."""

from mpi4py import MPI

import curved_meshes
import numpy as np
import pytest
import pyvista
from support import on_ranks, once
from test_report_views import area, fields_of, length, views

import dgapost
from dgapost.geometry_map import GeometryMap, basis
from dgapost.mesh.domain import layout_of
from dgapost.report import curving, views_3d
from dgapost.report.camera import Camera, Shot
from dgapost.report.facets import Facets

EXACT = "x + 2*y + x*y"


def exact(points):
    x, y = points[..., 0], points[..., 1]
    return x + 2 * y + x * y


def radius(points):
    return np.linalg.norm(points, axis=-1)


def solved(domain, degree):
    settings = {"method": dgapost.Method(degree=degree), "estimator": "residual"}
    return once(dgapost.Problem(exact=EXACT), domain, **settings)


def swept(simplices):
    """The measure between the origin and some segments or triangles."""
    return np.abs(np.linalg.det(simplices)).sum() / (2, 6)[simplices.shape[1] - 2]


def save_disc(folder, degree):
    step = solved(dgapost.with_curves(*curved_meshes.ellipse(rings=2)), degree)
    dgapost.save(step, folder, report=False)


def save_arc(folder):
    """Save a single curved cell among straight ones. Return how many each rank has."""
    points, cells, _, edges = curved_meshes._layers(curved_meshes._discs(3))
    domain = curved_meshes._domain(None, points, cells, {"arc": edges[-1][:1]})
    step = solved(dgapost.with_curves(domain, {"arc": curved_meshes.conic()}), 1)
    dgapost.save(step, folder, report=False)
    return MPI.COMM_WORLD.allgather(len(layout_of(step.domain).geometry_map.cells))


@pytest.fixture(scope="module")
def disc(tmp_path_factory):
    """Its vertices do not reach the ends of its box."""
    step = solved(dgapost.with_curves(*curved_meshes.ellipse(rings=2, angle=0.2)), 4)
    return fields_of(step, tmp_path_factory.mktemp("disc"))


@pytest.fixture(scope="module")
def ball(tmp_path_factory):
    step = solved(dgapost.from_dolfinx(curved_meshes.high_order(3, 2, 1)), 2)
    folder = tmp_path_factory.mktemp("ball")
    return step, fields_of(step, folder), folder / "saved"


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 3])
def test_paraview_has_the_values_at_their_places_on_the_disc(tmp_path, ranks):
    on_ranks(ranks, save_disc, tmp_path, 4)
    grid = pyvista.read(tmp_path / "solution.pvtu")
    on_circle = np.abs(radius(grid.points) - 1).reshape(24, 15) < 1e-13
    assert (on_circle.sum(axis=1) == 5).sum() == 12
    assert grid["u"] == pytest.approx(exact(grid.points), abs=1e-3)
    corners = grid.points.reshape(24, 15, 3)
    assert (np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 2] > 0).all()


@pytest.mark.long
def test_paraview_raises_the_order_also_on_ranks_without_a_curved_cell(tmp_path):
    assert 0 in on_ranks(3, save_arc, tmp_path)
    grid = pyvista.read(tmp_path / "solution.pvtu")
    (nodes,) = {cell.n_points for cell in grid.cell}
    on_circle = np.abs(radius(grid.points) - 1).reshape(-1, nodes) < 1e-13
    assert nodes >= 6 and (on_circle.sum(axis=1) > 2).sum() == 1


def test_the_fills_meet_an_outline_that_is_the_circle(disc):
    found = views(disc)
    outline = found["indicators"].lines[-1].segments
    assert radius(outline) == pytest.approx(1, abs=1e-13)
    assert radius(outline.mean(axis=1)).min() > 1 - 2e-4
    assert (length(outline), swept(outline)) == pytest.approx((2 * np.pi, np.pi), rel=2e-4)
    for picture in found.values():
        assert area(picture.fill.triangles).sum() == pytest.approx(swept(outline), rel=1e-12)
    edges = found["mesh"].lines[0].segments
    assert swept(edges[radius(edges).min(axis=1) > 0.99]) == pytest.approx(swept(outline))
    assert disc.box == pytest.approx(np.array([[-1, -1], [1, 1]]), abs=1e-9)
    (name,) = found["model"].marks
    assert radius(name.at) == pytest.approx(1, abs=2e-4)


def test_values_isolines_and_extremes_are_at_their_curved_places(disc):
    picture = views(disc)["solution"]
    levels = np.array(picture.bar.levels, float)
    shown = levels[0] + (picture.fill.values - 1) * (levels[1] - levels[0])
    assert np.abs(shown - exact(picture.fill.triangles)).max() < 2e-3
    misses = np.abs(exact(picture.lines[0].segments)[..., None] - levels)
    assert misses.min(axis=2).max() < 2e-3
    for value, at in disc.extremes:
        assert (radius(at), value) == pytest.approx((1, exact(at)), abs=1e-3)


def test_an_interface_is_round_and_parts_the_regions(tmp_path):
    step = solved(dgapost.with_curves(*curved_meshes.inclusion()), 1)
    model = views(fields_of(step, tmp_path))["model"]
    periodic_pair, rim, *conditions = (lines.segments for lines in model.lines)
    assert radius(periodic_pair) == pytest.approx(0.5) and swept(periodic_pair) == pytest.approx(
        np.pi / 4, rel=1e-3
    )
    areas = np.bincount(model.fill.values, area(model.fill.triangles))
    assert areas == pytest.approx(
        [swept(periodic_pair), swept(rim) - swept(periodic_pair)], rel=1e-12
    )
    for segments in conditions:
        assert np.ptp(radius(segments)) < 1e-13 and np.ptp(radius(segments.mean(axis=1))) < 2e-4
        assert len(segments) > 100
    places = {mark.text: radius(mark.at) for mark in model.marks}
    assert places["core"] < 0.45 and 0.55 < places["shell"] < 0.95


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("most", [200, 50_000])
def test_neighbours_that_are_halved_unequally_leave_no_gap(dim, most, monkeypatch):
    """Two cells share a slightly bent side, and one of them is bent much more within."""
    monkeypatch.setitem(curving._MOST, dim, most)
    reference, own = np.vstack([np.zeros(dim), np.eye(dim)]), basis(dim, dim + 1)
    corners = np.array([reference, reference])
    corners[1, 0] = 0.7
    coefficients = np.zeros((2, len(own), dim + 1))
    coefficients[:, own.rows[1, 2].start, :dim] = 0.004
    coefficients[1, -1, 0] = 0.3 * 8 ** (dim - 2)
    found = curving.Curving(GeometryMap(np.arange(2), coefficients), corners)
    rows, _, x = found.flatten(np.arange(2), np.array([reference, reference]), None)
    assert 1 < (rows == 0).sum() < (rows == 1).sum() <= most ** (dim / 2)
    volumes = np.bincount(rows, np.abs(np.linalg.det(x[:, 1:] - x[:, :1]))) / (2, 6)[dim - 2]
    sides = np.array([np.delete(reference, n, axis=0) for n in range(dim + 1)])
    for cell in range(2):
        skin = found.flatten(np.full(dim + 1, cell), sides, None)[2]
        assert swept(skin - corners[cell].mean(axis=0)) == pytest.approx(volumes[cell], rel=1e-12)
    one, other = (found.flatten(np.array([cell]), sides[:1], None)[2] for cell in range(2))
    assert one == pytest.approx(other, abs=1e-15)


def test_paraview_has_the_nodes_of_a_second_order_ball(ball):
    grid = pyvista.read(ball[2] / "solution.pvtu")
    on_sphere = np.abs(radius(grid.points) - 1).reshape(48, 10) < 1e-13
    assert (on_sphere.sum(axis=1) == 6).all()
    assert grid["u"] == pytest.approx(exact(grid.points), abs=0.1)
    assert grid.compute_cell_sizes()["Volume"].min() > 0


@pytest.mark.parametrize("at", [0, -0.85])
def test_a_cut_of_the_ball_is_a_plane_and_closes_it(ball, at):
    step, fields, _ = ball
    facets = Facets(fields)
    skin = facets.drawn(np.flatnonzero(facets.outer))[0]
    assert swept(skin) == pytest.approx(step.domain.volume(), rel=2e-3)
    triangles, u = fields.sample(*views_3d.cut_open(fields, facets, views_3d.Plane(0, at, 2)))
    assert np.abs(u - exact(triangles)).max() < 0.1
    on_plane = np.abs(triangles[..., 0] - at).max(axis=1) < 1e-12
    shadows = area(triangles[..., 1:])
    assert shadows[on_plane].sum() == pytest.approx(shadows[~on_plane].sum(), rel=1e-9)
    assert shadows[on_plane].sum() == pytest.approx(np.pi * (1 - at**2), abs=0.05)
    shot = Shot(Camera(fields, np.array([1, 0.5, 0.42]), triangles), triangles)
    seen = shot.covered[shot.covered >= 0]
    assert (on_plane[seen] | (triangles[seen].mean(axis=1) @ shot.camera.axes[2] > -0.2)).all()


def test_the_ball_is_drawn_round(ball):
    condition = {"name": "default", "kind": "dirichlet", "text": "", "labels": None}
    shown = np.argwhere(
        (views(ball[1], conditions=[condition])["conditions"].pixels < 255).any(axis=2)
    )
    circle = np.pi * radius(shown - shown.mean(axis=0)).max() ** 2
    assert len(shown) == pytest.approx(circle, rel=0.02)
