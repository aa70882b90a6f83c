"""Longest-edge bisection of simplices, with the closure that keeps the mesh conforming.

A cell is only ever cut through its longest edge, and ties go to the larger edge key. That is one
order on all edges, so the result is the same on any number of ranks, in any dimension.
"""

from mpi4py import MPI

import numpy as np

from dgapost.mesh.cells import Cells, cell_keys, entity_keys
from dgapost.mesh.curving.inheritance import gathered
from dgapost.mesh.geometry import squared_length
from dgapost.mesh.neighbours import ranks_that_share, tell
from dgapost.mesh.reference import Reference
from dgapost.parallel import anywhere

type Favour = tuple[list[int], float] | None
"""In 2D, and without periodic sides: the labels of edges that count as so many times longer."""


def edge_sizes(cell: Reference, cells: Cells, periodic: bool) -> np.ndarray:
    """Return numbers that order each cell's edges by their length.

    The two images of an edge on a periodic boundary differ by round-off, and must still compare
    alike. So there 12 bits of the square are kept, after a factor that takes round lengths away
    from the steps.
    """
    squares = squared_length(
        cells.corners[:, cell.edges[:, 0]] - cells.corners[:, cell.edges[:, 1]]
    )
    return (np.euler_gamma * squares).view(np.int64) >> 40 if periodic else squares


def _longest_edges(lengths: np.ndarray, edge_keys: np.ndarray) -> np.ndarray:
    longest = lengths == lengths.max(axis=1, keepdims=True)
    return np.argmax(edge_keys * longest, axis=1)


def half_of(cell: Reference, cells: Cells, kept: np.ndarray, moved: np.ndarray) -> Cells:
    """Move one end of an edge of each cell to the edge's midpoint."""
    child = cells.map(np.copy)
    rows = np.arange(len(cells))
    ends = np.stack([cells.keys[rows, kept], cells.keys[rows, moved]], axis=1)
    child.keys[rows, moved] = entity_keys(ends, np.array([[0, 1]]))[:, 0]
    child.corners[rows, moved] = 0.5 * (cells.corners[rows, kept] + cells.corners[rows, moved])
    child.facet_labels[rows, cell.opposite[kept]] = 0
    return child


class _EdgeSet:
    """A growing set of edge keys. A table of their low bits settles most look-ups at once."""

    def __init__(self, expected: int) -> None:
        self._low_bits = np.zeros(1 << max(10, (16 * expected).bit_length()), bool)
        self._keys = np.zeros(0, np.uint64)

    def add(self, keys: np.ndarray) -> None:
        self._low_bits[keys.view(np.int64) & (len(self._low_bits) - 1)] = True
        self._keys = np.sort(np.concatenate([self._keys, keys]))

    def rows_with_member(self, keys: np.ndarray) -> np.ndarray:
        flat = keys.ravel()
        hits = np.flatnonzero(self._low_bits[flat.view(np.int64) & (len(self._low_bits) - 1)])
        closest = self._keys.take(np.searchsorted(self._keys, flat[hits]), mode="clip")
        return hits[closest == flat[hits]] // keys.shape[1]


