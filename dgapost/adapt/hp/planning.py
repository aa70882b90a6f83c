"""Choose the cuts and the degrees that are predicted to reach a target at the least cost.

At a given *price* for work, each cell takes the choice with the least squared error plus price
times work. So no rank needs another's cells, and a search over the price meets the target.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dgapost.adapt.hp.prediction import Known
from dgapost.adapt.hp.stretching import Stretched
from dgapost.calculus import modes
from dgapost.calculus.points import pull_back
from dgapost.mesh import geometry
from dgapost.mesh.domain import Layout
from dgapost.parallel import total

_MOST_CUTS = 4
"""The most bisections of a smooth cell on one level."""

_CLOSURE = 1.3
"""The cells that a refinement adds, over those that were asked for."""

_STRETCHED_CLOSURE = {1: 1.3, 2: 2.0, 3: 8.0}
"""The same in a mesh with layers, where a cut takes all the cells around an edge."""

_LAYER_CELLS = {1: 1.0, 2: 2.0, 3: 7.0}

_DENSE = 50
"""The unknowns of a cell at which each costs the solve twice what it does in a small block."""

_NEW_TOP = {1: 10_000, 2: 10_000, 3: 25_000}
"""The work of writing the forms for another top degree."""

_FORESIGHT = 1.5
"""The factor of work that a higher top degree may cost on a level that is not the last."""

_PRICES = 10.0 ** np.arange(1, -12, -0.6)
"""Over the squared error for each unknown."""


@dataclass(frozen=True)
class LevelTarget:
    """What the next level should achieve.

    Attributes:
        left: The share of the squared error that may be left; 0 if there is no tolerance.
        dofs: The unknowns that this level has, counted cell by cell.
        growth: The factor by which they may grow.
        estimate: The estimate's work for each unknown of the top degree. The unit is the solve's.
        stretched: Whether the mesh has stretched cells, or may get some.
    """

    left: float
    dofs: float
    growth: float
    estimate: float
    stretched: bool = False


@dataclass(frozen=True)
class Plan:
    """The refinement of a level, and what it is expected to bring.

    Attributes:
        cuts: The bisections towards each (owned cell, corner).
        layers: Those of each owned cell towards its strongest ridge.
        degrees: Those that the children choose from.
        left: The share of the squared error that should be left.
        price: That of work.
    """

    cuts: np.ndarray
    layers: np.ndarray
    degrees: np.ndarray
    left: float
    price: float


def _solving(sizes: np.ndarray) -> np.ndarray:
    """Return the work of the solve for cells with so many unknowns."""
    return sizes * (1 + sizes / _DENSE)


def _best(errors: np.ndarray, work: np.ndarray, price: float) -> np.ndarray:
    return (errors + price * work).argmin(axis=-1)


def _taken(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, chosen[..., None], axis=-1)[..., 0]


class _Choices:
    """All that may be done with the owned cells, given the degrees that are allowed."""

    def __init__(self, known: Known, dim: int, degrees: np.ndarray, target: LevelTarget) -> None:
        self._estimate = target.estimate
        closure = _STRETCHED_CLOSURE[dim] if target.stretched else _CLOSURE
        self.degrees = degrees
        self._dim = dim
        self._sizes = modes.counts(dim)[degrees]
        self._flags = known.singular > 0
        self._at_ridge = known.at_ridge
        self._is_smooth = ~self._flags & ~self._at_ridge
        rows = known.packed()
        smooth = known.like(rows[self._is_smooth])
        self._rough = known.like(rows[self._flags])
        cuts = np.arange(_MOST_CUTS + 1)
        self._smooth = np.stack([smooth.smooth(2 ** (-n / dim), degrees) for n in cuts], axis=1)
        self._parts = 1 + closure * (2.0**cuts - 1)

        rough = self._rough
        stretched = Stretched(known.like(rows[self._at_ridge]))
        # The cells at singular vertices come first, and then those at ridges.
        reach = np.concatenate([rough.smoothness.reach, stretched.reach])
        depths = range(int(reach.max(initial=0)) + 1)
        tips = [np.vstack([rough.tips(n, degrees), stretched.tips(n, degrees)]) for n in depths]
        layers = [np.vstack([rough.layer(n, degrees), stretched.layer(n, degrees)]) for n in depths]
        self._tips = np.stack(tips, axis=1)
        self._tips[depths > reach[:, None]] = np.inf
        self._layers = np.stack(layers, axis=1)
        self._layers[:, 0] = 0
        branching = np.concatenate([rough.branching, np.ones(len(stretched.reach))])[:, None]
        self._tip_cells = branching**depths
        added = np.maximum(_LAYER_CELLS[dim] + 1 - rough.branching, 0.1) * closure / _CLOSURE
        added = np.concatenate([added, stretched.layer_cells])[:, None]
        self._layer_cells = added * self._tip_cells / branching
        self._layer_cells[:, 0] = 0

    def at(self, price: float, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Choose among the lowest ``count`` degrees.

        Returns:
            The sums of the squared errors, the unknowns and the work; the cuts of each smooth
            cell; the halvings or the layers of each other one.
        """
        sizes = self._sizes[:count]
        work = _solving(sizes) + self._estimate * sizes[-1]
        errors = self._smooth[..., :count].reshape(len(self._smooth), len(self._parts) * count)
        chosen = _best(errors, np.outer(self._parts, work).ravel(), price)
        cuts, degree = np.divmod(chosen, count)
        cells = self._parts[cuts]
        sums = np.array([_taken(errors, chosen).sum(), cells @ sizes[degree], cells @ work[degree]])

        def parts(errors: np.ndarray, cells: np.ndarray) -> np.ndarray:
            best = _best(errors[..., :count], cells[..., None] * work, price)
            return np.array([_taken(errors, best), cells * sizes[best], cells * work[best]])

        graded = parts(self._tips, self._tip_cells)
        graded += parts(self._layers, self._layer_cells).cumsum(axis=2)
        depths = _best(graded[0], graded[2], price)
        return sums + graded[:, np.arange(len(depths)), depths].sum(axis=1), cuts, depths

    def cuts(self, price: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the bisections towards each (owned cell, corner), and each cell's layers."""
        _, cuts, depths = self.at(price, count)
        layers = np.zeros(len(self._flags), int)
        depths, layers[self._at_ridge] = np.split(depths, [self._flags.sum()])
        halvings = np.zeros((len(self._flags), self._dim + 1), int)
        halvings[self._is_smooth] = cuts[:, None]
        halvings[self._flags] = self._dim * depths[:, None] * (self._rough.smoothness.halving > 0)
        return halvings, layers


def _curve(comm: MPI.Comm, choices: _Choices, prices: np.ndarray, count: int) -> np.ndarray:
    """Return the logarithms of the squared error, the unknowns and the work at each price."""
    sums = comm.allreduce(np.array([choices.at(price, count)[0] for price in prices]))
    logs = np.log(np.clip(sums.T, 1e-300, 1e300))
    # Where two prices give the same choices, interpolation takes the higher.
    return logs + 1e-9 * np.arange(len(prices)) * np.array([[-1], [1], [1]])


def _target(curve: np.ndarray, level_target: LevelTarget) -> float:
    """Return the logarithm of the squared error to aim at."""
    errors, dofs = curve[:2]
    final = np.log(max(level_target.left, 1e-300))
    # Near all that one level can do, each further gain is dear.
    floor = min(errors[-1] + np.log(2), 0.8 * errors[-1])
    most = np.log(level_target.growth * level_target.dofs)
    needed = np.interp(-final, -errors, dofs)
    if final > floor and needed > most:  # A last but one level that is large would be wasted.
        most = min(most, needed - np.log(3))
    return min(max(final, floor, np.interp(most, dofs, errors)), errors[0])


def plan(
    comm: MPI.Comm, known: Known, dim: int, least: int, tops: list[int], level_target: LevelTarget
) -> Plan:
    """Choose among some top degrees, of which the present one is the first. Collective."""
    choices = _Choices(known, dim, np.arange(least, max(tops) + 1), level_target)
    prices = _PRICES / level_target.dofs
    curves = {top: _curve(comm, choices, prices, top - least + 1) for top in tops}
    target = _target(curves[max(tops)], level_target)

    def work(top: int) -> float:
        errors, _, works = curves[top]
        if errors[-1] > target and top < max(tops):
            return np.inf
        return np.exp(np.interp(-target, -errors, works)) + _NEW_TOP[dim] * (top != tops[0])

    top = min(tops, key=work)
    if target > np.log(
        max(level_target.left, 1e-300)
    ):  # Later levels favour degrees over cuts even more.
        top = max(higher for higher in tops if work(higher) <= _FORESIGHT * work(top))
    price = float(np.exp(np.interp(-target, -curves[top][0], np.log(prices))))
    count = top - least + 1
    return Plan(*choices.cuts(price, count), choices.degrees[:count], float(np.exp(target)), price)


def _of_children(
    layout: Layout, parents: Known, corners: np.ndarray, new: np.ndarray
) -> np.ndarray:
    """Return the squared error of each owned cell, given its parent and that one's corners."""
    dim = layout.cell.dim
    mine = layout.corners[: layout.owned]
    share = np.minimum(layout.volume[: layout.owned] / geometry.volume(corners), 1)
    if layout.outline.curves:  # A new vertex may have moved onto its curve.
        share = 2 ** np.round(np.log2(share))
    size = share ** (1 / dim)
    errors = parents.smooth(size, new) * share[:, None]
    rows = np.flatnonzero(parents.singular > 0)
    rough = parents.like(parents.packed()[rows])
    size = size[rows]
    places = pull_back(layout.cell, corners[rows], mine[rows])
    hats = np.concatenate([1 - places.sum(axis=2, keepdims=True), places], axis=2)
    away = np.einsum("cvk,ck->cv", hats, 1.0 * (rough.smoothness.halving == 0)).min(axis=1)
    depth = -np.log2(size)
    each = (rough.branching**-depth)[:, None]
    # A layer's cell that is as large as its distance allows has been cut once less than the tip.
    layer = np.maximum(-np.log2(np.maximum(away, 1e-30)), 1)
    finer = 2.0 ** (-2 * np.maximum(depth - layer, 0)[:, None] * new)
    layers = rough.layer(layer, new) * finer * (share[rows] * 2 ** (dim * layer))[:, None]
    layers *= (rough.branching ** (1 - layer))[:, None] / (2**dim - 1)
    errors[rows] = np.where((away < 0.1 * size)[:, None], rough.tips(depth, new) * each, layers)
    errors[rows] = np.maximum(errors[rows], rough.floor(size, new) * share[rows, None])
    rows = np.flatnonzero(parents.at_ridge)
    stretched = Stretched(parents.like(parents.packed()[rows]))
    errors[rows] = stretched.of_children(corners[rows], mine[rows], share[rows], new)
    return errors


def degrees_of_children(
    layout: Layout, parents: Known, corners: np.ndarray, aim: Plan
) -> np.ndarray:
    """Return the degree of each owned cell of the refined mesh. Collective."""
    errors = _of_children(layout, parents, corners, aim.degrees)
    errors[np.isinf(errors).all(axis=1), -1] = 0
    work = _solving(modes.counts(layout.cell.dim)[aim.degrees])
    low = aim.price / 8
    high = aim.price * 8
    for _ in range(7):
        price = np.sqrt(low * high)
        left = total(layout.comm, _taken(errors, _best(errors, work, price)))
        low, high = (price, high) if left <= aim.left else (low, price)
    return aim.degrees[_best(errors, work, low)]
