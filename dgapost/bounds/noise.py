"""``noise``: what the round-off of the coordinates adds to a bound.

A vertex, a midpoint or a point of a rule is off by up to one unit of round-off of its coordinates.
That distorts its cell, by much where a small cell lies far from the origin. To first order a cell's
integrals change by the share of that distortion.
"""

from typing import Any

import numpy as np

from dgapost.parallel import root_of_sum
from dgapost.problem.model import Level
from dgapost.roundoff import EPSILON

IN_A_SUM = 1e-13
"""What a cell's integral loses in a rule of high degree, as a share of it."""

_REGULAR = 8
"""The allowances in terms of a diameter hold for a cell that is at most so many heights across."""


def lengths(level: Level) -> np.ndarray:
    """Return the length over which the round-off of values gives a slope, on each local cell.

    That is the diameter, but on a stretched cell it is a multiple of the least height.
    """
    layout = level.layout
    count = len(layout.cell.facets)
    areas = layout.side_area(np.arange(layout.count * count)).reshape(layout.count, count)
    heights = layout.cell.dim * layout.volume / areas.max(axis=1)
    return np.minimum(layout.diameter, _REGULAR * heights)


def distortion(level: Level) -> np.ndarray:
    """Return the slope of the map that round-off applies to each owned simplex.

    That which puts the lines of a grid on the facets near them counts too, and so do the films
    of K that snapping hides.
    """
    layout = level.layout
    owned = slice(layout.owned)
    steepness = np.abs(layout.inverse_jacobian[..., owned]).sum(axis=0)
    strain = level.misfit + (0 if level.premises is None else level.premises.diffusion.strain)
    return strain + EPSILON * np.einsum("ic,ci->c", steepness, np.abs(layout.centre[owned]))


def of_integrals(level: Level, integrals: np.ndarray) -> np.ndarray:
    """Return the round-off of an integral on each owned simplex, with that of its arithmetic."""
    return (IN_A_SUM + distortion(level)) * np.abs(integrals)


def slope_norms(level: Level, function: Any) -> np.ndarray:
    """Return the size of |K^(1/2) grad v|_T on each owned simplex, for a nodal field v."""
    layout = level.layout
    owned = slice(level.layout.owned)
    values = level.values[function][owned]
    # The vertices come first. Their values give the slope across a flat cell.
    rises = values[:, 1 : layout.cell.dim + 1] - values[:, :1]
    linear = np.einsum("aic,ca->ic", layout.inverse_jacobian[..., owned], rises)
    slope = np.maximum(
        np.linalg.norm(linear, axis=0), np.ptp(values, axis=1) / layout.diameter[owned]
    )
    return slope * np.sqrt(level.spectrum.largest * layout.volume)[owned]


def in_energy(level: Level, function: Any) -> float:
    """Return what the distortion adds to an error in energy. Collective."""
    return root_of_sum(level.comm, (distortion(level) * slope_norms(level, function)) ** 2)
