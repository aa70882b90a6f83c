"""The contacts on one mesh: their conductance at quadrature points, and its checks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from dgapost.calculus.frame import Frame
from dgapost.calculus.program import Program
from dgapost.errors import InputError
from dgapost.forms.data import Data
from dgapost.parallel import largest, require
from dgapost.problem import survey

_HIGHEST = 12
"""The degree that a quadrature takes a conductance to have, if it has a higher one or none."""

_CONDUCTANCE_SAMPLES = 4
"""The degree of the rule that checks h, beyond h's own. It gives a few points on each facet."""

_VELOCITY_SAMPLES = 6
"""That of the rule that checks b . n. A guaranteed bound proves what these samples suggest."""

_SAME_VALUE = 1e-6
"""The two sides' h agree within this share: far above round-off, and below a stated difference."""

_TANGENTIAL = 1e-12
"""A b . n below this share of |b| is the round-off of the normal."""

FLOOR = 1e-6
"""Where h falls to 0, as on an axis, a divisor is kept above this share of its maximum on the side.

That only steers a choice of the flux or of the representer, so the bounds hold for any value.
"""


def conductances(frame: Frame, data: Data, key: str) -> dict[int, Program]:
    """Return the program of the conductance on each part. ``key`` names the data."""
    return {
        contact.part: frame.symbols.program(
            ("conductance", key, contact.part),
            lambda h=contact.conductance: [h],  # type: ignore[misc]
        )
        for contact in data.contacts
    }


class ContactRule:
    """A quadrature on all sides of the contacts, for the conductance times a polynomial.

    Arrays are (point, side), and the two sides of a facet have the same points in the same order.
    A jump is a side's own value less the other's. The constructor is collective.

    Attributes:
        facets: The sides.
        degree: That of the rule.
        points: Its points, in the sides' own cells.
        other: The same in the cells across.
        weights: Its weights, with the areas.
        conductance: h, the mean of what the two sides have.
    """

    def __init__(self, frame: Frame, programs: Mapping[int, Program], degree: int) -> None:
        assert frame.contact_facets is not None
        self.facets = frame.contact_facets
        self.degree = degree + int(min(max(p.degree for p in programs.values()), _HIGHEST))
        self.points = frame.side_points(self.degree, self.facets.sides)
        self.other = frame.side_points(self.degree, self.facets.partners)
        self.weights = self.points.rule.weights[:, None] * self.points.measure
        own = np.zeros(self.weights.shape)
        for part, program in programs.items():
            sides = frame.sides[part]
            own[:, self.facets.rows(sides)] = frame.side_points(self.degree, sides).run(program)[0]
        self.conductance = self.facets.mean(own.T).T

    @property
    def divisor(self) -> np.ndarray:
        """The conductance, kept above its ``FLOOR``."""
        return np.maximum(self.conductance, FLOOR * self.conductance.max(axis=0))

    def run(self, program: Program) -> list[np.ndarray]:
        """Evaluate expressions in which "+" is each side itself."""
        return self.points.run(program, self.other)

    def integral(self, values: np.ndarray) -> np.ndarray:
        """Return the integral over each side."""
        return (self.weights * values).sum(axis=0)

    def energy(self, jumps: np.ndarray) -> np.ndarray:
        """Return each side's half of the integral of h times the square."""
        return self.integral(self.conductance * jumps**2) / 2

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        """Add up a value for each side in the owned cells."""
        return self.points.layout.to_cells(self.facets.sides, values)

    def tables(self, element: Any) -> list[np.ndarray]:
        """Return a basis in the sides' own cells, and in those across: (side, point, dof)."""
        return [p.rule.table(element)[p.variants] for p in (self.points, self.other)]


def sizes(frame: Frame, programs: Mapping[int, Program]) -> dict[str, float]:
    """Return the largest conductance, under the name that a message gives it. Collective."""
    if frame.contact_facets is None:
        return {}
    rule = ContactRule(frame, programs, 0)
    return {"a contact's conductance": largest(frame.comm, rule.conductance)}


def require_meaning(data: Data) -> None:
    """Refuse an equation in which a contact means nothing, or could mean several things."""
    for contact in data.contacts:
        key = f"boundary.{contact.name}"
        if not data.diffusive:
            raise InputError(f"{key}: a contact needs diffusion.")
        if data.source_field is not None:
            raise InputError(
                f"{key}: a contact does not go with equation.source_divergence, whose jump there "
                "would belong to neither side. Give the divergence as equation.source."
            )


def require_conductances(frame: Frame, data: Data, foreign: Mapping[Any, Any]) -> None:
    """Refuse a conductance that is not positive, or that has two values. Collective."""
    if frame.contact_facets is None:
        return
    programs = conductances(frame, data, "stated")
    rule = ContactRule(frame, programs, _CONDUCTANCE_SAMPLES)
    for contact in data.contacts:
        key = f"boundary.{contact.name}.contact"
        sides = frame.sides[contact.part]
        points = frame.side_points(rule.degree, sides)
        survey.require_finite(frame, key, programs[contact.part], [points])
        (own,) = points.run(programs[contact.part])
        where = np.stack(points.x, axis=-1)
        message = (
            f"{key} must be positive, but is not at {{where}}. For a contact through which nothing "
            "flows, give a tiny conductance, or mesh a slit."
        )
        require(frame.comm, own <= 0, where, message)
        # The two cells have projections of their own of a function from another mesh.
        if not any(f in foreign for f in ufl.algorithms.extract_coefficients(contact.conductance)):
            gap = np.abs(own - rule.conductance[:, rule.facets.rows(sides)])
            message = f"{key} differs between the two sides of the contact at {{where}}."
            require(frame.comm, gap > _SAME_VALUE * own.max(axis=0), where, message)


def require_no_crossing(frame: Frame, data: Data, speed: np.ndarray) -> None:
    """Refuse a velocity that crosses a contact. ``speed`` is |b| on each cell. Collective."""
    if data.velocity is None:
        return
    for contact in data.contacts:
        points = frame.side_points(_VELOCITY_SAMPLES, frame.sides[contact.part])
        (flow,) = points.run(frame.symbols.program("crossing", lambda: [data.normal_velocity]))
        message = (
            f"boundary.{contact.name}: equation.velocity crosses this contact at {{where}}. "
            "Only a flow along a contact has a meaning."
        )
        crossing = np.abs(flow) > _TANGENTIAL * speed[points.cells]
        require(frame.comm, crossing, np.stack(points.x, axis=-1), message)
