"""Cells as self-contained records, which can be split, merged and sent to any rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

from mpi4py import MPI

import numpy as np

from dgapost.parallel import Route, offset

_ALLOWED_LOAD = 1.05


def scramble(numbers: np.ndarray) -> np.ndarray:
    """Map integers one-to-one onto 64-bit keys that look random (SplitMix64)."""
    keys = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def entity_keys(keys: np.ndarray, entities: np.ndarray) -> np.ndarray:
    """Return the key of each edge or facet of each cell, which is that of its midpoint too.

    It depends on the entity's vertices alone, so ranks agree on it without a message.
    """
    return scramble(sum((keys[:, column] for column in entities.T[1:]), keys[:, entities[:, 0]]))


def cell_keys(keys: np.ndarray) -> np.ndarray:
    """Return the key of each cell."""
    return entity_keys(keys, np.arange(keys.shape[1])[None])[:, 0]


def node_keys(keys: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return a key for each place of a vertex. One on a periodic boundary has several."""
    for coordinate in np.moveaxis(corners + 0.0, -1, 0):
        keys = scramble(keys ^ coordinate.view(np.uint64))
    return keys


@dataclass(frozen=True)
class Cells:
    """One rank's part of the sequence of all cells.

    Children take their parent's place in the sequence, so any stretch of it is a compact
    part of the domain, and to balance the load is to cut it evenly.

    Attributes:
        keys: A name for each vertex, the same on every rank.
        corners: The coordinates of each vertex.
        label: Stands for the set of regions that hold the cell; 0 for none.
        facet_labels: The same for each facet and the boundaries.
        piece: The connected piece of the domain that holds the cell.
        place: Names the point of the sequence at which the cell starts. A first child has its
            parent's, so meshes of one family can be laid side by side.
        path: On a mesh with hanging nodes, the records are those of the matching submesh. This
            is a 1, then a bit for each bisection since the nonmatching mesh's cell.
        bulge: On a high-order mesh, the coefficients of D in the map of ``geometry_map``. On any
            other it has none: (cell, function, axis).
    """

    keys: np.ndarray
    corners: np.ndarray
    label: np.ndarray
    facet_labels: np.ndarray
    piece: np.ndarray
    place: np.ndarray
    path: np.ndarray
    bulge: np.ndarray

    @staticmethod
    def first(keys: np.ndarray, *arrays: np.ndarray) -> "Cells":
        """Return the cells of a first mesh, from the arrays up to ``piece``."""
        corners, label, facet_labels, piece = arrays
        path = np.ones(len(keys), np.int32)
        bulge = np.zeros((len(keys), 0, corners.shape[2]))
        return Cells(keys, corners, label, facet_labels, piece, cell_keys(keys), path, bulge)

    @property
    def heads(self) -> np.ndarray:
        """Flags for the records with which a cell of the nonmatching mesh starts."""
        return self.path & (self.path - 1) == 0

    def __len__(self) -> int:
        return len(self.keys)

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> "Cells":
        """Apply one change to every array."""
        return Cells(*(change(getattr(self, field.name)) for field in fields(self)))

    def take(self, rows: np.ndarray) -> "Cells":
        """Copy the cells with these indices."""
        return self.map(lambda array: array.take(rows, axis=0))

    def put(self, rows: np.ndarray | slice, cells: "Cells") -> None:
        """Overwrite some cells."""
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(cells, field.name)

    @staticmethod
    def join(parts: Sequence["Cells"]) -> "Cells":
        """Put sequences end to end."""
        names = [field.name for field in fields(Cells)]
        return Cells(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def balance(comm: MPI.Comm, cells: Cells) -> Route | None:
    """Return the route that cuts the sequence evenly, if some rank holds too much of it.

    The subcells of a cell with hanging nodes stay together.
    """
    count = comm.allreduce(len(cells))
    if comm.allreduce(len(cells), MPI.MAX) <= _ALLOWED_LOAD * count / comm.size:
        return None
    position = offset(comm, len(cells)) + np.maximum.accumulate(np.arange(len(cells)) * cells.heads)
    return Route(comm, position * comm.size // count)
