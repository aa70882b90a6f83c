"""Refuse sizes whose squares would overflow or underflow. No bound could be trusted with them."""

from typing import Any

import numpy as np

from dgapost.calculus import rules
from dgapost.contact import conductance
from dgapost.errors import InputError
from dgapost.parallel import largest
from dgapost.problem.model import Level, Model

LEAST, MOST = 1e-100, 1e100
"""Squares of these, and of their round-off, times the measure of a small cell are still numbers."""

_ADVICE = f"Sizes must lie between {LEAST:g} and {MOST:g}. Choose other units."


class TooSmall(InputError):
    """A size is below ``LEAST``, as it may be on a level that has yet to find a narrow load."""


def _refusal(subject: str, size: float) -> InputError:
    if size == 0:
        return TooSmall(f"{subject} is too small to compute with. {_ADVICE}")
    if not np.isfinite(size):
        return InputError(f"{subject} is too large to compute with. {_ADVICE}")
    kind = TooSmall if size < LEAST else InputError
    return kind(f"{subject} has the size {size:.0e}. {_ADVICE}")


def _size(model: Model, level: Level, key: Any, expression: Any, part: int | None) -> float:
    """Return the largest finite entry of an expression at a few points. Collective."""
    program = model.program(("size of", key, part), expression)
    if part is None:
        batches = level.in_cells(rules.cell_rule(level.cell, 2))
    else:
        batches = level.on_sides(2, level.sides[part])
    with np.errstate(all="ignore"):
        sizes = (np.abs(points.run(program)[0]) for points in batches)
        finite = [values[np.isfinite(values)].max(initial=0) for values in sizes]
    return largest(level.comm, np.array(finite, float))


def _loads(model: Model, level: Level) -> dict[str, float]:
    """Return the sizes of the data that drive u, as the scheme has them. Collective."""
    data = model.data
    sizes = {"equation.source": _size(model, level, "source", data.source, None)}
    for condition in data.conditions:
        size = _size(model, level, "value", condition.value, condition.part)
        sizes[f"boundary.{condition.name}"] = size
    return sizes


def _coefficients(level: Level) -> dict[str, float]:
    """Return the sizes of K, b and c. Collective."""
    return {
        "equation.diffusion": largest(level.comm, level.spectrum.largest),
        "equation.velocity": largest(level.comm, level.speed),
        "equation.reaction": largest(level.comm, level.reaction_max),
    }


def _extent(level: Level) -> float:
    layout = level.layout
    comm = level.comm
    spans = (largest(comm, x) + largest(comm, -x) for x in layout.centre.T)
    return max(*spans, largest(comm, layout.diameter))


def require_moderate_loads(model: Model, level: Level) -> None:
    """Refuse a source or boundary data that are too large. Collective."""
    for key, size in _loads(model, level).items():
        if size > MOST:
            raise _refusal(key, size)


def require_moderate_data(model: Model, level: Level) -> None:
    """Refuse a datum that is too large, and a diffusion that is too small. Collective."""
    require_moderate_loads(model, level)
    coefficients = _coefficients(level)
    for key, size in coefficients.items():
        if size > MOST:
            raise _refusal(key, size)
    exchanges = {f"boundary.{c.name}": (c.coefficient, c.part) for c in model.data.natural}
    for key, (coefficient, part) in exchanges.items():
        if (size := _size(model, level, "coefficient", coefficient, part)) > MOST:
            raise _refusal(f"the coefficient of {key}", size)
    for name, size in conductance.sizes(level, level.conductances).items():
        if not LEAST <= size <= MOST:
            raise _refusal(name, size)
    if 0 < (diffusion := coefficients["equation.diffusion"]) < LEAST:
        raise _refusal("equation.diffusion", diffusion)


def _least_diffusion(level: Level) -> float:
    """Return the least of the cells' diffusions that are not 0. Collective."""
    sizes = level.spectrum.largest if level.premises is None else level.premises.diffusion.least
    return -largest(level.comm, -sizes[sizes > 0])


def require_moderate_solution(model: Model, level: Level, u: Any, subject: str) -> None:
    """Refuse a function whose values, flux, source or flows are out of range. Collective.

    A load may be as small as it likes beside another that is not.
    """
    size = largest(level.comm, np.nan_to_num(np.abs(level.values[u]), nan=np.inf, posinf=np.inf))
    if size == 0:
        deviations = level.premises.deviations.values() if level.premises else ()
        missed = largest(
            level.comm, np.array([e.largest.max(initial=0) for e in deviations] + [0.0])
        )
        if 0 < max(missed, *_loads(model, level).values()) < LEAST:
            raise _refusal(subject, size)
        return
    if not LEAST <= size <= MOST:
        raise _refusal(subject, size)
    extent = _extent(level)
    diffusion, speed, reaction = _coefficients(level).values()
    flux = size * (diffusion / extent + speed + reaction * extent)
    if not flux:  # A law with no diffusion
        return
    derived = {
        "flux": flux,
        "flux's divergence": flux / extent,
        "total flow": flux * extent ** (level.cell.dim - 1),
    }
    for name, value in derived.items():
        if not LEAST <= value <= MOST:
            raise _refusal(f"the {name} of {subject}", value)
    if (weakest := size * _least_diffusion(level) / extent) < LEAST:
        raise _refusal(f"where the diffusion is least, the flux of {subject}", weakest)


def too_small(model: Model, level: Level, u: Any) -> TooSmall | None:
    """Refuse a solution that is too large, and return the error for a small one. Collective."""
    try:
        require_moderate_solution(model, level, u, "the solution")
    except TooSmall as error:
        return error.with_traceback(None)
    return None
