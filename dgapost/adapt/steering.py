"""Change a level's indicators so that the refinement goes where it is needed."""

from dataclasses import replace
from typing import Any

import numpy as np

from dgapost.adapt.marking import owned_values
from dgapost.adapt.settings import UNPROVEN
from dgapost.bounds.premises.doubts import cells_to_refine
from dgapost.estimators.estimate import Estimate, indicator_function
from dgapost.estimators.round_off import of_bound
from dgapost.methods.scheme import Solution
from dgapost.parallel import total
from dgapost.problem.model import Level

STRESS = 4
"""Flagged cells get so many times the sum of all indicators, which any usual marking takes."""

NEARLY_ROUND_OFF = 1.1
"""Below so many times its allowance for round-off, the rest of an estimate is noise too."""


def stressed(level: Level, indicators: Any, flags: np.ndarray) -> Any:
    """Give the flagged cells most of the sum of the indicators, so that they are refined."""
    comm, squares = owned_values(indicators)
    added = STRESS * (total(comm, squares) or 1) / total(comm, flags)
    return indicator_function(level, squares + added * flags)


def evened(estimate: Estimate, solution: Solution) -> Estimate:
    """Share out an estimate that is round-off by volume, so that all partitions mark alike."""
    if estimate.total > NEARLY_ROUND_OFF * of_bound(solution):
        return estimate
    level = solution.level
    volume = level.layout.volume[: level.layout.owned]
    squares = estimate.total**2 * volume / total(level.comm, volume)
    return replace(estimate, indicators=indicator_function(level, squares))


def counted(level: Level, estimate: Estimate, flags: np.ndarray) -> Estimate:
    """Let an estimate count the cells that lack a proof. While there are any, no run converges."""
    return replace(estimate, quantities={**estimate.quantities, UNPROVEN: total(level.comm, flags)})


def pointing_to(level: Level, estimate: Estimate, flags: np.ndarray | None) -> Estimate:
    """Let an estimate count such cells, and have them refined."""
    if flags is None:
        return estimate
    indicators = stressed(level, estimate.indicators, flags)
    return counted(level, replace(estimate, indicators=indicators), flags)


def in_doubt(level: Level) -> np.ndarray | None:
    """Flag the owned cells whose refinement may prove a premise; None if there is none."""
    return cells_to_refine(level.premises.doubts) if level.premises else None
