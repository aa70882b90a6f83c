"""The refiner of a run with one degree: mark cells, and cut them."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from dgapost.adapt.budget import cell_count
from dgapost.adapt.marking import largest_values, owned_values, smallest_values
from dgapost.adapt.parts import Lacks, Plan
from dgapost.adapt.settings import Adapt
from dgapost.adapt.step import Step
from dgapost.errors import DgapostError
from dgapost.memory.exhaustion import guarded
from dgapost.mesh.domain import Domain, layout_of
from dgapost.mesh.refining.refinement import refine
from dgapost.parallel import total
from dgapost.progress import stage

REFINING = "refining the mesh"

type Fitting = Callable[[Domain], Domain | None]
"""Gives a refinement that follows the data, if one is due. It comes before any marking."""


def marking_squares(step: Step) -> tuple[Any, np.ndarray]:
    """Return the communicator, and the squared indicators that steer the run on the owned cells."""
    return owned_values(step.estimate.indicators if step._aim is None else step._aim)


class Foresight:
    """A plan that is made before a step is saved. An error in making it waits until afterwards."""

    def __init__(self) -> None:
        self._result: Plan | DgapostError | None = None

    def shortage(self, step: Step, make: Callable[[], Plan | None], lacks: Lacks) -> str | None:
        """Make the plan, and say what its level lacks. Return None if ``make`` gives none."""
        comm = layout_of(step.domain).comm
        try:
            with (
                guarded(comm, f"level {step.level + 1}"),
                stage(REFINING),
                np.errstate(all="ignore"),
            ):
                plan = make()
        except DgapostError as error:
            self._result = error
            return ""
        self._result = plan
        return None if plan is None else lacks(cell_count(plan.domain), plan.degrees)

    def take(self) -> Plan | None:
        """Return the plan, or raise its error."""
        result = self._result
        self._result = None
        if isinstance(result, DgapostError):
            raise result
        return result


class HRefiner:
    """The ``Refiner`` that marks by the indicators, and keeps the degree."""

    def __init__(self, adapt: Adapt, fitted: Fitting = lambda _: None) -> None:
        self._adapt = adapt
        self._fitted = fitted
        self._foresight = Foresight()

    def first(self, domain: Domain) -> Plan:
        """Return the plan of the first level."""
        return Plan(domain)

    def observe(self, step: Step) -> Step:
        """Return the step as it is."""
        return step

    def _marks(self, step: Step) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the cells to refine, and those to coarsen."""
        adapt = self._adapt
        layout = layout_of(step.domain)
        comm, squares = marking_squares(step)
        if layout.hanging:
            # The shares are those of the nonmatching mesh's cells.
            squares = np.bincount(layout.coarse, squares)

        def subcells(chosen: np.ndarray) -> np.ndarray:
            return np.flatnonzero(np.isin(layout.coarse, chosen)) if layout.hanging else chosen

        marked = subcells(largest_values(comm, squares, adapt.marking, adapt.theta))
        small = subcells(smallest_values(comm, squares, adapt.coarsen)) if adapt.coarsen else None
        return marked, small

    def _refined(self, step: Step) -> Domain:
        hanging = self._adapt.refinement == "hanging"
        if self._adapt.marking == "uniform":
            return refine(step.domain, hanging=hanging)
        marked, small = self._marks(step)
        return refine(step.domain, marked, coarsen=small, hanging=hanging)

    def _fitted_plan(self, step: Step) -> Plan | None:
        domain = self._fitted(step.domain)
        return None if domain is None else Plan(domain)

    def shortage(self, step: Step, lacks: Lacks) -> str:
        """Say what the next level lacks. Only near the limit is its mesh built to count it."""
        layout = layout_of(step.domain)
        cells = cell_count(step.domain)
        children = 2**layout.cell.dim
        if self._adapt.marking == "uniform":
            return lacks(children * cells, None)
        short = self._foresight.shortage(step, lambda: self._fitted_plan(step), lacks)
        if short is not None:
            return short
        # A marked quadrilateral is first split in two, and conformity adds to the marked cells.
        if not lacks(2 * children * cells, None):
            return ""
        if not self._adapt.coarsen and not layout.hanging:
            marked, _ = self._marks(step)
            if short := lacks(cells + (children - 1) * total(layout.comm, len(marked)), None):
                return short
        # What fails here fails again once the step is saved.
        with contextlib.suppress(DgapostError), guarded(layout.comm, f"level {step.level + 1}"):
            return lacks(cell_count(self._refined(step)), None)
        return ""

    def refine(self, step: Step) -> Plan:
        """Return the next level's plan."""
        return self._foresight.take() or Plan(self._refined(step))
