"""Which side's value is meant, where a contact gives u two."""

from typing import Any

import numpy as np
import ufl

from dgapost.errors import InputError, place
from dgapost.forms.data import DIRICHLET
from dgapost.mesh import locate
from dgapost.mesh.domain import layout_of
from dgapost.parallel import anywhere, largest
from dgapost.problem.model import Level
from dgapost.problem.rewrite import may_jump, one_sided
from dgapost.roundoff import ROUND_OFF

_INWARDS = 1e-9
"""A node moves by this share towards its side's centre: just enough to outweigh round-off."""


def from_within(level: Level, value: Any) -> tuple[Level, Any]:
    """Decide a Dirichlet datum's conditions just inside each side.

    The datum may jump where a contact ends, and each side's node there has its own value.
    """
    if level.contact_facets is None or not may_jump(value):
        return level, value
    sides = level.sides[DIRICHLET]
    centre = [level.symbols.field(("side centre", axis)) for axis in range(level.cell.dim)]
    for symbol, values in zip(centre, level.layout.side_corners(sides).mean(axis=1).T):
        level = level.with_on_sides(symbol, sides, values[:, None])
    return level, one_sided(value, level.symbols.x, ufl.as_vector(centre), _INWARDS)


def require_off_contacts(label: str, star: locate.Star, first: Level) -> None:
    """Refuse a point on a contact. Collective."""
    sides = locate.sides_at(first.layout, star)
    # The level's view of the mesh is cut along the contacts and the interior Dirichlet facets.
    cut = first.layout.twin[sides] != layout_of(first.domain).twin[sides]
    if anywhere(first.comm, cut & ~np.isin(sides, first.sides[DIRICHLET])):
        raise InputError(
            f"{label}: {place(star.point)} lies on a contact, where u has two values. "
            "Move it a little to one side."
        )


def on_seen_side(level: Level, values: np.ndarray, seen: float | None, terms: int) -> np.ndarray:
    """Flag those of the cells at a point that count, given the function's values there.

    On a contact they are those of the side that has the value ``seen``, to the round-off of a sum
    of so many terms. Collective.
    """
    if seen is None or level.contact_facets is None:
        return np.ones(len(values), bool)
    gaps = np.abs(values - seen)
    nearest = -largest(level.comm, -gaps)
    return gaps <= nearest + terms * ROUND_OFF * abs(seen)
