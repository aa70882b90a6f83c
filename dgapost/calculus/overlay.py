"""Lay the cells of another mesh, the hosts, over a domain's, and cut simplices along them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dgapost.mesh.geometry import invert
from dgapost.native import library
from dgapost.roundoff import ROUND_OFF

_BOXES_PER_RANK = 16
"""Every rank gets all these boxes, so they are few. More would select the hosts more closely."""

_SPARE_PIECES = 1 << 14
"""The first attempt at a cut has room for two pieces of each simplex, and for so many more."""


def inverse_maps(frames: np.ndarray) -> np.ndarray:
    """Return (cell, reference axis, physical axis), given the images of a simplex's corners."""
    return np.ascontiguousarray(invert((frames[:, 1:] - frames[:, :1]).T).transpose(2, 0, 1))


@dataclass(frozen=True)
class Shapes:
    """Affine images of the unit simplex, or of the unit cube.

    Attributes:
        parallelepipeds: Whether they are those of the cube.
        frames: The images of the origin and of the unit vectors: (host, 1 + dim, dim).
        blur: How uncertain each host's facets are, in its reference coordinates.
        slack: How far beyond its facets a host takes the points that no other holds, likewise.
    """

    parallelepipeds: bool
    frames: np.ndarray
    blur: np.ndarray
    slack: np.ndarray

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> "Shapes":
        """Apply one change to every array."""
        return replace(
            self, frames=change(self.frames), blur=change(self.blur), slack=change(self.slack)
        )

    @cached_property
    def inverse(self) -> np.ndarray:
        """The derivatives of the reference coordinates: (host, reference axis, physical axis)."""
        return inverse_maps(self.frames)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The least and the largest coordinates: (2, host, dim)."""
        if not self.parallelepipeds:
            return np.array([self.frames.min(axis=1), self.frames.max(axis=1)])
        edges = self.frames[:, 1:] - self.frames[:, :1]
        sums = [np.minimum(edges, 0).sum(axis=1), np.maximum(edges, 0).sum(axis=1)]
        return self.frames[:, 0] + np.array(sums)

    @cached_property
    def boxes(self) -> np.ndarray:
        """The bounds, widened to hold all that a host may take."""
        low, high = self.bounds
        pad = low.shape[1] * self.slack[:, None] * (high - low)
        pad += ROUND_OFF * np.maximum(-low, high)
        return np.array([low - pad, high + pad])

    def reference(self, hosts: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the reference coordinates of points (m, point, dim) in their hosts (m,)."""
        return (x - self.frames[hosts, :1]) @ self.inverse[hosts].swapaxes(1, 2)

    def meeting(self, boxes: np.ndarray) -> np.ndarray:
        """Return the hosts that may meet any of some boxes (box, 2, dim)."""
        low, high = np.ascontiguousarray(self.boxes.swapaxes(1, 2))
        met = np.zeros(len(self.frames), bool)
        for start, end in boxes[..., None]:
            met |= ((low <= end) & (high >= start)).all(axis=0)
        return np.flatnonzero(met)


def covering_boxes(corners: np.ndarray) -> np.ndarray:
    """Return a few boxes (box, 2, dim) that hold some cells, each a stretch of their sequence."""
    stretches = [part for part in np.array_split(corners, _BOXES_PER_RANK) if len(part)]
    boxes = np.array([[part.min(axis=(0, 1)), part.max(axis=(0, 1))] for part in stretches])
    boxes = boxes.reshape(len(stretches), 2, corners.shape[2])
    return boxes + 2 * ROUND_OFF * np.abs(boxes).max(axis=1, keepdims=True) * [[-1], [1]]


def wanted(comm: MPI.Comm, shapes: Shapes, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair this rank's hosts with the ranks whose boxes they may meet. Collective."""
    low = shapes.boxes[0].min(axis=0, initial=np.inf)
    high = shapes.boxes[1].max(axis=0, initial=-np.inf)
    hosts = [
        shapes.meeting(theirs[((theirs[:, 0] <= high) & (theirs[:, 1] >= low)).all(axis=1)])
        for theirs in comm.allgather(boxes)
    ]
    return np.concatenate(hosts), np.repeat(np.arange(comm.size), [len(rows) for rows in hosts])


class Pieces(NamedTuple):
    """Simplices that tile others, in the order of those.

    Attributes:
        parents: The simplex that each was cut from.
        barycentric: Its corners in that simplex: (piece, corner, coordinate).
        hosts: The host that holds it.
        outside: Flags for the pieces that no host covers.
    """

    parents: np.ndarray
    barycentric: np.ndarray
    hosts: np.ndarray
    outside: np.ndarray


class Overlay:
    """Hosts in a search tree, over simplex cells with these corners."""

    def __init__(self, shapes: Shapes, cells: np.ndarray) -> None:
        self.shapes = shapes
        self.cells = np.ascontiguousarray(cells)
        count, _, dim = shapes.frames.shape
        # A row is a host_t of overlay.c: the origin, the two bounds, the inverse, blur and slack.
        vectors = np.zeros((count, 6, 3))
        vectors[:, 0, :dim] = shapes.frames[:, 0]
        vectors[:, 1:3, :dim] = shapes.bounds.swapaxes(0, 1)
        vectors[:, 3 : 3 + dim, :dim] = shapes.inverse
        self._table = np.column_stack([vectors.reshape(count, 18), shapes.blur, shapes.slack])
        boxes = np.zeros((count, 2, 3))
        boxes[:, :, :dim] = shapes.boxes.swapaxes(0, 1)
        self._order = np.arange(count)
        self._tree = np.empty((count + 1, 2, 3))
        library.call("overlay_tree", count, boxes, self._order, self._tree)

    def cut(self, cells: np.ndarray, corners: np.ndarray) -> Pieces:
        """Cut a simplex in each of some cells, given in reference coordinates (n, j + 1, dim)."""
        cells = np.ascontiguousarray(cells, np.int64)
        corners = np.ascontiguousarray(corners, float)
        count, width, dim = corners.shape
        assert cells.shape == (count,) and 0 < width <= dim + 1 == self.cells.shape[1]
        assert ((cells >= 0) & (cells < len(self.cells))).all()
        hosts = int(self.shapes.parallelepipeds), len(self._table), self._table
        simplices = self.cells, width - 1, count, cells, corners

        def attempt(room: int) -> tuple[int, Pieces]:
            parents = np.empty(room, np.int64)
            hosts_of_pieces = np.empty(room, np.int64)
            pieces = Pieces(
                parents, np.empty((room, width, width)), hosts_of_pieces, np.empty(room, bool)
            )
            total = library.call(
                "overlay_cut", dim, *hosts, self._order, self._tree, *simplices, room, *pieces
            )
            if total < 0:
                raise MemoryError
            return total, pieces

        total, pieces = attempt(2 * count + _SPARE_PIECES)
        if total > len(pieces.parents):
            return attempt(total)[1]
        return Pieces(*(array[:total] for array in pieces))
