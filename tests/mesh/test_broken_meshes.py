"""Meshes that are odd solve, those that may be broken are noted, and overlaps are refused."""

import numpy as np
import pytest
from scipy.spatial import Delaunay
from support import MESHES, needs_meshes, on_ranks, once
from test_splitting import domain_of, grid, notes

import dgapost
from dgapost.mesh.domain import layout_of
from dgapost.mesh.first.elements import collect
from dgapost.mesh.record import Block, MeshFile
from dgapost.report.page import _page
from dgapost.report.verdict import verdict
from dgapost.store.saved import read_result

CASES = MESHES.parent / "cases" / "input"
SIMPLEX = {1: "interval", 2: "triangle", 3: "tetrahedron"}
PLACEMENTS = [(1, 0, False), (1, 0, True), (1e-9, 0, True), (1, 1e7, True)]


def box(n, low, high):
    """The nodes and simplices of a box."""
    dim = len(low)
    if dim == 1:
        points, cells = np.linspace(0, 1, n + 1)[:, None], np.arange(n)[:, None] + [0, 1]
    elif dim == 2:
        points, squares = grid(n, 2)
        cells = squares[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    else:
        points, cubes = grid(n, 3)
        cells = collect(MeshFile(points, [Block("hexahedron", (), cubes)])).cells
    return low + points * np.subtract(high, low), cells


def bodies(*parts, merge=False, placement=(1, 0, False)):
    """A file of these parts, scaled, moved and turned. ``merge`` makes equal nodes one."""
    points = np.vstack([points for points, _ in parts])
    starts = np.cumsum([0, *(len(points) for points, _ in parts)])
    numbers, dim = np.arange(len(points)), points.shape[1]
    if merge:
        _, first, numbers = np.unique(points.round(14), True, True, axis=0)
        points = points[first]
    scale, shift, turned = placement
    if turned:
        points = points @ np.linalg.qr(np.random.default_rng(1).normal(size=(dim, dim)))[0]
    blocks = [
        Block(SIMPLEX[dim], (tag,), numbers[start + cells])
        for tag, (start, (_, cells)) in enumerate(zip(starts, parts), 1)
    ]
    return MeshFile(shift + scale * points, blocks)


def said(*parts, **options):
    return notes(domain_of(bodies(*parts, **options)))


def unit(dim, n=2):
    return box(n, [0] * dim, [1] * dim)


def beside(dim, n, gap=0.0, low=0, high=1):
    return box(n, [1 + gap] + [low] * (dim - 1), [2] + [high] * (dim - 1))


def ring(n, inner, outer, phase=0.0):
    circle = np.exp(2j * np.pi * (np.arange(n) + phase) / n)
    z, k = np.concatenate([inner * circle, outer * circle]), np.arange(n)
    cells = np.vstack([np.c_[k, k + n, (k + 1) % n], np.c_[(k + 1) % n, k + n, (k + 1) % n + n]])
    return np.column_stack([z.real, z.imag]), cells


@pytest.mark.long
@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_parts_that_touch_are_noted_and_those_apart_are_not(dim, placement):
    touching = [beside(dim, 2), beside(dim, 3), beside(dim, 1, 0, 0.3, 0.4)]
    for part in *touching, beside(dim, 3, 1e-7), beside(dim, 3, -1e-7):
        assert "are not joined" in said(unit(dim), part, placement=placement)
    assert "not joined" not in said(unit(dim), beside(dim, 3, 1e-3), placement=placement)
    assert "not joined" not in said(unit(dim), beside(dim, 2), merge=True, placement=placement)


@pytest.mark.long
@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_bodies_that_overlap_are_refused(dim, placement):
    inside, tiny = box(2, [0.3] * dim, [0.6] * dim), box(1, [0.3] * dim, [0.30001] * dim)
    crossing = box(1, [-1] + [0.6] * (dim - 1), [5] + [0.7] * (dim - 1))
    for part in inside, tiny, crossing, unit(dim), unit(dim, 3), beside(dim, 2, -0.02):
        with pytest.raises(dgapost.InputError, match="bodies overlap near"):
            said(unit(dim), part, placement=placement)


def test_an_overlap_is_placed_and_is_found_within_one_body():
    with pytest.raises(dgapost.InputError, match=r"near \(0.95, 0.95\)"):
        said(unit(2, 1), box(1, [0.9, 0.9], [2, 2]))
    points, cells = box(30, [1, 0], [2, 2.1 * np.pi])
    spiral = points[:, :1] * np.column_stack([np.cos(points[:, 1]), np.sin(points[:, 1])])
    with pytest.raises(dgapost.InputError, match="bodies overlap"):
        said((spiral, cells))


@pytest.mark.parametrize(("outside", "inside"), [(8, 30), (30, 8), (16, 16), (200, 170)])
def test_parts_that_touch_along_a_curve_are_not_taken_to_overlap(outside, inside):
    assert "not joined" in said(ring(outside, 1, 2), ring(inside, 0.5, 1, 0.4))
    assert not said(ring(outside, 1.1, 2), ring(inside, 0.5, 1, 0.4))
    with pytest.raises(dgapost.InputError, match="bodies overlap"):
        said(ring(outside, 1, 2), ring(inside, 0.5, 1.3, 0.4))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_node_that_hangs_is_placed(dim):
    note = said(unit(dim, 1), beside(dim, 2), merge=True)
    assert "a node hangs at (1, " in note and "0.5" in note and note.count("Check") == 1


def slit():
    """A square that is cut from its left side to its centre."""
    points, cells = unit(2, 4)
    cut = (points[:, 1] == 0.5) & (points[:, 0] < 0.5)
    above = points[cells, 1].mean(axis=1, keepdims=True) > 0.5
    return np.vstack([points, points]), cells + len(points) * (cut[cells] & above)


@pytest.mark.long
def test_a_slit_is_noted_beside_the_answer(tmp_path):
    step = once(dgapost.Problem(source=1), domain_of(bodies(slit())))
    (note,) = step.notes
    assert "a slit at" in note and len(layout_of(step.domain).boundary_sides) == 20
    assert verdict(step.status, step.history[-1], None).splitlines()[1] == note

    dgapost.save(step, tmp_path, report=False)

    header, rest = _page("slit", read_result(tmp_path), [], []).split("</header>")
    assert note in header and note not in rest


@pytest.mark.long
@pytest.mark.parametrize("placement", PLACEMENTS[:3])
@pytest.mark.parametrize("dim", [2, 3])
def test_graded_and_thin_meshes_raise_no_alarm(dim, placement):
    points, cells = unit(dim, 6)
    last = np.arange(dim) == dim - 1
    layers = np.interp(points, np.arange(7) / 6, [0, 1e-9, 2e-9, 3e-9, 0.3, 0.6, 1])
    film = np.interp(points, np.arange(7) / 6, [0, 0.2, 0.4, 0.400001, 0.6, 0.8, 1])
    towards_corner = points * points.max(axis=1, keepdims=True) ** 5
    flat = points * np.where(last, 1e-8, 1)
    for moved in towards_corner, flat, np.where(last, layers, points), np.where(last, film, points):
        assert not said((moved, cells), placement=placement)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_nodes_that_all_but_coincide_are_noted(dim):
    points, cells = unit(dim, 4)
    node = np.abs(points - 0.5).sum(axis=1).argmin()
    points[node, 0] = 0.75 - 1e-9
    assert "are only 1e-09 apart" in said((points, cells))


def test_a_seam_of_slivers_is_noted_unless_it_is_a_region():
    points, cells = unit(2, 4)
    points[points[:, 0] == 0.5, 0] = 0.75 - 1e-9
    assert "1e-09 apart" in said((points, cells))
    film = np.ptp(points[cells, 0], axis=1) < 1e-8
    assert not said((points, cells[film]), (points, cells[~film]), merge=True)


def vertices(domain):
    return domain.mesh.topology.index_map(0).size_global


def pinched_counts():
    files = [
        bodies(unit(2, 1), box(1, [1, 1], [2, 2]), merge=True),
        bodies(unit(3, 1), box(1, [1, 1, 1], [2, 2, 2]), merge=True),
        bodies(unit(3, 1), box(1, [1, 1, 0], [2, 2, 1]), merge=True),
    ]
    domains = [domain_of(file) for file in files]
    assert all("meet only in a vertex or an edge" in notes(domain) for domain in domains)
    return [vertices(domain) for domain in domains]


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.long)])
def test_each_side_of_a_pinch_has_its_own_vertex(ranks):
    assert on_ranks(ranks, pinched_counts) == [8, 16, 16]


