"""Turn distributed cell records into a DOLFINx mesh with a layer of ghost cells.

The records are partitioned and ordered already, so the mesh is put together from its index maps.
That is several times faster than ``create_mesh``, and keeps the cells in their order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from dgapost.errors import SolveError
from dgapost.mesh.cells import Cells, entity_keys, node_keys
from dgapost.mesh.reference import Reference
from dgapost.native import library
from dgapost.parallel import Route, anywhere, offsets

_TAG = 1207


@dataclass
class _Vertices:
    """A rank's vertices, the owned ones first.

    Attributes:
        points: Their coordinates.
        numbers: Their global numbers.
        shared: Flags for those that cells of other ranks have too.
        starts: The first global number of each rank.
    """

    points: np.ndarray
    numbers: np.ndarray
    shared: np.ndarray
    starts: np.ndarray


def _merge(keys: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Number the keys. Also tell whether a key was used for two different points."""
    numbers, first = library.number_keys(keys)
    kept = points.take(first, axis=0)
    return numbers, first, not np.array_equal(kept.take(numbers, axis=0), points)


def _number_vertices(
    comm: MPI.Comm, names: np.ndarray, corners: np.ndarray
) -> tuple[np.ndarray, _Vertices]:
    """Return the cells' local vertex numbers. The lowest rank that has a vertex owns it."""
    keys, points = names.ravel(), corners.reshape(-1, corners.shape[2])
    local, first, clash = _merge(keys, points)
    keys, points = keys[first], points.take(first, axis=0)
    route = Route(comm, keys % np.uint64(comm.size))
    which, first, remote_clash = _merge(route.send(keys), route.send(points))
    if anywhere(comm, clash or remote_clash):
        raise SolveError("two vertices drew the same 64-bit key. Renumber the mesh's nodes.")
    owned = route.reply(first[which] == np.arange(len(which)))
    shared = route.reply(np.bincount(which)[which] > 1)
    starts = offsets(comm, int(owned.sum()))
    numbers = route.reply(route.send(starts[comm.rank] + np.cumsum(owned) - 1)[first[which]])
    order = np.concatenate([np.flatnonzero(owned), np.flatnonzero(~owned)])
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order))
    vertices = _Vertices(points.take(order, axis=0), numbers[order], shared[order], starts)
    return position[local].reshape(names.shape), vertices


