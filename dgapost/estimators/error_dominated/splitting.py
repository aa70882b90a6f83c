"""Split a residual g into Pi g and the oscillation g - Pi g.

Where a fixed rule resolves g, a polynomial stands for it. Elsewhere it is sampled along lines.
"""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import gather
from dgapost.calculus.points import Points
from dgapost.enclosure.polynomials import count, orthonormal
from dgapost.estimators.error_dominated import bubbles, lines, stars
from dgapost.estimators.error_dominated.bubbles import Projected
from dgapost.estimators.error_dominated.densities import DEGREE, Density, Patches
from dgapost.estimators.error_dominated.survey import Survey
from dgapost.forms.data import DIRICHLET
from dgapost.parallel import anywhere, largest
from dgapost.problem.model import Level, Model

_UNSEEN = 1e-3
"""The share of the residual in a cell that may go unresolved."""

_NOISE = 1e-13
"""What a projection loses to round-off, as a share of the largest polynomial."""

_BUBBLE_EFFORT = 0.1
"""The share of the usual lines for the bubbles' means. A mean needs fewer than a dual norm."""


class Residual:
    """v -> (r, v) + (G, grad v) over the cells, plus (density, v) over some parts of ``ds``.

    Attributes:
        cells: Its density in the cells.
        sides: That on each part, and under None that on the other interior sides.
        discrete: Whether it is in S~ by its form, so that it has no oscillation.
    """

    def __init__(self, model: Model, r: Any, field: Any, sides: Mapping[int, Any]) -> None:
        natural = {condition.part for condition in model.data.natural}
        self.cells = Density(model, r, field)
        self.sides = {
            part: Density(model, density, field, 1 if part in natural else 2)
            for part, density in [(None, None), *sides.items()]
        }
        on_sides = max(density.program.degree for density in self.sides.values())
        self.discrete = self.cells.program.degree <= 1 and on_sides == 0


@dataclass(frozen=True)
class Split:
    """A residual's parts. The arrays have a row for each owned cell.

    Attributes:
        projected: Pi g.
        in_cells: The squared dual norm of the oscillation in each cell.
        on_facets: Each side's share of that on its facet: (cell, facet).
        loads: g on the hat functions: (cell, vertex).
        sampled: Flags the cells that have a density, within or on a side, that needed lines.
        unsettled: Flags those in which the lines did not resolve it either.
    """

    projected: Projected
    in_cells: np.ndarray
    on_facets: np.ndarray
    loads: np.ndarray
    sampled: np.ndarray
    unsettled: np.ndarray


@functools.cache
def _projector(dim: int, degree: int) -> np.ndarray:
    """Map values at the Gauss points of twice the degree to coefficients: (function, point)."""
    hats, weights = rules.simplex_rule(dim, 2 * degree)
    return orthonormal(hats, degree).T * weights


def _negligible(level: Level, polynomials: np.ndarray, share: float = _UNSEEN) -> np.ndarray:
    """Return a share of each polynomial's size, or the round-off of the largest. Collective."""
    sizes = np.sqrt(np.einsum("cn,cn->c", polynomials, polynomials))
    sizes[~np.isfinite(sizes)] = 0
    return np.maximum(share * sizes, _NOISE * max(largest(level.comm, sizes), 0))


def _from_twins(level: Level, degree: int, polynomials: np.ndarray) -> np.ndarray:
    """Return each owned side's twin's polynomial in its own coordinates, or 0. Collective."""
    cell = level.cell
    layout = level.layout
    size = polynomials.shape[1]
    sides = np.arange(len(polynomials))
    twins = layout.twin[sides]
    known = layout.with_ghosts(polynomials.reshape(layout.owned, (cell.dim + 1) * size))
    theirs = known.reshape(-1, size)[twins] * (twins != sides)[:, None]
    if degree:
        vertices = layout.vertex_numbers[:, cell.facets].reshape(-1, cell.dim)
        own = vertices[sides]
        other = vertices[twins]
        hats = rules.simplex_rule(cell.dim - 1, 2 * degree)[0]
        for order in rules.facet_orders(cell)[1:]:
            rows = (own[:, order] == other).all(axis=1)
            turn = _projector(cell.dim - 1, degree) @ orthonormal(hats[:, order], degree)
            theirs[rows] = theirs[rows] @ turn.T
    return theirs


def _fitted(batches: Iterator[Points], density: Density, dim: int, degree: int) -> np.ndarray:
    """Project a density from the Gauss points of twice the degree: (simplex, function)."""
    with np.errstate(all="ignore"):
        return gather([_projector(dim, degree) @ p.run(density.program)[0]] for p in batches)[0].T


