"""Read the meshes of ANSYS Fluent. Zones of cells are regions, and zones of faces boundaries.

Fluent lists each face with the cells on its sides. meshio takes those faces for the mesh, so it
reads only the files that it has written itself, which list the nodes of each cell.
"""

import re
from dataclasses import dataclass

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.readers.builder import Builder, joined
from dgapost.mesh.readers.meshio_formats import library
from dgapost.mesh.readers.source import Source
from dgapost.mesh.readers.tables import by_value
from dgapost.mesh.record import SHAPES, MeshFile
from dgapost.text import as_utf8, decode

_NODES, _CELLS, _FACES = 10, 12, 13
_SECTION = re.compile(rb"\(\s*(20|30)?(1[023]|5[89])\s*\(([\s0-9a-fA-F]+)\)\s*(\()?")
_ZONE = re.compile(rb"\(\s*(?:39|45)\s*\(\s*(\d+)\s+[^\s()]+\s+([^\s()]+)")
_FACE_SHAPES = {2: "interval", 3: "triangle", 4: "quadrilateral"}
# A cell's shape, by the corners of its faces in all.
_CELL_SHAPES = {
    **{6: "triangle", 8: "quadrilateral", 12: "tetrahedron"},
    **{16: "pyramid", 18: "prism", 24: "hexahedron"},
}
_POLYHEDRA = "polyhedra and hanging nodes are not supported. Export a mesh without them."


@dataclass
class _Section:
    kind: int
    heading: list[int]
    precision: bytes | None
    body: bytes | None

    @property
    def count(self) -> int:
        return self.heading[2] - self.heading[1] + 1


def _sections(content: bytes) -> list[_Section]:
    sections = []
    at = 0
    while match := _SECTION.search(content, at):
        at = match.end()
        body = None
        if match[4]:
            end = content.find(b"End of Binary Section" if match[1] else b")", at)
            if end < 0:
                raise InputError("the file is cut off.")
            body = content[at:end]
            at = end
        heading = [int(word, 16) for word in match[3].split()]
        sections.append(_Section(int(match[2]), heading, match[1], body))
    return sections


def _binary(section: _Section, dtype: str) -> np.ndarray:
    """Return the values of a binary body. Line ends may stand round them."""
    body = (section.body or b"").rpartition(b")")[0]
    size = np.dtype(dtype).itemsize
    if len(body) % size and body.startswith(b"\n"):
        body = body[1:]
    return np.frombuffer(body, dtype, len(body) // size)


def _points(sections: list[_Section], dim: int) -> np.ndarray:
    parts = []
    first = 1
    for section in sorted(sections, key=lambda section: section.heading[1]):
        if section.precision:
            values = _binary(section, "<f4" if section.precision == b"20" else "<f8")
        else:
            values = np.array((section.body or b"").split(), float)
        width = [*section.heading, dim][4]
        if section.heading[1] != first or len(values) != section.count * width:
            raise InputError(f"the zone {section.heading[0]} of nodes is damaged.")
        parts.append(values.reshape(-1, width))
        first += section.count
    return np.concatenate(parts)


def _faces(section: _Section) -> list[list[int]]:
    """Return each face's nodes and then its two cells, all counted from 1."""
    if section.precision:
        values = _binary(section, "<i4").tolist()
    else:
        values = [int(word, 16) for word in (section.body or b"").split()]
    faces = []
    at = 0
    mixed = section.heading[4] in (0, 5)
    while at < len(values):
        corners = values[at] if mixed else section.heading[4]
        if corners not in _FACE_SHAPES:
            raise InputError(_POLYHEDRA)
        faces.append(values[at + mixed : at + mixed + corners + 2])
        at += mixed + corners + 2
    if at != len(values) or len(faces) != section.count:
        raise InputError(f"the zone {section.heading[0]} holds more or less than it announces.")
    return faces


def _corners(faces: list[list[int]]) -> tuple[str, list[int]]:
    """Return the shape of the cell that has these faces, and its corners in order."""
    total = sum(map(len, faces))
    shape = _CELL_SHAPES.get(total, "")
    nodes = {node for face in faces for node in face}
    if not shape or len(nodes) != SHAPES[shape][1]:
        raise InputError(f"a cell's faces do not close it, or it is of another shape: {_POLYHEDRA}")
    base = (min if shape == "prism" else max)(faces, key=len)
    if len(nodes) == len(base) + 1:
        return shape, [*base, *nodes.difference(base)]
    above = {
        node: other
        for face in faces
        for at, node in enumerate(face)
        for other in (face[at - 1], face[(at + 1) % len(face)])
        if node in base and other not in base
    }
    top = [above[node] for node in base]
    return shape, base + (top[::-1] if shape == "quadrilateral" else top)


def _from_faces(content: bytes, sections: list[_Section]) -> MeshFile:
    if any(section.kind not in (_NODES, _CELLS, _FACES) for section in sections):
        raise InputError(_POLYHEDRA)
    builder = Builder()
    names = {int(zone): decode(name) for zone, name in _ZONE.findall(content)}
    zones = [section for section in sections if section.heading[0]]
    around: dict[int, list[list[int]]] = {}
    for zone in (zone for zone in zones if zone.kind == _FACES):
        faces = _faces(zone)
        members = []
        for face in faces:
            for cell in face[-2:]:
                around.setdefault(cell, []).append(face[:-2])
        for width, at in by_value(np.array([len(face) for face in faces])):
            rows = np.array([faces[index] for index in at])
            members.append(builder.add(_FACE_SHAPES[width - 2], rows[:, :-2] - 1))
        builder.group(zone.heading[0], names.get(zone.heading[0], ""), joined(members))
    around.pop(0, None)
    cell_zones = [zone for zone in zones if zone.kind == _CELLS]
    totals = [s.count for s in sections if s.kind == _CELLS and not s.heading[0]]
    if {*totals, sum(zone.count for zone in cell_zones)} != {len(around)} or not around:
        raise InputError("its faces do not enclose the cells that it announces. Is it cut off?")
    for zone in cell_zones:
        by_shape: dict[str, list[list[int]]] = {}
        for cell in range(zone.heading[1], zone.heading[2] + 1):
            shape, corners = _corners(around[cell])
            by_shape.setdefault(shape, []).append(corners)
        members = [builder.add(shape, np.array(rows) - 1) for shape, rows in by_shape.items()]
        builder.group(zone.heading[0], names.get(zone.heading[0], ""), joined(members))
    nodes = [zone for zone in zones if zone.kind == _NODES and zone.body is not None]
    return builder.finish(_points(nodes, builder.dim))


def read_ansys(source: Source) -> MeshFile:
    """Return the mesh of a file."""
    content = as_utf8(source.content)
    sections = _sections(content)
    if any(section.kind == _FACES for section in sections):
        return _from_faces(content, sections)
    if not any(section.kind == _CELLS and section.body for section in sections):
        raise InputError("it holds neither faces nor the nodes of cells. Is it cut off?")
    mesh = library.load("ansys", source.copy(".msh", content), harmless="Zone specification")
    totals = {s.count for s in sections if s.kind == _CELLS and not s.heading[0]}
    if totals - {sum(map(len, mesh.cells))}:
        raise InputError("it does not hold the cells that it announces. Is it cut off?")
    return library.tagged(mesh)
