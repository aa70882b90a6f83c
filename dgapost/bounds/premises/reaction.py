"""b and c: their approximants, bounds on mu = c - div b / 2, and that b lies in H(div)."""

from dataclasses import dataclass, field, replace

import numpy as np
import ufl

from dgapost.bounds.premises import doubts
from dgapost.bounds.premises.datum import Deviations, Encloser
from dgapost.bounds.premises.doubts import Doubt
from dgapost.bounds.premises.periodic import velocity_doubts
from dgapost.bounds.premises.revolution import over_weight
from dgapost.enclosure.approximant import Enclosure
from dgapost.enclosure.continuity import Continuity
from dgapost.enclosure.simplices import Simplices
from dgapost.enclosure.subdivision import Aim, subdivide
from dgapost.enclosure.tape import Input
from dgapost.enclosure.taylor import Models
from dgapost.forms.data import Data
from dgapost.parallel import anywhere
from dgapost.problem import survey
from dgapost.problem.model import Level

NOISE = 1e-12
"""Terms that cancel to this share of their size count as 0."""

_JUMP = "the velocity jumps within a cell, or its normal part across a facet, near {where}"


@dataclass(frozen=True)
class Reaction:
    """Bounds on each owned cell.

    Attributes:
        least: mu_T, below mu, or else 0.
        greatest: Above |mu|.
        speed: Above |b|.
        compression: Above |div b|.
        deviations: Those of the approximants for c, b and div b.
        negative: Where mu is proven negative; empty if nowhere.
        doubts: The hypotheses on b and c that are not proven.
        unweighted: For a body of revolution, mu_T of mu without the factor 2 pi r.
        dropped: How much of -mu or of |div b| is taken for 0 on this rank, without that factor.
    """

    least: np.ndarray
    greatest: np.ndarray
    speed: np.ndarray
    compression: np.ndarray
    deviations: Deviations = field(default_factory=dict)
    negative: str = ""
    doubts: list[Doubt] = field(default_factory=list)
    unweighted: np.ndarray | None = None
    dropped: float = 0

    def weighted(self, lightest: np.ndarray, heaviest: np.ndarray) -> "Reaction":
        """Return the bounds on the terms times a weight that lies in this range."""
        return replace(
            self,
            least=lightest * self.least,
            greatest=heaviest * self.greatest,
            speed=heaviest * self.speed,
            compression=heaviest * self.compression,
            unweighted=self.least,
        )


def _signs_of_mu(enclosure: Enclosure) -> tuple[np.ndarray, np.ndarray]:
    """Return the least of mu's lower bounds on each root's leaves, and of its upper bounds.

    Both are raised by the round-off of c on their own leaf, so a large c elsewhere hides nothing.
    """
    models = enclosure.leaves.models
    noise = NOISE * np.nan_to_num(np.maximum(-models.low, models.high)[:, -3], posinf=0)
    bottom, top = (-enclosure.maximum(-v[:, -1] - noise) for v in (models.low, models.high))
    return bottom, top


