"""Cut simplices into pieces until their enclosures are tight, the worst piece first.

The result is an enclosure however early this stops. The work is bounded by a multiple of the
number of simplices, and all decisions rest on sums over all ranks, so it is the same on any number
of them. The constants here only steer that work: no bound depends on their values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dgapost.calculus.elementary import from_scipy
from dgapost.enclosure.pieces import Pieces, Rows, bisected, cut, cut_band, cut_slabs, edges_of
from dgapost.enclosure.simplices import Simplices
from dgapost.enclosure.taylor import Code, Models
from dgapost.mesh import geometry
from dgapost.parallel import anywhere

PIECES_EACH, SPARE_PIECES = 3, 3000
"""The budget: so many new pieces for each simplex, and so many more."""

UNRESOLVED, OVERDRAFT = 0.01, 6
"""While more than this share of a datum is uncertain, the budget is so many times larger."""

_AMPLE_FOR_THE_MAP = 1e-5
"""In 3D, a datum that varies only by the map gets just the spare pieces once less than this share
of it is uncertain. It is smooth, so refining the mesh soon lowers that."""

NARROWEST = 1e-13
"""No piece is cut that is thinner than this share of its coordinates."""

_LOOSEST = 1e-3
"""However much an aim allows, no more than this share of a datum is left uncertain for it."""

_MOST_PASSES = 150
"""Enough for a piece to be halved down to ``NARROWEST`` along three axes."""

_NEARLY_MEAN = 0.9
"""Pieces just below the mean are cut too, or else a datum that is alike on all would get no cut."""

_OUTLIER = 10
"""Once the tolerance is met, a piece is cut only if it has so many times its part of it."""

_NEGLIGIBLE = 0.01
"""A piece with less than this share of its part of the tolerance is not looked at again."""

_EXCESSES = [4**n for n in range(6)]
"""If the budget is short, only the pieces that are so many times worse than the mean are cut."""

_RESERVES = 1, 2, 4
"""The further budgets of urgent pieces, of those without any bound, and of exact cuts."""

_FEW_CUTS = SPARE_PIECES / 30
"""With fewer cuts, a pass costs more than its pieces do. So each is halved twice."""

_POLE_PIECE = 2.0**-10
"""Near a pole, pieces are cut down to this share of their root's diameter."""

_LOOSE_NEAR_POLE = 0.1
"""There a piece is cut while its rest is above this share of the output."""

_OPPOSITE_POLE = 4
"""An edge opposite a pole counts as so many times longer, since halving it narrows the angle."""

_EQUAL_EDGES = 1e-3
"""Lengths within this share of each other are equal, so that round-off does not choose."""

_CLEARLY_ABOVE = 1.001
"""A thickness must exceed the least one by this factor, so that round-off does not decide."""

_SLABS = 6
"""A piece that a straight layer crosses is cut into so many slabs, of about two pieces each."""

_ROUGH = 0.02
"""A layer is worth slabs if the rest is above this share of the output."""

_SLAB_ASPECT = 8
"""A piece is a slab already if its square width is so many times its area, both in its root."""

_WIDEST_BAND = 0.5
"""A band that leaves a larger share of a piece undecided gains less than a bisection."""

_BAND_PASSES = 3
"""How often the parts outside a band are looked at again, for the bands of further switches."""

_TINY = 1e-300
"""The size of an output that is 0 throughout, so that one may divide by it."""


@dataclass(frozen=True)
class Leaves(Rows):
    """The pieces that are not cut further, and what is proven on them."""

    pieces: Pieces
    models: Models

    def rest_norm(self, power: float) -> np.ndarray:
        """Bound the mean of |output - polynomial|^power, to 1 / power: (leaf, output)."""
        models = self.models
        if not models.exponent.any():
            return models.rest
        corners = self.pieces.corners.shape[1]
        at_pole = np.bitwise_count(models.singular)[:, None].astype(float)
        # t has a beta distribution.
        others = corners - at_pole
        exponent = power * models.exponent
        poch = from_scipy("poch")
        with np.errstate(all="ignore"):
            mean = poch(others, exponent) / poch(corners, exponent)
        return models.rest * np.where(others + exponent > 0, mean, np.inf) ** (1 / power)


