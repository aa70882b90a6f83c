from mpi4py import MPI

import dolfinx
import h5py
import numpy as np
import pytest
from msh_files import POINTS, groups
from xdmf_files import (
    CELL_TAGS,
    CELLS,
    FACETS,
    GROUPS,
    attribute,
    cells,
    collection,
    document,
    facets,
    geometry,
    include,
    item,
    tag,
    topology,
    variants,
)

import dgapost
from dgapost import InputError
from dgapost.mesh.first.elements import collect
from dgapost.mesh.readers.xdmf import read_xdmf

TRIANGLES = topology("Triangle", CELLS)
K = np.array([5.0, 5.0, 7.0, 7.0])


@pytest.fixture
def read(tmp_path):
    return lambda *grids: read_xdmf(document(*grids), tmp_path)


def test_every_way_gives_one_mesh(tmp_path):
    noted = {"own geometry": "joined", "spatial": "joined", "temporal": "first step"}
    for name, content in variants(tmp_path).items():
        file = read_xdmf(content, tmp_path)
        assert groups(file) == GROUPS, name
        assert len(file.points) == 6, name
        assert [noted[name] in note for note in file.notes] == [True] * (name in noted), name


def test_the_parts_of_a_collection_keep_their_arrays_and_their_slits(tmp_path, read):
    file = read_xdmf(variants(tmp_path)["spatial"], tmp_path)
    assert file.arrays["x"].tolist() == file.points[:, 0].tolist()
    slit = tag("Grid", geometry(POINTS[[0, 1, 4, 0, 4, 3]]), topology("Triangle", range(6)))
    other = tag("Grid", geometry(POINTS[[1, 2, 5]]), topology("Triangle", range(3)))
    assert len(read(collection("Spatial", slit, other)).points) == 8


def test_a_field_that_is_whole_in_one_part_is_not_its_tags(read):
    parts = [
        tag("Grid", geometry(), topology("Triangle", CELLS[rows]), attribute("k", values))
        for rows, values in [([0, 1], [1.0, 2.0]), ([2, 3], [1.0, 2.5])]
    ]
    assert groups(read(collection("Spatial", *parts))) == {}


@pytest.mark.parametrize(
    ("attributes", "chosen", "note"),
    [
        ({"name_to_read": CELL_TAGS}, "name_to_read", None),
        ({"k": K + 0.5}, None, None),
        ({"k": K * 1e11}, None, None),
        ({"k": K}, "k", "'k' holds whole numbers"),
        ({"k": K.astype(int)}, "k", "'k' holds whole numbers"),
        ({"k": K, "n": CELL_TAGS}, "n", "'n', not 'k'"),
        ({"k": K.astype(int), "MaterialIDs": CELL_TAGS}, "MaterialIDs", "'MaterialIDs', not 'k'"),
        ({"gmsh:geometrical": [8] * 4, "gmsh:physical": CELL_TAGS}, "gmsh:physical", "not 'gmsh:g"),
        ({"k": K, "voltage": K + 1}, None, "any of 'k', 'voltage', so none"),
    ],
)
def test_tags_are_chosen_aloud_and_all_attributes_are_arrays(read, attributes, chosen, note):
    listed = [attribute(name, values) for name, values in attributes.items()]
    file = read(tag("Grid", geometry(), TRIANGLES, *listed))
    arrays = collect(file)
    assert [number for number, _, _ in arrays.regions] == sorted(set(attributes.get(chosen, [])))
    assert [note in text for text in file.notes] == [True] * bool(note)
    for name, values in attributes.items():
        assert arrays.cell_arrays[name].tolist() == list(values)


def test_faulty_arrays_are_left_out_with_a_note(read):
    lost = tag("Attribute", item(K, "lost.h5:/u", Format="HDF"), Name="u")
    file = read(cells(geometry(), lost, attribute("k", K[:3]), attribute("v", POINTS, "Node")))
    assert file.arrays["v"].tolist() == POINTS.tolist()
    assert "lost.h5" in file.notes[0]
    assert "3 values for 4 cells" in file.notes[1]


