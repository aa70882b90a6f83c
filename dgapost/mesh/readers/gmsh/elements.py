"""Gmsh's types of element, and elements as a file numbers them."""

from dataclasses import dataclass

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.record import SHAPES

# The type numbers of each shape, from order 1 on.
_COMPLETE = {
    "point": [15],
    "interval": [1, 8, 26, 27, 28, *range(62, 67)],
    "triangle": [2, 9, 21, 23, 25, *range(42, 47)],
    "quadrilateral": [3, 10, 36, 37, 38, *range(47, 52)],
    "tetrahedron": [4, 11, 29, 30, 31, *range(71, 76)],
    "pyramid": [7, 14, *range(118, 125)],
    "prism": [6, 13, 90, 91, *range(106, 111)],
    "hexahedron": [5, 12, *range(92, 99)],
}

# Serendipity elements have nodes only on their edges. Each shape's edges, and its types from
# order 2 on.
_SERENDIPITY = {
    "triangle": (3, [9, 20, 22, 24, *range(52, 57)]),
    "quadrilateral": (4, [16, 39, 40, 41, *range(57, 62)]),
    "tetrahedron": (6, [11, 137, 32, 33, *range(79, 84)]),
    "pyramid": (8, [19, *range(125, 132)]),
    "prism": (9, [18, *range(111, 118)]),
    "hexahedron": (12, [17, *range(99, 106)]),
}


def _complete_nodes(shape: str, order: int) -> int:
    side = order + 1
    triangle = side * (side + 1) // 2
    return {
        "point": 1,
        "interval": side,
        "triangle": triangle,
        "quadrilateral": side**2,
        "tetrahedron": triangle * (side + 2) // 3,
        "pyramid": triangle * (2 * side + 1) // 3,
        "prism": triangle * side,
        "hexahedron": side**3,
    }[shape]


TYPES = {
    number: (shape, _complete_nodes(shape, order))
    for shape, numbers in _COMPLETE.items()
    for order, number in enumerate(numbers, 1)
} | {
    number: (shape, SHAPES[shape][1] + edges * (order - 1))
    for shape, (edges, numbers) in _SERENDIPITY.items()
    for order, number in enumerate(numbers, 2)
}
"""The shape of each type of element, and the number of its nodes."""

LOOKALIKES = {
    number
    for shape, (_, numbers) in _SERENDIPITY.items()
    for number in set(numbers) - set(_COMPLETE[shape])
    if TYPES[number] in (TYPES[other] for other in _COMPLETE[shape])
}
"""The serendipity types that have as many nodes as a complete one."""


def element_type(number: int) -> tuple[str, int]:
    """Return the shape of a type of element, and the number of its nodes."""
    if number not in TYPES:
        raise InputError(
            f"Gmsh's element type {number} is not supported: only points, lines, triangles, "
            "quadrangles, tetrahedra, pyramids, prisms and hexahedra are."
        )
    return TYPES[number]


@dataclass
class Elements:
    """Elements of one type in the same physical groups, with their own and their nodes' numbers."""

    kind: int
    tags: tuple[int, ...]
    numbers: np.ndarray
    nodes: np.ndarray

    @property
    def shape(self) -> str:
        """The shape of the elements."""
        return TYPES[self.kind][0]

    @property
    def dim(self) -> int:
        """The dimension of the elements."""
        return SHAPES[self.shape][0]
