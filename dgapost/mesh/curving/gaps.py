"""Sample how far a level's boundary lies from the curves that it follows."""

from dataclasses import dataclass

import numpy as np

from dgapost.geometry_map import lattice
from dgapost.mesh.curving.arcs import ROUND_OFF
from dgapost.mesh.curving.projection import Curve, project
from dgapost.mesh.domain import Layout
from dgapost.parallel import together

SAFETY = 2
"""So many times the largest distance of a sample is taken for the gap."""


@dataclass(frozen=True)
class Samples:
    """The owned sides that follow one curve.

    Attributes:
        sides: Those.
        gap: An estimate of each one's distance from the curve; 0 if that is round-off.
    """

    sides: np.ndarray
    gap: np.ndarray


def sampled_gaps(layout: Layout, curve: Curve) -> Samples:
    """Return the gaps of one curve. Collective."""
    dim = layout.cell.dim
    sides = np.flatnonzero(curve.group.holds(layout.cells.facet_labels))
    own = lattice(dim - 1, (13, 7)[dim - 2])
    cells, facets = layout.split(sides)
    corners = layout.side_corners(sides)
    if layout.geometry_map is None:
        points = own @ corners
    else:
        points = layout.places(cells, own @ np.eye(dim + 1)[layout.cell.facets[facets]])
    listed = points.reshape(-1, dim)
    with together(layout.comm):
        steps = project([curve], np.ones((len(listed), 1), bool), listed) - listed
    gap = np.linalg.norm(steps, axis=1).reshape(points.shape[:2]).max(axis=1)
    noise = 3 * ROUND_OFF * np.abs(layout.corners[cells]).max(axis=(1, 2))
    return Samples(sides, np.where(gap > noise, SAFETY * gap, 0))


def cell_gaps(layout: Layout) -> np.ndarray:
    """Return by how much a point of the true domain may miss each owned cell. Collective."""
    widest = np.zeros(layout.owned)
    for curve in layout.outline.curves if layout.geometry_map is not None else ():
        samples = sampled_gaps(layout, curve)
        widest += layout.to_cells(samples.sides, samples.gap)
    return widest
