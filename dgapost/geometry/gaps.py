"""Bound E, the map that takes a level's curved cells onto the true curves.

In 2D let gamma be a curved edge, nu the normal of its chord, and F the curve's formula. Where
|F(gamma)| <= r, and |nu . grad F| >= m within r / m of gamma, the curve is gamma + s nu with
|s| <= r / m. E is the cone of s nu over the edge. See "Curved domains" in docs/mathematics.md.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl

from dgapost.calculus.frame import Frame
from dgapost.enclosure.approximant import Enclosure
from dgapost.enclosure.identities import ignores_cuts, jumps
from dgapost.enclosure.simplices import Simplices
from dgapost.enclosure.subdivision import Aim, subdivide
from dgapost.enclosure.taylor import Code, Models
from dgapost.enclosure.trace import Tracer
from dgapost.geometry.pullback import PullBack, Straight
from dgapost.mesh import geometry
from dgapost.mesh.curving.gaps import sampled_gaps
from dgapost.mesh.curving.projection import Curve
from dgapost.parallel import anywhere, largest, total

_ORDER = 14
_STEEPNESS = 12
"""A sampled gap is taken to rise by so many times its height along a facet."""

_WIDEST = 0.01
"""A gap with a larger slope could fold the cell, for all that the enclosures know."""


@dataclass
class Gaps:
    """Bounds on each owned cell. They are estimates on the ``unproven`` ones.

    They are all 0 on a mesh that follows no curves, or is proven to meet them to round-off.

    Attributes:
        value: Above |E|.
        slope: Above |grad E|.
        radial: Above |E| over the radius, in a body of revolution.
        mean_slope: The mean of ``slope`` over the domain.
        unproven: For each curve's key, flags for the cells whose bounds rest on samples.
        wide: Flags for the cells whose gap is too large to count. Their bounds are cut down.
        exist: Whether any rank has a gap, or has not proven that it has none.
    """

    value: np.ndarray
    slope: np.ndarray
    radial: np.ndarray
    wide: np.ndarray
    mean_slope: float = 0
    unproven: dict[str, np.ndarray] = field(default_factory=dict)
    exist: bool = False

    @staticmethod
    def none(cells: int) -> "Gaps":
        """Return those of so many cells that end on the true curves."""
        value, slope, radial = np.zeros((3, cells))
        return Gaps(value, slope, radial, np.zeros(cells, bool))

    @property
    def estimated(self) -> np.ndarray:
        """Flags for the cells whose bounds rest on samples, for any curve."""
        return np.any([np.zeros(len(self.value), bool), *self.unproven.values()], axis=0)

    @property
    def possible(self) -> np.ndarray:
        """Flags for the cells that are not shown to end on the true curves."""
        return (self.value > 0) | self.estimated


def _codes(frame: Frame, pull: PullBack, curve: Curve) -> tuple[Code, Code, bool]:
    """Return those of F and nu . grad F on a curved edge, and of that and F's slope along it.

    Also tell whether F is continuous by algebra, wherever it and its gradient are bounded.
    """
    symbols = frame.symbols
    tracer = Tracer(symbols.constants)
    formula = curve.formula(symbols)
    normal = ufl.FacetNormal(symbols.mesh)
    gradient = pull.value(ufl.grad(formula))
    tangent = pull.map.jacobian * ufl.as_vector([-normal[1], normal[0]])
    terms = pull.value(formula), ufl.dot(gradient, normal), ufl.dot(gradient, tangent)
    value, across, along = (tracer(term)[0] for term in terms)
    watched = jumps(tracer.tape, value)
    switches = any(tracer.tape.steps[slot][0] == "where" for slot in tracer.tape.needed([value]))
    return (
        Code(tracer.tape, [value, across], 1, _ORDER),
        Code(tracer.tape, [along, across, value], 1, _ORDER, watched),
        not switches and ignores_cuts(tracer.tape, value),
    )


@functools.cache
def _to_chebyshev(order: int) -> np.ndarray:
    rows = [np.polynomial.chebyshev.poly2cheb(np.eye(n + 1)[n]) for n in range(order + 1)]
    return np.array([np.pad(row, (0, order + 1 - len(row))) for row in rows])


def _size(models: Models) -> np.ndarray:
    """Bound the first output. An error of interpolation is far below the sum of its monomials."""
    polynomial = models.polynomial[:, 0]
    with np.errstate(invalid="ignore"):
        waves = np.abs(polynomial @ _to_chebyshev(polynomial.shape[1] - 1)).sum(axis=1)
    waves = np.where(models.exponent[:, 0] < 0, np.inf, waves + models.rest[:, 0])
    return np.fmin(waves, np.maximum(-models.low, models.high)[:, 0])


def _ranges(
    frame: Frame, sides: np.ndarray, code: Code, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the largest size of a first output and the least of a second, and flag jumps.

    The first is enclosed to a part of its size, or to ``floor`` times the second.
    """

    def unsettled(models: Models) -> np.ndarray:
        size = np.maximum(-models.low, models.high)
        least = np.maximum(models.low, -models.high)
        loose = models.rest[:, 0] > np.maximum(_size(models) / 4, floor * size[:, 1])
        return loose | (least[:, 1] < size[:, 1] / 2)

    aim = Aim(0, measured=0, unsettled=unsettled)
    leaves = subdivide(Simplices.of_sides(frame, {}, sides), code, aim)
    enclosure = Enclosure(leaves, code, len(sides))
    size = enclosure.maximum(_size(leaves.models))
    least = np.maximum(enclosure.low(1), -enclosure.high(1))
    size[enclosure.any(leaves.models.steep)] = np.inf  # A ramp within round-off may be a jump.
    return size, least, enclosure.any(leaves.models.touches)


