"""Which side's value is meant, where a contact gives u two."""

from typing import Any

import ufl

from dgapost.forms.data import DIRICHLET
from dgapost.problem.model import Level
from dgapost.problem.rewrite import may_jump, one_sided

_INWARDS = 1e-9
"""A node moves by this share towards its side's centre: just enough to outweigh round-off."""


def from_within(level: Level, value: Any) -> tuple[Level, Any]:
    """Decide a Dirichlet datum's conditions just inside each side.

    The datum may jump where a contact ends, and each side's node there has its own value.
    """
    if level.joints is None or not may_jump(value):
        return level, value
    sides = level.sides[DIRICHLET]
    centre = [level.symbols.field(("side centre", axis)) for axis in range(level.cell.dim)]
    for symbol, values in zip(centre, level.layout.side_corners(sides).mean(axis=1).T):
        level = level.with_on_sides(symbol, sides, values[:, None])
    return level, one_sided(value, level.symbols.x, ufl.as_vector(centre), _INWARDS)