def test_tags_and_functions_as_dolfinx_writes_them(tmp_path):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    mesh.topology.create_connectivity(1, 2)
    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 0.1)
    tags = dolfinx.mesh.meshtags(mesh, 1, left, 4)
    spaces = (dolfinx.fem.functionspace(mesh, element) for element in [("DG", 0), ("P", 1)])
    k, u = (dolfinx.fem.Function(space, name=name) for space, name in zip(spaces, ["zone", "u"]))
    k.interpolate(lambda x: 1.0 + (x[0] > 0.5))
    u.interpolate(lambda x: x[1])
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "mesh.xdmf", "w") as out:
        out.write_mesh(mesh)
        out.write_meshtags(tags, mesh.geometry)
        out.write_function(k, 0)
        out.write_function(u, 0)
    file = read_xdmf((tmp_path / "mesh.xdmf").read_bytes(), tmp_path)
    assert list(groups(file)) == [("interval", 4)]
    assert file.notes == []
    assert file.arrays["u"] == pytest.approx(file.points[:, 1])
    centres = file.points[file.blocks[0].nodes, 0].mean(axis=1)
    assert file.blocks[0].arrays["zone"].tolist() == (1 + (centres > 0.5)).tolist()


@pytest.mark.parametrize("form", ["XML", "HDF", "Binary"])
def test_mixed_cells_as_meshio_writes_them(tmp_path, form):
    import meshio

    mesh = meshio.Mesh(
        POINTS,
        [("line", FACETS), ("triangle", CELLS[:2]), ("quad", [[1, 2, 5, 4]])],
        cell_data={"gmsh:physical": [[11, 12], [1, 1], [2]]},
    )
    meshio.xdmf.write(tmp_path / "mesh.xdmf", mesh, data_format=form)
    domain = dgapost.read_mesh(tmp_path / "mesh.xdmf")
    assert [domain.volume(1), domain.volume(2), domain.area(12)] == pytest.approx([1, 1, 1])


def test_a_series_whose_steps_include_the_first_one(read):
    pointer = "xpointer(//Grid[@Name='mesh']/*[self::Topology or self::Geometry])"
    step = tag("Grid", include(pointer), attribute("k", K.astype(int)))
    elsewhere = tag("Grid", geometry(POINTS + 1), TRIANGLES, attribute("w", K))
    file = read(collection("Temporal", step), cells(geometry()), collection("Temporal", elsewhere))
    assert [block.tags for block in file.blocks] == [(1,), (2,)]
    assert collect(file).cell_arrays["k"].tolist() == K.tolist()
    assert ["other nodes" in note for note in file.notes] == [True]


@pytest.mark.parametrize(
    ("kind", "code", "shape", "nodes"),
    [
        ("Edge_3", 34, "interval", 3),
        ("Tri_6", 36, "triangle", 6),
        ("Quadrilateral_8", 37, "quadrilateral", 8),
        ("Tet_10", 38, "tetrahedron", 10),
        ("Pyramid", 7, "pyramid", 5),
        ("Wedge_18", 41, "prism", 18),
        ("Hexahedron", 9, "hexahedron", 8),
        ("Hexahedron_1331", 64, "hexahedron", 1331),
        ("Hexahedron_Spectral_125", 66, "hexahedron", 125),
    ],
)
def test_shapes_and_orders(read, kind, code, shape, nodes):
    for elements in topology(kind, range(nodes)), topology("Mixed", [code, *range(nodes)]):
        (block,) = read(tag("Grid", elements)).blocks
        assert (block.shape, block.nodes.tolist()) == (shape, [list(range(nodes))])


@pytest.mark.parametrize("pointer", ["", include("xpointer(/Xdmf/Domain/Grid/Geometry)")])
def test_a_file_of_facets_needs_no_geometry(read, pointer):
    file = read(facets(pointer))
    assert len(file.points) == 0
    assert [(block.tags, block.nodes.tolist()) for block in file.blocks] == [
        ((11,), [[0, 3]]),
        ((12,), [[2, 5]]),
    ]


def test_data_with_other_cells_than_announced_get_a_note(read):
    file = read(tag("Grid", geometry(), topology("Triangle", CELLS, NumberOfElements=6)))
    assert "announces 6 elements, but its data hold 4" in file.notes[0]


def test_names(read):
    listing = '<![CDATA[<main><map key="süd" dim="2">1</map></main>]]>'
    assert read(cells(geometry(), tag("Information", listing))).names == {(2, 1): "süd"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "latin-1"])
def test_encodings(tmp_path, encoding):
    text = f'\n<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?>\n'
    text += document(cells(geometry(), attribute("é", K + 0.5))).decode()
    assert "é" in read_xdmf(text.encode(encoding), tmp_path).blocks[0].arrays


def referring(kind, path):
    return tag(kind, path, Reference="XML")


