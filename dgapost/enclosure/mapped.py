"""Enclose A K A^T / det J on cells with a polynomial map, where A = det J J^-1.

J, A and det J are polynomials, so no Taylor models are needed: see "Cells with a polynomial map" in
docs/enclosures.md. Matrices are arrays (row, column, ..., piece). Each cell is cut by its own
numbers alone, so nothing depends on the other cells or on the ranks.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dgapost.calculus import rules
from dgapost.enclosure import bernstein, polynomials
from dgapost.enclosure.approximant import Deviation
from dgapost.enclosure.pieces import Pieces, Rows, bisected, restricted
from dgapost.enclosure.projection import Projection, Sizes
from dgapost.mesh.reference import SIMPLICES, reference

_MILD = 2.0
"""A piece is cut if det J varies on it by a larger factor, since 1 / det J then fits badly."""

_PIECES, _PIECES_FOR_THE_SIGN = 128, 4096
"""A cell that has so many pieces is cut no more, for a close fit and for a proof of det J > 0."""

_POSITIVE = 1e-9
"""det J counts as positive above this share of its largest coefficient, far beyond round-off."""

_EQUAL_SLOPES = 1e-3
"""Slopes within this share of each other are equal, so that round-off does not choose the edge."""

_NUMBERS = 1 << 16
"""The coefficients of one entry in a batch of pieces, so that a batch stays in the cache."""

_DAMPINGS = 0.9, 0.7, 0.4, 0.0
"""The shares of its variation that a projection keeps, in turn, until it is definite."""


@dataclass(frozen=True)
class Factor:
    """K is a constant matrix times this: a scalar, or a matrix if the constant is the identity.

    Attributes:
        values: A polynomial near it, at the nodes of its degree: (entry of ``upper``, node, cell).
        degree: That degree.
        miss: The sizes of what the polynomial misses, in the spectral norm.
        least: A positive number below its eigenvalues.
        greatest: One above them.
    """

    values: np.ndarray
    degree: int
    miss: Sizes
    least: np.ndarray
    greatest: np.ndarray

    @staticmethod
    def one(cells: int) -> "Factor":
        """Return that of a constant K."""
        ones = np.ones(cells)
        return Factor(ones[None, None], 0, Sizes(0 * ones, 0 * ones), ones, ones)

    def on(self, pieces: Pieces) -> "Factor":
        """Return it on pieces, if this is on their roots. All of a miss may lie in one piece."""
        root = pieces.root
        largest = self.miss.largest[root]
        miss = Sizes(largest, np.fmin(largest, self.miss.rms[root] / np.sqrt(pieces.share)))
        values = restricted(self.values, self.degree, pieces)
        return Factor(values, self.degree, miss, self.least[root], self.greatest[root])


@dataclass(frozen=True)
class Mapped(Rows):
    """What is proven on each cell. E is the matrix less its approximant.

    Attributes:
        coefficients: The approximant's orthonormal ones: (cell, entry of ``upper``, function).
        deviation: What each entry misses: (cell, entry).
        least: Below the matrix's eigenvalues. It is 0 if det J is not shown to be positive, and
            then nothing here is a bound.
        greatest: Above them.
        determinant: Below det J.
        largest_miss: The maximum of |E|, in the spectral norm.
        mean_miss: Its mean.
        largest_relative_miss: The maximum of |matrix^(-1/2) E|.
        relative_miss: Its root mean square.
    """

    coefficients: np.ndarray
    deviation: Deviation
    least: np.ndarray
    greatest: np.ndarray
    determinant: np.ndarray
    largest_miss: np.ndarray
    mean_miss: np.ndarray
    largest_relative_miss: np.ndarray
    relative_miss: np.ndarray


def upper(dim: int) -> list[tuple[int, int]]:
    """Return the entries that determine a symmetric matrix."""
    return list(itertools.combinations_with_replacement(range(dim), 2))


def whole(entries: np.ndarray, dim: int) -> np.ndarray:
    """Return the symmetric matrices that have these ``upper`` entries."""
    axes = range(dim)
    return entries[
        np.array([[upper(dim).index((min(i, j), max(i, j))) for j in axes] for i in axes])
    ]


def _adjugate(matrix: np.ndarray) -> np.ndarray:
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return np.array([[d, -b], [-c, a]])
    result = np.empty(matrix.shape)
    for i, j in np.ndindex(3, 3):
        result[j, i] = matrix[i - 2, j - 2] * matrix[i - 1, j - 1]
        result[j, i] -= matrix[i - 2, j - 1] * matrix[i - 1, j - 2]
    return result


def _determinant(matrix: np.ndarray) -> np.ndarray:
    return (matrix[0] * _adjugate(matrix)[:, 0]).sum(axis=0)


def _congruent(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Return the ``upper`` entries of outer inner outer^T."""
    half = np.einsum("ik...,kl...->il...", outer, inner)
    return np.array([np.einsum("lnp,lnp->np", half[i], outer[j]) for i, j in upper(len(outer))])


