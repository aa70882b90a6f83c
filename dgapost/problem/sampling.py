"""Replace a datum that is known only at points by a polynomial on each cell."""

import functools
import math
from collections.abc import Callable
from typing import Any

import basix
import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import Frame
from dgapost.calculus.program import scalar_element
from dgapost.mesh.domain import Layout
from dgapost.mesh.reference import Reference
from dgapost.roundoff import is_round_off

SAMPLED_DEGREE = 4
"""The degree of the piecewise polynomial that stands for a NumPy callable."""

_OVERSHOOT = 0.05
"""The share of a datum's range on a cell by which its projection may leave that range."""

_JUMP = 0.25
"""The share of that range by which a projection misses a sample only if the datum jumps."""

_NOISE = 100
"""So many times the round-off of its values may a projection miss a constant."""

_UNDETERMINED = 1e-10
"""The share of the largest singular value below which a polynomial vanishes on some facets."""


def limited(
    element: Any, dofs: np.ndarray, means: np.ndarray, given: np.ndarray, projected: np.ndarray
) -> np.ndarray:
    """Take the mean where a projection overshoots by much, and keep a datum's sign elsewhere.

    Either changes a cell by a bounded multiple of the projection's error, so the order is kept.

    Args:
        element: The scalar element, with an orthogonal basis.
        dofs: The projection: (cell, dof, component).
        means: Its means: (cell, component).
        given: The datum's least and largest value at some points: (2, cell, component).
        projected: The projection's at the same points.
    """
    low, high = given
    least, largest = projected
    overshoot = np.maximum(low - least, largest - high).max(axis=1)
    kept = np.ones(means.shape)
    with np.errstate(all="ignore"):
        kept = np.where((low >= 0) & (least < low / 2), (means - low / 2) / (means - least), kept)
        kept = np.where(
            (high <= 0) & (largest > high / 2), (means - high / 2) / (means - largest), kept
        )
        kept[overshoot > _OVERSHOOT * (high - low).max(axis=1)] = 0
        kept = np.clip(np.nan_to_num(kept), 0, 1)
        limited = dofs * kept[:, None]
        first = element.tabulate(0, np.zeros((1, element.cell.topological_dimension)))[0].flat[0]
        limited[:, 0] += (1 - kept) * means / first
    return limited


@functools.cache
def _sampling_rule(cell: Reference) -> rules.Rule:
    """Return a quadrature, with further points of no weight up to just inside the boundary."""
    gauss = rules.cell_rule(cell, 2 * SAMPLED_DEGREE + 2)
    centre = cell.vertices.mean(axis=0)
    lattice = basix.create_lattice(
        basix.CellType[cell.name], SAMPLED_DEGREE, basix.LatticeType.equispaced, True
    )
    points = np.vstack([gauss.points[0], centre + (1 - 1e-9) * (lattice - centre)])
    return rules.Rule(points, np.pad(gauss.weights, (0, len(lattice))))


def project_samples(
    frame: Frame, element: Any, call: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the limited projection of a callable on the local cells: (cell, dof, component).

    Also return its range on each cell that is far from resolving it, and 0 on the others.
    """
    rule = _sampling_rule(frame.cell)
    scalar = scalar_element(element)
    basis = rule.table(scalar)[0]
    gauss = np.count_nonzero(rule.weights)
    weighted = (basis.T * rule.weights)[:, :gauss]
    projector = np.linalg.solve(weighted @ basis[:gauss], weighted)
    width = math.prod(element.reference_value_shape)
    rows = []
    ranges = []
    hats = frame.cell.shape_functions(rule.points[0])[0]
    for points in frame.in_cells(rule, np.arange(frame.layout.count)):
        x = np.array(points.x) + frame.layout.shifts(points.cells, hats).T
        values = call(np.reshape(x, (frame.cell.dim, -1)))
        values = values.reshape(width, rule.size, len(points.cells))
        with np.errstate(all="ignore"):
            dofs = projector @ values[:, :gauss]
            means = rule.weights[:gauss] @ values[:, :gauss]
            fitted = basis @ dofs
            given, projected, misfit = (
                np.array([np.fmin.reduce(v, axis=1).T, np.fmax.reduce(v, axis=1).T])
                for v in (values, fitted, np.abs(values - fitted))
            )
            # Across a jump the projection may leave the range between the points too.
            projected[1, misfit[1].max(axis=1) > _JUMP * np.ptp(given, axis=0).max(axis=1)] = np.inf
            rows.append(limited(scalar, dofs.T, means.T, given, projected))
            spread = np.ptp(given, axis=0).max(axis=1)
            unresolved = misfit[1].max(axis=1) > _OVERSHOOT * spread
            unresolved &= ~is_round_off(spread, _NOISE * np.abs(given).max(axis=(0, 2)))
            ranges.append(np.nan_to_num(np.where(unresolved, spread, 0), posinf=0))
    return np.concatenate(rows), np.concatenate(ranges)


def _at(layout: Layout, cells: np.ndarray, x: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Move the places (cell, point, axis) of some reference points with the curved cells."""
    x = x + layout.shifts(cells, layout.cell.shape_functions(points)[0])
    return x.reshape(-1, layout.cell.dim).T


def fit_to_boundary(
    frame: Frame, element: Any, call: Callable[[np.ndarray], np.ndarray], dofs: np.ndarray
) -> None:
    """Mend a projection where the datum has values on the boundary that the cell does not show.

    A datum such as ``x[0] == 1`` is 0 at all points within a cell. There the polynomial is fitted
    to the values on the cell's boundary facets.
    """
    layout = frame.layout
    cell = frame.cell
    width = dofs.shape[2]
    barycentric, weights = rules.simplex_rule(cell.dim - 1, 2 * SAMPLED_DEGREE + 2)
    inner = rules.cell_rule(cell, 2 * SAMPLED_DEGREE + 2).points[0]
    hats = cell.shape_functions(inner)[0]
    points = barycentric @ cell.vertices[cell.facets]
    cells, facets = layout.split(layout.boundary_sides)
    values = np.zeros((len(cells), len(weights), width))
    hidden = np.zeros(len(cells), bool)
    for facet in np.unique(facets):
        chosen = facets == facet
        own = cells[chosen]
        ends = layout.corners[own][:, cell.facets[facet]]
        # Measured from a corner, the points keep a coordinate that the whole facet has.
        x = ends[:, :1] + barycentric @ (ends - ends[:, :1])
        outside = call(_at(layout, own, x, points[facet])).reshape(width, len(own), -1)
        inside = call(_at(layout, own, hats @ layout.corners[own], inner))
        inside = inside.reshape(width, len(own), -1)
        low = inside.min(axis=2, keepdims=True)
        high = inside.max(axis=2, keepdims=True)
        with np.errstate(all="ignore"):
            beyond = np.maximum(low - outside, outside - high) > high - low
        hidden[chosen] = (beyond & np.isfinite(outside)).all(axis=2).any(axis=0)
        values[chosen] = outside.transpose(1, 2, 0)
    tables = rules.Rule(points).table(scalar_element(element))
    roots = np.sqrt(weights)[:, None]
    for one in np.unique(cells[hidden]):
        sides = slice(*np.searchsorted(cells, [one, one + 1]))
        table = tables[facets[sides]]
        misfit = (roots * (values[sides] - table @ dofs[one])).reshape(-1, width)
        matrix = (roots * table).reshape(len(misfit), -1)
        if np.isfinite(misfit).all():  # The datum need have no values on another boundary.
            dofs[one] += np.linalg.pinv(matrix, _UNDETERMINED) @ misfit