class _Bisector:
    """One rank's cells while they are cut. A first child takes its parent's row."""

    def __init__(
        self,
        cell: Reference,
        cells: Cells,
        cuts: np.ndarray,
        shared: np.ndarray,
        periodic: bool,
        favour: Favour,
    ) -> None:
        self.cell = cell
        self.periodic = periodic
        self.favour = favour
        self.count = len(cells)
        self.cells = cells.map(np.copy)
        self.edge_keys = entity_keys(cells.keys, cell.edges)
        each = cuts[:, None] if cuts.ndim == 1 else cuts
        self.depths = np.broadcast_to(each, cells.keys.shape).astype(np.int8)
        self.cuts = self.depths.max(axis=1)
        self.shared = shared.copy()
        self.start = np.arange(self.count, dtype=float)
        self.width = np.ones(self.count)
        self.split = _EdgeSet(self.count)

    def close(self) -> np.ndarray:
        """Cut until nothing is due here. Return the new split edges that other ranks may have."""
        news = [np.zeros(0, np.uint64)]
        while True:
            due = self.cuts[: self.count] > 0
            due[self.split.rows_with_member(self.edge_keys[: self.count])] = True
            if not due.any():
                return np.unique(np.concatenate(news))
            news.append(self._cut(np.flatnonzero(due)))

    def result(self) -> tuple[Cells, np.ndarray]:
        """Return the cells, with children in their parent's place, and the parents."""
        order = np.argsort(self.start[: self.count], kind="stable")
        return self.cells.take(order), self.start[order].astype(np.int64)

    def _cut(self, rows: np.ndarray) -> np.ndarray:
        parents = self.cells.take(rows)
        sizes = edge_sizes(self.cell, parents, self.periodic)
        if self.favour is not None:
            labels, factor = self.favour
            sizes = sizes * np.where(np.isin(parents.facet_labels, labels), factor**2, 1)
        edge = _longest_edges(sizes, self.edge_keys[rows])
        first, second = self.cell.edges[edge].T
        keys = self.edge_keys[rows, edge]
        self.split.add(keys)
        shared = self.shared[rows, first] & self.shared[rows, second]

        added = self._reserve(len(rows))
        self.depths[added] = self.depths[rows] = np.maximum(self.depths[rows] - 1, 0)
        between = np.minimum(self.depths[rows, first], self.depths[rows, second])
        self.width[added] = self.width[rows] = self.width[rows] / 2
        self.start[added] = self.start[rows] + self.width[rows]
        self.shared[added] = self.shared[rows]
        for place, kept, moved in ((rows, first, second), (added, second, first)):
            child = half_of(self.cell, parents, kept, moved)
            child.path[:] = 2 * child.path + (place is added)
            if place is added:
                child.place[:] = cell_keys(child.keys)
            self.cells.put(place, child)
            self.edge_keys[place] = entity_keys(child.keys, self.cell.edges)
            self.shared[place, moved] = shared
            self.depths[place, moved] = between
            self.cuts[place] = self.depths[place].max(axis=1)
        return keys[shared]

    def _reserve(self, extra: int) -> np.ndarray:
        self.count += extra
        if self.count > len(self.cuts):

            def grow(array: np.ndarray) -> np.ndarray:
                larger = np.empty((2 * self.count, *array.shape[1:]), array.dtype)
                larger[: len(array)] = array
                return larger

            self.cells = self.cells.map(grow)
            for name in ("edge_keys", "depths", "cuts", "shared", "start", "width"):
                setattr(self, name, grow(getattr(self, name)))
        return np.arange(self.count - extra, self.count)


def bisect(
    comm: MPI.Comm,
    cell: Reference,
    cells: Cells,
    cuts: np.ndarray,
    shared: np.ndarray,
    periodic: bool = False,
    favour: Favour = None,
    near: np.ndarray | None = None,
) -> tuple[Cells, np.ndarray]:
    """Bisect cell i at least ``cuts[i]`` times, and others until no vertex hangs.

    ``cuts`` may also have a number for each corner, which then holds for the parts at that corner,
    and the lesser of two for the parts at their edge. ``shared`` flags at least those corners that
    other ranks have too, and ``near`` lists at least those ranks, if they are known. Returns the
    cells, and the index of each one's parent.
    """
    ranks = ranks_that_share(comm, cells.keys[shared]) if near is None else near
    bisector = _Bisector(cell, cells, cuts, shared, periodic, favour)
    while anywhere(comm, len(news := bisector.close()) > 0):
        bisector.split.add(tell(comm, ranks, news))
    return bisector.result()


def siblings(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flag the pairs of cells, given by their keys, that are the two halves of a bisection.

    Also return the slots of the edge that was cut. No history is needed: a midpoint's key follows
    from those of the edge's ends.
    """
    differ = first != second
    rows = np.arange(len(first))
    kept = differ.argmax(axis=1)
    moved = differ.shape[1] - 1 - differ[:, ::-1].argmax(axis=1)
    middle = cell_keys(np.column_stack([first[rows, kept], second[rows, moved]]))
    flags = (differ.sum(axis=1) == 2) & (first[rows, moved] == middle)
    return flags & (second[rows, kept] == middle), kept, moved


def merge(cell: Reference, cells: Cells, firsts: np.ndarray) -> Cells:
    """Undo the bisections whose first halves are in these rows."""
    _, kept, moved = siblings(cells.keys[firsts], cells.keys[firsts + 1])
    merged = cells.take(np.delete(np.arange(len(cells)), firsts + 1))
    rows = firsts - np.arange(len(firsts))
    facet = cell.opposite[kept]
    merged.keys[rows, moved] = cells.keys[firsts + 1, moved]
    merged.corners[rows, moved] = cells.corners[firsts + 1, moved]
    merged.facet_labels[rows, facet] = cells.facet_labels[firsts + 1, facet]
    merged.path[rows] = np.maximum(merged.path[rows] // 2, 1)
    if cells.bulge.shape[1]:
        parents = merged.take(rows)
        halves = half_of(cell, parents, kept, moved), half_of(cell, parents, moved, kept)
        families = [(half.corners, cells.take(firsts + n)) for n, half in enumerate(halves)]
        merged.bulge[rows] = gathered(parents, families)
    return merged
