"""Quadrature in NumPy alone, on simplices that are cut where the data are known to be rough."""

import functools
import itertools
import math

import numpy as np
import scipy.special

BATCH = 10_000
"""Points that are evaluated at once."""


@functools.cache
def simplex_rule(dim, order):
    """Return the barycentric points of a collapsed Gauss rule, and weights that sum to 1."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    base, base_weights = simplex_rule(dim - 1, order)
    nodes, weights = scipy.special.roots_jacobi(order, 0, dim - 1)
    points = [[*(t * point), 1 - t] for t in (nodes + 1) / 2 for point in base]
    return np.array(points), np.outer(weights / weights.sum(), base_weights).ravel()


def _edges(corners):
    return np.array(list(itertools.combinations(range(corners.shape[1]), 2))).T


def _split(corners, owners, choose):
    """Split simplices until ``choose`` flags none. It also gives an edge, and a share of it."""
    done = []
    while len(corners):
        flagged, edge, share = choose(corners)
        done.append((corners[~flagged], owners[~flagged]))
        corners, owners, share = corners[flagged], owners[flagged], share[flagged, None]
        rows, (first, second) = np.arange(len(corners)), _edges(corners)[:, edge[flagged]]
        point = corners[rows, first] + share * (corners[rows, second] - corners[rows, first])
        left, right = corners.copy(), corners.copy()
        left[rows, first], right[rows, second] = point, point
        corners, owners = np.concatenate([left, right]), np.tile(owners, 2)
    return map(np.concatenate, zip(*done))


def _too_large(points, depth, corners):
    first, second = _edges(corners)
    lengths = np.linalg.norm(corners[:, first] - corners[:, second], axis=2)
    allowed, middle = 0.9 if corners.shape[2] == 3 else 0.3, corners.mean(axis=1)
    for place, finest in points:
        distance = np.linalg.norm(middle - place, axis=1)
        allowed = np.minimum(allowed, np.maximum(distance, finest * depth))
    return lengths.max(axis=1) > allowed, lengths.argmax(axis=1), np.full(len(corners), 0.5)


def _crossed(normal, offset, corners):
    heights = corners @ normal - offset
    heights[np.abs(heights) < 1e-14] = 0
    start, end = (heights[:, ends] for ends in _edges(corners))
    rows, edge = np.arange(len(corners)), (start * end).argmin(axis=1)
    start, end = start[rows, edge], end[rows, edge]
    flagged = start * end < 0
    return flagged, edge, start / np.where(flagged, start - end, 1)


def _roots(start, along, radius):
    """Return the two shares of segments at which they meet a circle about 0, or else NaN."""
    square = (along**2).sum(axis=-1)
    foot = -(start * along).sum(axis=-1) / square
    gap = (radius**2 - ((start + foot[..., None] * along) ** 2).sum(axis=-1)) / square
    half = np.sqrt(np.where(gap > 0, gap, np.nan))
    roots = np.stack([foot - half, foot + half], axis=-1)
    return np.where((roots > 1e-9) & (roots < 1 - 1e-9), roots, np.nan)


def _meets(centre, radius, segments):
    share = np.fmin(*_roots(segments[:, 0] - centre, segments[:, 1] - segments[:, 0], radius).T)
    length = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    return np.minimum(share, 1 - share) * length > 1e-14, np.zeros(len(share), int), share


def _cross(a, b):
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _polar_rule(centre, radius, triangles, owners, order):
    """Integrate along rays from the centre, on each side of the circle. No triangle holds it."""
    start = triangles - centre
    along = np.roll(start, -1, axis=1) - start
    shares = np.nan_to_num(_roots(start, along, radius))
    marks = (start[:, :, None] + shares[..., None] * along[:, :, None]).reshape(-1, 6, 2)
    marks, axis = np.concatenate([start, marks], axis=1), start.mean(axis=1, keepdims=True)
    angles = np.sort(np.arctan2(_cross(axis, marks), (axis * marks).sum(axis=2)), axis=1)
    rows, sector = np.nonzero(np.diff(angles) > 0)
    opening = np.diff(angles)[rows, sector, None]
    nodes, weights = simplex_rule(1, order)
    nodes, heading = nodes[:, 0], np.arctan2(axis[rows, :, 1], axis[rows, :, 0])
    theta = heading + angles[rows, sector, None] + opening * nodes
    rays = np.stack([np.cos(theta), np.sin(theta)], axis=-1)

    start, along = start[rows, None], along[rows, None]
    slope = _cross(rays[:, :, None], along)
    reach = _cross(start, along) / np.where(slope == 0, np.nan, slope)
    slope *= np.sign(_cross(along[:, :, :1], along[:, :, 1:2]))
    far = np.where(slope > 0, reach, 4).min(axis=2)
    near = np.minimum(np.where(slope < 0, reach, 0).max(axis=2), far)
    for low, high in itertools.pairwise([near, np.clip(radius, near, far), far]):
        r = low[..., None] + (high - low)[..., None] * nodes
        measure = ((high - low) * opening * weights)[..., None] * weights * r
        points = centre + r[..., None] * rays[:, :, None]
        kept, size = measure.any(axis=(1, 2)), len(nodes) ** 2
        yield owners[rows][kept], points[kept].reshape(-1, size, 2), measure[kept].reshape(-1, size)


def _measures(corners):
    spans = corners[:, 1:] - corners[:, :1]
    if spans.shape[1] == spans.shape[2]:
        return np.abs(np.linalg.det(spans)) / math.factorial(spans.shape[1])
    if spans.shape[1] == 2:
        return np.linalg.norm(np.cross(spans[:, 0], spans[:, 1]), axis=1) / 2
    return np.linalg.norm(spans, axis=2).prod(axis=1)


class Pieces:
    """Simplices, graded towards a sketch's points and cut at its planes and its one circle.

    ``depth`` scales the size of the smallest pieces.
    """

    def __init__(self, sketch, corners, depth=1):
        self.count, self.curved = len(corners), None
        owners, dim = np.arange(len(corners)), corners.shape[1] - 1
        cuts = [functools.partial(_too_large, sketch.points, depth)]
        cuts += [functools.partial(_crossed, *plane) for plane in sketch.planes]
        if dim == 1:
            cuts += [functools.partial(_meets, *circle) for circle in sketch.circles]
        for cut in cuts if dim else []:
            corners, owners = _split(corners, owners, cut)
        if dim == 2 and sketch.circles:
            ((centre, radius),) = sketch.circles
            start = corners - centre
            inside = np.linalg.norm(start, axis=2) < radius
            met = np.isfinite(_roots(start, np.roll(start, -1, axis=1) - start, radius))
            met = met.any(axis=(1, 2)) | (inside.any(axis=1) & ~inside.all(axis=1))
            if met.any():
                self.curved = centre, radius, corners[met], owners[met]
                corners, owners = corners[~met], owners[~met]
        self.corners, self.owners, self.measures = corners, owners, _measures(corners)

    def _rules(self, order):
        points, weights = simplex_rule(self.corners.shape[1] - 1, order)
        for start in range(0, len(self.corners), step := BATCH // len(weights)):
            part = slice(start, start + step)
            yield (
                self.owners[part],
                points @ self.corners[part],
                self.measures[part, None] * weights,
            )
        if self.curved:
            centre, radius, corners, owners = self.curved
            for start in range(0, len(corners), step := BATCH // (3 * len(weights))):
                part = slice(start, start + step)
                yield from _polar_rule(centre, radius, corners[part], owners[part], order)

    def integrate(self, density, order):
        """Return the integral on each simplex of ``density(simplices, points)``."""
        total = np.zeros(self.count)
        for owners, points, weights in self._rules(order):
            total += np.bincount(owners, (density(owners, points) * weights).sum(1), self.count)
        return total

    def measure(self, density, order):
        """Return the whole integral and its uncertainty, from two rules."""
        coarse, fine = (self.integrate(density, n) for n in (order, order + 1))
        return np.array([fine.sum(), 5 * np.abs(fine - coarse).sum()])