class ReactionPremise:
    """Encloses the terms of lower order, unless they are constant on each cell.

    In a body of revolution the approximants have the factor 2 pi r, and the ranges are found
    without.

    Attributes:
        reaction: c.
        velocity: b, which is 0 if there is none.
        divergence: div b. It has an approximant of its own, since that of b may jump.
    """

    def __init__(self, encloser: Encloser, data: Data) -> None:
        self._encloser = encloser
        self._data = data
        tape = encloser.tape
        velocity = ufl.zero(encloser.dim) if data.velocity is None else data.velocity
        self._key = "equation.reaction" + ("" if data.velocity is None else " or equation.velocity")
        self.reaction = encloser.datum("equation.reaction", data.reaction, coefficient=True)
        self.velocity = encloser.datum("equation.velocity", velocity, coefficient=True)
        self.divergence = encloser.datum("equation.velocity", data.divergence, coefficient=True)
        mu = encloser.trace(self._key, data.effective_reaction)
        self._ranges = [*self.velocity.slots, *self.reaction.slots, *self.divergence.slots, *mu]
        self._ranges = over_weight(encloser, self._ranges)
        if self._ranges[-2] == tape.zero != self.divergence.slots[0]:  # As for b = (1 / r, 0).
            self.divergence = encloser.datum("equation.velocity", 0, coefficient=True)
            self._ranges[-1] = self._ranges[-3]
        self._velocity = self._ranges[:-3]
        self._continuity = Continuity(tape, self._velocity, encloser.foreign, normal=True)

    @property
    def is_by_regions(self) -> bool:
        """Whether b is made of fields, and so has two sides on a facet."""
        tape = self._encloser.tape
        return any(
            given.kind == "field" for given in tape.inputs(map(tape.straight, self._velocity))
        )

    @staticmethod
    def _unsettled(models: Models) -> np.ndarray:
        size = np.maximum(-models.low[:, -3:], models.high[:, -3:]).max(axis=1)
        return (models.low[:, -1] < -NOISE * size) & (models.high[:, -1] >= 0)

    def enclose(self, level: Level) -> tuple[Level, Reaction]:
        """Return a level with the approximants, and the bounds. Collective."""
        layout = level.layout
        data = [self.reaction, self.velocity, self.divergence]
        in_doubt: list[Doubt] = []
        deviations: Deviations = {}
        if all(datum.constant for datum in data):
            terms = [*self.velocity.polynomial, self._data.reaction, 0, self._data.reaction]
            program = self._encloser.model.program("constant terms", *terms)
            low = high = survey.extremes(level, program)[0][:, : layout.owned]
            bottom = top = high[-1]
        else:
            enclosed = self._encloser.enclose(
                level,
                self._key,
                data,
                self._ranges,
                unsettled=self._unsettled,
                watched=self._continuity.watched,
            )
            enclosure = enclosed.enclosure
            outputs = range(-len(self._ranges), 0)
            low, high = (np.array(list(map(f, outputs))) for f in (enclosure.low, enclosure.high))
            bottom, top = _signs_of_mu(enclosure)
            low, high, bottom, top = (v[..., enclosed.position] for v in (low, high, bottom, top))
            approximants = enclosed.approximants(self.velocity) | enclosed.approximants(
                self.divergence
            )
            approximants |= enclosed.weights(self.reaction)
            level = enclosed.bind(approximants)
            deviations = enclosed.deviations(approximants)
            in_doubt += enclosed.unbounded(self._key)
            if anywhere(level.comm, enclosure.leaves.models.touches):  # That may be in c alone.
                touching = self._continuity.touching(enclosed.simplices)[enclosed.position]
                in_doubt += doubts.final(layout, touching, _JUMP)

        sizes = np.nan_to_num(np.maximum(-low, high), posinf=0)
        speed = np.sqrt((sizes[:-3] ** 2).sum(axis=0))
        # No more can be lost in div b than there is of it.
        noise = np.minimum(NOISE * speed / layout.diameter[: layout.owned], sizes[-2])
        least = np.where(low[-1] > noise + NOISE * sizes[-2], low[-1], 0)
        compression = np.where(sizes[-2] > noise, sizes[-2], 0)
        negative = doubts.final(layout, top < -noise, "c - div b / 2 is negative near {where}")
        if not negative:
            reason = "c - div b / 2 cannot be shown to be at least 0 near {where}"
            in_doubt += doubts.curable(layout, bottom < -noise, reason)
            reason = "c - div b / 2 vanishes where div b does not, near {where}"
            flags = (least == 0) & (compression > 0)
            in_doubt += doubts.final(
                layout, flags & (top <= noise + 2 * NOISE * sizes[-3]), reason
            ) or doubts.curable(layout, flags, reason)
        in_doubt += negative + self._facet_jumps(level, speed)
        if layout.outline.periodic_pairs and self._data.velocity is not None:
            in_doubt += velocity_doubts(self._encloser, level, self._velocity, NOISE * speed)
        proven = negative[0].reason if negative else ""
        bounds = Reaction(least, sizes[-1], speed, compression, deviations, proven, in_doubt)
        dropped = np.maximum(np.minimum(-bottom, noise), sizes[-2] - compression)
        bounds = replace(bounds, dropped=np.nan_to_num(dropped).max(initial=0))
        if layout.outline.axisymmetric:
            bounds = bounds.weighted(*level.geometry.weight.range())
        return level, bounds

    def _facet_jumps(self, level: Level, speed: np.ndarray) -> list[Doubt]:
        """Only fields have two sides, so only they can make b . n jump across a facet."""
        encloser = self._encloser
        slots = self._velocity
        slots = list(map(encloser.tape.straight, slots))  # Piola's map keeps normal parts equal.
        fields = [given for given in encloser.tape.inputs(slots) if given.kind == "field"]
        functions = [given for given in fields if given.source in encloser.foreign]
        if self._continuity.broken:
            made_of = "a field or a DOLFINx function"
            return [Doubt(f"the velocity is made of {made_of} whose normal part may jump")]
        cellwise = [given for given in fields if given not in functions and given.degree == 0]
        return self._region_jumps(level, cellwise, speed) if cellwise else []

    def _region_jumps(self, level: Level, fields: list[Input], speed: np.ndarray) -> list[Doubt]:
        encloser = self._encloser
        layout = level.layout
        tape = self._encloser.tape

        def across(given: Input) -> Input:
            return given._replace(kind="across") if given in fields else given

        def jump() -> int:
            terms = []
            for axis, slot in enumerate(self._velocity):
                step = tape.subtract(slot, tape.replaced(slot, across))
                terms.append(tape.multiply(step, tape.input(Input("normal", None, (axis,)))))
            return tape.add(*terms)

        differs = np.zeros(layout.neighbours.shape, bool)
        for values in (level.cellwise(given.source) for given in fields):
            differs |= values[layout.neighbours] != values[: layout.owned, None]
        differs.flat[np.flatnonzero(layout.on_periodic_facet[: differs.size])] = (
            False  # Proven apart.
        )
        others = {across(g): level.cellwise(g.source)[layout.neighbours[differs]] for g in fields}
        hosts = encloser.hosts(level)
        simplices = Simplices.of_sides(level, hosts, np.flatnonzero(differs), others)
        slot = level.symbols.once("velocity jump", jump)
        code = encloser.code([slot], simplices.dim, more=4)
        speed = layout.with_ghosts(speed)
        noise = NOISE * (speed[: layout.owned, None] + speed[layout.neighbours])[differs]
        floor = level.comm.allreduce(noise.min(initial=np.inf), min)
        aim = Aim(0, measured=0, unsettled=lambda models: models.rest[:, 0] > floor / 2)
        leaves = subdivide(simplices, code, aim)
        size = np.maximum(-leaves.models.low, leaves.models.high)[:, 0]
        bad = simplices.cells[leaves.pieces.root[size > noise[leaves.pieces.root]]]
        return doubts.final(layout, doubts.flagged(layout, bad), _JUMP)
