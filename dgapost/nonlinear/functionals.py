"""The goals of a ``Law``, with their values and their derivatives at a discrete function."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dgapost.bounds.premises.corners import find_corners
from dgapost.calculus import rules
from dgapost.calculus.program import Program, scalar_element
from dgapost.errors import InputError, place
from dgapost.forms.data import DIRICHLET, Expr
from dgapost.forms.law import derivatives, entry
from dgapost.goals import places
from dgapost.goals.functionals import Rows, in_part, outflow_place
from dgapost.goals.places import Place
from dgapost.goals.procedure import SINGLE
from dgapost.mesh import locate
from dgapost.mesh.domain import layout_of
from dgapost.nonlinear.scheme import Derived
from dgapost.parallel import anywhere, largest, require, total
from dgapost.problem.goals import kind_of
from dgapost.problem.model import Level
from dgapost.problem.statement import Goal
from dgapost.roundoff import ROUND_OFF


@dataclass(frozen=True)
class Term:
    """A program that gives a density and its derivatives by u and grad u, and where it counts.

    If the density is a ``weight`` times an entry of u, that is given too.
    """

    program: Program
    rows: Rows
    on_sides: bool
    weight: Expr | None = None

    def rule(self, scheme: Derived) -> int:
        """Return the degree of its quadrature."""
        return int(min(self.program.degree + scheme.degree, 2 * scheme.degree + 8))


@dataclass
class Functional:
    """The integrals of ``terms``, over those of ``extent`` if there are any; or u at ``point``.

    Attributes:
        component: The entry of u.
        terms: The integrals.
        extent: The divisor of a mean.
        point: Where u counts.
        seen: The value there. On a contact it tells which side is meant.
        peak: For an extreme, its place and its sign. Each level then finds the point.
        outflow: Whether the terms are a flow through their sides.
    """

    component: tuple[int, ...]
    terms: list[Term] = field(default_factory=list)
    extent: list[Term] = field(default_factory=list)
    point: np.ndarray | None = None
    seen: float | None = None
    peak: tuple[Place, int] | None = None
    outflow: bool = False


def entry_of(values: np.ndarray, component: tuple[int, ...]) -> np.ndarray:
    """Return a view of one entry of values (cell, dof, *shape)."""
    index: Any = (..., *component)
    return values[index]


def _component(key: str, given: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    index = () if given is None else tuple(np.atleast_1d(given).tolist())
    if index not in list(np.ndindex(shape)):
        if not shape:
            raise InputError(f"{key}.component needs an Equation whose u is no scalar.")
        raise InputError(f"{key} needs a component of u, whose shape is {shape}, not {given!r}.")
    return tuple(map(int, index))


def _term(scheme: Derived, density: Expr, rows: Rows, on_sides: bool) -> Term:
    return Term(Program([density, *derivatives(density, scheme.u)]), rows, on_sides)


def _integral(scheme: Derived, where: Place, weight: Expr, value: Expr) -> list[Term]:
    weight = scheme.stated.pull_back.density(weight, where.on_sides)
    shares = where.shares() if where.on_sides else [(1, where.rows)]
    return [
        replace(_term(scheme, share * weight * value, rows, where.on_sides), weight=share * weight)
        for share, rows in shares
    ]


def _outflow(
    scheme: Derived, key: str, name: Any, component: tuple[int, ...], first: Level
) -> list[Term]:
    where, law, data = outflow_place(scheme.stated, key, name, first), scheme.law, scheme.data
    sides, layout = where.rows(first), first.layout
    message = f"{key}.outflow: at {{where}} it is periodic, which needs a linear Problem."
    require(first.comm, layout.on_seam[sides], layout.side_corners(sides).mean(axis=1), message)
    if len(law.dirichlet) > 1 and data.diffusive:
        nodes = scheme.dirichlet_nodes(first.branch(scheme.model), 1)[
            law.components.index(component)
        ]
        pairs = zip(data.dirichlet, law.dirichlet)
        conditions = [replace(c, value=entry(g, *component)) for c, (g, _) in pairs]
        level = first.branch(scheme.model.branch())
        corners = find_corners(level, conditions)
        held = corners.sides
        message = (
            f"{key}.outflow is infinite: the Dirichlet data jump near {{where}}, on that boundary."
        )
        jumps = corners.jumps(level, nodes)[0] & np.isin(held, sides)
        require(first.comm, jumps, layout.side_corners(held).mean(axis=1), message)
    flows = [scheme.flux.dirichlet(g) for g, _ in law.dirichlet]
    flows += [scheme.flux.neumann(g) for g, _ in law.neumann]
    return [
        _term(scheme, entry(flow, *component), in_part(where.rows, condition.part), True)
        for flow, condition in zip(flows, (*data.dirichlet, *data.natural))
    ]


def _point(key: str, given: Any, first: Level) -> np.ndarray:
    layout, x = first.layout, locate.stated_point(first.layout, f"{key}.point", given)
    sides = locate.sides_at(layout, locate.owned_star(layout, x))
    cut = layout.twin[sides] != layout_of(first.domain).twin[sides]
    if anywhere(first.comm, cut & ~np.isin(sides, first.sides[DIRICHLET])):
        raise InputError(f"{key}.point: {place(x)} lies on a contact, where u has two values.")
    return x


def written(scheme: Derived, key: str, goal: Goal, first: Level) -> Functional:
    """Return a goal in a discontinuous scheme's ``u``. Collective."""
    model = scheme.stated
    component = _component(key, goal.component, model.shape)
    value = entry(scheme.u, *component)
    if key == SINGLE:
        where = places.single_place(model, goal, first)
        return Functional(component, _integral(scheme, where, model.weights[key], value))
    kind = kind_of(goal)
    if kind == "outflow":
        terms = _outflow(scheme, key, goal.outflow, component, first)
        return Functional(component, terms, outflow=True)
    if kind == "point":
        return Functional(component, point=_point(key, goal.point, first))
    where = places.stated_place(key, kind, getattr(goal, kind), first)
    if kind in ("minimum", "maximum"):
        return Functional(component, peak=(where, 1 if kind == "maximum" else -1))
    extent = _integral(scheme, where, model.physical.revolution, 1) if kind == "mean" else []
    return Functional(component, _integral(scheme, where, model.weights[key], value), extent)


