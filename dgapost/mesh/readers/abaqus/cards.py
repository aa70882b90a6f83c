"""Cut an input file, with those that it includes, into keywords and their data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.readers.builder import parse_words
from dgapost.mesh.readers.source import Source, as_name, as_text

_DEEPEST = 16


def fields(line: str) -> list[str]:
    """Return the entries of a line, without the empty ones at its end."""
    return [entry.strip().strip('"') for entry in line.rstrip(", \t").split(",")]


@dataclass
class Card:
    """A keyword and the names of its options, in capitals and without spaces, and its data."""

    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    def name(self, option: str) -> str:
        """Return an option that must be there."""
        if not self.options.get(option):
            raise InputError(f"a *{self.keyword} has no {option}=.")
        return as_name(self.options[option])

    def numbers(self, words: list[str], kind: type) -> np.ndarray:
        """Convert entries of the data. A blank one is 0."""
        return parse_words([word or "0" for word in words], kind, f"a *{self.keyword}")


def _options(entries: list[str]) -> dict[str, str]:
    pairs = (entry.partition("=") for entry in entries)
    return {"".join(key.split()).upper(): value.strip().strip('"') for key, _, value in pairs}


def _entries(line: str) -> list[str]:
    return re.findall(r'(?:"[^"]*"|[^,])+', line) or [""]


def _lines(source: Source, content: bytes, trail: tuple[Path, ...]) -> Iterator[str | Card]:
    """Yield the keywords and the lines of data, with included files in their places."""
    lines = [line for line in map(str.strip, as_text(content).split("\n")) if line]
    lines = [line for line in reversed(lines) if not line.startswith("**")]
    while lines:
        line = lines.pop()
        if not line.startswith("*"):
            yield line
            continue
        while line.endswith(",") and lines and re.match(r"(?i)[a-z ]+=|generate\b", lines[-1]):
            line += lines.pop()
        keyword, *options = _entries(line[1:])
        card = Card("".join(keyword.split()).upper(), _options(options))
        if card.keyword != "INCLUDE":
            yield card
        if card.keyword == "INCLUDE" or (
            card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options
        ):
            name = card.name("INPUT").replace("\\", "/")
            path = source.path.parent / name
            path = (path if path.exists() else trail[-1].parent / name).resolve()
            if path in trail or len(trail) > _DEEPEST:
                raise InputError(f"{name} includes itself, or is nested over {_DEEPEST} deep.")
            yield from _lines(source, source.other(path), (*trail, path))


def read_cards(source: Source) -> list[Card]:
    """Return the cards of a file, in their order."""
    cards = [Card("HEADING", {})]
    for line in _lines(source, source.content, (source.path.resolve(),)):
        if isinstance(line, Card):
            cards.append(line)
        else:
            cards[-1].lines.append(line)
    return cards
