"""Cut an MSH file into its sections, and read the numbers of one, in ASCII or binary."""

import re
import struct
from dataclasses import dataclass

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.readers.tables import is_whole, parse_numbers

DATA = ("NodeData", "ElementData", "ElementNodeData")
_VERSION_1 = {"NOD": "Nodes", "NOE": "Nodes", "ELM": "Elements"}
_HEADING = re.compile(rb"^[ \t]*\$(\w{1,80})[ \t]*\r?(?:\n|\Z)", re.MULTILINE)
_LESS, _MORE = "it holds less than it announces", "it holds more than it announces"
_FRACTION = "a count or a tag is not a whole number"


@dataclass(frozen=True)
class Format:
    """How a section is written.

    Attributes:
        version: 1, 2, 4 or 4.1. The versions 2.x are read alike.
        order: The byte order, "<" or ">", or "" for ASCII.
        size: The bytes of a binary count.
    """

    version: float
    order: str = ""
    size: int = 8


@dataclass(frozen=True)
class Section:
    """What stands between a heading and its end. The body is empty if the end is missing."""

    name: str
    body: bytes
    format: Format

    def damaged(self, reason: str) -> InputError:
        """Return the error for a fault in this section."""
        return InputError(f"the section ${self.name} is damaged: {reason}.")


def _format(body: bytes) -> Format:
    line, _, marker = body.lstrip().partition(b"\n")
    words = re.fullmatch(rb"(\d{1,3}(?:\.\d{0,20})?)\s+([01])\s+(\d{1,2})\s*", line)
    if words is None:
        raise InputError("the section $MeshFormat is damaged.")
    version = float(words[1])
    if not (1 <= version < 3 or version in (4, 4.1)):
        raise InputError(f"MSH version {version:g} is not supported. Save it as 4.1 or 2.2.")
    version = int(version) if version < 3 else version
    if words[2] == b"0":
        return Format(version)
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(marker[:4])
    if order is None or words[3] not in (b"4", b"8") or version == 1:
        raise InputError("the section $MeshFormat is damaged: it does not start a binary file.")
    return Format(version, order, int(words[3]))


def split(content: bytes) -> list[Section]:
    """Return the sections in their order. One that is repeated word for word counts once."""
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    sections = []
    current = Format(1)
    at = 0
    endless: set[str] = set()
    while start := _HEADING.search(content, at):
        name = start[1].decode()
        at = start.end()
        if name.lower().startswith("end"):
            raise InputError(f"the file is damaged: ${name} ends a section that does not start.")
        ending = f"$END{name}" if name in _VERSION_1 else f"$End{name}"
        end = -1 if name in endless else content.find(ending.encode(), at)
        if end >= 0:
            body = content[at:end]
            at = end + 1
        elif name in DATA:
            body = b""
            endless.add(name)
        else:
            raise InputError(f"the file is cut off: the section ${name} has no {ending}.")
        if name == "MeshFormat":
            current = _format(body)
        elif name in _VERSION_1:
            sections.append(Section(_VERSION_1[name], body, Format(1)))
        else:
            sections.append(Section(name, body, current))
    return list(dict.fromkeys(sections))


class Numbers:
    """The numbers of one section, read from its start. Kinds are ``int``, ``size`` and ``real``."""

    def __init__(self, section: Section) -> None:
        self.section = section
        self._body = section.body
        self._at = 0
        self._order = section.format.order
        self.binary = bool(self._order)
        self._codes = {"int": "i", "size": "q" if section.format.size == 8 else "i", "real": "d"}
        try:
            self._values = parse_numbers(b"" if self.binary else section.body)
        except ValueError as error:
            raise section.damaged(str(error).replace("b'", "'")[:80]) from None

    def row(self, kind: str, count: int) -> list[int]:
        """Read a few whole numbers."""
        start = self.skip(kind, count)
        if self.binary:
            code = f"{self._order}{count}{self._codes[kind]}"
            return list(struct.unpack_from(code, self._body, start))
        values = self._values[start : self._at].tolist()
        if not all(value.is_integer() and abs(value) < 2**53 for value in values):
            raise self.section.damaged(_FRACTION)
        return [int(value) for value in values]

    def count(self, kind: str = "size") -> int:
        """Read a number that cannot be negative."""
        (count,) = self.row(kind, 1)
        if count < 0:
            raise self.section.damaged("a count is negative")
        return count

    def text_count(self) -> int:
        """Read the first count, which version 2 writes as text even in a binary file."""
        if not self.binary:
            return self.count()
        line = re.match(rb"\s*(\d{1,18})\r?\n", self._body)
        if line is None:
            raise self.section.damaged("it does not start with a count")
        self._at = line.end()
        return int(line[1])

    def width(self, kind: str) -> int:
        """Return by how much a number of this kind advances the reading."""
        return struct.calcsize("<" + self._codes[kind]) if self.binary else 1

    def skip(self, kind: str, count: int) -> int:
        """Pass over some numbers, and return where they start."""
        return self._advance(count * self.width(kind))

    def table(self, rows: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """Read records that consist of so many values of each kind."""
        step = sum(self.width(kind) * count for kind, count in columns)
        start = self._advance(rows * step)
        source = np.frombuffer(self._body, np.uint8) if self.binary else self._values
        records = source[start : self._at].reshape(rows, step)
        parts = []
        for kind, count in columns:
            width = self.width(kind) * count
            parts.append(self._as(kind, records[:, :width]))
            records = records[:, width:]
        return parts

    def at(self, starts: np.ndarray, kind: str, count: int) -> np.ndarray:
        """Return a row of numbers from each of some places that ``skip`` gave."""
        source = np.frombuffer(self._body, np.uint8) if self.binary else self._values
        return self._as(kind, source[starts[:, None] + np.arange(count * self.width(kind))])

    def rest(self) -> np.ndarray:
        """Read all that is left, as integers."""
        return self.table(self._left() // self.width("int"), ("int", 1))[0].ravel()

    def finish(self) -> None:
        """Check that nothing is left."""
        if self._body[self._at :].strip() if self.binary else self._left():
            raise self.miscounted(more=True)

    def miscounted(self, more: bool) -> InputError:
        """Return the error for a section that holds more than it announces, or less."""
        return self.section.damaged(_MORE if more else _LESS)

    def _left(self) -> int:
        return len(self._body if self.binary else self._values) - self._at

    def _advance(self, distance: int) -> int:
        if not 0 <= distance <= self._left():
            raise self.miscounted(more=False)
        self._at += distance
        return self._at - distance

    def _as(self, kind: str, values: np.ndarray) -> np.ndarray:
        if self.binary:
            values = np.ascontiguousarray(values).view(self._order + self._codes[kind])
        elif kind != "real" and not is_whole(values).all():
            raise self.section.damaged(_FRACTION)
        return values.astype(float if kind == "real" else np.int64)
