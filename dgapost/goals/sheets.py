"""A goal's weight on interior facets, as a line load of the adjoint problem.

The adjoint's flux jumps by that weight, so no residual is left on those facets. The scheme and the
CG steps get the polynomial in each cell that acts on their test functions as the weight does.
"""

import numpy as np

from dgapost.bounds.premises.datum import to_element
from dgapost.calculus import rules
from dgapost.calculus.symbols import Symbols
from dgapost.problem.model import Level
from dgapost.reconstruction.raviart_thomas import Moments, flux_symbol


class Sheets:
    """The fields for such weights.

    Args:
        symbols: The run's.
        degree: That of the adjoint's potential.
        axisymmetric: Whether the weights and the fluxes have the factor 2 pi r.

    Attributes:
        degree: The highest of a weight that the flux can take up.
        source: What stands for the weights in the scheme.
        jumps: The flux whose outward normal part is minus the weight on each side.
    """

    def __init__(self, symbols: Symbols, degree: int, axisymmetric: bool) -> None:
        self.degree = degree - 1 + axisymmetric
        self._flux_degree = degree - 1
        self.source = symbols.field("sheet source", symbols.element(degree, orthogonal=True))
        self.jumps = flux_symbol(symbols, "sheet flux", degree - 1)
        self._weight = symbols.field("sheet weight", symbols.element(degree, orthogonal=True))

    def bind(self, level: Level, coefficients: np.ndarray) -> Level:
        """Return a level with the fields, for orthonormal coefficients on all sides. Collective."""
        cell = level.cell
        layout = level.layout
        element = self.source.ufl_element()
        sides = np.flatnonzero(coefficients.any(axis=1))
        maps = np.array([to_element(cell, element, tuple(facet)) for facet in cell.facets])
        maps = maps[layout.split(sides)[1], : coefficients.shape[1]]
        level = level.with_on_sides(
            self._weight, sides, np.einsum("sn,snm->sm", coefficients[sides], maps)
        )
        program = level.symbols.program("sheet weight", lambda: [self._weight])
        flux = Moments(level, self._flux_degree)
        moments = np.zeros((layout.owned, element.dim))
        for points in level.on_sides(2 * element.degree, sides):
            (weight,) = points.run(program)
            flux.add_normal(points, -weight)
            np.add.at(moments, points.cells, points.moments(element, weight))
        # Each function of the orthogonal basis has the mean square of the first.
        square = rules.cell_rule(cell, 0).table(element)[0, 0, 0] ** 2
        level = level.with_owned(
            self.source, moments / (square * layout.volume[: layout.owned, None])
        )
        return level.given({self.jumps: flux.nodal_values()})
