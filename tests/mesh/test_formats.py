"""Every format gives the same mesh, and what cannot be read is refused with its cause."""

import functools
import gzip
import re

import fuzz
import mesh_writers as writers
import meshio
import numpy as np
import pytest
from mesh_writers import NAMES, PLANE, SOLID, by_meshio, sample
from support import MESHES, measures, needs_meshes, on_ranks, once

import dgapost
from dgapost.mesh.readers import apart, builder, files, source
from dgapost.mesh.readers.abaqus.model import read_abaqus
from dgapost.mesh.readers.files import read_file
from dgapost.mesh.readers.meshio_formats.ansys import read_ansys
from dgapost.mesh.readers.unv import read_unv

ALL, SIMPLICES = PLANE + SOLID, ["triangle", "tetra"]
NAMED = dict(NAMES)
NUMBERED = {tag: tag for tag in NAMES}
# A file's name: its writer, the types of cell that it holds, and what its groups are called.
FORMATS = {
    "gmsh.msh": (writers.write_gmsh, ALL, NUMBERED),
    "mesh.xdmf": (by_meshio("xdmf"), ALL, NUMBERED),
    "mesh.inp": (writers.write_abaqus, ALL, NAMED),
    "mesh.unv": (writers.write_unv, ALL, NAMED),
    "mesh.med": (writers.write_med, ALL, NAMED),
    "mesh.exo": (writers.write_exodus, ALL, NAMED),
    "hdf5.e": (functools.partial(writers.write_exodus, form="NETCDF4"), ["mixed 3D"], NAMED),
    "mesh.mesh": (by_meshio("medit", "medit:ref"), ALL, NUMBERED),
    "mesh.meshb": (by_meshio("medit", "medit:ref"), ALL, NUMBERED),
    "mesh.vtu": (by_meshio("vtu", "MaterialIDs"), ALL, NUMBERED),
    "mesh.vtk": (by_meshio("vtk", "numbers"), ALL, NUMBERED),
    "text.vtk": (by_meshio("vtk42", binary=False), ALL, NUMBERED),
    "mesh.vol": (writers.write_netgen, ALL, NAMED),
    "mesh.vol.gz": (writers.write_netgen, ["tetra"], NAMED),
    "mesh.xml": (writers.write_dolfin, SIMPLICES, NUMBERED),
    "old.xml": (functools.partial(writers.write_dolfin, facets="as met"), SIMPLICES, NUMBERED),
    "new.xml": (functools.partial(writers.write_dolfin, facets="by cell"), SIMPLICES, NUMBERED),
    "fluent.msh": (writers.write_fluent, ALL, NAMED),
    "binary.msh": (functools.partial(writers.write_fluent, binary=True), ALL, NAMED),
    "meshio.msh": (by_meshio("ansys", facets=False), ALL, {}),
    "mesh.bdf": (by_meshio("nastran", "nastran:ref"), ALL, NUMBERED),
    "mesh.su2": (writers.write_su2, ALL, {11: "left", 12: "right"}),
    "mesh.avs": (by_meshio("avsucd", "avsucd:material"), ALL, NUMBERED),
    "mesh.ele": (writers.write_tetgen, ["tetra"], NUMBERED),
    "mesh.b8.ugrid": (writers.write_ugrid, SOLID, {11: 11, 12: 12}),
    "mesh.f3grid": (by_meshio("flac3d", facets=False), SOLID, {}),
    "mesh.mdpa": (by_meshio("mdpa", facets=False), [*SIMPLICES, "quad", "hexahedron"], {}),
    "mesh.post": (by_meshio("permas", facets=False), ALL, {}),
    "mesh.dat": (by_meshio("tecplot", facets=False), [*SIMPLICES, "quad", "hexahedron"], {}),
    "mesh.h5m": (by_meshio("h5m", facets=False), SIMPLICES, {}),
    "mesh.cgns": (by_meshio("cgns", facets=False), ["tetra"], {}),
    "mesh.ply": (by_meshio("ply", facets=False), PLANE, {}),
    "mesh.obj": (by_meshio("obj", facets=False), PLANE, {}),
    "mesh.off": (by_meshio("off", facets=False), ["triangle"], {}),
}


