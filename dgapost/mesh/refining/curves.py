"""Move new vertices onto the curves and surfaces that boundaries follow."""

from dataclasses import replace

import numpy as np

from dgapost.errors import SolveError
from dgapost.mesh import geometry
from dgapost.mesh.cells import Cells, node_keys
from dgapost.mesh.domain import Outline
from dgapost.parallel import anywhere, together


def snap(outline: Outline, cells: Cells) -> Cells:
    """Return the cells with the vertices of curved boundaries on their curves. Collective."""
    if not outline.curves:
        return cells
    corners, comm = cells.corners.copy(), outline.comm
    for group, project in outline.curves:
        rows, facets = np.nonzero(group.holds(cells.facet_labels))
        vertices = rows[:, None], outline.cell.facets[facets]
        keys, points = cells.keys[vertices].ravel(), corners[vertices].reshape(-1, outline.cell.dim)
        first = np.unique(node_keys(keys, points), return_index=True)[1]
        keys, points = keys[first], points[first]
        with together(comm):
            targets = project(points)
        moved = np.abs(targets - points).max(axis=1) > 1e-14 * np.abs(points).max(axis=1)
        # A rank can have such a vertex without a facet on the curve.
        keys, points, targets = (
            np.concatenate(comm.allgather(rows[moved])) for rows in (keys, points, targets)
        )
        # All places of a vertex on a periodic boundary move as the lowest one does.
        order = np.lexsort((*points.T[::-1], keys))
        found = np.isin(cells.keys, keys)
        leader = order[np.searchsorted(keys[order], cells.keys[found])]
        corners[found] = targets[leader] + (corners[found] - points[leader])
    turned = ~(geometry.signed_volume(corners) / geometry.signed_volume(cells.corners) > 0)
    if anywhere(comm, turned):
        raise SolveError(
            "a vertex that moved onto its curve turned a cell over. Start from a finer mesh."
        )
    return replace(cells, corners=corners)
