"""The hypotheses of the estimators that can be checked before a solve."""

from typing import Any

import numpy as np
import ufl

from dgapost.calculus.frame import gather
from dgapost.methods.scheme import Scheme
from dgapost.parallel import anywhere, largest
from dgapost.problem import survey
from dgapost.problem.model import Level
from dgapost.problem.rewrite import spatial_conditions


def unguaranteed(reason: str) -> str:
    """Word the reason why a bound is not guaranteed."""
    return f"The bound is not guaranteed: {reason}."


def outside(reason: str) -> str:
    """Word the reason why an estimate is outside its theory."""
    return f"The estimate is outside its hypotheses: {reason}."


def constant_diffusion(level: Level) -> bool:
    """Tell whether K is one scalar on the whole domain. Collective."""
    high, low = (
        largest(level.comm, level.spectrum.largest),
        -largest(level.comm, -level.spectrum.smallest),
    )
    return high <= (1 + 1e-12) * low


def cut_cells(scheme: Scheme, level: Level, key: str, expression: Any) -> np.ndarray:
    """Flag the owned cells within which a condition in the expression changes."""
    conditions = scheme.symbols.once(("conditions", key), lambda: spatial_conditions(expression))
    if not conditions:
        return np.zeros(level.layout.owned, bool)
    program = scheme.symbols.program(
        ("cuts", key), lambda: [ufl.conditional(c, 1, 0) for c in conditions]
    )
    low, high = survey.extremes(level, program)
    return (low != high).any(axis=0)[: level.layout.owned]


def _velocity_jumps(scheme: Scheme, level: Level) -> bool:
    data, layout = scheme.data, level.layout
    jumps = cut_cells(scheme, level, "velocity", data.velocity).any()
    if ufl.algorithms.extract_coefficients(data.velocity):  # Only fields have two sides.
        program = scheme.model.program("velocity jump", ufl.jump(data.velocity, data.normal))
        for points, other in level.across(scheme.operator_quadrature, layout.interior_sides):
            speed = level.speed[points.cells] + level.speed[other.cells]
            jumps |= (np.abs(points.run(program, other)[0]) > 1e-12 * speed).any()
    return anywhere(level.comm, jumps)


def _weightless_inflow(scheme: Scheme, level: Level) -> bool:
    data, found = scheme.data, False
    for condition in data.natural:
        terms = data.boundary_weight(condition), data.normal_velocity
        program, sides = (
            scheme.model.program(("inflow", condition.part), *terms),
            level.sides[condition.part],
        )
        rho, flow = gather(p.run(program) for p in level.on_sides(scheme.quadrature, sides))
        noise = 1e-12 * level.speed[level.layout.split(sides)[0]]
        found |= bool(((rho <= 0) & (np.abs(flow) > noise)).any())
    return anywhere(level.comm, found)


def failures(scheme: Scheme, level: Level) -> list[str]:
    """Return the reasons why no guaranteed bound covers this level. Collective."""
    data, reasons = scheme.data, []
    if level.indefinite:
        reasons.append(level.indefinite)
    if level.layout.outline.curves:
        reasons.append("the mesh only approximates the curved domain")
    reasons += [
        f"{key} is a NumPy callable, and is approximated"
        for key in scheme.model.coefficients.sampled
    ]
    if data.velocity is not None and not level.indefinite:
        if _velocity_jumps(scheme, level):
            reasons.append("the velocity jumps within a cell, or its normal part across a facet")
        if anywhere(level.comm, (level.cellwise(data.reaction_min) == 0) & (level.compression > 0)):
            reasons.append("c - div b / 2 vanishes where div b does not")
        if _weightless_inflow(scheme, level):
            reasons.append("coefficient + b . n / 2 vanishes on a natural inflow boundary")
    return reasons
