"""See triangles in three dimensions. Lines show the shape, so that colours need no shading."""

from functools import cached_property

import numpy as np

from dgapost.report import raster
from dgapost.report.fields import Fields
from dgapost.report.picture import INK, Axis, Lines, Mark, Picture
from dgapost.report.scales import channels

PIXELS = 1000
"""The size of a view. The body takes ``_FILLED`` of it along its longer side."""

_FILLED = 0.9

# Margins, as shares of PIXELS. The left one holds the directions of the axes.
_LEFT = 0.16
_TOP = 0.02
_BEYOND = 0.03

# Those directions: their origin from the lower left corner, their length, and their letters' reach.
_TRIAD = (0.08, 0.075)
_ARM = 0.045
_LETTERS = 1.3

_CREASE = np.cos(np.radians(25))
"""Triangles at a larger angle get a line between them. The parts of a curved wall stay below it."""

_STEP = 3
"""A neighbour that lies so many pixels off a triangle's plane belongs to another surface."""

_AROUND = 2
_ON_SURFACE = 8
"""A mark shows if a pixel within ``_AROUND`` of it has its depth, to so many pixels. A mark on an
edge or on a steep face has no pixel of exactly its depth."""


class Camera:
    """A parallel view that holds some triangles, with z upwards. Rows of pixels run down."""

    def __init__(self, fields: Fields, eye: np.ndarray, triangles: np.ndarray) -> None:
        eye = eye / np.linalg.norm(eye)
        right = np.cross([0, 0, 1], eye) / np.hypot(*eye[:2])
        self.axes = np.array([right, np.cross(right, eye), eye])
        self._origin = fields.box[0]
        turn = self.axes * fields.stretch
        corners = (triangles.reshape(-1, 3) - self._origin) @ turn.T
        scale = _FILLED * PIXELS / np.ptp(corners[:, :2], axis=0).max()
        margins = PIXELS * np.array([_LEFT, _TOP, 0])
        self._turn = scale * turn.T
        self._shift = margins - scale * corners.min(axis=0)
        extent = scale * np.ptp(corners[:, :2], axis=0) + margins[:2] + _BEYOND * PIXELS
        self.width, self.height = np.rint(extent).astype(int).tolist()

    def project(self, points: np.ndarray) -> np.ndarray:
        """Return the column, the row and the nearness of points."""
        return (points - self._origin) @ self._turn + self._shift

    def frame(self) -> Picture:
        """Return an empty picture in these pixels, with the directions of the axes."""
        origin = np.array([_TRIAD[0] * PIXELS, self.height - _TRIAD[1] * PIXELS])
        ends = origin + _ARM * PIXELS * self.axes[:2].T
        letters = origin + _LETTERS * (ends - origin)
        return Picture(
            Axis("", 0, self.width),
            Axis("", self.height, 0),
            shape=self.height / self.width,
            zoom="xy",
            lines=[Lines(np.array([[origin, end] for end in ends]))],
            marks=[Mark(at, name, "text") for at, name in zip(letters, "xyz")],
        )


class Shot:
    """What a camera sees of some triangles. ``covered`` has the one at each pixel, or -1."""

    def __init__(self, camera: Camera, triangles: np.ndarray) -> None:
        self.camera = camera
        self.triangles = camera.project(triangles)
        self.covered = raster.cover(self.triangles, camera.width, camera.height)
        self._depth = self.values(self.triangles[..., 2])

    def values(self, values: np.ndarray) -> np.ndarray:
        """Return a value for each pixel, from those at the corners or one for each triangle."""
        return raster.values_at(self.covered, self.triangles, values)

    @cached_property
    def _outline(self) -> np.ndarray:
        """Flag the pixels at a crease, or where one surface ends before another."""
        normals = np.cross(*(self.triangles[:, 1:] - self.triangles[:, :1]).swapaxes(0, 1))
        # All are turned towards the viewer, since the triangles have no orientation.
        normals /= np.copysign(np.linalg.norm(normals, axis=1) + 1e-300, normals[:, 2])[:, None]
        flags = raster.borders(self.covered < 0)
        rows, columns = np.nonzero(raster.borders(self.covered) & (self.covered >= 0))
        for down, right in (1, 0), (0, 1):
            here = (rows, columns)
            there = (rows - down, columns - right)
            own = normals[self.covered[here]]
            other = normals[self.covered[there]]
            rise = self._depth[here] - self._depth[there]
            apart = np.abs(own[:, 0] * right + own[:, 1] * down + own[:, 2] * rise) > _STEP
            flags[here] |= apart | ((own * other).sum(axis=1) < _CREASE)
        return flags

    def image(
        self, values: np.ndarray, palette: list[str], parts: np.ndarray, thin: np.ndarray | None
    ) -> np.ndarray:
        """Colour the triangles, with bold lines between the parts to which they belong.

        Thin lines run between the triangles whose numbers in ``thin`` differ, or else between
        the colours.
        """
        numbered = raster.numbers(self.covered, self.values(values), len(palette))
        pixels = raster.coloured(numbered, palette)
        inside = self.covered >= 0
        fine = raster.borders(numbered if thin is None else thin[self.covered]) & inside
        bold = self._outline | (raster.borders(parts[self.covered]) & inside)
        # A bold line is two pixels wide.
        bold[:-1] |= bold[1:]
        bold[:, :-1] |= bold[:, 1:]
        pixels[fine | bold] = channels([INK])[0]
        return pixels

    def place(self, mark: Mark) -> Mark:
        """Return a mark in pixels. It is hidden unless it lies on what shows."""
        column, row, depth = self.camera.project(mark.at)
        near = tuple(
            slice(max(int(at) - _AROUND, 0), int(at) + _AROUND + 1) for at in (row, column)
        )
        shows = (np.abs(self._depth[near] - depth) < _ON_SURFACE) & (self.covered[near] >= 0)
        return Mark(np.array([column, row]), mark.text, mark.kind, not shows.any())
