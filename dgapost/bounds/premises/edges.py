"""The edges of the Dirichlet boundary in 3D, and the face from which each takes its data.

All cells around an edge must lift the same data, also those that have no Dirichlet face. So one of
the edge's faces *leads*, and the others are compared with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import dolfinx
import numpy as np

from dgapost.calculus.frame import Frame
from dgapost.enclosure.pieces import Rows
from dgapost.mesh.domain import Layout
from dgapost.parallel import Route


@dataclass(frozen=True)
class Edges(Rows):
    """Edges as their owned cells see them.

    Attributes:
        cells: The cell of each.
        vertices: Its ends among the cell's vertices.
        faces: How many of the cell's Dirichlet faces hold it.
        leader: The record of its leading face.
    """

    cells: np.ndarray
    vertices: np.ndarray
    faces: np.ndarray
    leader: np.ndarray


def _leaders(
    layout: Layout, told: np.ndarray, records: np.ndarray, asked: np.ndarray
) -> np.ndarray:
    """Return the least of all ranks' records for each asked edge. Edges have global numbers."""
    tell, ask = (Route(layout.comm, numbers % layout.comm.size) for numbers in (told, asked))
    numbers = tell.send(told)
    records = tell.send(records)
    order = np.lexsort((*records.T[::-1], numbers))
    return ask.reply(records[order[numbers[order].searchsorted(ask.send(asked))]])


def edges_of_faces(layout: Layout) -> np.ndarray:
    """Return the edges of each face of a cell."""
    cell = layout.cell
    return np.array([np.flatnonzero(np.isin(cell.edges, f).all(axis=1)) for f in cell.facets])


def dirichlet_edges(
    frame: Frame, sides: Sequence[np.ndarray], records: Sequence[np.ndarray]
) -> tuple[Edges, Edges, np.ndarray]:
    """Return all Dirichlet edges, those of each face in turn, and that face's own record.

    ``sides`` lists the faces of each condition. ``records`` has a row for each, with all that
    its data depend on. Collective.
    """
    layout = frame.layout
    cell = frame.cell
    topology = frame.potential_mesh.topology
    topology.create_entities(1)
    edges = topology.connectivity(3, 1).array.reshape(-1, len(cell.edges))[: layout.owned]
    of_face = edges_of_faces(layout)
    cells, facets = layout.split(np.concatenate(sides))
    cells = cells.repeat(3)
    local = of_face[facets].ravel()
    own = np.vstack(records).repeat(3, axis=0)
    faces = np.zeros(edges.shape, int)
    np.add.at(faces, (cells, local), 1)

    flags = dolfinx.la.vector(topology.index_map(1))
    flags.array[edges[faces > 0]] = 1
    flags.scatter_reverse(dolfinx.la.InsertMode.add)
    flags.scatter_forward()
    held = flags.array[edges] > 0
    numbers = topology.index_map(1).local_to_global
    leader = _leaders(layout, numbers(edges[cells, local]), own, numbers(edges[held]))
    around, which = np.nonzero(held)
    every = Edges(around, cell.edges[which], faces[held], leader)
    row = np.cumsum(held).reshape(held.shape) - 1
    return every, every[row[cells, local]], own
