"""Where the true walls of a curved domain may lie, for a ball that must not meet them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dgapost.errors import place
from dgapost.geometry.gaps import Gaps
from dgapost.geometry_map import lattice
from dgapost.mesh import locate
from dgapost.mesh.domain import Layout
from dgapost.parallel import anywhere
from dgapost.problem.radial import Radial
from dgapost.roundoff import ROUND_OFF

type Obstacles = tuple[np.ndarray, Any]
"""The corners of some simplices, and how far a ball must stay from each."""

_STEPS = 400
"""A curved edge is covered by discs around so many points."""

_UNKNOWN = 0.05
"""The share of a cell by which a curve is taken to stray, where its gap is not proven."""


def _gaps(layout: Layout, gaps: Gaps | None, sides: np.ndarray) -> np.ndarray:
    if gaps is None:
        return np.zeros(len(sides))
    labels = [label for curve in layout.outline.curves for label in curve.group.labels]
    unproven = np.any([0 * gaps.value, *gaps.unproven.values()], axis=0)
    widths = gaps.value + _UNKNOWN * unproven * layout.diameter[: layout.owned]
    return widths[layout.split(sides)[0]] * np.isin(layout.facet_labels.ravel()[sides], labels)


def curved_walls(
    layout: Layout, gaps: Gaps | None, sides: np.ndarray, closely: bool
) -> tuple[np.ndarray, Obstacles]:
    """Flag the curved ones among some owned sides, and return obstacles that cover them.

    Those cover the straight sides too, unless in 2D they are to fit ``closely``.
    """
    sway = layout.sway(sides)
    beyond = _gaps(layout, gaps, sides)
    curved = sway + beyond > 0
    sides = sides[curved]
    sway = sway[curved]
    beyond = beyond[curved]
    if layout.geometry_map is None or layout.cell.dim != 2 or not closely:
        return curved, (layout.side_corners(sides), sway + beyond)
    cells, facets = layout.split(sides)
    points = layout.places(cells, lattice(1, _STEPS) @ np.eye(3)[layout.cell.facets[facets]])
    radius = (layout.side_area(sides) + layout.geometry_map.steepness(cells)) / (
        2 * _STEPS
    ) + beyond
    return curved, (points.reshape(-1, 1, 2), radius.repeat(_STEPS + 1))


def is_guessed(gaps: Gaps | None) -> bool:
    """Tell whether a ball that avoids ``curved_walls`` may still meet a curve."""
    return gaps is not None and bool(gaps.unproven)


def balls_at_curves(layout: Layout, gaps: Gaps | None, balls: Sequence[Radial]) -> list[str]:
    """Name the balls that meet a curve, which the first mesh had not located. Collective.

    A level whose own gaps are guessed is in doubt for that reason, and names none.
    """
    if not balls or is_guessed(gaps):
        return []
    labels = [label for curve in layout.outline.curves for label in curve.group.labels]
    sides = np.flatnonzero(np.isin(layout.cells.facet_labels, labels))
    curved, covers = curved_walls(layout, gaps, sides, closely=True)
    obstacles = covers, (layout.side_corners(sides[~curved]), 0)
    noise = locate.noise_of(layout)
    at_curves = []
    for ball in balls:
        at = np.array(ball.at)
        scaling = np.transpose(ball.scaling)
        stretch = np.linalg.norm(scaling, 2)
        clearance = min(
            locate.distance((some - at) @ scaling, 0 * at, stretch * margins)
            for some, margins in obstacles
        )
        if anywhere(layout.comm, clearance < 1 - ROUND_OFF - stretch * noise):
            at_curves.append(
                f"a curve comes closer to {place(at)} than the first mesh showed, so that mesh "
                "must be finer"
            )
    return at_curves
