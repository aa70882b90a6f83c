"""The operator Pi of (3.11), with its element duals and its squeezed face bubbles.

Numbers refer to Tantardini and Verfuerth, "Robust a posteriori error estimators with
error-dominated oscillation for the reaction-diffusion equation". Pi g has the linear density r on
a cell for which g - r vanishes on the bubble b_K times linear functions, as in (3.15). On a facet
it has the constant j for which g - r - j vanishes on the squeezed bubble b_F of (3.18).

The paper squeezes a cell towards any one vertex of the facet. Here the apex moves towards the
facet's centre, so that the numbering of the vertices changes nothing.

A polynomial is given by its coefficients in the orthonormal basis of its cell or facet.
"""

import functools
from dataclasses import dataclass

import numpy as np

from dgapost.calculus import rules
from dgapost.enclosure.polynomials import orthonormal
from dgapost.estimators.error_dominated.lines import Samples
from dgapost.mesh.reference import Reference


@dataclass(frozen=True)
class Projected:
    """An element of S~: vertex values (owned cell, vertex), and a density (owned cell, facet).

    Both sides of an interior facet have its whole density.
    """

    cells: np.ndarray
    facets: np.ndarray


@functools.cache
def hat_means(dim: int, degree: int) -> np.ndarray:
    """Return the mean of each basis function times each barycentric coordinate."""
    hats, weights = rules.simplex_rule(dim, degree + 1)
    return (orthonormal(hats, degree).T * weights) @ hats


@functools.cache
def bubble_means(dim: int, degree: int) -> np.ndarray:
    """Return the mean of each basis function times the bubble. The first is the bubble's own."""
    hats, weights = rules.simplex_rule(dim, degree + dim + 1)
    return (weights * hats.prod(axis=1)) @ orthonormal(hats, degree)


@functools.cache
def linear_parts(dim: int, degree: int) -> np.ndarray:
    """Return r for each basis function of a cell: (function, vertex)."""
    hats, weights = rules.simplex_rule(dim, degree + dim + 2)
    tests = hats.T * weights * hats.prod(axis=1)
    return np.linalg.solve(tests @ hats, tests @ orthonormal(hats, degree)).T


def sampled_linear_parts(samples: Samples) -> np.ndarray:
    """Return r for a density that is sampled on cells: (cell, vertex)."""
    tests = samples.hats * samples.hats.prod(axis=0)
    products = np.stack([samples.mean(tests * hat * samples.width) for hat in samples.hats], axis=2)
    return np.linalg.solve(products, samples.mean(tests * samples.mass)[:, :, None])[:, :, 0]


def squeezed(cell: Reference, facet: int, theta: np.ndarray) -> np.ndarray:
    """Return the barycentric corners of the cell, squeezed towards a facet by each theta."""
    corners = np.tile(np.eye(cell.dim + 1), (len(theta), 1, 1))
    apex = cell.opposite[facet]
    corners[:, apex, cell.facets[facet]] = (1 - theta[:, None]) / cell.dim
    corners[:, apex, apex] = theta
    return corners


@functools.cache
def _squeezed_means(cell: Reference, degree: int) -> np.ndarray:
    """Return the means on a squeezed cell of b_F times the basis: (power of theta, ..., facet)."""
    hats, weights = rules.simplex_rule(cell.dim, degree + cell.dim)
    theta = np.linspace(0, 1, degree + 1)
    means = []
    for facet, vertices in enumerate(cell.facets):
        basis = orthonormal(hats @ squeezed(cell, facet, theta), degree)
        at_theta = (weights * hats[:, vertices].prod(axis=1)) @ basis
        means.append(np.linalg.solve(np.vander(theta, increasing=True), at_theta))
    return np.stack(means, axis=2)


def on_face_bubbles(
    cell: Reference, degree: int, polynomials: np.ndarray, theta: np.ndarray
) -> np.ndarray:
    """Return the mean over each cell of its polynomial times each facet's b_F: (cell, facet)."""
    means = np.zeros((len(theta), cell.dim + 1))
    for table in _squeezed_means(cell, degree)[::-1]:
        means = (means + polynomials @ table) * theta[:, None]
    return means


def sampled_on_face_bubbles(cell: Reference, samples: Samples, masses: np.ndarray) -> np.ndarray:
    """Return the mean over each patch of a density times the bubble of each of its own facets."""
    return samples.mean(masses * samples.hats[cell.facets].prod(axis=1))


def sampled_rest(samples: Samples, linear: np.ndarray) -> np.ndarray:
    """Return the masses of g - r, for r given at the vertices of each patch's cell."""
    at_corners = (samples.patches.corners @ linear[:, :, None])[:, :, 0]
    return samples.mass - samples.width * (at_corners.T[:, samples.patch] * samples.hats).sum(
        axis=0
    )
