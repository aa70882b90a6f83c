"""Pieces of simplices, and the ways to cut them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from dgapost.enclosure import polynomials

UNSET = 2
"""The state of a sign that is not known."""

_ON_A_CUT = 1e-6
"""A corner within this share of a slab from a cut lies on it, lest it leave a sliver."""


@dataclass(frozen=True)
class Rows:
    """Arrays, or more of such, that have one row for each item."""

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Put some end to end."""
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(
            *(c[0].join(c) if isinstance(c[0], Rows) else np.concatenate(c) for c in columns)
        )


@dataclass(frozen=True)
class Pieces(Rows):
    """Simplices that tile some larger ones, their *roots*.

    Attributes:
        root: The number of each one's root.
        corners: (piece, corner, barycentric coordinate in the root).
        share: Its measure over its root's.
        states: The signs that are known on it: (piece, sign).
        hosts: The cell that holds it in the mesh of each DOLFINx function: (piece, function).
    """

    root: np.ndarray
    corners: np.ndarray
    share: np.ndarray
    states: np.ndarray
    hosts: np.ndarray

    @staticmethod
    def whole(count: int, dim: int, signs: int) -> "Pieces":
        """Return so many roots, uncut."""
        return Pieces(
            np.arange(count),
            np.broadcast_to(np.eye(dim + 1), (count, dim + 1, dim + 1)),
            np.ones(count),
            np.full((count, signs), UNSET, np.int8),
            np.zeros((count, 0), np.int64),
        )


def _split_edges(
    rows: np.ndarray, ends: np.ndarray, position: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split one edge of each simplex (simplex, corner, value). Return the children and shares."""
    each = np.arange(len(rows))
    weight = position[:, None]
    point = (1 - weight) * rows[each, ends[:, 0]] + weight * rows[each, ends[:, 1]]
    first = rows.copy()
    second = rows.copy()
    first[each, ends[:, 1]] = second[each, ends[:, 0]] = point
    return np.concatenate([first, second]), np.concatenate([position, 1 - position])


def edges_of(dim: int) -> np.ndarray:
    """Return the pairs of a simplex's corners."""
    return np.array(list(itertools.combinations(range(dim + 1), 2)), int).reshape(-1, 2)


def restricted(values: np.ndarray, degree: int, pieces: Pieces) -> np.ndarray:
    """Turn a polynomial's values (..., node, root) into those at the nodes of some pieces."""
    dim = pieces.corners.shape[1] - 1
    values = values[..., pieces.root]
    cut = np.flatnonzero(pieces.share < 1)
    table = polynomials.orthonormal(polynomials.nodes(dim, degree) @ pieces.corners[cut], degree)
    coefficients = polynomials.from_nodes(dim, degree).T @ values[..., cut]
    values[..., cut] = np.einsum("pmn,...np->...mp", table, coefficients)
    return values


def bisected(pieces: Pieces, edge: np.ndarray) -> Pieces:
    """Halve each piece at one of its ``edges_of``."""
    ends = edges_of(pieces.corners.shape[1] - 1)[edge]
    corners, shares = _split_edges(pieces.corners, ends, np.full(len(pieces), 0.5))
    both = pieces[np.tile(np.arange(len(pieces)), 2)]
    return replace(both, corners=corners, share=both.share * shares)


def cut(pieces: Pieces, values: np.ndarray) -> tuple[Pieces, np.ndarray, np.ndarray]:
    """Cut each piece along the zeros of an affine function with these values at its corners.

    Returns:
        The new pieces, the piece that each came from, and the function's values at its corners.
    """
    edges = edges_of(values.shape[1] - 1)
    rows = np.concatenate([pieces.corners, values[:, :, None]], axis=2)
    parents = np.arange(len(pieces))
    share = pieces.share
    while True:
        signs = np.sign(rows[:, :, -1])
        crossed = signs[:, edges[:, 0]] * signs[:, edges[:, 1]] < 0
        split = crossed.any(axis=1)
        if not split.any():
            break
        ends = edges[crossed[split].argmax(axis=1)]
        each = np.arange(split.sum())
        a, b = (rows[split][each, ends[:, i], -1] for i in range(2))
        children, shares = _split_edges(rows[split], ends, a / (a - b))
        # The new corner is exactly on the cut, or round-off would have its edges cut again.
        children[each, ends[:, 1], -1] = children[len(each) + each, ends[:, 0], -1] = 0
        rows = np.concatenate([rows[~split], children])
        parents = np.concatenate([parents[~split], parents[split], parents[split]])
        share = np.concatenate([share[~split], np.tile(share[split], 2) * shares])
    return replace(pieces[parents], corners=rows[:, :, :-1], share=share), parents, rows[:, :, -1]


def cut_band(
    pieces: Pieces, plane: np.ndarray, band: np.ndarray, sign: np.ndarray
) -> tuple[Pieces, Pieces]:
    """Cut off the parts where |plane| > band, whose sign is known. Return them and the rest."""
    outer = []
    for side in (1, -1):
        pieces, parents, excess = cut(pieces, side * plane - band[:, None])
        band = band[parents]
        sign = sign[parents]
        beyond = excess.max(axis=1) > 0
        outer.append(pieces[beyond])
        outer[-1].states[np.arange(beyond.sum()), sign[beyond]] = side
        plane = side * (excess + band[:, None])
        pieces = pieces[~beyond]
        plane = plane[~beyond]
        band = band[~beyond]
        sign = sign[~beyond]
    return Pieces.join(outer), pieces


def cut_slabs(pieces: Pieces, plane: np.ndarray, count: int) -> Pieces:
    """Cut each piece at evenly spaced values of an affine function, into so many slabs.

    A triangle gives about two pieces for each slab, if all cuts start from its own edges.
    """
    low = plane.min(axis=1, keepdims=True)
    height = (plane - low) / np.ptp(plane, axis=1, keepdims=True) * count
    nearest = height.round()
    height = np.where(np.abs(height - nearest) < _ON_A_CUT, nearest, height)
    slabs = []
    while len(pieces):
        pieces, _, height = cut(pieces, height - 1)
        above = height.max(axis=1) > 0
        slabs.append(pieces[~above])
        pieces = pieces[above]
        height = height[above]
    return Pieces.join(slabs)
