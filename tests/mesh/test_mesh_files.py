import json
import shutil

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from support import MESHES, ROOT, measures, needs_meshes, on_ranks, once

import dgapost
from dgapost.mesh.domain import layout_of
from dgapost.store import saved

# Node numbers with gaps, an edge in two groups, an unnamed group and an interior edge.
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
4
1 1 "süd wall"
1 2 "floor"
1 3 "diagonal"
2 1 "lower"
$EndPhysicalNames
$Nodes
4
10 0 0 0
20 1 0 0
35 1 1 0
7 0 1 0
$EndNodes
$Elements
5
1 1 2 1 1 10 20
2 1 2 2 1 10 20
3 1 2 3 2 10 35
4 2 2 1 1 10 20 35
5 2 2 9 2 10 35 7
$EndElements
"""
SINK = (ROOT / "demos" / "heat_sink.msh").read_text()
PUBLISHED = {
    "firedrake_circle_in_square": {
        "region CircleSurface": 3.061467459,
        "boundary Circle": 6.242890305,
    },
    "petsc_square_bin_physnames": {"region interior": 1, "boundary leftside": 1},
    "skfem_internal": {"boundary internal": 0.4242640687},
    "skfem_tagged_gmsh4": {"region all": 0.55, "boundary tagged": 1.6, "boundary test": 1.6},
    "skfem_box": {"region all": 1, "boundary top": 1},
    "petsc_mesh-3d-box-innersphere_bin": {"region 1": 0.9434262545, "region 2": 0.05657374548},
    "petsc_gmsh-3d-binary-64": {"region domain": 1, "boundary boundary": 4},
    "nutils_mesh2d_p2_v4": {"volume": 2, "boundary extra": 2, "boundary iface": 1},
    "skfem_cylinder_stokes": {},
}


def read(tmp_path, content, name="mesh.msh"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return dgapost.read_mesh(tmp_path / name)


def solve_public_meshes():
    estimates = []
    for name, known in PUBLISHED.items():
        first = dgapost.read_mesh(MESHES / f"{name}.msh")
        last = dgapost.solve(dgapost.Problem(source=1), first, adapt=dgapost.Adapt(max_levels=2))
        sizes = measures(last.domain)
        assert last.cells > first.num_cells
        assert sizes == pytest.approx(measures(first), rel=1e-12)
        assert {key: sizes[key] for key in known} == pytest.approx(known, rel=1e-9)
        estimates.append(last.estimate.total)
    return estimates


@pytest.mark.long
@needs_meshes
def test_public_meshes_solve_refine_and_keep_their_measures():
    assert on_ranks(2, solve_public_meshes) == pytest.approx(solve_public_meshes(), rel=1e-6)


def test_overlapping_and_unnamed_groups_are_kept(tmp_path):
    domain = read(tmp_path, SQUARE)
    assert domain.regions == {"lower": 1, "9": 9}
    assert [domain.area(name) for name in ("süd wall", "FLOOR", 3)] == pytest.approx([1, 1, 2**0.5])


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["süd wall", "floor", "default"], "overlap"),
        (["floor"], "nothing is given"),
        (["flor", "default"], "Did you mean 'floor'"),
    ],
)
def test_conditions_cover_the_boundary_once(tmp_path, names, message):
    problem = dgapost.Problem(boundary=dict.fromkeys(names, dgapost.Dirichlet(0)))
    with pytest.raises(dgapost.InputError, match=message):
        once(problem, read(tmp_path, SQUARE))


def test_a_neumann_condition_on_interior_facets_is_refused(tmp_path):
    boundary = {"diagonal": dgapost.Neumann(0), "default": dgapost.Dirichlet(0)}
    with pytest.raises(dgapost.InputError, match="interior"):
        once(dgapost.Problem(boundary=boundary), read(tmp_path, SQUARE))


def test_a_loose_piece_with_a_source_needs_its_own_condition(tmp_path):
    text = SQUARE.replace("4\n10 0", "6\n1 5 5 0\n2 6 5 0\n10 0").replace("10 35 7", "1 2 7")
    boundary = {"floor": dgapost.Dirichlet(0), "default": dgapost.Neumann(0)}
    with pytest.raises(dgapost.InputError, match="piece of the mesh"):
        once(dgapost.Problem(source=1, boundary=boundary), read(tmp_path, text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_ascii_meshes_as_editors_save_them(tmp_path, encoding, ending):
    for text in SQUARE, SINK:
        again = read(tmp_path, text.replace("\n", ending).encode(encoding), "maillé 1.MSH")
        assert measures(again) == measures(read(tmp_path, text))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("$EndElements\n", "", "cut off"),
        ("7 0 1 0", "7 0.5 0.5 0", "degenerate"),
        ("7 0 1 0", "7 2 0 0", "tangled"),
        ("7 0 1 0", "7 0 1 1", "plane"),
        ("7 0 1 0", "7 nan 1 0", "not numbers"),
        ("7 0 1 0", "7 0 1,5 0", "damaged"),
        ("7 0 1 0", "10 0 1 0", "same number"),
        ("10 35 7", "10 35 8", "node 8"),
        ("2.2 0 8", "3 0 8", "version 3"),
        ("5 2 2 9 2 10 35 7", "5 3 2 9 2 10 35 7 20", "tangled"),
        ("$Nodes\n4", "$Nodes\n99999999999", "damaged"),
    ],
)
def test_damage_is_named(tmp_path, old, new, message):
    with pytest.raises(dgapost.InputError, match=message):
        read(tmp_path, SQUARE.replace(old, new))


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    with pytest.raises(dgapost.InputError, match="UTF-8"):
        read(tmp_path, SQUARE.encode("cp1252"))


def test_reading_runs_nothing(tmp_path):
    script = f'SystemCall "touch {tmp_path}/ran";\n'
    (tmp_path / "mesh.msh.opt").write_text(script)
    assert read(tmp_path, SQUARE).num_cells == 2
    with pytest.raises(dgapost.InputError, match="not a Gmsh mesh"):
        read(tmp_path, script)
    assert not (tmp_path / "ran").exists()


def fuzz(tmp_path, content, name, rounds):
    """Damaged files give a mesh or an InputError; any other exception fails the test."""
    random, refused = np.random.default_rng(5), 0
    for _ in range(rounds):
        start = random.integers(len(content))
        insert = [b"", b"-1", b"9" * 20, b" 0", b"\n", b"1e400", random.bytes(2)][
            random.integers(7)
        ]
        try:
            read(tmp_path, content[:start] + insert + content[start + random.integers(4) :], name)
        except dgapost.InputError:
            refused += 1
    assert refused > rounds / 4


@pytest.mark.long
@pytest.mark.parametrize("text", [SQUARE, SINK], ids=["2.2", "4.1"])
def test_fuzzed_ascii_meshes(tmp_path, text):
    fuzz(tmp_path, text.encode(), "mesh.msh", 600)


@pytest.mark.long
@needs_meshes
@pytest.mark.parametrize("name", ["petsc_square_bin_physnames", "petsc_gmsh-3d-binary-64"])
def test_fuzzed_binary_meshes(tmp_path, name):
    fuzz(tmp_path, (MESHES / f"{name}.msh").read_bytes(), "mesh.msh", 300)


def write_xdmf(path, domain, encoding):
    tags = domain.cell_tags(), domain.facet_tags()
    domain.mesh.topology.create_connectivity(1, 2)
    with dolfinx.io.XDMFFile(
        MPI.COMM_WORLD, path, "w", dolfinx.io.XDMFFile.Encoding[encoding]
    ) as file:
        file.write_mesh(domain.mesh)
        for name, tagged in zip(("cells", "facets"), tags):
            tagged.name = name
            file.write_meshtags(tagged, domain.mesh.geometry)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_as_dolfinx_writes_it(tmp_path, encoding):
    domain = dgapost.shape("battery", 1)
    write_xdmf(tmp_path / "mesh.xdmf", domain, encoding)
    again = dgapost.read_mesh(tmp_path / "mesh.xdmf")
    assert list(measures(again).values()) == pytest.approx(list(measures(domain).values()))
    if encoding == "HDF5":
        (tmp_path / "mesh.h5").unlink()
        with pytest.raises(dgapost.InputError, match=r"mesh\.h5"):
            dgapost.read_mesh(tmp_path / "mesh.xdmf")


@pytest.mark.long
def test_fuzzed_xdmf(tmp_path):
    write_xdmf(tmp_path / "first.xdmf", read(tmp_path, SQUARE), "ASCII")
    fuzz(tmp_path, (tmp_path / "first.xdmf").read_bytes(), "mesh.xdmf", 600)


def straightened(domain):
    outline = layout_of(domain).outline
    assert outline.straightened == any("curved" in note for note in outline.notes)
    return outline.straightened


def is_curved(domain):
    """Tell whether the cells are kept curved, or were curved before they were straightened."""
    geometry_map = layout_of(domain).geometry_map
    assert geometry_map is None or not straightened(domain)
    return straightened(domain) or (
        geometry_map is not None and domain.mesh.comm.allreduce(len(geometry_map.cells)) > 0
    )


def one_element(kind, nodes):
    rows = [f"{n} {x:.16g} {y:.16g} {z:.16g}" for n, (x, y, z) in enumerate(nodes, 1)]
    element = f"1 {kind} 0 " + " ".join(str(n + 1) for n in range(len(nodes)))
    sections = {"MeshFormat": ["2.2 0 8"], "Nodes": [len(rows), *rows], "Elements": [1, element]}
    return "".join(
        "\n".join([f"${name}", *map(str, lines), f"$End{name}\n"])
        for name, lines in sections.items()
    )


# Gmsh's type, and the digits of each node's coordinates in sixths.
HIGH_ORDER = {
    8: "000 600 300",
    9: "000 600 060 300 330 030",
    21: "000 600 060 200 400 420 240 040 020 220",
    16: "000 600 660 060 300 630 360 030",
    10: "000 600 660 060 300 630 360 030 330",
    11: "000 600 060 006 300 330 030 003 033 303",
}


@pytest.mark.parametrize("kind", HIGH_ORDER)
@pytest.mark.parametrize(("side", "shift"), [(1e-9, 0), (1e6, 0), (1e-2, 1e6)])
def test_only_curved_elements_count_as_curved(tmp_path, kind, side, shift):
    nodes = np.array([list(node) for node in HIGH_ORDER[kind].split()], float) / 6
    middle = np.flatnonzero((nodes[:, 0] > 0) & (nodes[:, 0] < 1))[0]
    shear = np.array([[1, 0.3 * (kind != 8), 0], [0.1, 1, 0], [0.2, 0.1, 1]])
    for move, curved in [
        ((0, 0, 0), False),
        ((0.1, 0, 0), False),
        ((0, 1e-11, 0), not shift),
        ((0, 1e-5, 0), True),
        ((0, -1e-5, 0), True),
        ((0, 0, 1e-5), True),
    ]:
        moved = nodes.copy()
        moved[middle] += move
        domain = read(tmp_path, one_element(kind, shift + side * moved @ shear))
        assert is_curved(domain) == curved
        leaves_plane = kind != 11 and move[2] != 0
        assert straightened(domain) == (curved and (kind in (8, 10, 16) or leaves_plane))


def high_order_square(cell, degree, bulge, dtype=np.float64):
    kind = dolfinx.mesh.CellType[cell]
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3, kind, dtype=dtype)
    cmap = dolfinx.fem.coordinate_element(kind, degree, variant=1, dtype=dtype)
    mesh = dolfinx.fem.interpolate_geometry(mesh, cmap)
    x = mesh.geometry.x
    x[:, 1] += 0.3 * x[:, 0] + bulge * np.maximum(x[:, 0] - 2 / 3, 0) ** 2 * (x[:, 1] > 0.99)
    return mesh


def adopt_high_order(folder):
    for bulge in 0, 0.1:
        for cell in "triangle", "quadrilateral":
            for degree, dtype in (3, np.float64), (2, np.float32), (2, np.float64):
                mesh = high_order_square(cell, degree, bulge, dtype)
                # Single precision bends the edges by more than the round-off of the bounds.
                bent = bool(bulge) or dtype is np.float32
                assert is_curved(dgapost.from_dolfinx(mesh)) == bent
            with dolfinx.io.XDMFFile(mesh.comm, folder / "mesh.xdmf", "w") as file:
                file.write_mesh(mesh)
            domain = dgapost.read_mesh(folder / "mesh.xdmf")
            domain = dgapost.refine(domain, [0])
            assert is_curved(domain) == bool(bulge)
            assert straightened(domain) == (bool(bulge) and cell == "quadrilateral")


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
def test_straightening_is_known_for_dolfinx_and_xdmf_and_after_refinement(tmp_path, ranks):
    on_ranks(ranks, adopt_high_order, tmp_path)


def test_straightening_survives_checkpoints(tmp_path):
    domain = dgapost.from_dolfinx(high_order_square("quadrilateral", 2, 0.1))
    dgapost.save(once(dgapost.Problem(source=1), domain), tmp_path / "new", report=False)
    assert straightened(dgapost.load_result(tmp_path / "new").domain)

    old = shutil.copytree(ROOT / "tests" / "samples" / "format_1", tmp_path / "old")
    assert not straightened(dgapost.load_result(old).domain)
    (path,) = old.glob("checkpoint/*/index.json")
    index = json.loads(path.read_text())
    del index["checksum"]
    index["notes"] = [
        "The mesh has curved cells. All results and bounds are for its straight-sided version."
    ]
    path.write_text(json.dumps(index | {"checksum": saved.checksum(index)}))
    assert straightened(dgapost.load_result(old).domain)