@dataclass(frozen=True)
class _InCells:
    """What the density in each owned cell adds.

    Attributes:
        linear: r of Pi g at the vertices.
        on_hats: The density's integrals against the hat functions.
        on_bubbles: Those of the density less r, against each facet's squeezed bubble.
        squares: The squared dual norm of the density less r.
        outflow: For the cells that needed lines, what that acts like on their facets.
        rough: Those cells.
        unsettled: Flags the cells that the lines did not resolve.
    """

    linear: np.ndarray
    on_hats: np.ndarray
    on_bubbles: np.ndarray
    squares: np.ndarray
    outflow: stars.Outflow
    rough: np.ndarray
    unsettled: np.ndarray


def _on_squeezed_bubbles(
    level: Level, density: Density, cells: np.ndarray, theta: np.ndarray, linear: np.ndarray
) -> np.ndarray:
    """Return ``on_bubbles`` for some cells, by quadrature on the squeezed cells. Collective."""
    cell = level.cell
    corners = level.cell.dim + 1
    squeezed = [bubbles.squeezed(cell, facet, theta) for facet in range(corners)]
    facets = np.arange(corners).repeat(len(cells))
    linear = np.tile(linear, (corners, 1))
    patches = Patches(np.tile(cells, corners), facets, np.concatenate(squeezed))
    rough = density.unresolved(level, patches, _UNSEEN * np.abs(linear).max(axis=1))
    hats, weights = rules.simplex_rule(cell.dim, 2 * DEGREE[cell.dim] + cell.dim)
    points = patches[~rough].part(hats)
    means = np.zeros((len(patches), corners))
    rest = density.values(level, points) - (points.corners @ linear[~rough, :, None])[:, :, 0]
    means[~rough] = (rest * weights) @ hats[:, cell.facets].prod(axis=2)
    for rows, samples in lines.sample(level, density, patches[rough], effort=_BUBBLE_EFFORT):
        chosen = np.flatnonzero(rough)[rows]
        rest = bubbles.sampled_rest(samples, linear[chosen])
        means[chosen] = bubbles.sampled_on_face_bubbles(cell, samples, rest)
    own = means[np.arange(len(patches)), facets].reshape(corners, len(cells))
    return (own * theta * level.layout.volume[cells]).T


def _in_cells(level: Level, density: Density, theta: np.ndarray, medium: stars.Medium) -> _InCells:
    """Treat the density as a polynomial, and then by lines where that fails. Collective."""
    cell = level.cell
    owned = level.layout.owned
    degree = int(np.clip(density.program.degree, 1, DEGREE[cell.dim]))
    volume = level.layout.volume[:owned, None]
    hats = bubbles.hat_means(cell.dim, degree)
    fitted = _fitted(level.in_cells(rules.cell_rule(cell, 2 * degree)), density, cell.dim, degree)
    rough = level.owned[:0]
    if density.rough:
        patches = Patches.of_cells(level, level.owned)
        negligible = _negligible(level, fitted)
        rough = np.flatnonzero(density.unresolved(level, patches, negligible))
        fitted[rough] = 0
    linear = fitted @ bubbles.linear_parts(cell.dim, degree)
    on_hats = volume * (fitted @ hats)
    rest = (fitted - linear @ hats.T) * (degree > 1)
    on_bubbles = volume * bubbles.on_face_bubbles(cell, degree, rest, theta)
    squares = volume[:, 0] * np.einsum("cn,cn->c", rest, rest)
    squares /= (medium.diffusion * medium.decay**2)[:owned]
    unsettled = np.zeros(owned, bool)
    ends = (len(rough), 2)
    size = count(cell.dim - 1, DEGREE[cell.dim] - 1)
    outflow = stars.Outflow(np.zeros(ends, int), np.zeros((*ends, size)), np.zeros(ends))
    if anywhere(level.comm, len(rough) > 0):
        survey = Survey(level, density, Patches.of_cells(level, rough))
        for rows, samples in survey:
            cells = rough[rows]
            linear[cells] = bubbles.sampled_linear_parts(samples)
            on_hats[cells] = volume[cells] * samples.mean(samples.hats * samples.mass)
            rest = bubbles.sampled_rest(samples, linear[cells])
            on_bubbles[cells] = volume[cells] * bubbles.sampled_on_face_bubbles(cell, samples, rest)
            squares[cells], moments = stars.in_cells(level, medium, samples, rest)
            outflow.sides[rows] = moments.sides
            outflow.tails[rows] = moments.tails
            outflow.polynomials[rows] = moments.polynomials
        unsettled[rough] = survey.unsettled
        thin = rough[theta[rough] < 1]
        on_bubbles[thin] = _on_squeezed_bubbles(level, density, thin, theta[thin], linear[thin])
    return _InCells(linear, on_hats, on_bubbles, squares, outflow, rough, unsettled)


@dataclass(frozen=True)
class _OnSides:
    """What the densities on the owned sides add.

    Attributes:
        shares: Each side's part of the polynomial that stands for its facet's density.
        squares: The squared dual norm of what that polynomial misses.
        rough: Flags the sides that needed lines.
        unsettled: Flags those that the lines did not resolve.
    """

    shares: np.ndarray
    squares: np.ndarray
    rough: np.ndarray
    unsettled: np.ndarray


