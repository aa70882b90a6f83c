"""Resolve a rough density along parallel lines through a simplex.

A line is halved until Taylor models resolve the density on it. So a ridge or a layer costs the
logarithm of its width, and a wave its number of periods, in any dimension. The lines are parallel
to the edge along which the density varies fastest. Their places are shifted from simplex to
simplex, so that a regular mesh and regular data do not conspire.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import Frame
from dgapost.enclosure.pieces import Rows, edges_of
from dgapost.estimators.error_dominated.densities import Density, Fit, Patches
from dgapost.mesh import geometry
from dgapost.mesh.cells import cell_keys, scramble
from dgapost.native import library
from dgapost.parallel import total

_ORDER, _POINTS = 6, 6
"""The order of the Taylor models on an interval, and its number of Gauss points."""

_NARROWEST, _JUMP = 1e-12, 1e-9
"""The shares of a line below which an interval is not halved, and a jump not confined further."""

_NEGLIGIBLE = 1e-7
"""A rest that is so much smaller than the variation elsewhere in the simplex does not count."""

_LINES, _INTERVALS, _BATCH = 10_000, 1_000_000, 1024
"""The lines and the intervals that a level spends if it has few rough simplices; lines at once."""

_NARROW_BAND = 0.25
"""The half-width, in its interval, up to which cutting out a band gains more than halving."""

_BRACKET = 1e-7
"""The share of its first width to which the bracket of a change of sign is narrowed."""

_RESOLUTION = 1e-14
"""No bracket gets narrower, since places on a line have no more digits."""

_BESIDE = 0.01
"""Two trials lie so far from the secant's zero, and shrink the bracket 50 times if it is good."""

_ALONG_SURFACE = 1e-9
"""A jump along the surface leaves round-off in the normal one, up to this share of the field."""

_WIDEST_JUMP = 1e-6
"""The largest share of a line over which a jump is spread, where the line grazes its surface."""

_AT_A_POLE = 0.01
"""A line with more of its mass in the narrowest intervals has a pole that is not integrable."""

_OFF_THE_ENDS = 0.01
"""A shift keeps this far from 0 and 1, so that no panel is empty."""

_TRIALS = [0.25, 0.55, 0.9]
"""Where the three trial lines start, from short ones to one beside the edge itself."""

_TRIAL_SHIFTS = [0.2, 0.2, 0.1]
"""How far each is shifted at most, so that they stay apart and within the simplex."""

_TIE = 1e-3
"""An earlier edge is preferred by this share, so that round-off does not decide between equals."""

_PANELS = {1: (4, 32), 2: (2, 5)}
"""By the number of axes across the lines, the fewest and the most panels on each.

The fewest still sample the whole simplex, and the most keep its lines to a few hundred.
"""

_PER_LINE = 64, 8192
"""The least and the largest allowance of intervals on a line.

The least is enough to halve down to ``_NARROWEST`` at one feature. The largest bounds the work on a
wave.
"""

_NEAR_A_POINT = 256
"""That allowance on the lines that crowd towards a point, which meet a few features only."""

_GRADED = {1: 0.4 ** np.arange(18), 2: 0.25 ** np.arange(8)}
"""By the number of axes, the distances of their cuts from it. Two axes square the cost."""

_INWARDS = 1e-9
"""That point moves by this share towards the centre, so that no coordinate that divides is 0."""


@dataclass(frozen=True)
class _Intervals(Rows):
    line: np.ndarray
    start: np.ndarray
    width: np.ndarray