def _largest_eigenvalue(entries: np.ndarray, dim: int) -> np.ndarray:
    """Bound it by the mean and the variance of the eigenvalues, as Wolkowicz and Styan do."""
    matrix = whole(entries, dim)
    mean = np.trace(matrix) / dim
    matrix[range(dim), range(dim)] -= mean
    return mean + np.sqrt((dim - 1) / dim * (matrix**2).sum(axis=(0, 1)))


class _Jacobian:
    """J on some pieces, by its values at the nodes of its degree."""

    def __init__(self, values: np.ndarray, degree: int) -> None:
        self.values = values
        self.degree = degree
        self.dim = len(values)

    def on(self, pieces: Pieces) -> "_Jacobian":
        """Return it on pieces, if this is on their roots."""
        return _Jacobian(restricted(self.values, self.degree, pieces), self.degree)

    def at(self, degree: int) -> np.ndarray:
        """Return its values at the nodes of a degree."""
        return polynomials.between_nodes(self.dim, self.degree, degree) @ self.values

    @functools.cached_property
    def determinant(self) -> np.ndarray:
        """det J at the nodes of its own degree."""
        return _determinant(self.at(self.dim * self.degree))

    @functools.cached_property
    def determinant_hull(self) -> np.ndarray:
        """Its Bernstein coefficients."""
        return bernstein.from_nodes(self.dim, self.dim * self.degree) @ self.determinant

    @functools.cached_property
    def adjugate(self) -> np.ndarray:
        """A at the nodes of its own degree."""
        return _adjugate(self.at((self.dim - 1) * self.degree))


def _subdivided(jacobian: _Jacobian) -> tuple[Pieces, np.ndarray]:
    """Cut cells until det J varies little. Also flag those on which it is proven positive."""
    dim = jacobian.dim
    cells = jacobian.values.shape[-1]
    floor = _POSITIVE * np.abs(jacobian.determinant_hull).max(axis=0)
    pieces = Pieces.whole(cells, dim, 0)
    counts = np.ones(cells, int)
    positive = np.ones(cells, bool)
    done = []
    own = jacobian
    while len(pieces):
        root = pieces.root
        hull = own.determinant_hull
        low = hull.min(axis=0)
        sampled = own.determinant.min(axis=0)
        positive[root[~(sampled > floor[root])]] = False
        signed = low > floor[root]
        cut = (hull.max(axis=0) > _MILD * low) & (counts[root] < _PIECES)
        cut |= ~(signed & (_MILD * low > sampled)) & (counts[root] < _PIECES_FOR_THE_SIGN)
        positive[root[~cut & ~signed]] = False
        cut &= positive[root]
        done.append(pieces[~cut])
        counts += np.bincount(root[cut], minlength=cells)
        slopes = bernstein.slopes(hull[:, cut], dim, dim * jacobian.degree)
        steepest = slopes >= (1 - _EQUAL_SLOPES) * slopes.max(axis=0)
        pieces = bisected(pieces[cut], steepest.argmax(axis=0))
        own = jacobian.on(pieces)
    pieces = Pieces.join(done)
    return pieces[np.argsort(pieces.root, kind="stable")], positive


