"""The value of u at a point."""

import numpy as np
import ufl

from dgapost.bounds.premises.model import EnclosedModel
from dgapost.errors import InputError, place
from dgapost.forms.data import DIRICHLET
from dgapost.goals.functionals import Functional, Writer, in_part, near
from dgapost.mesh import locate
from dgapost.mesh.domain import layout_of
from dgapost.methods.nodes import dirichlet_values
from dgapost.parallel import anywhere
from dgapost.problem.model import Level
from dgapost.problem.neighbourhood import Fundamental

LEAST_ROOM = 1e-4
"""A ball that is smaller than this share of the first mesh's cells is not worth resolving."""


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


def point_value(model: EnclosedModel, key: str, x: np.ndarray, first: Level) -> Functional:
    """Return the value at a point of the domain, with weights if there is room. Collective."""
    writer, layout = Writer(model, key), first.layout
    result, star = writer.functional, locate.owned_star(layout, x)
    sides, whole = locate.sides_at(layout, star), layout_of(first.domain)
    held = np.isin(sides, first.sides[DIRICHLET])
    if first.gaps is not None and anywhere(
        first.comm, first.gaps.value[layout.split(sides[held])[0]]
    ):
        # Whether the point lies on the true curve is not known.
        result.constant, result.point = singular_value(model, f"{key}.point", x), x
        return result
    if anywhere(first.comm, held):
        values = dirichlet_values(model, first, star)
        if np.ptp(values) > 1e-9 * np.abs(values).max() + 1e-14:
            raise InputError(f"{key}.point: the Dirichlet data jump at {place(x)}.")
        result.constant, result.held = float(values.min()), x
        return result
    if anywhere(first.comm, layout.twin[sides] != whole.twin[sides]):
        raise InputError(
            f"{key}.point: {place(x)} lies on a contact, where u has two values. "
            "Move it a little to one side."
        )
    result.constant = singular_value(model, f"{key}.point", x)
    psi = model.neighbourhoods(first).fundamental(x)
    if psi is None or psi.room < LEAST_ROOM:
        result.point = x
    else:
        _from_green(writer, psi)
    return result
