"""Check what any reader gave, so that all that follows can rely on it."""

from dataclasses import replace

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.first.arrays import MAX_CELLS, require_coordinates
from dgapost.mesh.record import SHAPES, Block, MeshFile

_MAX_NODES = 11**3
"""Those of a hexahedron of order 10."""

_MAX_MEMBERS = 10 * MAX_CELLS
"""The most elements in all groups together, and the most values in all cell arrays."""


def _indices(rows: np.ndarray, count: int, owner: str) -> np.ndarray:
    rows = np.asarray(rows)
    if rows.dtype.kind not in "iu" and (rows.dtype.kind != "f" or (rows != np.round(rows)).any()):
        raise InputError(f"{owner} has a node number that is not a whole number.")
    if rows.size and (rows.min() < 0 or rows.max() >= count):
        raise InputError(f"{owner} uses a node that the mesh does not have.")
    return rows.astype(np.int64, copy=False)


def _tag(tag: int) -> int:
    if not abs(tag) < 2**31:
        raise InputError(f"the tag {tag} does not fit in 32 bits.")
    return int(tag)


def _numeric(arrays: dict[str, np.ndarray], count: int, items: str) -> dict[str, np.ndarray]:
    """Return the arrays that hold numbers."""
    converted = {name: np.asarray(values) for name, values in arrays.items()}
    converted = {name: values for name, values in converted.items() if values.dtype.kind in "biuf"}
    for name, values in converted.items():
        if values.shape[:1] != (count,):
            raise InputError(f"the array '{name}' does not have a row for each of {count} {items}.")
    return converted


def _block(block: Block, points: int) -> Block:
    if block.shape not in SHAPES:
        raise InputError(f"{block.shape} elements are not supported.")
    nodes = _indices(block.nodes, points, "an element")
    corners = SHAPES[block.shape][1]
    if nodes.ndim != 2 or not corners <= nodes.shape[1] <= _MAX_NODES:
        raise InputError(f"each {block.shape} must list {corners} to {_MAX_NODES} nodes.")
    tags = tuple(dict.fromkeys(map(_tag, block.tags)))
    return Block(block.shape, tags, nodes, _numeric(block.arrays, len(nodes), "elements"))


def dimension(blocks: list[Block]) -> int:
    """Return that of the cells."""
    return max((SHAPES[block.shape][0] for block in blocks), default=0)


def checked(file: MeshFile) -> MeshFile:
    """Return the record without its empty blocks, or refuse it. Unused nodes may be anywhere."""
    points = np.asarray(file.points)
    blocks = [block for block in file.blocks if np.size(block.nodes)]
    if blocks and not (points.ndim == 2 and points.shape[1] <= 3 and points.dtype.kind in "iuf"):
        raise InputError("each node must have one to three coordinates, which are numbers.")
    blocks = [_block(block, len(points)) for block in blocks]
    if (dim := dimension(blocks)) == 0:
        raise InputError("the file holds no cells. Was the geometry meshed before it was saved?")
    if sum(len(block.nodes) * max(len(block.tags), 1) for block in blocks) > _MAX_MEMBERS:
        raise InputError(f"the groups hold more than {_MAX_MEMBERS} elements in all.")
    cells = [block for block in blocks if SHAPES[block.shape][0] == dim]
    widths = {name: values[0].size for block in cells for name, values in block.arrays.items()}
    if sum(widths.values()) * sum(len(block.nodes) for block in cells) > _MAX_MEMBERS:
        raise InputError(f"the cell arrays hold more than {_MAX_MEMBERS} values in all.")
    used = np.zeros(len(points), bool)
    for block in cells:
        used[block.nodes] = True
    require_coordinates(points[used].astype(float), dim)
    points = points.astype(float, copy=False)
    node_sets = [
        (_tag(tag), name, _indices(rows, len(points), f"the node set '{name or tag}'").ravel())
        for tag, name, rows in file.node_sets
        if np.size(rows)
    ]
    arrays = _numeric(file.arrays, len(points), "nodes")
    return replace(file, points=points, blocks=blocks, node_sets=node_sets, arrays=arrays)
