"""Read Exodus II. meshio gives the nodes and the blocks, and drops their numbers and side sets."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dgapost.errors import InputError
from dgapost.internals import meshio
from dgapost.mesh.readers.builder import Builder
from dgapost.mesh.readers.meshio_formats import library
from dgapost.mesh.readers.source import Source
from dgapost.mesh.record import MeshFile
from dgapost.text import decode

_SIDES = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4], [0, 3, 2, 1]],
    "prism": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "hexahedron": [
        *([0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6]),
        *([0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]),
    ],
}
# A type counts by its first three letters.
_TYPES = {
    **dict.fromkeys(("SPH", "CIR", "NOD"), "vertex"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "line"),
    **dict.fromkeys(("QUA", "SHE"), "quad"),
    **{"TRI": "triangle", "TET": "tetra", "PYR": "pyramid", "WED": "wedge", "HEX": "hexahedron"},
}


def _opened(path: Path) -> Any:
    import netCDF4

    file = netCDF4.Dataset(path)
    file.set_auto_mask(False)
    file.set_auto_chartostring(False)
    return file


def _require_whole(content: bytes, file: Any) -> None:
    """Refuse a classic netCDF file that is cut off. Its library reads zeros past the end."""
    if not content.startswith(b"CDF"):
        return
    from scipy.io import netcdf_file

    try:
        if sum(data.size * data.dtype.itemsize for data in file.variables.values()) > len(content):
            raise ValueError
        if content[3] in (1, 2):
            netcdf_file(io.BytesIO(content)).close()
    except ValueError:
        raise InputError("the file is cut off.") from None


def _names(file: Any, variable: str) -> list[str]:
    rows = file[variable][:] if variable in file.variables else ()
    return [decode(row.tobytes().partition(b"\0")[0]).strip() for row in rows]


def _entries(file: Any, prefix: str, data: str) -> Iterator[tuple[int, int | None, str]]:
    """Yield the blocks or the sets that are not empty: position from 1, number and name."""
    names = dict(enumerate(_names(file, f"{prefix}_names"), 1))
    listed = file[f"{prefix}_prop1"][:].tolist() if f"{prefix}_prop1" in file.variables else []
    numbers = dict(enumerate(listed, 1))
    ends = (key.removeprefix(data) for key in file.variables if key.startswith(data))
    for at in sorted(int(end) for end in ends if end.isdecimal()):
        yield at, numbers.get(at), names.get(at, "")


def _type(block: Any) -> str:
    kind = block.elem_type.upper()
    if kind[:3] not in _TYPES or kind.startswith("HEXSHELL"):
        raise InputError(f"the element type {kind} is not supported.")
    return "line" if kind[:3] == "SHE" and block.shape[1] < 4 else _TYPES[kind[:3]]


def _values(file: Any, names: str, pattern: str) -> dict[str, np.ndarray]:
    """Return variables at the first time. A block may lack some."""
    keys = {name: pattern.format(at) for at, name in enumerate(_names(file, names), 1)}
    return {
        name: file[key][0] for name, key in keys.items() if key in file.variables and len(file[key])
    }


def _side_set(file: Any, at: int) -> np.ndarray:
    """Return a row of elements and a row of their sides, both counted from 0."""
    return np.array([file[f"{key}_ss{at}"][:] for key in ("elem", "side")], np.int64) - 1


def _as_shells(file: Any, corners: np.ndarray) -> bool:
    """Tell whether the edges of triangles in space are their sides 3 to 5, as the format says.

    Some writers count them from 1. Where both fit, the right way puts more on the boundary.
    ``corners`` has a row for each element, of -1 for one that is no triangle.
    """
    sets = [_side_set(file, at) for at, _, _ in _entries(file, "ss", "elem_ss")]
    members, sides = np.hstack([np.zeros((2, 0), np.int64), *sets])
    on_triangle = corners[:, 0].take(members, mode="clip") >= 0
    members = members[on_triangle]
    sides = sides[on_triangle]
    if not len(sides) or (sides != 2).any():
        return bool((sides > 2).any())
    edges = np.sort(corners[:, _SIDES["triangle"]], axis=2).reshape(-1, 2)
    _, edge, count = np.unique(edges, axis=0, return_inverse=True, return_counts=True)
    outer = (count[edge] == 1).reshape(-1, 3)
    return bool(outer[members, 0].sum() >= outer[members, 2].sum())


def _add_sets(file: Any, builder: Builder, is_shell: np.ndarray) -> None:
    for at, tag, name in _entries(file, "ss", "elem_ss"):
        members, sides = _side_set(file, at)
        shell = is_shell.take(members, mode="clip")  # Its first two sides are its faces.
        face = shell & (sides < 2)
        if builder.dim == 3:
            builder.group(tag, name, members[face])
        builder.group(tag, name, members[~face], (sides - 2 * shell)[~face])
    for at, tag, name in _entries(file, "ns", "node_ns"):
        builder.node_set(tag, name, file[f"node_ns{at}"][:].astype(np.int64) - 1)


def read_exodus(source: Source) -> MeshFile:
    """Return the mesh of an Exodus file."""
    path = source.copy(".e")
    with _opened(path) as file:
        _require_whole(source.content, file)
        stored = [key for key in file.variables if key.startswith("connect")]
        types = {file[key].elem_type.upper(): _type(file[key]) for key in stored}
    # meshio guesses at vectors among the variables, and misplaces those that a block lacks.
    with (
        meshio.replaced("exodus mesh", library.unchecked),
        meshio.replaced("exodus vectors", lambda names: ([], [], [])),
        meshio.extended("exodus types", types),
    ):
        mesh = library.load("exodus", path, harmless="time data")
    with _opened(path) as file:
        return _record(file, mesh, dict(zip(stored, mesh.cells)))


def _record(file: Any, mesh: Any, blocks: dict[str, Any]) -> MeshFile:
    builder = Builder(_SIDES)
    is_shell = [np.zeros(0, bool)]
    triangles = [np.zeros((0, 3), np.int64)]
    for at, tag, name in _entries(file, "eb", "connect"):
        block = blocks[f"connect{at}"]
        kind = file[f"connect{at}"].elem_type.upper()
        arrays = _values(file, "name_elem_var", f"vals_elem_var{{}}eb{at}")
        members = builder.add(*library.shaped(block.type, block.data), arrays)
        builder.group(tag, name, members)
        is_shell.append(np.full(len(members), kind.startswith("SHELL")))
        triangles.append(np.full((len(members), 3), -1))
        if block.type == "triangle":
            triangles[-1] = np.asarray(block.data[:, :3], np.int64)
    shells = np.concatenate(is_shell)
    corners = np.concatenate(triangles)
    if len(file.dimensions["num_dim"]) == 3 and (builder.dim == 3 or _as_shells(file, corners)):
        shells |= corners[:, 0] >= 0
    _add_sets(file, builder, shells)
    mesh.point_data = _values(file, "name_nod_var", "vals_nod_var{}")
    if "vals_nod_var" in file.variables:
        mesh.point_data = dict(zip(_names(file, "name_nod_var"), file["vals_nod_var"][0]))
    if "time_step" in file.dimensions and len(file.dimensions["time_step"]) > 1:
        builder.notes.append("The mesh file's arrays are those of its first time step.")
    mesh.points = np.ma.filled(mesh.points, np.nan)
    return library.finish(builder, mesh)