def _integrated(
    scheme: Derived, level: Level, terms: list[Term], loads: np.ndarray | None
) -> tuple[float, float]:
    """Return the sum of some terms, and that of their sizes. Add their derivative to ``loads``."""
    element, sums = scalar_element(scheme.u.ufl_element()), np.zeros(2)
    for term in terms:
        degree = term.rule(scheme)
        rows, rule = term.rows(level), rules.cell_rule(level.cell, degree)
        for points in level.on_sides(degree, rows) if term.on_sides else level.in_cells(rule, rows):
            density, by_value, by_slope = points.run(term.program)
            sums += points.integral(density).sum(), points.integral(np.abs(density)).sum()
            if loads is None:
                continue
            for at in scheme.law.components:
                moments = points.moments(element, by_value[at]) + points.gradient_moments(
                    element, by_slope[at]
                )
                np.add.at(entry_of(loads, at), points.cells, moments)
    return total(level.comm, sums[0]), total(level.comm, sums[1])


def _at_point(scheme: Derived, level: Level, goal: Functional) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells that hold the point, and their basis there with equal shares."""
    assert goal.point is not None
    star = locate.owned_star(level.layout, goal.point)
    rule = rules.Rule((star.barycentric @ level.cell.vertices)[:, None])
    cells, basis = star.rows, rule.table(scalar_element(scheme.u.ufl_element()))[:, 0]
    if goal.seen is not None and level.joints is not None:
        gaps = np.abs((basis * level.values[scheme.u][cells]).sum(axis=1) - goal.seen)
        near = gaps <= -largest(level.comm, -gaps) + basis.shape[1] * ROUND_OFF * abs(goal.seen)
        cells, basis = cells[near], basis[near]
    if not (count := total(level.comm, len(cells))):
        raise InputError(f"the point {place(goal.point)} lies outside the curved domain.")
    return cells, basis / count


@dataclass(frozen=True)
class Values:
    """A goal at two functions.

    Attributes:
        fine: Its value at the better one.
        coarse: That at the other.
        size: The sum of its terms' sizes, for the round-off.
        derivative: At the better one: (owned cell, dof, *shape).
        star: The owned cells that hold its point.
        extent: The divisor of a mean, or 1.
    """

    fine: float
    coarse: float
    size: float
    derivative: np.ndarray
    star: np.ndarray
    extent: float = 1


def evaluated(scheme: Derived, goal: Functional, fine: Level, coarse: Level) -> Values:
    """Return a goal at the ``u`` of two levels on one mesh. Collective."""
    both = [level.values[scheme.u][: fine.layout.owned] for level in (fine, coarse)]
    loads = np.zeros(both[0].shape)
    if goal.point is not None:
        cells, basis = _at_point(scheme, fine, goal)
        entry_of(loads, goal.component)[cells] = basis
        better, other = (total(fine.comm, loads[cells] * values[cells]) for values in both)
        return Values(better, other, abs(better), loads, cells)
    extent = _integrated(scheme, fine, goal.extent, None)[0] if goal.extent else 1
    better, size = _integrated(scheme, fine, goal.terms, loads)
    other = _integrated(scheme, coarse, goal.terms, None)[0]
    star = np.zeros(0, int)
    return Values(better / extent, other / extent, size / extent, loads / extent, star, extent)
