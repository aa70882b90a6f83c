"""Notice flat facets that stand for a round surface, and say how much that may matter.

A true polygon has few kinks in a row, or flat facets side by side between them. The mesh of a round
surface kinks gently at every node. No bound rests on this.
"""

from dataclasses import dataclass, replace

import numpy as np

from dgapost.errors import place
from dgapost.mesh.cells import cell_keys
from dgapost.mesh.domain import Layout, Outline
from dgapost.mesh.first.joints import components
from dgapost.mesh.moves import border_sides
from dgapost.mesh.reference import reference
from dgapost.notes import CAUTION
from dgapost.parallel import on_first

FACETED = f"{CAUTION} its flat facets seem to stand for a round surface"

_FLAT = np.radians(0.5)
"""A smaller kink may come from a file's few digits. On a circle it would matter in the sixth."""

_SHARP = np.radians(53)
"""A larger kink is meant. Gmsh gives a circle at least 7 sides, and a hexagon has 60 degrees."""

_CREASES = (_SHARP, np.radians(85), np.pi)
"""The kinks from which an edge between triangles is a crease. On a very coarse cylinder some of the
side's own edges pass the first, and would break up the arc of its rim. The last leaves only the
edges that do not lie between just two triangles."""

_ARCS = ((3, 1.1), (5, 1.5))
"""So many kinks in a row are an arc, if from each to the next the curvature changes by at most this
factor. A chamfer has two."""

_TRIANGLES = 10
"""So many joined triangles, of which none continues a neighbour's plane, are a round surface."""

_TURNING = 0.06
"""That is, if their normals have this variance, as on 50 degrees of a cylinder. Rough ground that
is level on the whole has less."""

_EFFECT = (0.1, 2)
"""The likely error of a result, in units of the gap over the radius. The flow to a thin wire feels
only the logarithm of the radius, and the flow along it the square."""


@dataclass(frozen=True)
class _Round:
    """A node of a round curve or surface, the facets' mean gap to it, and that over its radius."""

    point: np.ndarray
    gap: float
    share: float


def _pairs(names: np.ndarray) -> np.ndarray:
    """Return the two positions of each name that occurs just twice: (2, name)."""
    order = np.argsort(names, kind="stable")
    _, starts, counts = np.unique(names[order], return_index=True, return_counts=True)
    return order[starts[counts == 2] + np.arange(2)[:, None]]


