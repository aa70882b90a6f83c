"""The boundary conditions in UFL, and the sides that have each on a mesh."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from dgapost.calculus.frame import Frame
from dgapost.errors import InputError, naming
from dgapost.forms.data import DIRICHLET, Condition, Data
from dgapost.mesh.domain import Layout
from dgapost.parallel import anywhere, require
from dgapost.problem.coefficients import Coefficients, assign, rest_key
from dgapost.problem.families import Family, families
from dgapost.problem.statement import Convection, Dirichlet, Neumann, Robin


def _kind(name: Any, stated: Any) -> tuple[type, bool]:
    """A value of 0 sets a condition apart, since the bounds look for closed boundaries."""
    if not isinstance(stated, Dirichlet | Neumann | Robin | Convection):
        raise InputError(
            f"boundary.{name} must be Dirichlet, Neumann, Robin, Convection, Contact or Periodic, "
            f"not {stated!r}."
        )
    value = _values(stated)[0]
    return type(stated), isinstance(value, numbers.Real) and value == 0


def _values(stated: Any) -> tuple[Any, ...]:
    if isinstance(stated, Convection):
        return stated.ambient, stated.coefficient
    return (stated.value, stated.coefficient) if isinstance(stated, Robin) else (stated.value,)


def axis_sides(layout: Layout) -> np.ndarray:
    """Return the owned sides on the axis of a body of revolution."""
    sides = layout.boundary_sides
    on_axis = ~layout.side_corners(sides)[..., 0].any(axis=1)
    return sides[on_axis & layout.outline.axisymmetric]


class Boundary:
    """Gives each condition a part of ``ds``. Many that are alike share their parts.

    The numbers in which those differ become fields on the cells. A cell may have several sides on
    the boundary, so such a family has a part, with its own fields, for each local facet.

    ``on_axis`` says that a body of revolution holds its axis. That is no boundary of the body, so
    it has a part of its own, through which nothing flows.

    Attributes:
        conditions: One for each part.
    """

    def __init__(
        self, given: Mapping[Any, Any], coefficients: Coefficients, data: Data, on_axis: bool
    ) -> None:
        self._names, self._coefficients, self._data = list(given), coefficients, data
        self._given = given
        self.conditions: list[Condition] = []
        self._fields: list[tuple[int, Family, dict[int, Any]]] = []
        stated, facets = list(given.values()), data.mesh.ufl_cell().num_facets
        kinds = [_kind(*item) for item in given.items()]
        values = list(map(_values, stated))
        self._parts = np.zeros((len(given), facets), int)
        for family in families(values, kinds, coefficients.formulas):
            first, others = family.members[0], len(family.members) - 1
            name, kind = str(self._names[first]), kinds[first][0]
            terms = self._terms(name, kind, *values[first])
            name += f" (or one of {others} like it)" * bool(others)
            if not family.varying:
                self._parts[family.members] = self._add(name, kind, terms)
                continue
            for facet in range(facets):
                key = f"boundary.{name}", facet
                shared, fields = coefficients.shared(key, family, values[first])
                part = self._add(name, kind, self._terms(name, kind, *shared))
                self._parts[family.members, facet] = part
                self._fields.append((part, family, fields))
        self._axis = None
        if on_axis:
            self._axis = self._add("the axis", Neumann, (coefficients.build("axis", 0), ufl.zero()))

    def _add(self, name: str, kind: type, terms: tuple[Any, Any]) -> int:
        part = DIRICHLET + 1 + len(self.conditions)
        self.conditions.append(Condition(name, part, issubclass(kind, Dirichlet), *terms))
        return part

    def _terms(self, name: str, kind: type, value: Any, coefficient: Any = None) -> tuple[Any, Any]:
        """Return the UFL of a condition's value and coefficient."""
        key, build, u = f"boundary.{name}", self._coefficients.build, self._data.exact
        revolution = 1 if issubclass(kind, Dirichlet) else self._data.revolution
        if issubclass(kind, Convection):
            coefficient = revolution * build(f"{key}.convection.coefficient", coefficient)
            return coefficient * build(f"{key}.convection.ambient", value), coefficient
        robin = issubclass(kind, Robin)
        coefficient = build(f"{key}.robin.coefficient", coefficient) if robin else ufl.zero()
        coefficient = revolution * coefficient
        if not (isinstance(value, str) and value.strip() == "exact"):
            return revolution * build(f"{key}.{kind.__name__.lower()}", value), coefficient
        if u is None:
            raise InputError(f"{key} asks for the exact solution, but equation.exact is not given.")
        if issubclass(kind, Dirichlet):
            return u, coefficient
        return self._data.normal_flux(u) + coefficient * u, coefficient

    def bind(self, frame: Frame) -> None:
        """Give a frame the sides of each part, and the families' numbers. Collective."""
        layout, groups = frame.layout, frame.layout.outline.boundaries
        labels, sides = layout.facet_labels.ravel(), layout.boundary_sides
        if self._axis is not None:
            frame.sides[self._axis] = axis = axis_sides(layout)
            self._require_free_axis(frame, axis)
            sides = np.setdiff1d(sides, axis)
        where = layout.side_corners(sides).mean(axis=1)
        chosen = assign(groups, "boundary", self._names, labels[sides], where, layout)
        self._require_outside(frame)
        cells, facets = layout.split(sides)
        parts = self._parts[chosen, facets]
        for condition in self.conditions:
            if condition.part != self._axis:
                frame.sides[condition.part] = sides[parts == condition.part]
        dirichlet = [condition.part for condition in self.conditions if condition.dirichlet]
        frame.sides[DIRICHLET] = sides[np.isin(parts, dirichlet)]
        for part, family, fields in self._fields:
            member = np.zeros(layout.owned, int)
            member[cells[parts == part]] = np.searchsorted(family.members, chosen[parts == part])
            member = layout.with_ghosts(member)
            for slot, symbol in fields.items():
                frame.set(symbol, family.numbers[member, slot])

    def _require_free_axis(self, frame: Frame, axis: np.ndarray) -> None:
        """Refuse a condition that would only act on the axis, and so not at all."""
        layout, groups = frame.layout, frame.layout.outline.boundaries
        labels = layout.facet_labels.ravel()
        on, off = (
            set().union(*frame.comm.allgather(np.unique(labels[sides]).tolist()))
            for sides in (axis, np.setdiff1d(layout.boundary_sides, axis))
        )
        for name, stated in self._given.items():
            if name == rest_key(self._names) or _kind(name, stated) == (Neumann, True):
                continue
            with naming("boundary"):
                held = groups.find(name).labels
            if off.isdisjoint(held) and not on.isdisjoint(held):
                raise InputError(
                    f"boundary.{name}: it lies on the axis, which is no surface of the body and "
                    "takes no condition. Leave it out, or give it neumann = 0."
                )

    def _require_outside(self, frame: Frame) -> None:
        layout, groups = frame.layout, frame.layout.outline.boundaries
        labels = layout.facet_labels.ravel()
        inside = layout.interior_sides[labels[layout.interior_sides] > 0]
        if not anywhere(frame.comm, len(inside) > 0):
            return
        inner = set().union(*frame.comm.allgather(np.unique(labels[inside]).tolist()))
        rest = rest_key(self._names)
        for name in self._names:
            if name != rest and not inner.isdisjoint((group := groups.find(name)).labels):
                message = (
                    f"boundary.{name}: it runs through the interior, at {{where}}. "
                    "A condition can only be set on the boundary."
                )
                where = layout.side_corners(inside).mean(axis=1)
                require(frame.comm, group.holds(labels[inside]), where, message)