def fanning_out(levels):
    """Each level includes the next one nine times, and the last holds no Grid."""
    pointers = [include(f"xpointer(/Xdmf/Domain/L{level}/*)") for level in range(levels + 1)]
    rest = [tag(f"L{level}", pointers[level + 1] * 9) for level in range(levels)]
    return [pointers[0], *rest, tag(f"L{levels}", tag("Time"))]


@pytest.mark.long
@pytest.mark.parametrize(
    ("grids", "message"),
    [
        ([cells(referring("Geometry", "//Geometry"))], "circle"),
        ([collection("Spatial", include("xpointer(/Xdmf/Domain/Grid)"))], "circle"),
        (["<Grid>" * 5000 + "</Grid>" * 5000], "nested too deeply"),
        (fanning_out(20), "too many references"),
        ([tag("Grid", geometry(), referring("Topology", "/Xdmf/Topology"))], "leads nowhere"),
        ([cells(include("xpointer(id('a')/..)"))], "not a path"),
        ([include("xpointer(//Grid)", href="other.xmf")], "other.xmf: there is no such file"),
        ([cells(geometry()), cells(geometry(POINTS + 5))], "one mesh, not 2"),
        ([tag("Grid", geometry(), topology("Mixed", [4, 0, 1]))], "ends within"),
        ([tag("Grid", geometry(), topology("Mixed", [16, 0, 1]))], "type 16"),
        ([tag("Grid", geometry(), topology("Polygon", range(5), NodesPerElement=5))], "5 nodes"),
        ([tag("Grid", geometry(), tag("Topology", Type="2DSMesh"))], "structured"),
        ([tag("Grid", geometry(), topology("Triangle", [0, 1, 6]))], "does not have"),
        ([cells(tag("Geometry", tag("DataItem", ItemType="Function")))], "'function'"),
        ([cells(tag("Geometry", item(POINTS, "lost.bin", Format="Binary")))], "lost.bin"),
        ([], "no cells"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_are_named(read, grids, message):
    with pytest.raises(InputError, match=message):
        read(*grids)


@pytest.mark.parametrize(
    ("entities", "allowed"),
    [
        ('<!ENTITY e "Triangle">', True),
        ('<!ENTITY a "Triangle"><!ENTITY e "&a;">', False),
        ('<!ENTITY e SYSTEM "kind.txt">', False),
        (f'<!ENTITY e "Triangle{" " * (1 << 20)}">', False),
    ],
    ids=["a word", "nested", "a file", "long"],
)
def test_entities_cannot_grow_or_read_files(tmp_path, entities, allowed):
    (tmp_path / "kind.txt").write_text("Triangle")
    content = document(cells(geometry()), facets()).replace(b"Triangle", b"&e;")
    content = f'<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" [{entities}]>'.encode() + content
    if allowed:
        assert groups(read_xdmf(content, tmp_path)) == GROUPS
    else:
        with pytest.raises(InputError, match="not expanded"):
            read_xdmf(content, tmp_path)


@pytest.mark.parametrize("form", ["HDF", "Binary"])
@pytest.mark.parametrize(
    ("kind", "rows", "message"),
    [("Topology", 20_000_001, "20000000 cells"), ("Geometry", 10**11, "2048 MiB")],
)
def test_the_limits_hold_before_anything_is_allocated(tmp_path, read, form, kind, rows, message):
    with h5py.File(tmp_path / "big.h5", "w") as file:
        file.create_dataset("x", (rows, 3), "i1", chunks=(100, 3))
    text = "big.h5:/x" if form == "HDF" else "big.h5"
    big = item(CELLS, text, Format=form, Dimensions=f"{rows} 3")
    with pytest.raises(InputError, match=message):
        read(tag("Grid", tag(kind, big, TopologyType="Triangle"), geometry(), TRIANGLES))


def test_a_file_of_facets_without_geometry_takes_the_nodes_of_the_mesh(tmp_path):
    (tmp_path / "mesh.xdmf").write_bytes(document(cells(geometry())))
    (tmp_path / "facets.xdmf").write_bytes(document(facets()))
    domain = dgapost.read_mesh(tmp_path / "mesh.xdmf", facets=tmp_path / "facets.xdmf")
    lengths = np.linalg.norm(np.diff(POINTS[FACETS], axis=1), axis=(1, 2))
    assert [domain.area(11), domain.area(12)] == pytest.approx(lengths)
