"""What a mesh file holds, in any format. Readers fill this in, and ``first`` checks it."""

from dataclasses import dataclass, field

import numpy as np

SHAPES = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hexahedron": (3, 8),
}
"""The dimension of each shape of element, and the number of its corners."""

FACES: dict[str, list[tuple[int, ...]]] = {
    "interval": [(0,), (1,)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)],
    "pyramid": [(0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "prism": [(0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [
        (0, 3, 2, 1),
        (4, 5, 6, 7),
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (3, 0, 4, 7),
    ],
}
"""The corners round each facet of a cell. All turn the same way, seen from outside."""


@dataclass
class Block:
    """Elements of one shape and order that are in the same groups. One may stand in several blocks.

    Attributes:
        shape: One of ``SHAPES``.
        tags: The numbers of the groups that hold the block.
        nodes: Each element's rows in ``points``. The corners come first, in Gmsh's order: round a
            quadrilateral, and for a solid round its base and then round its top.
        arrays: The file's cell arrays by name, with a row for each element.
    """

    shape: str
    tags: tuple[int, ...]
    nodes: np.ndarray
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass
class MeshFile:
    """A mesh as its file has it.

    Attributes:
        points: The coordinates of the nodes, in one to three columns.
        blocks: The elements of all dimensions.
        names: The name of a group, by its dimension and its tag.
        node_sets: A tag, a name or "", and rows in ``points``, for formats that mark boundaries
            by their nodes.
        arrays: The file's point arrays by name, with a row for each node.
        notes: What the user should be told.
    """

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    node_sets: list[tuple[int, str, np.ndarray]] = field(default_factory=list)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
