"""Parse Gmsh's MSH 2.2 and 4.1, ASCII or binary, into nodes and blocks of elements.

Gmsh's own library is not used, because it runs a file that is not a mesh as a script.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.record import Block, MeshFile
from dgapost.text import as_utf8, decode

# Gmsh's type number: shape, nodes.
ELEMENTS = {
    number: (shape, nodes)
    for shape, types in {
        "point": {15: 1},
        "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
        "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
        "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16, 37: 25, 38: 36},
        "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
        "hexahedron": {5: 8, 17: 20, 12: 27},
        "prism": {6: 6, 18: 15, 13: 18},
        "pyramid": {7: 5, 19: 13, 14: 14},
    }.items()
    for number, nodes in types.items()
}


@dataclass
class GmshFile:
    """A parsed file. A block is a shape, its physical tags, and each element's node numbers."""

    names: dict[tuple[int, int], str] = field(default_factory=dict)
    numbers: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    blocks: list[tuple[str, tuple[int, ...], np.ndarray]] = field(default_factory=list)


class _Numbers:
    """The numbers of one section. Kinds are ``int``, ``size`` and ``real``."""

    def __init__(self, section: str, body: bytes, binary: dict[str, str] | None) -> None:
        self._section, self._body, self._binary, self._at = section, body, binary, 0
        if binary is None:
            try:
                self._values = np.array(body.split(), float)
            except ValueError as error:
                raise self.damaged(str(error).replace("b'", "'")[:80]) from None

    def damaged(self, reason: str) -> InputError:
        return InputError(f"the section ${self._section} is damaged: {reason}.")

    def table(self, rows: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """Read records that consist of so many values of each kind."""
        if rows < 0 or not all(0 <= width <= len(self._body) for _, width in columns):
            raise self.damaged("a count is impossible")
        if self._binary is None:
            ends = np.cumsum([width for _, width in columns])
            block = self._values[self._advance(rows * int(ends[-1]), len(self._values))]
            parts = np.split(block.reshape(rows, ends[-1]), ends[:-1], axis=1)
        else:
            record = np.dtype([("", self._binary[kind], (width,)) for kind, width in columns])
            span = self._advance(rows * record.itemsize, len(self._body))
            block = (
                np.frombuffer(self._body[span], record) if record.itemsize else np.zeros(1, record)
            )
            parts = [block[name] for name in record.names or ()]
        return [
            part if kind == "real" else self._whole(part) for part, (kind, _) in zip(parts, columns)
        ]

    def row(self, kind: str, count: int) -> list[int]:
        return self.table(1, (kind, count))[0][0].tolist()

    def text_count(self) -> int:
        """Read a count that version 2.2 writes as text even in a binary file."""
        if self._binary is None:
            return self.row("size", 1)[0]
        line = re.match(rb"\s*(\d{1,18})\r?\n", self._body)
        if line is None:
            raise self.damaged("it does not start with a count")
        self._at = line.end()
        return int(line[1])

    def rest(self) -> np.ndarray:
        """Read all that is left, as integers."""
        if self._binary is None:
            return self.table(len(self._values) - self._at, ("int", 1))[0].ravel()
        return self.table((len(self._body) - self._at) // 4, ("int", 1))[0].ravel()

    def finish(self) -> None:
        left = self._body[self._at :].strip() if self._binary else self._values[self._at :]
        if len(left):
            raise self.damaged("it holds more than it announces")

    def _advance(self, count: int, available: int) -> slice:
        if self._at + count > available:
            raise self.damaged("it holds less than it announces")
        self._at += count
        return slice(self._at - count, self._at)

    def _whole(self, values: np.ndarray) -> np.ndarray:
        if not ((np.abs(values) < 2**53) & (values == np.round(values))).all():
            raise self.damaged("a count or a tag is not a whole number")
        return values.astype(np.int64)


def _sections(content: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    at, heading = 0, re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?(?:\n|\Z)", re.MULTILINE)
    while start := heading.search(content, at):
        name = start[1].decode()
        end = content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise InputError(f"the file is cut off: the section ${name} has no $End{name}.")
        if name in sections and name in ("Nodes", "Elements"):
            raise InputError(f"the section ${name} stands twice. Save the mesh again in Gmsh.")
        sections[name] = content[start.end() : end]
        at = end + 1
    return sections


def _header(body: bytes) -> tuple[bool, dict[str, str] | None]:
    """Tell whether the version is 2, and give the types of a binary file."""
    line, _, marker = body.lstrip().partition(b"\n")
    words = line.decode("ascii", "replace").split()
    if len(words) != 3 or words[1] not in ("0", "1") or words[2] not in ("4", "8"):
        raise InputError("the section $MeshFormat is damaged.")
    if words[0] not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"MSH version {words[0]} is not supported. Save it as 4.1 or 2.2.")
    order = "<" if marker.startswith(b"\1") else ">"
    types = {"int": order + "i4", "size": f"{order}i{words[2]}", "real": order + "f8"}
    return words[0] != "4.1", types if words[1] == "1" else None


def _names(body: bytes) -> dict[tuple[int, int], str]:
    lines = [line for line in decode(body).split("\n") if line.strip()][1:]
    found = [re.fullmatch(r'\s*([0-3])\s+(-?\d{1,9})\s+"(.*)"\s*', line) for line in lines]
    if not all(found):
        raise InputError(f"the section $PhysicalNames is damaged: {lines[found.index(None)][:60]}")
    return {(int(line[1]), abs(int(line[2]))): line[3] for line in found if line}


def _element(number: int) -> tuple[str, int]:
    if number not in ELEMENTS:
        raise InputError(f"Gmsh's element type {number} is not supported.")
    return ELEMENTS[number]


def _elements_2(file: GmshFile, numbers: _Numbers, binary: bool) -> None:
    remaining = numbers.text_count()
    values = numbers.rest()
    at = 0
    runs: dict[int, list[np.ndarray]] = {}
    while remaining > 0:
        if at + 3 > len(values):
            raise numbers.damaged("it holds less than it announces")
        if binary:  # A heading "type count tags", then rows "number tags... nodes...".
            (kind, count, tags), at, lead = values[at : at + 3].tolist(), at + 3, 1
        else:  # Rows "number type tags tags... nodes...": take all that are alike.
            (kind, tags), count, lead = values[at + 1 : at + 3].tolist(), min(remaining, 4096), 3
        width = lead + max(tags, 0) + _element(kind)[1]
        fitting = min(count, (len(values) - at) // width)
        if tags < 0 or fitting < (max(count, 1) if binary else 1):
            raise numbers.damaged("it holds less than it announces")
        rows = values[at : at + fitting * width].reshape(fitting, width)
        if not binary:
            rows = rows[np.logical_and.accumulate((rows[:, 1:3] == (kind, tags)).all(axis=1))]
        physical = rows[:, lead] if tags else np.zeros(len(rows), np.int64)
        runs.setdefault(kind, []).append(np.column_stack([physical, rows[:, lead + tags :]]))
        at, remaining = at + rows.size, remaining - len(rows)
    if at != len(values) or remaining:
        raise numbers.damaged("it holds more than it announces")
    for kind, parts in runs.items():
        rows = np.concatenate(parts)
        for tag in np.unique(rows[:, 0]).tolist():
            groups = (abs(tag),) if tag else ()
            file.blocks.append((_element(kind)[0], groups, rows[rows[:, 0] == tag, 1:]))


def _entities_4(numbers: _Numbers) -> dict[tuple[int, int], tuple[int, ...]]:
    physical = {}
    for dim, count in enumerate(numbers.row("size", 4)):
        for _ in range(count):
            (tag,) = numbers.row("int", 1)
            numbers.row("real", 6 if dim else 3)
            physical[dim, tag] = tuple(map(abs, numbers.row("int", *numbers.row("size", 1))))
            if dim:
                numbers.row("int", *numbers.row("size", 1))
    numbers.finish()
    return physical


def _nodes_4(file: GmshFile, numbers: _Numbers) -> None:
    tags, points = [file.numbers], [file.points]
    for _ in range(numbers.row("size", 4)[0]):
        dim, _, parametric = numbers.row("int", 3)
        (count,) = numbers.row("size", 1)
        tags.append(numbers.table(count, ("size", 1))[0].ravel())
        points.append(numbers.table(count, ("real", 3 + abs(dim * parametric)))[0][:, :3])
    file.numbers, file.points = np.concatenate(tags), np.concatenate(points)


def looks_like(content: bytes) -> bool:
    """Tell whether a file starts as an MSH file of any version does."""
    heading = rb"(?:\A|[\r\n])[ \t]*\$(?:MeshFormat|NOD|NOE)\s"
    return re.search(heading, as_utf8(content)[:65536]) is not None


def parse(content: bytes) -> GmshFile:
    """Parse the content of a file."""
    if b"$MeshFormat" not in content[:65536]:
        raise InputError("this is not a Gmsh mesh: it has no $MeshFormat. Mesh a .geo file first.")
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    sections = _sections(content)
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise InputError(f"the file has no section ${name}. Is it cut off?")
    if "PartitionedEntities" in sections:
        raise InputError("the mesh is partitioned. Save it whole; dgapost partitions it itself.")
    old, binary = _header(sections["MeshFormat"])
    file = GmshFile(_names(sections.get("PhysicalNames", b"")))
    nodes, elements = (_Numbers(name, sections[name], binary) for name in ("Nodes", "Elements"))
    if old:
        tags, file.points = nodes.table(nodes.text_count(), ("int", 1), ("real", 3))
        file.numbers = tags.ravel()
        _elements_2(file, elements, binary is not None)
    else:
        physical = {}
        if "Entities" in sections:
            physical = _entities_4(_Numbers("Entities", sections["Entities"], binary))
        _nodes_4(file, nodes)
        for _ in range(elements.row("size", 4)[0]):
            dim, entity, kind = elements.row("int", 3)
            shape, width = _element(kind)
            (rows,) = elements.table(elements.row("size", 1)[0], ("size", 1 + width))
            file.blocks.append((shape, physical.get((dim, entity), ()), rows[:, 1:]))
    nodes.finish()
    elements.finish()
    return file


def read_gmsh(content: bytes) -> MeshFile:
    """Return the mesh of an MSH file."""
    file = parse(content)
    numbers, rows = np.unique(file.numbers, return_index=True)
    if len(numbers) < len(file.numbers):
        raise InputError("two nodes have the same number.")

    def renumber(nodes: np.ndarray) -> np.ndarray:
        missing = nodes[~np.isin(nodes, numbers)]
        if missing.size:
            raise InputError(f"an element uses the node {missing[0]}, which the file lacks.")
        return np.searchsorted(numbers, nodes)

    blocks = [Block(shape, tags, renumber(nodes)) for shape, tags, nodes in file.blocks]
    return MeshFile(file.points[rows], blocks, file.names)
