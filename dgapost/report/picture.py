"""What a picture shows. ``png.py`` draws that into a file, and ``viewer.js`` on the page."""

from dataclasses import dataclass, field

import numpy as np

INK = "#1c2330"

_MIDDLE = np.array([0.55, 0.45])
"""Where labels change sides. It is off the centre, on which the marks of a symmetric body lie."""


@dataclass
class Axis:
    """A range of coordinates. Without a label it is not drawn; without ticks it gets round ones."""

    label: str
    low: float
    high: float
    ticks: list[tuple[float, str]] | None = None


@dataclass
class Fill:
    """Triangles as (triangle, corner, axis), with values at their corners or one for each.

    The whole part of the value at a point is the number of its colour in the palette.
    """

    triangles: np.ndarray
    values: np.ndarray


@dataclass
class Lines:
    """Segments as (segment, end, axis). The width is in pixels."""

    segments: np.ndarray
    colour: str = INK
    width: float = 1.0


@dataclass
class Mark:
    """A labelled point. A label that finds no room is left out, the earlier marks going first.

    Attributes:
        at: Its coordinates.
        text: Its label.
        kind: One of ``GLYPHS``. A ``name`` or a ``boundary`` labels a part of the model, and
            shows only with its label. A ``text`` stands alone.
        hidden: Whether it lies behind what shows, or in what is cut away.
    """

    at: np.ndarray
    text: str
    kind: str = "name"
    hidden: bool = False


@dataclass
class Entry:
    """A line of the key. Its sample is an area or a line."""

    text: str
    colour: str
    area: bool = True


@dataclass
class Bar:
    """The key to a palette of bands: the quantity, and the values between the bands."""

    label: str
    levels: list[str]


@dataclass
class Picture:
    """A view or a chart.

    Attributes:
        x: The axis to the right.
        y: The axis upwards.
        shape: The height over the width at which the axes' ranges are drawn.
        stretch: How many times longer a unit of y is drawn than one of x, in a 2D view.
        zoom: The axes along which it can be zoomed. With "xy", the shape is kept.
        fill: Coloured triangles.
        pixels: Or an image that covers the axes' ranges, with its first row on top.
        palette: The colours of the fill, or of the bar.
        names: What each colour stands for, if there is no bar.
        remark: What the caption must add.
    """

    x: Axis
    y: Axis
    shape: float = 0.62
    stretch: float = 1.0
    zoom: str = ""
    fill: Fill | None = None
    pixels: np.ndarray | None = None
    palette: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    bar: Bar | None = None
    lines: list[Lines] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    key: list[Entry] = field(default_factory=list)
    remark: str = ""

    def unit(self, points: np.ndarray) -> np.ndarray:
        """Return points in coordinates that run from 0 to 1, to the right and downwards."""
        x = self.x
        y = self.y
        return (points - np.array([x.low, y.high])) / np.array([x.high - x.low, y.low - y.high])

    def sides(self, mark: Mark) -> list[tuple[int, int]]:
        """Return the sides of a mark for its label, the best first.

        A boundary's goes away from the middle, and others go towards it, so they keep apart.
        """
        if mark.kind == "text":
            return [(0, 0)]
        right, down = (-1 if beyond else 1 for beyond in self.unit(mark.at) > _MIDDLE)
        if mark.kind == "boundary":
            right = -right
            down = -down
        corners = [(right, down), (-right, down), (right, -down), (-right, -down)]
        return [*corners, (right, 0), (-right, 0), (0, down), (0, -down)]


GLYPHS = {
    "text": [],
    "name": [(-2, -2), (2, -2), (2, 2), (-2, 2)],
    "boundary": [(-3, -3), (3, -3), (3, 3), (-3, 3)],
    "probe": [(-5, 0), (0, -5), (5, 0), (0, 5)],
    "minimum": [(-6, -4), (6, -4), (0, 6)],
    "maximum": [(-6, 4), (6, 4), (0, -6)],
    "source": [(0, -8), (2, -2), (8, 0), (2, 2), (0, 8), (-2, 2), (-8, 0), (-2, -2)],
}
"""The outline of each kind of mark, in pixels to the right and downwards."""
