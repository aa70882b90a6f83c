"""The stages of a run with ``degree = "auto"``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np

from dgapost.adapt import targets
from dgapost.adapt.hp import planning
from dgapost.adapt.hp.outlook import Evidence, Outlook
from dgapost.adapt.hp.prediction import Known
from dgapost.adapt.marking import largest_values, owned_values
from dgapost.adapt.need import cut_off_bytes
from dgapost.adapt.settings import Adapt
from dgapost.adapt.stages import Stages
from dgapost.adapt.start import EXACT_LIMIT, GUARANTEED
from dgapost.adapt.step import Step
from dgapost.adapt.targets import Aims
from dgapost.calculus import modes
from dgapost.calculus.frame import cell_dofs
from dgapost.calculus.lagrange import set_cell_dofs
from dgapost.estimators.estimate import Estimator, Procedure
from dgapost.mesh.domain import Domain, Layout, layout_of
from dgapost.mesh.refining.refinement import graded
from dgapost.methods.scheme import AUTO, CutOff, Method
from dgapost.methods.solvers import TIGHT, Kept, Request
from dgapost.parallel import largest, total
from dgapost.problem.model import Level
from dgapost.problem.statement import Problem

TOPS = {1: (3, 5, 8), 2: (3, 5, 7, 8), 3: (2, 3, 4, 5, 6)}
"""By dimension, the top degrees. Each costs a set-up, so there are few."""

_GROWTH, _STEADY_GROWTH = 6.0, 1.8
"""The most that the unknowns grow on one level: on the way to a tolerance, and without one."""

_FIRST_TRUST = 0.8
"""A polynomial shows a singularity as weaker than it is."""

_SMALL = 4000
"""Up to so many unknowns a level's time hardly depends on them."""


def _function(level: Level, name: str, rows: np.ndarray) -> Any:
    """Return rows for the owned cells as a DG0 function. Collective."""
    space = level.space(level.symbols.element(0, rows.shape[1:]))
    function = dolfinx.fem.Function(space, name=name)
    set_cell_dofs(function, level.layout.with_ghosts(rows.astype(float))[:, None])
    return function


def _rows(step: Step, function: Any) -> np.ndarray:
    return cell_dofs(function)[: layout_of(step.domain).owned, 0]


def _reduction(step: Step, left: float) -> float:
    """Return how far multigrid must lower the error of 0 on the level after this one."""
    expected = step.estimate.total * np.sqrt(left) / (step.history[-1].get("energy") or 1)
    return float(np.clip(1e-4 * expected, 1e-13, GUARANTEED))


def _size(step: Step) -> float:
    """Return a number that falls as the sum of the indicators does."""
    widths = (goal.upper - goal.lower for goal in targets.intervals(step).values())
    return targets.shortfall(step) or max(widths, default=step.estimate.total**2)


def _is_child(finer: Domain, layout: Layout) -> bool:
    origin = layout_of(finer).origin
    return origin is not None and origin.source() is layout


