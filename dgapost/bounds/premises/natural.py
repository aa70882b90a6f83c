"""The Neumann and Robin boundaries: approximants, and bounds on omega = coefficient + b . n / 2."""

from dataclasses import dataclass, replace

import numpy as np

from dgapost.bounds.premises import doubts
from dgapost.bounds.premises.datum import Deviations, Encloser
from dgapost.bounds.premises.doubts import Doubt
from dgapost.bounds.premises.reaction import NOISE
from dgapost.bounds.premises.revolution import over_weight
from dgapost.calculus.frame import gather
from dgapost.enclosure.taylor import Models
from dgapost.forms.data import Data
from dgapost.problem.model import Level

_NEAR_THE_AXIS = 10
"""Where 2 pi r varies by this factor on a side, the bounds are tighter with 0 for its least."""


@dataclass(frozen=True)
class Natural:
    """Bounds on each owned side. They are 0 on those that have no Neumann or Robin condition.

    Attributes:
        least: omega_F, below omega, or else 0.
        greatest: Above |omega|.
        outflow: Above (b . n)^2 / (4 omega).
        closed: Flags for the sides whose condition is K grad u . n = 0.
        deviations: Those of the approximants for the values, the coefficients and b . n.
        negative: Where omega is proven negative; empty if nowhere.
        doubts: The hypotheses on omega that are not proven.
        dropped: How much of -omega or of |b . n| is taken for 0 on this rank, without 2 pi r.
    """

    least: np.ndarray
    greatest: np.ndarray
    outflow: np.ndarray
    closed: np.ndarray
    deviations: Deviations
    negative: str
    doubts: list[Doubt]
    dropped: float = 0