@pytest.mark.parametrize("seed", range(8))
def test_random_voxels_get_a_boundary_without_pinches(seed):
    points, cubes = grid(4, 3)
    cubes = cubes[np.random.default_rng(seed).random(len(cubes)) < 0.7]
    domain = dgapost.refine(domain_of(MeshFile(points, [Block("hexahedron", (1,), cubes)])))
    layout = layout_of(domain)
    cells, facets = layout.split(layout.boundary_sides)
    ends = layout.cells.keys[cells[:, None], layout.cell.facets[facets]]
    edges = np.sort(ends[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
    assert (np.unique(edges, axis=0, return_counts=True)[1] == 2).all()
    centres = points[cubes].mean(axis=1)
    joined = np.isclose(np.abs(centres[:, None] - centres).sum(axis=2), 0.25).sum()
    assert layout.side_area(layout.boundary_sides).sum() * 16 == pytest.approx(
        6 * len(cubes) - joined
    )
    assert domain.volume(1) == pytest.approx(len(cubes) / 64)


@pytest.mark.parametrize(
    ("dim", "axes", "words"),
    [(2, [0, 2], "x and z"), (2, [1, 2], "y and z"), (1, [1], "y, which"), (1, [2], "z, which")],
)
@pytest.mark.parametrize(("level", "noise"), [(0, 0), (0, 1e-9), (1, 1e-7), (300, 3e-5)])
def test_a_mesh_may_lie_in_any_coordinate_plane_with_noise(dim, axes, words, level, noise):
    file = bodies(box(3, [0] * dim, [1, 2][:dim]))
    flat = file.points
    file.points = level + noise * np.random.default_rng(0).random((len(flat), 3))
    file.points[:, axes] = flat
    arrays = collect(file)
    assert (arrays.points == flat).all()
    assert f"along {words}" in arrays.notes[0]
    assert ("noise" in " ".join(arrays.notes)) == bool(noise)
    assert ("run is 1D" in arrays.notes[-1]) == (dim == 1)


@pytest.mark.parametrize(("shift", "relief"), [(0, 1e-3), (5e6, 1.0)])
def test_relief_is_not_noise(shift, relief):
    file = bodies(box(3, [shift] * 2, [shift + 100] * 2))
    file.points = np.column_stack([file.points, relief * (np.arange(16) % 2)])
    with pytest.raises(dgapost.InputError, match="coordinate plane"):
        collect(file)


def test_a_group_that_strays_from_the_mesh_is_an_error_only_when_used():
    file = bodies(unit(2, 1))
    file.points = np.vstack([file.points, [[0, 2], [np.nan, 0]]])
    file.blocks += [Block("interval", (1,), np.array([[0, 1], [1, 4]]))]
    file.blocks += [
        Block("interval", (2,), np.array([[2, 3]])),
        Block("point", (1,), np.array([[5]])),
    ]
    file.names = {(1, 1): "guide", (1, 3): "empty"}
    domain = domain_of(file)
    assert domain.boundaries == {"2": 2} and "'guide' is left out" in notes(domain)
    for key, message in ("Guide", r"not facets.*\(0, 1.5\)"), (1, "not facets"), (3, "no elements"):
        with pytest.raises(dgapost.InputError, match=message):
            domain.area(key)


def test_names_without_any_tag_point_to_save_all():
    points, cells = unit(2)
    domain = domain_of(MeshFile(points, [Block("triangle", (), cells)], {(2, 1): "a", (1, 1): "b"}))
    for measure, name in (domain.volume, "a"), (domain.area, "b"):
        with pytest.raises(dgapost.InputError, match="SaveAll"):
            measure(name)


def with_namesakes():
    """Three squares in a row. The first, and its left side, are named default."""
    file = bodies(*(box(1, [x, 0], [x + 1, 1]) for x in range(3)), merge=True)
    file.blocks.append(Block("interval", (4,), np.array([[0, 1]])))
    file.names = {(2, 1): "default", (2, 2): "b", (2, 3): "c", (1, 4): "Default"}
    return domain_of(file)


def test_default_is_refused_where_it_has_two_meanings():
    domain, zero = with_namesakes(), dgapost.Dirichlet(0)
    assert [domain.volume("default"), domain.area("default")] == pytest.approx([1, 1])
    for given in {"diffusion": {"default": 1, "b": 2}}, {"boundary": {"default": zero}}:
        with pytest.raises(dgapost.InputError, match=r"'default' could be .* tag number, [14]"):
            once(dgapost.Problem(**given), domain)


@pytest.mark.long
def test_a_goal_on_a_region_named_default_is_on_that_region():
    one = {"default": 1, "b": 1, "c": 1}, {1: 1, "default": 1}
    for region, diffusion, value in ("default", one[0], 0.5), ("b", one[1], 1.5):
        problem = dgapost.Problem(exact="x", diffusion=diffusion)
        goal = once(problem, with_namesakes(), goal=dgapost.Goal(region=region)).goal
        assert goal.value == pytest.approx(value)


def solve_cases(names):
    steps = [dgapost.solve(**dgapost.load(CASES / name / "problem.toml")) for name in names]
    return [(step.integral, step.level, step.goal and step.goal.value) for step in steps]


@needs_meshes
@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_shared_cases(ranks):
    known = dict.fromkeys(["hexahedra", "mixed_tri_quad", "plane_xz"], (5 / 3, 0, None))
    known |= {"pinched_vertex": (1, 0, None), "unused_dangling_curve": (1, 0, None)}
    known["region_named_default"] = 5 / 3, 0, 0.5
    assert on_ranks(ranks, solve_cases, list(known)) == [pytest.approx(k) for k in known.values()]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dim", [2, 3])
def test_random_triangulations_are_joined_and_do_not_overlap(dim, seed):
    points = np.random.default_rng(seed).random((400, dim))
    cells = Delaunay(points).simplices
    points[:, -1] *= [1e-3, 1e-2, 0.1, 1][seed]
    assert not said((points, cells), placement=PLACEMENTS[seed])


def test_quadrilaterals_are_checked_too():
    def read(low, high):
        (left, big), (right, small) = grid(1, 2), grid(2, 2)
        both = np.vstack([left, low + right * np.subtract(high, low)])
        points, numbers = np.unique(both, axis=0, return_inverse=True)
        block = Block("quadrilateral", (), numbers[np.vstack([big, small + 4])])
        return notes(domain_of(MeshFile(points, [block])))

    assert "hangs at (1, 0.5)" in read([1, 0], [2, 1])
    assert "not joined" in read([1, 0.2], [2, 0.7])
    assert "only in a vertex" in read([1, 1], [2, 2])
    with pytest.raises(dgapost.InputError, match="bodies overlap"):
        read([0.2, 0.2], [0.4, 0.4])
