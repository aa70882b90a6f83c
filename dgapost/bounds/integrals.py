"""Exact integrals of polynomials, on the owned cells or on the sides of a part of the boundary."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import gather
from dgapost.calculus.points import Points
from dgapost.calculus.program import Program
from dgapost.problem.model import Level


def exact_points(level: Level, degree: float, part: int | None = None) -> Iterator[Points]:
    """Yield batches of points that integrate this degree, in the cells or on a part."""
    assert math.isfinite(degree), "a bound may only integrate polynomials"
    if part is None:
        return level.in_cells(rules.cell_rule(level.cell, int(degree)))
    return level.on_sides(int(degree), level.sides[part])


def measures(level: Level, part: int | None = None) -> np.ndarray:
    """Return the volumes of the owned cells, or the areas of a part's sides."""
    layout = level.layout
    return layout.volume[: layout.owned] if part is None else layout.side_area(level.sides[part])


def in_cells(level: Level, part: int | None, values: np.ndarray) -> np.ndarray:
    """Add up values on a part's sides in the owned cells. Without a part they are there already."""
    return values if part is None else level.layout.to_cells(level.sides[part], values)


def integrals(level: Level, program: Program, part: int | None = None) -> np.ndarray:
    """Return the integral of each expression: (expression, cell or side)."""
    batches = exact_points(level, program.degree, part)
    return np.array(gather([p.integral(v) for v in p.run(program)] for p in batches))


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
    found = gather(
        [np.array([p.mean(v), p.fluctuation(v)]) for v in p.run(program)]
        for p in exact_points(level, 2 * program.degree, part)
    )
    return [
        Spread(mean, np.sqrt(square), measures(level, part), int(degree))
        for (mean, square), degree in zip(found, program.degrees)
    ]
