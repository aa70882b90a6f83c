"""Find where a mesh meets itself without being joined: overlaps, loose parts, slits.

Neighbours are known not to overlap. So if any cells do, one of them has an outer facet that meets
the other, and only the cells near outer facets are compared.
"""

import itertools

import numpy as np

from dgapost.errors import InputError, place
from dgapost.mesh import geometry
from dgapost.mesh.cells import entity_keys, scramble
from dgapost.mesh.first.joints import Joints
from dgapost.native import library
from dgapost.notes import CAUTION

_GAP = 1e-4
"""A gap, or an overlap, of this share of the cells' thickness counts as none."""

_SLIVERS = 1e-7
"""The share of a cell's diameter by which round-off may misjudge the depth of a sliver."""

_DIGITS = 1e-5
"""The share of a coordinate by which a file of six digits may push parts into each other."""

_SMOOTH = 1.1
"""The largest angle between facets that stand for a curve and not for a corner."""

_JOIN = "in Gmsh, with BooleanFragments or Coherence"


def _thickness(joints: Joints) -> np.ndarray:
    """Return about the least height of each cell."""
    areas = [geometry.facet_area(joints.corners[:, ends]) for ends in joints.cell.facets]
    return joints.cell.dim * geometry.volume(joints.corners) / np.max(areas, axis=0)


def _sagging(joints: Joints, ends: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return how far each cell may reach beyond the curved wall of a hole.

    A part that fills the hole and has other nodes overlaps it by as much, though it only touches.
    """
    nodes = joints.outer_nodes
    dim = joints.cell.dim
    if dim == 1:
        return np.zeros(len(joints.nodes))
    rims = np.array(list(itertools.combinations(range(dim), dim - 1)))
    keys = entity_keys(scramble(nodes), rims).ravel()
    order = np.argsort(keys)
    paired = np.flatnonzero(np.diff(keys[order]) == 0)
    one = order[paired] // dim
    other = order[paired + 1] // dim
    centres = ends.mean(axis=1)
    hollow = np.einsum("fi,fi->f", centres[other] - centres[one], normals[one]) > 0
    angle = np.sqrt(geometry.squared_length(normals[one] - normals[other]))
    angle *= hollow & (angle < _SMOOTH)
    at_nodes = np.zeros(joints.nodes.max() + 1)
    size = geometry.diameter(ends)
    for facets in one, other:
        np.maximum.at(at_nodes, nodes[facets].ravel(), np.repeat(size[facets] * angle / 4, dim))
    return at_nodes[joints.nodes].max(axis=1)


def _margins(joints: Joints, sagging: np.ndarray) -> np.ndarray:
    """Return the gap that counts as none for each cell, and the depths that are no overlap."""
    thickness = _thickness(joints)
    reach = np.abs(joints.corners).max(axis=(1, 2))
    gap = _GAP * thickness + 4 * np.finfo(float).eps * reach
    digits = np.minimum(_DIGITS * reach, 0.01 * thickness)
    return np.column_stack([gap, digits, _SLIVERS * geometry.diameter(joints.corners), sagging])


def _against(joints: Joints, ends: np.ndarray) -> np.ndarray:
    """Return a cell that touches each outer facet, or -1. Refuse cells that overlap."""
    cell = joints.cell
    corners = np.ascontiguousarray(joints.corners)
    owners, facets = joints.outer
    normals = geometry.facet_frame(cell, corners[owners], facets)[1]
    margins = _margins(joints, _sagging(joints, ends, normals))
    count = len(owners)
    boxes = np.zeros((count, 2, 3))
    boxes[:, 0, : cell.dim] = ends.min(axis=1) - margins[owners, :1]
    boxes[:, 1, : cell.dim] = ends.max(axis=1) + margins[owners, :1]
    order = np.arange(count)
    tree = np.zeros((count + 1, 2, 3))
    against = np.full(count, -1)
    library.call("overlay_tree", count, boxes, order, tree)
    cells = cell.dim, corners.shape[1], len(corners), corners, margins
    outer = count, owners, cell.facets[facets].astype(np.int64), np.ascontiguousarray(normals)
    touching = library.call("find_contacts", *cells, *outer, boxes, order, tree, against)
    if touching >= 0:
        pair = corners[[owners[touching], against[touching]]]
        where = place((pair.min(axis=1).max(axis=0) + pair.max(axis=1).min(axis=0)) / 2)
        raise InputError(
            f"bodies overlap near {where}: two cells cover the same place. Cut one out of the "
            f"other and join them ({_JOIN}), or remove one."
        )
    return against


def _hanging(ends: np.ndarray, cells: np.ndarray, loose: np.ndarray) -> np.ndarray:
    """Return the corners of facets that lie on the cell opposite and are no corners of it."""
    facets, vertices = np.nonzero(loose)
    points = ends[facets, vertices]
    cells = cells[facets]
    # A point is on a convex cell if it is in a simplex of its corners.
    on_it = np.zeros(len(points), bool)
    for simplex in itertools.combinations(range(cells.shape[1]), cells.shape[2] + 1):
        origin = cells[:, simplex[0]]
        inverse = geometry.invert((cells[:, simplex[1:]] - origin[:, None]).T)
        weights = np.einsum("jic,ci->cj", inverse, points - origin)
        on_it |= (weights.min(axis=1) > -0.01) & (weights.sum(axis=1) < 1.01)
    return points[on_it]


def contact_notes(joints: Joints) -> list[str]:
    """Refuse bodies that overlap, and return a note for each way in which facets only touch."""
    owners, facets = joints.outer
    ends = geometry.facet_corners(joints.cell, joints.corners[owners], facets)
    against = _against(joints, ends)
    touching = np.flatnonzero(against >= 0)
    ends = ends[touching]
    others = against[touching]
    cells = joints.corners[others]
    shared = joints.outer_nodes[touching][:, :, None] == joints.nodes[others][:, None]
    distances = geometry.squared_length(ends[:, :, None] - cells[:, None]).min(axis=2)
    loose = distances > (0.01 * geometry.diameter(ends)[:, None]) ** 2
    mismatched = shared.any(axis=(1, 2)) & loose.any(axis=1)
    pieces = np.sort(joints.piece[np.column_stack([owners[touching], others])].astype(np.int64))
    pairs = pieces[:, 0] << 32 | pieces[:, 1]
    within = pieces[:, 0] == pieces[:, 1]
    apart = ~within & ~np.isin(pairs, pairs[mismatched])
    slit = within & (~loose.any(axis=1) | ~np.isin(pairs, pairs[mismatched]))

    notes = []
    if apart.any():
        notes.append(
            f"{CAUTION} parts touch at {place(ends[apart.argmax()].mean(axis=0))} but are not "
            f"joined, so nothing flows between them. Unless that is meant, join them ({_JOIN})."
        )
    if mismatched.any():
        hanging = _hanging(ends[mismatched], cells[mismatched], loose[mismatched])
        fault = f"the cells' facets do not match at {place(ends[mismatched.argmax()].mean(axis=0))}"
        fault = f"a node hangs at {place(hanging[0])}" if len(hanging) else fault
        notes.append(
            f"{CAUTION} {fault}, so the cells are not joined there and nothing flows across. "
            "Unless that is a slit, mesh again so that neighbours share whole facets."
        )
    if slit.any():
        notes.append(
            f"{CAUTION} it has a slit at {place(ends[slit.argmax()].mean(axis=0))}, where distinct "
            f"nodes coincide and nothing flows across. Unless that is meant, merge them ({_JOIN})."
        )
    return notes
