"""Charts of a run's levels: convergence, and the effectivity if the error is known."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dgapost.report import scales
from dgapost.report.columns import plain
from dgapost.report.goals import excesses, intervals, width_of
from dgapost.report.picture import Entry, Lines, Picture

_LINES = 8
"""The most curves in a chart: as many as there are strong colours."""

# In pixels.
_CURVE_WIDTH = 1.5
_DOT_WIDTH = 6


def _points(dofs: np.ndarray, values: Sequence[float | None]) -> np.ndarray:
    """Return the logarithms of the unknowns and the values, where those are positive."""
    points = np.column_stack([dofs, np.array(values, float)])
    return np.log10(points[(points > 0).all(axis=1) & np.isfinite(points[:, 1])])


def _curve(points: np.ndarray, colour: str) -> list[Lines]:
    """Join points, and put a dot on each."""
    return [
        Lines(np.stack([points[:-1], points[1:]], axis=1), colour, _CURVE_WIDTH),
        Lines(np.stack([points, points], axis=1), colour, _DOT_WIDTH),
    ]


def _slope(points: np.ndarray) -> str:
    """Word the rate of the later half, if that has three levels and doubles the unknowns."""
    late = points[len(points) // 2 :]
    if len(late) < 3 or np.ptp(late[:, 0]) < np.log10(2):
        return ""
    return f", slope {np.polyfit(late[:, 0], late[:, 1], 1)[0]:.2f}"


def charts(
    levels: Sequence[Mapping[str, Any]], settings: Mapping[str, Any]
) -> Iterator[tuple[str, Picture]]:
    """Yield the charts for which the levels have numbers."""
    dofs = np.array([level["dofs"] for level in levels], float)
    x = scales.logarithmic("unknowns", np.log10(dofs.clip(1)))
    words = {"estimate": "estimate", "error": "true error", "lower_bound": "lower bound"}
    series = [
        (name, _points(dofs, [level[key] for level in levels])) for key, name in words.items()
    ]
    goals = [intervals(level) for level in levels]
    ratios = excesses(levels[-1], settings)
    for name in sorted(goals[-1], key=lambda name: -ratios.get(name, 0)):
        widths = [width_of(of_level[name]) if name in of_level else None for of_level in goals]
        series.append((f"width of {plain(name)}", _points(dofs, widths)))
    if series := [(name, points) for name, points in series if len(points)]:
        heights = np.concatenate([points[:, 1] for _, points in series[:_LINES]])
        picture = Picture(x, scales.logarithmic("error or width", heights))
        for number, (name, points) in enumerate(series[:_LINES]):
            picture.lines += _curve(points, scales.strong(number))
            picture.key.append(Entry(name + _slope(points), scales.strong(number), area=False))
        if len(series) > _LINES:
            picture.remark = "Of the goals, those furthest from their tolerances are shown."
        yield "convergence", picture
    if len(points := _points(dofs, [level["effectivity"] for level in levels])):
        y = scales.logarithmic("estimate / true error", np.append(points[:, 1], 0))
        one = Lines(np.array([[(x.low, 0), (x.high, 0)]]))
        yield "effectivity", Picture(x, y, lines=[one, *_curve(points, scales.strong(0))])
