"""A basis of H(div) on the reference cell, split by what each function does.

The fields are those of P_(l+1) whose normal parts lie in P_l, which include RT_l. They are given as
(axis, mode), in modes that are orthonormal in the mean. A cell T with the Jacobian J has J / |T|
times them, so the moments of their normal parts and divergences are the same on all cells.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.rules import Rule
from dgapost.enclosure import polynomials
from dgapost.mesh import geometry
from dgapost.mesh.reference import Reference


def cell_modes(rule: Rule, element: Any, derivative: tuple[int, ...] = ()) -> np.ndarray:
    """Return an orthogonal basis with the mean square 1: (variant, point, mode)."""
    return rule.table(element, derivative) / rule.table(element)[0, 0, 0]


@functools.cache
def facet_tests(cell: Reference, degree: int, quadrature: int) -> np.ndarray:
    """Return the map from values at a facet's points to means against its modes: (mode, point)."""
    barycentric, weights = rules.simplex_rule(cell.dim - 1, quadrature)
    return polynomials.orthonormal(barycentric, degree).T * weights


@dataclass(frozen=True)
class FluxBasis:
    """The arrays end in (axis and mode, function).

    Attributes:
        through: For each variant of a facet, the fields with one moment of the normal part on it.
            Their divergence is constant.
        sources: Those with one moment of the divergence, other than its mean, and no normal part.
        curls: Those with neither.
    """

    through: np.ndarray
    sources: np.ndarray
    curls: np.ndarray


def _normal_moments(cell: Reference, element: Any) -> np.ndarray:
    """Return those of all of P_(l+1): (facet, order of its vertices, moment, axis and mode)."""
    count = len(cell.facets)
    corners = np.repeat(cell.vertices[None], count, axis=0)
    areas, normals = geometry.facet_frame(cell, corners, np.arange(count))
    scaled = normals * (areas / geometry.volume(corners))[:, None]
    quadrature = 2 * element.degree
    traces = cell_modes(rules.facet_rule(cell, quadrature), element)
    means = facet_tests(cell, element.degree, quadrature) @ traces
    means = means.reshape(count, -1, *means.shape[1:])
    return np.einsum("fa,fomn->foman", scaled, means).reshape(*means.shape[:3], -1)


@functools.cache
def flux_basis(cell: Reference, element: Any) -> FluxBasis:
    """Return the basis, given the orthogonal ``element`` of P_(l+1)."""
    degree = element.degree - 1
    rule = rules.cell_rule(cell, 2 * element.degree)
    tests = cell_modes(rule, element)[0, :, 1 : polynomials.count(cell.dim, degree)]
    slopes = np.hstack([cell_modes(rule, element, (axis,))[0] for axis in range(cell.dim)])
    divergence = (tests.T * rule.weights) @ slopes
    normal = _normal_moments(cell, element)
    kept = polynomials.count(cell.dim - 1, degree)

    through = []
    for facet, orders in enumerate(normal):
        others = np.delete(normal[:, 0], facet, axis=0)
        through += [
            np.linalg.pinv(np.vstack([own, *others, divergence]))[:, :kept] for own in orders
        ]
    conditions = np.vstack([divergence, *normal[:, 0]])
    return FluxBasis(
        through=np.array(through),
        sources=np.linalg.pinv(conditions)[:, : len(divergence)],
        curls=np.linalg.svd(conditions)[2][len(conditions) :].T,
    )
