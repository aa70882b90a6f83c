"""Gauss rules on simplices that are cut along the planes of a body's narrow features.

A rule comes in pieces. Each lies in one simplex, and all have the same number of points.
"""

import functools
from typing import NamedTuple

import numpy as np


class Rule(NamedTuple):
    """Each piece's simplex, its barycentric points, and weights for the reference simplex."""

    rows: np.ndarray
    points: np.ndarray
    weights: np.ndarray


_legendre = functools.cache(np.polynomial.legendre.leggauss)


def gauss_panels(low, high, order):
    """Return the nodes and the weights on some intervals: (interval, point)."""
    nodes, weights = _legendre(order)
    half = (high - low)[:, None] / 2
    return low[:, None] + half * (nodes + 1), half * weights


def _cut(low, high, cuts, order):
    """Cut each interval at its own row of cuts. Return each panel's interval, nodes and weights."""
    ends = np.column_stack([low, high, np.clip(cuts, low[:, None], high[:, None])])
    ends.sort(axis=1)
    rows, columns = np.nonzero(np.diff(ends, axis=1) > 0)
    return rows, *gauss_panels(ends[rows, columns], ends[rows, columns + 1], order)


def _with_first(points):
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def _uncut(count, dim, order):
    """The product rule on a cube that is collapsed onto the simplex."""
    (nodes,), (weights,) = gauss_panels(np.zeros(1), np.ones(1), order)
    points = np.zeros((1, 0))
    shares = np.ones(1)
    for _ in range(dim):
        rest = 1 - points.sum(axis=1)
        points = np.column_stack([points.repeat(order, axis=0), np.outer(rest, nodes).ravel()])
        shares = np.outer(shares * rest, weights).ravel()
    return Rule(
        np.arange(count), np.tile(_with_first(points), (count, 1, 1)), np.tile(shares, (count, 1))
    )


def _on_segments(start, edge, cuts, order):
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = [(c - start[:, [axis]]) / edge[:, [axis]] for axis, c in enumerate(cuts)]
    crossings = np.nan_to_num(np.hstack(crossings))
    rows, nodes, weights = _cut(np.zeros(len(start)), np.ones(len(start)), crossings, order)
    return Rule(rows, _with_first(nodes[..., None]), weights)


def _on_triangles(start, edges, cuts, order):
    """Integrate along lines of constant X, and then across them."""
    corners = np.concatenate([0 * edges[:, :1], edges], axis=1)
    corners = np.take_along_axis(corners, np.argsort(corners[..., :1], axis=1), axis=1)
    across = np.column_stack([cuts[0] - start[:, :1], corners[:, 1, 0]])
    rows, x, widths = _cut(corners[:, 0, 0], corners[:, 2, 0], across, order)

    first, second, third = corners[rows].swapaxes(0, 1)
    on_left = x.mean(axis=1, keepdims=True) < second[:, :1]
    heights = []
    for a, b in (first, third), (np.where(on_left, first, third), second):
        run = b[:, :1] - a[:, :1]
        share = np.divide(x - a[:, :1], run, out=np.zeros(x.shape), where=run != 0)
        heights.append((a[:, 1:] + share * (b[:, 1:] - a[:, 1:])).ravel())
    rows = rows.repeat(order)
    lines, y, lengths = _cut(*np.sort(heights, axis=0), cuts[1] - start[rows, 1:], order)

    rows = rows[lines]
    points = np.stack([x.ravel()[lines, None] + 0 * y, y], axis=-1) @ np.linalg.inv(edges)[rows]
    weights = lengths * (widths.ravel()[lines] / np.abs(np.linalg.det(edges))[rows])[:, None]
    return Rule(rows, _with_first(points), weights)


def simplex_rule(start, edges, cuts, order):
    """Return a rule for simplices with a first vertex, and ``edges`` from it to the others.

    In 3D, where no feature is narrow, nothing is cut.
    """
    count, dim, space = edges.shape
    if space == 3 or dim == 0:
        return _uncut(count, dim, order)
    if dim == 1:
        return _on_segments(start, edges[:, 0], cuts, order)
    return _on_triangles(start, edges, cuts, order)
