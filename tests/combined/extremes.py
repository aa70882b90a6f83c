"""The largest value of a formula over a place, by a search that needs no derivatives."""

import numpy as np
import scipy.ndimage

from combined.symbols import Values

RIVALS = 4
ZOOMS = 36
"""Each halves the window, or moves it if the best point lies on its rim."""


def _grid(lines):
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)


def _climb(heights, patch, start, window):
    """Return the highest value near a point of the box."""
    steps = _grid([np.linspace(-1, 1, 5)] * len(start)).reshape(-1, len(start))
    zooms = 0
    for _ in range(10 * ZOOMS):
        points = np.clip(start + window * steps, patch.low, patch.high)
        values = heights(points)
        best = values.argmax()
        on_rim = np.abs(steps[best]).max() == 1 and values[best] > values[len(steps) // 2]
        start = points[best]
        if not on_rim:
            window = window / 2
            zooms += 1
        if zooms == ZOOMS:
            break
    return values[best]


def largest(body, place, formula, density):
    """Search from the highest peaks of a grid, which has ``density`` points in each panel."""
    peaks = []
    for patch in body.patches(place):

        def heights(box, beyond=patch.beyond):
            return Values(body.placed(box), beyond)(formula)

        ends = [body.ends(patch, axis) for axis in range(body.dim)]
        lines = [
            np.unique([e[-1], *np.linspace(e[:-1], e[1:], density, False).ravel()]) for e in ends
        ]
        grid = _grid(lines)
        windows = _grid([np.gradient(line) if len(line) > 1 else [0] for line in lines])
        values = heights(grid)
        on_top = values == scipy.ndimage.maximum_filter(values, size=3, mode="nearest")
        for index in np.argsort(-values[on_top])[:RIVALS]:
            peaks.append(_climb(heights, patch, grid[on_top][index], windows[on_top][index]))
    return max(peaks)
