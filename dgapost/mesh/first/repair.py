"""Repair the curved cells of a high-order mesh that fold over.

A repair moves nodes and cuts edges as far as that leaves the domain as it is (see ``freedom``).
Only where that fails are the borders drawn towards their chords.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dgapost.errors import place
from dgapost.geometry_map import basis_of, lattice
from dgapost.mesh import geometry
from dgapost.mesh.cells import Cells, cell_keys, entity_keys, scramble
from dgapost.mesh.curving.inheritance import restricted, straightened
from dgapost.mesh.curving.sharing import borders
from dgapost.mesh.domain import Outline
from dgapost.mesh.first.freedom import freedom
from dgapost.mesh.first.untangling import least_stretch, untangled
from dgapost.mesh.reference import Reference
from dgapost.mesh.refining.bisection import half_of
from dgapost.mesh.refining.folds import FOLDED, PINCHED, FoldError
from dgapost.notes import CAUTION
from dgapost.parallel import anywhere, together
from dgapost.progress import stage

_AIMS = ((0.25, 0.4), (PINCHED, 0.15))
"""In turn, the factor on volumes below which a cell's nodes move, and the one that they aim at.
A compromise with a first aim that is out of reach may leave a fold, which the second removes."""

_CUTS = 3
"""How often edges are cut. A cell of the file needs one cut for each edge that holds it folded."""

_FRAIL = 0.02
"""Borders are drawn in until no map shrinks a volume by this factor. Less is hard to prove."""

_DRAW = 0.85
"""The share of its bulge that a border keeps in one step towards its chord."""

_FURTHEST = 0.05
"""The share of a facet's size by which a border may move: half the bulge of an arc of 45 degrees.
A mesh that needs more does not describe its part."""

_ADVICE = "Mesh more finely there, or let Gmsh mend it with Mesh.HighOrderOptimize = 1."


@dataclass(frozen=True)
class _Mesh:
    """All cells, on one rank, with the position in the given mesh of the cell that each lies in."""

    cell: Reference
    cells: Cells
    origin: np.ndarray


def _relaxed(mesh: _Mesh, slides: bool = True) -> _Mesh:
    """Move those nodes of the poor cells that are not held."""
    cells = mesh.cells
    nodes = freedom(mesh.cell, cells)
    if not slides:
        nodes = replace(nodes, held=nodes.held | nodes.normals.any(axis=2))
    for poor, aim in _AIMS:
        cells = untangled(cells, nodes, least_stretch(cells) < poor, aim)
    return replace(mesh, cells=cells)


def _edges_to_cut(mesh: _Mesh, rows: np.ndarray) -> np.ndarray:
    """Return the key of the longest edge that is not held, of those of some cells that have one."""
    cell = mesh.cell
    own = basis_of(mesh.cells.bulge, cell.dim)
    keys = entity_keys(mesh.cells.keys, cell.edges)
    a_node_of_each = [own.rows[tuple(edge)].start for edge in cell.edges]
    free = ~freedom(cell, mesh.cells).held[rows][:, a_node_of_each]
    ends = mesh.cells.corners[rows][:, cell.edges]
    longest = (geometry.squared_length(ends[:, :, 1] - ends[:, :, 0]) * free).argmax(axis=1)
    return keys[rows, longest][free.any(axis=1)]


def _cut(mesh: _Mesh, edges: np.ndarray) -> _Mesh:
    """Halve these edges. All cells take them in the order of their keys, and so still match.

    If all edges at a vertex of a cell are held, they fix its Jacobian there. Each half has a
    new edge at that vertex, which is free to move.
    """
    cell = mesh.cell
    while True:
        cells = mesh.cells
        keys = entity_keys(cells.keys, cell.edges)
        due = np.isin(keys, edges)
        if not due.any():
            return mesh
        rows = np.flatnonzero(due.any(axis=1))
        whole = np.flatnonzero(~due.any(axis=1))
        first, second = cell.edges[(keys * due)[rows].argmax(axis=1)].T
        parts = [cells.take(whole)]
        for kept, moved in (first, second), (second, first):
            half = restricted(cells, half_of(cell, cells.take(rows), kept, moved), rows)
            new = np.arange(len(rows)), moved
            half.keys[new] = scramble(~half.keys[new])  # Coarsening must not know it as a midpoint.
            parts.append(half)
        mesh = _Mesh(cell, Cells.join(parts), mesh.origin[np.concatenate([whole, rows, rows])])


def _faults(mesh: _Mesh) -> tuple[int, int]:
    """Count the cells that fold, and those that nearly do."""
    least = least_stretch(mesh.cells)
    return int((least <= FOLDED).sum()), int((least < PINCHED).sum())


def _within_borders(mesh: _Mesh) -> _Mesh:
    """Return the best mesh that is found with the same borders."""
    # Periodic sides match only as long as none of their nodes slides, so that is tried first.
    attempts = [_relaxed(mesh, slides=False)]
    attempts.append(_relaxed(attempts[0]))
    for _ in range(_CUTS):
        poor = np.flatnonzero(least_stretch(attempts[-1].cells) < PINCHED)
        if not len(edges := _edges_to_cut(attempts[-1], poor)):
            break
        attempts.append(_relaxed(_cut(attempts[-1], edges)))
    return min(attempts, key=_faults)


def _border_moves(mesh: _Mesh, change: np.ndarray) -> np.ndarray:
    """Return how far a change of the bulge moves each facet, at some samples: (cell, facet)."""
    cell = mesh.cell
    own = basis_of(change, cell.dim)
    rows = np.flatnonzero(change.any(axis=(1, 2)))
    points = lattice(cell.dim - 1, 6 * own.degree)
    moves = np.zeros((len(change), len(cell.facets)))
    for index, facet in enumerate(cell.facets):
        shifts = own.table(points @ np.eye(cell.dim + 1)[facet]) @ change[rows]
        moves[rows, index] = np.linalg.norm(shifts, axis=2).max(axis=1)
    return moves


def _drawn_in(given: _Mesh) -> tuple[_Mesh, np.ndarray]:
    """Draw the folded cells towards their straight ones, or refuse the mesh if that goes far.

    Return also how far each border has moved: (cell, facet).
    """
    own = basis_of(given.cells.bulge, given.cell.dim)
    keys = np.column_stack([cell_keys(given.cells.keys[:, entity]) for entity, _ in own.functions])
    corners = given.cells.corners
    sizes = np.column_stack([geometry.diameter(corners[:, facet]) for facet in given.cell.facets])
    held = freedom(given.cell, given.cells).held[..., None]
    is_border = borders(MPI.COMM_SELF, given.cell, given.cells)
    moves = np.zeros(sizes.shape)
    mesh = given
    least = least_stretch(mesh.cells)
    drawn = least <= FOLDED
    while (poor := drawn & (least < _FRAIL)).any():
        shares = np.where(np.isin(keys, keys[poor]), _DRAW, 1)
        cells = replace(mesh.cells, bulge=mesh.cells.bulge * shares[..., None])
        mesh = replace(mesh, cells=cells)
        moves = _border_moves(mesh, held * (cells.bulge - given.cells.bulge)) * is_border
        excess = (moves / sizes).max(axis=1)
        if excess.max() > _FURTHEST:
            where = place(corners[np.where(poor, excess, -1).argmax()].mean(axis=0))
            raise FoldError(
                f"the curved cell at {where} folds over, and no small change repairs it. {_ADVICE}"
            )
        least = least_stretch(cells)
        drawn |= least <= FOLDED
    return mesh, moves


@stage("repairing folded cells")
def _repair(cell: Reference, given: Cells) -> tuple[Cells, str, bool]:
    """Return the repaired cells, the note on them, and whether a border has moved."""
    # The result must not depend on the order in which the ranks held the cells.
    order = np.argsort(cell_keys(given.keys))
    mesh = _Mesh(cell, given.take(order), order)
    least = least_stretch(mesh.cells)
    count = int((least <= FOLDED).sum())
    found = (
        f"{count} curved {'cell' if count == 1 else 'cells'} of the mesh folded over, "
        f"as at {place(mesh.cells.corners[least.argmin()].mean(axis=0))}."
    )
    mesh, moves = _drawn_in(_within_borders(mesh))
    if moves.any():
        row, facet = np.unravel_index(moves.argmax(), moves.shape)
        corners = mesh.cells.corners[row, cell.facets[facet]]
        note = (
            f"{CAUTION} {found} The repair moved the boundary or an interface by up to "
            f"{moves.max():.2g}, at {place(corners.mean(axis=0))}, on a facet of size "
            f"{geometry.diameter(corners[None])[0]:.2g}. The results are for the domain so "
            f"changed, and no bound is guaranteed for the given one. {_ADVICE}"
        )
    else:
        cut = " and cutting edges" if len(mesh.cells) > len(given) else ""
        note = (
            f"{found} That was repaired by moving nodes{cut}. The boundary and the interfaces "
            "have kept their shape exactly, so the bounds hold for the domain that they enclose."
        )
    cells = straightened(MPI.COMM_SELF, cell, mesh.cells)
    cells = cells.take(np.argsort(mesh.origin, kind="stable"))
    return replace(cells, place=cell_keys(cells.keys)), note, bool(moves.any())


def repaired(outline: Outline, cells: Cells) -> tuple[Outline, Cells]:
    """Return a first mesh in which no cell folds, with a note if any did. Collective.

    A repair is made on rank 0, which then has all cells.
    """
    comm = outline.comm
    if not cells.bulge.shape[1] or not anywhere(comm, least_stretch(cells) <= FOLDED):
        return outline, cells
    parts = comm.gather(cells)
    cells = cells.take(np.zeros(0, int))
    note = ""
    moved = False
    with together(comm):
        if parts is not None:
            cells, note, moved = _repair(outline.cell, Cells.join(parts))
    note, moved = comm.bcast((note, moved))
    outline = replace(outline, notes=(*outline.notes, note))
    return outline.changed("unfolded") if moved else outline, cells
