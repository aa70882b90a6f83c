"""Find nodes that all but coincide, and tell them from the thin layers that a mesh may need."""

import numpy as np

from dgapost.errors import place
from dgapost.mesh import geometry
from dgapost.mesh.first.joints import Joints
from dgapost.notes import CAUTION

_THIN = 1e-2
"""An edge of less than this share of its cell's diameter may be one across a layer."""

_STRAY = 1e-4
"""Below this share, it is a fault if it belongs to no layer."""

_SEAM = 1e-7
"""Below this share, so is a layer of one cell that no region of its own explains."""


def _surroundings(joints: Joints, lengths: np.ndarray) -> np.ndarray:
    """Return each cell's diameter; in one dimension, the largest of it and its neighbours."""
    if joints.cell.dim > 1:
        return lengths.max(axis=1)
    at_nodes = np.zeros(joints.nodes.max() + 1)
    np.maximum.at(at_nodes, joints.nodes.ravel(), np.repeat(lengths[:, 0], 2))
    return at_nodes[joints.nodes].max(axis=1)


def sliver_notes(joints: Joints, labels: np.ndarray) -> list[str]:
    """Return a note on the closest pair of such nodes, given the cells' region labels."""
    edges = joints.cell.edges
    corners = joints.corners
    nodes = joints.nodes
    lengths = np.column_stack([geometry.diameter(corners[:, ends]) for ends in edges])
    size = _surroundings(joints, lengths)
    shares = lengths / size[:, None]
    if shares.min() >= _STRAY:
        return []
    cells, local = np.nonzero(shares < _THIN)
    ends = np.sort(nodes[cells[:, None], edges[local]])
    share = shares[cells, local]
    count = nodes.max() + 1
    keys, edge_of = np.unique(ends[:, 0] * count + ends[:, 1], return_inverse=True)
    partners = np.bincount(np.concatenate(np.divmod(keys, count)), minlength=count)
    start = corners[cells, edges[local, 0]]
    far = (
        geometry.squared_length(corners[cells] - start[:, None]) > (_THIN * size[cells, None]) ** 2
    )
    continued = (far & (partners[nodes[cells]] > 0)).any(axis=1)
    layered = (np.bincount(edge_of, continued) > 0)[edge_of] | (joints.cell.dim == 1)
    unexplained = np.isin(labels[cells], labels[shares.min(axis=1) >= _THIN])
    periodic_pair = (share < _SEAM) & (partners[ends] == 1).all(axis=1) & unexplained
    faulty = np.flatnonzero(np.where(layered, periodic_pair, share < _STRAY))
    if not len(faulty):
        return []
    worst = faulty[share[faulty].argmin()]
    return [
        f"{CAUTION} two nodes at {place(start[worst])} are only "
        f"{lengths[cells[worst], local[worst]]:.2g} apart, among cells of size "
        f"{size[cells[worst]]:.2g}. Refinement may stall on their slivers. Merge the nodes (in "
        "Gmsh, raise Geometry.Tolerance and use Coherence), or grade the mesh towards them."
    ]