@dataclass(frozen=True)
class Samples:
    """A density on the same number of lines through each of some patches.

    Attributes:
        patches: The patches.
        order: For each, its corners: the one that the lines leave, the one they near, the rest.
        across: (patch, line, coordinate): the barycentric coordinates of a line's ends, in that
            order, on the facets opposite the second and the first corner.
        shares: (patch, line): the share of those facets that a line stands for.
        line: The line of each point, counted through all patches. Points are in order.
        position: Its place on the line, from 0 to 1.
        width: The share of the line that it stands for. A field's jump is a very thin ridge.
        mass: The density's integral over that share.
        degree: That of the polynomials which the lines resolve, from line to line.
        jump: The largest jump of a field's normal part that they meet in each patch, or -1.
        unsettled: Flags the patches in which some line is not resolved.
    """

    patches: Patches
    order: np.ndarray
    across: np.ndarray
    shares: np.ndarray
    line: np.ndarray
    position: np.ndarray
    width: np.ndarray
    mass: np.ndarray
    degree: int
    jump: np.ndarray
    unsettled: np.ndarray

    @cached_property
    def ends(self) -> np.ndarray:
        """The barycentric coordinates in its patch of each line's ends: (patch, line, end, ...)."""
        return _ends(self.order, self.across)

    @cached_property
    def weights(self) -> np.ndarray:
        """The share of its patch that each line stands for."""
        return self.shares * self.across[:, :, 0] * self.patches.dim

    @cached_property
    def patch(self) -> np.ndarray:
        """The patch of each point."""
        return self.line // self.shares.shape[1]

    @cached_property
    def hats(self) -> np.ndarray:
        """The barycentric coordinates of each point in its patch: (corner, point)."""
        first, last = self.ends.reshape(-1, 2, self.patches.dim + 1).transpose(1, 2, 0)
        return first[:, self.line] + self.position * (last - first)[:, self.line]

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.searchsorted(self.line, np.arange(self.shares.size + 1))

    def along(self, masses: np.ndarray) -> np.ndarray:
        """Add up masses (..., point) on each line: (..., patch, line)."""
        sums = np.add.reduceat(masses, self._starts[:-1], axis=-1)
        return sums.reshape(*masses.shape[:-1], *self.shares.shape)

    def mean(self, masses: np.ndarray) -> np.ndarray:
        """Return the means of the densities that have the masses (..., point): (patch, ...)."""
        return np.moveaxis((self.along(masses) * self.weights).sum(axis=-1), -1, 0)

    def lengths(self, frame: Frame) -> np.ndarray:
        """Return the length of each line."""
        corners = self.patches.physical(frame)
        each = np.arange(len(self.patches))
        edge = corners[each, self.order[:, 1]] - corners[each, self.order[:, 0]]
        return self.across[:, :, 0] * np.sqrt(geometry.squared_length(edge))[:, None]

    def energies(self, masses: np.ndarray, decays: np.ndarray) -> np.ndarray:
        """Return what ``line_energies`` of native/lines.c does: (3, patch, line)."""
        out = np.empty((*self.shares.shape, 3))
        arrays = (np.ascontiguousarray(a, float) for a in (self.width, masses, decays))
        library.call("line_energies", self.shares.size, self._starts, *arrays, out)
        return np.moveaxis(out, -1, 0)


def _ends(order: np.ndarray, across: np.ndarray) -> np.ndarray:
    ends = np.stack([np.insert(across, 1, 0, axis=2), np.insert(across, 0, 0, axis=2)], axis=2)
    return np.take_along_axis(ends, np.argsort(order)[:, None, None], axis=3)


def _shifts(frame: Frame, patches: Patches, count: int) -> np.ndarray:
    """Return numbers in (0, 1) for each patch that look random, and are the same on any ranks."""
    keys = cell_keys(frame.layout.cells.keys[patches.cells])[:, None]
    keys = keys + (count * patches.facets[:, None] + np.arange(count)).astype(np.uint64)
    return _OFF_THE_ENDS + (1 - 2 * _OFF_THE_ENDS) * scramble(keys) / 2.0**64


