"""The ever smaller plans that an hp run tries, if the level that it wants would not fit."""

import math
from dataclasses import dataclass, replace

from dgapost.adapt.hp.planning import LevelTarget

_GROWTHS = (3.0, 2.0, 1.5, 1.25)
"""The factors on the unknowns that are tried. A level that grows by less is not worth its time."""


@dataclass(frozen=True)
class Restraint:
    """What a plan may not exceed.

    Attributes:
        growth: The factor by which the unknowns may grow.
        may_rise: Whether the top degree may, which costs memory in all cells.
    """

    growth: float = math.inf
    may_rise: bool = True

    def target(self, wanted: LevelTarget) -> LevelTarget:
        """Return the target within this restraint."""
        return replace(wanted, growth=min(wanted.growth, self.growth))

    def tops(self, wanted: list[int]) -> list[int]:
        """Return those that are allowed of some top degrees, of which the first is the present."""
        return [top for top in wanted if self.may_rise or top <= wanted[0]]


RESTRAINTS = tuple(Restraint(growth, rise) for growth in _GROWTHS for rise in (True, False))


def note(short: str) -> str:
    """Say why a level is smaller, given what the wanted one lacks."""
    return f"This level is smaller than planned, since that would have needed {short}."
