"""The operator Pi of (3.11), with its element duals and its squeezed face bubbles.

Numbers refer to Tantardini and Verfuerth, "Robust a posteriori error estimators with
error-dominated oscillation for the reaction-diffusion equation".

The paper squeezes a cell towards any one vertex of the facet. Here the apex moves towards the
facet's centre, so that the numbering of the vertices changes nothing.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import batches, gather
from dgapost.calculus.functional import Functional
from dgapost.calculus.points import Points
from dgapost.calculus.rules import Rule
from dgapost.problem.model import Level


@dataclass(frozen=True)
class Projected:
    """An element of S~: vertex values (owned cell, vertex), and a density (owned cell, facet).

    Both sides of an interior facet have its whole density.
    """

    cells: np.ndarray
    facets: np.ndarray


def _others(coordinates: np.ndarray) -> np.ndarray:
    """Return the product of all columns but one, for each column."""
    columns = range(coordinates.shape[1])
    return np.stack([np.delete(coordinates, i, axis=1).prod(axis=1) for i in columns], axis=1)


@functools.cache
def _element_duals(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return |K| phi*_z,K of (3.15) at Gauss points, and its barycentric derivatives."""
    exact, weights = rules.simplex_rule(dim, dim + 3)
    psi = np.linalg.inv((exact.T * weights * exact.prod(axis=1)) @ exact)
    hats = rules.simplex_rule(dim, degree)[0]
    bubble = hats.prod(axis=1)
    slopes = np.einsum("pz,pv->vpz", hats @ psi, _others(hats)) + bubble[:, None] * psi[:, None]
    return hats @ psi * bubble[:, None], slopes


def _along_hats(points: Points, field: np.ndarray) -> np.ndarray:
    """Return G . grad lambda_v as (vertex, point, cell)."""
    return np.einsum("vic,ipc->vpc", points.hat_gradients, field)


def _cell_coefficients(level: Level, functional: Functional, degree: int) -> np.ndarray:
    rule = rules.cell_rule(level.cell, degree)
    duals, slopes = (t * rule.weights[:, None] for t in _element_duals(level.cell.dim, degree))

    def coefficients(points: Points) -> list[np.ndarray]:
        r, field = points.run(functional.cells)
        return [duals.T @ r + np.tensordot(slopes, _along_hats(points, field), ((0, 1), (0, 1)))]

    return gather(map(coefficients, level.in_cells(rule)))[0].T


def _squeezed(
    level: Level, theta: np.ndarray, facet: int, degree: int
) -> Iterator[tuple[Points, np.ndarray]]:
    """Yield Gauss points of the squeezed cells, and their barycentric coordinates in the cells."""
    cell, (mu, weights) = level.cell, rules.simplex_rule(level.cell.dim, degree)
    shift = np.full(cell.dim + 1, 1 / cell.dim)
    shift[cell.opposite[facet]] = -1
    moved = mu[:, cell.opposite[facet], None] * shift
    for points in level.in_cells(rules.cell_rule(cell, degree), np.flatnonzero(theta == 1)):
        yield points, mu[None]
    thin = np.flatnonzero(theta < 1)
    for cells in (thin[rows] for rows in batches(len(thin), len(mu)) if len(thin)):
        hats = mu + (1 - theta[cells, None, None]) * moved
        yield level.points(Rule(hats[..., 1:], weights), cells, np.arange(len(cells))), hats


def _facet_shares(
    level: Level, functional: Functional, theta: np.ndarray, cells: np.ndarray, degree: int
) -> np.ndarray:
    """Return each owned side's part of <g, phi*_F>, for the cell coefficients ``cells``."""
    cell, layout, dim = level.cell, level.layout, level.cell.dim
    mu = rules.simplex_rule(dim, degree)[0]
    shares = np.zeros((layout.owned, dim + 1))
    for facet, vertices in enumerate(cell.facets):
        bubble, slopes = mu[:, vertices].prod(axis=1)[:, None], _others(mu[:, vertices])
        for points, hats in _squeezed(level, theta, facet, degree):
            (r, field), rows = points.run(functional.cells), points.cells
            along, squeeze = _along_hats(points, field), theta[rows]
            along = along[vertices] - (1 - squeeze) / (dim * squeeze) * along[cell.opposite[facet]]
            rest = r - (hats @ cells[rows, :, None])[..., 0].T
            integrand = rest * bubble + np.einsum("pv,vpc->pc", slopes, along)
            shares[rows, facet] = squeeze * points.integral(integrand)
    bubble = rules.simplex_rule(dim - 1, degree)[0].prod(axis=1)[:, None]
    for part, program in functional.sides.items():
        for points in level.on_sides(degree, level.sides[part]):
            shares[points.cells, points.facets] += points.integral(points.run(program)[0] * bubble)
    mean_bubble = math.factorial(dim - 1) / math.factorial(2 * dim - 1)
    return shares.ravel() / (mean_bubble * layout.side_area(np.arange(shares.size)))


def project(level: Level, functional: Functional, theta: np.ndarray) -> Projected:
    """Return Pi g, where each owned cell is squeezed by theta of (3.17). Collective.

    Every boundary facet gets a density too. The caller drops those on the Dirichlet boundary.
    """
    layout, degree = level.layout, min(functional.degree + level.cell.dim + 2, 30)
    cells = _cell_coefficients(level, functional, degree)
    shares = _facet_shares(level, functional, theta, cells, degree)
    return Projected(cells, layout.over_both_sides(shares).reshape(cells.shape))


def as_projected(level: Level, functional: Functional) -> Projected | None:
    """Return a functional that is in S~ by its form, which Pi leaves as it is. Collective."""
    r_degree, field_degree = functional.cells.degrees
    if r_degree > 1 or field_degree > 0 or any(p.degree for p in functional.sides.values()):
        return None
    layout, cell = level.layout, level.cell

    def values(points: Points) -> list[np.ndarray]:
        r, field = points.run(functional.cells)
        return [r, -cell.dim * points.measure * _along_hats(points, field[:, :1])[cell.opposite, 0]]

    corners = level.symbols.once("corner rule", lambda: Rule(cell.vertices))
    cells, flows = gather(map(values, level.in_cells(corners)))
    shares = flows.T.ravel() / layout.side_area(np.arange(flows.size))
    for part, program in functional.sides.items():
        sides = level.sides[part]
        shares[sides] += level.over_sides(program, 0, sides)[0] / layout.side_area(sides)
    return Projected(cells.T, layout.over_both_sides(shares).reshape(cells.T.shape))
