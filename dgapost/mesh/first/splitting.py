"""Split cells of any shape into simplices that match across their faces.

A quadrilateral face is cut through its lowest node number, so both its cells cut it alike. A solid
is then the cone from its own lowest node over the faces that lack it. Cells that a file collapses
by repeating a node need no rule of their own: simplices that repeat a node are dropped.

Where the file itself has a face's two triangles, as sides of other cells or with tags, their
``diagonals``, the sorted keys of edges, decide. Such a solid, and one that is too twisted, is the
cone from its centre.
"""

import numpy as np

from dgapost.mesh import geometry
from dgapost.mesh.cells import scramble
from dgapost.mesh.record import FACES

_HALVES = np.array([[0, 1, 2], [0, 2, 3]])

_THINNEST = 0.02
"""A solid is split from its centre if a tetrahedron would get less of an even share than this."""


def distinct(rows: np.ndarray) -> np.ndarray:
    """Flag the rows that repeat no node."""
    return (np.diff(np.sort(rows, axis=-1), axis=-1) != 0).all(axis=-1)


def _halves(quadrilaterals: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return two triangles for each, cut through the corner ``start``."""
    columns = (start[:, None, None] + _HALVES) % 4
    return quadrilaterals[np.arange(len(start))[:, None, None], columns]


def edge_keys(faces: np.ndarray) -> np.ndarray:
    """Name the edges of triangles, which may repeat a corner."""
    return (scramble(faces) + scramble(np.roll(faces, 1, axis=1))).ravel()


def _triangles(faces: np.ndarray, diagonals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those of each face, and flags for the faces not cut through their lowest node."""
    if faces.shape[1] == 3:
        return faces[:, None], np.zeros(len(faces), bool)
    start = faces.argmin(axis=1)
    rows = np.arange(len(faces))
    other = scramble(faces[rows, start - 1]) + scramble(faces[rows, start - 3])
    turned = np.searchsorted(diagonals, other, "right") > np.searchsorted(diagonals, other)
    turned &= distinct(faces)
    return _halves(faces, start + turned), turned


def split_faces(faces: np.ndarray, diagonals: np.ndarray) -> np.ndarray:
    """Return the triangles into which the cells cut these faces."""
    triangles = _triangles(faces, diagonals)[0]
    return triangles[distinct(triangles)]


def split_quadrilaterals(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return triangles and their parents. The cut is the shorter diagonal that lies inside."""
    a, b, c, d = points[cells.T]
    corners = points[cells[:, [0, 1, 3, 2]]]
    turns = geometry.corner_jacobians(corners)[[0, 1, 3, 2]]
    shares = turns * np.sign(turns.sum(axis=0))
    first = np.minimum(shares[1], shares[3])
    second = np.minimum(shares[0], shares[2])
    shorter = geometry.squared_length(d - b) < geometry.squared_length(c - a)
    both_fit = np.minimum(first, second) > 0.2 * np.maximum(first, second)
    triangles = _halves(cells, np.where(both_fit, shorter, second > first).astype(int))
    kept = distinct(triangles)
    kept[:, 0] |= ~kept.any(axis=1)  # It is refused as degenerate, with its place.
    return triangles[kept], np.nonzero(kept)[0]


def _cones(apex: np.ndarray, bases: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parents = np.nonzero(kept)[0]
    return np.column_stack([apex[parents], bases[kept]]), parents


def split_solids(
    shape: str, points: np.ndarray, cells: np.ndarray, diagonals: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return tetrahedra, their parents, and the cells whose centres are appended to ``points``."""
    apex = cells.min(axis=1)
    triangles, turned = zip(*(_triangles(cells[:, face], diagonals) for face in FACES[shape]))
    bases = np.concatenate(triangles, axis=1)
    proper = distinct(bases)
    tetrahedra, parents = _cones(apex, bases, proper & (bases != apex[:, None, None]).all(axis=2))
    volumes = geometry.signed_volume(points[tetrahedra])
    counts = np.bincount(parents, minlength=len(cells))
    mean = (np.bincount(parents, volumes, len(cells)) / np.maximum(counts, 1))[parents]
    centred = (counts == 0) | np.any(turned, axis=0)
    centred[parents[volumes * np.sign(mean) <= _THINNEST * np.abs(mean)]] = True
    proper[:, 0] |= ~proper.any(axis=1)
    centres = len(points) + np.cumsum(centred) - 1
    others, other_parents = _cones(centres, bases, proper & centred[:, None])
    kept = ~centred[parents]
    parents = np.concatenate([parents[kept], other_parents])
    order = np.argsort(parents, kind="stable")
    return np.concatenate([tetrahedra[kept], others])[order], parents[order], cells[centred]