def _ghosting(
    comm: MPI.Comm, cell: Reference, cells: Cells, shared: np.ndarray
) -> tuple[np.ndarray, Route]:
    """Return the cells that have a neighbour on another rank, and the route to those ranks."""
    near = np.unique(np.flatnonzero(shared) // shared.shape[1])
    rows, facets = np.nonzero(shared[near][:, cell.facets].all(axis=2))
    keys = entity_keys(cells.keys[near], cell.facets)[rows, facets]
    route = Route(comm, keys % np.uint64(comm.size))
    which = library.number_keys(route.send(keys))[0]
    senders = route.send(np.full(len(keys), comm.rank))
    others = np.bincount(which, senders).astype(int)[which] - senders
    ranks = route.reply(np.where(np.bincount(which)[which] == 2, others, senders))
    rows, ranks = np.divmod(
        np.unique((near[rows] * comm.size + ranks)[ranks != comm.rank]), comm.size
    )
    return rows, Route(comm, ranks)


def _add_vertices(vertices: _Vertices, numbers: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Append the vertices that only ghost cells have. Return the ghosts' local vertex numbers."""
    known = np.flatnonzero(vertices.shared)
    new, first = np.unique(numbers, return_index=True)
    fresh = ~np.isin(new, vertices.numbers[known])
    known = np.concatenate([known, len(vertices.numbers) + np.arange(fresh.sum())])
    points = corners.reshape(-1, corners.shape[2])[first[fresh]]
    vertices.points = np.concatenate([vertices.points, points])
    vertices.numbers = np.concatenate([vertices.numbers, new[fresh]])
    known = known[np.argsort(vertices.numbers[known])]
    return known[np.searchsorted(vertices.numbers[known], numbers)]


def _index_map(comm: MPI.Comm, starts: np.ndarray, numbers: np.ndarray) -> Any:
    owned = int(starts[comm.rank + 1] - starts[comm.rank])
    owners = np.searchsorted(starts, numbers[owned:], side="right") - 1
    return dolfinx.common.IndexMap(comm, owned, numbers[owned:], owners.astype(np.int32), _TAG)


def _places(cells: Cells, periodic: bool) -> np.ndarray:
    """A vertex of a periodic mesh may have several places, so its geometry has nodes of its own."""
    return np.zeros((*cells.keys.shape, 1)) if periodic else cells.corners


def build_mesh(comm: MPI.Comm, cell: Reference, cells: Cells, periodic: bool = False) -> Any:
    """Return the mesh whose owned cells are these. Collective."""
    owned, vertices = _number_vertices(comm, cells.keys, _places(cells, periodic))
    rows, route = _ghosting(comm, cell, cells, vertices.shared[owned])
    starts = offsets(comm, len(cells))
    numbers = np.arange(starts[comm.rank], starts[comm.rank + 1])
    cell_map = _index_map(comm, starts, np.concatenate([numbers, route.send(numbers[rows])]))
    return _mesh(
        comm, cell, cells, periodic, (owned, vertices), cell_map, lambda v: route.send(v[rows])
    )


def rebuild_mesh(
    comm: MPI.Comm,
    cell: Reference,
    cells: Cells,
    cell_map: Any,
    with_ghosts: Callable[[np.ndarray], np.ndarray],
    periodic: bool = False,
) -> Any:
    """Return a mesh with the local cells of another, but with the vertices of these keys.

    ``cell_map`` and ``with_ghosts`` are the other mesh's. Collective.
    """
    numbered = _number_vertices(comm, cells.keys, _places(cells, periodic))
    return _mesh(
        comm, cell, cells, periodic, numbered, cell_map, lambda v: with_ghosts(v)[len(cells) :]
    )


def _mesh(
    comm: MPI.Comm,
    cell: Reference,
    cells: Cells,
    periodic: bool,
    numbered: tuple[np.ndarray, _Vertices],
    cell_map: Any,
    of_ghosts: Callable[[np.ndarray], np.ndarray],
) -> Any:
    """``of_ghosts`` turns rows for the owned cells into rows for the ghosts."""

    def with_ghosts(owned: np.ndarray, items: _Vertices, corners: np.ndarray) -> tuple[Any, Any]:
        theirs = of_ghosts(items.numbers[owned]), of_ghosts(corners)
        table = np.concatenate([owned, _add_vertices(items, *theirs)], dtype=np.int32)
        return table, _index_map(comm, items.starts, items.numbers)

    cell_vertices, vertex_map = with_ghosts(*numbered, _places(cells, periodic))
    nodes, cell_nodes, node_map = numbered[1], cell_vertices, vertex_map
    if periodic:
        owned, nodes = _number_vertices(comm, node_keys(cells.keys, cells.corners), cells.corners)
        cell_nodes, node_map = with_ghosts(owned, nodes, cells.corners)

    cpp = dolfinx.cpp
    topology = cpp.mesh.Topology(
        dolfinx.mesh.to_type(cell.name),
        vertex_map,
        cell_map,
        cpp.graph.AdjacencyList_int32(cell_vertices),
        cell_map.local_to_global(np.arange(len(cell_vertices), dtype=np.int32)),
    )
    element = dolfinx.fem.coordinate_element(cell.coordinate_element.basix_element)
    geometry = cpp.mesh.Geometry_float64(
        node_map, cell_nodes, element._cpp_object, nodes.points, nodes.numbers
    )
    mesh = cpp.mesh.Mesh_float64(comm, topology, geometry)
    return dolfinx.mesh.Mesh(mesh, ufl.Mesh(cell.coordinate_element))
