"""Read Gmsh's MSH 1, 2 and 4, ASCII or binary.

Gmsh's own library is not used, because it runs a file that is not a mesh as a script.
"""

import re

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.readers.gmsh import version_2, version_4
from dgapost.mesh.readers.gmsh.completion import complete
from dgapost.mesh.readers.gmsh.elements import LOOKALIKES, Elements
from dgapost.mesh.readers.gmsh.names import read_names, without_partitions
from dgapost.mesh.readers.gmsh.sections import Section, split
from dgapost.mesh.readers.gmsh.views import add_arrays
from dgapost.mesh.record import Block, MeshFile
from dgapost.notes import UNJOINED
from dgapost.text import as_utf8

PERIODIC = (
    "The mesh file's $Periodic section is ignored: the sides that it pairs are not joined, and "
    f"each takes its own boundary condition. {UNJOINED}"
)


def looks_like(content: bytes) -> bool:
    """Tell whether a file starts as an MSH file of any version does."""
    heading = rb"(?:\A|[\r\n])[ \t]*\$(?:MeshFormat|NOD|NOE)\s"
    return re.search(heading, as_utf8(content)[:65536]) is not None


def _named(sections: list[Section], *names: str) -> list[Section]:
    return [section for section in sections if section.name in names]


def _nodes(sections: list[Section]) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes' numbers, ascending, and their coordinates. A node may be repeated."""
    parts = [
        (version_4 if section.format.version >= 4 else version_2).read_nodes(section)
        for section in _named(sections, "Nodes", "ParametricNodes")
    ]
    numbers, points = (np.concatenate(column) for column in zip(*parts))
    distinct, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    moved = (first[inverse] != np.arange(len(numbers))) & (points != points[first][inverse]).any(1)
    if moved.any():
        raise InputError(
            f"two nodes in different places have the same number, {numbers[moved][0]}."
        )
    return distinct, points[first]


def _elements(sections: list[Section]) -> list[Elements]:
    entities = version_4.Entities(sections)
    elements = []
    for section in _named(sections, "Elements"):
        read = entities.read_elements if section.format.version >= 4 else version_2.read_elements
        elements += read(section)
    entities.require_all_partitions()
    return elements


def _rows(numbers: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the places of some nodes among the ascending numbers of all."""
    if not len(numbers):
        raise InputError("the file has elements, but no nodes.")
    gapless = int(numbers[-1]) - int(numbers[0]) == len(numbers) - 1
    rows = nodes - numbers[0] if gapless else np.searchsorted(numbers, nodes)
    missing = nodes[numbers.take(rows, mode="clip") != nodes]
    if missing.size:
        raise InputError(f"an element uses the node {missing[0]}, which the file lacks.")
    return rows


def _is_periodic(section: Section) -> bool:
    """Tell whether the section starts with a count other than 0."""
    if section.format.order and section.format.version >= 4:
        return any(section.body[: 4 if section.format.version == 4 else section.format.size])
    return section.body.split(maxsplit=1)[:1] not in ([], [b"0"])


def read_gmsh(content: bytes) -> MeshFile:
    """Return the mesh of an MSH file."""
    content = as_utf8(content)
    if not looks_like(content):
        raise InputError("this is not a Gmsh mesh: it has no $MeshFormat. Mesh a .geo file first.")
    sections = version_4.with_true_sizes(split(content))
    for names in ("Nodes", "ParametricNodes"), ("Elements",):
        if not _named(sections, *names):
            raise InputError(f"the file has no section ${names[0]}. Is it cut off?")
    numbers, points = _nodes(sections)
    mesh = MeshFile(points, [])
    elements = _elements(sections)
    group_names = read_names(_named(sections, "PhysicalNames"), elements, mesh.notes)
    elements, mesh.names = without_partitions(elements, group_names)
    mesh.blocks = [Block(part.shape, part.tags, _rows(numbers, part.nodes)) for part in elements]
    if any(map(_is_periodic, _named(sections, "Periodic"))):
        mesh.notes.append(PERIODIC)
    add_arrays(mesh, sections, numbers, elements)
    for part, block in zip(elements, mesh.blocks):
        if part.kind in LOOKALIKES:
            complete(mesh, block)
    mesh.notes = list(dict.fromkeys(mesh.notes))
    return mesh
