"""Tell how the nodes of a high-order mesh may move without a change of the domain.

The *borders* are the boundary, the interfaces of regions and the named facets. They alone shape the
domain. A node on none is free. One within a flat part of a border may slide in its plane.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dgapost.geometry_map import basis_of
from dgapost.mesh import geometry
from dgapost.mesh.cells import Cells, entity_keys
from dgapost.mesh.curving.sharing import borders
from dgapost.mesh.first.straightness import misplacement
from dgapost.mesh.reference import Reference, reference


@dataclass(frozen=True)
class Freedom:
    """The Lagrange nodes of all cells, as arrays (cell, node), in the order of the basis.

    Attributes:
        names: A key for each, on which neighbours agree.
        held: Flags for those that must stay.
        normals: For one that slides, the unit normal of its plane. For a free one, 0.
    """

    names: np.ndarray
    held: np.ndarray
    normals: np.ndarray


def _rims(cell: Reference, cells: Cells, rows: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Return the keys of the edges at which a flat part of the borders ends, or a curved one lies.

    The borders are given each once, by a cell and its facet. An edge lies within a flat part if
    just two hold it, which are flat, have one label, and leave it in opposite directions.
    """
    own = basis_of(cells.bulge, cell.dim)
    vertices = rows[:, None], cell.facets[facets]
    corners = cells.corners[vertices]
    sides = reference("triangle").edges
    along = corners[:, sides[:, 1]] - corners[:, sides[:, 0]]
    lengths = np.linalg.norm(along, axis=2)
    allowed = misplacement(lengths.min(axis=1), corners)
    normal = geometry.facet_frame(cell, cells.corners[rows], facets)[1]
    on_facet = np.array([own.within(tuple(facet)) for facet in cell.facets])[facets]
    rise = np.abs(np.einsum("cfi,ci->cf", cells.bulge[rows], normal) * on_facet).max(axis=1)

    # Side k of a triangle lies opposite its vertex k.
    inwards = corners - corners[:, sides[:, 0]]
    inwards -= along * ((inwards * along).sum(axis=2) / lengths**2)[..., None]
    heights = np.linalg.norm(inwards, axis=2)
    keys, edge_of = np.unique(entity_keys(cells.keys[vertices], sides), return_inverse=True)
    edge_of = edge_of.reshape(-1, 3)

    def total(values: np.ndarray) -> np.ndarray:
        """Add up over the facets at each edge."""
        return np.bincount(edge_of.ravel(), np.broadcast_to(values, edge_of.shape).ravel())

    kink = np.linalg.norm([total(inwards[..., axis] / heights) for axis in range(3)], axis=0)
    labels = cells.facet_labels[rows, facets, None]
    other_label = total(labels)[edge_of] != 2 * labels
    within = total(np.ones(1)) == 2
    within &= total(other_label | (rise > allowed)[:, None]) == 0
    within &= kink <= total(allowed[:, None] / heights)
    return keys[~within]


def freedom(cell: Reference, cells: Cells) -> Freedom:
    """Return the freedom of the nodes of a whole mesh, which one rank holds."""
    own = basis_of(cells.bulge, cell.dim)
    names = cells.keys @ np.round(own.degree * own.nodes).astype(np.uint64).T
    rows, facets = np.nonzero(borders(MPI.COMM_SELF, cell, cells))
    once = np.unique(entity_keys(cells.keys, cell.facets)[rows, facets], return_index=True)[1]
    rows = rows[once]
    facets = facets[once]
    on_facet = np.array([own.within(tuple(facet)) for facet in cell.facets])[facets]
    on_borders, first = np.unique(names[rows][on_facet], return_index=True)
    bound = np.isin(names, on_borders)
    normals = np.zeros(cells.bulge.shape)
    if cell.dim == 2:
        return Freedom(names, bound, normals)

    rims = _rims(cell, cells, rows, facets)
    on_rim = np.isin(entity_keys(cells.keys, cell.edges), rims)
    held = on_rim @ np.array([own.within(tuple(edge)) for edge in cell.edges])
    # A facet with no edge but rims may be curved, so the nodes within it stay too.
    for facet in cell.facets:
        enclosed = on_rim[:, np.isin(cell.edges, facet).all(axis=1)].all(axis=1)
        held |= enclosed[:, None] & own.within(tuple(facet)) & bound
    normal = geometry.facet_frame(cell, cells.corners[rows], facets)[1]
    normal_of_node = normal[np.nonzero(on_facet)[0][first]]
    normals[bound] = normal_of_node[np.searchsorted(on_borders, names[bound])]
    return Freedom(names, np.isin(names, names[held]), normals)
