"""Read the formats that need little beside meshio's reader."""

import re
from collections.abc import Iterable

import numpy as np

from dgapost.errors import InputError
from dgapost.internals import meshio
from dgapost.mesh.readers.builder import Builder, Numbering, joined, parse_words
from dgapost.mesh.readers.meshio_formats import library
from dgapost.mesh.readers.meshio_formats.vtk import with_tags
from dgapost.mesh.readers.source import Source, as_name, as_text, plain
from dgapost.mesh.readers.tables import by_value
from dgapost.mesh.record import MeshFile

_GROUPS_LOST = "The mesh file's {} are not read. To keep them, save it as MED, UNV or Gmsh."


def read_nastran(source: Source) -> MeshFile:
    """Return the mesh of bulk data. The elements' properties are their tags."""
    text = re.sub(r"\$.*", "", source.text().upper().expandtabs(8))
    bulk, end, _ = text.rpartition("BEGIN BULK")[2].partition("\nENDDATA")
    if not end:
        raise InputError("the file is cut off: it has no ENDDATA.")
    if unread := re.search(r"(?m)^(INCLUDE|GRDSET|BEGIN)", bulk):
        raise InputError(f"{unread[1]} is not supported. Export the mesh as one plain file.")
    lines = ["BEGIN BULK", *filter(str.strip, bulk.split("\n")), "ENDDATA", ""]
    mesh = library.load("nastran", source.copy(".bdf", "\n".join(lines)))
    if np.any(mesh.point_data.pop("nastran:ref", 0)):
        raise InputError("a GRID is in a local coordinate system. Export them in the basic one.")
    Numbering("node", mesh.points_id)
    cards = re.findall(r"(?m)^C(?:TRIA|TRAX|QUAD|SHEAR|TETRA|PYRA|PENTA|HEXA|PLST)\S*", bulk)
    if len(cards) != sum(len(block) for block in mesh.cells if block.dim > 1):
        kinds = ", ".join(sorted({card.partition(",")[0][:8] for card in cards})[:8])
        raise InputError(f"not all of its elements ({kinds}) can be read. Use the short format.")
    return library.tagged(mesh, "nastran:ref")


def read_su2(source: Source) -> MeshFile:
    """Return the mesh of an SU2 file. Its markers are boundaries, whose names meshio drops."""
    text = re.sub(r"[ \t]*=", "=", re.sub(r"%.*", "", source.text()))
    if text.count("NDIME=") > 1:
        raise InputError("it holds several zones. Save one.")
    first, *rest = re.split(r"MARKER_TAG=(.*)", text)
    numbered = first + "".join(f"MARKER_TAG={at}{body}" for at, body in enumerate(rest[1::2], 1))
    mesh = library.load(
        "su2", source.copy(".su2", numbered), harmless="could not parse line [^=]*="
    )
    announced = sum(map(int, re.findall(r"(?:NELEM|MARKER_ELEMS)=\s*(\d+)", text)))
    if announced != sum(map(len, mesh.cells)):
        raise InputError("the file is cut off: it holds fewer elements than it announces.")
    tags = library.tags_in(mesh, "su2:tag")
    builder = Builder()
    mesh.cell_data.clear()
    library.add_cells(builder, mesh)
    for tag, members in by_value(tags):
        if tag:
            builder.group(None, as_name(rest[2 * tag - 2]), members)
    return library.finish(builder, mesh)


def _table(content: bytes) -> list[list[str]]:
    lines = re.sub(r"#.*", "", as_text(content)).split("\n")
    return [line.split() for line in lines if line.strip()]


def _written(rows: Iterable[list[str]]) -> str:
    return "".join(" ".join(row) + "\n" for row in rows)


