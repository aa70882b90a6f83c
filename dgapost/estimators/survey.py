"""Sample along lines, and find what lies between them: a narrow peak, or a tiny closed jump."""

from collections.abc import Iterator

import numpy as np

from dgapost.calculus.frame import Frame
from dgapost.enclosure.subdivision import Aim, subdivide
from dgapost.estimators.densities import Density, Patches
from dgapost.estimators.lines import Samples, sample
from dgapost.estimators.stars import star_sums
from dgapost.parallel import anywhere, total

_FAR_MORE = 10
"""The factor by which a square must exceed what the lines saw nearby, to count as overlooked."""


class Survey:
    """Samples a density on some whole cells or sides, and remembers what the lines saw."""

    def __init__(self, frame: Frame, density: Density, patches: Patches) -> None:
        self._frame, self._density, self._patches = frame, density, patches
        self._squares, self._crossed = np.zeros((2, len(patches)))
        self._failed = np.zeros(len(patches), bool)

    def __iter__(self) -> Iterator[tuple[slice, Samples]]:
        """Yield batches of patches with their samples. Collective."""
        for rows, samples in sample(self._frame, self._density, self._patches):
            self._squares[rows] = samples.mean(samples.mass**2 / samples.width)
            self._crossed[rows], self._failed[rows] = samples.crossed, samples.unsettled
            yield rows, samples

    def unsettled(self) -> np.ndarray:
        """After the last batch, flag the patches that the lines did not resolve. Collective."""
        return self._failed | self._overlooked()

    def _nearby(self, values: np.ndarray) -> np.ndarray:
        """Add up values over the stars of the vertices of each patch's cell. Collective."""
        frame, cells = self._frame, self._patches.cells
        in_cells = np.bincount(cells, values, frame.layout.owned)
        return star_sums(frame, in_cells[:, None])[cells].sum(axis=1)

    def _overlooked(self) -> np.ndarray:
        """Flag the patches that are proven to hold far more than the lines saw. Collective."""
        frame, density, patches = self._frame, self._density, self._patches
        flags = np.zeros(len(patches), bool)
        if patches.dim == 1 or not anywhere(frame.comm, len(patches) > 0):
            return flags
        # The tails of what is seen elsewhere do not count.
        elsewhere = 1e-6 * total(frame.comm, self._squares * (self._crossed == 0))
        allowed = _FAR_MORE * self._nearby(self._squares) + elsewhere
        alone = self._nearby(self._crossed) == 0
        rows = np.flatnonzero(alone & density.unresolved(frame, patches, np.sqrt(allowed)))
        if not anywhere(frame.comm, len(rows) > 0):
            return flags
        roots = density.simplices(frame, patches[rows])
        leaves = subdivide(roots, density.code(patches.dim, 2), Aim(0.1))
        root, models = leaves.pieces.root, leaves.models
        centres = patches[rows[root]].part(leaves.pieces.corners.mean(axis=1, keepdims=True))
        least = np.fmax(np.fmax(models.low, -models.high), 0).sum(axis=1)
        squares = np.fmin(least, np.abs(density.values(frame, centres)[:, 0])) ** 2
        flags[rows] = np.bincount(root, leaves.pieces.share * squares, len(rows)) > allowed[rows]
        if density.level_sets is not None:
            for signs in density.at(frame, centres, density.level_sets)[0][:, 0] > 0:
                above, below = (np.bincount(root[s], minlength=len(rows)) for s in (signs, ~signs))
                flags[rows] |= (above > 0) & (below > 0)
        return flags