class AutoStages(Stages):
    """Each level is solved with its own degrees, and estimated at the top one."""

    def __init__(
        self,
        problem: Problem,
        domain: Domain,
        method: Method,
        estimator: Estimator | str | None,
        solver: Mapping[str, Any],
        aims: Aims,
    ) -> None:
        self._dim, self._comm = layout_of(domain).cell.dim, layout_of(domain).comm
        self._tops = TOPS[self._dim]
        if isinstance(estimator, Estimator):  # That of a saved level followed its top degree.
            estimator = replace(estimator, flux_degree=None)
        super().__init__(
            problem, domain, CutOff(method.name, self._tops[0]), estimator, solver, aims
        )
        self._degrees: np.ndarray | None = None
        self._top, self._first = self._tops[0], domain
        self._promise = 0.0, 1.0, _FIRST_TRUST
        self._reduction = TIGHT

    @property
    def _has_potential(self) -> bool:
        return bool(self.aims.goals) or self._estimator_name() == "sharp"

    def need(self, cells: float) -> float:
        """Return the bytes that the next level takes."""
        sizes = modes.counts(self._dim)[self._top if self._degrees is None else self._degrees]
        squares = float(sizes**2) if self._degrees is None else total(self._comm, sizes**2) / cells
        return cut_off_bytes(self._plain, cells, self._top, squares, pair=self._has_potential)

    def _wish(self, step: Step, degrees: np.ndarray) -> planning.Wish:
        dofs = total(layout_of(step.domain).comm, modes.counts(self._dim)[degrees])
        shortfall = targets.shortfall(step)
        left = None if shortfall is None else 1 / max(shortfall, 1)
        growth = _STEADY_GROWTH if left is None else max(_GROWTH, _SMALL / dofs)
        growth = min(growth, 1.1 * step.settings["adapt"]["max_dofs"] / step.dofs)
        # A miss costs a whole level, and a long step is the less certain.
        aim = 0 if left is None else 0.7 * left**1.12
        return planning.Wish(aim, dofs, growth, 2.0 if self.aims.goals else 0.6)

    def _known_cells(self, step: Step, adapt: Adapt, degrees: np.ndarray, top: int) -> Known:
        comm, squares = owned_values(step.estimate.indicators if step._aim is None else step._aim)
        marked = np.zeros(len(squares), bool)
        marked[largest_values(comm, squares, adapt.marking, adapt.theta)] = True
        outlook, goals = Outlook.unpacked(_rows(step, step._outlook)), bool(self.aims.goals)
        # A goal's interval comes from potentials, which have the top degree everywhere.
        base = np.full(len(degrees), top) if goals else degrees
        return Known(
            squares / (total(comm, squares) or 1),
            base,
            outlook,
            marked,
            goals,
            step.history[-1]["trust"],
        )

    def successor(self, step: Step, adapt: Adapt) -> Domain:
        """Return the next mesh, and keep its degrees. Collective."""
        layout, degrees = layout_of(step.domain), _rows(step, step.degrees).astype(int)
        top = step.solution.ufl_element().embedded_superdegree
        self._top, self._degrees, self._promise = top, None, (0, 1, step.history[-1]["trust"])
        if (fitted := self.fitted(step.domain)) is not None:
            return fitted
        known, place = self._known_cells(step, adapt, degrees, top), self._tops.index(top)
        ahead = 2 if total(layout.comm, known.singular) else 3  # A smooth function is foreseeable.
        tops = [top, *self._tops[place + 1 : place + 1 + ahead], *self._tops[:place][-1:]]
        least = min(2 if self._has_potential else 3, *tops)
        wish = self._wish(step, degrees)
        plan = planning.plan(layout.comm, known, self._dim, least, tops, wish)
        finer = graded(step.domain, plan.cuts)
        self._top, self._promise = int(plan.degrees[-1]), (_size(step), plan.left, known.trust)
        self._reduction = _reduction(step, plan.left)
        if _is_child(finer, layout):
            origin = layout_of(finer).origin
            assert origin is not None
            parents = known.like(origin.inherit(known.packed()))
            corners = origin.inherit(layout.corners[: layout.owned])
            self._degrees = planning.degrees_of_children(layout_of(finer), parents, corners, plan)
        return finer

    def bind(self, domain: Domain) -> tuple[Level, Procedure]:
        """Put the data and the degrees on a mesh."""
        if self._top != self._method.degree:
            self._method = CutOff(self._method.name, self._top)
            if isinstance(self._estimator, Estimator):
                self._estimator = replace(self._estimator, flux_degree=None)
            self._equip(self._model.branch(), self._first)
        level, procedure = super().bind(domain)
        degrees = np.full(level.layout.owned, self._top) if self._degrees is None else self._degrees
        level.cut_off = level.layout.with_ghosts(self._top - degrees)
        telling = degrees
        if self._has_potential and self.scheme.data.velocity is not None:
            telling = degrees + 1 + (self._dim < 3)
        elif self._has_potential:
            telling = np.maximum(degrees + 2, 4)
        self._evidence = Evidence(level, telling)
        level.watch = self._evidence.add
        return level, procedure

    def _request(self, level: Level, kept: Kept) -> Request:
        self._previous = None  # It has another space.
        assert level.cut_off is not None
        sizes = modes.counts(self._dim)[self._top - level.cut_off[: level.layout.owned]]
        large = total(self._comm, sizes) > EXACT_LIMIT
        reduction = self._reduction if large else min(self._reduction, TIGHT)
        return replace(super()._request(level, kept), reduction=reduction)

    def _trust(self, step: Step, singular: float) -> float:
        """Correct the trust by the digits that a step gained, over those that were promised.

        ``singular`` is the share of its error that lies at singularities.
        """
        now, (before, left, trust) = _size(step), self._promise
        if not (0 < before < np.inf and 0 < now < np.inf and left < 0.9):
            return trust
        gain = np.clip(np.log(now / before) / np.log(left), 0.3, 3)
        # Rounded, so that all partitions agree.
        return round(float(np.clip(trust * gain**singular, 0.25, 1.5)), 2)

    def __call__(self, domain: Domain) -> Step:
        """Return the step on this domain, not yet placed in a run."""
        step = super().__call__(domain)
        assert step._solution is not None
        level, evidence = step._solution.level, self._evidence
        assert level.cut_off is not None
        del self._evidence
        level.watch, degrees = None, self._top - level.cut_off[: level.layout.owned]
        _, squares = owned_values(step.estimate.indicators if step._aim is None else step._aim)
        if evidence.empty:
            evidence.add(level, self.scheme.u, np.sqrt(squares))
        outlook = evidence.outlook(level, squares, self.unproven)
        singular = total(level.comm, squares[outlook.halving.any(axis=1)])
        singular /= total(level.comm, squares) or 1
        span = [-int(largest(level.comm, -1.0 * degrees)), int(largest(level.comm, 1.0 * degrees))]
        method = {**step.settings["method"], "degree": AUTO, "quadrature_degree": None}
        return replace(
            step,
            degrees=_function(level, "degree", degrees),
            settings={**step.settings, "method": method},
            _outlook=_function(level, "outlook", outlook.packed()),
            _numbers={**step._numbers, "degrees": span, "trust": self._trust(step, singular)},
        )
