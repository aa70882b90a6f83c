"""The contacts: approximants and bounds of the conductance h, and that no flow crosses them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dgapost.bounds.premises import doubts
from dgapost.bounds.premises.datum import Deviations, Encloser
from dgapost.bounds.premises.doubts import Doubt
from dgapost.bounds.premises.edges import Edges, edges_of_faces
from dgapost.bounds.premises.reaction import NOISE
from dgapost.bounds.premises.revolution import over_weight, weight_range
from dgapost.enclosure.taylor import Models
from dgapost.forms.data import Contact, Data
from dgapost.parallel import largest, require, total
from dgapost.problem.model import Level

_FIRM = 4
"""A least h within this factor of its mean loses at most a factor 2 in a bound, and is used."""

_POINT_LIKE = 1e-12
"""A piece with a smaller share of its side may be an isolated zero of h, which is allowed."""

_BELOW_NOISE = 100
"""b . n is enclosed so many times more closely than the noise that it is compared with."""


@dataclass(frozen=True)
class Contacts:
    """Bounds on each side of the contacts. The two sides of a facet have the same.

    Attributes:
        least: Below h, and at least 0.
        mean: Below the mean of h, and positive.
        greatest: Above h.
        miss: Above the maximum, the root mean square and the mean of |h - approximant|.
        deviations: Those of the approximants.
        doubts: The hypotheses that are not proven.
    """

    least: np.ndarray
    mean: np.ndarray
    greatest: np.ndarray
    miss: np.ndarray
    deviations: Deviations = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)

    @property
    def firm(self) -> np.ndarray:
        """Flags for the sides on which h stays away from 0, as it does not on an axis."""
        return self.least >= self.mean / _FIRM

    @property
    def carrying(self) -> np.ndarray:
        """The conductance that a flow through each side can count on."""
        return np.where(self.firm, self.least, self.mean)

    def resistance(self, level: Level) -> float:
        """Return that of all contacts in series. Collective."""
        if level.contact_facets is None:
            return 0.0
        resistance = 0.0
        for part in level.conductances:
            sides = level.sides[part]
            carrying = self.carrying[level.contact_facets.rows(sides)]
            # Each facet has two sides.
            conductance = total(level.comm, carrying * level.layout.side_area(sides)) / 2
            if conductance > 0:
                resistance += 1 / conductance
        return resistance


def _unsettled(models: Models) -> np.ndarray:
    return (models.low[:, -1] < -NOISE * models.high[:, -1]) & (models.high[:, -1] > 0)


class ContactPremise:
    """Encloses the conductances of all contacts.

    Attributes:
        polynomial: The contacts with their approximants.
    """

    def __init__(self, encloser: Encloser, data: Data) -> None:
        self._encloser = encloser
        self._data = {
            c.part: encloser.datum(f"boundary.{c.name}.contact", c.conductance, coefficient=True)
            for c in data.contacts
        }
        self._ranges = {part: over_weight(encloser, h.slots) for part, h in self._data.items()}
        self.polynomial = tuple(
            replace(c, conductance=self._data[c.part].polynomial) for c in data.contacts
        )
        self._flow: list[int] = []
        if data.contacts and data.velocity is not None:
            slots = encloser.trace("equation.velocity", data.normal_velocity)
            # Where it is constant, the model's own check by samples is a proof.
            self._flow = slots * (encloser.polynomial_degree(data.normal_velocity, slots) > 0)

    def enclose(self, level: Level, speed: np.ndarray) -> tuple[Level, Contacts]:
        """Return a level with the approximants, and the bounds. ``speed`` >= |b|. Collective."""
        facets = level.contact_facets
        bounds = np.zeros((0 if facets is None else len(facets.sides), 6))
        deviations: Deviations = {}
        doubted: list[Doubt] = []
        if facets is not None:
            for contact in self.polynomial:
                rows = facets.rows(level.sides[contact.part])
                level, on_part = self._bounds(level, contact, deviations, doubted)
                bounds[rows] = on_part.T
                doubted += self._crossing(level, contact, speed)
            bounds = facets.mean(bounds)
        least, mean, greatest = bounds.T[:3]
        return level, Contacts(least, mean, greatest, bounds.T[3:], deviations, doubted)

    def _bounds(
        self, level: Level, contact: Contact, deviations: Deviations, doubted: list[Doubt]
    ) -> tuple[Level, np.ndarray]:
        """Do so for one part, as the arrays of ``Contacts``. Add to the deviations and doubts."""
        layout = level.layout
        datum = self._data[contact.part]
        sides = level.sides[contact.part]
        miss = np.zeros((3, len(sides)))
        if not datum.constant:
            ranges = self._ranges[contact.part]
            enclosed = self._encloser.enclose(
                level, datum.key, [datum], ranges, part=contact.part, unsettled=_unsettled
            )
            approximants = enclosed.weights(datum)
            level = enclosed.bind(approximants)
            for key, e in enclosed.deviations(approximants).items():
                deviations[key] = e
                miss = np.array([e.largest, e.rms, e.mean])
        program = self._encloser.model.program(("mean", contact.part), contact.conductance)
        guess = level.over_sides(program, datum.degree, sides)[0] / layout.side_area(sides)
        if datum.constant:
            return level, np.vstack([guess, guess, guess, miss])

        leaves = enclosed.enclosure.leaves
        nowhere = (leaves.models.high[:, -1] <= 0) & (leaves.pieces.share > _POINT_LIKE)
        where = enclosed.simplices.physical(leaves.pieces).mean(axis=1)
        require(
            level.comm, nowhere, where, f"{datum.key} must be positive, but is not at {{where}}."
        )
        low = enclosed.enclosure.low(-1)
        high = enclosed.enclosure.high(-1)
        # In a body of revolution the range is that without the factor 2 pi r.
        lightest, heaviest = weight_range(layout, layout.side_corners(sides))
        least = np.maximum(low, 0) * lightest
        mean = np.maximum(np.maximum(low, 0) * (lightest + heaviest) / 2, guess - miss[2])
        unproven = (low < -NOISE * high) | ~(mean > 0)
        high = np.where(np.isfinite(high), high * heaviest, np.abs(guess))
        reason = f"{datum.key} cannot be shown to be positive near {{where}}"
        flags = doubts.flagged(layout, layout.split(sides[unproven])[0])
        doubted += enclosed.unbounded(datum.key) + doubts.curable(layout, flags, reason)
        return level, np.vstack([least, np.where(mean > 0, mean, high / 2), high, miss])

    def _crossing(self, level: Level, contact: Contact, speed: np.ndarray) -> list[Doubt]:
        if not self._flow:
            return []
        floor = NOISE * largest(level.comm, speed) / _BELOW_NOISE

        def unsettled(models: Models) -> np.ndarray:
            return (models.rest[:, 0] > floor) & (models.low * models.high <= 0)[:, 0]

        enclosed = self._encloser.enclose(
            level, "equation.velocity", [], self._flow, part=contact.part, unsettled=unsettled
        )
        cells = enclosed.simplices.cells
        enclosure = enclosed.enclosure
        crossed = ~(np.maximum(-enclosure.low(0), enclosure.high(0)) <= NOISE * speed[cells])
        reason = f"the velocity cannot be shown to run along boundary.{contact.name} near {{where}}"
        return doubts.final(level.layout, doubts.flagged(level.layout, cells[crossed]), reason)


def parted(level: Level, every: Edges, formulas: Sequence[int]) -> np.ndarray:
    """Flag the sides of contacts whose two cells may lift different data from an edge. Collective.

    ``formulas`` names each Dirichlet condition's, whose position is the first entry of a record.
    """
    facets = level.contact_facets
    if facets is None:
        return np.zeros(0, bool)
    layout = level.layout
    cell = level.cell
    local = edges_of_faces(layout)[facets.local]
    ends = layout.vertex_numbers[facets.cells[:, None, None], cell.edges[local]]
    local = np.take_along_axis(local, np.argsort(ends.sum(axis=2), axis=1), axis=1)
    rows = np.full((layout.owned, len(cell.edges)), -1)
    which = (every.vertices[:, None] == cell.edges).all(axis=2).argmax(axis=1)
    rows[every.cells, which] = np.arange(len(which))
    records = np.vstack([every.leader, np.full((1, every.leader.shape[1]), -1)])
    records[:-1, 0] = np.array(formulas)[every.leader[:, 0].astype(int)]
    leaders = records[rows[facets.cells[:, None], local]]
    return (leaders != facets.swap(leaders)).any(axis=(1, 2))
