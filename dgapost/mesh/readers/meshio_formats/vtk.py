"""Read VTK's unstructured grids, legacy and XML. Their tags are a cell array of integers."""

import re
from typing import Any

import numpy as np

from dgapost.errors import InputError
from dgapost.internals import meshio
from dgapost.mesh.readers.meshio_formats import library
from dgapost.mesh.readers.source import Source
from dgapost.mesh.readers.tables import is_whole
from dgapost.mesh.readers.tag_names import BOOKKEEPING, TAG_NAME
from dgapost.mesh.record import MeshFile
from dgapost.text import as_utf8


def _choose(single: dict[str, np.ndarray]) -> tuple[str, tuple[str, ...]]:
    """Return the array that holds the tags, or "", and notes. A name that says so comes first."""
    whole = [
        name
        for name, values in single.items()
        if (is_whole(values) & (np.abs(values) < 2.0**31)).all() and not BOOKKEEPING.search(name)
    ]
    if "gmsh:physical" in whole:
        return "gmsh:physical", ()
    named = [name for name in whole if TAG_NAME.search(name)]
    candidates = named or [name for name in whole if single[name].dtype.kind in "iu"]
    if len(candidates) > 1:
        return "", (
            f"The mesh file's tags could be any of the cell arrays {', '.join(candidates[:8])}, so "
            "none is taken. To use one, give it alone the name 'tags'.",
        )
    if named or not candidates:
        return "".join(named), ()
    return candidates[0], (f"The mesh file's cell array '{candidates[0]}' is taken for its tags.",)


def with_tags(mesh: Any) -> MeshFile:
    """Return the record of a mesh that does not say which of its cell arrays holds the tags."""
    single = {
        name: np.concatenate([np.ravel(part) for part in parts])
        for name, parts in mesh.cell_data.items()
        if parts and all(np.size(part) == len(part) for part in parts)
    }
    return library.tagged(mesh, *_choose(single))


def _load(kind: str, source: Source, content: bytes) -> Any:
    with meshio.extended("vtk types", {11: "voxel"}):
        return library.load(kind, source.copy(f".{kind}", content))


def read_vtk(source: Source) -> MeshFile:
    """Return the mesh of a legacy file."""
    content = as_utf8(source.content)
    if re.search(rb"(?i)DATASET\s+POLYDATA", content[:1024]):
        raise InputError("it holds POLYDATA. Save it as an unstructured grid.")
    if re.search(rb"(?i)[\r\n] *ASCII *[\r\n]", content[:1024]):
        content = source.text().encode(errors="replace")
    mesh = _load("vtk", source, content)
    announced = re.search(rb"\nCELL_TYPES +(\d+)", content)
    if announced and int(announced[1]) != sum(map(len, mesh.cells)):
        raise InputError("the file is cut off: it holds fewer cells than it announces.")
    return with_tags(mesh)


def read_vtu(source: Source) -> MeshFile:
    """Return the mesh of an XML file."""
    header, mark, appended = as_utf8(source.content).partition(b"<AppendedData")
    # No mesh depends on a comment, or on the encoding that the file had before.
    header = re.sub(rb"(?s)<!--.*?-->|\A<\?xml[^>]*(?i:utf-16)[^>]*>", b"", header)
    kind = re.search(rb"<VTKFile[^>]*\stype=.(\w+)", header)
    if kind and kind[1] != b"UnstructuredGrid":
        raise InputError(f"it holds a {kind[1].decode()}. Save it as one unstructured grid, .vtu.")
    if header.count(b"<Piece") > 1:  # meshio keeps the last.
        raise InputError("it is in several pieces. Merge them: in ParaView, with Clean to Grid.")
    # The later versions differ only in the order of nodes that are no corners.
    header = re.sub(rb"(<VTKFile[^>]*\sversion=.)2\.\d", rb"\g<1>1.0", header, count=1)
    return with_tags(_load("vtu", source, header + mark + appended))
