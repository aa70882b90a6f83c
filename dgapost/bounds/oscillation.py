"""``oscillation``: the action of a density, in the cells or on a Neumann or Robin boundary.

(r, v) is split as (r, v - v_T) plus v_T times the integral of r. The first part is local. The
second acts globally, and is passed on to ``means``.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.integrals import Spread, in_cells
from dgapost.bounds.missed import missed
from dgapost.bounds.premises.model import Premises
from dgapost.problem.model import Level


@dataclass(frozen=True)
class Action:
    """A functional is at most the sum over the owned cells of

    local |||v|||_T + signed v_T + unsigned |v_T| + absorbed^(1/2) |omega^(1/2) v|_(Robin facets).
    """

    local: np.ndarray
    signed: np.ndarray
    unsigned: np.ndarray
    absorbed: np.ndarray

    @staticmethod
    def none(level: Level) -> "Action":
        """Return the action of 0."""
        return Action(*np.zeros((4, level.layout.owned)))

    def __add__(self, other: "Action") -> "Action":
        return Action(*map(np.add, vars(self).values(), vars(other).values()))


def cell_action(level: Level, cutoffs: Cutoffs, r: Spread) -> Action:
    """Return the action of a polynomial. Where the reaction dominates, m_T covers its mean too."""
    norm = np.where(cutoffs.reactive, r.norm, r.fluctuation)
    return replace(
        Action.none(level),
        local=cutoffs.polynomial(norm, r.degree),
        signed=np.where(cutoffs.reactive, 0, r.mean * r.measure),
    )


def natural_action(
    level: Level, cutoffs: Cutoffs, r: Spread, part: int, omega: np.ndarray
) -> Action:
    """Return the action of a polynomial on a part. A positive ``omega`` absorbs its mean there."""
    absorbs, sides = omega > 0, level.sides[part]
    local = cutoffs.polynomial(np.where(absorbs, r.fluctuation, r.norm), r.degree, sides)
    terms = (
        local,
        np.where(absorbs, 0, r.mean * r.measure),
        0 * local,
        r.measure * r.mean**2 / np.where(absorbs, omega, np.inf),
    )
    return Action(*(in_cells(level, part, values) for values in terms))


def missed_action(
    level: Level,
    premises: Premises,
    cutoffs: Cutoffs,
    key: Hashable,
    density: Callable[[], Any],
    part: int | None = None,
) -> Action:
    """Return the action of what a density misses, in the cells or on a part."""
    e, sides = (
        missed(level, premises, key, density, part),
        None if part is None else level.sides[part],
    )
    local = cutoffs.function(e.norm, e.largest, sides) + cutoffs.pole(e.pole, sides)
    unsigned = e.integral
    if part is None:
        unsigned = np.where(cutoffs.reactive & (e.pole == 0), 0, unsigned)
    return replace(
        Action.none(level),
        local=in_cells(level, part, local),
        unsigned=in_cells(level, part, unsigned),
    )