def _batches(pieces: Pieces, size: int) -> Iterator[Pieces]:
    """Split sorted pieces into about so many each, between their roots."""
    starts = np.flatnonzero(np.diff(pieces.root, prepend=-1))
    starts = starts[np.flatnonzero(np.diff(starts // size, prepend=-1))]
    return (pieces[a:b] for a, b in itertools.pairwise([*starts, len(pieces)]))


def frobenius(entries: Sizes, dim: int) -> Sizes:
    """Bound the spectral norm of a scalar or a matrix by the sizes of its ``upper`` entries."""
    copies = np.array([1 if i == j else 2 for i, j in upper(dim)])[: len(entries.rms)]
    return Sizes(np.sqrt(copies @ entries.largest**2), np.sqrt(copies @ entries.rms**2))


def _quotient(jacobian: _Jacobian, factor: Factor, degree: int) -> tuple[np.ndarray, Sizes]:
    """Return a p of this degree near factor / det J, at its nodes, and bound factor - p det J."""
    dim = jacobian.dim
    own = dim * jacobian.degree
    order = degree + own
    determinant = polynomials.between_nodes(dim, own, order) @ jacobian.determinant
    numerator = polynomials.between_nodes(dim, factor.degree, order) @ factor.values
    to_orthonormal = polynomials.from_nodes(dim, order).T
    coefficients = to_orthonormal[: polynomials.count(dim, degree)] @ (numerator / determinant)
    p = _basis_at_nodes(dim, degree, degree) @ coefficients
    residual = numerator - (polynomials.between_nodes(dim, degree, order) @ p) * determinant
    sizes = frobenius(Sizes(*polynomials.sizes(to_orthonormal @ residual, dim, order)), dim)
    return p, Sizes(sizes.largest + factor.miss.largest, sizes.rms + factor.miss.rms)


@functools.cache
def _basis_at_nodes(dim: int, degree: int, other: int) -> np.ndarray:
    return polynomials.orthonormal(polynomials.nodes(dim, other), degree)


@functools.cache
def _basis_at_samples(dim: int, degree: int) -> np.ndarray:
    """The points are a fine lattice, and those at which a level checks its data."""
    checked = rules.sample_rule(reference(SIMPLICES[dim])).points[0]
    checked = np.column_stack([1 - checked.sum(axis=1), checked])
    return polynomials.orthonormal(np.vstack([polynomials.nodes(dim, degree + 4), checked]), degree)


def _is_above(coefficients: np.ndarray, floor: np.ndarray, dim: int, degree: int) -> np.ndarray:
    """Sample whether approximants have eigenvalues above a floor."""
    matrix = whole(_basis_at_samples(dim, degree) @ coefficients, dim)
    matrix[range(dim), range(dim)] -= floor
    minors = [matrix[0, 0], *(_determinant(matrix[:n, :n]) for n in range(2, dim + 1))]
    return (np.array(minors) > 0).all(axis=(0, 1))


def _definite(
    coefficients: np.ndarray, floor: np.ndarray, suspect: np.ndarray, dim: int, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw approximants towards their means until they are definite, and flag those.

    The solver needs that, and no bound does.
    """
    result = coefficients.copy()
    damped = np.zeros(len(suspect), bool)
    rows = np.flatnonzero(suspect)
    for share in _DAMPINGS:
        rows = rows[~_is_above(result[..., rows], floor[rows], dim, degree)]
        result[:, 1:, rows] = share * coefficients[:, 1:, rows]
        damped[rows] = True
    return result, damped


def _order(jacobian: _Jacobian, degree: int) -> int:
    """Return the degree of p A K A^T."""
    return degree + 2 * (jacobian.dim - 1) * jacobian.degree


def _known(jacobian: _Jacobian, constant: np.ndarray, p: np.ndarray, degree: int) -> np.ndarray:
    """Return A p constant A^T, for a p of a degree, as (entry, orthonormal function, piece)."""
    dim = jacobian.dim
    own = (dim - 1) * jacobian.degree
    order = _order(jacobian, degree)
    p = polynomials.between_nodes(dim, degree, order) @ p
    if len(p) == 1:
        adjugate = polynomials.between_nodes(dim, own, 2 * own) @ jacobian.adjugate
        values = polynomials.between_nodes(dim, 2 * own, order) @ _congruent(adjugate, constant)
        values *= p
    else:
        adjugate = polynomials.between_nodes(dim, own, order) @ jacobian.adjugate
        values = _congruent(adjugate, whole(p, dim))
    return polynomials.from_nodes(dim, order).T @ values


def _ranges(jacobian: _Jacobian, constant: np.ndarray) -> tuple[np.ndarray, ...]:
    """Bound A constant A^T / det J: its least and greatest eigenvalue, and each entry's size."""
    dim = jacobian.dim
    rows, columns = np.transpose(upper(dim))
    low = jacobian.determinant_hull.min(axis=0)
    # The greatest eigenvalue of B constant B^T is convex in B, and so is each diagonal entry.
    adjugate = bernstein.from_nodes(dim, (dim - 1) * jacobian.degree) @ jacobian.adjugate
    hull = _congruent(adjugate, constant)
    greatest = _largest_eigenvalue(hull, dim).max(axis=0) / low
    diagonal = hull[rows == columns].max(axis=1) / low
    # The inverse matrix is J^T constant^-1 J / det J.
    transposed = (bernstein.from_nodes(dim, jacobian.degree) @ jacobian.values).swapaxes(0, 1)
    resistance = np.linalg.inv(constant.transpose(2, 0, 1)).transpose(1, 2, 0)
    least = low / _largest_eigenvalue(_congruent(transposed, resistance), dim).max(axis=0)
    return least, greatest, np.sqrt(diagonal[rows] * diagonal[columns])


def _on_pieces(
    pieces: Pieces, jacobian: _Jacobian, constant: np.ndarray, factor: Factor, degree: int
) -> Mapped:
    """The other arguments are those on the pieces, on all of which det J > 0."""
    dim = jacobian.dim
    least, greatest, entry_sizes = _ranges(jacobian, constant)
    least *= factor.least
    p, residual = _quotient(jacobian, factor, degree)
    known = _known(jacobian, constant, p, degree)
    projection = Projection(pieces, known, _order(jacobian, degree), degree)

    def with_rest(gaps: Sizes) -> Sizes:
        """Bound |E|. The matrix less the known one is A residual constant A^T / det J."""
        gap = frobenius(gaps, dim)
        return Sizes(gap.largest + greatest * residual.largest, gap.rms + greatest * residual.rms)

    gaps = projection.gaps(projection.coefficients)
    suspect = projection.maximum(with_rest(gaps).largest > least / 2)
    floor = -projection.maximum(-least) / 2
    coefficients, damped = _definite(projection.coefficients, floor, suspect, dim, degree)
    if damped.any():
        gaps = projection.gaps(coefficients)
    miss = with_rest(gaps)
    rests = Sizes(entry_sizes * residual.largest, entry_sizes * residual.rms)
    return Mapped(
        coefficients=coefficients.transpose(2, 0, 1),
        deviation=projection.deviation(gaps, rests, np.where(damped, 0, degree)),
        least=-projection.maximum(-least),
        greatest=projection.maximum(greatest * factor.greatest),
        determinant=-projection.maximum(-jacobian.determinant_hull.min(axis=0)),
        largest_miss=projection.maximum(miss.largest),
        mean_miss=projection.mean(miss.rms),
        largest_relative_miss=projection.maximum(miss.largest / np.sqrt(least)),
        relative_miss=np.sqrt(projection.mean(miss.rms**2 / least)),
    )


def enclose_mapped(
    values: np.ndarray, own: int, constant: np.ndarray, factor: Factor, degree: int
) -> Mapped:
    """Return approximants of a degree, and their bounds, on one cell or more.

    Args:
        values: J at the ``polynomials.nodes`` of its degree: (row, column, node, cell).
        own: That degree, at least 1.
        constant: A symmetric and definite matrix: (row, column, cell).
        factor: K is its product with that.
        degree: That of the approximants, and at least the factor's.
    """
    jacobian = _Jacobian(values, own)
    pieces, positive = _subdivided(jacobian)
    if not positive.all():  # Such a cell is taken for straight, so that all numbers are finite.
        identity = np.eye(jacobian.dim)[:, :, None, None]
        mapped = enclose_mapped(np.where(positive, values, identity), own, constant, factor, degree)
        return replace(mapped, least=np.where(positive, mapped.least, 0))
    size = 1 + _NUMBERS // polynomials.count(jacobian.dim, _order(jacobian, degree))
    return Mapped.join(
        [
            _on_pieces(some, jacobian.on(some), constant[..., some.root], factor.on(some), degree)
            for some in _batches(pieces, size)
        ]
    )