def _round_off(frame: Frame, sides: np.ndarray) -> np.ndarray:
    """Return the distance from each edge of one curve that is round-off. Collective.

    The terms of the curve's formula have the size of its coordinates. Only those across an edge
    blur it: a film is not as uncertain as it is long.
    """
    layout = frame.layout
    corners = np.abs(layout.side_corners(sides))
    length = layout.side_area(sides)
    reach = np.array([largest(frame.comm, axis) for axis in corners.T])
    nearby = corners.max(axis=(1, 2)) + geometry.FURTHEST_TERM * length
    turn = 4 * layout.sway(sides) / length
    across = np.minimum(np.abs(layout.normals[sides]) + turn[:, None], 1)
    terms = np.minimum(reach, nearby[:, None])
    # Of an offset the bounds cover one rounding. More counts as a gap.
    noise = geometry.round_off(terms, 4 * layout.extent, roundings=1)
    return np.linalg.norm(across * noise, axis=1)


def _proven(frame: Frame, pull: PullBack, curve: Curve, sides: np.ndarray) -> np.ndarray:
    """Bound |s| and its slope along some edges. Both are NaN where that fails. Collective."""
    layout = frame.layout
    codes = frame.symbols.once(curve.key, lambda: _codes(frame, pull, curve))
    noise = _round_off(frame, sides)
    residual, least, _ = _ranges(frame, sides, codes[0], -largest(frame.comm, -noise) / 4)
    with np.errstate(all="ignore"):
        distance = np.where((least > 0) & np.isfinite(least + residual), residual / least, np.nan)
    proven = np.where(distance <= noise, np.zeros((2, len(sides))), np.nan)
    # The side that is joined to a periodic one does not know its curve.
    rows = np.flatnonzero((distance > noise) & ~layout.on_periodic_facet[sides])
    if not anywhere(frame.comm, len(rows) > 0):
        return proven
    width = np.zeros(layout.owned)
    np.maximum.at(width, layout.split(sides[rows])[0], 2 * distance[rows])
    strip = replace(frame, uncertain={pull.gap: (width, 0 * width)})
    floor = largest(frame.comm, distance[rows] / layout.side_area(sides[rows]))
    along, least, broken = _ranges(strip, sides[rows], codes[1], 20 * floor)
    held = (
        (residual[rows] <= 2 * distance[rows] * least) & np.isfinite(along) & (codes[2] | ~broken)
    )
    proven[:, rows[held]] = np.array([residual[rows], along])[:, held] / least[held]
    return proven


