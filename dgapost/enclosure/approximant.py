"""From an enclosure on pieces to one polynomial on each simplex, and bounds on what it misses."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgapost.calculus.frame import batches
from dgapost.enclosure import polynomials
from dgapost.enclosure.pieces import Rows
from dgapost.enclosure.subdivision import Leaves
from dgapost.enclosure.taylor import Code

KEPT_NUMBERS = 2**25
"""The most entries of a table that is kept. In 3D a few cells can have one of many gigabytes."""

type Tables = Iterable[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Deviation(Rows):
    """Bounds on e = datum - approximant on each simplex. All norms are means, not integrals.

    e is split in two ways. It is a bounded part plus a *pole*. And it is a *tail*, which is
    orthogonal to the polynomials of ``degree``, plus a *loose* part.

    Attributes:
        largest: The maximum of the bounded part.
        rms: Its root mean square.
        mean: The mean of its size.
        pole: The L^p mean of the pole.
        tail: The root mean square of the tail.
        degree: The degree of the polynomials that the tail is orthogonal to.
        loose_mean: The mean of the loose part's size.
        loose_rms: Its root mean square, which a pole makes infinite.
    """

    largest: np.ndarray
    rms: np.ndarray
    mean: np.ndarray
    pole: np.ndarray
    tail: np.ndarray
    degree: np.ndarray
    loose_mean: np.ndarray
    loose_rms: np.ndarray


class Enclosure:
    """Some outputs on ``count`` simplices.

    A leaf without a finite enclosure counts as 0 here. Its root is flagged in ``unbounded``, and
    nothing is proven there.

    Attributes:
        leaves: The pieces.
        unbounded: Flags (root, output).
        blur: Returns the share of some roots by which round-off may misplace the corners of their
            leaves. With it, the slivers and the films of the leaves count.
    """

    def __init__(
        self,
        leaves: Leaves,
        code: Code,
        count: int,
        pole_power: float = 1,
        blur: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.blur = blur
        self.leaves = leaves
        self.count = count
        self.dim = code.dim
        self.order = code.order
        self._root = leaves.pieces.root
        self._share = leaves.pieces.share
        self._power = pole_power
        models = leaves.models
        rest = leaves.rest_norm(pole_power)
        known = np.isfinite(rest) & np.isfinite(models.polynomial.sum(axis=2))
        film_miss = np.where(known & (blur is not None), models.film_miss, 0)
        bounded = known & np.isfinite(film_miss)
        self._film_miss = np.where(bounded, film_miss, 0)
        self.unbounded = np.stack([self.any(~flags) for flags in bounded.T], axis=1)
        self._at_pole = known & (models.exponent < 0)
        self._rest = np.where(known, rest, 0)
        self._mean_rest = np.where(known, leaves.rest_norm(1), 0)
        self._known = known
        self._monomials = code.monomials
        self._tables: dict[int, Tables] = {}

    @cached_property
    def _polynomial(self) -> np.ndarray:
        """Each leaf's own, in its orthonormal basis: (leaf, output, function)."""
        polynomial = np.where(self._known[:, :, None], self.leaves.models.polynomial, 0)
        flat = polynomial.reshape(-1, polynomial.shape[2]) @ self._monomials.to_orthonormal
        return flat.reshape(polynomial.shape)

    @cached_property
    def _parts(self) -> np.ndarray:
        """The leaves that are not their roots."""
        return np.flatnonzero((self.leaves.pieces.corners != np.eye(self.dim + 1)).any(axis=(1, 2)))

    @cached_property
    def _slivers(self) -> np.ndarray:
        """The share of its root that each leaf may gain or lose at its rim, if it is a part."""
        shares = np.zeros(len(self._root))
        if self.blur is not None and len(self._parts):
            span = np.ptp(self.leaves.pieces.corners[self._parts], axis=1).max(axis=1)
            rim = (self.dim + 1) * span ** (self.dim - 1)
            shares[self._parts] = self.blur(self._root[self._parts]) * rim
        return shares

    def in_slivers(self, values: np.ndarray) -> np.ndarray:
        """Return what the rims of the leaves add to the mean of values over each root."""
        return np.bincount(self._root, self._slivers * values, self.count).astype(float)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over each root of values on the leaves."""
        return np.bincount(self._root, self._share * values, self.count).astype(float)

    def any(self, flags: np.ndarray) -> np.ndarray:
        """Flag the roots that have a flagged leaf."""
        return np.bincount(self._root[flags], minlength=self.count) > 0

    def maximum(self, values: np.ndarray) -> np.ndarray:
        """Return the maximum over each root of values on the leaves."""
        greatest = np.full(self.count, -np.inf)
        np.maximum.at(greatest, self._root, values)
        return greatest

    def low(self, output: int) -> np.ndarray:
        """Return a lower bound on each root."""
        return -self.maximum(-self.leaves.models.low[:, output])

    def high(self, output: int) -> np.ndarray:
        """Return an upper bound on each root."""
        return self.maximum(self.leaves.models.high[:, output])

    def _tabulate(self, degree: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        nodes = polynomials.nodes(self.dim, degree)
        corners = self.leaves.pieces.corners
        for batch in batches(len(self._parts), len(nodes)):
            rows = self._parts[batch]
            yield rows, polynomials.orthonormal(nodes @ corners[rows], degree)

    def _on_parts(self, degree: int) -> Tables:
        """Return batches of the leaves that are not whole roots, with the roots' basis there."""
        if len(self._parts) * polynomials.count(self.dim, degree) ** 2 > KEPT_NUMBERS:
            return self._tabulate(degree)
        if degree not in self._tables:
            self._tables[degree] = list(self._tabulate(degree))
        return self._tables[degree]

    def approximant(self, output: int, degree: int) -> "Approximant":
        """Project the leaves' polynomials onto one of this degree, at most the order, per root."""
        size = polynomials.count(self.dim, degree)
        moments = self._polynomial[:, output, :size].copy()
        for rows, table in self._on_parts(degree):
            weighted = moments[rows] @ polynomials.from_nodes(self.dim, degree).T
            moments[rows] = (weighted[:, None] @ table)[:, 0]
        coefficients = np.stack([self.mean(column) for column in moments.T], axis=1)
        with np.errstate(over="ignore"):  # Infinity is a bound too.
            return Approximant(self, output, degree, coefficients)


