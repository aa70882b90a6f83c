"""Set users' names in columns, whatever their characters."""

import unicodedata
from collections.abc import Sequence


def plain(name: str) -> str:
    """Spell out the characters that would steer a terminal, or reorder or hide text."""
    return "".join(
        letter
        if letter.isprintable() or unicodedata.category(letter) == "Zs"
        else letter.encode("unicode_escape").decode()
        for letter in unicodedata.normalize("NFC", name)
    )


def width(text: str) -> int:
    """Return the number of a terminal's columns that plain text takes."""
    return sum(
        2 if unicodedata.east_asian_width(letter) in "WF" else 1
        for letter in text
        if unicodedata.category(letter) not in ("Mn", "Me")
    )


def shortened(text: str, room: int) -> str:
    """Leave out the middle of plain text that is too wide. Names often differ at their ends."""
    head = text[:room]
    tail = text[-(room // 3) :]
    if width(text) <= room:
        return text
    while width(f"{head}..{tail}") > room:
        head = head[:-1]
    return f"{head}..{tail}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of a table, flush left."""
    widths = [max(map(width, column)) for column in zip(*rows)]
    return [
        "  ".join(text + " " * (room - width(text)) for text, room in zip(row, widths)).rstrip()
        for row in rows
    ]
