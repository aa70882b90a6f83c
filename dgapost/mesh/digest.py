"""Name a mesh by its content, however it is distributed and wherever its file is."""

from dataclasses import fields

import numpy as np

from dgapost.mesh.cells import Cells, scramble
from dgapost.mesh.domain import Layout


def _of_rows(layout: Layout, *arrays: np.ndarray) -> str:
    keys = np.zeros(layout.owned, np.uint64)
    for array in arrays:
        for column in array.reshape(layout.owned, int(np.prod(array.shape[1:]))).T:
            keys = scramble(keys ^ column.astype(np.uint64))
    return f"#{layout.comm.allreduce(int(keys.sum())) % 2**64:016x}"


def of_cells(layout: Layout) -> str:
    """Name the straight cells and their groups. Collective."""
    cells = layout.cells
    arrays = (cells.corners + 0.0).view(np.uint64), cells.label, cells.facet_labels
    return f"{layout.total} cells {_of_rows(layout, *arrays)}"


def _bits(array: np.ndarray) -> np.ndarray:
    return (array + 0.0).view(np.uint64) if array.dtype.kind == "f" else array


def of_arrays(layout: Layout) -> dict[str, str]:
    """Name each array of the cells, row by row with their corners. Collective."""
    corners = _bits(layout.cells.corners)
    return {
        field.name: _of_rows(layout, corners, _bits(getattr(layout.cells, field.name)))
        for field in fields(Cells)
    }


def of_maps(layout: Layout) -> str:
    """Name the maps of a high-order mesh, in single precision. Collective."""
    bulge = layout.cells.bulge
    largest = np.abs(bulge).max(axis=(1, 2), keepdims=True, initial=0)
    clear = np.where(np.abs(bulge) > 1e-4 * largest, bulge, 0)
    return _of_rows(layout, clear.astype(np.float32).view(np.uint32))