def read_tetgen(source: Source) -> MeshFile:
    """Return the mesh of a .node and an .ele file, with the markers of the .face file."""
    paths = {end: plain(source.path).with_suffix(end) for end in (".node", ".ele", ".face")}
    nodes = _table(source.other(paths[".node"]))
    cells = _table(source.other(paths[".ele"]))
    if len(nodes) < 2 or len(cells) < 2:
        raise InputError("the .node or the .ele file is empty.")
    source.copy(".node", _written(nodes))
    mesh = library.load("tetgen", source.copy(".ele", _written(cells)))
    builder = Builder()
    library.add_cells(builder, mesh)
    if "tetgen:ref" in mesh.cell_data:
        for tag, members in by_value(library.tags_in(mesh, "tetgen:ref")):
            builder.group(tag, "", members)
    heading, *faces = _table(source.other(paths[".face"])) if paths[".face"].exists() else [[]]
    if heading[1:2] == ["1"]:
        if int(heading[0]) != len(faces):
            raise InputError("the .face file holds more or less than it announces.")
        words = [word for face in faces for word in face[1:5]]
        rows = parse_words(words, int, "the .face file").reshape(len(faces), 4)
        places = builder.add("triangle", rows[:, :3] - int(nodes[1][0]))
        for tag, members in by_value(rows[:, 3]):
            builder.group(tag, "", places[members])
    return library.finish(builder, mesh)


def read_flac3d(source: Source) -> MeshFile:
    """Return the mesh of a FLAC3D grid, with its groups of zones and of faces."""
    mesh = library.load("flac3d", source.copy(".f3grid"))
    builder = Builder()
    library.add_cells(builder, mesh)
    for key, parts in mesh.cell_sets.items():  # "zone:name:slot", counted through all blocks.
        builder.group(None, key.partition(":")[2].rpartition(":")[0], joined(parts))
    return library.finish(builder, mesh)


def read_kratos(source: Source) -> MeshFile:
    """Return the mesh of a model part. meshio takes the nodes to count from 1."""
    text = re.sub(r"//.*", "", source.text())
    bodies = re.findall(r"(?s)Begin Nodes(.*?)End Nodes", text)
    numbers = parse_words("".join(bodies).split()[::4], int, "the section Nodes")
    if len(bodies) != 1 or not np.array_equal(numbers, np.arange(1, len(numbers) + 1)):
        raise InputError("its nodes must stand in one section, numbered 1, 2, 3 and so on.")
    lines = (line.split() for line in text.split("\n") if line.strip())
    mesh = library.load("mdpa", source.copy(".mdpa", _written(lines)), harmless="tag data")
    lost = (_GROUPS_LOST.format("sub model parts"),) if "SubModelPart" in text else ()
    return library.tagged(mesh, notes=lost)


def read_permas(source: Source) -> MeshFile:
    """Return the mesh of a PERMAS file."""
    text = source.text()
    if text.upper().count("$COOR") != 1 or "$FIN" not in text.upper():
        raise InputError("it must have one $COOR, and end with $FIN. Is it cut off?")
    lost = (_GROUPS_LOST.format("sets"),) if re.search(r"(?i)\$[EN]SET", text) else ()
    return library.tagged(library.load("permas", source.copy(".post", text)), notes=lost)


def read_tecplot(source: Source) -> MeshFile:
    """Return the mesh of a Tecplot text file. meshio reads only its first zone."""
    text = source.text()
    if len(re.findall(r"(?im)^\s*ZONE\b", text)) != 1:
        raise InputError("it must hold one zone.")
    return with_tags(library.load("tecplot", source.copy(".dat", text)))


def read_ugrid(source: Source) -> MeshFile:
    """Return the mesh of a UGRID file. The last but one suffix tells how it is coded."""
    coding = "".join(plain(source.path).suffixes[-2:-1]).lower()
    return library.tagged(library.load("ugrid", source.copy(f"{coding}.ugrid")), "ugrid:ref")


def read_avs(source: Source) -> MeshFile:
    """Return the mesh of an AVS UCD file. The materials are its tags."""
    # meshio's reader takes its own blocks for pairs when it comes to the cell arrays.
    with meshio.replaced("avs block", lambda *pair: pair):
        mesh = library.load("avsucd", source.copy(".avs", source.text()))
    return library.tagged(mesh, "avsucd:material")


def read_plain(kind: str, source: Source) -> MeshFile:
    """Return the mesh of a format of which meshio knows no groups."""
    return with_tags(library.load(kind, source.copy(f".{kind}")))
