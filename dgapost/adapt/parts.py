"""The four parts that a level is composed of, and the values that pass between them.

    Plan --Space--> discrete problem --Solver--> solution --ErrorEstimator--> Step --Refiner--> Plan

All parts keep to these rules.

1. Every method is collective: all ranks call it, and all raise the same error or none.
2. No part keeps the mesh of an earlier level alive once the next solve has begun.
3. What a part remembers of earlier levels comes from a ``Step``, which a checkpoint restores. Only
   what speeds a solve up, and changes no result, may be lost by a restart.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dgapost.adapt.step import Step
from dgapost.mesh.domain import Domain


@dataclass(frozen=True)
class Degrees:
    """The polynomial degrees of a level of an hp-adaptive run.

    Attributes:
        top: That of the level's functions and estimates. No cell has a higher one.
        cells: That of each owned cell; None if all have the top degree.
        on_flat_tetrahedra: Whether the mesh is one of those, on which each degree takes far
            more memory.
    """

    top: int
    cells: np.ndarray | None = None
    on_flat_tetrahedra: bool = False

    def on(self, count: int) -> np.ndarray:
        """Return the degree of each of so many owned cells."""
        return np.full(count, self.top) if self.cells is None else self.cells


@dataclass(frozen=True)
class Plan:
    """What a level is solved on.

    Attributes:
        domain: Its mesh.
        degrees: Its degrees; None for the method's one degree.
        reduction: How far an iterative solver must lower the error of the start 0. With None, the
            solver starts from the last level, and decides that itself.
    """

    domain: Domain
    degrees: Degrees | None = None
    reduction: float | None = None


type Lacks = Callable[[float, Degrees | None], str]
"""Says what memory a level with so many cells and these degrees lacks; "" if it fits."""


class Space[Discrete](Protocol):
    """Turns the stated problem into a discrete one."""

    def bind(self, plan: Plan) -> Discrete:
        """Put the data and the degrees on a mesh.

        Forms are written again only for a new kind of cell or a new top degree.
        """

    def need(
        self, cells: float, degrees: Degrees | None, *, reconstructs: bool, direct: bool
    ) -> float:
        """Return the bytes that a level takes on all ranks together; 0 if they are not known.

        ``reconstructs`` is the estimator's, and ``direct`` is ``Solver.is_direct``.
        """


class Solver[Discrete, Solved](Protocol):
    """Solves a discrete problem."""

    @property
    def is_direct(self) -> bool:
        """Whether the next solve is known to factorise its matrix."""

    def follow(self, step: Step) -> None:
        """Take note of the level before the next solve."""

    def solve(self, discrete: Discrete) -> AbstractContextManager[Solved]:
        """Give the solution. Within the context, the solver's matrices may serve further solves."""


class ErrorEstimator[Discrete, Solved, Assessed](Protocol):
    """Estimates the error of a solution, and encloses the goals."""

    @property
    def reconstructs(self) -> bool:
        """Whether it builds a potential and a flux of a higher degree."""

    def follow(self, step: Step) -> None:
        """Take note of the level before the next estimate."""

    def prepare(self, discrete: Discrete) -> None:
        """Refuse a problem that the estimator does not cover, before it is solved."""

    def estimate(self, solved: Solved) -> Assessed:
        """Do all that needs the solver's matrices."""

    def report(self, assessed: Assessed) -> Step:
        """Return the step, with the indicators to refine by. The loop gives it its place."""


class Refiner(Protocol):
    """Chooses each level's mesh and degrees."""

    def first(self, domain: Domain) -> Plan:
        """Return the plan of the first level."""

    def observe(self, step: Step) -> Step:
        """Return a step with all that ``refine`` needs of it, so that a checkpoint has that."""

    def shortage(self, step: Step, lacks: Lacks) -> str:
        """Say what memory the next level lacks. It raises nothing, as the step is not yet saved."""

    def refine(self, step: Step) -> Plan:
        """Return the next level's plan. ``shortage`` has been called for the same step."""
