import numpy as np
import pytest
from msh_files import GROUPS, NAMES, NUMBERS, POINTS, WRITERS, Writer, groups
from support import MESHES, needs_meshes

import dgapost
from dgapost import InputError
from dgapost.mesh.readers import tables
from dgapost.mesh.readers.gmsh import PERIODIC, looks_like, read_gmsh, views

WITH_DATA = [Writer("2.2"), Writer("2.2", ">"), Writer("4.1"), Writer("4.1", "<")]
PLAIN = Writer("2.2").content()


@pytest.mark.parametrize("writer", WRITERS, ids=repr)
def test_every_variant_gives_one_mesh(writer):
    assert looks_like(writer.content())
    file = read_gmsh(writer.content())
    assert groups(file) == GROUPS
    assert all(block.tags for block in file.blocks)
    assert file.names == ({} if writer.version == "1" else NAMES)
    assert file.notes == []


def test_a_partitioned_mesh_solves_with_its_groups(tmp_path):
    (tmp_path / "mesh.msh").write_bytes(Writer("4.1", partitioned=True).content())
    domain = dgapost.read_mesh(tmp_path / "mesh.msh")
    assert domain.num_cells == 4
    assert domain.regions == {"a": 1, "b": 2, "all": 3}
    assert domain.boundaries == {"left": 11, "right": 12}


@pytest.mark.parametrize("version", ["2.2", "4.0", "4.1"])
def test_binary_files_of_another_writer(tmp_path, version):
    import meshio

    cells = np.array([[0, 1, 4], [0, 4, 3]])
    mesh = meshio.Mesh(POINTS, [("triangle", cells)])
    if version != "4.0":
        mesh.point_data["x"] = POINTS[:, 0].copy()
    meshio.gmsh.write(tmp_path / "mesh.msh", mesh, version, binary=True)
    file = read_gmsh((tmp_path / "mesh.msh").read_bytes())
    assert file.points[file.blocks[0].nodes].tolist() == POINTS[cells].tolist()
    assert [values.tolist() for values in file.arrays.values()] == [
        values.tolist() for values in mesh.point_data.values()
    ]


def test_other_files_do_not_look_like_it():
    for content in b"", b'(0 "ANSYS")\n(2 2)', b'// $MeshFormat\nSystemCall "ls";':
        assert not looks_like(content)
    assert looks_like(PLAIN.decode().encode("utf-16"))


def test_one_file_of_several_partitions_is_refused():
    content = Writer("4.1", partitioned=True).content()
    with pytest.raises(InputError, match="only 1 of the mesh's 2 partitions"):
        read_gmsh(content.replace(b"\n2 12 2 2\n", b"\n2 30 2 2\n"))


def test_groups_of_partitions_are_put_back_together():
    pieces = {
        b'1 11 "left"': b'1 11 "_part{1,2}_physical{1}_dim{1}"',
        b'2 1 "a"': b'2 1 "_part{1}_physical{3}_dim{2}"',
        b'2 2 "b"': b'2 2 "_part{2}_physical{0}_dim{2}"',
    }
    content = PLAIN
    for old, new in pieces.items():
        content = content.replace(old, new)
    file = read_gmsh(content)
    assert groups(file) == {key: GROUPS[key] for key in [("interval", 12), ("triangle", 3)]}
    assert file.names == {(1, 12): "right", (2, 3): "all"}


def test_a_number_with_two_names_and_no_dimension_is_not_guessed():
    file = read_gmsh(Writer("2.0").content().replace(b'11 "left"', b'1 "left"'))
    assert sorted(file.names.values()) == ["all", "b", "right"]
    assert "several names" in file.notes[0]


def test_sections_may_be_repeated():
    more = Writer("2.2")
    nodes = more.section("Nodes", b"2\n5 2 1 0\n50 3 0 0\n")
    elements = more.section("Elements", b"1\n20 2 2 4 4 12 50 5\n")
    names = more.section("PhysicalNames", b'1\n2 4 "tip"\n')
    first = Writer("4.1", "<").content()
    file = read_gmsh(first + first + more.header() + names + nodes + elements)
    assert groups(file) == GROUPS | {("triangle", 4): {((2, 0), (2, 1), (3, 0))}}
    assert file.names == NAMES | {(2, 4): "tip"}
    with pytest.raises(InputError, match="same number, 5"):
        read_gmsh(PLAIN + nodes.replace(b"5 2 1 0", b"5 2 2 0"))


@pytest.mark.parametrize("writer", WITH_DATA, ids=repr)
@pytest.mark.parametrize("links", [0, 1])
def test_periodic_sides_get_a_note(writer, links):
    count = writer.row("s", links) if writer.number > 4 else b"%d\n" % links
    assert (
        read_gmsh(writer.content() + writer.section("Periodic", count)).notes == [PERIODIC] * links
    )