@dataclass(frozen=True)
class Aim:
    """When to stop.

    Attributes:
        tolerance: On the norm of what is uncertain, relative to that of an output.
        power: The norm's exponent.
        measured: How many of the first outputs count. The others serve for their ranges.
        unsettled: Flags the pieces that must be cut in any case, as to prove a sign.
        jump_share: The share of its root that a piece may leave undecided between branches.
        allowed: An integral of what is uncertain, to the ``power``, that is small enough too.
        alike: Whether the outputs are the entries of one vector or matrix, and share its size.
        rests: For each simplex, the rest of the first output above which a piece is cut.
        spare: The pieces that the budget has beyond those for each simplex.
    """

    tolerance: float
    power: float = 1
    measured: int | None = None
    unsettled: Callable[[Models], np.ndarray] | None = None
    jump_share: float = 0
    allowed: float = 0
    alike: bool = False
    rests: np.ndarray | None = None
    spare: int | None = None


def _band_share(models: Models) -> np.ndarray:
    """Estimate the share of each piece that its band leaves undecided."""
    corners = models.plane.shape[1]
    with np.errstate(all="ignore"):
        share = corners * models.band / np.ptp(models.plane, axis=1)
    return np.where((models.sign >= 0) & (share < _WIDEST_BAND), share, 1)


def _rest_is_above(models: Models, share: float) -> np.ndarray:
    """Flag the pieces on which the rest of some output is above a share of that output's size."""
    size = np.maximum(-models.low, models.high)
    return (models.rest > share * size).any(axis=1)


