"""The XML of an XDMF file, with its references and inclusions followed under a budget."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

from dgapost.errors import InputError, naming
from dgapost.mesh.readers.limits import MAX_BYTES
from dgapost.mesh.readers.xdmf.paths import select
from dgapost.text import as_utf8, read_bytes

MAX_DEPTH = 32
LOOP = "its references lead in a circle, or are nested too deeply."
_STEPS = 2_000_000
_ENTITY_TEXT = 1 << 20


def _check_entities(content: bytes, encoding: str | None) -> None:
    """Refuse entities that could grow or fetch. A plain word, such as a file's name, may stand."""
    uses = content.count(b"&")

    def declared(name: str, parameter: bool, value: str | None, *_: object) -> None:
        if parameter or value is None or set(value) & set("&<") or len(value) * uses > _ENTITY_TEXT:
            raise InputError(f"the XML entity '{name[:40]}' is not expanded. Write its text out.")

    def started(*_: object) -> None:
        raise StopIteration

    parser = expat.ParserCreate(encoding)
    parser.EntityDeclHandler = declared
    parser.StartElementHandler = started
    with contextlib.suppress(StopIteration):
        parser.Parse(content, True)


def _parse(content: bytes) -> Element:
    text = as_utf8(content)
    recoded = len(text) != len(content) or re.search(rb"(?i)encoding=.utf-(16|32)", text[:100])
    text = text.lstrip()
    encoding = "utf-8" if recoded else None
    try:
        _check_entities(text, encoding)
        return ElementTree.fromstring(text, ElementTree.XMLParser(encoding=encoding))
    except InputError:
        raise
    except (expat.ExpatError, ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"the file is cut off or is not XDMF: {error}.") from None


class Budget:
    """What a file may still cost, with all that it names."""

    def __init__(self, size: int) -> None:
        self._bytes = MAX_BYTES
        self._steps = _STEPS + size // 4
        self.files: dict[Path, Element] = {}

    def allocate(self, size: int) -> None:
        """Account for bytes that are about to be read."""
        if size > self._bytes:
            raise InputError(f"its data are larger than the limit of {MAX_BYTES >> 20} MiB.")
        self._bytes -= size

    def spend(self, steps: int) -> None:
        """Account for elements that are looked at."""
        self._steps -= steps
        if self._steps < 0:
            raise InputError("it has too many references to follow.")


@dataclass(frozen=True)
class Node:
    """An element, with the root and the folder of its file."""

    element: Element
    root: Element
    folder: Path
    budget: Budget

    @property
    def text(self) -> str:
        """The text before the first child."""
        return (self.element.text or "").strip()

    def word(self, *keys: str, default: str = "") -> str:
        """Return the first of these XML attributes that is given, in lower case."""
        return next(filter(None, map(self.element.get, keys)), default).strip().lower()

    def integers(self, key: str) -> list[int]:
        """Return the counts in an XML attribute."""
        words = self.word(key).split()
        if len(words) > 8 or not all(re.fullmatch(r"[0-9]{1,18}", word) for word in words):
            value = self.word(key)[:40]
            raise InputError(f"a {self.element.tag} has {key} '{value}', which is not a count.")
        return [int(word) for word in words]

    def integer(self, key: str, default: int) -> int:
        """Return the count in an XML attribute."""
        return next(iter(self.integers(key)), default)

    def children(self, tag: str) -> Iterator["Node"]:
        """Give the children of a kind, or what they refer to or include."""
        self.budget.spend(len(self.element))
        for child in self.element:
            if child.tag == tag or _is_inclusion(child):
                followed = self._at(child)._followed(0)
                yield from (node for node in followed if node.element.tag == tag)

    def child(self, tag: str) -> "Node | None":
        """Return the first child of a kind."""
        return next(self.children(tag), None)

    def _at(self, element: Element) -> "Node":
        return Node(element, self.root, self.folder, self.budget)

    def _followed(self, depth: int) -> Iterator["Node"]:
        if depth > MAX_DEPTH:
            raise InputError(LOOP)
        self.budget.spend(10)
        reference = self.element.get("Reference", "").strip()
        if _is_inclusion(self.element):
            pointer = self.element.get("xpointer", "/*")
            targets = self._file(self.element.get("href", ""))._select(pointer)
        elif reference:
            pointer = self.text if reference.upper() == "XML" else reference
            name, colon, path = pointer.partition(":/")
            elsewhere = colon and not name.startswith("/")
            targets = self._file(name)._select("/" + path) if elsewhere else self._select(pointer)
            targets = [node for node in targets if node.element.tag == self.element.tag][:1]
        else:
            yield self
            return
        # A file of facet tags may point at the Geometry of a mesh that it does not hold.
        if not targets and not pointer.rstrip(") ").endswith("Geometry"):
            raise InputError(f"the reference '{pointer[:120]}' leads nowhere.")
        for target in targets:
            yield from target._followed(depth + 1)

    def _select(self, pointer: str) -> list["Node"]:
        return [self._at(element) for element in select(self.root, pointer, self.budget.spend)]

    def _file(self, name: str) -> "Node":
        """Return the root of a local file, or of this one. Nothing is ever fetched."""
        if not name:
            return self._at(self.root)
        path = self.folder / name
        files = self.budget.files
        if path not in files:
            with naming(f"the included file {name[:120]}"):
                content = read_bytes(path, MAX_BYTES)
                self.budget.allocate(len(content))
                files[path] = _parse(content)
        return Node(files[path], files[path], path.parent, self.budget)


def _is_inclusion(element: Element) -> bool:
    return element.tag.endswith("}include")


def open_document(content: bytes, folder: Path) -> Node:
    """Return the root of a file."""
    root = _parse(content)
    return Node(root, root, folder, Budget(len(content)))
