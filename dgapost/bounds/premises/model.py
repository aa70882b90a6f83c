"""A problem whose data are replaced by polynomials, and what is proven of them on each level."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from dgapost.bounds.premises import doubts, revolution
from dgapost.bounds.premises.axis import Axis, find_axis
from dgapost.bounds.premises.datum import Datum, Deviations, Encloser
from dgapost.bounds.premises.diffusion import KEY, Diffusion, DiffusionPremise
from dgapost.bounds.premises.dirichlet import Dirichlet, DirichletPremise
from dgapost.bounds.premises.doubts import Doubt
from dgapost.bounds.premises.natural import Natural, NaturalPremise
from dgapost.bounds.premises.reaction import Reaction, ReactionPremise
from dgapost.calculus.foreign import MeshArray
from dgapost.errors import naming
from dgapost.forms.data import DIRICHLET, Condition, Data
from dgapost.mesh.domain import Domain
from dgapost.parallel import require
from dgapost.problem.model import Level, Model, adrift
from dgapost.problem.statement import Goal


@dataclass(frozen=True)
class Premises:
    """All that the bounds may assume of the data on one level.

    Where a hypothesis is in doubt, its bound has been replaced by a finite guess.

    Attributes:
        data: The polynomials that the bounds compute with.
        deviations: What each stand-in among them misses.
        diffusion: The bounds on K.
        axis: The cells on which K falls to 0.
        reaction: The bounds on b and c.
        natural: Those on the Neumann and Robin boundaries.
        dirichlet: The Dirichlet data, if a potential of the method's degree cannot match them.
        doubts: Why no bound on this level is guaranteed.
        goal_doubts: Further reasons why the goal's interval is not.
        outside: Whether the problem is outside the theory, on any mesh.
    """

    data: Data
    deviations: Deviations
    diffusion: Diffusion
    axis: Axis
    reaction: Reaction
    natural: Natural
    dirichlet: Dirichlet
    doubts: list[Doubt]
    goal_doubts: list[Doubt]
    outside: bool


def premises_of(level: Level) -> Premises:
    """Return those of a level that an ``EnclosedModel`` has bound."""
    assert isinstance(level.premises, Premises)
    return level.premises


class EnclosedModel(Model):
    """A model whose schemes solve with stand-ins, so that they see every feature of the data.

    ``data`` keeps the stated velocity and Dirichlet values, since a scheme needs both to be
    continuous.

    Attributes:
        polynomial: The data with stand-ins for these too.
        goal_weights: The goal's weight as a polynomial: in the cells, under the key None, or on
            each part of the boundary.
    """

    def __init__(self, model: Model, degree: int, goal: Goal | None) -> None:
        vars(self).update(vars(model.branch()))
        self._stated_model, self._degree, self._goal = model, degree, goal
        self._encloser = encloser = Encloser(self, degree, goal is not None)
        stated = self.stated
        self._diffusion = DiffusionPremise(encloser, self.unweighted["diffusion"])
        self._reaction = ReactionPremise(encloser, stated)
        self._natural = NaturalPremise(encloser, stated)
        self._dirichlet = DirichletPremise(encloser, stated)
        self._loads: dict[int | None, Datum] = {
            None: encloser.datum("equation.source", stated.source)
        }
        for c in stated.natural if goal is None else stated.conditions:
            self._loads[c.part] = encloser.datum(f"boundary.{c.name}", c.value)
        self._unenclosed = list(encloser.unenclosed)
        self._held = self.symbols.field("goal boundary")
        self._weights = self._goal_data()
        self.goal_weights = {part: datum.polynomial for part, datum in self._weights.items()}

        conditions = [self._with_stand_ins(condition) for condition in stated.conditions]
        diffusion = self._diffusion.datum.polynomial
        self.data = replace(
            stated,
            diffusion=stated.revolution * diffusion,
            unweighted_diffusion=None if stated.revolution == 1 else diffusion,
            reaction=self._reaction.reaction.polynomial,
            source=self._loads[None].polynomial,
            conditions=tuple(
                c if c.dirichlet else own for c, own in zip(stated.conditions, conditions)
            ),
        )
        self.polynomial = replace(self.data, conditions=tuple(conditions))
        if stated.velocity is not None:
            self.polynomial = replace(
                self.polynomial,
                velocity=self._reaction.velocity.polynomial,
                given_divergence=self._reaction.divergence.polynomial,
                given_flow=self._natural.flow.polynomial,
            )

    def _with_stand_ins(self, condition: Condition) -> Condition:
        if condition.part in self._loads:
            condition = replace(condition, value=self._loads[condition.part].polynomial)
        if condition.dirichlet:
            return condition
        return replace(condition, coefficient=self._natural.coefficients[condition.part].polynomial)

    def _goal_data(self) -> dict[int | None, Datum]:
        if self._goal is None:
            return {}
        if self._goal.boundary is None:
            return {None: self._encloser.datum("goal.weight", self.weight)}
        weight = ufl.conditional(ufl.gt(self._held, 0), self.weight, 0)
        return {c.part: self._encloser.datum("goal.weight", weight) for c in self.stated.natural}

    def _bind_goal_boundary(self, level: Level, name: Any) -> None:
        layout = level.layout
        with naming("goal.boundary"):
            group = layout.outline.boundaries.find(name)
        sides = np.flatnonzero(group.holds(layout.facet_labels[: layout.owned]))
        natural = np.concatenate([sides[:0], *(level.sides[c.part] for c in self.stated.natural)])
        message = "goal.boundary: at {where} it has no Neumann or Robin condition."
        where = layout.side_corners(sides).mean(axis=1)
        require(level.comm, ~np.isin(sides, natural), where, message)
        level.set_on_sides(self._held, sides, np.ones((len(sides), 1)))

    def _enclose_loads(
        self, level: Level, loads: dict[int | None, Datum]
    ) -> tuple[Deviations, list[Doubt]]:
        deviations: Deviations = {}
        found = []
        for part, datum in loads.items():
            if datum.symbols:
                enclosed = self._encloser.enclose(level, datum.key, [datum], part=part)
                deviations |= enclosed.bind(enclosed.stand_ins(datum))
                found += enclosed.unbounded(datum.key, poles=True)
                if level.layout.outline.axisymmetric:
                    measured, infinite = revolution.square_integrable(enclosed, datum, deviations)
                    deviations, found = deviations | measured, found + infinite
        return deviations, found

    def _positive(
        self, level: Level, bounds: Diffusion | None, natural: Natural, deviations: Deviations
    ) -> tuple[Diffusion, Axis]:
        """Find the constants where K falls to 0, and doubt the cells that have none."""
        layout, axis = level.layout, Axis.none(len(level.cell.facets))
        spectrum = level.spectrum.smallest, level.spectrum.largest
        guess = Diffusion(*(spectrum / layout.revolution(layout.centre))[:, : layout.owned])
        if bounds is None:
            return guess, axis
        weak, datum = ~(bounds.least > 1e-14 * bounds.greatest), self._diffusion.datum
        plain = self.stated.velocity is None and not (layout.hanging or layout.outline.axisymmetric)
        if plain and not datum.symbols and not datum.polynomial.ufl_shape:
            candidates = weak.copy()
            for (_, part), deviation in deviations.items():  # The constants do not cover poles.
                cells = level.owned if part is None else layout.split(level.sides[part])[0]
                candidates[cells[deviation.pole > 0]] = False
            program = self.program("diffusion", datum.polynomial)
            axis = find_axis(level, program, np.flatnonzero(candidates), natural.closed)
        unproven = ~(bounds.least > 0)
        unproven[axis.cells] = False
        reason = f"{KEY} cannot be shown to be positive near {{where}}"
        least = np.where(unproven, guess.least, bounds.least)
        least[axis.cells] = guess.greatest[axis.cells] / 4  # No bound reads it there.
        greatest = np.where(np.isfinite(bounds.greatest), bounds.greatest, guess.greatest)
        found = bounds.doubts + doubts.curable(layout, unproven, reason)
        return replace(bounds, least=least, greatest=greatest, doubts=found), axis

    @staticmethod
    def _anchored(level: Level, reaction: Reaction, natural: Natural) -> tuple[Reaction, Natural]:
        """Doubt a piece of the domain on which the energy is not proven to control constants."""
        layout, shape = level.layout, level.layout.neighbours.shape
        held = (reaction.least > 0) | natural.least.reshape(shape).any(axis=1)
        held[layout.split(level.sides[DIRICHLET])[0]] = True
        loose = adrift(level, held)
        hopeful = (reaction.greatest > 0) | natural.greatest.reshape(shape).any(axis=1)
        reason = (
            "no whole cell or facet has a positive reaction or Robin coefficient, as at {where}"
        )
        if not (found := doubts.curable(layout, loose & hopeful, reason)):
            return reaction, natural
        mu = np.where(loose, reaction.greatest / 2, reaction.least)
        omega = np.where(np.repeat(loose, shape[1]), natural.greatest / 2, natural.least)
        return replace(reaction, least=mu, doubts=reaction.doubts + found), replace(
            natural, least=omega
        )

    def _approximations(self, level: Level) -> list[Doubt]:
        functions = self.coefficients.foreign.values()
        reasons = [function.inexact for function in functions if function.inexact]
        if level.layout.outline.straightened:
            reasons.append("the mesh's curved cells were straightened")
        if level.layout.outline.warped:
            reasons.append("the mesh's warped faces were split into flat triangles")
        if any(isinstance(function, MeshArray) for function in functions):
            for name in level.layout.outline.warped_arrays[:1]:
                reasons.append(f"the array '{name}' jumps across warped faces, which were split")
        return [Doubt(reason) for reason in reasons + self._unenclosed]

    def bind(self, domain: Domain) -> Level:
        """Return a level with the stand-ins' values and with its ``premises``. Collective."""
        level = self._stated_model.place(domain).branch(self)
        if self._goal is not None and self._goal.boundary is not None:
            self._bind_goal_boundary(level, self._goal.boundary)
        bounds = self._diffusion.enclose(level)
        self.survey_diffusion(level)
        reaction = self._reaction.enclose(level)
        natural = self._natural.enclose(level, reaction.speed)
        self.survey_energy(level)
        level.indefinite = reaction.negative or natural.negative
        reaction, natural = self._anchored(level, reaction, natural)
        loads, load_doubts = self._enclose_loads(level, self._loads)
        weights, goal_doubts = self._enclose_loads(level, self._weights)
        deviations = loads | weights | reaction.deviations | natural.deviations
        diffusion, axis = self._positive(level, bounds, natural, deviations)
        if reaction.unweighted is not None:
            axis = revolution.axis_constants(level.layout, diffusion.least, reaction.unweighted)
            diffusion = revolution.weighted_diffusion(level.layout, diffusion)
        matched = self._dirichlet.degree <= self._degree
        # The patches keep their frame. With the level itself, that would be a cycle.
        dirichlet = Dirichlet() if matched else self._dirichlet.enclose(level.given({}))

        outside = reaction.doubts + natural.doubts
        outside += [
            Doubt(f"{key} is a NumPy callable, and is approximated")
            for key in self.coefficients.sampled
        ]
        if level.layout.outline.curves:
            outside.append(Doubt("the mesh only approximates the curved domain"))
        others = self._approximations(level) + diffusion.doubts + load_doubts + dirichlet.doubts
        goal_doubts += [Doubt(r) for r in self._encloser.unenclosed if r not in self._unenclosed]
        level.premises = Premises(
            data=self.polynomial,
            deviations=deviations | diffusion.deviations,
            diffusion=diffusion,
            axis=axis,
            reaction=reaction,
            natural=natural,
            dirichlet=dirichlet,
            doubts=outside + others,
            goal_doubts=goal_doubts,
            outside=any(doubt.cells is None for doubt in outside),
        )
        return level
