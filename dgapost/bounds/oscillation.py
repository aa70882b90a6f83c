"""``oscillation``: the action of a density, in the cells or on a Neumann or Robin boundary.

(r, v) is split as (r, v - v_T) plus v_T times the integral of r. The first part is local. The
second acts globally, and is passed on to ``means``.
"""

from dataclasses import dataclass, replace

import numpy as np

from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.integrals import Spread, in_cells
from dgapost.bounds.missed import Missed
from dgapost.problem.model import Level


@dataclass(frozen=True)
class Action:
    """A functional is at most the sum over the owned cells of

    local |||v|||_T + signed v_T + unsigned |v_T|.
    """

    local: np.ndarray
    signed: np.ndarray
    unsigned: np.ndarray

    @staticmethod
    def none(level: Level) -> "Action":
        """Return the action of 0."""
        return Action(*np.zeros((3, level.layout.owned)))

    def __add__(self, other: "Action") -> "Action":
        return Action(*map(np.add, vars(self).values(), vars(other).values()))


def cell_action(level: Level, cutoffs: Cutoffs, r: Spread, tail: np.ndarray) -> Action:
    """Return the action of a polynomial and of a ``tail`` that is orthogonal to it.

    Where the reaction dominates, m_T covers the mean too.
    """
    norm = np.hypot(np.where(cutoffs.reactive, r.norm, r.fluctuation), tail)
    return replace(
        Action.none(level),
        local=cutoffs.polynomial(norm, r.degree),
        signed=np.where(cutoffs.reactive, 0, r.mean * r.measure),
    )


def _by_omega(norm: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Bound (r, v)_F / |||v|||_T by the L2 norm of r. The bound is infinite where omega is 0."""
    return np.divide(norm, np.sqrt(omega), out=np.full(len(norm), np.inf), where=omega > 0)


def natural_action(
    level: Level, cutoffs: Cutoffs, r: Spread, part: int, omega: np.ndarray
) -> tuple[Action, np.ndarray]:
    """Return the action of a polynomial on a part, less the means that ``omega`` absorbs.

    Those come second, as the signed norms of mean / omega on the sides. Where omega is large the
    action covers all of the polynomial.
    """
    absorbs = omega > 0
    sides = level.sides[part]
    local = cutoffs.polynomial(np.where(absorbs, r.fluctuation, r.norm), r.degree, sides)
    whole = _by_omega(r.norm, omega)
    terms = (
        np.minimum(local, whole),
        np.where(absorbs, 0, r.mean * r.measure),
        0 * local,
    )
    absorbed = r.mean * np.sqrt(r.measure / np.where(absorbs & (local <= whole), omega, np.inf))
    return Action(*(in_cells(level, part, values) for values in terms)), absorbed


def missed_action(
    level: Level,
    cutoffs: Cutoffs,
    e: Missed,
    part: int | None = None,
    omega: np.ndarray | None = None,
) -> Action:
    """Return the action of what a density misses, in the cells or on a part, but for its tail.

    A large ``omega`` on the part's sides absorbs all of it.
    """
    sides = None if part is None else level.sides[part]
    local = cutoffs.function(e.norm, e.largest, sides) + cutoffs.pole(e.pole, sides)
    unsigned = e.integral
    if part is None:
        unsigned = np.where(cutoffs.reactive & (e.pole == 0), 0, unsigned)
    if omega is not None:
        whole = np.where(e.pole == 0, _by_omega(e.norm, omega), np.inf)
        unsigned = np.where(whole < local, 0, unsigned)
        local = np.minimum(whole, local)
    return replace(
        Action.none(level),
        local=in_cells(level, part, local),
        unsigned=in_cells(level, part, unsigned),
    )
