"""Uniform refinement: every edge is halved, and every cell has 2^dim children."""

from dataclasses import replace

import numpy as np

from dgapost.mesh.cells import Cells, cell_keys, entity_keys
from dgapost.mesh.curving.inheritance import gathered
from dgapost.mesh.geometry import squared_length
from dgapost.mesh.reference import Reference

# A child lists its corners; a corner is the mean of the parent's vertices with these numbers.
_TETRAHEDRON_TIPS = "0 01 02 03, 01 1 12 13, 02 12 2 23, 03 13 23 3, "
_PATTERNS = {
    "interval": ["0 01, 01 1"],
    "triangle": ["0 01 02, 12 02 01, 01 1 12, 02 12 2"],
    "quadrilateral": ["0 01 02 0123, 01 1 0123 13, 02 0123 2 23, 0123 13 23 3"],
    # One pattern for each diagonal of the octahedron that the four tips leave.
    "tetrahedron": [
        _TETRAHEDRON_TIPS + "02 13 01 03, 02 13 03 23, 02 13 23 12, 02 13 12 01",
        _TETRAHEDRON_TIPS + "01 23 02 03, 01 23 03 13, 01 23 13 12, 01 23 12 02",
        _TETRAHEDRON_TIPS + "03 12 01 02, 03 12 02 23, 03 12 23 13, 03 12 13 01",
    ],
}
# For each diagonal of a quadrilateral: its triangles, and the facets that theirs lie on.
_HALVES = np.array([[[0, 1, 3], [0, 2, 3]], [[0, 1, 2], [3, 1, 2]]])
_HALVES_FACETS = np.array([[[2, -1, 0], [3, -1, 1]], [[-1, 1, 0], [-1, 3, 2]]])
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
    later = np.arange(len(children)) % count > 0
    children.place[later] = cell_keys(children.keys[later])
    children.path[:] = 1
    return children


def join(cell: Reference, children: Cells) -> Cells | None:
    """Return the parents of cells that ``subdivide`` gave; None if these are not such cells."""
    count = 2**cell.dim
    texts = _PATTERNS[cell.name][0].split(",")
    parents = children.take(np.arange(0, len(children), count))
    for index, text in enumerate(texts):
        for slot in (slot for slot, corner in enumerate(text.split()) if len(corner) == 1):
            tips = children.take(np.arange(index, len(children), count))
            parents.keys[:, slot] = tips.keys[:, slot]
            parents.corners[:, slot] = tips.corners[:, slot]
            facets = (cell.facets == slot).any(axis=1)
            parents.facet_labels[:, facets] = tips.facet_labels[:, facets]
    straight = subdivide(cell, parents)
    if not np.array_equal(straight.keys, children.keys):
        return None
    if children.bulge.shape[1]:
        each = (np.arange(index, len(children), count) for index in range(count))
        families = [(straight.corners[rows], children.take(rows)) for rows in each]
        parents.bulge[:] = gathered(parents, families)
    return parents


def triangulate(cells: Cells) -> Cells:
    """Cut each quadrilateral in two along its shorter diagonal."""
    lengths = squared_length(cells.corners[:, [0, 1]] - cells.corners[:, [3, 2]])
    pattern = (lengths[:, 1] < (1 - 1e-9) * lengths[:, 0]).astype(int)
    slots, facets = (table[pattern].reshape(-1, 3) for table in (_HALVES, _HALVES_FACETS))
    twice = cells.map(lambda array: np.repeat(array, 2, axis=0))
    rows = np.arange(len(twice))[:, None]
    keys = twice.keys[rows, slots]
    twice.place[1::2] = cell_keys(keys[1::2])
    labels = np.where(facets < 0, 0, twice.facet_labels[rows, facets])
    return replace(twice, keys=keys, corners=twice.corners[rows, slots], facet_labels=labels)
