"""Make a domain of a user's own DOLFINx mesh and tags."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import basix
import dolfinx
import numpy as np

from dgapost.errors import InputError
from dgapost.geometry_map import basis, combination
from dgapost.internals import fenics
from dgapost.mesh import geometry
from dgapost.mesh.cells import Cells, scramble
from dgapost.mesh.domain import STRAIGHTENED, Domain, Layout, Outline, create_domain, layout_of
from dgapost.mesh.first.arrays import SMALLEST, TOO_SMALL, require_size
from dgapost.mesh.first.high_order import bulge_of, without_idle_bulges
from dgapost.mesh.first.pieces import connected_pieces
from dgapost.mesh.first.repair import repaired
from dgapost.mesh.first.revolution import revolved
from dgapost.mesh.first.straightness import curved
from dgapost.mesh.groups import Group, Groups
from dgapost.mesh.reference import reference
from dgapost.mesh.refining.folds import require_unfolded
from dgapost.parallel import anywhere, largest, require


def _labels(
    mesh: Any, dim: int, tags: Any, kind: str, names: Mapping[str, int]
) -> tuple[np.ndarray, Groups]:
    """Label each local entity, also where only another rank's copy of it is tagged."""
    entities = mesh.topology.index_map(dim)
    sums = dolfinx.la.vector(entities, 2)
    numbers: list[int] = []
    if tags is not None:
        if anywhere(mesh.comm, tags.dim != dim or not fenics.are_tags_of(tags, mesh)):
            raise InputError(f"the {kind} tags must mark this mesh's entities of dimension {dim}.")
        numbers = sorted(set().union(*mesh.comm.allgather(set(tags.values.tolist()))))
        sums.array[2 * tags.indices] = np.searchsorted(numbers, tags.values) + 1
        sums.array[2 * tags.indices + 1] = 1
    sums.scatter_reverse(dolfinx.la.InsertMode.add)
    sums.scatter_forward()
    labels = (sums.array[::2] / np.maximum(sums.array[1::2], 1)).astype(np.int32)
    named: dict[int, list[str]] = {tag: [] for tag in numbers}
    for name, tag in names.items():
        if not isinstance(tag, Hashable) or tag not in named:
            raise InputError(f"the {kind} '{name}' has the tag {tag}, which marks nothing.")
        named[tag].append(name)
    groups = (
        Group(int(tag), name, (label,))
        for label, tag in enumerate(numbers, 1)
        for name in named[tag] or [""]
    )
    return labels, Groups(kind, tuple(groups))


def _owners_points(mesh: Any) -> np.ndarray:
    """Return the nodes as their owners have them. Interpolated ones differ by round-off."""
    points = dolfinx.la.vector(mesh.geometry.index_map(), 3, dtype=mesh.geometry.x.dtype)
    points.array[:] = mesh.geometry.x.ravel()
    points.scatter_forward()
    return points.array.reshape(-1, 3).copy()


def _require_one_node(mesh: Any, nodes: np.ndarray) -> None:
    """Refuse a mesh in which a vertex has several nodes, as that of a periodic run has."""
    vertices = mesh.topology.connectivity(mesh.topology.dim, 0).array.reshape(nodes.shape)
    node_of = np.zeros(vertices.max(initial=-1) + 1, nodes.dtype)
    node_of[vertices] = nodes
    if anywhere(mesh.comm, node_of[vertices] != nodes):
        raise InputError(
            "the mesh's sides are joined already. Give the mesh of one period, and join its "
            "sides with Periodic."
        )


def _bulge(mesh: Any, nodes: np.ndarray, reach: float) -> np.ndarray:
    """Return the coefficients of the maps of high-order simplices that have these nodes."""
    cmap = mesh.geometry.cmaps[0]
    own = basis(nodes.shape[2], cmap.degree)
    element = basix.create_element(
        basix.ElementFamily.P,
        basix.CellType[mesh.topology.cell_name()],
        cmap.degree,
        basix.LagrangeVariant(int(cmap.variant)),
    )
    table = element.tabulate(0, np.ascontiguousarray(own.nodes[:, 1:]))[0, :, :, 0]
    places = nodes[:, :1] + combination(table, nodes.astype(float) - nodes[:, :1])
    return bulge_of(own, places, reach=reach)