def _kink(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the angle by which two unit vectors miss being opposite."""
    return 2 * np.arcsin(np.minimum(np.linalg.norm(one + other, axis=-1) / 2, 1))


def _coarsest(
    group: np.ndarray, counts: np.ndarray, points: np.ndarray, *sums: np.ndarray
) -> list[_Round]:
    """Return the group that matters most among those that count, if any.

    ``sums`` are each member's measure, and the integrals over it of the gap and of the curvature.
    """
    if not counts.any():
        return []
    measure, gap, curvature = (np.bincount(group, values)[group][counts] for values in sums)
    shares = gap * curvature / measure**2
    worst = shares.argmax()
    return [_Round(points[counts][worst], gap[worst] / measure[worst], shares[worst])]


def _arcs(points: np.ndarray, edges: np.ndarray, exempt: np.ndarray) -> list[_Round]:
    """Find the runs of like kinks along some edges."""
    ends = _pairs(edges.ravel())
    nodes = edges.ravel()[ends[0]]
    neighbours = edges.ravel()[ends ^ 1]
    arms = points[neighbours] - points[nodes]
    lengths = np.linalg.norm(arms, axis=2)
    arms /= lengths[..., None]
    kink = np.zeros(len(points))
    kink[nodes] = _kink(*arms)
    length = np.ones(len(points))
    length[nodes] = lengths.mean(axis=0)
    inwards = np.zeros(points.shape)
    inwards[nodes] = arms.sum(axis=0)
    gentle = (kink > _FLAT) & (kink < _SHARP) & ~exempt
    one, other = edges[gentle[edges].all(axis=1)].T
    alike = (inwards[one] * inwards[other]).sum(axis=1) > 0
    change = np.abs(np.log(kink[one] / length[one] * length[other] / kink[other]))
    found = []
    for least, factor in _ARCS:
        linked = alike & (change <= np.log(factor))
        run = components(len(points), one[linked], other[linked])
        # A chord of length l that turns by the angle a lies on average l a / 12 from its arc.
        gap = length * kink / 12
        found += _coarsest(run, np.bincount(run)[run] >= least, points, length, length * gap, kink)
    return found


def _surfaces(
    points: np.ndarray, triangles: np.ndarray, labels: np.ndarray, exempt: np.ndarray
) -> list[_Round]:
    """Find the round patches among some triangles, and the arcs among their creases and rims."""
    ends = np.sort(triangles[:, reference("triangle").edges], axis=2).reshape(-1, 2)
    along = points[ends[:, 1]] - points[ends[:, 0]]
    length = np.linalg.norm(along, axis=1)
    # Side k of a triangle lies opposite its vertex k.
    inwards = points[triangles.ravel()] - points[ends[:, 0]]
    inwards -= along * ((inwards * along).sum(axis=1) / length**2)[:, None]
    height = np.linalg.norm(inwards, axis=1)
    inwards /= height[:, None]
    normal = np.cross(along[::3] / length[::3, None], inwards[::3])
    area = (length * height)[::3] / 2

    names = ends[:, 0] * len(points) + ends[:, 1]
    hinges = _pairs(names)
    kink = np.full(len(ends), np.pi)
    kink[hinges] = _kink(*inwards[hinges])
    smooth = kink < _SHARP
    between_names = np.zeros(len(ends), bool)
    between_names[hinges] = labels[hinges[0] // 3] != labels[hinges[1] // 3]
    found = []
    for least in _CREASES:
        creases = np.flatnonzero((kink >= least) | between_names)
        once = np.unique(names[creases], return_index=True)[1]
        found += _arcs(points, ends[creases[once]], exempt)

    lone = (kink.reshape(-1, 3) > _FLAT).all(axis=1) & ~exempt[triangles].all(axis=1)
    joined = hinges[:, smooth[hinges[0]] & lone[hinges // 3].all(axis=0)]
    patch = components(len(triangles), *(joined // 3))
    moments = np.zeros((len(triangles), 3, 3))
    np.add.at(moments, patch, area[:, None, None] * normal[:, :, None] * normal[:, None])
    counts = np.bincount(patch)[patch] >= _TRIANGLES
    spread = np.linalg.eigvalsh(moments[patch[counts]])
    counts[counts] = spread[:, 1] > _TURNING * spread.sum(axis=1)
    # The kinks at its sides give a triangle its curvature, and so its mean gap.
    bend = np.zeros(len(ends))
    bend[hinges] = np.sign((normal[hinges // 3] * inwards[hinges[::-1]]).sum(axis=2))
    bend *= kink * smooth
    gap = np.abs((bend * height).reshape(-1, 3).sum(axis=1)) / 12
    curvature = np.abs((bend * length).reshape(-1, 3).sum(axis=1)) / 2
    return found + _coarsest(patch, counts, points[triangles[:, 0]], area, area * gap, curvature)


def _percent(share: float) -> str:
    return np.format_float_positional(100 * share, 1, fractional=False, trim="-") + "%"


def _notes(
    outline: Outline, keys: np.ndarray, corners: np.ndarray, labels: np.ndarray
) -> list[str]:
    """Return the note on the borders with these vertices and labels, which may be listed twice."""
    # In the order of their keys, so that the note is the same on any ranks.
    once = np.unique(cell_keys(keys), return_index=True)[1]
    _, first, facets = np.unique(keys[once], return_index=True, return_inverse=True)
    facets = np.sort(facets.reshape(len(once), -1), axis=1)
    points = corners[once].reshape(-1, outline.cell.dim)[first]
    labels = labels[once]
    exempt = np.zeros(len(points), bool)
    for curve in outline.curves:
        exempt[facets[curve.group.holds(labels)]] = True
    if outline.cell.dim == 2:
        found = _arcs(points, facets, exempt)
    else:
        found = _surfaces(points, facets, labels, exempt)
    if not found:
        return []
    worst = max(found, key=lambda one: one.share)
    low, high = (_percent(factor * worst.share) for factor in _EFFECT)
    return [
        f"{FACETED}, most coarsely at {place(worst.point)}, where they lie about {worst.gap:.1g} "
        f"from it. The bounds are for the facets, which refinement does not make rounder. Results "
        f"that depend on that surface likely differ from the round part's by {low} to {high}. If "
        "it is round, mesh it with curved cells (gmsh -order 2), or give it in mesh.curves."
    ]


def with_faceting_note(layout: Layout) -> Outline:
    """Return the outline of a first mesh, with that note if it is due and else without. Collective.

    Boundaries that follow curves do not count, and nor does a mesh that has or had curved cells.
    """
    outline = layout.outline
    if outline.cell.dim == 1 or layout.cells.bulge.shape[1] or outline.straightened:
        return outline
    cells, facets = layout.split(border_sides(layout))
    vertices = cells[:, None], layout.cell.facets[facets]
    own = layout.cells
    parts = layout.comm.gather(
        (own.keys[vertices], own.corners[vertices], own.facet_labels[cells, facets])
    )
    due = on_first(layout.comm, lambda: _notes(outline, *map(np.concatenate, zip(*parts or ()))))
    others = (note for note in outline.notes if not note.startswith(FACETED))
    return replace(outline, notes=(*others, *due))
