"""Project the bump (1 - |y|^2)^n, cut off at the unit ball, onto polynomials on simplices.

The bump is a power of t = 1 - |y|^2. On a piece that the ball's rim crosses, a polynomial in t of
that same degree stands in for it. Its rest is far smaller than a Taylor model's, and elsewhere it
is exact. See "Points" in docs/mathematics.md.
"""

import functools
import math
from dataclasses import dataclass

import basix
import numpy as np
from numpy.polynomial import chebyshev

from dgapost.enclosure import polynomials
from dgapost.enclosure.approximant import Deviation
from dgapost.enclosure.pieces import Pieces, Rows, bisected, edges_of
from dgapost.mesh import geometry
from dgapost.mesh.reference import SIMPLICES
from dgapost.roundoff import ROUND_OFF

_SAMPLES = 4
"""A polynomial's maximum is bounded from so many Chebyshev points for each degree."""

_AT_ONCE = 256
"""So many pieces are projected together, which keeps their tables within some megabytes."""

_NARROWEST = 1e-6
"""The range of t is at least this wide, so that round-off does not blur a place in it."""

_EQUAL_EDGES = 1e-3
"""Lengths within this share of each other are equal, so that round-off does not choose."""


@dataclass(frozen=True)
class _Fits(Rows):
    """On each piece the bump is within ``rest`` of a Chebyshev series in (t - middle) / half."""

    pieces: Pieces
    middle: np.ndarray
    half: np.ndarray
    series: np.ndarray
    rest: np.ndarray


@functools.cache
def _nodes(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return barycentric points, and the map from values there to orthonormal coefficients."""
    cell = basix.CellType[SIMPLICES[dim]]
    points = basix.create_lattice(
        cell, degree, basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
    )
    nodes = np.column_stack([1 - points.sum(axis=1), points])
    return nodes, np.linalg.inv(polynomials.orthonormal(nodes, degree)).T


def _range(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bound t on simplices (simplex, corner, axis). |y|^2 is convex, so above its tangent."""
    centre = y.mean(axis=1, keepdims=True)
    nearest = (centre * (2 * y - centre)).sum(axis=2).min(axis=1)
    high = 1 - np.maximum(nearest, 0)
    return np.minimum(1 - geometry.squared_length(y).max(axis=1), high - _NARROWEST), high


def fitted_power(low: np.ndarray, high: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a Chebyshev series for max(t, 0)^power on each interval, and a bound on its error.

    On each side of 0 the error is a polynomial, which Ehlich and Zeller bound by its samples.
    """
    middle = (high + low)[:, None] / 2
    half = (high - low)[:, None] / 2
    z = chebyshev.chebpts1(power + 1)
    to_series = np.linalg.inv(chebyshev.chebvander(z, power)).T
    series = np.maximum(middle + half * z, 0) ** power @ to_series

    rest = np.zeros(len(low))
    cut = np.flatnonzero((low < 0) & (high > 0))
    shares = (1 + chebyshev.chebpts1(_SAMPLES * power)) / 2
    t = np.hstack([low[cut, None] * shares, high[cut, None] * shares])
    values = chebyshev.chebval((t - middle[cut]) / half[cut], series[cut].T[..., None], False)
    sampled = np.abs(values - np.maximum(t, 0) ** power).max(axis=1)
    rest[cut] = sampled / math.cos(math.pi / (2 * _SAMPLES))

    # Where the piece only grazes the ball, 0 is nearer.
    height = np.maximum(high, 0) ** power
    series[height <= rest] = 0
    return series, np.minimum(rest, height)


def _subdivided(y: np.ndarray, power: int, allowed: float) -> _Fits:
    """Halve the longest edges until each piece's rest is allowed."""
    edges = edges_of(y.shape[2])
    pieces = Pieces.whole(len(y), y.shape[2], 0)
    done: list[_Fits] = []
    while len(pieces) or not done:
        corners = pieces.corners @ y[pieces.root]
        low, high = _range(corners)
        series, rest = fitted_power(low, high, power)
        rough = rest > allowed
        done.append(_Fits(pieces, (high + low) / 2, (high - low) / 2, series, rest)[~rough])
        ends = corners[rough][:, edges]
        lengths = geometry.squared_length(ends[:, :, 0] - ends[:, :, 1])
        longest = lengths > (1 - _EQUAL_EDGES) * lengths.max(axis=1, keepdims=True)
        pieces = bisected(pieces[rough], longest.argmax(axis=1))
    return _Fits.join(done)


def _on_roots(low: np.ndarray, pieces: Pieces, degree: int) -> np.ndarray:
    """Turn the moments against the pieces' own bases into those against their roots'."""
    dim = pieces.corners.shape[1] - 1
    parts = pieces.share < 1
    nodes = polynomials.nodes(dim, degree) @ pieces.corners[parts]
    weighted = low[parts] @ polynomials.from_nodes(dim, degree).T
    moments = low.copy()
    moments[parts] = (weighted[:, None] @ polynomials.orthonormal(nodes, degree))[:, 0]
    return moments * pieces.share[:, None]


def project_bump(
    y: np.ndarray, power: int, degree: int, allowed: float
) -> tuple[np.ndarray, Deviation]:
    """Return orthonormal coefficients on the simplices with the corners y, and what they miss.

    The loose part of that is at most ``allowed`` at any point, but for round-off.
    """
    count, _, dim = y.shape
    size = polynomials.count(dim, degree)
    nodes, from_nodes = _nodes(dim, max(2 * power, degree))
    fits = _subdivided(y, power, allowed)
    root = fits.pieces.root
    share = fits.pieces.share

    coefficients = np.zeros((count, size))
    lower, higher = np.zeros((2, len(fits)))
    live = np.flatnonzero(fits.series.any(axis=1))
    for start in range(0, len(live), _AT_ONCE):
        rows = live[start : start + _AT_ONCE]
        some = fits[rows]
        t = 1 - geometry.squared_length(nodes @ (some.pieces.corners @ y[some.pieces.root]))
        z = (t - some.middle[:, None]) / some.half[:, None]
        own = chebyshev.chebval(z, some.series.T[..., None], False) @ from_nodes
        np.add.at(coefficients, root[rows], _on_roots(own[:, :size], some.pieces, degree))
        lower[rows] = (own[:, :size] ** 2).sum(axis=1)
        higher[rows] = (own[:, size:] ** 2).sum(axis=1)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(root, share * values, count).astype(float)

    # By Pythagoras. In a simplex of several pieces the difference has round-off.
    lost = (1 + size * ROUND_OFF) * mean(lower) - (coefficients**2).sum(axis=1)
    is_cut = np.bincount(root, minlength=count) > 1
    tail = np.sqrt(mean(higher) + np.where(is_cut, np.maximum(lost, 0), 0))

    highest = np.maximum(fits.middle + fits.half, 0)
    blur = ROUND_OFF * power * (1 + np.abs(y).max(axis=(1, 2), initial=0))
    rest = fits.rest + blur[root] * highest ** (power - 1)
    peak = np.zeros(count)
    np.maximum.at(peak, root, highest**power + rest)
    loose_rms = np.sqrt(mean(rest**2))
    return coefficients, Deviation(
        largest=peak + polynomials.maximum(coefficients, dim, degree),
        rms=tail + loose_rms,
        mean=tail + mean(rest),
        pole=np.zeros(count),
        tail=tail,
        degree=np.full(count, degree),
        loose_mean=mean(rest),
        loose_rms=loose_rms,
    )