class Approximant:
    """One polynomial on each root, in the orthonormal basis.

    Attributes:
        coefficients: (root, function).
        degree: Its degree.
        on_leaves: A bound on |e| on each leaf, but for a pole.
        rms_on_leaves: One on its root mean square.
        deviation: The bounds on e on each root.
    """

    def __init__(
        self,
        enclosure: Enclosure,
        output: int,
        degree: int,
        coefficients: np.ndarray,
        orthogonal: np.ndarray | None = None,
    ) -> None:
        self.coefficients = coefficients
        self.degree = degree
        self._source = (enclosure, output)
        size = coefficients.shape[1]
        dim = enclosure.dim
        order = enclosure.order
        root = enclosure._root
        own = np.zeros(enclosure._polynomial[:, output].shape)
        own[:, :size] = coefficients[root]
        for rows, table in enclosure._on_parts(degree):
            values = (table @ coefficients[root[rows], :, None])[:, :, 0]
            own[rows, :size] = values @ polynomials.from_nodes(dim, degree)
        gap = enclosure._polynomial[:, output] - own
        tail = np.sqrt(np.einsum("ln,ln->l", gap, gap))
        at_pole = enclosure._at_pole[:, output]
        norm = enclosure._rest[:, output]
        rest = np.where(at_pole, 0, norm)
        mean_rest = enclosure._mean_rest[:, output]
        self.on_leaves = polynomials.maximum(gap, dim, order) + rest
        self.rms_on_leaves = tail + rest
        orthogonal = np.full(enclosure.count, degree) if orthogonal is None else orthogonal
        loose = np.where(orthogonal[root] < 0, tail, 0.0)
        mean = enclosure.mean
        power = enclosure._power
        pole = mean(np.where(at_pole, norm, 0) ** power) ** (1 / power)
        # Beside a narrow feature's own integral, the round-off of its place is not small.
        slivers, squares = (enclosure.in_slivers(self.on_leaves**n) for n in (1, 2))
        # What snapping has hidden adds to e, on the share of each leaf that its films have.
        hidden = enclosure._film_miss[:, output]
        film = enclosure.leaves.models.film[:, output]
        film_mean = mean(film * hidden)
        film_rms = np.sqrt(mean(film * hidden**2))
        loose_rms = np.sqrt(mean((rest + loose) ** 2) + squares) + film_rms
        self.deviation = Deviation(
            largest=enclosure.maximum(self.on_leaves + hidden),
            rms=np.sqrt(mean(self.rms_on_leaves**2)) + film_rms,
            mean=mean(self.rms_on_leaves) + film_mean,
            pole=pole,
            tail=np.sqrt(mean((tail - loose) ** 2)),
            degree=orthogonal,
            loose_mean=mean(mean_rest + loose) + slivers + film_mean,
            loose_rms=np.where(pole > 0, np.inf, loose_rms),
        )

    def flattened(self, flags: np.ndarray, factor: np.ndarray | None = None) -> "Approximant":
        """Return this with only the mean, or a multiple of it, on some roots."""
        if not flags.any():
            return self
        coefficients = self.coefficients.copy()
        orthogonal = self.deviation.degree.copy()
        coefficients[flags, 1:] = 0
        orthogonal[flags] = np.minimum(orthogonal[flags], 0)
        if factor is not None:
            coefficients[flags, 0] *= factor[flags]
            orthogonal[flags & (factor != 1)] = -1
        return Approximant(*self._source, self.degree, coefficients, orthogonal)
