"""Draw curved cells as small flat simplices that meet without gaps.

Each edge, face and cell is halved as often as its own bend asks for. Where a cell is halved further
than a side of it, the new points stay on that side's flat parts, as the neighbour has them.
A point of a flat part is its reference coordinates, followed by its shift from the straight cell.
"""

import itertools
from collections.abc import Callable

import numpy as np

from dgapost.geometry_map import GeometryMap, lattice

Heights = Callable[[np.ndarray], np.ndarray]

# By the dimension. Views in 2D can be zoomed, and those in 3D have a fixed resolution.
_TOLERANCE = {2: 4e-5, 3: 3e-4}  # How far a part may lie from its place, as a share of the box.
_MOST = {2: 50_000, 3: 400_000}  # The triangles that this may add, before it is loosened.

_BATCH = 10_000  # Simplices that are mapped at once.

_SURVEY = 4  # The steps along an edge at which a cell's bend is sampled. They include its middle.

# The box is found by a search in the cells whose samples go furthest. Each step shrinks the samples
# towards the best one, and all steps together shrink them to far below a pixel.
_CANDIDATES = 12
_SEARCH_STEPS = 30
_SHRINK = 0.6

# By the number of corners: the parts of a halved simplex. Each corner is the mean of two old ones.
_HALVED = {
    2: "00 01, 01 11",
    3: "00 01 02, 01 11 12, 02 12 22, 01 02 12",
    4: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33,"
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


def _hats(reference: np.ndarray) -> np.ndarray:
    return np.concatenate([1 - reference.sum(axis=-1, keepdims=True), reference], axis=-1)


def _entities(hats: np.ndarray) -> np.ndarray:
    """Return the least entity that holds each point, with a bit for each of its vertices."""
    return (hats > 0) @ (1 << np.arange(hats.shape[-1]))


class Curving:
    """The map of a saved level, given the corners of all its straight cells.

    Attributes:
        box: The least and the largest coordinates, as (end, axis).
    """

    def __init__(self, geometry_map: GeometryMap, corners: np.ndarray) -> None:
        self._geometry_map = geometry_map
        self._corners = corners
        self._dim = corners.shape[2]
        batches = np.array_split(geometry_map.cells, 1 + len(geometry_map.cells) // _BATCH)
        size = np.ptp(corners, axis=(0, 1))
        bulges, reaches = map(np.concatenate, zip(*(self._survey(c, size) for c in batches)))
        straight = np.delete(corners, geometry_map.cells, axis=0).reshape(-1, self._dim)
        points = np.concatenate([straight, self._outermost(reaches)])
        self.box = np.array([points.min(axis=0), points.max(axis=0)])
        # A halving leaves a quarter of a bulge, and makes four triangles of one.
        for tolerance in (_TOLERANCE[self._dim] * 2**n for n in itertools.count()):
            self._halvings = np.ceil(np.log2(np.maximum(bulges / tolerance, 1)) / 2).astype(int)
            if (4.0 ** self._halvings[:, -1] - 1).sum() <= _MOST[self._dim]:
                break
        self._slack = 4 * tolerance * size.max()

    def _survey(self, cells: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each entity is from flat, and how far each cell goes each way."""
        hats = lattice(self._dim, _SURVEY)
        x = self._geometry_map.places(cells, self._corners[cells], hats)
        distances = np.linalg.norm((x - hats @ x[:, hats.argmax(axis=0)]) / size, axis=2)
        within = (_entities(hats) & ~entity == 0 for entity in range(2 << self._dim))
        bulges = [distances[:, points].max(axis=1, initial=0) for points in within]
        return np.transpose(bulges), np.concatenate([-x, x], axis=2).max(axis=1)

    def _outermost(self, reaches: np.ndarray) -> np.ndarray:
        """Close in on the furthest point of the cells that go furthest each way."""
        best = np.argsort(-reaches, axis=0)[:_CANDIDATES]
        hats = lattice(self._dim, _SURVEY)
        cells = self._geometry_map.cells[best.ravel()]
        ways = np.indices(best.shape)[1].ravel()
        rows = np.arange(len(cells))
        points = np.broadcast_to(hats, (len(cells), *hats.shape))
        for _ in range(_SEARCH_STEPS):
            x = self._geometry_map.places(cells, self._corners[cells], points)
            at = rows, np.concatenate([-x, x], axis=2)[rows, :, ways].argmax(axis=1)
            points = _SHRINK * points + (1 - _SHRINK) * points[at][:, None]
        return x[at]

    def shifts(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Return the shifts at reference points, which all cells may share."""
        hats = _hats(reference)
        moves = np.zeros((len(cells), *reference.shape[-2:]))
        curved = np.flatnonzero(np.isin(cells, self._geometry_map.cells))
        for rows in np.array_split(curved, 1 + len(curved) // _BATCH):
            moves[rows] = self._geometry_map.shifts(
                cells[rows], hats if hats.ndim == 2 else hats[rows]
            )
        return moves

    def sway(self) -> np.ndarray:
        """Bound the shift on each cell."""
        return self._geometry_map.sway(np.arange(len(self._corners)))

    def flatten(
        self, cells: np.ndarray, reference: np.ndarray, heights: Heights | None
    ) -> list[np.ndarray]:
        """Do what ``Fields.flatten`` does, for the entities with these reference corners."""
        curved = np.isin(cells, self._geometry_map.cells)
        rows = np.arange(len(cells))
        own = np.searchsorted(self._geometry_map.cells, cells) * curved
        wanted = self._halvings[own, _entities(_hats(reference).sum(axis=1))] * curved
        points = np.concatenate([reference, self.shifts(cells, reference)], axis=2)
        parts = []
        for done in range(wanted.max(initial=0) + 1):
            x = _hats(points[..., : self._dim]) @ self._corners[cells[rows]]
            x = x + points[..., self._dim :]
            left = wanted[rows] - done
            parts.append((rows[left == 0], points[left == 0], x[left == 0]))
            going = left > 0
            if heights is not None:
                above = heights(x)
                slack = self._slack * 4.0**left
                going &= (above.min(axis=1) < slack) & (above.max(axis=1) > -slack)
            halves = self._halved(own[rows[going]], points[going], done)
            rows = rows[going].repeat(halves.shape[1])
            points = halves.reshape(-1, *points.shape[1:])
        return [np.concatenate(column) for column in zip(*parts)]

    def _halved(self, own: np.ndarray, points: np.ndarray, done: int) -> np.ndarray:
        """Halve the parts of some curved cells once more: (part, half, corner, axis)."""
        count = points.shape[1]
        edges = list(itertools.combinations(range(count), 2))
        middles = points[:, edges].mean(axis=2)
        reference = middles[..., : self._dim]
        bent = self._halvings[own[:, None], _entities(_hats(reference))] > done
        middles[bent, self._dim :] = self.shifts(self._geometry_map.cells[own], reference)[bent]
        names = [f"{n}{n}" for n in range(count)] + [f"{a}{b}" for a, b in edges]
        halves = [list(map(names.index, half.split())) for half in _HALVED[count].split(",")]
        return np.concatenate([points, middles], axis=1)[:, halves]
