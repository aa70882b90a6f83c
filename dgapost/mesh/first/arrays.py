"""A first mesh as plain arrays on one rank: its checks, and its distribution."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from dgapost.errors import InputError, place
from dgapost.mesh import geometry
from dgapost.mesh.cells import Cells, entity_keys, scramble
from dgapost.mesh.domain import STRAIGHTENED, Domain, Outline, create_domain, layout_of
from dgapost.mesh.first.contacts import contact_notes
from dgapost.mesh.first.high_order import without_idle_bulges
from dgapost.mesh.first.joints import join, refuse
from dgapost.mesh.first.pinches import part_pinches
from dgapost.mesh.first.repair import repaired
from dgapost.mesh.first.slivers import sliver_notes
from dgapost.mesh.groups import Groups, label_entities
from dgapost.mesh.readers.limits import MAX_CELLS
from dgapost.mesh.reference import Reference, reference
from dgapost.mesh.refining.folds import require_unfolded
from dgapost.parallel import together

SMALLEST, LARGEST = 1e-30, 1e30
"""The range of a first mesh's lengths. The bounds take their sixth powers, times the data."""

_RANGE = (
    f"Coordinates must be at most {LARGEST:g}, and cells at least {SMALLEST:g} across. "
    "Use other units."
)
TOO_SMALL = f"the cell at {{where}} is too small. {_RANGE}"


