"""Sample along lines, and then find what lies between them.

That may be a narrow peak, a tiny closed jump, or a short stretch of a jump. An enclosure's
subdivision finds it, and the simplex is sampled again with lines that crowd towards it.
"""

from collections.abc import Iterator

import numpy as np

from dgapost.calculus.frame import Frame
from dgapost.enclosure.subdivision import Aim, Leaves, subdivide
from dgapost.estimators.error_dominated import lines
from dgapost.estimators.error_dominated.densities import Density, Patches
from dgapost.estimators.error_dominated.lines import Samples
from dgapost.estimators.error_dominated.stars import star_sums
from dgapost.parallel import anywhere, largest, total

_FAR_MORE = 10
"""The factor by which a square must exceed what the lines saw, to count as overlooked."""

_TAIL = 1e-6
"""The share of the squares on the whole mesh below which nothing is looked for."""

_MOST_REPEATED = {2: 400, 3: 50}
"""By their dimension, the most simplices of a level that are sampled again."""

_SEARCH = 0.1
"""The tolerance of the search for a missed feature. It must find the place, and not the size."""

_REACH = 1.5
"""A look from a centre goes so many times as far as the facet, and so into the next piece."""

_ON_THE_WAY = 0.3
"""Where it takes its one inner sample: short of the facet, and off the dyadic points."""


class Survey:
    """Samples a density on some whole cells or sides.

    Attributes:
        unsettled: After the last batch, flags the patches that the lines did not resolve.
    """

    def __init__(self, frame: Frame, density: Density, patches: Patches) -> None:
        self._frame = frame
        self._density = density
        self._patches = patches
        # The mean square that the lines saw, the largest part of one line, and the largest jump.
        self._squares, self._strongest, self._jumps = np.zeros((3, len(patches)))
        self._points = np.zeros((len(patches), patches.dim + 1))
        self.unsettled = np.zeros(len(patches), bool)

    def __iter__(self) -> Iterator[tuple[np.ndarray, Samples]]:
        """Yield batches of patches with their samples. A later one overrides. Collective."""
        frame = self._frame
        density = self._density
        patches = self._patches
        yield from self._recorded(np.arange(len(patches)), lines.sample(frame, density, patches))
        if patches.dim == 1 or not anywhere(frame.comm, len(patches) > 0):
            return
        missed, points = self._overlooked()
        self._points[missed] = points
        # One line that happens to hit a spot overrates it.
        lucky = 3 * (frame.cell.dim + 1) * self._strongest > self._nearby(self._squares)
        lucky &= self._squares > _TAIL * total(frame.comm, self._squares)
        rows = np.union1d(missed, np.flatnonzero(lucky))
        if 0 < total(frame.comm, len(rows)) <= _MOST_REPEATED[patches.dim]:
            batches = lines.sample_near(frame, density, patches[rows], self._points[rows])
            yield from self._recorded(rows, batches)
            missed = self._overlooked()[0]
        self.unsettled[missed] = True

    def _recorded(
        self, rows: np.ndarray, batches: Iterator[tuple[slice, Samples]]
    ) -> Iterator[tuple[np.ndarray, Samples]]:
        for batch, samples in batches:
            here = rows[batch]
            squares = samples.mass**2 / samples.width
            on_lines = samples.along(squares) * samples.weights
            self._squares[here] = on_lines.sum(axis=1)
            self._strongest[here] = on_lines.max(axis=1)
            firsts = np.searchsorted(samples.patch, np.arange(len(here)))
            (peaks,) = np.nonzero(squares == np.maximum.reduceat(squares, firsts)[samples.patch])
            self._points[here[samples.patch[peaks]]] = samples.hats[:, peaks].T
            self._jumps[here] = samples.jump
            self.unsettled[here] = samples.unsettled
            yield here, samples

    def _nearby(self, values: np.ndarray) -> np.ndarray:
        """Add up values over the stars of the vertices of each patch's cell. Collective."""
        frame = self._frame
        cells = self._patches.cells
        in_cells = np.bincount(cells, values, frame.layout.owned)
        return star_sums(frame, in_cells[:, None])[cells].sum(axis=1)

    def _overlooked(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the patches that hold far more than the lines saw, and where. Collective."""
        frame = self._frame
        density = self._density
        patches = self._patches
        # A corner of a ridge that its neighbours show does not count, nor do the far tails.
        allowed = _FAR_MORE * self._nearby(self._squares)
        allowed += _TAIL * total(frame.comm, self._squares[self._jumps < 0])
        jumps = np.maximum(self._jumps, 0) ** 2
        jumps = self._nearby(jumps) + _TAIL * max(largest(frame.comm, jumps), 0)
        rows = np.flatnonzero(density.unresolved(frame, patches, np.sqrt(allowed)))
        if not anywhere(frame.comm, len(rows) > 0):
            return rows, np.zeros((0, patches.dim + 1))
        code = density.code(patches.dim, 2)
        leaves = subdivide(density.simplices(frame, patches[rows]), code, Aim(_SEARCH, power=2))
        root = rows[leaves.pieces.root]
        points = leaves.pieces.corners.mean(axis=1)
        least = np.fmax(np.fmax(leaves.models.low, -leaves.models.high), 0).sum(axis=1)
        values = density.values(frame, patches[root].part(points[:, None]))[:, 0]
        scores = leaves.pieces.share * np.fmin(least, np.abs(values)) ** 2
        scores *= (np.bincount(root, scores, len(patches)) > allowed)[root]
        if density.level_sets is not None and len(root):
            near, places, sizes = self._jumps_around(leaves, root)
            sizes = sizes**2 * (sizes**2 > jumps[near])
            root, points, scores = map(
                np.concatenate, [(root, near), (points, places), (scores, sizes)]
            )
        # Rounded, so that round-off does not decide between equal ones.
        order = np.lexsort((*points.round(9).T, -np.log(scores + 1e-300).round(6)))
        order = order[scores[order] > 0]
        overlooked, first = np.unique(root[order], return_index=True)
        return overlooked, points[order[first]]

    def _jumps_around(
        self, leaves: Leaves, root: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Look from the leaves' centres across their facets: each jump's patch, place and size."""
        corners = leaves.pieces.corners
        count = leaves.pieces.corners.shape[1]
        centres = corners.mean(axis=1, keepdims=True)
        beyond = centres + _REACH * (centres - corners) / (count - 1)
        ends = np.stack(np.broadcast_arrays(centres, beyond), axis=2).reshape(-1, 2, count)
        inside = (ends > 0).all(axis=(1, 2))
        root = root.repeat(count)[inside]
        ends = ends[inside]
        if len(root) == 0:
            return root, ends[:, 0], np.zeros(0)
        segments = self._patches[root].part(ends)
        each = np.arange(len(root))
        line, position, *_, sizes = lines.find_jumps(
            self._frame, self._density, segments, each, np.full((len(root), 1), _ON_THE_WAY)
        )
        places = ends[line, 0] + position[:, None] * (ends[line, 1] - ends[line, 0])
        return root[line], places, sizes
