"""Find the groups of points in a mesh file."""

from collections import defaultdict

import numpy as np

from dgapost.mesh.first.flatness import Plane
from dgapost.mesh.record import MeshFile
from dgapost.roundoff import ROUND_OFF

_OFF_PLANE = 1e-6
"""A point within this share of a cell from the plane of the mesh stands for its projection."""


def _groups(file: MeshFile) -> list[tuple[int, str, np.ndarray]]:
    """Return the tag, name and nodes of each. Point elements keep their tag from a node set."""
    parts = defaultdict(list)
    for block in file.blocks:
        for tag in block.tags if block.shape == "point" else ():
            parts[tag].append(block.nodes[:, 0])
    marked = [(tag, file.names.get((0, tag), ""), np.concatenate(parts[tag])) for tag in parts]
    return marked + [entry for entry in file.node_sets if entry[1] or entry[0] not in parts]


def point_groups(
    file: MeshFile, plane: Plane, cell: np.ndarray
) -> tuple[tuple[int, str, np.ndarray], ...]:
    """Return each group with its nodes' coordinates, which are NaN off the plane of the mesh.

    ``cell`` has the nodes of any cell.
    """
    points = file.points.astype(float, copy=False)
    others = np.setdiff1d(range(points.shape[1]), plane.axes)
    size = np.ptp(points[cell], axis=0).max()
    reach = np.abs(points[cell]).max()
    allowed = 10 * plane.noise + _OFF_PLANE * size + ROUND_OFF * reach
    groups = []
    for tag, name, rows in _groups(file):
        nodes = points[np.unique(rows)]
        within = (np.abs(nodes - points[cell[0]])[:, others] <= allowed).all(axis=1)
        groups.append((tag, name, np.where(within[:, None], nodes[:, plane.axes], np.nan)))
    return tuple(sorted(groups, key=lambda group: group[0]))
