"""A goal's value under convection, where the middle of its interval may be far off."""

from typing import Any

import numpy as np

from dgapost.bounds.integrals import integrals
from dgapost.forms.data import Condition
from dgapost.goals.result import Interval
from dgapost.methods.scheme import Solution
from dgapost.parallel import total
from dgapost.problem.model import Level

FAR_WIDER = 10
"""An interval that is so many times a goal's likely error says little of its value."""


def discrete_value(
    solution: Solution, level: Level, in_cells: Any, on_sides: Any, through: Any
) -> float:
    """Return a goal at the discrete solution, without its offsets. Collective.

    ``level`` has the goal's weights. ``through`` is 1 on the sides whose outflow counts.
    """
    scheme = solution.scheme
    data = scheme.data
    u = scheme.u
    level = solution.level.joined(level)

    def density(condition: Condition) -> Any:
        if not condition.dirichlet:
            return on_sides * u + through * (condition.coefficient * u - condition.value)
        # The weight holds b . n already.
        flow = scheme.outflow(condition)
        conducted = -data.normal_flux(u) if flow is None else flow - data.normal_velocity * u
        return on_sides * u + through * conducted

    program = level.symbols.program(("discrete goal", in_cells), lambda: [in_cells * u])
    sums = [integrals(level, program)[0]]
    for condition in data.conditions:
        key = "discrete goal", on_sides, condition.part
        program = level.symbols.program(key, lambda c=condition: [density(c)])  # type: ignore[misc]
        sums += level.over_sides(program, 2 * scheme.quadrature, level.sides[condition.part])
    return total(level.comm, np.concatenate(sums))


def shown_estimate(
    discrete: float | None, lower: float, upper: float, before: Interval | None
) -> float | None:
    """Return a goal's discrete value if that says more than the middle of its interval.

    Convection widens an interval far beyond the error, and its middle is as uncertain. The distance
    from the level ``before``, or from the middle if that is nearer, stands for the likely error.
    """
    if discrete is None or not lower < discrete < upper:
        return None
    if before is None:
        return discrete
    last = before.value if before.estimate is None else before.estimate
    likely = min(abs(discrete - last), abs(discrete - (lower + upper) / 2))
    return discrete if upper - lower > FAR_WIDER * likely else None
