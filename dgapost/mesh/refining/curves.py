"""Move new vertices onto the curves and surfaces that boundaries follow."""

from dataclasses import replace

import numpy as np

from dgapost.errors import SolveError
from dgapost.mesh import geometry
from dgapost.mesh.cells import Cells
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
        keys, first = np.unique(cells.keys[vertices], return_index=True)
        points = corners[vertices].reshape(-1, outline.cell.dim)[first]
        with together(comm):
            targets = project(points)
        moved = np.abs(targets - points).max(axis=1) > 1e-14 * np.abs(points).max(axis=1)
        # A rank can have such a vertex without a facet on the curve.
        keys, targets = (np.concatenate(comm.allgather(rows[moved])) for rows in (keys, targets))
        keys, first = np.unique(keys, return_index=True)
        found = np.isin(cells.keys, keys)
        corners[found] = targets[first][np.searchsorted(keys, cells.keys[found])]
    turned = ~(geometry.signed_volume(corners) / geometry.signed_volume(cells.corners) > 0)
    if anywhere(comm, turned):
        raise SolveError(
            "a vertex that moved onto its curve turned a cell over. Start from a finer mesh."
        )
    return replace(cells, corners=corners)
