"""The Dirichlet data: enclosures of g and of its derivatives along the boundary, and its continuity.

Data that the potential can match exactly need none of this.
"""

from dataclasses import dataclass, field

import dolfinx
import numpy as np

from dgapost.bounds.premises import doubts
from dgapost.bounds.premises.datum import Encloser
from dgapost.bounds.premises.doubts import Doubt
from dgapost.enclosure.identities import jumps, simplified
from dgapost.enclosure.simplices import Simplices
from dgapost.enclosure.stand_in import Enclosure, StandIn
from dgapost.enclosure.subdivision import Aim, subdivide
from dgapost.enclosure.taylor import Models
from dgapost.forms.data import Condition, Data
from dgapost.parallel import largest
from dgapost.problem.model import Level

CONTINUOUS = 1e-9
"""A jump of at most this share of the data's size counts as round-off."""

JUMP = "the Dirichlet data seem to jump near {where}, which makes the solution's energy infinite"
_UNPROVEN = "the Dirichlet data cannot be shown to be continuous near {where}"
_STEEP = "the Dirichlet data cannot be shown to have finite energy near {where}"


@dataclass(frozen=True)
class Patch:
    """The data of one condition on some Dirichlet facets, or on edges in 3D.

    Attributes:
        simplices: Those, as parts of owned cells.
        faces: For an edge in 3D, how many Dirichlet faces of its cell hold it; otherwise 0.
        value: The stand-in for g.
        slopes: Those for its derivative along each of the simplices' tangents.
        ends: On an edge, ranges for g's limits at the two ends; NaN where g is continuous there.
        jump: On an edge, a bound on the jumps within it.
        pole: On an edge in 3D, a and G with |dg/dt| <= G t^(a - 1), if the derivative is not square
            integrable at the end t = 0; otherwise 0 and 0.
    """

    simplices: Simplices
    faces: np.ndarray
    value: StandIn
    slopes: list[StandIn]
    ends: np.ndarray
    jump: np.ndarray
    pole: np.ndarray


@dataclass(frozen=True)
class Dirichlet:
    """The patches that cover the boundary, g's size and degree, and what is not proven of it."""

    patches: list[Patch] = field(default_factory=list)
    size: float = 0.0
    degree: float = 0.0
    doubts: list[Doubt] = field(default_factory=list)


def _unsettled(models: Models) -> np.ndarray:
    """Where g may jump, its limits from both sides must be known."""
    size, width = np.abs(models.ends).max(axis=(1, 2)), np.ptp(models.ends, axis=2).max(axis=1)
    return models.open | (models.touches & (width > 0.01 * CONTINUOUS * size))


