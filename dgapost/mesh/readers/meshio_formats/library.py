"""Call one of meshio's readers, and take over its cells."""

import contextlib
import io
import re
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from dgapost.errors import InputError
from dgapost.internals import meshio
from dgapost.mesh.readers.builder import Builder, joined
from dgapost.mesh.readers.tables import by_value
from dgapost.mesh.record import MeshFile

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "pixel": "quadrilateral",
    "tetra": "tetrahedron",
    "pyramid": "pyramid",
    "wedge": "prism",
    "hexahedron": "hexahedron",
    "voxel": "hexahedron",
}
_POLYGONS = {3: "triangle", 4: "quadrilateral"}
_BY_ROWS = [0, 1, 3, 2, 4, 5, 7, 6]
# Types that meshio's readers can meet and its tables lack, with their dimension and nodes.
_UNLISTED = {
    "pixel": (2, 4),
    "voxel": (3, 8),
    "triangle7": (2, 7),
    "wedge15": (3, 15),
    "pyramid13": (3, 13),
}


def unchecked(points: np.ndarray, cells: list[Any], **data: Any) -> SimpleNamespace:
    """Stand in for ``meshio.Mesh``, which refuses an array that some cells lack."""
    blocks = [SimpleNamespace(type=kind, data=nodes) for kind, nodes in cells]
    return SimpleNamespace(points=points, cells=blocks, **data)


def load(kind: str, path: Path, harmless: str = r"(?!)") -> Any:
    """Return meshio's mesh. It warns where it skips something, so a warning is an error.

    Args:
        kind: meshio's name for the format.
        path: A copy of the file.
        harmless: A pattern for the warnings about what is no part of the mesh.
    """
    dimensions = {name: dim for name, (dim, _) in _UNLISTED.items()}
    widths = {name: nodes for name, (_, nodes) in _UNLISTED.items()}
    with (
        meshio.extended("dimensions", dimensions),
        meshio.extended("nodes of a cell", widths),
        contextlib.redirect_stderr(io.StringIO()) as printed,
    ):
        mesh = meshio.reader(kind)(str(path))
    plain = re.sub(r"\x1b\[[\d;]*m", "", printed.getvalue())
    for warning in (" ".join(text.split()) for text in re.split(r"(?m)^Warning:", plain)[1:]):
        if not re.search(harmless, warning):
            raise InputError(f"a part of it cannot be read: {warning[:160].rstrip('.')}.")
    return mesh


def shaped(kind: str, nodes: np.ndarray) -> tuple[str, np.ndarray]:
    """Return the shape of one of meshio's types, and the nodes with the corners in order."""
    nodes = nodes if kind.startswith("polyhedron") else np.asarray(nodes)
    name = kind.lower().removeprefix("vtk_lagrange_")
    if name == "polygon" and nodes.shape[1] in _POLYGONS:
        return _POLYGONS[nodes.shape[1]], nodes
    shape = next((shape for start, shape in _SHAPES.items() if name.startswith(start)), None)
    if shape is None:
        raise InputError(f"cells of the type {kind} are not supported. Split them into simplices.")
    return shape, nodes[:, _BY_ROWS[: nodes.shape[1]]] if name in ("pixel", "voxel") else nodes


def numeric(arrays: Mapping[str, Any], rows: int) -> dict[str, np.ndarray]:
    """Keep the arrays of numbers that have so many rows. One column becomes a vector."""
    converted = {name: np.asarray(values) for name, values in arrays.items()}
    return {
        name: values.reshape(rows) if values.size == rows else values
        for name, values in converted.items()
        if values.dtype.kind in "iuf" and values.shape[:1] == (rows,)
    }


def add_cells(builder: Builder, mesh: Any) -> list[np.ndarray]:
    """Add meshio's blocks of cells with their arrays, and return the places of each."""
    places = []
    for at, block in enumerate(mesh.cells):
        arrays = {name: values[at] for name, values in mesh.cell_data.items()}
        shape, nodes = shaped(block.type, block.data)
        places.append(builder.add(shape, nodes, numeric(arrays, len(nodes))))
    return places


def tags_in(mesh: Any, array: str) -> np.ndarray:
    """Return a cell array of whole numbers, for all blocks."""
    return joined([np.ravel(values).astype(np.int64) for values in mesh.cell_data[array]])


def finish(builder: Builder, mesh: Any) -> MeshFile:
    """Return the record, with meshio's points and their arrays."""
    points = np.asarray(mesh.points)
    if points.dtype != np.float32:  # Later checks allow for the round-off of that type.
        points = points.astype(np.float32 if points.dtype.str[1:] == "f4" else float)
    return builder.finish(points, numeric(mesh.point_data, len(points)))


def tagged(mesh: Any, array: str = "", notes: tuple[str, ...] = ()) -> MeshFile:
    """Return the record of a mesh whose tags, if it has any, are one cell array."""
    builder = Builder()
    builder.notes += notes
    add_cells(builder, mesh)
    if array in mesh.cell_data:
        for tag, members in by_value(tags_in(mesh, array)):
            builder.group(tag, "", members)
    return finish(builder, mesh)
