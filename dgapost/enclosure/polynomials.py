"""Polynomials on a simplex: the monomials of the Taylor models, and an orthonormal basis."""

import functools
import itertools
import math

import basix
import numpy as np

from dgapost.mesh.reference import SIMPLICES


def count(dim: int, degree: int) -> int:
    """Return the dimension of P_degree.

    It is also the largest ratio of such a polynomial's maximum to its root mean square.
    """
    return math.comb(degree + dim, dim)


@functools.cache
def nodes(dim: int, degree: int) -> np.ndarray:
    """Return barycentric points that determine a polynomial, the vertices first."""
    if dim == 0 or degree == 0:
        return np.full((1, dim + 1), 1 / (dim + 1))
    cell = basix.CellType[SIMPLICES[dim]]
    variant = basix.LagrangeVariant.gll_warped
    points = basix.create_element(basix.ElementFamily.P, cell, degree, variant).points
    return np.column_stack([1 - points.sum(axis=1), points])


def orthonormal(barycentric: np.ndarray, degree: int) -> np.ndarray:
    """Tabulate a basis that is ordered by degree and has the mean square 1: (..., function)."""
    dim = barycentric.shape[-1] - 1
    shape = barycentric.shape[:-1]
    if dim == 0 or degree == 0 or barycentric.size == 0:
        return np.ones((*shape, count(dim, degree)))
    points = np.ascontiguousarray(barycentric[..., 1:].reshape(-1, dim))
    cell = basix.CellType[SIMPLICES[dim]]
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
    return table.T.reshape(*shape, -1) / math.sqrt(math.factorial(dim))


@functools.cache
def from_nodes(dim: int, degree: int) -> np.ndarray:
    """Return the map from values at ``nodes`` to orthonormal coefficients: (node, function)."""
    return np.linalg.inv(orthonormal(nodes(dim, degree), degree)).T


def maximum(coefficients: np.ndarray, dim: int, degree: int) -> np.ndarray:
    """Bound the size of polynomials from their orthonormal coefficients, degree by degree."""
    ends = sorted({0, *(count(dim, n) for n in range(degree + 1))})
    parts = np.add.reduceat(coefficients**2, ends[:-1], axis=-1)
    return np.sqrt(parts) @ np.array(ends[1:], float)


def sizes(coefficients: np.ndarray, dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``maximum`` and the root mean square, for coefficients (..., function, simplex)."""
    ends = np.array([count(dim, n) for n in range(degree + 1)])
    own_degree = np.searchsorted(ends, np.arange(ends[-1]), side="right")
    parts = np.eye(degree + 1)[:, own_degree] @ coefficients**2
    return ends @ np.sqrt(parts), np.sqrt(parts.sum(axis=-2))


@functools.cache
def between_nodes(dim: int, degree: int, other: int) -> np.ndarray:
    """Return the map from a polynomial's values at its ``nodes`` to those at another degree's."""
    return orthonormal(nodes(dim, other), degree) @ from_nodes(dim, degree).T


class Monomials:
    """The monomials up to an order, in the coordinates of a regular simplex in the unit ball.

    Attributes:
        vertices: Those of that simplex.
        starts: The first monomial of each degree, and the count last.
        products: The monomial that is the product of two; 0 beyond the order.
        weights: The maximum of each on the ball.
    """

    def __init__(self, dim: int, order: int) -> None:
        self.dim = dim
        self.order = order
        centred = np.eye(dim + 1) - 1 / (dim + 1)
        self.vertices = np.ascontiguousarray(
            np.linalg.qr(centred[:, :dim])[0] * math.sqrt((dim + 1) / max(dim, 1))
        )
        powers = [p for p in itertools.product(range(order + 1), repeat=dim) if sum(p) <= order]
        powers.sort(key=lambda p: (sum(p), p[::-1]))
        self._powers = np.array(powers, int).reshape(len(powers), dim)
        self.starts = np.array([0, *(count(dim, n) for n in range(order + 1))], np.int32)
        # With the powers as digits, a product's key is the sum of its factors' keys.
        base = 2 * order + 1
        keys = self._powers @ base ** np.arange(dim)
        index = np.zeros(base**dim, np.int32)
        index[keys] = np.arange(len(keys))
        self.products = index[keys[:, None] + keys]
        shares = self._powers / np.maximum(self._powers.sum(axis=1, keepdims=True), 1)
        self.weights = np.sqrt(np.prod(shares**self._powers, axis=1))

    def table(self, barycentric: np.ndarray) -> np.ndarray:
        """Tabulate them: (point, monomial)."""
        return np.prod((barycentric @ self.vertices)[:, None] ** self._powers, axis=2)

    @functools.cached_property
    def to_orthonormal(self) -> np.ndarray:
        """The map of coefficients: (monomial, function)."""
        return self.table(nodes(self.dim, self.order)).T @ from_nodes(self.dim, self.order)


@functools.cache
def monomials(dim: int, order: int) -> Monomials:
    """Return the monomials up to an order."""
    return Monomials(dim, order)


@functools.cache
def monomials_from_nodes(dim: int, degree: int) -> np.ndarray:
    """Return the map from values at ``nodes`` to monomial coefficients: (node, monomial)."""
    return np.linalg.inv(monomials(dim, degree).table(nodes(dim, degree))).T
