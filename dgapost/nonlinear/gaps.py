"""What the gap between the curved cells and the true curves may add to a goal of a ``Law``.

Moving a cell onto its curve changes each integral over it by about the slope of the gap. So that
slope multiplies the sizes of the goal's own terms, and of the residual's terms at the adjoint z.
"""

import numpy as np
import ufl

from dgapost.calculus.program import Program
from dgapost.forms.data import Expr
from dgapost.forms.law import Law, entry
from dgapost.nonlinear.functionals import Functional, Term, Values, entry_program
from dgapost.nonlinear.hidden_errors import Dual
from dgapost.nonlinear.missed import whole_flux
from dgapost.nonlinear.scheme import Derived
from dgapost.problem.model import Level


def _squares(law: Law, value: Expr, vector: Expr) -> list[Expr]:
    """Return those of a term like u and of one like grad u, for each entry of u."""
    axes = range(law.mesh.geometric_dimension)
    values = [entry(value, *at) ** 2 for at in law.components]
    return values + [sum(vector[*at, axis] ** 2 for axis in axes) for at in law.components]


def _in_cells(scheme: Derived, level: Level, adjoint: Level) -> np.ndarray:
    """Return |S| |z| + |F - G| |grad z| on each owned cell, with the norms of L2."""
    law = scheme.law
    flux = whole_flux(scheme)

    def norms(where: Level, program: Program) -> np.ndarray:
        return np.sqrt(np.abs(where.over_cells(program, 2 * scheme.degree)))

    terms = scheme.symbols.program("moved terms", lambda: _squares(law, law.load, flux))
    tests = scheme.symbols.program("moved tests", lambda: _squares(law, law.u, ufl.grad(law.u)))
    return (norms(level, terms) * norms(adjoint, tests)).sum(axis=0)


def _on_natural_sides(scheme: Derived, level: Level, adjoint: Level, dual: Dual) -> np.ndarray:
    """Return the integrals of |g z|. Where g is the goal's own flow, z is less its data."""
    law = scheme.law
    degree = 2 * scheme.degree
    sizes = np.zeros(level.layout.owned)
    for (g, _), condition in zip(law.neumann, scheme.data.natural):
        sides = level.sides[condition.part]
        for index, at in enumerate(law.components):
            load = scheme.model.program(("moved load", condition.part, at), entry(g, *at))
            test = entry_program(scheme, at)
            points = level.side_points(degree, sides)
            z = adjoint.side_points(degree, sides).run(test)[0] - dual.data[sides, index]
            sizes += level.layout.to_cells(sides, points.integral(np.abs(points.run(load)[0] * z)))
    return sizes


def _of_terms(scheme: Derived, level: Level, terms: list[Term]) -> np.ndarray:
    """Return the integrals of the sizes of a goal's densities on each owned cell."""
    sizes = np.zeros(level.layout.owned)
    for term in terms:
        for points in term.points(scheme, level):
            np.add.at(sizes, points.cells, points.integral(np.abs(points.run(term.program)[0])))
    return sizes


def gap_effect(
    scheme: Derived, level: Level, goal: Functional, values: Values, dual: Dual
) -> np.ndarray:
    """Estimate what the gap of each owned cell may add to a goal. Collective."""
    gaps = level.geometry.gaps
    if not gaps.exist:
        return np.zeros(level.layout.owned)
    adjoint = level.given({scheme.u: dual.values})
    sizes = _in_cells(scheme, level, adjoint) + _on_natural_sides(scheme, level, adjoint, dual)
    own = abs(values.fine) * _of_terms(scheme, level, goal.extent)
    if not goal.outflow:  # An outflow is the residual at z, so those were its terms.
        own += _of_terms(scheme, level, goal.terms)
    sizes += own / values.extent
    # The slope of a wide gap is cut down. Such a gap may change all of the cell.
    return (gaps.slope + gaps.radial + gaps.wide) * sizes