# The counts are those of the names in Gmsh's GmshDefines.h, such as MSH_PRI_550.
@pytest.mark.parametrize(
    ("shape", "counts"),
    [
        ("interval", {8: 3, 66: 11}),
        ("triangle", {23: 15, 24: 15, 46: 66, 53: 21, 56: 30}),
        ("quadrilateral", {16: 8, 40: 16, 51: 121, 61: 40}),
        ("tetrahedron", {137: 16, 32: 22, 75: 286, 83: 58}),
        ("pyramid", {19: 13, 118: 30, 124: 385, 131: 69}),
        ("prism", {18: 15, 91: 75, 110: 550, 117: 78}),
        ("hexahedron", {17: 20, 92: 64, 98: 1000, 105: 104}),
    ],
)
def test_elements_of_any_order(shape, counts):
    writer = Writer("2.2")
    nodes = [writer.row("", number, number, 0, 0) for number in range(1, 1001)]
    rows = [writer.row("", 1, kind, 0, *range(1, count + 1)) for kind, count in counts.items()]
    file = read_gmsh(
        writer.header()
        + writer.section("Nodes", b"1000\n", *nodes)
        + writer.section("Elements", b"%d\n" % len(rows), *rows)
    )
    completed = {24: 21, 53: 36, 40: 25}  # These get inner nodes, after their own.
    for block, (kind, count) in zip(file.blocks, counts.items(), strict=True):
        assert (block.shape, block.nodes[:, :count].tolist()) == (shape, [list(range(count))])
        assert block.nodes.shape[1] == completed.get(kind, count)


@pytest.mark.parametrize("writer", WITH_DATA, ids=repr)
def test_data_become_arrays(writer):
    at_nodes = {number: point for number, point in zip(NUMBERS, POINTS) if number != 5}
    file = read_gmsh(
        writer.content()
        + writer.data("NodeData", "place", dict(list(at_nodes.items())[:2]))
        + writer.data("NodeData", "place", dict(list(at_nodes.items())[2:]))
        + writer.data("NodeData", "place", {5: [9, 9, 9]}, step=1)
        + writer.data("ElementData", "k 1", {2: [2.5], 999: [7]})
    )
    known = (file.points != [2, 1, 0]).any(axis=1)
    assert np.array_equal(file.arrays["place"][known], file.points[known])
    assert np.isnan(file.arrays["place"][~known]).all()
    assert file.notes == ["The mesh file's array 'place' is that of its first time step."]
    for block in file.blocks:  # In version 2, the copy in "all" has a number of its own.
        given = [file.points[row].tolist() == POINTS[[0, 1, 4]].tolist() for row in block.nodes]
        np.testing.assert_array_equal(block.arrays["k 1"], np.where(given, 2.5, np.nan))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"2.5", b"x"),
        (b"\n3\n0\n1\n", b"\n3\n0\n999999999\n"),
        (b"$EndNodeData", b""),
        (b"k", b"\xe9"),
    ],
)
def test_faulty_data_are_left_out_with_a_note(old, new):
    writer = Writer("2.2")
    good, bad = (writer.data("NodeData", name, {5: [2.5]}) for name in ("good", "k"))
    file = read_gmsh(PLAIN + good + bad.replace(old, new))
    assert groups(file) == GROUPS
    assert list(file.arrays) == ["good"]
    assert "left out" in file.notes[0]


def test_sparse_data_cannot_fill_the_memory(monkeypatch):
    monkeypatch.setattr(views, "MAX_BYTES", 100)
    file = read_gmsh(PLAIN + b"".join(Writer("2.2").data("NodeData", n, {5: [1]}) for n in "abc"))
    assert list(file.arrays) == ["a", "b"]
    assert "left out" in file.notes[0]


def test_long_text_is_cut_between_numbers(monkeypatch):
    monkeypatch.setattr(tables, "_CHUNK", 5)
    assert groups(read_gmsh(PLAIN)) == GROUPS


@pytest.mark.parametrize(
    ("version", "old", "new", "message"),
    [
        ("1", b"11 1 2 40 3", b"11 1 3 40 3", "does not have 2 nodes"),
        ("1", b"$ENDELM", b"", r"no \$ENDELM"),
        ("2.2", b"\n1 1 2 11", b"\n1 34 2 11", "type 34"),
        ("2.2", b"\n1 1 2 11", b"\n1 1 -9 11", "negative"),
        ("2.2", b"$Elements\n10", b"$Elements\n9", "more than it announces"),
        ("2.2", b"$Elements\n10", b"$Elements\n11", "less than it announces"),
        ("2.2", b"$Nodes\n", b"", "does not start"),
        ("2.2", b"2.2 0 8", b"2.2 1 8", "binary"),
        ("4.1", b"4.1 0 8", b"5 0 8", "version 5"),
        ("4.1", b"1 40 3", b"1 40 3.5", "whole number"),
    ],
)
def test_damage_is_named(version, old, new, message):
    with pytest.raises(InputError, match=message):
        read_gmsh(Writer(version).content().replace(old, new))


@needs_meshes
def test_one_public_mesh_as_ascii_4_0_and_as_binary_4_1():
    old, new = (
        read_gmsh((MESHES / name).read_bytes())
        for name in ("more/petsc_gmsh-3d-ascii.msh4", "petsc_gmsh-3d-binary-64.msh")
    )
    assert old.names == new.names == {(2, 1): "boundary", (3, 1): "domain"}
    assert [block.tags for block in old.blocks] == [block.tags for block in new.blocks]
    for one, other in zip(old.blocks, new.blocks):
        assert old.points[one.nodes] == pytest.approx(new.points[other.nodes], abs=1e-12)
