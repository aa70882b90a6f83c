"""What the views of a 2D or 3D level show. Cells share no points, so jumps stay visible."""

from dataclasses import dataclass, field

import basix
import numpy as np

from dgapost.report.fields import Fields, lattice

TRIANGLES = 150_000
"""Cells are cut into about so many triangles in all, so that the degree shows."""

DECADES = 4
"""The range of the indicators' logarithmic scale."""

_EYE = np.array([1.0, 0.62, 0.72]) / np.linalg.norm([1.0, 0.62, 0.72])
_RIGHT = np.cross([0, 0, 1], _EYE) / np.hypot(*_EYE[:2])
AXES = {2: np.eye(3), 3: np.array([_RIGHT, np.cross(_EYE, _RIGHT), _EYE])}
"""By dimension, the directions to the right, upwards and towards the viewer."""


@dataclass
class Scene:
    """Coloured triangles, in coordinates that run along ``AXES``.

    Attributes:
        dim: The dimension of the mesh.
        points: The corners, as (triangle, corner, axis).
        values: The value at each corner.
        label: Its name.
        colours: The name of a colour map.
        limits: The values at the map's ends.
        edges: Lines to draw, as (line, end, axis).
        legend: The names of the values 0, 1, ..., if they are regions.
    """

    dim: int
    points: np.ndarray
    values: np.ndarray
    label: str
    colours: str
    limits: tuple[float, float]
    edges: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 3)))
    legend: list[str] = field(default_factory=list)

    @property
    def box(self) -> np.ndarray:
        """The least and the largest coordinates, as (end, axis)."""
        return np.array([self.points.min(axis=(0, 1)), self.points.max(axis=(0, 1))])

    @property
    def pixels(self) -> tuple[int, int]:
        """The width and the height of the picture."""
        extent = np.ptp(self.box, axis=0)[:2]
        width, height = np.maximum(np.rint(1400 * extent / extent.max()), 40)
        return int(width), int(height)

    @property
    def line_width(self) -> float:
        """The width of the edges in pixels: the more there are, the thinner."""
        return float(np.clip(200 / np.sqrt(len(self.edges) + 1), 1, 3))

    def light(self) -> np.ndarray:
        """Return each triangle's brightness. A flat mesh has the colours of the map."""
        if self.dim == 2:
            return np.ones(len(self.points))
        sides = self.points[:, 1:] - self.points[:, :1]
        normal = np.cross(*(sides / np.abs(sides).max(axis=(1, 2), keepdims=True)).swapaxes(0, 1))
        facing = np.abs(normal @ [-0.3, 0.5, 0.81]) / np.linalg.norm(normal, axis=1)
        return 0.65 + 0.35 * facing


def _single(rows: np.ndarray) -> np.ndarray:
    """Flag the rows that stand once."""
    _, which, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    return counts[which] == 1


def _faces(fields: Fields) -> list[tuple[np.ndarray, list[int]]]:
    """Return, for each face of the reference cell, the cells on which it shows, and its vertices.

    In 3D the part towards the viewer is cut away, up to the smallest cells.
    """
    faces, cells = basix.topology(fields.cell)[2], np.arange(len(fields.keys))
    if fields.dim == 2:
        return [(cells, faces[0])]
    centres, sizes = fields.corners.mean(axis=1), np.ptp(fields.corners, axis=1).max(axis=1)
    focus = centres[sizes <= 1.5 * sizes.min()].mean(axis=0)
    cells = cells[~(centres > focus).all(axis=1)]
    names = fields.keys[cells][:, faces].sum(axis=2)
    outer = _single(names.ravel()).reshape(names.shape)
    return [(cells[outer[:, number]], vertices) for number, vertices in enumerate(faces)]


def _surface(
    fields: Fields, faces: list[tuple[np.ndarray, list[int]]], cuts: int
) -> list[np.ndarray]:
    """Return the triangles' corners, the solution there, and their cells."""
    parts = []
    for cells, vertices in faces:
        grid, triangles = lattice(cuts, square=len(vertices) == 4)
        origin, *ends = basix.geometry(fields.cell)[vertices[:3]]
        x, values = fields.sample(cells, origin + grid @ (ends - origin))
        x = _turned(x, fields.dim)[:, triangles].reshape(-1, 3, 3)
        parts.append((x, values[:, triangles].reshape(-1, 3), np.repeat(cells, len(triangles))))
    return [np.concatenate(column) for column in zip(*parts)]


def _turned(x: np.ndarray, dim: int) -> np.ndarray:
    return x @ AXES[dim][:, :dim].T


def _edges(fields: Fields, triangles: np.ndarray) -> np.ndarray:
    """Return the edges of the cells. In 2D, those within a cell with hanging nodes are left out."""
    if fields.dim == 3:
        return triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2, 3)
    edges = basix.topology(fields.cell)[1]
    names = fields.keys[:, edges].sum(axis=2) + fields.coarse.astype(np.uint64)[:, None]
    return _turned(fields.corners[:, edges].reshape(-1, 2, 2)[_single(names.ravel())], 2)


def _span(low: float, high: float) -> tuple[float, float]:
    """Widen a range that is only round-off."""
    spare = 0 if high - low > 1e-12 * abs(high) else 0.05 * abs(high) or 1
    return float(low - spare), float(high + spare)


def scenes(fields: Fields) -> dict[str, Scene]:
    """Return the views of the solution, the mesh and the indicators."""
    faces, dim, degree = _faces(fields), fields.dim, fields.element["degree"]
    room = int(np.sqrt(TRIANGLES / sum(len(cells) for cells, _ in faces)))
    curved = degree > 1 or fields.element["shape"] or len(faces[0][1]) == 4
    flat, u, cells = _surface(fields, faces, 1)
    x = flat
    if curved:
        x, u, _ = _surface(fields, faces, int(np.clip(room, min(degree, 2), 24)))
    region, names = fields.regions()
    sizes = np.log10(np.maximum(fields.indicators, 1e-300))
    least = max(sizes.min(), sizes.max() - DECADES)
    region, size = (np.repeat(values[cells, None], 3, axis=1) for values in (region, sizes))
    return {
        "solution": Scene(dim, x, u, fields.name, "viridis", _span(u.min(), u.max())),
        "mesh": Scene(
            dim, flat, region % 12, "region", "Set3", (-0.5, 11.5), _edges(fields, flat), names
        ),
        "indicators": Scene(
            dim, flat, size, "log10 of the indicator", "magma", _span(least, sizes.max())
        ),
    }
