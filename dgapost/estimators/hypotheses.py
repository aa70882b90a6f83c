"""Word the hypotheses that fail, and check by samples those of estimators that prove nothing."""

from typing import Any

import numpy as np
import ufl

from dgapost.bounds.premises.doubts import Doubt
from dgapost.methods.scheme import Scheme
from dgapost.parallel import largest
from dgapost.problem import survey
from dgapost.problem.model import Level
from dgapost.problem.rewrite import spatial_conditions

_SAME = 1e-12
"""Sampled eigenvalues of K that differ by less than this share differ by round-off."""


def unguaranteed(doubt: Doubt) -> str:
    """Word the reason why a bound is not guaranteed."""
    return f"The bound is not guaranteed: {doubt.reason}."


def outside(reason: str) -> str:
    """Word the reason why an estimate is outside its theory."""
    return f"The estimate is outside its hypotheses: {reason}."


def constant_diffusion(level: Level) -> bool:
    """Tell whether K is one scalar on the whole domain, but for a curved cell's map. Collective."""
    cells = slice(None) if level.bent is None else ~level.bent
    high = largest(level.comm, level.spectrum.largest[cells])
    low = -largest(level.comm, -level.spectrum.smallest[cells])
    return high <= (1 + _SAME) * low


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
