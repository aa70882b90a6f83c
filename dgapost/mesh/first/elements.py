"""Sort the tagged elements of a mesh file into cells, regions and boundaries."""

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.domain import STRAIGHTENED
from dgapost.mesh.first.arrays import MeshArrays, locate_rows
from dgapost.mesh.first.straightness import curved
from dgapost.mesh.record import MeshFile
from dgapost.mesh.reference import SIMPLICES, reference

_DIMENSION = {name: dim for dim, name in enumerate(SIMPLICES)} | {"quadrilateral": 2}
_BATCH = 1 << 16


def _in_basix_order(shape: str, rows: np.ndarray) -> np.ndarray:
    """Reorder the corners of quadrilaterals: files go round the cell, and Basix row by row."""
    return rows[:, [0, 1, 3, 2, *range(4, rows.shape[1])]] if shape == "quadrilateral" else rows


def _any_curved(shape: str, points: np.ndarray, rows: np.ndarray) -> bool:
    cell = reference(shape)
    if rows.shape[1] == len(cell.vertices) or points.shape[1] < cell.dim:
        return False
    if rows.min() < 0 or rows.max() >= len(points):
        raise InputError("a cell uses a node that the mesh does not have.")
    batches = (rows[start : start + _BATCH] for start in range(0, len(rows), _BATCH))
    return any(curved(cell, points[_in_basix_order(shape, batch)]).any() for batch in batches)


def collect(file: MeshFile) -> MeshArrays:
    """Return the mesh that the elements of the highest dimension form."""
    points, names = file.points, file.names
    blocks = [(block.shape, block.tags, block.nodes) for block in file.blocks if len(block.nodes)]
    dim = max((_DIMENSION.get(shape, 3) for shape, _, _ in blocks), default=0)
    if dim == 0:
        raise InputError("the file holds no cells. Was the geometry meshed before it was saved?")
    shapes = sorted({shape for shape, _, _ in blocks if _DIMENSION.get(shape, 3) == dim})
    if len(shapes) > 1:
        raise InputError(f"the mesh mixes {' and '.join(shapes)} cells. Use one kind.")
    corners = len(reference(shapes[0]).vertices)
    tops = [rows for shape, _, rows in blocks if shape == shapes[0]]
    cells = np.concatenate([rows[:, :corners] for rows in tops])
    cells = cells[np.unique(locate_rows(cells, cells))]

    def members(shape: str, width: int) -> list[tuple[int, str, np.ndarray]]:
        groups: dict[int, list[np.ndarray]] = {}
        for _, tags, rows in (block for block in blocks if block[0] == shape):
            for tag in tags:
                if abs(tag) >= 2**31:
                    raise InputError(f"the tag {tag} does not fit in 32 bits.")
                groups.setdefault(tag, []).append(rows[:, :width])
        return [
            (tag, names.get((_DIMENSION[shape], tag), ""), np.concatenate(groups[tag]))
            for tag in sorted(groups)
        ]

    regions = [
        (tag, name, locate_rows(cells, rows)) for tag, name, rows in members(shapes[0], corners)
    ]
    notes = [STRAIGHTENED] if any(_any_curved(shapes[0], points, rows) for rows in tops) else []
    cells = _in_basix_order(shapes[0], cells)
    return MeshArrays(
        shapes[0], points, cells, regions, members(SIMPLICES[dim - 1], dim), notes + file.notes
    )