def _outflow(low: np.ndarray, high: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Bound (b . n)^2 / (4 omega) from the ranges of alpha, alpha + b . n, b . n and omega.

    Both may fall to 0 together. Where alpha >= 0 and alpha + b . n >= 0, omega >= |b . n| / 2.
    """
    bounds = []
    for flow, sign in ((high[2], low[0]), (-low[2], low[1])):
        with np.errstate(all="ignore"):
            plain = np.where(low[3] > noise, flow**2 / (4 * low[3]), np.inf)
        bound = np.where(sign >= -noise, np.fmin(flow / 2, plain), plain)
        bounds.append(np.where(flow > noise, bound, 0))
    return np.maximum(*bounds)


def _unsettled(models: Models) -> np.ndarray:
    low = models.low[:, -4:].T
    high = models.high[:, -4:].T
    noise = NOISE * np.maximum(-low, high).max(axis=0)
    return ((low[3] < -noise) | np.isinf(_outflow(low, high, noise))) & (high[3] > noise)


class NaturalPremise:
    """Encloses the coefficients of all Neumann and Robin conditions, and b . n there.

    Attributes:
        flow: b . n.
        coefficients: The coefficient on each part.
    """

    def __init__(self, encloser: Encloser, data: Data) -> None:
        self._encloser = encloser
        self._data = data
        self.flow = encloser.datum("equation.velocity", data.normal_velocity, coefficient=True)
        self.coefficients = {}
        self._terms = {}
        self._ranges = {}
        self._closed = {}
        for condition in data.natural:
            key = f"boundary.{condition.name}"
            part = condition.part
            alpha = condition.coefficient
            self.coefficients[part] = encloser.datum(key, alpha, coefficient=True)
            flow = data.normal_velocity
            omega = data.boundary_weight(condition)
            self._terms[part] = alpha, alpha + flow, flow, omega
            self._ranges[part] = [encloser.trace(key, term)[0] for term in self._terms[part]]
            self._ranges[part] = over_weight(encloser, self._ranges[part])
            given = {*self.coefficients[part].slots, *encloser.trace(key, condition.value)}
            self._closed[part] = given == {encloser.tape.zero}

    def enclose(self, level: Level, speed: np.ndarray) -> tuple[Level, Natural]:
        """Return a level with the approximants, and the bounds. ``speed`` >= |b|. Collective."""
        least, greatest, outflow = np.zeros((3, level.layout.owned * len(level.cell.facets)))
        result = Natural(least, greatest, outflow, np.zeros(len(least), bool), {}, "", [])
        for condition in self._data.natural:
            result.closed[level.sides[condition.part]] = self._closed[condition.part]
            level, result = self._with_part(level, condition.part, speed, result)
        return level, result

    def _with_part(
        self, level: Level, part: int, speed: np.ndarray, natural: Natural
    ) -> tuple[Level, Natural]:
        layout = level.layout
        sides = level.sides[part]
        alpha = self.coefficients[part]
        root = np.arange(len(sides))
        key = alpha.key
        if alpha.constant and self.flow.constant:
            program = self._encloser.model.program(("constant terms", part), *self._terms[part])
            low = high = np.vstack(gather(p.run(program) for p in level.on_sides(0, sides)))
        else:
            data = [alpha, self.flow]
            ranges = self._ranges[part]
            enclosed = self._encloser.enclose(
                level, key, data, ranges, part=part, unsettled=_unsettled
            )
            leaves = enclosed.enclosure.leaves
            low = leaves.models.low[:, -4:].T
            high = leaves.models.high[:, -4:].T
            root = leaves.pieces.root
            approximants = enclosed.weights(alpha) | enclosed.approximants(self.flow)
            level = enclosed.bind(approximants)
            natural.deviations.update(enclosed.deviations(approximants))
            natural.doubts.extend(enclosed.unbounded(f"the coefficient of {key}"))

        cells = layout.split(sides)[0][root]
        noise = NOISE * speed[cells] / level.geometry.weight.range(layout.corners[cells])[1]
        noise = np.minimum(noise, np.maximum(-low, high)[2])  # It is all in b . n.
        outflow = _outflow(low, high, noise)
        flows = np.array([high[2], -low[2], np.minimum(-low[3], noise)])
        dropped = np.where(flows <= noise, flows, 0).max(initial=natural.dropped)
        natural = replace(natural, dropped=dropped)
        natural.least[sides] = np.inf
        np.minimum.at(natural.least, sides[root], np.where(low[3] > noise, low[3], 0))
        np.maximum.at(
            natural.greatest, sides[root], np.nan_to_num(np.maximum(-low, high)[3], posinf=0)
        )
        np.maximum.at(natural.outflow, sides[root], np.nan_to_num(outflow, posinf=0))
        # In a body of revolution the ranges are those without the factor 2 pi r.
        lightest, heaviest = level.geometry.weight.range(layout.side_corners(sides))
        natural.least[sides] *= np.where(lightest > heaviest / _NEAR_THE_AXIS, lightest, 0)
        natural.greatest[sides] *= heaviest
        natural.outflow[sides] *= heaviest

        below = doubts.flagged(layout, cells[high[3] < -noise])
        maybe_below = doubts.flagged(layout, cells[low[3] < -noise])
        weightless = doubts.flagged(layout, cells[np.isinf(outflow)])
        vanishing = doubts.flagged(layout, cells[np.isinf(outflow) & (high[3] <= noise)])
        subject = "coefficient + b . n / 2"
        place = f"on {key}, near {{where}}"
        if negative := doubts.final(layout, below, f"{subject} is negative {place}"):
            return level, replace(
                natural, negative=negative[0].reason, doubts=natural.doubts + negative
            )
        reason = f"{subject} cannot be shown to be at least 0 {place}"
        natural.doubts.extend(doubts.curable(layout, maybe_below, reason))
        reason = f"{subject} vanishes where b . n does not, {place}"
        natural.doubts.extend(
            doubts.final(layout, vanishing, reason) or doubts.curable(layout, weightless, reason)
        )
        return level, natural