@dataclass
class MeshArrays:
    """What a reader or a built-in shape provides.

    Attributes:
        cell: The name of the cell type.
        points: The domain's coordinates, in as many columns as the cells have dimensions.
        cells: The point indices of each cell, in Basix's order.
        regions: Tag number, name (or "") and cell indices.
        boundaries: Tag number, name (or "") and the point indices of each facet.
        notes: What the user should be told.
        changes: How the mesh differs from the file's, as in an ``Outline``.
        cell_arrays: The file's arrays by name, with a row for each of ``cells``. A row that the
            file lacks, or gives twice with different values, is NaN.
        point_arrays: Those with a row for each of ``points``.
        warped_arrays: The names of the cell arrays that jump across a warped face.
        unusable: For "region" and "boundary", the tag and name of each group that the file
            has but the mesh cannot, and why.
        named_points: Tag number, name (or "") and the coordinates of each node.
        bulge: If the cells are curved simplices, the coefficients of their maps.
        built_in: Whether the mesh is known to have no overlaps, slits, pinches or slivers.
    """

    cell: str
    points: np.ndarray
    cells: np.ndarray
    regions: list[tuple[int, str, np.ndarray]] = field(default_factory=list)
    boundaries: list[tuple[int, str, np.ndarray]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    cell_arrays: dict[str, np.ndarray] = field(default_factory=dict)
    point_arrays: dict[str, np.ndarray] = field(default_factory=dict)
    warped_arrays: tuple[str, ...] = ()
    unusable: dict[str, list[tuple[int, str, str]]] = field(default_factory=dict)
    named_points: tuple[tuple[int, str, np.ndarray], ...] = ()
    bulge: np.ndarray | None = None
    built_in: bool = False
    changes: list[str] = field(default_factory=list)


def locate_rows(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Find the row of ``table`` with the same entries, in any order; -1 where there is none."""
    columns = np.arange(table.shape[1])[None]
    known, wanted = (entity_keys(scramble(array), columns)[:, 0] for array in (table, rows))
    order = np.argsort(known)
    positions = order.take(np.searchsorted(known, wanted, sorter=order), mode="clip")
    return np.where(known[positions] == wanted, positions, -1)


def require_count(cells: int) -> None:
    """Refuse a first mesh of no cells, or of too many."""
    if not 0 < cells <= MAX_CELLS:
        raise InputError(f"a first mesh must have 1 to {MAX_CELLS} cells, not {cells}.")


def require_size(reach: float) -> None:
    """Refuse a mesh with this largest coordinate, if it is out of range."""
    if not np.isfinite(reach):
        raise InputError("a node's coordinates are not numbers, or are infinite.")
    if reach > LARGEST or 0 < reach < SMALLEST:
        raise InputError(f"the mesh's largest coordinate is {reach:.3g}. {_RANGE}")


def require_coordinates(points: np.ndarray, dim: int) -> None:
    """Refuse coordinates with which measures cannot be computed."""
    if points.shape[-1] < dim:
        raise InputError("a node's coordinates are missing.")
    require_size(float(np.abs(points).max()))


def _corners(cell: Reference, arrays: MeshArrays) -> np.ndarray:
    require_count(len(arrays.cells))
    corners = arrays.points.astype(float, copy=False).take(arrays.cells, axis=0)
    require_coordinates(corners, cell.dim)
    fault = "degenerate" if cell.simplex else "degenerate or not convex"
    refuse(geometry.degenerate(corners), corners, f"the cell at {{where}} is {fault}.")
    refuse(geometry.diameter(corners) < SMALLEST, corners, TOO_SMALL)
    return corners


def _compact_order(centres: np.ndarray) -> np.ndarray:
    """Order points by recursive bisection, so that any stretch of the order is compact."""
    order = np.arange(len(centres))
    parts = 1
    while parts < min(len(centres), 1 << 16):
        part = np.arange(len(centres)) * parts // len(centres)
        starts = np.flatnonzero(np.diff(part, prepend=-1))
        points = centres[order]
        extent = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
        order = order[np.lexsort((points[np.arange(len(part)), extent.argmax(axis=1)[part]], part))]
        parts *= 2
    return order


def _on_facets(
    facets: np.ndarray, arrays: MeshArrays
) -> tuple[list[tuple[int, str, np.ndarray]], list[tuple[int, str, str]]]:
    """Return the facets of each boundary, and the boundaries that stray from the mesh."""
    if not arrays.boundaries:
        return [], []
    tags, names, elements = zip(*arrays.boundaries)
    located = locate_rows(facets, np.concatenate(elements))
    each = np.split(located, np.cumsum([len(rows) for rows in elements])[:-1])
    members = []
    strays = []
    for tag, name, rows, facet_rows in zip(tags, names, elements, each):
        if (facet_rows >= 0).all():
            members.append((tag, name, facet_rows))
            continue
        where = place(arrays.points[rows[facet_rows.argmin()]].mean(axis=0))
        reason = (
            f"has elements that are not facets of any cell, as at {where}. Embed it in the mesh, "
            "and put every meshed part in a physical group."
        )
        strays.append((tag, name, reason))
    if strays:
        tag, name, reason = strays[0]
        others = f" The same goes for {len(strays) - 1} more." if len(strays) > 1 else ""
        arrays.notes.append(f"The boundary '{name or tag}' is left out: it {reason}{others}")
    return members, strays


def _records(arrays: MeshArrays) -> tuple[Cells, Groups, Groups]:
    cell = reference(arrays.cell)
    corners = _corners(cell, arrays)
    joints = join(cell, arrays.cells, corners)
    facets = joints.facets
    members, strays = _on_facets(facets, arrays)
    facet_labels, boundaries = label_entities("boundary", len(facets), members)
    labels, regions = label_entities("region", len(corners), arrays.regions)
    regions = replace(regions, unusable=tuple(arrays.unusable.get("region", ())))
    boundaries = replace(boundaries, unusable=(*strays, *arrays.unusable.get("boundary", ())))
    keys = scramble(arrays.cells)
    cells = Cells.first(keys, corners, labels, facet_labels[joints.facet_of], joints.piece)
    if not arrays.built_in:
        contacts = contact_notes(joints)
        cells, pinches = part_pinches(joints, cells)
        arrays.notes += [*(contacts or pinches), *sliver_notes(joints, labels)]
    if arrays.bulge is not None and len(cells) == len(corners):
        cells = replace(cells, bulge=arrays.bulge)
    elif arrays.bulge is not None:  # A pinched edge was cut.
        arrays.notes.insert(0, STRAIGHTENED)
        arrays.changes.append("straightened")
    return cells.take(_compact_order(cells.corners.mean(axis=1))), regions, boundaries


def distribute(comm: MPI.Comm | None, provide: Callable[[], MeshArrays]) -> Domain:
    """Call ``provide`` on rank 0, check its mesh, and spread it over the ranks."""
    comm = MPI.COMM_WORLD if comm is None else comm
    summary = None
    with together(comm):
        if comm.rank == 0:
            arrays = provide()
            cells, regions, boundaries = _records(arrays)
            none = cells.take(np.zeros(0, int))
            summary = (
                arrays.cell,
                none,
                regions,
                boundaries,
                tuple(arrays.notes),
                arrays.warped_arrays,
                arrays.named_points,
                tuple(arrays.changes),
            )
    name, none, regions, boundaries, notes, warped, points, changes = comm.bcast(summary)
    outline = Outline(comm, reference(name), regions, boundaries, notes)
    outline = replace(outline, warped_arrays=warped, points=points, changes=changes)
    cells = without_idle_bulges(comm, outline.cell, cells if comm.rank == 0 else none)
    domain = create_domain(*repaired(outline, cells))
    require_unfolded(layout_of(domain))
    return domain
