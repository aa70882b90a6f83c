"""Unstructured triangle meshes of the built-in shapes, as a mesh generator would give."""

from dataclasses import replace

import numpy as np

from dgapost.mesh import geometry
from dgapost.mesh.cells import scramble
from dgapost.mesh.first.arrays import MeshArrays


def _lattice(low: np.ndarray, high: np.ndarray, h: float) -> np.ndarray:
    """Cover a box with the vertices of tilted equilateral triangles, each moved a little."""
    count = int(np.linalg.norm(high - low) / h) + 2
    i, j = np.mgrid[-count:count, -count:count].reshape(2, -1)
    noise = scramble(np.arange(2 * len(i))).reshape(2, -1) / 2.0**64 - 0.5
    z = h * np.exp(0.3j) * (i + j * np.exp(1j * np.pi / 3) + 0.3 * (noise[0] + 1j * noise[1]))
    return (low + high) / 2 + np.column_stack([z.real, z.imag])


def remesh(grid: MeshArrays, n: int) -> MeshArrays:
    """Keep the boundary of a grid of squares of side 1 / n, and fill it with Delaunay triangles.

    As a frontal mesher does, this lays rows of equilateral triangles along the boundary first.
    """
    from scipy.spatial import Delaunay, KDTree

    low = grid.points.min(axis=0)
    high = grid.points.max(axis=0)
    squares = np.floor((grid.points[grid.cells].mean(axis=1) - low) * n) @ [1, 1j]

    def inside(points: np.ndarray) -> np.ndarray:
        return np.isin(np.floor((points - low) * n) @ [1, 1j], squares)

    edges = np.concatenate([facets for _, _, facets in grid.boundaries])
    start, end = grid.points[edges.T]
    middle = (start + end) / 2
    step = (end - start) @ [[0, 1], [-1, 0]] * np.sqrt(0.75)
    step[~inside(middle + step / 2)] *= -1
    rim = np.unique(edges)
    # An edge is a Delaunay edge if no point comes near its middle.
    taken = np.vstack([grid.points[rim], middle])
    for new in middle + step, start + 2 * step, middle + 3 * step, _lattice(low, high, 1 / n):
        new = new[inside(new) & (KDTree(taken).query(new)[0] > 0.6 / n)]
        crowded = KDTree(new).query_pairs(0.6 / n, output_type="ndarray")[:, 1]
        taken = np.vstack([taken, np.delete(new, crowded, axis=0)])
    points = np.vstack([grid.points, taken[len(rim) + len(middle) :]])
    used = np.concatenate([rim, np.arange(len(grid.points), len(points))])
    cells = used[Delaunay(points[used]).simplices]
    proper = inside(points[cells].mean(axis=1)) & (geometry.volume(points[cells]) * n**2 > 1e-9)
    return replace(grid, points=points, cells=cells[proper])
