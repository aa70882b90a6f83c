"""Part the cells that meet only in a vertex or an edge.

No heat passes there, so the solution has a value on each side. With one shared node, the continuous
functions of the estimators could not follow it.
"""

import numpy as np

from dgapost.errors import place
from dgapost.mesh.cells import Cells, entity_keys, scramble
from dgapost.mesh.first.joints import Joints, components, join
from dgapost.mesh.reference import Reference, reference
from dgapost.mesh.refining.bisection import half_of
from dgapost.notes import CAUTION


def _fans(joints: Joints) -> np.ndarray:
    """Number from 0 the fans of cells that facets join round each node: (cell, vertex)."""
    nodes = joints.nodes
    cells, facets = joints.inner
    outer = np.zeros(nodes.max() + 1, bool)
    outer[joints.outer_nodes] = True
    suspects = outer[nodes]
    vertices = joints.cell.facets[facets]
    pair, end = np.nonzero(suspects[cells[:, None], vertices])
    one = cells[pair]
    vertex = vertices[pair, end]
    other = joints.across[pair]
    other_vertex = (nodes[other] == nodes[one, vertex][:, None]).argmax(axis=1)
    index = np.cumsum(suspects).reshape(nodes.shape) - 1
    lowest = components(int(suspects.sum()), index[one, vertex], index[other, other_vertex])
    heads, fan = np.unique(lowest, return_inverse=True)
    centres = nodes[suspects][heads]
    order = np.argsort(centres, kind="stable")
    numbers = np.empty(len(heads), np.int64)
    numbers[order] = np.arange(len(heads)) - np.searchsorted(centres[order], centres[order])
    fans = np.zeros(nodes.shape, np.int64)
    fans[suspects] = numbers[fan]
    return fans


def _part_vertices(joints: Joints, cells: Cells) -> tuple[Cells, np.ndarray]:
    """Return the cells with a key for each side of a pinched vertex, and those vertices."""
    fans = _fans(joints)
    keys = scramble(joints.nodes + fans * (joints.nodes.max() + 1))
    parted = Cells.first(keys, cells.corners, cells.label, cells.facet_labels, cells.piece)
    return parted, joints.corners[fans > 0]


def _pinched_edges(joints: Joints, cells: Cells) -> np.ndarray:
    """Return the keys of the edges on which more than two outer facets meet."""
    owners, facets = joints.outer
    ends = cells.keys[owners[:, None], joints.cell.facets[facets]]
    edges, counts = np.unique(entity_keys(ends, reference("triangle").edges), return_counts=True)
    return edges[counts > 2]


def _halve(cell: Reference, cells: Cells, edges: np.ndarray) -> Cells:
    """Cut these edges. All cells take them in the order of their keys, and so still match."""
    while True:
        keys = entity_keys(cells.keys, cell.edges)
        due = np.isin(keys, edges)
        if not len(rows := np.flatnonzero(due.any(axis=1))):
            return cells
        first, second = cell.edges[(keys * due)[rows].argmax(axis=1)].T
        cut = cells.take(rows)
        whole = cells.take(np.flatnonzero(~due.any(axis=1)))
        halves = half_of(cell, cut, first, second), half_of(cell, cut, second, first)
        cells = Cells.join([whole, *halves])


def part_pinches(joints: Joints, cells: Cells) -> tuple[Cells, list[str]]:
    """Return the cells with their own vertices on each side of a pinch, and a note on the first.

    An edge may be pinched between ends that are not. It gets a midpoint, which is then parted.
    """
    cells, places = _part_vertices(joints, cells)
    if joints.cell.dim == 3 and len(edges := _pinched_edges(joints, cells)):
        cells = _halve(joints.cell, cells, edges)
        nodes = np.unique(cells.keys, return_inverse=True)[1].reshape(cells.keys.shape)
        cells, places = _part_vertices(join(joints.cell, nodes, cells.corners), cells)
    return cells, [
        f"{CAUTION} cells meet only in a vertex or an edge at {place(point)}, and nothing flows "
        "through that. If something should, let them share a facet."
        for point in places[:1]
    ]
