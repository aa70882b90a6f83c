"""Integrals, means and outflows, as weights on u and terms that do not hold u."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl

from dgapost.bounds.premises.density import Density
from dgapost.bounds.premises.doubts import Doubt
from dgapost.bounds.premises.model import EnclosedModel
from dgapost.errors import InputError, naming
from dgapost.forms.data import DIRICHLET, Expr
from dgapost.goals.places import Place, boundary_place
from dgapost.mesh import locate
from dgapost.parallel import anywhere, require
from dgapost.problem.model import Level, Model
from dgapost.problem.radial import Radial
from dgapost.problem.walls import balls_at_curves

type Rows = Callable[[Level], np.ndarray]
"""Gives some owned cells, or some owned sides, of a level."""


@dataclass(frozen=True)
class Term:
    """A formula on some cells, or on some sides."""

    density: Density
    rows: Rows
    on_sides: bool


@dataclass
class Functional:
    """A goal that is affine in u: the sum of all that follows, over ``measure``.

    With point sources, u is the regular part, and the offsets hold the rest.

    Attributes:
        key: Its name in messages.
        weights: Each is integrated against u. On sides they need a boundary condition, and on
            Dirichlet sides they must be b . n.
        offsets: Each is integrated alone.
        constant: A number.
        half: How far round-off may have taken that from its exact value.
        through: Dirichlet and Robin sides, whose outflow of -K grad u counts.
        across: Periodic sides whose outflow counts; None if there are none.
        carried: b . n on those.
        inner: Weights on sides that have no such condition.
        point: Where the value of u counts, if that is not written with weights.
        no_ball: Why it is not.
        seen: The value of s there. On a contact it tells which side is meant.
        held: Where ``constant`` is the value of the Dirichlet data.
        measure: Gives the divisor of a mean on straight cells.
        extent: On curved ones, a functional whose offsets are that divisor.
        reasons: Why all this is not shown to be the goal, on any level.
        balls: Those of the weights that a level must still show to be clear of the curves.
    """

    key: str
    weights: list[Term] = field(default_factory=list)
    offsets: list[Term] = field(default_factory=list)
    constant: float = 0
    half: float = 0
    through: Rows | None = None
    across: Rows | None = None
    carried: list[Term] = field(default_factory=list)
    inner: list[Term] = field(default_factory=list)
    point: np.ndarray | None = None
    no_ball: str = ""
    seen: float | None = None
    held: np.ndarray | None = None
    measure: Callable[[Level], float] | None = None
    extent: "Functional | None" = None
    reasons: list[str] = field(default_factory=list)
    balls: list[Radial] = field(default_factory=list)

    def doubts(self, level: Level) -> list[Doubt]:
        """Return why a level does not show this to be the goal. Collective."""
        met = balls_at_curves(level.layout, level.gaps, self.balls)
        return [Doubt(reason) for reason in self.reasons + met]


def near(rows: Rows, on_sides: bool, psi: Radial) -> Rows:
    """Keep those of some cells or sides that may meet a fundamental solution's ball."""

    def chosen(level: Level) -> np.ndarray:
        found, layout = rows(level), level.layout
        corners = layout.side_corners(found) if on_sides else layout.corners[found]
        reach: Any = psi.reach
        if layout.bends is not None:
            cells = layout.split(found)[0] if on_sides else found
            gaps = 0 if level.gaps is None else level.gaps.value[cells]
            reach = reach + (layout.bends.sway(cells) + gaps)[:, None]
        return found[locate.in_reach(corners, np.array(psi.at), reach)]

    return chosen


def in_part(rows: Rows, part: int) -> Rows:
    """Keep those of some sides that have one boundary condition."""
    return lambda level: np.intersect1d(rows(level), level.sides[part])


class Writer:
    """Adds terms to a functional, and leaves out those that are 0."""

    def __init__(self, model: EnclosedModel, key: str) -> None:
        self.model, self.functional = model, Functional(key)

    def add(
        self, terms: list[Term], expression: Expr, rows: Rows, on_sides: bool, key: str = ""
    ) -> None:
        """Append a term to one of the functional's lists. ``key`` names its physical formula."""
        expression = self.model.pull_back.density(expression, on_sides)
        density = Density(self.model.encloser, key or self.functional.key, expression)
        if not density.vanishes:
            terms.append(Term(density, rows, on_sides))

    def singular(self, weight: Expr, rows: Rows, on_sides: bool) -> None:
        """Add the integrals of a weight times the fundamental solutions of the point sources."""
        for psi in (source.psi for source in self.model.sources):
            within = near(rows, on_sides, psi.radial)
            self.add(self.functional.offsets, weight * psi.value, within, on_sides)


