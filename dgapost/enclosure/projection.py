"""One polynomial on each simplex, for a datum that is near a known polynomial on each piece.

``approximant`` does the same for Taylor models, which may also have poles and films.
"""

from dataclasses import dataclass

import numpy as np

from dgapost.enclosure import polynomials
from dgapost.enclosure.approximant import Deviation
from dgapost.enclosure.pieces import Pieces


@dataclass(frozen=True)
class Sizes:
    """Bounds on the maximum and the root mean square of functions: (..., piece)."""

    largest: np.ndarray
    rms: np.ndarray


class Projection:
    """The L2 projection of the pieces' polynomials onto one of a lower degree on each root.

    Args:
        pieces: They are sorted by their roots, and tile all from the first to the last.
        known: The orthonormal coefficients on each piece: (output, function, piece).
        order: Their degree.
        degree: That of the projection.

    Attributes:
        coefficients: Its orthonormal ones: (output, function, root).
    """

    def __init__(self, pieces: Pieces, known: np.ndarray, order: int, degree: int) -> None:
        self._pieces = pieces
        self._known = known
        self._order = order
        self._dim = dim = pieces.corners.shape[1] - 1
        self._starts = np.flatnonzero(np.diff(pieces.root, prepend=-1))
        self._root = pieces.root - pieces.root[0]
        self._cut = np.flatnonzero(pieces.share < 1)
        at_nodes = polynomials.orthonormal(
            polynomials.nodes(dim, degree) @ pieces.corners[self._cut], degree
        )
        # The root's basis in that of each piece: (piece, its function, the root's function).
        self._restriction = polynomials.from_nodes(dim, degree).T @ at_nodes
        moments = known[:, : polynomials.count(dim, degree)].copy()
        in_pieces = moments[..., self._cut].transpose(2, 0, 1)
        moments[..., self._cut] = (in_pieces @ self._restriction).transpose(1, 2, 0)
        self.coefficients = self.mean(moments)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over each root of values (..., piece)."""
        if not len(self._cut):
            return values
        return np.add.reduceat(values * self._pieces.share, self._starts, axis=-1)

    def maximum(self, values: np.ndarray) -> np.ndarray:
        """Return their maximum."""
        return np.maximum.reduceat(values, self._starts, axis=-1)

    def gaps(self, coefficients: np.ndarray) -> Sizes:
        """Measure the distance from the projection, or from other polynomials of its degree."""
        own = coefficients[..., self._root]
        in_roots = own[..., self._cut].transpose(2, 1, 0)
        own[..., self._cut] = (self._restriction @ in_roots).transpose(2, 1, 0)
        gap = self._known.copy()
        gap[:, : own.shape[1]] -= own
        return Sizes(*polynomials.sizes(gap, self._dim, self._order))

    def deviation(self, gaps: Sizes, rests: Sizes, degree: np.ndarray) -> Deviation:
        """Return arrays (root, output). ``rests`` bound the datum less the pieces' polynomials.

        ``degree`` is that of the polynomials to which the gaps are orthogonal, on each root.
        """
        whole = gaps.rms + rests.rms
        no_pole = np.zeros((len(degree), len(whole)))
        return Deviation(
            largest=self.maximum(gaps.largest + rests.largest).T,
            rms=np.sqrt(self.mean(whole**2)).T,
            mean=self.mean(whole).T,
            pole=no_pole,
            tail=np.sqrt(self.mean(gaps.rms**2)).T,
            degree=no_pole + degree[:, None],
            loose_mean=self.mean(rests.rms).T,
            loose_rms=np.sqrt(self.mean(rests.rms**2)).T,
        )