@pytest.fixture
def here(monkeypatch, tmp_path):
    """Run the readers in this process, which saves the start of one for each file."""

    def read(reader, given):
        given.scratch = tmp_path / "scratch"
        given.scratch.mkdir(exist_ok=True)
        return apart.attempt(reader, given)

    monkeypatch.setattr(files, "read_apart", read)


def written(folder, name, kind="triangle", seed=0):
    FORMATS[name][0](folder / name, sample(kind, seed))
    return folder / name


def edited(path, old, new):
    content = path.read_bytes()
    assert old in content
    path.write_bytes(content.replace(old, new, 1))
    return path


def saved(path, text):
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return path


def refusal(path, facets=None):
    with pytest.raises(dgapost.InputError) as caught:
        dgapost.read_mesh(path, facets=facets)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def extents(file, key):
    """The box round the elements of a group, by its name or its tag."""
    tags = {tag for (_, tag), name in file.names.items() if name == key} or {key}
    rows = [block.nodes.ravel() for block in file.blocks if tags & set(block.tags)]
    rows += [nodes for _, name, nodes in file.node_sets if name == key]
    points = file.points[np.concatenate(rows)]
    return [points.min(axis=0).tolist(), points.max(axis=0).tolist()]


def assert_is_the_sample(path, keys=NAMED, facets=None):
    domain, file = dgapost.read_mesh(path, facets=facets), read_file(path, facets)
    assert domain.volume() == pytest.approx(2)
    assert measures(domain)["surface"] == pytest.approx({2: 6, 3: 10}[domain.mesh.topology.dim])
    for tag, key in keys.items():
        assert (domain.volume if tag < 10 else domain.area)(key) == pytest.approx(1)
        span = {1: [0, 1], 2: [1, 2], 11: [0, 0], 12: [2, 2]}[tag]
        assert [corner[0] for corner in extents(file, key)] == span
    return domain


@pytest.mark.long
@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_mesh(here, tmp_path, name):
    _, kinds, keys = FORMATS[name]
    assert_is_the_sample(written(tmp_path, name, kinds[-1]), keys)


@pytest.mark.long
@pytest.mark.parametrize("kind", ALL)
def test_every_format_and_cell_type_gives_one_answer(here, tmp_path, kind):
    """u = x for x < 1, and 1 + (x - 1) / 3 beyond."""
    diffusion, exact = "where(x < 1, 1, 3)", "where(x < 1, x, 1 + (x - 1) / 3)"
    for name, (_, kinds, keys) in FORMATS.items():
        if kind not in kinds:
            continue
        domain = assert_is_the_sample(written(tmp_path, name, kind, ALL.index(kind)), keys)
        boundary = {"default": dgapost.Dirichlet(exact)}
        if keys:
            boundary = {
                keys[11]: dgapost.Dirichlet(0),
                keys[12]: dgapost.Robin(coefficient=3, value=5),
            }
            boundary["default"] = dgapost.Neumann(0)
        by_region = {keys[1]: 1, keys[2]: 3} if 1 in keys else diffusion
        step = once(dgapost.Problem(diffusion=by_region, boundary=boundary), domain)
        assert step.history[-1]["integral"] == pytest.approx(5 / 3, abs=1e-9), name


# A real file's regions and boundaries.
MORE = {
    "festim_Mesh_1.med": (["left_volume", "right_volume"], ["left_boundary", "right_boundary"]),
    "firedrake_mixed_cell_unit_square.msh": (["1"], []),
    "petsc_2Dgrd.exo": (["12"], []),
    "petsc_gmsh-3d-ascii.msh4": (["domain"], ["boundary"]),
    "petsc_hybrid_tetwedge.msh": (["1"], []),
    "sfepy_abaqus_hex.inp": (["ALL_ELEMENTS"], ["ALL_NODES"]),
    "sfepy_circle_sym.mesh": (["1"], []),
    "skfem_mixedtriquad.msh": (["domain"], ["boundary"]),
}


