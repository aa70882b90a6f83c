"""The facets of a file's cells before they are split, and the boundaries that node sets mark."""

from collections.abc import Mapping

import numpy as np

from dgapost.errors import InputError, place
from dgapost.mesh.cells import scramble
from dgapost.mesh.record import FACES


def face_keys(rows: np.ndarray) -> np.ndarray:
    """Name faces by their distinct nodes."""
    rows = np.sort(rows, axis=1)
    return (scramble(rows) * (np.diff(rows, axis=1, prepend=-1) != 0)).sum(axis=1)


class Faces:
    """Each facet once. In 3D all have four corners, and a triangle repeats its last.

    Attributes:
        nodes: The corners of each.
        cells: Its two cells, counted through all shapes; on the boundary, one cell twice.
        outer: Flags for those on the boundary.
    """

    def __init__(self, cells: Mapping[str, np.ndarray]) -> None:
        sides = []
        owners = []
        start = 0
        for shape, rows in cells.items():
            for face in FACES[shape]:
                sides.append(rows[:, face + face[-1:] * (len(face) == 3)])
                owners.append(start + np.arange(len(rows)))
            start += len(rows)
        nodes = np.concatenate(sides)
        owner = np.concatenate(owners)
        if nodes.shape[1] > 1:  # A collapsed cell has faces that are no more than an edge.
            corners = (nodes != np.roll(nodes, 1, axis=1)).sum(axis=1)
            proper = corners >= min(nodes.shape[1], 3)
            nodes = nodes[proper]
            owner = owner[proper]
        keys = face_keys(nodes)
        order = np.argsort(keys)
        _, first, counts = np.unique(keys[order], return_index=True, return_counts=True)
        self.nodes = nodes[order[first]]
        self.cells = owner[order[np.column_stack([first, first + counts - 1])]]
        self.outer = counts == 1


class NodeSets:
    """Finds the facets that a set of nodes stands for, in a time that goes with the set's size."""

    def __init__(self, faces: Faces, points: np.ndarray, labels: np.ndarray) -> None:
        self._faces = faces
        self._points = points
        self._interface = labels[faces.cells[:, 0]] != labels[faces.cells[:, 1]]
        lowest = faces.nodes.min(axis=1)
        self._order = np.argsort(lowest, kind="stable")
        self._starts = np.searchsorted(lowest[self._order], np.arange(len(points) + 1))
        self._corner = np.zeros(len(points), bool)
        self._corner[faces.nodes] = True

    def facets(self, nodes: np.ndarray) -> np.ndarray:
        """Return the corners of the facets, or raise the rest of a sentence on why there are none.

        An interior facet may have all its corners in the set and only cut across it. So it counts
        only if it reaches a node that no outer facet does, and interfaces come before the others.
        """
        faces = self._faces
        nodes = np.unique(nodes[self._corner[nodes]])
        if not len(nodes):
            raise InputError("is a set of nodes that are not corners of any cell.")
        counts = self._starts[nodes + 1] - self._starts[nodes]
        shifts = np.repeat(self._starts[nodes] - np.cumsum(counts) + counts, counts)
        near = self._order[shifts + np.arange(counts.sum())]
        within = near[np.isin(faces.nodes[near], nodes).all(axis=1)]
        chosen = within[faces.outer[within]]
        for candidates in within[self._interface[within]], within:
            if not len(left := np.setdiff1d(nodes, faces.nodes[chosen])):
                break
            inner = candidates[np.isin(faces.nodes[candidates], left).any(axis=1)]
            chosen = np.concatenate([chosen, inner])
        if len(left := np.setdiff1d(nodes, faces.nodes[chosen])):
            raise InputError(
                f"is a set of nodes, and that at {place(self._points[left[0]])} is on no facet "
                "of the set. Mark whole facets."
            )
        self._require_sheet(chosen[~faces.outer[chosen] & ~self._interface[chosen]], within)
        return faces.nodes[chosen]

    def _require_sheet(self, inner: np.ndarray, within: np.ndarray) -> None:
        """Refuse facets inside a region if the set holds three facets of one of their cells."""
        faces = self._faces
        if not len(inner) or faces.nodes.shape[1] == 1:
            return
        beside = np.concatenate(
            [faces.cells[within, 0], faces.cells[within[~faces.outer[within]], 1]]
        )
        cells, counts = np.unique(beside, return_counts=True)
        doubtful = inner[np.isin(faces.cells[inner], cells[counts > 2]).any(axis=1)]
        if len(doubtful):
            where = place(self._points[faces.nodes[doubtful[0]]].mean(axis=0))
            raise InputError(
                f"is a set of nodes that fills cells, as at {where}, so its facets cannot be "
                "told. Mark facets in place of nodes."
            )