def _fitted_on_sides(level: Level, density: Density, sides: np.ndarray) -> np.ndarray:
    cell = level.cell
    cells, facets = level.layout.split(sides)
    degree = int(min(density.program.degree, DEGREE[cell.dim]))
    fitted = np.zeros((len(sides), count(cell.dim - 1, degree)))
    for facet in range(cell.dim + 1):
        rule = rules.one_facet_rule(cell, 2 * degree, facet)
        here = facets == facet
        batches = (
            level.points(rule, p.cells, None, np.full(len(p.cells), facet))
            for p in level.in_cells(rule, cells[here])
        )
        fitted[here] = _fitted(batches, density, cell.dim - 1, degree)
    return fitted


def _on_sides(level: Level, residual: Residual, degree: int, medium: stars.Medium) -> _OnSides:
    """Treat the densities as polynomials, and then by lines where that fails. Collective."""
    layout = level.layout
    size = level.layout.owned * (level.cell.dim + 1)
    shares = np.zeros((size, count(level.cell.dim - 1, degree)))
    squares = np.zeros(size)
    sampled, unsettled = np.zeros((2, size), bool)
    plain = layout.twin[:size] != np.arange(size)
    for part in residual.sides:
        if part is not None:
            plain[level.sides[part]] = False
    for part, density in residual.sides.items():
        sides = np.flatnonzero(plain) if part is None else level.sides[part]
        fitted = _fitted_on_sides(level, density, sides)
        shares[sides, : fitted.shape[1]] = fitted
        if not density.rough:
            continue
        # The sides of a facet cancel to much less than either, so only round-off is negligible.
        negligible = _negligible(level, fitted, 0)
        flags = np.zeros(size)
        flags[sides] = density.unresolved(level, Patches.of_sides(level, sides), negligible)
        rough = np.flatnonzero(layout.over_both_sides(flags))
        survey = Survey(level, density, Patches.of_sides(level, rough))
        for rows, samples in survey:
            basis = orthonormal(samples.hats.T, degree).T
            fitted = samples.mean(basis * samples.mass)
            tail = samples.mass - samples.width * (fitted.T[:, samples.patch] * basis).sum(axis=0)
            shares[rough[rows]] = fitted / density.sides
            squares[rough[rows]] = stars.on_facets(level, medium, rough[rows], samples, tail)
        sampled[rough] = True
        unsettled[rough] = survey.unsettled
    return _OnSides(shares, squares, sampled, unsettled)


def split(level: Level, residual: Residual, theta: np.ndarray, reaction: np.ndarray) -> Split:
    """Split a residual, where each owned cell is squeezed by theta of (3.17). Collective."""
    layout = level.layout
    cell = level.cell
    medium = stars.Medium.of_cells(level, reaction)
    cells = _in_cells(level, residual.cells, theta, medium)
    degree = DEGREE[cell.dim]
    if not anywhere(level.comm, len(cells.rough) > 0):
        degree = int(min(degree, max(d.program.degree for d in residual.sides.values())))
    medium = medium.of_sides(level)
    shape = cells.linear.shape
    sides = _on_sides(level, residual, degree, medium)
    every = np.arange(cells.linear.size)

    area = layout.side_area(every)
    bubble = bubbles.bubble_means(cell.dim - 1, degree)
    tested = sides.shares @ bubble + cells.on_bubbles.ravel() / area
    facets = layout.over_both_sides(tested) / bubble[0]

    rest = sides.shares.copy()
    tails = np.zeros(len(every))
    if len(cells.rough):
        outflow = cells.outflow
        rest[outflow.sides, : outflow.polynomials.shape[2]] += outflow.polynomials
        tails[outflow.sides] = outflow.tails
    rest += _from_twins(level, degree, rest)
    rest[:, 0] -= facets
    means = np.einsum("sn,sn->s", rest, rest) + layout.over_both_sides(tails)
    squares = sides.squares + area * means / (medium.diffusion * medium.decay)
    squares *= np.where(layout.twin[every] == every, 1, 0.5) * (not residual.discrete)
    facets[level.sides[DIRICHLET]] = squares[level.sides[DIRICHLET]] = 0

    on_hats = (area[:, None] * sides.shares) @ bubbles.hat_means(cell.dim - 1, degree)
    to_vertices = np.eye(cell.dim + 1)[cell.facets.ravel()]
    sampled = sides.rough.reshape(shape).any(axis=1)
    sampled[cells.rough] = True
    return Split(
        projected=Projected(cells.linear, facets.reshape(shape)),
        in_cells=cells.squares,
        on_facets=squares.reshape(shape),
        loads=cells.on_hats + on_hats.reshape(layout.owned, cell.facets.size) @ to_vertices,
        sampled=sampled,
        unsettled=cells.unsettled | sides.unsettled.reshape(shape).any(axis=1),
    )
