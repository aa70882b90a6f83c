"""What the loop yields for each level."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dgapost.errors import InputError
from dgapost.estimators.estimate import Estimate
from dgapost.estimators.norms import TrueError
from dgapost.mesh.domain import Domain
from dgapost.methods.scheme import Solution


@dataclass(frozen=True, kw_only=True)
class Step:
    """One level of a run. It holds its mesh alive, so keep ``history`` rather than old steps.

    Attributes:
        level: Its number, from 0.
        domain: Its mesh.
        solution: The discrete solution, a DOLFINx function.
        estimate: The estimate of its error.
        dofs: The number of unknowns.
        error: The true error in the estimator's norm; None without an exact solution.
        integral: The integral of the solution.
        status: ``running``, or on the last level ``converged``, ``max_dofs`` or ``max_levels``.
        notes: What the user should know about this level.
        history: The numbers of all levels up to this one, as ``result.json`` has them.
        settings: The settings of the run, with their defaults resolved.
    """

    level: int = 0
    domain: Domain
    solution: Any
    estimate: Estimate
    dofs: int
    error: float | None = None
    integral: float | None = None
    status: str = "running"
    notes: tuple[str, ...] = ()
    history: tuple[dict[str, Any], ...] = field(default=(), repr=False)
    settings: Mapping[str, Any] = field(default_factory=dict, repr=False)
    _solution: Solution | None = field(default=None, repr=False)

    @property
    def cells(self) -> int:
        """The number of cells."""
        return self.domain.num_cells

    @property
    def effectivity(self) -> float | None:
        """The estimate over the error; None if the error is unknown or 0."""
        return self.estimate.total / self.error if self.error else None

    def l2_error(self) -> float:
        """Return the true error in L2. Collective."""
        if self._solution is None:
            raise InputError("the error needs equation.exact.")
        error = TrueError(self._solution)
        return error.result(error.cells("l2", lambda v: v**2)).value


def record(step: Step, seconds: float) -> dict[str, Any]:
    """Return the numbers of a level."""
    return {
        "level": step.level,
        "cells": step.cells,
        "dofs": step.dofs,
        "estimate": step.estimate.total,
        "guaranteed": step.estimate.guaranteed,
        "parts": dict(step.estimate.parts),
        "error": step.error,
        "effectivity": step.effectivity,
        "integral": step.integral,
        "seconds": seconds,
        "quantities": dict(step.estimate.quantities),
        "solver": {} if step._solution is None else step._solution.solver,
        "notes": list(step.notes),
    }