@needs_meshes
@pytest.mark.long
@pytest.mark.parametrize("name", MORE)
def test_real_files_pass_a_patch_test_with_their_groups(name):
    assert sorted(MORE) == sorted(path.name for path in (MESHES / "more").iterdir())
    domain = dgapost.read_mesh(MESHES / "more" / name)
    regions, boundaries = MORE[name]
    assert (sorted(domain.regions), sorted(domain.boundaries)) == (regions, boundaries)
    exact = "1 + x - 2 * y" + " + 3 * z" * (domain.mesh.topology.dim == 3)
    boundary = {key: dgapost.Robin(coefficient=1, value="exact") for key in boundaries}
    problem = dgapost.Problem(
        diffusion=dict.fromkeys(regions, 2),
        exact=exact,
        boundary=boundary | {"default": dgapost.Dirichlet("exact")},
    )
    assert once(problem, domain).history[-1]["error"] < 1e-8 * np.sqrt(domain.volume())


# Telling formats.

MARKED = """gmsh.msh mesh.inp mesh.unv mesh.med mesh.exo hdf5.e mesh.mesh mesh.meshb mesh.vtu
mesh.vtk mesh.vol.gz fluent.msh mesh.bdf mesh.su2 mesh.avs"""


@pytest.mark.parametrize("name", MARKED.split())
def test_the_content_tells_the_format(here, tmp_path, name):
    path = written(tmp_path, name, FORMATS[name][1][-1])
    expected = extents(read_file(path), FORMATS[name][2][12])
    for other in ("MESH.MSH", "mesh.xml", "no suffix"):
        path = path.rename(tmp_path / other)
        assert extents(read_file(path), FORMATS[name][2][12]) == expected


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("part.geo", "Point(1) = {0, 0, 0};", "Mesh the .geo file first"),
        ("part.msh", "ISO-10303-21;\nHEADER;", "STEP geometry"),
        ("part.IGS", "some text", "IGES geometry"),
        ("part.stl", b"\0" * 84, "STL geometry"),
        ("part.msh", "some text", "not a Gmsh mesh, nor one of ANSYS"),
        ("part.xml", "<svg/>", "known format: Gmsh, XDMF"),
        ("part.inp", " \n", "empty"),
        ("part.med", "version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("part.mesh", "MFEM mesh v1.0", "MFEM"),
        ("part.h5", b"\x89HDF\r\n\x1a\n", ".xdmf file"),
        ("part.med", "some text", "read as MED: the file is damaged"),
        (
            "part.vol.gz",
            gzip.compress(b"mesh3d\n" * 99, mtime=0)[:-9],
            "gzip, and is damaged or cut off",
        ),
    ],
)
def test_what_is_no_mesh_gets_its_own_advice(here, tmp_path, name, content, message):
    said = refusal(saved(tmp_path / name, content))
    assert message in said
    assert (".geo" in said) == name.endswith(".geo")


@pytest.mark.parametrize(
    "name",
    [
        "mesh.inp",
        "mesh.unv",
        "mesh.mesh",
        "mesh.vol",
        "mesh.su2",
        "fluent.msh",
        "text.vtk",
        "mesh.vtu",
    ],
)
def test_text_is_read_as_editors_save_it(here, tmp_path, name):
    path = written(tmp_path, name)
    text, key = path.read_text(), FORMATS[name][2][11]
    for content in (text.encode("utf-16"), text.replace("\n", " \r\n").encode("utf-8-sig")):
        assert extents(read_file(saved(path, content)), key)[1][:2] == [0, 1]


# Limits.


