"""From bounds on the data of a body of revolution to those on w = 2 pi r times them.

See "Bodies of revolution" in docs/mathematics.md.
"""

import math
from dataclasses import replace

import numpy as np
import ufl

from dgapost.bounds.premises import doubts
from dgapost.bounds.premises.datum import Enclosed, Encloser
from dgapost.bounds.premises.diffusion import Diffusion
from dgapost.bounds.premises.doubts import Doubt
from dgapost.enclosure.approximant import Deviation
from dgapost.enclosure.identities import simplified
from dgapost.enclosure.tape import SWITCHES, Tape
from dgapost.geometry.constants import effective_weight, near_axis
from dgapost.geometry.weight import weight_of
from dgapost.mesh.domain import Layout


def _without_factor(tape: Tape, slot: int, factor: int) -> int | None:
    """Return a slot over a factor that it is written with, or None."""
    name = tape.steps[slot][0]
    operands = tape.operands(slot)
    if slot in (factor, tape.zero):
        return tape.one if slot == factor else slot
    if name in ("mul", "square"):
        for one, other in ((operands[0], operands[-1]), (operands[-1], operands[0])):
            if (rest := _without_factor(tape, one, factor)) is not None:
                return tape.multiply(rest, other)
    if name == "add" or name in SWITCHES:
        kept = operands[: name != "add"]
        quotients = [_without_factor(tape, term, factor) for term in operands[len(kept) :]]
        if any(rest is not None for rest in quotients):
            terms = (
                tape.divide(term, factor) if rest is None else rest
                for term, rest in zip(operands[len(kept) :], quotients)
            )
            return tape.rebuilt(name, *kept, *terms)
    return None


def over_weight(encloser: Encloser, slots: list[int]) -> list[int]:
    """Return the slots of some formulas over w. The radius is cancelled where it is a factor."""
    tape = encloser.tape
    (weight,) = encloser.tracer(ufl.as_ufl(encloser.model.stated.revolution))
    if weight == tape.one:
        return slots
    (radius,) = encloser.tracer(encloser.symbols.x[0])

    def quotient(slot: int) -> int:
        name, *operands = tape.steps[slot]
        if name == "mul" and weight in operands:
            return operands[operands[0] == weight]
        rest = _without_factor(tape, slot, radius)
        rest = simplified(tape, tape.divide(slot, radius) if rest is None else rest)
        return tape.scale(1 / (2 * math.pi), rest)

    return list(map(quotient, slots))


def weight_range(layout: Layout, corners: np.ndarray) -> np.ndarray:
    """Return the least and the greatest w on some simplices."""
    return weight_of(layout).range(corners)


def weighted_diffusion(layout: Layout, bounds: Diffusion) -> Diffusion:
    """Return the bounds on w K, given those on K."""
    greatest = weight_of(layout).range()[1]
    return replace(
        bounds,
        least=bounds.least * effective_weight(layout),
        greatest=bounds.greatest * greatest,
        largest_miss=bounds.largest_miss * greatest,
        mean_miss=bounds.mean_miss * greatest,
        largest_relative_miss=bounds.largest_relative_miss * np.sqrt(greatest),
        relative_miss=bounds.relative_miss * np.sqrt(greatest),
        unweighted=bounds.least,
    )


def _pole_norms(enclosed: Enclosed, output: int) -> np.ndarray:
    """Bound the rms of a pole on each side, or that of (w / max w)^(1/4) times it on each cell."""
    enclosure = enclosed.enclosure
    simplices = enclosed.simplices
    layout = enclosed.level.layout
    leaves = enclosure.leaves
    models = enclosure.leaves.models
    norms = leaves.rest_norm(2)[:, output]
    if simplices.dim == layout.cell.dim:
        weights = layout.revolution(simplices.physical(leaves.pieces))
        singular = (models.singular[:, None] >> np.arange(simplices.dim + 1)) & 1
        # If a piece's singular vertices lie on the axis, w is at most t times its maximum there.
        on_axis = (models.singular > 0) & ~(weights * singular).any(axis=1)
        tamed = replace(models, exponent=models.exponent + on_axis[:, None] / 4)
        greatest = weight_of(layout).range()[1]
        shares = weights.max(axis=1) / greatest[simplices.cells[leaves.pieces.root]]
        norms = replace(leaves, models=tamed).rest_norm(2)[:, output] * shares**0.25
    with np.errstate(over="ignore"):  # Infinity is a bound too.
        return np.sqrt(enclosure.mean(np.where(models.exponent[:, output] < 0, norms, 0) ** 2))


def poles_near_axis(
    enclosed: Enclosed, output: int, deviation: Deviation, key: str
) -> tuple[Deviation, list[Doubt]]:
    """Measure a load's pole as the cells near the axis need it, or doubt them. Collective."""
    layout = enclosed.level.layout
    cells = enclosed.simplices.cells
    if not layout.outline.axisymmetric:
        return deviation, []
    near = near_axis(layout)[cells]
    norms = _pole_norms(enclosed, output)
    cells, near, norms = (values[enclosed.position] for values in (cells, near, norms))
    known = np.isfinite(norms)
    pole = np.maximum(deviation.pole, np.where(near & known, norms, 0))
    reason = f"{key} cannot be shown to be integrable enough by the axis, near {{where}}"
    in_doubt = doubts.curable(layout, doubts.flagged(layout, cells[near & ~known]), reason)
    return replace(deviation, pole=pole), in_doubt
