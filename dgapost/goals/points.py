"""The value of u at a point."""

from collections.abc import Sequence

import numpy as np
import ufl

from dgapost.bounds.premises.model import EnclosedModel
from dgapost.errors import InputError, place
from dgapost.forms.data import DIRICHLET
from dgapost.goals.functionals import Functional, Writer, in_part, near
from dgapost.mesh import locate
from dgapost.mesh.domain import layout_of
from dgapost.methods.nodes import dirichlet_ranges
from dgapost.parallel import anywhere
from dgapost.problem.model import Level
from dgapost.problem.neighbourhood import Fundamental
from dgapost.problem.walls import is_guessed

LEAST_ROOM = 1e-4
"""A ball that is smaller than this share of the first mesh's cells is not worth resolving."""

_PLAIN_JUMP = 1e-9
"""Data that differ by this share of their size are refused. A smaller difference is a doubt."""


def _from_green(writer: Writer, psi: Fundamental) -> None:
    """Write Green's identity with psi. The value is the sum of these, with psi on each right side:

    (f, .) + (value, .)_N + (u, div(K grad .) + div(b .) - c .) - (u, (coefficient + b . n) .)_N
    """
    data, result = writer.model.physical, writer.functional
    cells = near(lambda level: level.owned, False, psi.radial)
    sides = near(lambda level: level.layout.boundary_sides, True, psi.radial)
    weight = psi.diffusion + psi.convection + (data.divergence - data.reaction) * psi.value
    writer.add(result.weights, weight, cells, False)
    writer.add(result.offsets, data.source * psi.value, cells, False)
    for condition in data.natural:
        rows, exchange = (
            in_part(sides, condition.part),
            condition.coefficient + data.normal_velocity,
        )
        writer.add(result.weights, -ufl.as_ufl(exchange) * psi.value, rows, True)
        writer.add(result.offsets, condition.value * psi.value, rows, True)


def singular_value(model: EnclosedModel, key: str, x: np.ndarray) -> float:
    """Return what the point sources add to the regular part."""
    for radial in (source.psi.radial for source in model.sources):
        if radial.dimension > 1 and radial.squares(x) < 1e-20:
            raise InputError(f"{key}: u is infinite at {place(x)}, where a point source lies.")
    return sum(float(source.psi.radial.values(x)) for source in model.sources)


def _may_be_off_the_curve(first: Level, cells: np.ndarray) -> bool:
    """Tell whether the true boundary is not shown to be that of some cells. Collective."""
    if first.gaps is None:
        return False
    unsure = np.any([first.gaps.value > 0, *first.gaps.unproven.values()], axis=0)
    return anywhere(first.comm, unsure[cells])


def _from_data(result: Functional, model: EnclosedModel, first: Level, star: locate.Star) -> None:
    """Write the value of the Dirichlet data, as all sides at the point give it. Collective."""
    found, where = dirichlet_ranges(model, first, star), place(star.point)
    apart = found.low.max() - found.high.min()
    if apart > _PLAIN_JUMP * np.abs(found.value).max():
        raise InputError(f"{result.key}.point: the Dirichlet data jump at {where}.")
    result.constant, result.held = float(found.value.min()), star.point
    result.half = float(found.high.max() - found.low.min())
    if found.jumps.any() or not (apart <= 0 and np.isfinite(result.half)):
        result.reasons.append(f"the Dirichlet data may jump at the point, near {where}")
    if not np.isfinite(result.half):
        result.half = abs(result.constant)


def point_value(
    model: EnclosedModel, key: str, x: np.ndarray, first: Level, reasons: Sequence[str] = ()
) -> Functional:
    """Return the value at a point of the domain, with weights if there is room. Collective.

    ``reasons`` says why that is not the point that was asked for.
    """
    writer, layout = Writer(model, key), first.layout
    result, star = writer.functional, locate.owned_star(layout, x)
    result.reasons += reasons
    sides, whole = locate.sides_at(layout, star), layout_of(first.domain)
    held = np.isin(sides, first.sides[DIRICHLET])
    if _may_be_off_the_curve(first, layout.split(sides[held])[0]):
        result.constant, result.point = singular_value(model, f"{key}.point", x), x
        result.no_ball = "the point is not shown to lie on the true curve"
        return result
    if anywhere(first.comm, held):
        if anywhere(first.comm, ~locate.lies_off(layout, x, sides[held])):
            _from_data(result, model, first, star)
        else:  # A film may lie between the point and the wall.
            result.constant, result.point = singular_value(model, f"{key}.point", x), x
            result.no_ball = "the point lies beside a Dirichlet boundary, and too near for a ball"
        return result
    if anywhere(first.comm, layout.twin[sides] != whole.twin[sides]):
        raise InputError(
            f"{key}.point: {place(x)} lies on a contact, where u has two values. "
            "Move it a little to one side."
        )
    result.constant = singular_value(model, f"{key}.point", x)
    if not locate.is_distinct(layout, x):
        result.point, result.no_ball = x, "round-off hides whether the point lies on a facet"
        return result
    psi = model.neighbourhoods(first).fundamental(x)
    if isinstance(psi, str) or psi.room < LEAST_ROOM:
        result.point, result.no_ball = x, psi if isinstance(psi, str) else psi.limit
        return result
    _from_green(writer, psi)
    if is_guessed(first.gaps):
        result.balls.append(psi.radial)
    return result