@pytest.mark.parametrize(
    "name", [name for name in FORMATS if name.partition(".")[2] not in ("inp", "obj", "dat")]
)
def test_a_file_that_is_cut_in_half_is_refused(here, tmp_path, name):
    path = written(tmp_path, name, FORMATS[name][1][0])
    content = path.read_bytes()
    assert re.search("read as |gzip", refusal(saved(path, content[: len(content) // 2])))


def test_a_reader_runs_apart_and_in_silence(tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "meshio.py", "open('ran', 'w')")
    path = written(tmp_path, "mesh.xml")
    capfd.readouterr()
    assert dgapost.read_mesh(edited(path, b"</mesh>", b"<data/></mesh>")).area(11) == 1
    assert capfd.readouterr() == ("", "")
    assert not (tmp_path / "ran").exists()


def test_a_count_cannot_take_the_memory(tmp_path):
    text = "# vtk DataFile Version 3.0\nA grid\nASCII\nDATASET STRUCTURED_POINTS\n"
    text += "DIMENSIONS 700 700 700\nORIGIN 0 0 0\nSPACING 1 1 1\n"
    assert "read as VTK: it asks for more memory" in refusal(saved(tmp_path / "mesh.vtk", text))


@pytest.mark.long
def test_a_reader_that_loops_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(apart, "SECONDS", 1)
    path = written(tmp_path, "mesh.dat")
    said = refusal(saved(path, path.read_bytes()[:300]))
    assert "read as Tecplot: the reader does not come to an end" in said


def test_the_limits_hold_for_packed_and_included_files(here, tmp_path, monkeypatch):
    path = written(tmp_path, "mesh.inp")
    with monkeypatch.context() as patch:
        patch.setattr(builder, "MAX_CELLS", 15)
        assert "limit of 15 cells" in refusal(path)
    monkeypatch.setattr(source, "MAX_BYTES", 1 << 20)
    packed = saved(tmp_path / "big.inp.gz", gzip.compress(b" " * (2 << 20)))
    assert "unpacked, it is larger than the limit of 1 MiB" in refusal(packed)
    saved(tmp_path / "half.inp", "**" + " " * 600_000)
    assert "together pass the limit" in refusal(saved(path, "*Include, input=half.inp\n" * 2))


def read_on_each_rank(good, bad):
    from mpi4py import MPI

    return MPI.COMM_WORLD.allgather((dgapost.read_mesh(good).volume("a"), refusal(bad)))


@pytest.mark.long
def test_all_ranks_get_the_mesh_or_the_message(tmp_path):
    good, bad = written(tmp_path, "mesh.med"), saved(tmp_path / "bad.vtu", "<VTKFile ")
    one, other = on_ranks(2, read_on_each_rank, good, bad)
    assert one == other
    assert one[0] == pytest.approx(1) and "read as VTU" in one[1]


def read_in_place(path):
    given = source.Source(path, path.read_bytes(), path.parent)
    if path.suffix == ".msh":
        return apart.attempt(read_ansys, given)
    # These need no net that turns other errors into messages.
    return read_unv(given.content) if path.suffix == ".unv" else read_abaqus(given)


@pytest.mark.long
def test_a_fuzz_of_our_own_parsers_gives_only_clear_refusals(tmp_path):
    paths = [written(tmp_path, name, "mixed 3D") for name in ("mesh.unv", "mesh.inp", "fluent.msh")]
    paths.append(saved(tmp_path / "assembly.inp", ASSEMBLY))
    for counts in fuzz.check(read_in_place, paths, 400).values():
        assert counts["refused"] > 100 and counts["read"] > 0


# Abaqus.

ASSEMBLY = """*Heading
*Part, name=Tile
*Node
1, 0., 0.
2, 1., 0.
** A comment within the data.
3, 1., 1.
*Node, nset=corner
4, , 1.D0
*Element, type=DC2D4,
  elset=Body
1, 1, 2,
3, 4
*Nset, nset=low, generate
1, 2
*End Part
*Assembly, name=Assembly
*Instance, name=One, part=TILE
*End Instance
*Instance, name=Two, part=Tile
3., 0., 0.
3., 0., 0., 3., 0., 1., 90.
*End Instance
*Node
1, 9., 9., 0.
*Elset, elset=_far_S1, internal, instance=Two
1,
*Surface, type=ELEMENT, name="far, away"
_far_S1, S1
*Elset, elset=both
One.Body, Two.1
*End Assembly
*Tie, name=glue
"""


def test_abaqus_instances_are_placed_and_numbered_apart(here, tmp_path):
    file = read_file(saved(tmp_path / "mesh.inp", ASSEMBLY))
    assert extents(file, "One.Body") == extents(file, "One") == [[0, 0, 0], [1, 1, 0]]
    assert extents(file, "Two.Body") == [[2, 0, 0], [3, 1, 0]]
    assert extents(file, "Body") == extents(file, "both") == [[0, 0, 0], [3, 1, 0]]
    assert extents(file, "far, away") == extents(file, "Two.low") == [[3, 0, 0], [3, 1, 0]]
    assert extents(file, "One.corner") == [[0, 1, 0], [0, 1, 0]]
    assert "_far_S1" not in file.names.values()
    assert "*TIE is ignored" in file.notes[0]


def test_abaqus_includes_stand_in_their_place(here, tmp_path, monkeypatch):
    path = written(tmp_path, "mesh.inp")
    start, keyword, rest = path.read_text().partition("*Element")
    saved(tmp_path / "nodes.txt", start.partition("*Node")[2])
    saved(tmp_path / "rest.inp", keyword + rest)
    assert_is_the_sample(saved(path, "*NODE, INPUT=nodes.txt\n*INCLUDE, INPUT=rest.inp\n"))
    assert "includes itself" in refusal(saved(path, "*INCLUDE, INPUT=mesh.inp\n"))
    assert "gone.inp: there is no such file" in refusal(saved(path, "*INCLUDE, INPUT=gone.inp\n"))


def test_calculix_counts_the_faces_of_a_shell_before_its_edges(here, tmp_path):
    text = ASSEMBLY.replace("DC2D4", "S4").replace("_far_S1, S1", "_far_S1, S3")
    file = read_file(saved(tmp_path / "mesh.inp", text))
    assert extents(file, "far, away") == [[3, 0, 0], [3, 1, 0]]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("mesh.inp", b"\n4997,", b"\n5000,", "two nodes have the number 5000"),
        ("mesh.inp", b"DC2D3", b"DC2D4", "a DC2D4 has 4 nodes"),
        ("mesh.inp", b"DC2D3", b"U7", "element type U7"),
        ("mesh.inp", b"*Node", b"*Node, system=C", "Cartesian"),
        ("mesh.inp", b"*Node", b"*System\n1, 0, 0\n*Node", "*SYSTEM is not supported"),
        ("mesh.inp", b"*Nset", b"*Ngen\n1, 5\n*Nset", "*NGEN is not supported"),
        ("mesh.inp", b"elset=a", b"elset=\xe4", "not UTF-8"),
        ("mesh.inp", b"elset=a\n", b"elset=a\n7,", "the set a uses the element 7"),
        ("mesh.unv", b"1         0         0\nG", b"1         1         0\nG", "local coordinate"),
        ("mesh.unv", b"        41", b"        43", "type 43"),
        ("mesh.unv", b"         8\na", b"         9\na", "group a is not as long"),
        ("mesh.mesh", b"Triangles\n16", b"Triangles\n15", "Triangles holds more or less"),
        ("mesh.mesh", b"Triangles", b"TrianglesP2", "TrianglesP2 are not supported"),
        ("mesh.vol", b"points\n15", b"points\n14", "points holds more or less"),
        ("mesh.vtu", b"</Piece>", b"</Piece><Piece></Piece>", "several pieces"),
        ("mesh.vtu", b"UnstructuredGrid", b"PolyData", "holds a PolyData"),
        ("text.vtk", b"TYPES 20\n3", b"TYPES 20\n4", "meshio cannot handle"),
        ("mesh.xml", b'vertex index="1"', b'vertex index="0"', "each of the 15 vertices once"),
        ("mesh.bdf", b"ENDDATA", b"INCLUDE 'more.bdf'\nENDDATA", "INCLUDE is not supported"),
        ("mesh.bdf", b"ENDDATA", b"GRID,99,1,0.,0.,0.\nENDDATA", "local coordinate system"),
        ("mesh.bdf", b"CTRIA3 ", b"CTRIA3*", "not all of its elements"),
        ("mesh.su2", b"NMARK= 2", b"NMARK= 3", "expected 3 markers"),
        ("mesh.mdpa", b"\n 1 ", b"\n 99 ", "numbered 1, 2, 3"),
        ("mesh.dat", b"ZONE ", b"ZONE\nZONE ", "one zone"),
        ("fluent.msh", b"(45", b"(58 (1 1 1 2)(4 1 2 3 4))\n(45", "hanging nodes"),
    ],
)
def test_what_would_be_misread_is_refused(here, tmp_path, name, old, new, message):
    assert message in refusal(edited(written(tmp_path, name), old, new))


# Other formats.


@pytest.mark.parametrize(
    ("descriptor", "nodes", "corners"),
    [
        (42, "00 10 20 11 02 01", "00 20 02"),
        (45, "00 10 20 21 22 12 02 01", "00 20 22 02"),
        (118, "000 100 200 110 020 010 001 101 011 002", "000 200 020 002"),
        (
            113,
            "000 100 200 110 020 010 001 201 021 002 102 202 112 022 012",
            "000 200 020 002 202 022",
        ),
        (
            116,
            "000 100 200 210 220 120 020 010 001 201 221 021 002 102 202 212 222 122 022 012",
            "000 200 220 020 002 202 222 022",
        ),
    ],
)
def test_the_corners_of_quadratic_unv_elements_come_first(descriptor, nodes, corners):
    def coordinates(text):
        return [[int(digit) for digit in point.ljust(3, "0")] for point in text.split()]

    points = coordinates(nodes)
    lines = [f"{at} 1 1 11\n{writers.words(point)}" for at, point in enumerate(points, 1)]
    element = [f"1 {descriptor} 2 1 7 {len(points)}", *writers.integers(range(1, len(points) + 1))]
    file = read_unv(
        "\n".join(writers.dataset(2411, lines) + writers.dataset(2412, element)).encode()
    )
    found = file.points[file.blocks[0].nodes[0]].tolist()
    assert found[: len(corners.split())] == coordinates(corners)
    assert sorted(found) == sorted(points)


def test_a_unit_of_unv_is_told_and_not_applied(tmp_path):
    writers.write_unv(tmp_path / "mesh.unv", sample("triangle"), unit=1000)
    file = read_file(tmp_path / "mesh.unv")
    assert file.points.max() == 2
    assert "unit of length is 0.001 m" in file.notes[0]


@pytest.mark.parametrize("first_side", [1, 3])
@pytest.mark.parametrize("turn", range(3))
def test_exodus_triangles_in_space_count_their_sides_either_way(here, tmp_path, first_side, turn):
    mesh = sample("triangle")
    mesh.cells = [(kind, tag, np.roll(nodes, turn).tolist()) for kind, tag, nodes in mesh.cells]
    writers.write_exodus(tmp_path / "mesh.e", mesh, in_space=True, first_side=first_side)
    assert extents(read_file(tmp_path / "mesh.e"), "left") == [[0, 0, 0], [0, 1, 0]]


def test_exodus_keeps_a_variable_with_its_block_and_notices_a_short_cut(here, tmp_path):
    path = written(tmp_path, "mesh.exo")
    a, b = (block.arrays["onlyX"] for block in read_file(path).blocks[:2])
    assert np.isnan(a).all() and (b == 7.5).all()
    assert "cut off" in refusal(saved(path, path.read_bytes()[:-8]))


def test_med_families_may_lack_groups_and_names_may_have_accents(here, tmp_path):
    import h5py

    path = written(tmp_path, "mesh.med")
    with h5py.File(path, "r+") as file:
        families = {int(f.attrs["NUM"]): f for f in file["FAS/mesh/ELEME"].values()}
        del families[-2]["GRO"]
        families[-1]["GRO/NOM"][0] = np.frombuffer("béton".encode().ljust(80), np.int8)
    assert_is_the_sample(path, NAMED | {1: "béton", 2: -2})


@pytest.mark.parametrize("name", ["mesh.vtu", "mesh.vtk", "mesh.med", "mesh.avs"])
def test_arrays_stay_with_their_cells_and_nodes(here, tmp_path, name):
    mesh = sample("mixed 2D").meshio("cell_tags")
    mesh.point_data["height"] = mesh.points[:, 1]
    mesh.cell_data["centre"] = [mesh.points[block.data, 0].mean(axis=1) for block in mesh.cells]
    meshio.write(tmp_path / name, mesh)
    file = read_file(tmp_path / name)
    assert file.arrays["height"] == pytest.approx(file.points[:, 1])
    assert sum(len(block.nodes) for block in file.blocks) == sum(map(len, mesh.cells))
    for block in file.blocks:
        assert block.arrays["centre"] == pytest.approx(file.points[block.nodes, 0].mean(axis=1))


def test_tags_are_not_guessed_among_several_arrays(here, tmp_path):
    mesh = sample("triangle").meshio("one")
    mesh.cell_data["other"] = mesh.cell_data["vtkOriginalCellIds"] = mesh.cell_data["one"]
    meshio.write(tmp_path / "mesh.vtu", mesh)
    file = read_file(tmp_path / "mesh.vtu")
    assert not any(block.tags for block in file.blocks)
    assert "any of the cell arrays one, other," in file.notes[0]


@pytest.mark.parametrize("size", [(3, 2, 1), (3, 2, 2)])
def test_pixels_and_voxels_as_vtk_writes_them(here, tmp_path, size):
    import pyvista

    grid = pyvista.ImageData(dimensions=size).cast_to_unstructured_grid()
    grid.cell_data["layer"] = np.array([1, 2])
    grid.save(tmp_path / "mesh.vtu")
    assert_is_the_sample(tmp_path / "mesh.vtu", {1: 1, 2: 2})


def test_medit_keeps_all_digits_and_skips_what_is_no_element(here, tmp_path):
    text = "MeshVersionFormatted 1\n# Made by hand\nDimension\n2\nVertices 3\n0 0 0\n"
    text += "0.123456789012 0 0\n0 1 0\nRequiredEdges\n1\n1\nTriangles\n1\n1 2 3 5\n"
    file = read_file(saved(tmp_path / "mesh.mesh", text))
    assert extents(file, 5) == [[0, 0], [0.123456789012, 1]]


def test_netgen_gives_one_name_to_several_tags_in_its_newest_layout(here, tmp_path):
    text = "mesh3d\ndimension\n2\nsurfaceelements\n1\n1 1 0 0 3 1 2 3\nedgesegmentsgi3\n3\n"
    text += "1 2 -1 -1 0 1 0\n2 3 -1 -1 0 1 1\n3 1 -1 -1 0 1 2\npoints\n3\n0 0 0\n3 0 0\n0 4 0\n"
    text += "bcnames\n3\n1 the legs\n2 default\n3 the legs\nendmesh\n"
    domain = dgapost.read_mesh(saved(tmp_path / "mesh.vol", text))
    assert (domain.area("the legs"), domain.area(2)) == pytest.approx((7, 5))


# Facets in a second file.


def two_files(folder, kind, change=lambda points: points):
    """Write cells and facets as meshio's users do. The facets keep only their own nodes."""
    mesh = sample(kind)
    meshio.write(folder / "mesh.xdmf", mesh.meshio(facets=False, points=mesh.points))
    both = mesh.meshio()
    used, rows = np.unique(both.cells[0].data, return_inverse=True)
    cells = [(both.cells[0].type, rows.reshape(both.cells[0].data.shape))]
    tags = {"tags": both.cell_data["tags"][:1]}
    meshio.write(folder / "facets.xdmf", meshio.Mesh(change(both.points[used]), cells, {}, tags))
    return folder / "mesh.xdmf", folder / "facets.xdmf"


@pytest.mark.parametrize("kind", ["triangle", "tetra"])
def test_facets_are_merged_by_their_coordinates(tmp_path, kind):
    path, facets = two_files(tmp_path, kind, lambda points: points.astype(np.float32))
    assert_is_the_sample(path, NUMBERED, facets)
    assert_is_the_sample(path, NAMED | {1: 1, 2: 2}, written(tmp_path, "mesh.unv", kind))


def test_facets_that_do_not_fit_are_refused(tmp_path):
    said = refusal(*two_files(tmp_path, "triangle", lambda points: points + 0.001))
    assert "facets.xdmf: it does not fit the mesh, which has no node at" in said
    said = refusal(
        *two_files(tmp_path, "triangle", lambda points: points[np.argsort(points[:, 1])])
    )
    assert "which has no facet at" in said
    assert "no tagged elements of dimension 1" in refusal(*[tmp_path / "mesh.xdmf"] * 2)


def test_facets_on_a_slit_need_the_same_nodes(here, tmp_path):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 0, 0], [0, -1, 0]], float)
    mesh, facets = tmp_path / "mesh.vtu", tmp_path / "facets.vtu"
    meshio.write_points_cells(mesh, points, [("triangle", [[0, 1, 2], [0, 4, 3]])])
    meshio.write(facets, meshio.Mesh(points, [("line", [[0, 3]])], {}, {"tags": [[7]]}))
    assert read_file(mesh, facets).blocks[-1].nodes.tolist() == [[0, 3]]
    meshio.write(facets, meshio.Mesh(points[:2], [("line", [[0, 1]])], {}, {"tags": [[7]]}))
    assert "several nodes at (1, 0, 0)" in refusal(mesh, facets)
