"""Find the coordinate plane, or the axis, in which a mesh of lower dimension lies."""

from dataclasses import dataclass

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh import geometry

_ROUND_OFF = 1e-12
"""The share of the mesh's extent by which a constant coordinate may vary without a note."""

_NOISE = 1e-6
"""The share by which it may vary at all: a few roundings to single precision."""

_SLOPE = 1e-3
"""Noise is at most this share of the mesh's width."""


@dataclass(frozen=True)
class Plane:
    """The axes that are kept, how much the others vary, and what the user should be told."""

    axes: list[int]
    noise: float = 0.0
    notes: tuple[str, ...] = ()


def _is_noise(noise: float, points: np.ndarray, cells: list[np.ndarray], reach: float) -> bool:
    """Far from the origin noise is larger, but there it must be small beside every cell."""
    return noise <= _NOISE * reach and all(
        noise <= _SLOPE * geometry.diameter(points[rows]).min() for rows in cells
    )


def find_plane(points: np.ndarray, cells: list[np.ndarray], dim: int) -> Plane:
    """Return the plane of the cells, given as the corners of each shape, or refuse them."""
    if points.shape[1] == dim:
        return Plane(list(range(dim)))
    used = np.zeros(len(points), bool)
    for rows in cells:
        used[rows] = True
    extent = np.ptp(points[used], axis=0)
    reach = np.abs(points[used]).max()
    if extent[dim:].max() <= _ROUND_OFF * extent.max():
        return Plane(list(range(dim)))
    widest = np.argsort(-extent, kind="stable")
    axes = sorted(widest[:dim].tolist())
    noise = float(extent[widest[dim]])
    small = noise <= _NOISE * extent.max() or _is_noise(noise, points, cells, reach)
    if not small or noise > _SLOPE * extent[axes].min():
        kind = "curves" if dim == 1 else "surfaces"
        space = "parallel to an axis" if dim == 1 else "in a coordinate plane"
        raise InputError(
            f"the mesh has only {kind}, and they do not lie {space}. If it should have cells of "
            "a higher dimension, mesh those and put them in a physical group."
        )
    notes = []
    if axes != list(range(dim)):
        old = " and ".join("xyz"[axis] for axis in axes)
        new = " and ".join("xy"[:dim])
        become = "becomes" if dim == 1 else "become"
        notes.append(f"The mesh extends along {old}, which {become} {new} in formulas and results.")
    if noise > _ROUND_OFF * extent.max():
        notes.append(
            f"The file's {'xyz'[widest[dim]]} varies by {noise:.2g}, which is taken for noise."
        )
    return Plane(axes, noise, tuple(notes))