def integral(model: EnclosedModel, key: str, place: Place, weight: Expr, name: str) -> Functional:
    """Return the integral of weight * u over a place. ``name`` is the weight's key."""
    writer = Writer(model, key)
    result, data = writer.functional, model.physical
    if not place.on_sides:
        writer.add(result.weights, weight, place.rows, False, name)
        writer.singular(weight, place.rows, False)
        return result

    def natural(level: Level) -> np.ndarray:
        parts = (level.sides[condition.part] for condition in data.natural)
        return np.intersect1d(place.rows(level), np.concatenate([np.zeros(0, int), *parts]))

    def inner(rows: Rows) -> Rows:
        return lambda level: np.setdiff1d(rows(level), [*natural(level), *level.sides[DIRICHLET]])

    writer.add(result.weights, weight, natural, True, name)
    for share, rows in place.shares():
        for condition in data.dirichlet:
            given = share * weight * condition.value
            writer.add(result.offsets, given, in_part(rows, condition.part), True, name)
        writer.add(result.inner, share * weight, inner(rows), True, name)
        writer.singular(share * weight, rows, True)
    return result


def extent(model: EnclosedModel, key: str, place: Place) -> Functional:
    """Return the integral of 1 over a place."""
    writer = Writer(model, f"the measure of {key}")
    for share, rows in place.shares() if place.on_sides else [(1, place.rows)]:
        density = share * model.physical.revolution
        writer.add(writer.functional.offsets, density, rows, place.on_sides)
    return writer.functional


def outflow_place(model: Model, key: str, name: str | int, first: Level) -> Place:
    """Return the boundary of an outflow, whose facets must all let something out. Collective."""
    with naming(f"{key}.outflow"):
        place = boundary_place(model, name, first)
    sides, conditions = place.rows(first), model.physical.conditions
    conditioned = np.concatenate([sides[:0], *(first.sides[c.part] for c in conditions)])
    message = (
        f"{key}.outflow: at {{where}} '{name}' runs through the interior with no Dirichlet data, "
        "so nothing flows out of the domain there. Ask for a boundary of the domain instead."
    )
    where = first.layout.side_corners(sides).mean(axis=1)
    periodic = first.layout.on_seam[sides]
    require(first.comm, ~np.isin(sides, conditioned) & ~periodic, where, message)
    if not anywhere(first.comm, len(sides) > 0):
        raise InputError(f"{key}.outflow: '{name}' holds no facet.")
    return place


def outflow(model: EnclosedModel, key: str, name: str | int, first: Level) -> Functional:
    """Return the flow of -K grad u + b u through a boundary. Collective.

    Under a Neumann or Robin condition it is (coefficient + b . n) u - value.
    """
    place, writer, data = outflow_place(model, key, name, first), Writer(model, key), model.physical
    periodic = first.layout.on_seam[place.rows(first)]
    result = writer.functional
    parts = [DIRICHLET]
    for condition in data.conditions:
        rows, label = in_part(place.rows, condition.part), f"boundary.{condition.name}"
        writer.add(result.weights, data.normal_velocity, rows, True, label)
        if condition.dirichlet:
            continue
        if Density(model.encloser, label, condition.coefficient).vanishes:
            writer.add(result.offsets, -ufl.as_ufl(condition.value), rows, True, label)
        else:
            parts.append(condition.part)
    writer.singular(data.normal_velocity, place.rows, True)
    result.through = lambda level: np.concatenate([in_part(place.rows, p)(level) for p in parts])
    if anywhere(first.comm, periodic):

        def across(level: Level) -> np.ndarray:
            rows = place.rows(level)
            return rows[level.layout.on_seam[rows]]

        result.across = across
        writer.add(result.carried, data.normal_velocity, across, True, "equation.velocity")
    return result
