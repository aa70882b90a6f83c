"""A grid of numbers as a piecewise polynomial, whose hosts are the grid's blocks."""

import functools
from typing import Any

import basix
import numpy as np

from dgapost.calculus.foreign import GAP, Basis, Piecewise, fit
from dgapost.calculus.overlay import Shapes
from dgapost.errors import InputError
from dgapost.memory import limits
from dgapost.mesh.domain import Layout
from dgapost.mesh.locate import MESHER_NOISE
from dgapost.mesh.moves import border_sides
from dgapost.parallel import largest
from dgapost.roundoff import ROUND_OFF, is_round_off

_MOST_BLUR = 1e-3
"""No more than this share of a block is ever taken for round-off."""

_THINNEST = 1e-6
"""No cell is cut to a thinner share of a block, which would spoil the linear system."""

_BYTES = {1: 400, 2: 1200, 3: 6000}
"""By dimension, about what the pieces of one block take while they are enclosed."""

_SURELY_FITS = 1e8
"""For fewer bytes than this, the free memory is not looked up."""

_BLOCKS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}


class GridFunction(Piecewise):
    """Values that are constant on each block, or multilinear between nodes. Collective.

    Every rank has all values, and makes hosts of the blocks near its cells.

    Args:
        key: Its name in messages.
        values: Indexed by x, y and z.
        box: The ends of each axis: (dim, 2).
        linear: Whether the values belong to nodes.
        first: The first mesh. Its facets that lie on grid lines up to round-off count as on them.
    """

    uncovered = "the grid does not cover the domain at {where}. Check its box, and mesh.scale."

    def __init__(
        self, key: str, values: np.ndarray, box: np.ndarray, linear: bool, first: Layout
    ) -> None:
        dim = len(box)
        super().__init__(key, Basis(_BLOCKS[dim], int(linear)), dim * linear, continuous=linear)
        self._values = values
        self._box = box
        self._linear = linear
        self._counts = np.array(values.shape) - linear
        self._width = (box[:, 1] - box[:, 0]) / self._counts
        self._require_memory(first)
        noise, rounding = self._round_off(first)
        offsets = self._offsets(first, noise + rounding, slice(None))
        # A sliver of a continuous function does no harm, but its extrapolation might.
        self._blur = 0.0 if linear else float(np.max((noise + offsets) / self._width))
        # Inside a region the mesher's noise only shifts a jump. At a border it may hide a layer.
        at_borders = self._offsets(first, noise + rounding, border_sides(first))
        hidden = ~is_round_off(at_borders, np.abs(box).max(axis=1))
        shifted = ~is_round_off(np.maximum(offsets - noise, 0), np.abs(box).max(axis=1))
        if not linear and (hidden | shifted).any():
            self.inexact = (
                f"facets of the mesh miss the lines of {key} by up to {offsets.max():.1e}, "
                "and are taken to lie on them"
            )
        self._slack = GAP + float(np.max((noise + rounding) / self._width))

    @functools.cached_property
    def jumps(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The planes across which it jumps, by axis, and the thinnest slab worth a cell."""
        planes = []
        for axis, width in enumerate(self._width):
            slabs = np.moveaxis(self._values, axis, 0).reshape(self._values.shape[axis], -1)
            differ = (slabs[1:] != slabs[:-1]).any(axis=1) & (not self._linear)
            planes.append(self._box[axis, 0] + (1 + np.flatnonzero(differ)) * width)
        reach = np.abs(self._box).max(axis=1)
        return planes, max(self._blur, _THINNEST) * self._width + 4 * ROUND_OFF * reach

    def misfit(self, layout: Layout) -> float:
        """Return the strain of the blocks whose lines are taken to lie on facets. Collective."""
        if self._linear:
            return 0.0
        offsets = self._offsets(layout, self._blur * self._width, slice(None))
        return 2 * float(np.max(offsets / self._width))  # Both ends of a block may be off.

    def _require_memory(self, first: Layout) -> None:
        """Refuse a grid whose blocks in the domain do not fit, unless they are too few to ask."""
        if self._values.size * _BYTES[first.cell.dim] < _SURELY_FITS:
            return
        covered = first.volume[: first.owned].sum() / self._width.prod()
        need = limits.resident() + min(covered, self._values.size) * _BYTES[first.cell.dim]
        if short := limits.shortage(first.comm, need):
            raise InputError(f"{self.key}: its blocks need {short}. Take a coarser grid.")

    def _round_off(self, first: Layout) -> tuple[np.ndarray, np.ndarray]:
        """Return how far a mesher, and then the file's digits, may move a node along each axis."""
        comm = first.comm
        axes = first.corners.T
        low = np.array([-largest(comm, -x) for x in axes])
        high = np.array([largest(comm, x) for x in axes])
        noise = MESHER_NOISE * (high - low)
        rounding = first.outline.file.round_off * np.maximum(-low, high)
        most = _MOST_BLUR * self._width / 2
        return np.minimum(noise, most), np.minimum(rounding, most)

    def _offsets(self, first: Layout, limit: np.ndarray, sides: Any) -> np.ndarray:
        """Return how far those of some sides that lie within a limit of a line are off, by axis."""
        offsets = []
        for axis, x in enumerate(np.moveaxis(first.corners, 2, 0)):
            position = ((x - self._box[axis, 0]) / self._width[axis])[:, first.cell.facets]
            position = position.reshape(-1, position.shape[2])[sides]
            line = position[:, :1].round()
            offset = np.abs(position - line).max(axis=1) * self._width[axis]
            inner = (line[:, 0] > 0) & (line[:, 0] < self._counts[axis])
            offsets.append(largest(first.comm, offset[inner & (offset <= limit[axis])]))
        return np.maximum(offsets, 0)

    def _nearby(self, layout: Layout, boxes: np.ndarray) -> tuple[Shapes, np.ndarray]:
        counts = self._counts
        dim = layout.cell.dim
        met = np.zeros(counts, bool)
        for low, high in (boxes - self._box[:, 0]) / self._width:
            starts, ends = (np.clip(i, 0, counts).astype(int) for i in (low - 1, high + 2))
            met[tuple(map(slice, starts, ends))] = True
        blocks = np.argwhere(met)[:, None]
        frames = self._box[:, 0] + (blocks + np.eye(dim + 1, dim, -1)) * self._width
        reach = np.abs(self._box).max(axis=1) / self._width
        blur = self._blur + min(ROUND_OFF * reach.sum(), _MOST_BLUR)
        slack = self._slack + 2 * blur
        shapes = Shapes(True, frames, np.full(len(frames), blur), np.full(len(frames), slack))
        if not self._linear:
            return shapes, self._values[met][:, None]
        corners = basix.geometry(self._basis.cell).astype(int)
        values = self._values[tuple(np.moveaxis(blocks + corners, 2, 0))]
        coefficients = fit(np.linalg.inv(self._basis(corners.astype(float))), values[:, :, None])
        return shapes, coefficients[:, :, 0]
