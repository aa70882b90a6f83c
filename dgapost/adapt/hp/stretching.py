"""Predict the squared error of the layers of a cell at a ridge, and say which layers to cut."""

from dataclasses import replace

import numpy as np

from dgapost.adapt.hp.prediction import Known
from dgapost.mesh.curving.sharing import combined
from dgapost.mesh.domain import Layout
from dgapost.mesh.refining.layers import RATIO, barycentric, corners_of, greatest
from dgapost.mesh.refining.refinement import has_layers
from dgapost.parallel import anywhere

_HALVINGS = -np.log2(RATIO)
"""Those of a cell's width that one layer brings."""

_OUTER_SHARE = 0.15
"""The outer layer's share of its cell's squared error, both at degree 1."""

_SLOWER = 1.2
"""The decay in a layer over that of its section, since the angle is not resolved any better."""

_LEAST_DECAY = 0.15
"""A thin layer decays no faster than this, since it is as long as its parent."""

_AS_STRONG = 0.9
"""Entities whose factors have at least this ratio count as equally singular."""

_TOUCHING = 1e-6
"""A child touches a ridge if its least distance is below this share of its greatest."""


def _decay(ratio: np.ndarray | float) -> np.ndarray:
    """Return that of the modes of r^a on an interval whose ends have this ratio."""
    root = np.sqrt(ratio)
    return np.maximum(_SLOWER * (1 - root) / (1 + root), _LEAST_DECAY)


class Stretched:
    """Some cells at ridges. The methods return (cell, degree), or inf if barred.

    Attributes:
        reach: The most layers that are worth a try in each.
        layer_cells: The cells of each layer.
    """

    def __init__(self, known: Known) -> None:
        self._known = known
        thinning = known.smoothness.thinning
        count = known.smoothness.halving.shape[1]
        self._members = corners_of(count)
        graded = self._members[thinning.argmax(axis=1)].sum(axis=1)
        self._across = count - graded
        self._strongest = thinning >= _AS_STRONG * thinning.max(axis=1, keepdims=True)
        self._factor = thinning.max(axis=1) ** known.trust
        self._power = -2 * np.log2(self._factor)
        self._linear = known.squares * known.degrees**self._power
        self.reach = known.smoothness.reach
        self.layer_cells = np.where((graded == 2) & (self._across == 2), 6.0, count - 1)

    def _tip(self, halvings: np.ndarray | float, new: np.ndarray) -> np.ndarray:
        return (self._linear * self._factor**halvings)[:, None] * new ** -self._power[:, None]

    def _layer(
        self, halvings: np.ndarray | float, decay: np.ndarray, new: np.ndarray
    ) -> np.ndarray:
        """Return the squared error of a layer whose far side lies at so many halvings."""
        known = self._known
        at_old = _OUTER_SHARE * self._linear * decay ** (2 * (known.degrees - 1))
        at_old = np.minimum(at_old, known.squares * (1 - self._factor**_HALVINGS))
        steps = new - known.degrees[:, None]
        return (at_old * self._factor**halvings)[:, None] * np.reshape(decay, (-1, 1)) ** (
            2 * steps
        )

    def tips(self, depth: int, new: np.ndarray) -> np.ndarray:
        """Return the squared error of what still touches the ridge after so many layers."""
        return self._known.barred(self._tip(_HALVINGS * depth, new), depth == 0, new)

    def layer(self, depth: int, new: np.ndarray) -> np.ndarray:
        """Return the squared error of the last of so many layers."""
        errors = self._layer(_HALVINGS * (depth - 1), _decay(RATIO), new)
        return np.maximum(errors, self._known.floor(RATIO ** max(depth - 1, 0), new))

    def of_children(
        self, parents: np.ndarray, children: np.ndarray, shares: np.ndarray, new: np.ndarray
    ) -> np.ndarray:
        """Return the squared error of one child of each cell, given both's corners.

        ``shares`` has each child's share of its parent's volume.
        """
        weights = barycentric(parents, children)
        distances = np.where(self._strongest[:, None], weights @ ~self._members.T, np.inf)
        near = np.maximum(distances.min(axis=(1, 2)), 0)
        far = distances.max(axis=1).min(axis=1).clip(1e-30, 1)
        halvings = -np.log2(far)
        tips = self._known.barred(self._tip(halvings, new), shares > 0.999, new)
        layers = self._layer(halvings, _decay(near / far), new)
        errors = np.where((near < _TOUCHING * far)[:, None], tips, layers)
        errors = np.maximum(errors, self._known.floor(far, new))
        return errors * np.minimum(shares / far**self._across, 1)[:, None]


def is_stretched(layout: Layout, known: Known) -> bool:
    """Tell whether a mesh has layers, or may get some. Collective."""
    return has_layers(layout) or anywhere(layout.comm, known.at_ridge)


def pooled(layout: Layout, known: Known) -> Known:
    """Let the cells at each vertex of a ridge share their errors and their factors. Collective.

    Layers are cut in all of those or in none, so they must all choose alike.
    """
    rows = np.flatnonzero(known.at_ridge)
    thinning = known.smoothness.thinning.copy()
    own = thinning[rows][:, 1 << np.arange(layout.cell.dim + 1)]
    is_strongest = own >= _AS_STRONG * own.max(axis=1, keepdims=True)
    shares = is_strongest / is_strongest.sum(axis=1, keepdims=True)
    factors = thinning[rows].max(axis=1)
    work = Stretched(known.like(known.packed()[rows])).layer_cells
    values = np.column_stack([work, known.squares[rows], factors * known.squares[rows]])
    cells, corners = np.nonzero(is_strongest)
    keys = layout.cells.keys[rows[cells], corners]
    sums = combined(layout.comm, np.add, keys, shares[cells, corners, None] * values[cells], keys)
    each = shares[cells, corners, None] * values[cells, :1] * sums[:, 1:] / sums[:, :1]
    squares = known.squares.copy()
    squares[rows] = np.bincount(cells, each[:, 0], len(rows))
    means = np.bincount(cells, each[:, 1], len(rows)) / np.maximum(squares[rows], 1e-300)
    thinning[rows] *= np.where(means > 0, means / factors, 1)[:, None]
    return replace(known, squares=squares, smoothness=replace(known.smoothness, thinning=thinning))


def layers_of_entities(layout: Layout, thinning: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Return the layers towards each (owned cell, entity). Collective.

    ``depths`` has those that each cell wants towards its strongest ridge.
    """
    members = corners_of(layout.cell.dim + 1)
    # A weaker ridge of the same cell gets the layers that bring the same factor. Halves go up.
    digits = -np.log(np.maximum(thinning, 1e-300))
    wanted = np.round(depths[:, None] * digits.min(axis=1, keepdims=True) / digits + 1e-6)
    wanted = (wanted.astype(int)[:, :, None] * members).max(axis=1)
    at_corners = greatest(layout.comm, layout.cells.keys, wanted)
    least = np.where(members, at_corners[:, None], at_corners.max(initial=0)).min(axis=2)
    return least * (thinning > 0)
