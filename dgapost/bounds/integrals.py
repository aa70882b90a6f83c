"""Exact integrals of polynomials, on the owned cells or on the sides of a part of the boundary."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import gather
from dgapost.calculus.points import Points
from dgapost.calculus.program import Program
from dgapost.problem.model import Level


def exact_points(
    level: Level, degree: float, part: int | None = None, rows: np.ndarray | None = None
) -> Iterator[Points]:
    """Yield batches of points that integrate this degree, in the cells or on a part.

    ``rows`` chooses among those.
    """
    assert math.isfinite(degree), "a bound may only integrate polynomials"
    if part is None:
        return level.in_cells(rules.cell_rule(level.cell, int(degree)), rows)
    return level.on_sides(int(degree), level.sides[part][slice(None) if rows is None else rows])


def _measured(
    level: Level,
    program: Program,
    part: int | None,
    power: int,
    measure: Callable[[Points, np.ndarray], np.ndarray],
) -> list[np.ndarray]:
    """Measure each expression with a rule that is exact for this power of it."""

    def each(own: Program, rows: np.ndarray | None) -> list[np.ndarray]:
        batches = exact_points(level, power * own.degree, part, rows)
        return gather([measure(p, v) for v in p.run(own)] for p in batches)

    return level.by_shape(program, each) if part is None else each(program, None)


def measures(level: Level, part: int | None = None) -> np.ndarray:
    """Return the volumes of the owned cells, or the areas of a part's sides."""
    layout = level.layout
    return layout.volume[: layout.owned] if part is None else layout.side_area(level.sides[part])


def in_cells(level: Level, part: int | None, values: np.ndarray) -> np.ndarray:
    """Add up values on a part's sides in the owned cells. Without a part they are there already."""
    return values if part is None else level.layout.to_cells(level.sides[part], values)


def integrals(level: Level, program: Program, part: int | None = None) -> np.ndarray:
    """Return the integral of each expression: (expression, cell or side)."""
    return np.array(_measured(level, program, part, 1, Points.integral))


@dataclass(frozen=True)
class Spread:
    """A polynomial on each cell or side.

    Attributes:
        mean: Its mean.
        fluctuation: The L2 norm of the rest.
        measure: The volume or the area.
        degree: Its degree.
    """

    mean: np.ndarray
    fluctuation: np.ndarray
    measure: np.ndarray
    degree: int

    @property
    def norm(self) -> np.ndarray:
        """Its L2 norm."""
        return np.sqrt(self.fluctuation**2 + self.measure * self.mean**2)


def spreads(level: Level, program: Program, part: int | None = None) -> list[Spread]:
    """Return the spread of each scalar expression."""
    measured = _measured(
        level, program, part, 2, lambda p, v: np.array([p.mean(v), p.fluctuation(v)])
    )
    return [
        Spread(mean, np.sqrt(square), measures(level, part), int(degree))
        for (mean, square), degree in zip(measured, program.degrees)
    ]
