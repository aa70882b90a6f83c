"""The contacts' part of the least-squares problem: |t . n - h [s]|^2 / h on their facets."""

from typing import Any

import numpy as np

from dgapost.problem.model import Level
from dgapost.reconstruction.least_squares.cells import CellProblems
from dgapost.reconstruction.least_squares.fluxes import facet_tests


def contact_matrices(
    level: Level, problems: CellProblems, element: Any, fixed: np.ndarray
) -> np.ndarray:
    """Return each contact side's half of the Hessian, with the gradient as a last column.

    The unknowns are the shared ones of the side's cell, and then those of the cell across.
    ``fixed`` has the Dirichlet values as (owned cell, node). Collective.
    """
    rule = level.contact_rule(2 * max(element.degree, problems.degree))
    facets = rule.facets
    points = rule.points
    count = len(facets.sides)
    nodes = len(problems.outer_nodes)
    traces = points.rule.table(element)[points.variants]
    own = np.zeros((count, points.rule.size, len(problems.shared) + 1))
    own[..., :nodes] = traces[..., problems.outer_nodes]
    own[..., -1:] = traces @ fixed[facets.cells, :, None]
    across = facets.swap(own.reshape(count, np.prod(own.shape[1:]))).reshape(own.shape)
    jump = np.concatenate([own[..., :-1], -across], axis=2)
    jump[..., -1] += own[..., -1]

    residual = -rule.conductance.T[..., None] * jump
    modes = (facet_tests(level.cell, problems.degree, rule.degree) / points.rule.weights).T
    for facet in range(len(level.cell.facets)):
        here = facets.local == facet
        first = nodes + facet * problems.per_facet
        residual[here, :, first : first + problems.per_facet] = (
            modes / points.measure[here, None, None]
        )
    residual *= np.sqrt(rule.weights / (2 * rule.divisor)).T[..., None]
    return (residual.mT @ residual)[:, :-1]
