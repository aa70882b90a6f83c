"""What the data must satisfy where two boundaries are joined.

K, c and f may jump there, as on any facet. The velocity's normal part and the Dirichlet data may
not, and even one smooth formula takes two values, at x and at x + shift.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from dgapost.bounds.premises import doubts
from dgapost.bounds.premises.datum import Encloser
from dgapost.bounds.premises.doubts import Doubt
from dgapost.bounds.premises.edges import Edges
from dgapost.enclosure.identities import simplified
from dgapost.enclosure.simplices import Simplices
from dgapost.enclosure.subdivision import Aim, subdivide
from dgapost.enclosure.tape import Input
from dgapost.mesh.cells import entity_keys
from dgapost.mesh.domain import Layout, Seam
from dgapost.parallel import Route, anywhere
from dgapost.problem.model import Level


def _not_zero(encloser: Encloser, slot: int, simplices: Simplices, noise: float) -> np.ndarray:
    """Return the cells of the simplices on which a formula is not proven to be within noise."""
    code = encloser.code([slot], simplices.dim, more=6)
    aim = Aim(0, measured=0, unsettled=lambda models: models.rest[:, 0] > noise / 4)
    leaves = subdivide(simplices, code, aim)
    size = np.maximum(-leaves.models.low, leaves.models.high)[:, 0]
    return simplices.cells[leaves.pieces.root[~(size <= noise)]]


def _varying_fields(encloser: Encloser, slots: Sequence[int]) -> bool:
    """Tell whether formulas have an input that is only known in a cell's own place."""
    inputs = (given for given in encloser.tape.inputs(slots) if given.kind in ("field", "sampled"))
    return any(given.degree or given.source in encloser.foreign for given in inputs)


def _flow_jump(
    encloser: Encloser, level: Level, velocity: Sequence[int], seam: Seam, noise: float
) -> np.ndarray:
    """Return the cells on ``seam.one`` where (b(x) - b(x + shift)) . n is not proven to be 0."""
    tape, layout = encloser.tape, level.layout
    sides = np.flatnonzero(seam.one.holds(layout.facet_labels[: layout.owned]))
    normals = layout.normals[sides]
    axes = [axis for axis in range(encloser.dim) if anywhere(level.comm, normals[:, axis])]
    used = [velocity[axis] for axis in axes]
    if _varying_fields(encloser, used):
        return layout.split(sides)[0]

    def across(given: Input) -> Input:
        return given if given.kind == "x" else given._replace(kind="across")

    def jump() -> int:
        shift, terms = dict(enumerate(map(tape.number, seam.shift))), []
        for axis, slot in zip(axes, used):
            step = tape.subtract(slot, tape.shifted(tape.replaced(slot, across), shift))
            normal = tape.input(Input("normal", None, (axis,)))
            terms.append(tape.multiply(simplified(tape, step), normal))
        return tape.add(*terms)

    # The cell across has its own constants, and decides a tie from its own side.
    neighbours = layout.split(layout.twin[sides])[0]
    others = {
        across(given): (
            level.values[given.source][(neighbours, 0, *given.component)]
            if given.kind == "field"
            else normals[:, given.component[0]]
        )
        for given in tape.inputs(used)
        if given.kind != "x"
    }
    slot = level.symbols.once(("periodic flow", seam, tuple(axes)), jump)
    return _not_zero(encloser, slot, Simplices.of_sides(level, {}, sides, others), noise)


def velocity_doubts(
    encloser: Encloser, level: Level, velocity: Sequence[int], noise: float
) -> list[Doubt]:
    """Doubt a velocity whose normal part is not proven equal on joined sides. Collective."""
    found = []
    for seam in level.layout.outline.seams:
        cells = _flow_jump(encloser, level, velocity, seam, noise)
        reason = (
            f"the velocity's normal part cannot be shown to be the same on '{seam.one.title}' "
            f"and on '{seam.other.title}', near {{where}}"
        )
        found += doubts.final(level.layout, doubts.flagged(level.layout, cells), reason)
    return found


def _to_lowest_image(layout: Layout, edges: Edges) -> np.ndarray:
    """Return the step from each edge to the lowest place that the same edge has. Collective."""
    ends = edges.cells[:, None], edges.vertices
    keys = entity_keys(layout.cells.keys[ends], np.array([[0, 1]]))[:, 0]
    middle = layout.corners[ends].sum(axis=1) / 2
    route = Route(layout.comm, keys % np.uint64(layout.comm.size))
    keys, places = route.send(keys), route.send(middle)
    order = np.lexsort((*places.T[::-1], keys))
    return route.reply(places[order[keys[order].searchsorted(keys)]]) - middle


def _unequal(
    encloser: Encloser, g: int, edges: Simplices, shift: Mapping[int, Input], noise: float
) -> np.ndarray:
    """Return the cells of the edges on which g(x) - g(x + shift) is not proven to be 0."""
    if _varying_fields(encloser, [g]):
        return edges.cells
    tape = encloser.tape

    def gap() -> int:
        step = {axis: tape.input(given) for axis, given in shift.items()}
        return simplified(tape, tape.subtract(g, tape.shifted(g, step)))

    return _not_zero(encloser, encloser.symbols.once(("periodic gap", g), gap), edges, noise)


def unequal_images(
    encloser: Encloser,
    level: Level,
    formulas: Sequence[int],
    edges: Edges,
    per_face: Sequence[Input],
    noise: float,
) -> np.ndarray:
    """Return the cells of the edges whose data may differ between the edge's places.

    In 3D each cell at a Dirichlet edge lifts the leading face's formula, at its own coordinates.
    The liftings only fit together across a periodic boundary if those values agree. Collective.

    Args:
        encloser: Has the tape.
        level: The mesh.
        formulas: The slot of each Dirichlet condition's.
        edges: All Dirichlet edges. A leader's record has its condition, and then its inputs.
        per_face: Those inputs.
        noise: The difference that counts as round-off.
    """
    steps, found = _to_lowest_image(level.layout, edges), [np.zeros(0, int)]
    periodic = np.any([seam.shift for seam in level.layout.outline.seams], axis=0)
    shift = {axis: Input("shift", None, (axis,)) for axis in np.flatnonzero(periodic).tolist()}
    for index, g in enumerate(formulas):
        rows = steps.any(axis=1) & (edges.leader[:, 0] == index)
        given = dict(zip(per_face, edges.leader[rows].T[1:]))
        given |= {name: steps[rows, axis] for axis, name in shift.items()}
        images = Simplices(level, {}, edges.cells[rows], edges.vertices[rows], given=given)
        found.append(_unequal(encloser, g, images, shift, noise))
    return np.concatenate(found)