def add_cones(
    frame: Frame, gaps: Gaps, sides: np.ndarray, height: np.ndarray, slope: np.ndarray
) -> None:
    """Add the cones over some sides of functions that vanish on their rims."""
    layout = frame.layout
    cells, _ = frame.layout.split(sides)
    ends = layout.side_corners(sides)
    rise = slope * geometry.diameter(ends)
    # |grad lambda| is the area of the opposite facet over the dimension times the volume.
    count = len(layout.cell.facets)
    areas = layout.side_area(cells[:, None] * count + np.arange(count)).max(axis=1)
    steepest = areas / (layout.cell.dim * layout.volume[cells])
    gaps.value += layout.to_cells(sides, height)
    gaps.slope += layout.to_cells(sides, (height + rise) * steepest)
    if layout.outline.axisymmetric:
        gaps.radial += layout.to_cells(sides, rise / np.maximum(ends[..., 0].max(axis=1), 1e-300))


def find_gaps(frame: Frame, pull: Straight) -> Gaps:
    """Return the gaps of a level. Collective."""
    layout = frame.layout
    gaps = Gaps.none(layout.owned)
    if layout.geometry_map is not None and not isinstance(pull, PullBack):
        sides = np.arange(layout.neighbours.size)
        sway = layout.sway(sides)
        add_cones(
            frame, gaps, sides, sway, 4 * sway / geometry.diameter(layout.side_corners(sides))
        )
    elif not layout.outline.curves:
        return gaps
    for curve in layout.outline.curves:
        sides = np.flatnonzero(curve.group.holds(layout.cells.facet_labels))
        bounds: Any = np.full((2, len(sides)), np.nan)
        if isinstance(pull, PullBack) and layout.cell.dim == 2:
            bounds = _proven(frame, pull, curve, sides)
        if anywhere(frame.comm, unproven := np.isnan(bounds[0])):
            guess = sampled_gaps(layout, curve).gap
            steepness = _STEEPNESS if layout.geometry_map is not None else 2
            rise = steepness * guess / geometry.diameter(layout.side_corners(sides))
            bounds = np.where(unproven, [guess, rise], bounds)
            gaps.unproven[curve.key] = layout.to_cells(sides, unproven) > 0
        add_cones(frame, gaps, sides, *bounds)
    if not (gaps.unproven or anywhere(frame.comm, gaps.value > 0)):
        return Gaps.none(layout.owned)
    gaps.exist = True
    if isinstance(pull, PullBack):
        excess = np.maximum(np.maximum(gaps.slope, gaps.radial) / _WIDEST, 1)
        gaps.wide, gaps.slope, gaps.radial = excess > 1, gaps.slope / excess, gaps.radial / excess
    volume = layout.volume[: layout.owned]
    gaps.mean_slope = total(frame.comm, gaps.slope * volume) / total(frame.comm, volume)
    return gaps


def with_gaps(frame: Frame, pull: Straight, gaps: Gaps) -> Frame:
    """Return a frame whose enclosures count its gaps. Collective."""
    if not gaps.exist or not isinstance(pull, PullBack):
        return frame
    assert frame.bent is not None
    bent = frame.bent | (frame.layout.with_ghosts(gaps.value) > 0)
    by_axis = {} if pull.radius is None else {pull.radius.gap: (gaps.radial,)}
    return replace(frame, bent=bent, uncertain={pull.gap: (gaps.value, gaps.slope), **by_axis})
