"""The volumes of curved cells and the areas of their sides, by quadrature. These prove nothing."""

import math
from typing import Any

import basix
import numpy as np

from dgapost.mesh.reference import SIMPLICES

_DEGREE = {1: 40, 2: 24, 3: 12}


def _measures(layout: Any, cells: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Return those of the images of simplices that are given by some vertices of each cell."""
    dim = vertices.shape[1] - 1
    corners = layout.corners[cells]
    points, weights = basix.make_quadrature(basix.CellType[SIMPLICES[dim]], _DEGREE[dim])
    ends = np.eye(layout.cell.dim + 1)[vertices]
    points = np.column_stack([1 - points.sum(axis=1), points]) @ ends
    edges = (ends[:, 1:] - ends[:, :1])[:, None, :, 1:] @ layout.geometry_map.tangents(
        cells, corners, points
    )
    density = np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(2, 3))))
    density *= layout.revolution(layout.places(cells, points))
    return density @ weights / (weights.sum() * math.factorial(dim))


def _corrected(
    layout: Any, cells: np.ndarray, vertices: np.ndarray, straight: np.ndarray
) -> np.ndarray:
    result = straight.copy()
    bent = layout.geometry_map.find(cells)[0]
    for rows in np.array_split(bent, 1 + len(bent) // 500):
        result[rows] = _measures(layout, cells[rows], vertices[rows])
    return result


def of_cells(layout: Any, cells: np.ndarray, straight: np.ndarray) -> np.ndarray:
    """Return the volumes of some cells of a layout, given those of the straight ones."""
    if layout.geometry_map is None:
        return straight
    vertices = np.tile(np.arange(layout.cell.dim + 1), (len(cells), 1))
    return _corrected(layout, cells, vertices, straight)


def of_sides(layout: Any, sides: np.ndarray, straight: np.ndarray) -> np.ndarray:
    """The same for the areas of some sides."""
    if layout.geometry_map is None:
        return straight
    cells, facets = layout.split(sides)
    return _corrected(layout, cells, layout.cell.facets[facets], straight)
