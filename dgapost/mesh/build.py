"""Turn distributed cell records into a DOLFINx mesh with a layer of ghost cells."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from dgapost.errors import SolveError
from dgapost.mesh.cells import Cells
from dgapost.mesh.reference import Reference
from dgapost.parallel import Route, anywhere, offsets


def _merge(keys: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Keep one of each key. Also tell whether a key was used for two different points."""
    distinct, inverse = np.unique(keys, return_inverse=True)
    kept = np.empty((len(distinct), points.shape[1]))
    kept[inverse] = points
    return distinct, kept, inverse, not np.array_equal(kept.take(inverse, axis=0), points)


def _number_vertices(comm: MPI.Comm, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' global vertex numbers, and this rank's share of the coordinates."""
    points = cells.corners.reshape(-1, cells.corners.shape[2])
    keys, points, local, clash = _merge(cells.keys.ravel(), points)
    route = Route(comm, keys % np.uint64(comm.size))
    keys, points, numbers, remote_clash = _merge(route.send(keys), route.send(points))
    if anywhere(comm, clash or remote_clash):
        raise SolveError("two vertices drew the same 64-bit key. Renumber the mesh's nodes.")
    numbers = route.reply(numbers + offsets(comm, len(keys))[comm.rank])
    return numbers[local].reshape(cells.keys.shape), points


def _keep_and_add_ghosts(comm: MPI.Comm, _parts: int, graph: Any, _ghosting: bool) -> Any:
    """A partitioner that leaves each cell where it is, and ghosts it on its neighbours' ranks."""
    count = len(graph.offsets) - 1
    starts = offsets(comm, count)
    neighbours = np.asarray(graph.array)
    remote = np.flatnonzero(
        (neighbours < starts[comm.rank]) | (neighbours >= starts[comm.rank + 1])
    )
    cell = np.searchsorted(graph.offsets, remote, side="right") - 1
    rank = np.searchsorted(starts, neighbours[remote], side="right") - 1
    cell, rank = np.divmod(np.unique(cell * comm.size + rank), comm.size)
    bounds = np.concatenate([[0], np.cumsum(1 + np.bincount(cell, minlength=count))])
    destinations = np.full(bounds[-1], comm.rank, np.int32)
    destinations[cell + 1 + np.arange(len(cell))] = rank
    return dolfinx.cpp.graph.AdjacencyList_int32(destinations, bounds.astype(np.int32))


def build_mesh(comm: MPI.Comm, cell: Reference, cells: Cells) -> tuple[Any, np.ndarray]:
    """Return the mesh, and for each of its owned cells the index of the record."""
    topology, points = _number_vertices(comm, cells)
    partitioner = None
    if comm.size > 1:
        partitioner = dolfinx.mesh.create_cell_partitioner(
            _keep_and_add_ghosts, dolfinx.mesh.GhostMode.shared_facet, 2
        )
    domain = ufl.Mesh(cell.coordinate_element)
    mesh = dolfinx.mesh.create_mesh(comm, topology, domain, points, partitioner)
    start = offsets(comm, len(cells))[comm.rank]
    return mesh, mesh.topology.original_cell_index[: len(cells)] - start