def _across(cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``across`` and ``shares`` for Gauss rules between the cuts (axis, patch, cut)."""
    count = cuts.shape[1]
    across = np.ones((count, 1, 1))
    shares = np.ones((count, 1))
    nodes, weights = rules.simplex_rule(1, 9 - 2 * len(cuts))
    for axis, places in enumerate(cuts, 1):
        widths = np.diff(places)[:, :, None]
        first = (places[:, :-1, None] + widths * nodes[:, 1]).reshape(count, -1, 1)
        # The rule so far is that of the facet opposite a new first corner.
        share = (widths * weights).reshape(first.shape) * axis * (1 - first) ** (axis - 1)
        shares = (share * shares[:, None]).reshape(count, -1)
        rest = ((1 - first[..., None]) * across[:, None]).reshape(count, -1, axis)
        across = np.concatenate([1 - rest.sum(axis=2, keepdims=True), rest], axis=2)
    return across, shares


def _through(order: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return ``across`` for the line through a barycentric point of each patch."""
    ordered = np.take_along_axis(points, order, axis=1)
    return np.column_stack([ordered[:, :2].sum(axis=1), ordered[:, 2:]])


def _between(segments: Patches, line: np.ndarray, positions: np.ndarray) -> Patches:
    """Return the points (row, point) on some of the segments."""
    return segments[line].part(np.stack([1 - positions, positions], axis=2))


def _children(parents: _Intervals, fit: Fit) -> _Intervals:
    """Cut out the band around a switch if that is narrow, and else halve."""
    first, last = fit.zeros.T
    with np.errstate(all="ignore"):
        centre = first / (first - last)
        margin = np.maximum(2 * fit.band / np.abs(first - last), _JUMP / 4 / parents.width)
        narrow = (margin < _NARROW_BAND) & (centre > -margin) & (centre < 1 + margin)
        inner = np.where(narrow, [centre - margin, centre + margin], 0.5).T.clip(0, 1)
    cuts = np.pad(inner, ((0, 0), (1, 1)), constant_values=(0, 1)) * parents.width[:, None]
    starts = parents.start[:, None] + cuts[:, :-1]
    widths = np.diff(cuts)
    return _Intervals(parents.line.repeat(3), starts.ravel(), widths.ravel())[widths.ravel() > 0]


def _subdivide(
    frame: Frame, density: Density, segments: Patches, each: int, most: int
) -> tuple[_Intervals, np.ndarray]:
    """Cut the segments, ``each`` to a patch, into up to about ``most`` intervals that resolve.

    Returns:
        The intervals in order, and flags for the segments on which that failed.
    """

    def fit_on(intervals: _Intervals) -> Fit:
        ends = intervals.start[:, None] + intervals.width[:, None] * [0, 1]
        return density.fit(frame, _between(segments, intervals.line, ends), _ORDER)

    count = len(segments)
    intervals = _Intervals(np.arange(count), np.zeros(count), np.ones(count))
    fit = fit_on(intervals)
    while True:
        sizes = np.zeros(count // each)
        known = np.where(np.isfinite(fit.rest), fit.rest, 0) + fit.bend
        np.maximum.at(sizes, intervals.line // each, known)
        missed = fit.rest > _NEGLIGIBLE * sizes[intervals.line // each]
        missed &= np.isinf(fit.band) | (intervals.width > _JUMP)
        room = np.bincount(intervals.line)[intervals.line] < most
        cut = missed & room & (intervals.width > _NARROWEST)
        if not cut.any():
            failed = np.bincount(intervals.line[missed & ~room], minlength=count) > 0
            return intervals[np.lexsort((intervals.start, intervals.line))], failed
        children = _children(intervals[cut], fit[cut])
        intervals = _Intervals.join([intervals[~cut], children])
        fit = Fit.join([fit[~cut], fit_on(children)])


def _first_change(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], ends: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Narrow brackets (row, end) by ``_BRACKET``, around the first change of any sign.

    ``function(rows, places)`` gives values as ``values`` has them: (row, place, component). Each
    step tries the middle, and places on both sides of the secant's zero.
    """
    ends = ends.copy()
    values = values.copy()
    goal = _BRACKET * np.diff(ends)[:, 0]
    while len(rows := np.flatnonzero(np.diff(ends)[:, 0] > np.maximum(goal, _RESOLUTION))):
        first = values[rows, 0]
        last = values[rows, 1]
        width = np.diff(ends[rows])
        with np.errstate(all="ignore"):
            zero = np.fmin.reduce(np.where((first > 0) != (last > 0), first / (first - last), 1), 1)
        near = goal[rows, None] / (3 * width) * [-1, 1]
        middle = np.full(len(rows), 0.5)
        tried = np.column_stack([zero[:, None] + near, zero - _BESIDE, zero + _BESIDE, middle])
        places = ends[rows, :1] + width * np.sort(np.nan_to_num(tried).clip(0, 1))
        along = np.concatenate([first[:, None], function(rows, places), last[:, None]], axis=1)
        places = np.column_stack([ends[rows, 0], places, ends[rows, 1]])
        after = ((along > 0) != (first > 0)[:, None]).any(axis=2).argmax(axis=1)
        pair = np.arange(len(rows))[:, None], np.add.outer(after, [-1, 0])
        ends[rows] = places[pair]
        values[rows] = along[pair]
    return ends


def find_jumps(
    frame: Frame, density: Density, segments: Patches, line: np.ndarray, positions: np.ndarray
) -> list[np.ndarray]:
    """Find where a field G jumps between the points (interval, point) and the lines' ends.

    Returns:
        The line, the position, a width, the mass -[G] . n / (n . line) and |[G] . n| of each jump.
    """
    level_sets = density.level_sets
    every = np.arange(len(segments))
    assert level_sets is not None

    def levels(lines: np.ndarray, places: np.ndarray) -> np.ndarray:
        return density.at(frame, _between(segments, lines, places), level_sets)[0].T

    ends = np.tile([0.0, 1.0], (len(every), 1))
    inner = levels(line, positions)
    outer = levels(every, ends)
    sampled = np.concatenate([values.reshape(-1, values.shape[2]) for values in (inner, outer)])
    line = np.concatenate([line.repeat(positions.shape[1]), every.repeat(2)])
    places = np.concatenate([positions.ravel(), ends.ravel()])
    order = np.lexsort((places, line))
    line = line[order]
    places = places[order]
    sampled = sampled[order]
    (gaps,) = np.nonzero(np.diff(sampled > 0, axis=0).any(axis=1) & (line[1:] == line[:-1]))
    line = line[gaps]
    pairs = np.add.outer(gaps, [0, 1])
    each = np.arange(len(gaps))
    if len(gaps) == 0:
        return [line, *np.zeros((4, 0))]
    low, high = _first_change(
        lambda rows, at: levels(line[rows], at), places[pairs], sampled[pairs]
    ).T
    before = sampled[gaps] > 0
    # Neither side may be the zero itself, at which a sign is 0.
    margin = np.maximum(high - low, _NARROWEST)
    sides = np.column_stack(
        [low - margin, high + margin, low - 3 * margin, high + 3 * margin]
    ).clip(0, 1)
    field, normals = density.at(frame, _between(segments, line, sides), density.field_and_normals)
    normal = normals[((levels(line, sides[:, 1:2])[:, 0] > 0) != before).argmax(axis=1), :, 0, each]
    slope = (normal * np.diff(segments[line].physical(frame), axis=1)[:, 0]).sum(axis=1)
    jump, wider = np.einsum("isj,ji->sj", field[:, 1::2] - field[:, ::2], normal)
    # What grows with the bracket is a slope, and a jump along the surface leaves round-off.
    noise = _ALONG_SURFACE * np.einsum("isj,ji->j", np.abs(field), np.abs(normal))
    noise += 2 * np.abs(wider - jump)
    jump = np.where(np.abs(jump) <= noise, 0, jump)
    thickness = _NARROWEST * frame.layout.diameter[segments.cells[line]]
    with np.errstate(all="ignore"):
        length = np.sqrt((normal**2).sum(axis=1))
        width = np.fmin(thickness * length / np.abs(slope), _WIDEST_JUMP)
        return [line, high, width, np.where(slope != 0, -jump / slope, 0), np.abs(jump) / length]


def _sample(
    frame: Frame,
    density: Density,
    patches: Patches,
    lines: tuple[np.ndarray, np.ndarray, np.ndarray],
    most: int,
    degree: int = 0,
) -> Samples:
    """Sample on the lines with this ``order``, ``across`` and ``shares``."""
    order, across, shares = lines
    each = shares.shape[1]
    ends = _ends(order, across).reshape(shares.size, 2, -1)
    segments = patches[np.arange(len(patches)).repeat(each)].part(ends)
    intervals, failed = _subdivide(frame, density, segments, each, most)
    nodes, weights = rules.simplex_rule(1, 2 * _POINTS - 1)
    rising = np.argsort(nodes[:, 1])
    positions = intervals.start[:, None] + intervals.width[:, None] * nodes[rising, 1]
    widths = intervals.width[:, None] * weights[rising]
    masses = widths * density.values(frame, _between(segments, intervals.line, positions))
    if not density.sides:  # A divergence that is not integrable gathers in the narrowest intervals.
        held = np.abs(masses).sum(axis=1)
        at_poles = np.bincount(intervals.line, np.where(intervals.width <= _JUMP, held, 0))
        failed |= at_poles > _AT_A_POLE * np.bincount(intervals.line, held)
    columns = [intervals.line.repeat(_POINTS), positions.ravel(), widths.ravel(), masses.ravel()]
    largest = np.full(len(patches), -1.0)
    if density.level_sets is not None:
        *jumps, sizes = find_jumps(frame, density, segments, intervals.line, positions)
        np.fmax.at(largest, jumps[0] // each, sizes)
        columns = [np.concatenate(both) for both in zip(columns, jumps)]
        rows = np.lexsort((columns[1], columns[0]))
        columns = [column[rows] for column in columns]
    line, position, width, mass = columns
    failed[line[~np.isfinite(mass)]] = True
    mass = np.where(np.isfinite(mass), mass, 0)
    unsettled = failed.reshape(-1, each).any(axis=1)
    return Samples(
        patches, order, across, shares, line, position, width, mass, degree, largest, unsettled
    )


def _directions(
    frame: Frame, density: Density, patches: Patches, most: int, points: np.ndarray | None = None
) -> np.ndarray:
    """Return the ``order`` of each patch's corners, from three trial lines along each edge.

    The best edge is that for which the dual norm is the least share of the L2 norm. If
    ``points`` are given, the first trial line of each edge goes through the patch's.
    """
    dim = patches.dim
    count = len(patches)
    orders = np.array([[*edge, *np.delete(np.arange(dim + 1), edge)] for edge in edges_of(dim)])
    if dim == 1:
        return orders.repeat(count, axis=0)
    shifts = _shifts(frame, patches, 6).reshape(count, 2, 3).repeat(len(orders), axis=0)
    first = _TRIALS + shifts[:, 0] * _TRIAL_SHIFTS
    second = (1 - first) * shifts[:, 1]
    across = np.stack([first, 1 - first] if dim == 2 else [first, second, 1 - first - second], 2)
    copies = patches[np.arange(count).repeat(len(orders))]
    lines = np.tile(orders, (count, 1)), across, np.ones(first.shape)
    if points is not None:
        across[:, 0] = _through(lines[0], points.repeat(len(orders), axis=0))
    trial = _sample(frame, density, copies, lines, most)
    lengths = trial.lengths(frame)
    scaled = lengths / geometry.diameter(copies.physical(frame))[:, None]
    dual = (trial.energies(trial.mass, np.pi * scaled)[0] * scaled**2).sum(axis=1)
    square = trial.along(trial.mass**2 / trial.width).sum(axis=1)
    with np.errstate(all="ignore"):
        ratios = np.where(square > 0, dual / square, np.inf).reshape(count, -1)
    return orders[(ratios * (1 + _TIE * np.arange(len(orders)))).argmin(axis=1)]


def _slices(count: int, lines: int) -> Iterator[slice]:
    step = max(_BATCH // lines, 1)
    return (slice(start, start + step) for start in range(0, count, step))


def sample(
    frame: Frame, density: Density, patches: Patches, effort: float = 1
) -> Iterator[tuple[slice, Samples]]:
    """Yield batches of patches of owned cells, each with its samples. Collective.

    The fewer patches there are on all ranks, the more lines and intervals each one gets.
    ``effort`` scales the number of lines that they share.
    """
    count = max(total(frame.comm, len(patches)), 1)
    axes = patches.dim - 1
    points = 5 - axes
    wanted = (effort * _LINES / count) ** (1 / max(axes, 1)) / points
    panels = int(np.clip(wanted, *_PANELS[1 if axes == 1 else 2]))
    each = (panels * points) ** axes
    most = int(np.clip(_INTERVALS / (count * each), *_PER_LINE))
    for rows in _slices(len(patches), each):
        part = patches[rows]
        cuts = (np.arange(-1, panels) + _shifts(frame, part, axes).T[:, :, None]) / (panels - 1)
        lines = _directions(frame, density, part, most), *_across(cuts.clip(0, 1))
        yield rows, _sample(frame, density, part, lines, most, panels * points // 2)


def sample_near(
    frame: Frame, density: Density, patches: Patches, points: np.ndarray
) -> Iterator[tuple[slice, Samples]]:
    """Do so with lines that crowd towards a barycentric point of each patch."""
    axes = patches.dim - 1
    most = _NEAR_A_POINT
    steps = _GRADED[1 if axes == 1 else 2]
    points = (1 - _INWARDS) * points + _INWARDS / (patches.dim + 1)
    for rows in _slices(len(patches), (2 * len(steps) * (5 - axes)) ** axes):
        part = patches[rows]
        order = _directions(frame, density, part, most, points[rows])
        backwards = _through(order, points[rows]).T[::-1]
        centres = (backwards / backwards.cumsum(axis=0))[1:, :, None]
        cuts = np.concatenate([centres * (1 - steps), centres + (1 - centres) * steps[::-1]], 2)
        yield rows, _sample(frame, density, part, (order, *_across(cuts)), most, 4)
