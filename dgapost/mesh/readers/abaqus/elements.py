"""Abaqus' types of element, and the order of their sides."""

import re

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.readers.abaqus.cards import Card, fields

SIDES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    "prism": [[0, 1, 2], [3, 5, 4], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [
        *([0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1]),
        *([1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]),
    ],
}
LUMPED = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|JOINT|DCOUP|D?GAP"
"""How the types start that fill no space."""

# How the types of a family start, and their shapes by the number of nodes, which follows.
_FAMILIES = {
    r"(?:D?C|DCC|AC|EMC|QEC|Q|EC|FC?|COH)3D|SC|CSS": {
        **dict.fromkeys((4, 10), "tetrahedron"),
        **dict.fromkeys((5, 13), "pyramid"),
        **dict.fromkeys((6, 15), "prism"),
        **dict.fromkeys((8, 20, 27), "hexahedron"),
    },
    r"CPS|CPEG?|(?:DCC?|AC|EMC|COH)(?:2D|AX)|CG?AX|D?S|STRI|(?:SF)?M3D|R3D": {
        **dict.fromkeys((3, 6), "triangle"),
        **dict.fromkeys((4, 8, 9), "quadrilateral"),
    },
    r"T[23]D|(?:DCC?|AC)1D|R2D|RB[23]D": dict.fromkeys((2, 3), "interval"),
}


def _shape(kind: str) -> tuple[str, int]:
    """Return the shape of a type, and the number of its nodes."""
    if beam := re.match(r"(?:B|PIPE)[23]([123])", kind):
        return "interval", 3 if beam[1] == "2" else 2
    for start, shapes in _FAMILIES.items():
        match = re.match(rf"(?:{start})(\d\d?)", kind.replace("STRI65", "STRI6"))
        if match and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    raise InputError(f"the element type {kind} is not supported.")


def read_elements(card: Card) -> tuple[str, np.ndarray, np.ndarray]:
    """Return the shape of an ``*ELEMENT``, its elements' numbers, and those of their nodes."""
    kind = card.name("TYPE").upper()
    shape, count = _shape(kind)
    words: list[str] = []
    for line in card.lines:  # An element may go on in the next line, and starts in a new one.
        entries = fields(line)
        if len(words) % (count + 1) + len(entries) > count + 1:
            raise InputError(f"a {kind} has {count} nodes, which does not fit '{line[:60]}'.")
        words += entries
    if len(words) % (count + 1):
        raise InputError(f"the last {kind} does not have its {count} nodes. Is the file cut off?")
    rows = card.numbers(words, int).reshape(-1, count + 1)
    middle_inside = shape == "interval" and count == 3
    return shape, rows[:, 0], rows[:, [1, 3, 2]] if middle_inside else rows[:, 1:]
