"""The mesh of ``msh_files`` as XDMF, in the ways that its writers have."""

import numpy as np
from msh_files import GROUPS as ALL_GROUPS
from msh_files import POINTS

CELLS = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])
FACETS = np.array([[0, 3], [2, 5]])
CELL_TAGS, FACET_TAGS = np.array([1, 1, 2, 2]), np.array([11, 12])
GROUPS = {key: elements for key, elements in ALL_GROUPS.items() if key != ("triangle", 3)}


def tag(kind, /, *children, **attributes):
    words = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{kind}{words}>\n{''.join(children)}</{kind}>\n"


def item(values, text=None, **attributes):
    values = np.asarray(values)
    usual = {
        "Dimensions": " ".join(map(str, values.shape)),
        "NumberType": "Float" if values.dtype.kind == "f" else "Int",
    }
    text = " ".join(map(str, values.ravel())) if text is None else text
    return tag("DataItem", text, **usual | attributes)


def geometry(points=POINTS, write=item):
    return tag("Geometry", write(points), GeometryType="XYZ"[: points.shape[1]])


def topology(kind, nodes, write=item, **attributes):
    return tag("Topology", write(np.asarray(nodes)), TopologyType=kind, **attributes)


def attribute(name, values, centre="Cell", write=item):
    return tag("Attribute", write(np.asarray(values)), Name=name, Center=centre)


def collection(kind, *grids):
    return tag("Grid", *grids, GridType="Collection", CollectionType=kind)


def include(pointer, **attributes):
    return tag("xi:include", xpointer=pointer, **attributes)


def document(*grids):
    namespace = {"xmlns:xi": "http://www.w3.org/2001/XInclude"}
    return tag("Xdmf", tag("Domain", *grids), Version="3.0", **namespace).encode()


def cells(*more, write=item):
    parts = topology("Triangle", CELLS, write), attribute("tags", CELL_TAGS, write=write)
    return tag("Grid", *parts, *more, Name="mesh", GridType="Uniform")


def facets(*more, nodes=FACETS, write=item):
    parts = topology("PolyLine", nodes, write), attribute("f", FACET_TAGS, write=write)
    return tag("Grid", *parts, *more, Name="f")


def outside(folder, form):
    """Return a writer of items whose numbers go to HDF5 or to a binary file."""

    def write(values):
        if form == "HDF":
            import h5py

            with h5py.File(folder / "mesh.h5", "a") as file:
                key = f"/data{len(file)}"
                file[key] = values
            return item(values, f"mesh.h5:{key}", Format="HDF")
        with open(folder / "mesh.bin", "ab") as file:
            start = file.tell()
            file.write(values.astype(">f8" if values.dtype.kind == "f" else ">i2").tobytes())
        size = 8 if values.dtype.kind == "f" else 2
        return item(values, "mesh.bin", Format="Binary", Endian="Big", Seek=start, Precision=size)

    return write


def _mixed():
    rows = [[4, *CELLS[0]], [2, 2, *FACETS[0]], [3, 3, *CELLS[2]], [4, *CELLS[1]], [1, 1, 0]]
    rows += [[4, *CELLS[3]], [2, 2, *FACETS[1]]]
    tags = attribute("gmsh:physical", np.array([1, 11, 2, 1, 2**64 - 1, 2, 12], np.uint64))
    return tag("Grid", geometry(), topology("Mixed", np.concatenate(rows)), tags)


def _piece(rows, nodes, number):
    parts = topology("Triangle", nodes), attribute("tags", [number] * 2)
    return tag("Grid", geometry(POINTS[rows]), *parts, attribute("x", POINTS[rows, 0], "Node"))


def variants(folder):
    """Return each way's content. The files that it names are written to the folder."""
    found = {}
    for form in "HDF", "Binary":
        write = outside(folder, form)
        found[form] = [cells(geometry(write=write), write=write), facets(write=write)]
    (folder / "cells.xmf").write_bytes(document(cells(geometry())))
    mesh, late = cells(geometry()), cells(geometry(POINTS + 1))
    by_name = "/Xdmf/Domain/Grid[@Name='mesh']/Geometry"
    columns = tag("Geometry", item(POINTS[:, 0]), item(POINTS[:, 1]), GeometryType="X_Y")
    stored = item(np.stack([POINTS + 1, POINTS]), Name="x")
    whole = tag("DataItem", Reference="/Xdmf/Domain/DataItem[@Name='x']")
    slab = tag("DataItem", item([[1, 0, 0], [1, 1, 1], [1, 6, 3]]), whole, ItemType="HyperSlab")
    square = [[0, 1, 3], [0, 3, 2]]
    pieces = _piece([0, 1, 3, 4], square, 1), _piece([1, 2, 4, 5], square, 2)
    from_one = topology("Polyline", FACETS + 1, BaseOffset=1), attribute("tags", FACET_TAGS)
    found |= {
        "mixed": [_mixed()],
        "reference": [mesh, facets(tag("Geometry", by_name, Reference="XML"))],
        "xpointer": [facets(include("xpointer(//Grid[@GridType='Uniform'][1]/Geometry)")), mesh],
        "element": [mesh, facets(include("element(/1/1/1/3)"))],
        "href": [include("xpointer(//Xdmf/Domain/Grid)", href="cells.xmf"), facets()],
        "equal geometries": [mesh, facets(geometry())],
        "own geometry": [mesh, facets(geometry(POINTS[[0, 3, 2, 5]]), nodes=[[0, 1], [2, 3]])],
        "columns": [cells(columns), facets()],
        "flat": [cells(tag("Geometry", item(POINTS.ravel()))), facets()],
        "hyperslab": [stored, cells(tag("Geometry", slab)), facets()],
        "offset": [mesh, tag("Grid", *from_one)],
        "temporal": [collection("Temporal", mesh, late), facets()],
        "spatial": [collection("Spatial", *pieces), facets(geometry())],
    }
    return {name: document(*grids) for name, grids in found.items()}
