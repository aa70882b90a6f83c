"""Refine towards the balls of point goals that lie deep within a few cells.

The modes of an adjoint solution cannot show how small such a ball is. A plan would then raise the
degrees and refine widely, to no effect, which in space is dear.
"""

from collections.abc import Sequence

import numpy as np

from dgapost.mesh import geometry, locate
from dgapost.mesh.domain import Domain, layout_of
from dgapost.mesh.refining.refinement import refine
from dgapost.parallel import anywhere
from dgapost.problem.radial import Radial

_CORE = 0.49
"""Nearly all of a point's weight lies within this share of its ball's radius."""

_UNSEEN, _SEEN = 3.9, 1.1
"""A cell that is so many radii across shows nothing of that weight, and one of so few enough.
None of these numbers is round, so that on a regular mesh round-off decides nothing."""


def _coarse(domain: Domain, balls: Sequence[Radial], radii: float) -> np.ndarray:
    """Return the owned cells at the core of a ball that are more than so many radii across."""
    layout = layout_of(domain)
    corners = layout.corners[: layout.owned]
    flags = np.zeros(layout.owned, bool)
    for ball in balls:
        at = np.array(ball.at)
        radius = ball.reach.max()
        large = layout.diameter[: layout.owned] > radii * radius
        cells = np.flatnonzero(large & locate.in_reach(corners, at, _CORE * radius))
        squares = geometry.squared_length(locate.nearest(corners[cells], at) - at)
        flags[cells[squares < (_CORE * radius) ** 2]] = True
    return np.flatnonzero(flags)


def around_balls(domain: Domain, balls: Sequence[Radial]) -> Domain | None:
    """Return a mesh in space that resolves the balls, if this one hides any. Collective."""
    layout = layout_of(domain)
    if layout.cell.dim < 3:
        return None
    comm = layout.comm
    hidden = [ball for ball in balls if anywhere(comm, len(_coarse(domain, [ball], _UNSEEN)) > 0)]
    if not hidden:
        return None
    while anywhere(comm, len(marked := _coarse(domain, hidden, _SEEN)) > 0):
        domain = refine(domain, marked)
    return domain
