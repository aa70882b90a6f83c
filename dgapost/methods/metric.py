"""The mesh as diffusion sees it: with lengths in the norm of K^-1, in which K is isotropic."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import gather
from dgapost.mesh.domain import Layout
from dgapost.problem.model import Level, Model

FLAT = 20.0
"""The ratio of a cell's length to its thickness from which sweeps over the cells smooth badly."""

_SAMPLE = 500
_NARROWEST = 2.5
"""A box is cut only if its cells' centres scatter so many times as widely as a cell's corners."""

_DEFINITE = 1e-12
"""Is added to the diagonal of K over its trace, so that Cholesky's method takes a singular K."""

_ONE_IN = 10
"""A mesh counts as flat if more than one cell in so many is. A few do not slow the sweeps."""


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :]


def _principal(scatter: np.ndarray, diffusion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the variances along the principal axes, rising, and those axes as columns."""
    whitening = np.linalg.inv(np.linalg.cholesky(diffusion)).swapaxes(-1, -2)
    variances, axes = np.linalg.eigh(whitening.swapaxes(-1, -2) @ scatter @ whitening)
    return variances, whitening @ axes


def _are_flat(layout: Layout, diffusion_at: Callable[[np.ndarray], np.ndarray]) -> bool:
    cells = np.arange(layout.owned)[:: layout.total // _SAMPLE | 1]
    scatter = _outer(layout.corners[cells] - layout.centre[cells, None]).sum(axis=1)
    variances, _ = _principal(scatter, diffusion_at(cells))
    flags = variances[:, -1] > FLAT**2 * variances[:, 0]
    flat, count = layout.comm.allreduce(np.array([flags.sum(), len(flags)]))
    return bool(_ONE_IN * flat > count)


def is_flat(layout: Layout) -> bool:
    """Tell whether a mesh that has no data yet is flat for a scalar K. Collective."""
    return _are_flat(layout, lambda _: np.eye(layout.cell.dim))


class Metric:
    """The owned cells of a level. Without a model, K is taken for a scalar. All is collective."""

    def __init__(self, level: Level, model: Model | None) -> None:
        self._level = level
        self._model = model
        layout = level.layout
        self._centre = layout.centre[: layout.owned]
        self._corners = layout.corners[: layout.owned]

    def _diffusion_at(self, cells: np.ndarray) -> np.ndarray:
        """Return K over its trace: (cell, row, column)."""
        level = self._level
        model = self._model
        identity = np.eye(self._level.cell.dim)
        if model is None or not model.data.diffusive or not model.data.diffusion.ufl_shape:
            return np.tile(identity / len(identity), (len(cells), 1, 1))
        program = model.program("diffusion", model.data.diffusion)
        batches = level.in_cells(rules.cell_rule(level.cell, 0), cells)
        values = gather(points.run(program) for points in batches)[0][:, :, 0].T
        return values / np.einsum("cii->c", values)[:, None, None] + _DEFINITE * identity

    @cached_property
    def _resistance(self) -> np.ndarray:
        """The inverse of that. In its mean over a box, the most anisotropic material prevails."""
        return np.linalg.inv(self._diffusion_at(self._level.owned))

    def flat(self) -> bool:
        """Tell whether a tenth of the cells are flat, by a sample."""
        return _are_flat(self._level.layout, self._diffusion_at)

    def _sums(self, box: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
        sums = np.zeros((count, *values.shape[1:]))
        for at in np.ndindex(values.shape[1:]):
            sums[:, *at] = np.bincount(box, values[:, *at], count)
        return self._level.comm.allreduce(sums)

    def _axes(self, box: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the centres from their box's mean, and each box's variances and axes."""
        count = len(sizes)
        offset = self._centre - (self._sums(box, count, self._centre) / sizes[:, None])[box]
        scatter, resistance = (
            self._sums(box, count, values) / sizes[:, None, None]
            for values in (_outer(offset), self._resistance)
        )
        return offset, *_principal(scatter, np.linalg.inv(resistance))

    def _log_widths(self, axes: np.ndarray) -> np.ndarray:
        """Return the logarithm of the scatter of each cell's corners along its axis."""
        return np.log(np.einsum("cvi,ci->cv", self._corners - self._centre[:, None], axes).std(1))

    def boxes(self, most: float) -> tuple[np.ndarray, np.ndarray]:
        """Halve the mesh across its length, again and again, down to about so many cells.

        A box stays a few cells wide, since a cut in another direction would part strongly
        coupled cells.

        Returns:
            The box of each cell, and the rank that is to work on each box.
        """
        comm = self._level.comm
        box = np.zeros(len(self._centre), int)
        sizes = np.array([self._level.layout.total], float)
        while True:
            offset, variances, axes = self._axes(box, sizes)
            longest = axes[:, :, -1][box]
            width = np.exp(self._sums(box, len(sizes), self._log_widths(longest)) / sizes)
            cut = (sizes > most) & (variances[:, -1] > (_NARROWEST * width) ** 2)
            halves = 2 * box + (cut[box] & (np.einsum("ci,ci->c", offset, longest) > 0))
            counts = self._sums(halves, 2 * len(sizes), np.ones(len(box)))
            if np.count_nonzero(counts) == len(sizes):
                break
            box = (np.cumsum(counts > 0) - 1)[halves]
            sizes = counts[counts > 0]
        homes = self._sums(box, len(sizes), np.full(len(box), comm.rank)) / sizes
        return box, np.argsort(np.argsort(homes, kind="stable")) * comm.size // len(sizes)

    def in_cell_lengths(self, points: np.ndarray) -> np.ndarray:
        """Return coordinates along the mesh's principal axes, in units of a typical cell length."""
        box = np.zeros(len(self._centre), int)
        sizes = np.array([self._level.layout.total], float)
        axes = self._axes(box, sizes)[2][0]
        logs = np.column_stack([self._log_widths(np.tile(a, (len(box), 1))) for a in axes.T])
        return points @ axes / (2 * np.exp(self._sums(box, 1, logs).max() / sizes))
