"""Cut simplices where a linear function, given by its heights at their corners, is 0.

Simplices come as (simplex, corner, axis). Each function also returns the simplex of each part.
"""

import numpy as np

# By the number of corners below 0, which come first: the corners of each part. Each lies on the
# edge between two corners of the simplex, or is a corner that is named twice.
_SECTIONS = {
    3: {1: [[(0, 1), (0, 2)]], 2: [[(0, 2), (1, 2)]]},
    4: {
        1: [[(0, 1), (0, 2), (0, 3)]],
        2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
        3: [[(0, 3), (1, 3), (2, 3)]],
    },
}
_BELOW = {
    1: [[(0, 0), (0, 1), (0, 2)]],
    2: [[(0, 0), (1, 1), (1, 2)], [(0, 0), (1, 2), (0, 2)]],
    3: [[(0, 0), (1, 1), (2, 2)]],
}


def _parts(
    simplices: np.ndarray, heights: np.ndarray, cases: dict[int, list[list[tuple[int, int]]]]
) -> tuple[np.ndarray, np.ndarray]:
    below = (heights < 0).sum(axis=1)
    parts = []
    owners = []
    for count, shapes in cases.items():
        rows = np.flatnonzero(below == count)
        order = rows[:, None], np.argsort(heights[rows], axis=1)
        x = simplices[order]
        h = heights[order]
        for shape in shapes:
            start, end = np.transpose(shape)
            share = h[:, start] / np.where(start == end, 1, h[:, start] - h[:, end])
            parts.append(x[:, start] + share[..., None] * (x[:, end] - x[:, start]))
            owners.append(rows)
    return np.concatenate(parts), np.concatenate(owners)


def section(simplices: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the segments of triangles, or the triangles of tetrahedra, at height 0."""
    return _parts(simplices, heights, _SECTIONS[simplices.shape[1]])


def below(triangles: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the parts of triangles below height 0."""
    return _parts(triangles, heights, _BELOW)


def isolines(triangles: np.ndarray, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the segments on which a function has one of some values."""
    low = np.minimum.reduce(list(values.T))
    high = np.maximum.reduce(list(values.T))
    crossed = ((np.flatnonzero((low < level) & (level <= high)), level) for level in levels)
    return np.concatenate([section(triangles[at], values[at] - level)[0] for at, level in crossed])