class _Subdivision:
    def __init__(self, simplices: Simplices, code: Code, aim: Aim) -> None:
        self.simplices = simplices
        self.code = code
        self.aim = aim
        self.edges = edges_of(simplices.dim)
        self.near_pole = np.zeros(len(simplices), bool)

    def leaves(self, pieces: Pieces) -> Leaves:
        return Leaves(pieces, self.simplices.enclose(self.code, pieces))

    def sizes(self, leaves: Leaves) -> tuple[np.ndarray, np.ndarray]:
        """Return the integrals of what is uncertain and what is certain: (leaf, output)."""
        models = leaves.models
        power = self.aim.power
        outputs = slice(self.aim.measured)
        rest = leaves.rest_norm(power)[:, outputs]
        with np.errstate(all="ignore"):
            smooth = np.where(models.exponent < 0, 0, models.smooth_rest)[:, outputs]
            undecided = _band_share(models)
            counts = undecided * leaves.pieces.share > self.aim.jump_share
            doubt = np.maximum(rest**power * (undecided * counts)[:, None], smooth**power)
            certain = np.fmax(np.abs(models.polynomial[:, outputs, 0]) - smooth, 0) ** power
        measure = (leaves.pieces.share * self.simplices.measure[leaves.pieces.root])[:, None]
        return doubt * measure, np.where(np.isfinite(certain), certain, 0) * measure

    def lengths(self, pieces: Pieces) -> np.ndarray:
        """Return the length of each edge."""
        x = self.simplices.physical(pieces)
        return np.sqrt(geometry.squared_length(x[:, self.edges[:, 0]] - x[:, self.edges[:, 1]]))

    def urgent(self, leaves: Leaves, doubt: np.ndarray) -> np.ndarray:
        """Flag the pieces that are cut whatever their size."""
        models = leaves.models
        root = leaves.pieces.root
        unbounded = ~np.isfinite(doubt).all(axis=1) | ~np.isfinite(models.rest).all(axis=1)
        flags = (unbounded & ~models.undefined) | (models.band == 0)
        if self.aim.unsettled is not None:
            flags |= self.aim.unsettled(models)
        if self.aim.rests is not None:
            flags |= models.rest[:, 0] > self.aim.rests[root]
        poles = (models.exponent < 0).any(axis=1)
        self.near_pole[root[poles]] = True
        if self.aim.power == 1 and self.near_pole.any():
            # The integral hardly sees a pole, but the other norms do.
            loose = poles | (self.near_pole[root] & _rest_is_above(models, _LOOSE_NEAR_POLE))
            width = self.lengths(leaves.pieces).max(axis=1)
            loose &= leaves.pieces.share > _POLE_PIECE**self.simplices.dim
            flags |= loose & (width > _POLE_PIECE * self.simplices.diameter[root])
        return flags

    def can_cut(self, pieces: Pieces, rows: np.ndarray) -> np.ndarray:
        """Flag those of some pieces that are thicker than the round-off of their corners."""
        root = pieces.root[rows]
        least = NARROWEST * self.simplices.reach[root].max(axis=1)
        wide = pieces.share[rows] * self.simplices.diameter[root] > least
        if not wide.all():  # That is a lower bound, so the others are measured more closely.
            small = pieces[rows[~wide]]
            diameter = self.simplices.diameter[root[~wide]]
            length = np.maximum(self.lengths(small).max(axis=1), least[~wide]) / diameter
            thickness = np.minimum(small.share / length ** (self.simplices.dim - 1), length)
            wide[~wide] = thickness * diameter > _CLEARLY_ABOVE * least[~wide]
        return wide

    def choose(
        self, leaves: Leaves, excess: np.ndarray, urgent: np.ndarray, allowed: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """Flag the pieces to cut, and count them on all ranks. Collective.

        Those are the ones whose uncertainty has an ``excess`` over the mean, or the worst of them
        that fit. ``allowed`` counts the new pieces for those, and then for ever fewer that need
        them more: the urgent ones, those without any bound, and exact cuts, which soon end.
        """
        rows = np.flatnonzero(urgent | (excess > 1))
        rows = rows[self.can_cut(leaves.pieces, rows)]
        urgent = urgent[rows]
        options = [urgent | (excess[rows] > factor) for factor in _EXCESSES]
        exact = leaves.models.band[rows] == 0
        unbounded = np.isinf(leaves.models.rest[rows])
        options += [urgent, exact | unbounded.any(axis=1), exact]
        allowed = np.concatenate([allowed[:1].repeat(len(_EXCESSES)), allowed[1:]])
        added = np.where(self.has_ridge(leaves)[rows], 2 * _SLABS, 1)
        sizes, costs = self.simplices.comm.allreduce(
            np.array([np.sum(options, axis=1), options @ added])
        )
        chosen = np.zeros(len(leaves), bool)
        if not (costs <= allowed).any():
            return chosen, 0
        first = np.argmax(costs <= allowed)
        chosen[rows[options[first]]] = True
        return chosen, sizes[first]

    def halves(self, pieces: Pieces, singular: np.ndarray | None = None) -> Pieces:
        """Halve the longest edge, or narrow the angle at ``singular`` vertices if that is wide."""
        lengths = self.lengths(pieces)
        if singular is not None:
            opposite = ((singular[:, None, None] >> self.edges) & 1).sum(axis=2) == 0
            lengths = lengths * np.where(opposite, _OPPOSITE_POLE, 1)
        longest = lengths > (1 - _EQUAL_EDGES) * lengths.max(axis=1, keepdims=True)
        return bisected(pieces, longest.argmax(axis=1))

    def has_ridge(self, leaves: Leaves) -> np.ndarray:
        """Flag the pieces that a layer crosses, and those that are slabs already."""
        models = leaves.models
        pieces = leaves.pieces
        if self.simplices.dim != 2:  # A slab of a tetrahedron has too many pieces to pay.
            return np.zeros(len(leaves), bool)
        rough = _rest_is_above(models, _ROUGH)
        thin = np.zeros(len(leaves), bool)
        if (small := models.ridge & (pieces.share < 1 / _SLAB_ASPECT)).any():
            # In barycentric coordinates all roots have one shape.
            width = np.ptp(pieces.corners[small], axis=1).max(axis=1)
            thin[small] = width**2 > _SLAB_ASPECT * pieces.share[small]
        return models.ridge & (rough | thin | (models.exponent < 0).any(axis=1))

    def children(self, leaves: Leaves, twice: bool) -> Pieces:
        """Cut each leaf in the way that suits it."""
        pieces = leaves.pieces
        models = leaves.models
        exact = models.band == 0
        banded = ~exact & (_band_share(models) < 1) & (self.simplices.dim == 1)
        sliced = self.has_ridge(leaves)
        plain = ~exact & ~banded & ~sliced
        lawless = ~np.isfinite(models.rest).all(axis=1)
        parts = [self.halves(pieces[plain], (models.singular * lawless)[plain])]
        if twice:
            parts = [self.halves(parts[0])]
        if exact.any():
            parts.append(cut(pieces[exact], models.plane[exact])[0])
        if sliced.any():
            parts.append(cut_slabs(pieces[sliced], models.plane[sliced], _SLABS))
        if banded.any():
            parts += self.bands(leaves[banded])
        return Pieces.join(parts)

    def bands(self, leaves: Leaves) -> tuple[Pieces, Pieces]:
        """Return the parts outside the bands, and those within."""
        models = leaves.models
        return cut_band(leaves.pieces, models.plane, models.band, models.sign)

    def narrowed(self, leaves: Leaves, harmless: float = 0) -> Leaves:
        """Leave only a thin band undecided along each curved switch.

        That comes last, since the slivers that it makes are costly to cut again. A piece stays
        whole if the integral of its rest is below ``harmless``.
        """
        done = []
        for _ in range(_BAND_PASSES):
            banded = (_band_share(leaves.models) < 1) & (leaves.models.band > 0)
            banded &= leaves.pieces.share > self.aim.jump_share
            if harmless:
                measure = leaves.pieces.share * self.simplices.measure[leaves.pieces.root]
                banded &= ~(leaves.models.rest.sum(axis=1) * measure < harmless)
            if not banded.any():
                break
            outer, inner = self.bands(leaves[banded])
            done += [leaves[~banded], self.leaves(inner)]
            leaves = self.leaves(outer)
        return Leaves.join([*done, leaves])


def subdivide(simplices: Simplices, code: Code, aim: Aim) -> Leaves:
    """Return pieces that tile the simplices, with an enclosure on each. Collective."""
    work = _Subdivision(simplices, code, aim)
    comm = simplices.comm
    fresh = work.leaves(simplices.first_pieces(code))
    if simplices.dim == 0:
        return fresh
    if aim.measured == 0 and not anywhere(comm, work.urgent(fresh, fresh.models.rest)):
        return work.narrowed(fresh)
    first = comm.allreduce(len(fresh) - simplices.copies)
    limit = (1 + PIECES_EACH) * first + (aim.spare or SPARE_PIECES)
    count = first
    done: list[Leaves] = []
    leaves = fresh
    settled = 0.0
    highest = limit
    by_the_map = code.straight is not None and not any(i.degree for i in code.straight.inputs)
    by_the_map &= simplices.frame.cell.dim == 3
    for _ in range(_MOST_PASSES):
        doubt, certain = work.sizes(leaves)
        urgent = work.urgent(leaves, doubt)
        doubt = np.where(np.isfinite(doubt), doubt, 0)
        sums = comm.allreduce(settled + np.array([doubt.sum(axis=0), certain.sum(axis=0)]))
        scale = np.maximum(sums.max(axis=0), _TINY)
        if aim.alike:
            scale[:] = scale.max(initial=0)
        with np.errstate(over="ignore"):
            affordable = aim.allowed / (scale.sum() or 1)
        tolerance = max(aim.tolerance**aim.power, min(affordable, _LOOSEST))
        score = (doubt / scale).sum(axis=1)
        whole = (sums[0] / scale).sum()
        budget = limit * (OVERDRAFT if whole > UNRESOLVED else 1)
        if by_the_map and whole < _AMPLE_FOR_THE_MAP:
            budget = limit - PIECES_EACH * first
        highest = max(highest, budget)
        allowed = np.array([budget, *(highest + reserve * limit for reserve in _RESERVES)])
        # Once the sum is small enough, outliers still matter to the other norms.
        outlier = _OUTLIER * tolerance or np.inf
        worth_a_cut = _NEARLY_MEAN * whole if whole > tolerance else outlier
        excess = score * count / worth_a_cut
        chosen, wanted = work.choose(leaves, excess, urgent, allowed - count)
        if wanted == 0:
            break
        negligible = ~chosen & (score < _NEGLIGIBLE * tolerance / count)
        settled = settled + np.array([v[negligible].sum(axis=0) for v in (doubt, certain)])
        done.append(leaves[negligible])
        fresh = work.leaves(work.children(leaves[chosen], twice=wanted < _FEW_CUTS))
        count += comm.allreduce(len(fresh)) - wanted
        leaves = Leaves.join([leaves[~chosen & ~negligible], fresh])
    harmless = tolerance * scale.sum() / count if aim.allowed else 0
    return work.narrowed(Leaves.join([*done, leaves]), harmless)
