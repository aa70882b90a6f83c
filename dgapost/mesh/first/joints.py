"""How the cells of a first mesh are joined by their facets."""

from dataclasses import dataclass

import numpy as np

from dgapost.errors import InputError, place
from dgapost.mesh import geometry
from dgapost.mesh.cells import entity_keys, scramble
from dgapost.mesh.reference import Reference


def refuse(bad: np.ndarray, corners: np.ndarray, message: str) -> None:
    """Refuse the mesh if a cell is flagged, and name its place."""
    if bad.any():
        raise InputError(message.format(where=place(corners[bad.argmax()].mean(axis=0))))


def components(count: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return for each vertex of a graph the lowest vertex that its edges lead to."""
    lowest = np.arange(count)
    while (lowest[one] != lowest[other]).any():
        ends = lowest[one], lowest[other]
        np.minimum.at(lowest, np.maximum(*ends), np.minimum(*ends))
        while (lowest[lowest] != lowest).any():
            lowest = lowest[lowest]
    return lowest


@dataclass
class Joints:
    """A mesh and its facets.

    Attributes:
        cell: The reference cell.
        nodes: Those of each cell.
        corners: Their coordinates.
        facets: The nodes of each facet.
        facet_of: The facets of each cell.
        outer: The cell and the local facet of each facet on the boundary.
        inner: Those of one side of each other facet.
        across: The cell on its other side.
        piece: The connected piece that holds each cell.
    """

    cell: Reference
    nodes: np.ndarray
    corners: np.ndarray
    facets: np.ndarray
    facet_of: np.ndarray
    outer: tuple[np.ndarray, np.ndarray]
    inner: tuple[np.ndarray, np.ndarray]
    across: np.ndarray
    piece: np.ndarray

    @property
    def outer_nodes(self) -> np.ndarray:
        """The nodes of each facet on the boundary."""
        return self.facets[self.facet_of[self.outer]]


def join(cell: Reference, nodes: np.ndarray, corners: np.ndarray) -> Joints:
    """Pair the cells' facets, and refuse neighbours that overlap."""
    _, first, facet_of = np.unique(
        entity_keys(scramble(nodes), cell.facets), return_index=True, return_inverse=True
    )
    facet_of = facet_of.reshape(len(nodes), -1)
    sharing = np.bincount(facet_of.ravel())[facet_of]
    message = "more than two cells share a facet near {where}: cells overlap."
    refuse((sharing > 2).any(axis=1), corners, message)
    sides = np.argsort(facet_of.ravel())
    paired = np.flatnonzero(np.diff(facet_of.ravel()[sides]) == 0)
    (one, facet), (other, other_facet) = (
        np.divmod(sides[paired + shift], len(cell.facets)) for shift in (0, 1)
    )
    normal = geometry.facet_frame(cell, corners[one], facet)[1]
    other_normal = geometry.facet_frame(cell, corners[other], other_facet)[1]
    folded = np.einsum("ci,ci->c", normal, other_normal) > 0
    refuse(folded, corners[one], "the mesh is tangled: the cell at {where} overlaps a neighbour.")
    piece = np.unique(components(len(nodes), one, other), return_inverse=True)[1].astype(np.int32)
    facets = nodes[:, cell.facets].reshape(-1, cell.facets.shape[1])[first]
    outer = np.divmod(np.flatnonzero(sharing == 1), len(cell.facets))
    return Joints(cell, nodes, corners, facets, facet_of, outer, (one, facet), other, piece)
