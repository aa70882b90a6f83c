"""The levels on which least squares are worth a factorisation."""

import numpy as np

from dgapost.enclosure import polynomials
from dgapost.forms.data import Data
from dgapost.parallel import anywhere, largest
from dgapost.problem.model import Level
from dgapost.reconstruction import robin
from dgapost.reconstruction.least_squares.reconstruction import LeastSquares, flux_degree

_AMPLIFYING = 10.3
"""From this cell Peclet number for each degree, an upwind solve leaves a far larger radius.

It is no round number, so that none falls on either side by round-off."""

HOPELESS = 103.0
"""From this one, its radius is so large that the cost of a factorisation does not matter."""

_MOST_ENTRIES = 3e7
"""The entries of the cells' matrices whose factors take about 2 GB."""

_STIFF = 1e5
"""The most that a Robin coefficient may exceed K / h_T by. The matrix loses the square of that."""


def cell_entries(data: Data, degree: int) -> int:
    """Return those of a cell's matrix after its inner unknowns are gone, for s of this degree."""
    dim = data.mesh.geometric_dimension
    inside = polynomials.count(dim, degree - dim - 1) if degree > dim else 0
    on_facets = (dim + 1) * polynomials.count(dim - 1, flux_degree(data, degree))
    return (polynomials.count(dim, degree) - inside + on_facets + 1) ** 2


def peclet_number(level: Level) -> float:
    """Return the largest |b| h_T / K, or 0 if least squares do not cover the level. Collective."""
    layout = level.layout
    owned = slice(layout.owned)
    if level.cell.dim == 1 or level.indefinite or level.floating is not None:
        return 0
    diameter = layout.diameter[owned]
    conduction = level.spectrum.largest[owned] / diameter
    # Where a reaction dominates, it takes up the residual at less cost than a flux.
    if anywhere(level.comm, level.reaction_max[owned] * diameter > np.pi**2 * conduction):
        return 0
    return largest(level.comm, level.speed[owned] / conduction)


def suits(reconstruction: LeastSquares, level: Level) -> bool:
    """Tell whether convection dominates on a level, and no reaction does. Collective."""
    degree = reconstruction.degree
    entries = level.layout.total * cell_entries(reconstruction.data, degree)
    least = _AMPLIFYING if entries <= _MOST_ENTRIES else HOPELESS
    if peclet_number(level) <= least * degree:
        return False
    # With a very large Robin coefficient, t . n = alpha s - g would spoil the matrix.
    return not robin.stiff_sides(reconstruction, level.branch(reconstruction.model), _STIFF)
