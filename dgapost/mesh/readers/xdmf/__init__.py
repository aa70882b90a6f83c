"""Read XDMF 2 and 3: unstructured grids with their tags and arrays."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.readers.tables import by_value, first_alike
from dgapost.mesh.readers.xdmf.document import Budget, open_document
from dgapost.mesh.readers.xdmf.grids import Geometry, Grid, Grids
from dgapost.mesh.readers.xdmf.tags import UNSET, choose_tags, read_names
from dgapost.mesh.record import Block, MeshFile


def _require_one_mesh(grids: list[Grid]) -> None:
    """Refuse cells on several geometries, unless a spatial collection makes them one mesh."""
    top = max(grid.dim for grid in grids)
    meshes = {grid.geometry for grid in grids if grid.dim == top and not grid.part}
    if len(meshes) > 1:
        raise InputError(
            f"the file must hold one mesh, not {len(meshes)}. If they are the parts of one, "
            "put their grids in a spatial collection."
        )
    if any(grid.geometry is None for grid in grids):
        raise InputError("a Grid has no Geometry, and the file has several that it could mean.")


def _joined(geometries: list[Geometry], budget: Budget) -> tuple[MeshFile, list[np.ndarray]]:
    """Return the nodes of all geometries, and the rows that each one's nodes get.

    Nodes of different geometries in the same place become one. Those that coincide within a
    geometry are a slit, and stay apart.
    """
    width = max(geometry.points.shape[1] for geometry in geometries)
    parts = [np.pad(one.points, ((0, 0), (0, width - one.points.shape[1]))) for one in geometries]
    points = np.concatenate(parts)
    ends = np.cumsum([len(part) for part in parts])
    first = first_alike(points)
    owner = np.repeat(np.arange(len(parts)), np.diff(ends, prepend=0))
    _, pair, copies = np.unique(first * len(parts) + owner, return_inverse=True, return_counts=True)
    first = np.where(np.isin(first, first[copies[pair] > 1]), np.arange(len(first)), first)
    kept, rows = np.unique(first, return_inverse=True)
    mesh = MeshFile(points[kept], [])
    rows_of = np.split(rows, ends[:-1])
    for geometry, own in zip(geometries, rows_of):
        for name, values in geometry.arrays.items():
            if name not in mesh.arrays:
                budget.allocate(8 * len(kept) * values[0].size)
                mesh.arrays[name] = np.full((len(kept), *values.shape[1:]), np.nan)
            if mesh.arrays[name].shape[1:] == values.shape[1:]:
                mesh.arrays[name][own] = values
    mesh.notes.append(
        f"The mesh file has {len(parts)} lists of nodes. They are joined where nodes coincide."
    )
    return mesh, rows_of


def _blocks(grid: Grid, tags: np.ndarray | None, rows: np.ndarray | None) -> Iterator[Block]:
    """Give a grid's elements by type and tag. ``rows`` says where its geometry's nodes are."""
    for run in grid.runs:
        if run.nodes.min() < 0 or (rows is not None and run.nodes.max() >= len(rows)):
            raise InputError("a Topology uses a node that the mesh does not have.")
        nodes = run.nodes if rows is None else rows[run.nodes]
        own = np.full(len(nodes), UNSET) if tags is None else tags[run.places]
        untagged = np.iinfo(np.int64).max
        keys = np.full(len(nodes), untagged)
        keys[own != UNSET] = own[own != UNSET]
        for tag, members in by_value(keys):
            places = run.places[members]
            arrays = {name: data.values[places] for name, data in grid.attributes.items()}
            yield Block(run.shape, () if tag == untagged else (tag,), nodes[members], arrays)


def read_xdmf(content: bytes, folder: Path) -> MeshFile:
    """Return the mesh of an XDMF file. Without a Geometry, as in a file of tags, it has no points.

    Every cell and node attribute is an array, and one cell attribute of each grid may be its tags.
    """
    root = open_document(content, folder)
    grids = Grids(root)
    if not grids.grids:
        raise InputError("the file has no Grid with a Topology, so it holds no cells.")
    rows_of: list[np.ndarray] = []
    if len(grids.geometries) > 1:
        _require_one_mesh(grids.grids)
        mesh, rows_of = _joined(grids.geometries, root.budget)
    elif grids.geometries:
        (only,) = grids.geometries
        mesh = MeshFile(only.points, [], arrays=only.arrays)
        rows_of = [np.arange(len(only.points))]
    else:
        mesh = MeshFile(np.zeros((0, 3)), [])
    for grid, tags in zip(grids.grids, choose_tags(grids.grids, grids.notes)):
        mesh.blocks += _blocks(grid, tags, rows_of[grid.geometry or 0] if rows_of else None)
    mesh.names = read_names(root)
    mesh.notes = list(dict.fromkeys(mesh.notes + grids.notes))
    return mesh
