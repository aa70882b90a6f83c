"""The facets of a saved level: which are outer ones, and which condition each has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np

from dgapost.report.columns import plain
from dgapost.report.fields import Fields
from dgapost.report.scales import strong

_APART = 1e-6
"""Twins further apart than this share of the box are the two sides of a periodic boundary."""

_ON_AXIS = 1e-12
"""A radius below this share of the largest is round-off."""

_AXIS_COLOUR = "#b5bac4"
_DEFAULT_COLOUR = "#6b7280"


class Facets:
    """Each facet of each cell. They are numbered cell by cell.

    Attributes:
        vertices: The vertices of each facet of the reference cell.
        twin: The same facet as the neighbour has it, or -1. It may lie a period away.
        outer: Flags for the facets with no cell beside them.
    """

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self.vertices = np.array(basix.topology(fields.cell)[fields.dim - 1])
        self.labels = fields.arrays["facet_labels"].ravel()
        # A facet is named by the sum of its vertices' keys, so twins are neighbours once sorted.
        names = self._sums(fields.keys)
        order = np.argsort(names)
        pairs = np.flatnonzero(names[order[1:]] == names[order[:-1]])
        self.twin = np.full(len(names), -1)
        self.twin[order[pairs]] = order[pairs + 1]
        self.twin[order[pairs + 1]] = order[pairs]
        low, high = fields.box
        # No period is likely to be at right angles to a direction with irrational slopes.
        direction = np.sqrt([2, 3, 5])[: len(low)] / (high - low)
        along = self._sums((fields.corners - low) @ direction)
        self.outer = (self.twin < 0) | (np.abs(along - along[self.twin]) > _APART)

    def _sums(self, at_vertices: np.ndarray) -> np.ndarray:
        return np.add.reduce([at_vertices[:, column] for column in self.vertices.T]).ravel()

    def split(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells of some facets, and their vertices in those."""
        cells, local = np.divmod(facets, len(self.vertices))
        return cells, self.vertices[local]

    def corners(self, facets: np.ndarray) -> np.ndarray:
        """Return the corners of some straight facets, as (facet, corner, axis)."""
        cells, vertices = self.split(facets)
        return self._fields.corners[cells[:, None], vertices]

    def drawn(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the corners of the flat parts of some facets, and which of those holds each."""
        rows, _, corners = self._fields.flatten(*self.split(facets))
        return corners, rows

    def between(self, numbers: np.ndarray) -> np.ndarray:
        """Return the outer facets, and once each those between cells whose numbers differ."""
        own = np.repeat(numbers, len(self.vertices))
        return np.flatnonzero(self.outer | (own < own[self.twin]))


@dataclass
class Part:
    """Facets with a name. ``text`` words their condition; a part without a colour has none.

    The name is written on ``home``: of two joined sides, that is the one which bears it.
    """

    name: str
    facets: np.ndarray
    home: np.ndarray
    text: str = ""
    colour: str = ""

    @property
    def title(self) -> str:
        """The name with the condition."""
        return f"{self.name}: {self.text}" if self.text else self.name


def _on_axis(fields: Fields, facets: Facets) -> np.ndarray:
    flags = np.zeros_like(facets.outer)
    outer = np.flatnonzero(facets.outer)
    flags[outer] = facets.corners(outer)[..., 0].max(axis=1) <= _ON_AXIS * fields.box[1, 0]
    return flags


def parts(fields: Fields, facets: Facets, settings: Mapping[str, Any]) -> list[Part]:
    """Return the parts that have a condition, and then the other named boundaries.

    Results that do not list their conditions get a colour for each named boundary.
    """
    labelled = np.flatnonzero(facets.labels)

    def holding(labels: list[int]) -> np.ndarray:
        return labelled[np.isin(facets.labels[labelled], labels)]

    # Each facet goes to the first that holds it: the axis, the named parts, and then the default.
    conditions = sorted(
        settings.get("conditions") or (),
        key=lambda condition: (condition["kind"] != "axis", condition.get("labels") is None),
    )
    named = {
        (plain(name) or str(tag)).casefold(): labels
        for tag, name, labels in fields.index["boundaries"]
    }
    free = np.ones(len(facets.labels), bool)
    named_parts = list[Part]()
    for number, condition in enumerate(conditions):
        if condition["kind"] == "axis":
            own = np.flatnonzero(_on_axis(fields, facets))
            colour = _AXIS_COLOUR
        elif condition.get("labels") is None:
            own = np.flatnonzero(facets.twin < 0)
            colour = _DEFAULT_COLOUR
        else:
            own = holding(condition["labels"])
            colour = strong(number)
            own = np.union1d(own, facets.twin[own][facets.twin[own] >= 0])
        own = own[free[own]]
        free[own] = False
        name = plain(str(condition["name"]))
        home = holding(named.get(name.casefold(), [])) if condition["kind"] == "periodic" else own
        named_parts.append(
            Part(name, own, home if len(home) else own, plain(condition["text"]), colour)
        )
    taken = {part.name.casefold() for part in named_parts}
    for number, (tag, name, labels) in enumerate(fields.index["boundaries"]):
        if not taken & {str(tag), plain(name).casefold()}:
            own = holding(labels)
            colour = "" if conditions else strong(number)
            named_parts.append(Part(plain(name) or str(tag), own, own, colour=colour))
    return [part for part in named_parts if len(part.facets)]
