"""Linear functionals, such as a residual, that are given by densities."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import Frame, gather
from dgapost.calculus.points import Points
from dgapost.calculus.program import Program

_HIGHEST_DEGREE = 30
"""Basix's economical rules on triangles end there. Beyond it, a rule has many more points."""


@dataclass(frozen=True)
class Functional:
    """v -> (r, v) + (G, grad v) over the cells, plus (density, v) over some sides.

    Attributes:
        cells: The program of r and G.
        sides: The program of the density for some subdomains of ``ds``.
        degree: The degree of the rule for these data alone.
    """

    cells: Program
    sides: Mapping[int, Program]
    degree: int

    def moments(self, frame: Frame, element: Any) -> np.ndarray:
        """Test with each basis function of each owned cell: (dof, cell)."""
        degree = min(self.degree + element.degree, _HIGHEST_DEGREE)

        def tested(points: Points, program: Program) -> list[np.ndarray]:
            r, field = points.run(program)
            return [(points.moments(element, r) + points.gradient_moments(element, field)).T]

        def in_cells(program: Program, cells: np.ndarray) -> list[np.ndarray]:
            enough = degree if program is self.cells else program.degree + element.degree
            rule = rules.cell_rule(frame.cell, int(min(degree, enough)))
            return gather(tested(points, program) for points in frame.in_cells(rule, cells))

        (loads,) = frame.by_shape(self.cells, in_cells)
        for part, program in self.sides.items():
            for points in frame.on_sides(degree, frame.sides[part]):
                np.add.at(loads.T, points.cells, points.moments(element, points.run(program)[0]))
        return loads