def from_dolfinx(
    mesh: Any,
    cell_tags: Any = None,
    facet_tags: Any = None,
    *,
    regions: Mapping[str, int] | None = None,
    boundaries: Mapping[str, int] | None = None,
    axisymmetric: bool = False,
) -> Domain:
    """Return the domain of a DOLFINx mesh. Collective.

    ``domain.mesh`` is ``mesh`` itself if that is of first order, in double precision and, on
    several ranks, has ghost cells (``GhostMode.shared_facet``). Otherwise it is such a copy.

    Args:
        mesh: A mesh whose cells have the dimension of its space.
        cell_tags: ``MeshTags`` that give the regions.
        facet_tags: ``MeshTags`` that give the boundaries.
        regions: Names for tag numbers of ``cell_tags``.
        boundaries: Names for tag numbers of ``facet_tags``.
        axisymmetric: The mesh is the section of a body of revolution, whose radius is x.
    """
    comm = mesh.comm
    cell = reference(mesh.topology.cell_name())
    if mesh.geometry.dim != cell.dim:
        raise InputError(f"{cell.name} cells in {mesh.geometry.dim} dimensions are not supported.")
    mesh.topology.create_entities(cell.dim - 1)
    mesh.topology.create_connectivity(cell.dim, cell.dim - 1)
    cell_map = mesh.topology.index_map(cell.dim)
    owned = cell_map.size_local
    nodes = mesh.geometry.dofmaps[0][:, : len(cell.vertices)]
    _require_one_node(mesh, nodes)
    nodes = nodes[:owned]
    high_order = mesh.geometry.cmaps[0].degree > 1
    points = _owners_points(mesh) if high_order else mesh.geometry.x
    corners = points[:, : cell.dim][nodes].astype(float)
    require_size(largest(comm, np.nan_to_num(np.abs(corners), nan=np.inf)))
    message = "the mesh's cell at {where} is degenerate."
    require(comm, geometry.degenerate(corners), corners.mean(axis=1), message)
    require(comm, geometry.diameter(corners) < SMALLEST, corners.mean(axis=1), TOO_SMALL)

    labels, named_regions = _labels(mesh, cell.dim, cell_tags, "region", regions or {})
    facet_labels, named = _labels(mesh, cell.dim - 1, facet_tags, "boundary", boundaries or {})
    facets = mesh.topology.connectivity(cell.dim, cell.dim - 1).array.reshape(-1, len(cell.facets))
    keys = scramble(np.asarray(mesh.geometry.input_global_indices)[nodes])
    cells = Cells.first(
        keys, corners, labels[:owned], facet_labels[facets[:owned]], np.zeros(owned, np.int32)
    )
    every = points[mesh.geometry.dofmaps[0][:owned]] if high_order else corners
    reach = largest(comm, np.abs(corners))
    straightened = high_order and anywhere(comm, curved(cell, every, reach))
    outline = Outline(comm, cell, named_regions, named)
    if straightened and cell.simplex and cell.dim > 1:
        cells = replace(cells, bulge=_bulge(mesh, every[..., : cell.dim], reach))
        outline, cells = repaired(outline, without_idle_bulges(comm, cell, cells))
        straightened = False
    if straightened:
        outline = replace(outline, notes=(STRAIGHTENED,)).changed("straightened")
    ghosted = comm.size == 1 or anywhere(comm, cell_map.num_ghosts > 0)
    if high_order or not ghosted or mesh.geometry.x.dtype != np.float64:
        domain = create_domain(outline, cells)
    else:
        domain = Domain(Layout(outline, cells, mesh))
    layout = layout_of(domain)
    layout.cells.piece[:] = connected_pieces(layout)
    require_unfolded(layout)
    return revolved(domain, axisymmetric)
