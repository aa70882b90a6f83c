"""Find the exponent with which a solution may behave as r^exponent near each edge of a 3D mesh.

The cells at an edge are the sectors of a wedge, each with its own K. The exponent's square is the
least positive eigenvalue of -(K w')' = exponent^2 K w over the angle, with w = 0 on the Dirichlet
facets. A few linear elements give it to about 1%. It only guides the refinement.
"""

import numpy as np

from dgapost.mesh.cells import cell_keys, entity_keys, scramble
from dgapost.mesh.domain import Layout
from dgapost.parallel import Route, known_anywhere

_CONTRAST = 1.2
"""Two cells whose K differ by less than this factor are of one material."""

_ZERO = 1e-9
"""Below this an eigenvalue is that of a constant."""

_STIFFNESS = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]) * 2.0
_MASS = np.array([[5, 1, 0], [1, 10, 1], [0, 1, 5]]) / 24
"""Those of two elements on (0, 1). The mean of the lumped and the exact mass is of fourth order."""


def _least_exponents(
    wedges: np.ndarray, facets: np.ndarray, angles: np.ndarray, conductivities: np.ndarray
) -> np.ndarray:
    """Return the exponent of each sector's wedge.

    Args:
        wedges: The key of each sector's wedge.
        facets: The keys of its two facets; 0 for a Dirichlet facet.
        angles: Its opening.
        conductivities: Its K.
    """
    # One order on any number of ranks gives the same round-off.
    order = np.lexsort((angles, facets[:, 1], facets[:, 0], wedges))
    _, starts, counts = np.unique(wedges[order], return_index=True, return_counts=True)
    exponents = np.zeros(len(wedges))
    for count in np.unique(counts).tolist():
        rows = order[starts[counts == count, None] + np.arange(count)]
        keys = facets[rows].reshape(len(rows), -1)
        ends = (keys[:, :, None] == keys[:, None]).argmax(axis=2).reshape(len(rows), count, 2)
        middles = np.broadcast_to(2 * count + np.arange(count), rows.shape)
        nodes = np.stack([ends[..., 0], middles, ends[..., 1]], axis=2)
        is_free = np.insert(facets[rows] > 0, 1, True, axis=2)
        weights = conductivities[rows][..., None, None] * is_free[..., None] * is_free[:, :, None]
        opening = angles[rows][..., None, None]
        places = np.arange(len(rows))[:, None, None, None], nodes[..., None], nodes[:, :, None]
        stiffness, mass = np.zeros((2, len(rows), 3 * count, 3 * count))
        np.add.at(stiffness, places, weights * _STIFFNESS / opening)
        np.add.at(mass, places, weights * _MASS * opening)
        diagonal = np.einsum("wii->wi", mass)
        diagonal[diagonal == 0] = 1  # A node that is fixed, or not in use, gets the eigenvalue 0.
        root = np.linalg.inv(np.linalg.cholesky(mass))
        squares = np.linalg.eigvalsh(root @ stiffness @ root.swapaxes(1, 2))
        exponents[rows] = np.sqrt(np.where(squares > _ZERO, squares, np.inf).min(axis=1))[:, None]
    return exponents


def exponents(
    layout: Layout, dirichlet: np.ndarray, conductivity: np.ndarray, variation: np.ndarray
) -> np.ndarray:
    """Return that of each (owned cell, edge). It is 1 on a plane, and in one material. Collective.

    Args:
        layout: A mesh of tetrahedra, cut along its interior conditions.
        dirichlet: The sides with Dirichlet data.
        conductivity: A number for K on each local cell.
        variation: The factor by which K varies within it.
    """
    cell = layout.cell
    comm = layout.comm
    owned = np.arange(layout.owned)[:, None]
    across = layout.neighbours
    ratios = conductivity[across] / conductivity[owned]
    least = _CONTRAST * variation[across] * variation[owned]
    is_border = (across == owned) | (np.maximum(ratios, 1 / ratios) > least)
    pairs = np.array([np.flatnonzero(np.isin(cell.facets, e).sum(axis=1) == 2) for e in cell.edges])
    edges = entity_keys(layout.cells.keys, cell.edges)
    is_wedge = known_anywhere(comm, edges.ravel(), edges[is_border[:, pairs].any(axis=2)])
    cells, local = np.nonzero(is_wedge.reshape(edges.shape))

    facets = entity_keys(layout.cells.keys, cell.facets)
    # The two sides of a contact are not joined.
    facets = np.where(
        across == owned, scramble(facets + cell_keys(layout.cells.keys)[owned]), facets
    )
    facets[layout.split(dirichlet)] = 0
    sides = cells[:, None] * len(cell.facets) + pairs[local]
    normals = layout.normals[sides]
    sines = np.linalg.norm(np.cross(normals[:, 0], normals[:, 1]), axis=1)
    angles = np.arctan2(sines, -np.einsum("si,si->s", normals[:, 0], normals[:, 1]))

    wedges = edges[cells, local]
    route = Route(comm, wedges % np.uint64(comm.size))
    sectors = wedges, facets.ravel()[sides], angles, conductivity[cells]
    result = np.ones(edges.shape)
    result[cells, local] = route.reply(_least_exponents(*map(route.send, sectors)))
    return result