def _continuity(enclosure: Enclosure, always: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``ends`` and the ``jump`` of edges. ``always`` compares at every leaf's ends."""
    pieces, models = enclosure.leaves.pieces, enclosure.leaves.models
    position = pieces.corners[:, :, 1]
    limits = np.where(
        (position[:, :1] > position[:, 1:])[..., None], models.ends[:, ::-1], models.ends
    )
    order = np.lexsort((position.sum(axis=1), pieces.root))
    root, limits = pieces.root[order], limits[order]
    doubtful = (models.touches | (models.singular > 0) | always)[order]
    inner = (root[1:] == root[:-1]) & (doubtful[1:] | doubtful[:-1])
    with np.errstate(invalid="ignore"):
        gaps = np.ptp(np.hstack([limits[:-1, 1], limits[1:, 0]]), axis=1)
        jump = enclosure.maximum(np.where(models.open, (models.high - models.low)[:, 0], 0))
    np.maximum.at(jump, root[1:][inner], gaps[inner])
    edges, ends = np.arange(enclosure.count), np.full((enclosure.count, 2, 2), np.nan)
    for end, rows in enumerate((root.searchsorted(edges), root.searchsorted(edges, "right") - 1)):
        ends[doubtful[rows], end] = limits[rows[doubtful[rows]], end]
    return ends, np.nan_to_num(jump, nan=np.inf)


def _poles(simplices: Simplices, enclosure: Enclosure) -> np.ndarray:
    """Return the ``pole`` of edges whose derivative has one at an end, and is bounded elsewhere."""
    pieces, models = enclosure.leaves.pieces, enclosure.leaves.models
    position, at_pole = pieces.corners[:, :, 1], models.exponent[:, 1] < 0
    where = np.where(models.singular == 1, position[:, 0], position[:, 1])
    first, last = (enclosure.any(at_pole & (where == end)) for end in (0, 1))
    exponent = 1 - enclosure.maximum(-models.exponent[:, 1])
    distance = np.where(last[pieces.root, None], 1 - position, position).max(axis=1)
    plain = np.maximum(-models.low, models.high)[:, 1]
    size = np.where(at_pole, models.rest[:, 1] + np.abs(models.polynomial[:, 1]).sum(axis=1), plain)
    slope = enclosure.maximum(size * distance ** (1 - exponent[pieces.root])) * simplices.measure
    single = (first | last) & (np.bincount(pieces.root[at_pole], minlength=len(first)) == 1)
    covered = enclosure.unbounded[:, 1] & single & (exponent > 0) & np.isfinite(slope)
    return np.where(covered[:, None], np.column_stack([exponent, slope]), 0)


def _edge_flags(level: Level, condition: Condition) -> tuple[np.ndarray, np.ndarray]:
    """Flag the owned cells' edges that lie on a condition's faces, and count their own faces."""
    layout, cell, topology = level.layout, level.cell, level.layout.mesh.topology
    faces = np.zeros((layout.owned, len(cell.facets)), int)
    faces.ravel()[level.sides[condition.part]] = 1
    counts = faces @ np.array([np.isin(cell.edges, f).all(axis=1) for f in cell.facets], int)
    topology.create_entities(1)
    edges = topology.connectivity(3, 1).array.reshape(-1, len(cell.edges))[: layout.owned]
    flags = dolfinx.la.vector(topology.index_map(1))
    flags.array[edges[counts > 0]] = 1
    flags.scatter_reverse(dolfinx.la.InsertMode.add)
    flags.scatter_forward()
    return flags.array[edges] > 0, counts


class DirichletPremise:
    """Encloses the data of all Dirichlet conditions.

    Attributes:
        degree: Their polynomial degree on each facet; infinite if they have none.
    """

    def __init__(self, encloser: Encloser, data: Data) -> None:
        self._encloser, self._conditions, tape = encloser, data.dirichlet, encloser.tape
        self._slots, self._watched, self._sided = {}, {}, {}
        self.degree = 0.0
        for condition in data.dirichlet:
            (g,) = encloser.trace(f"boundary.{condition.name}", condition.value)
            tangents = range(encloser.dim - 1)
            slopes = (encloser.tracer.along(g, "tangent", i, encloser.dim) for i in tangents)
            self._slots[condition.part] = [g, *(simplified(tape, slope) for slope in slopes)]
            self._watched[condition.part] = jumps(tape, g)
            self._sided[condition.part] = any(
                given.kind not in ("x", "sampled")
                and (given.axes or not getattr(encloser.foreign.get(given.source), "continuous", 0))
                for given in tape.inputs([g])
            )
            self.degree = max(self.degree, encloser.polynomial_degree(condition.value, [g]))

    def enclose(self, level: Level) -> Dirichlet:
        """Return the patches. Collective."""
        if level.cell.dim == 1:
            return Dirichlet()
        layout, found = level.layout, []
        for condition in self._conditions:
            facets = self._encloser.simplices(level, condition.part)
            found.append(self._patch(level, condition, facets, np.zeros(len(facets), int)))
        size = largest(level.comm, np.array([size for *_, size in found]))
        steep, unproven = np.zeros((2, layout.owned), bool)
        if level.cell.dim == 3:
            flags, counts = (
                np.array(v) for v in zip(*(_edge_flags(level, c) for c in self._conditions))
            )
            for index, condition in enumerate(self._conditions):
                first = flags[index] & ~flags[:index].any(axis=0)
                if self._sided[condition.part]:  # Its two faces might give an edge other values.
                    unproven |= first.any(axis=1)
                    continue
                faces = counts.sum(axis=0)[first]
                found.append(self._patch(level, condition, self._edges(level, first), faces))
                for other, shared in zip(self._conditions[index + 1 :], flags[index + 1 :]):
                    unproven[self._disagreeing(level, condition, other, first & shared, size)] = (
                        True
                    )
        for patch, unbounded, touching, _ in found:
            steep[patch.simplices.cells[unbounded]] = True
            unproven[patch.simplices.cells[touching]] = True
        doubted = doubts.final(layout, unproven, _UNPROVEN) + doubts.curable(layout, steep, _STEEP)
        return Dirichlet([patch for patch, *_ in found], size, self.degree, doubted)

    def _edges(self, level: Level, flags: np.ndarray) -> Simplices:
        cells, edges = np.nonzero(flags)
        return Simplices(level, self._encloser.hosts(level), cells, level.cell.edges[edges])

    def _patch(
        self, level: Level, condition: Condition, simplices: Simplices, faces: np.ndarray
    ) -> tuple[Patch, np.ndarray, np.ndarray, float]:
        """Also flag where a derivative has no bound and where g may jump, and return g's size."""
        encloser, part, count = self._encloser, condition.part, len(simplices)
        code = encloser.code(
            self._slots[part][: 1 + simplices.dim], simplices.dim, self._watched[part], 2
        )
        is_facet = simplices.dim == level.cell.dim - 1
        aim = Aim(encloser.tolerance(level), 2 if is_facet else 1, None, _unsettled)
        enclosure = Enclosure(subdivide(simplices, code, aim), code, count, 2)
        encloser.require_values(level, f"boundary.{condition.name}", simplices, enclosure)
        value, *slopes = (enclosure.stand_in(i, code.order) for i in range(code.count))
        ends, jump, pole = np.zeros((count, 0, 2)), np.zeros(count), np.zeros((count, 2))
        touching, models = np.zeros(count, bool), enclosure.leaves.models
        if simplices.dim == 1:
            ends, jump = _continuity(enclosure, self._sided[part])
        else:
            touching = enclosure.any(models.touches)
        if not is_facet:
            pole = _poles(simplices, enclosure)
        unbounded = enclosure.unbounded[:, 1:].any(axis=1) & (pole[:, 0] == 0)
        unbounded |= enclosure.unbounded[:, 0] | (value.deviation.pole > 0)
        certain = np.abs(models.polynomial[:, 0, 0]) - models.rest[:, 0]
        size = np.fmax.reduce(certain, initial=0)
        return Patch(simplices, faces, value, slopes, ends, jump, pole), unbounded, touching, size

    def _disagreeing(
        self, level: Level, one: Condition, other: Condition, edges: np.ndarray, size: float
    ) -> np.ndarray:
        """Return the cells with an edge on which two conditions are not proven to agree."""
        encloser, simplices, noise = self._encloser, self._edges(level, edges), CONTINUOUS * size
        if self._sided[other.part]:
            return simplices.cells
        tape, values = encloser.tape, (self._slots[c.part][0] for c in (one, other))
        gap = level.symbols.once(
            ("gap", one.part, other.part), lambda: simplified(tape, tape.subtract(*values))
        )
        aim = Aim(0, measured=0, unsettled=lambda models: models.rest[:, 0] > noise / 4)
        leaves = subdivide(simplices, encloser.code([gap], 1, more=6), aim)
        apart = np.maximum(-leaves.models.low, leaves.models.high)[:, 0] > noise
        return simplices.cells[leaves.pieces.root[apart]]
