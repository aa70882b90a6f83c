"""Cells of any shape become simplices, with their groups and arrays."""

import itertools

import meshio
import numpy as np
import pytest
from support import once

import dgapost
from dgapost.mesh.domain import layout_of
from dgapost.mesh.first import arrays as first
from dgapost.mesh.first.elements import collect
from dgapost.mesh.record import FACES, Block, MeshFile

CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])
TURNS = [[1, 2, 3, 0, 5, 6, 7, 4], [3, 2, 6, 7, 0, 1, 5, 4], [4, 5, 6, 7, 0, 1, 2, 3]]


def domain_of(file):
    return first.distribute(None, lambda: collect(file))


def notes(domain):
    return " ".join(layout_of(domain).outline.notes)


def grid(n, dim):
    """The nodes of n cubes or squares along each unit axis, and their cells in Gmsh's order."""
    index = np.arange((n + 1) ** dim).reshape((n + 1,) * dim)
    low = np.array(list(np.ndindex((n,) * dim)))
    cells = index[tuple((low[:, None] + CUBE[: 2**dim, :dim]).T)].T
    return np.array(list(np.ndindex(index.shape))) / n, cells


def hybrid(random, n=2):
    """A cube of all solids, numbered at random: the regions 1 and 2 meet in x = 1/2."""
    points, cubes = grid(n, 3)
    blocks, prisms = [], random.random(n * n) < 0.4
    for number, cube in enumerate(cubes):
        tags, kind = (1 + int(points[cube[0], 0] >= 0.5),), random.integers(2)
        if prisms[number // n]:
            shape, rows = "prism", cube[[[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]]
            if kind:
                shape, rows = "hexahedron", rows[:, [0, 1, 2, 2, 3, 4, 5, 5]]
        elif kind:
            rows = np.column_stack([cube[np.array(FACES["hexahedron"])], [len(points)] * 6])
            shape, points = "pyramid", np.vstack([points, points[cube].mean(axis=0)])
        else:
            for turn in random.integers(3, size=6):
                cube = cube[TURNS[turn]]
            shape, rows = "hexahedron", cube[None]
        blocks.append(Block(shape, tags, rows, {"x": np.full(len(rows), tags[0])}))
        if points[rows, 0].min() == 0:
            blocks.append(Block("quadrilateral", (7,), cubes[number][None, [0, 3, 7, 4]]))
    order = random.permutation(len(points))
    for block in blocks:
        block.nodes = np.argsort(order)[block.nodes]
    points = points[order]
    sets = [(8, "top", np.flatnonzero(points[:, 2] == 1))]
    sets += [(9, "middle", np.flatnonzero(points[:, 0] == 0.5))]
    return MeshFile(points, blocks, {(2, 7): "left"}, sets, {"y": points[:, 1].copy()})


def outer_area(domain):
    layout = layout_of(domain)
    return layout.side_area(layout.boundary_sides).sum()


@pytest.mark.parametrize("seed", range(25))
def test_solids_are_split_conformingly_with_their_groups_and_arrays(seed):
    random = np.random.default_rng(seed)
    file = hybrid(random, 2 + 2 * (seed % 2))
    # Nodes move within the planes that bound the regions, which warps only faces inside them.
    free = np.column_stack([file.points[:, 0] % 0.5 > 0, file.points[:, 1:] % 1 > 0])
    file.points += free * random.uniform(-0.05, 0.05, free.shape)
    file.arrays["y"] = file.points[:, 1].copy()
    arrays, domain = collect(file), domain_of(file)
    assert outer_area(domain) == pytest.approx(6)
    assert [domain.volume(1), domain.volume(2)] == pytest.approx([0.5, 0.5])
    assert [domain.area(name) for name in ("left", "top", "middle")] == pytest.approx([1, 1, 1])
    assert notes(domain).endswith("were split into tetrahedra.")
    assert not layout_of(domain).outline.warped
    centres = arrays.points[arrays.cells].mean(axis=1)
    assert (arrays.cell_arrays["x"] == 1 + (centres[:, 0] > 0.5)).all()
    assert arrays.point_arrays["y"] == pytest.approx(arrays.points[:, 1])


@pytest.mark.parametrize("seed", range(8))
def test_a_face_follows_the_triangles_that_the_file_has_on_it(seed):
    order = np.random.default_rng(seed).permutation(9)
    nodes, points = np.argsort(order), np.vstack([CUBE, [0.5, 0.5, 2]])[order]
    blocks = [
        Block("hexahedron", (), nodes[None, :8]),
        Block("tetrahedron", (), nodes[[[4, 5, 6, 8], [4, 6, 7, 8]]]),
        Block("triangle", (1,), nodes[[[0, 1, 3]]]),
        Block("quadrilateral", (2,), nodes[None, :4]),
    ]
    domain = domain_of(MeshFile(points, blocks))
    assert outer_area(domain) == pytest.approx(5 + 5**0.5)
    assert [domain.area(1), domain.area(2)] == pytest.approx([0.5, 1])


def test_a_twisted_cell_is_split_from_its_centre_where_no_corner_sees_all_of_it():
    points, counts = CUBE - 0.5, set()
    turned = (points[4:, :2] @ [1, 1j]) * np.exp(1j)
    points[4:, :2] = np.column_stack([turned.real, turned.imag])
    for seed in range(20):
        order = np.random.default_rng(seed).permutation(8)
        domain = domain_of(
            MeshFile(points[order], [Block("hexahedron", (), np.argsort(order)[None])])
        )
        assert len(layout_of(domain).boundary_sides) == 12
        counts.add(domain.num_cells)
    assert 12 in counts


@pytest.mark.parametrize("seed", range(10))
def test_mixed_and_collapsed_quadrilaterals_are_split_even_if_not_convex(seed):
    random = np.random.default_rng(seed)
    points, cells = grid(4, 2)
    points[12] += 0.18
    cells = np.array([np.roll(cell, random.integers(4)) for cell in cells])
    halves = cells[0][[[0, 1, 2], [0, 2, 3]]]
    odd = Block("quadrilateral", (1,), halves[:, [0, 1, 2, 2]])
    blocks = [odd if seed % 2 else Block("triangle", (1,), halves)]
    domain = domain_of(MeshFile(points, [*blocks, Block("quadrilateral", (2,), cells[1:])]))
    assert [domain.volume(1), domain.volume(2)] == pytest.approx([1 / 16, 15 / 16])
    assert outer_area(domain) == pytest.approx(4)


def test_cells_that_stand_twice_are_kept_once_with_their_arrays():
    points, cells = grid(2, 2)
    one = Block("quadrilateral", (1,), cells[:3], {"k": np.array([1, 2, 3]), "tag": np.ones(3)})
    two = Block("quadrilateral", (2,), cells[2:], {"k": np.array([3, 4]), "tag": np.full(2, 2)})
    one.arrays["some"] = np.ones((3, 2))
    arrays = collect(MeshFile(points, [one, two]))
    assert arrays.cell == "quadrilateral" and not arrays.notes
    order = np.argsort(arrays.cells[:, 0])
    np.testing.assert_equal(arrays.cell_arrays["k"][order], [1, 2, 3, 4])
    np.testing.assert_equal(arrays.cell_arrays["tag"][order], [1, 1, np.nan, 2])
    np.testing.assert_equal(arrays.cell_arrays["some"][order, 1], [1, 1, 1, np.nan])


def two_cubes(node, tags, arrays=({}, {})):
    """One cube on another, with a node raised."""
    points = np.vstack([CUBE, CUBE[4:] * [1, 1, 2]]).astype(float)
    points[node, 2] += 0.1
    rows = np.arange(8), np.arange(4, 12)
    return MeshFile(
        points, [Block("hexahedron", (t,), r[None], a) for t, r, a in zip(tags, rows, arrays)]
    )


def test_only_a_warped_boundary_or_interface_counts():
    assert not layout_of(domain_of(two_cubes(6, (1, 1)))).outline.warped
    marked = two_cubes(6, (1, 1))
    marked.blocks.append(Block("quadrilateral", (1,), np.array([[5, 6, 7, 4]])))
    for file, height in (two_cubes(6, (1, 2)), 1), (marked, 1), (two_cubes(9, (1, 1)), 2):
        domain = domain_of(file)
        assert layout_of(domain).outline.warped and f"(0.5, 0.5, {height}.025)" in notes(domain)
    arrays = [{"same": np.ones(1), "jumps": np.full(1, k)} for k in (1, 2)]
    assert list(collect(two_cubes(6, (1, 1), arrays)).warped_arrays) == ["jumps"]


@pytest.mark.long
def test_a_field_that_jumps_across_a_warped_face_loses_the_guarantee(tmp_path):
    for node, guaranteed in ([], True), (6, False):
        file = two_cubes(node, (1, 1))
        cells = [("hexahedron", np.vstack([block.nodes for block in file.blocks]))]
        meshio.write_points_cells(
            tmp_path / "m.xdmf", file.points, cells, cell_data={"k": [[1.5, 2.5]]}
        )
        problem = dgapost.Problem(
            diffusion="k", exact="x", source=0, fields={"k": dgapost.Field(data="k")}
        )
        step = once(problem, dgapost.read_mesh(tmp_path / "m.xdmf"))
        assert step.estimate.guaranteed == guaranteed
        assert step.error <= step.estimate.total + 1e-12 if guaranteed else "'k'" in step.notes[-1]


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_only_round_off_leaves_a_face_flat(precision):
    points, cells = grid(2, 3)
    points = (points @ [[1, 0.2, 0], [0, 1, 0.1], [0.3, 0, 2]]).astype(precision).astype(float)
    changes = collect(MeshFile(points, [Block("hexahedron", (), cells)])).changes
    assert changes == ([] if precision is np.float64 else ["warped"])


@pytest.mark.long
def test_a_warped_mesh_loses_the_guarantee_also_in_its_checkpoint(tmp_path):
    problem = dgapost.Problem(exact="x * z")
    flat, bent = (once(problem, domain_of(two_cubes(node, (1, 1)))) for node in (6, 9))
    assert flat.estimate.guaranteed and flat.error <= flat.estimate.total
    assert not bent.estimate.guaranteed and "warped" in bent.estimate.notes[0]
    dgapost.save(bent, tmp_path, report=False)
    assert layout_of(dgapost.load_result(tmp_path).domain).outline.warped


@pytest.mark.parametrize(
    ("shape", "corners", "full"),
    [
        *[("hexahedron", range(8), full) for full in (False, True)],
        *[("prism", [0, 1, 3, 4, 5, 7], full) for full in (False, True)],
        *[("pyramid", range(5), full) for full in (False, True)],
    ],
)
def test_only_curved_solids_count_as_straightened(shape, corners, full):
    corners = CUBE[list(corners)] @ [[1, 0.2, 0], [0, 1, 0.1], [0.3, 0, 2]]
    edges = {frozenset(e) for face in FACES[shape] for e in itertools.pairwise(face + face[:1])}
    inner = [face for face in FACES[shape] if len(face) == 4] + [range(8)] * (len(corners) == 8)
    extra = [corners[list(ends)].mean(axis=0) for ends in [*edges, *inner * full]]
    points = np.vstack([corners, extra])
    file = MeshFile(points, [Block(shape, (), np.arange(len(points))[None])])
    assert "curved" not in " ".join(collect(file).notes)
    for node in range(len(corners), min(len(points), 26)):
        file.points = points.copy()
        file.points[node] += [1e-5, 3e-5, -2e-5]
        assert "curved" in " ".join(collect(file).notes)


def with_sets(**sets):
    points, cells = grid(4, 2)
    triangles = cells[:, [[0, 1, 3], [1, 2, 3]]].reshape(-1, 3)
    node_sets = [(n, key, np.flatnonzero(f(*points.T))) for n, (key, f) in enumerate(sets.items())]
    return MeshFile(points, [Block("triangle", (), triangles)], node_sets=node_sets)


def test_node_sets_mark_outer_facets_before_those_that_cut_a_corner():
    domain = domain_of(
        with_sets(
            corner=lambda x, y: x * y == 0,
            line=lambda x, y: x == 0.5,
            tee=lambda x, y: (x == 0.5) | (y == 0),
            every=lambda x, y: x >= 0,
            more=lambda x, y: (x == 0) | (x * y == 1),
        )
    )
    assert [domain.area("corner"), domain.area("line")] == pytest.approx([2, 1])
    for name, reason in [("tee", "fills cells"), ("every", "fills cells"), ("more", r"\(1, 1\)")]:
        with pytest.raises(dgapost.InputError, match=reason):
            domain.area(name)


def test_a_node_set_never_takes_the_name_or_tag_of_marked_facets():
    file = with_sets(wall=lambda x, y: x == 0, right=lambda x, y: x == 1)
    file.blocks.append(Block("interval", (1,), np.array([[0, 1]])))
    file.names[1, 1] = "Wall"
    domain = domain_of(file)
    assert [domain.area(key) for key in (1, "wall", "right")] == pytest.approx([0.25, 0.25, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nodes": np.array([[0, 1, 3]])}, "does not have"),
        ({"nodes": np.array([[0, 1, -1]])}, "does not have"),
        ({"nodes": np.array([[0, 1, np.nan]])}, "whole number"),
        ({"nodes": np.array([[0, 1]])}, "must list 3"),
        ({"nodes": np.array([0, 1, 2])}, "must list 3"),
        ({"nodes": np.zeros((0, 3))}, "no cells"),
        ({"shape": "polygon"}, "not supported"),
        ({"shape": "quadrilateral", "nodes": np.array([[0, 1, 1, 0]])}, "degenerate"),
        ({"tags": (2**31,)}, "32 bits"),
        ({"arrays": {"k": np.ones(2)}}, "'k'"),
        ({"points": np.ones((3, 4))}, "one to three"),
        ({"points": np.ones((3, 1))}, "missing"),
        ({"points": np.full((3, 2), np.inf, np.float32)}, "not numbers"),
        ({"node_sets": [(1, "far", np.array([3]))]}, "'far'"),
    ],
)
def test_any_readers_record_is_checked(change, message):
    block = Block("triangle", (), np.array([[0, 1, 2]]))
    file = MeshFile(np.eye(3, 2), [block])
    for key, value in change.items():
        setattr(block if hasattr(block, key) else file, key, value)
    with pytest.raises(dgapost.InputError, match=message):
        domain_of(file)


def test_the_limit_on_cells_holds_after_splitting(monkeypatch):
    monkeypatch.setattr(first, "MAX_CELLS", 11)
    with pytest.raises(dgapost.InputError, match="not 12"):
        collect(two_cubes(6, (1, 1)))
