"""Uniform refinement: every edge is halved, and every cell has 2^dim children."""

import numpy as np

from dgapost.mesh.cells import Cells, entity_keys
from dgapost.mesh.geometry import squared_length
from dgapost.mesh.reference import Reference

# A child lists its corners; a corner is the mean of the parent's vertices with these numbers.
_TETRAHEDRON_TIPS = "0 01 02 03, 01 1 12 13, 02 12 2 23, 03 13 23 3, "
_PATTERNS = {
    "interval": ["0 01, 01 1"],
    "triangle": ["0 01 02, 12 02 01, 01 1 12, 02 12 2"],
    # One pattern for each diagonal of the octahedron that the four tips leave.
    "tetrahedron": [
        _TETRAHEDRON_TIPS + "02 13 01 03, 02 13 03 23, 02 13 23 12, 02 13 12 01",
        _TETRAHEDRON_TIPS + "01 23 02 03, 01 23 03 13, 01 23 13 12, 01 23 12 02",
        _TETRAHEDRON_TIPS + "03 12 01 02, 03 12 02 23, 03 12 23 13, 03 12 13 01",
    ],
}
_DIAGONALS = np.array([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])


def _child(cell: Reference, parents: Cells, corners: list[list[int]]) -> Cells:
    child = parents.map(np.copy)
    for slot, vertices in enumerate(corners):
        child.corners[:, slot] = parents.corners[:, vertices].mean(axis=1)
        if len(vertices) == 1:
            child.keys[:, slot] = parents.keys[:, vertices[0]]
        else:
            child.keys[:, slot] = entity_keys(parents.keys, np.array([vertices]))[:, 0]
    child.facet_labels[:] = 0
    for facet, slots in enumerate(cell.facets):
        touched = {vertex for slot in slots for vertex in corners[slot]}
        for parent_facet, vertices in enumerate(cell.facets):
            if touched <= set(vertices):
                child.facet_labels[:, facet] = parents.facet_labels[:, parent_facet]
    return child


def subdivide(cell: Reference, cells: Cells) -> Cells:
    """Return the children of all cells. A tetrahedron is cut along its shortest diagonal."""
    pattern = np.zeros(len(cells), int)
    if cell.name == "tetrahedron":
        lengths = squared_length(np.einsum("pv,cvi->cpi", _DIAGONALS, cells.corners))
        pattern = np.argmax(lengths <= (1 + 1e-9) * lengths.min(axis=1, keepdims=True), axis=1)
    count = 2**cell.dim
    children = cells.map(lambda array: np.repeat(array, count, axis=0))
    for number, text in enumerate(_PATTERNS[cell.name]):
        rows = np.flatnonzero(pattern == number)
        parents = cells.take(rows)
        for index, child in enumerate(text.split(",")):
            corners = [[int(digit) for digit in corner] for corner in child.split()]
            children.put(rows * count + index, _child(cell, parents, corners))
    return children
