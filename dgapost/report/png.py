"""Draw a picture into a PNG file."""

import functools
import io
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from dgapost.report import raster
from dgapost.report.columns import shortened
from dgapost.report.picture import GLYPHS, INK, Axis, Picture
from dgapost.report.scales import ticks

_WIDTH, _HEIGHT = 960, 680  # The most that the axes' ranges take.
_LEFT, _TOP, _RIGHT, _BOTTOM, _BAR = 120, 50, 40, 80, 100
_GAP = 26  # Between a view and its axes, for the boundaries' names.
_LINE = 22  # The height of a line of text.
_ENTRIES, _MARKS = 16, 1000  # The most that are drawn.
_FINE = 2  # Lines are drawn so many times larger and then reduced, which smooths them.
_KEY_WIDTH = 520  # A narrow picture is widened to this, so that its key has room.
_KEY_LETTERS = (90, 60, 45, 25)  # An entry of the key is cut to the first of these that fits.
_TICK = 5  # The length of a tick.
_X_TICKS, _Y_TICKS = 70, 40  # The room for each tick's number.
_LEAST_TICKS = 4  # Even a short axis may have so many, or it might get none.
_CROWD = 40  # With more regions' names than this, they keep a distance, so the model still shows.
_DISTANCE = 24
_OFFSET = 5  # From a mark to its label.
_HALO = 3  # The white rim that makes a label legible on any colour.


def encoded(pixels: np.ndarray | Image.Image) -> bytes:
    """Return an image's file."""
    file = io.BytesIO()
    image = Image.fromarray(pixels) if isinstance(pixels, np.ndarray) else pixels
    image.save(file, "png", compress_level=3)
    return file.getvalue()


@functools.cache
def _font() -> Any:
    """Return a font with many letters if the system has it, or else Pillow's own."""
    try:
        return ImageFont.truetype("DejaVuSans.ttf", 15)
    except OSError:
        return ImageFont.load_default(16)


@functools.lru_cache(16)
def _length(text: str) -> float:
    return _font().getlength(text)


class Sheet:
    """A picture as it is drawn. Text that would meet other text is left out."""

    def __init__(self, picture: Picture) -> None:
        self.picture = picture
        width = min(_WIDTH, _HEIGHT / picture.shape)
        self.size = np.maximum([int(width), int(width * picture.shape)], 1)
        self.corner = np.array([_LEFT if picture.y.label else _RIGHT, _TOP])
        self.right, self.bottom = (self.corner + self.size).tolist()
        key = _LINE * min(len(picture.key), _ENTRIES + 1)
        whole = max(self.right + _RIGHT + _BAR * bool(picture.bar), _KEY_WIDTH * bool(key))
        self._taken: list[tuple[float, ...]] = []
        self.image = self._areas_and_lines((whole, self.bottom + _BOTTOM + key))
        self._pen = ImageDraw.Draw(self.image)
        self._axes()
        self._bar()
        self._key()
        self._marks()

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the pixels of points."""
        return self.corner + self.picture.unit(points) * self.size

    def _areas_and_lines(self, whole: tuple[int, int]) -> Image.Image:
        picture = self.picture
        image = Image.new("RGB", whole, "white")
        size = self.size.tolist()
        if picture.fill is not None:
            triangles = picture.unit(picture.fill.triangles) * self.size
            covered = raster.cover(triangles, *size)
            values = raster.values_at(covered, triangles, picture.fill.values)
            numbered = raster.numbers(covered, values, len(picture.palette))
            areas = Image.fromarray(raster.coloured(numbered, picture.palette))
            image.paste(areas, self.corner.tolist())
        elif picture.pixels is not None:
            areas = Image.fromarray(picture.pixels).resize(size, Image.Resampling.HAMMING)
            image.paste(areas, self.corner.tolist())
        image = image.resize((_FINE * whole[0], _FINE * whole[1]), Image.Resampling.NEAREST)
        pen = ImageDraw.Draw(image)
        for lines in picture.lines:
            width = max(round(_FINE * lines.width), 1)
            for ends in (_FINE * self.at(lines.segments)).reshape(-1, 4).tolist():
                if ends[:2] == ends[2:]:
                    pen.circle(ends[:2], width / 2, lines.colour)
                else:
                    pen.line(ends, lines.colour, width)
        return image.reduce(_FINE)

    def _write(
        self, text: str, x: float, y: float, side: tuple[int, int], halo: int = 0, gap: int = 0
    ) -> bool:
        """Write on one side of a point, if there is room with a gap around it."""
        width = _length(text) + 6
        height = _LINE - 3
        left = x + (side[0] - 1) * width / 2
        top = y + (side[1] - 1) * height / 2
        right = left + width
        bottom = top + height
        if min(left, top, self.image.width - right, self.image.height - bottom) < 0:
            return False
        for x0, y0, x1, y1 in self._taken:
            if left < x1 + gap and x0 < right + gap and top < y1 + gap and y0 < bottom + gap:
                return False
        self._taken.append((left, top, right, bottom))
        style = {"font": _font(), "anchor": "lm", "stroke_width": halo, "stroke_fill": "white"}
        self._pen.text((round(left + 3), round(top + height / 2)), text, INK, **style)
        return True

    def _axes(self) -> None:
        picture = self.picture
        left, top = self.corner.tolist()
        x = picture.x
        y = picture.y
        stretch = picture.stretch

        def marked(axis: Axis, most: int) -> list[tuple[float, str]]:
            return (
                ticks(axis.low, axis.high, max(most, _LEAST_TICKS))
                if axis.ticks is None
                else axis.ticks
            )

        gap = _GAP if picture.zoom == "xy" else 0
        across = self.bottom + gap
        up = left - gap
        if x.label:
            self._pen.line((left, across, self.right, across), INK)
            label = x.label + f", stretched {1 / stretch:g} times" * (stretch < 1)
            self._write(label, (left + self.right) / 2, across + 28, (0, 1))
            for value, text in marked(x, self.size[0] // _X_TICKS):
                at = self.at(np.array([value, y.low]))[0]
                self._pen.line((at, across, at, across + _TICK), INK)
                self._write(text, at, across + _TICK + 1, (0, 1))
        if y.label:
            self._pen.line((up, top, up, self.bottom), INK)
            self._write(y.label + f", stretched {stretch:g} times" * (stretch > 1), 50, 4, (1, 1))
            for value, text in marked(y, self.size[1] // _Y_TICKS):
                at = self.at(np.array([x.low, value]))[1]
                self._pen.line((up - _TICK, at, up, at), INK)
                self._write(text, up - _TICK - 1, at, (-1, 0))

    def _bar(self) -> None:
        if (bar := self.picture.bar) is None:
            return
        left = self.right + 24
        palette = self.picture.palette
        edges = np.linspace(self.bottom, _TOP, len(palette) + 1).tolist()
        self._write(bar.label, left - 3, 6, (1, 1))
        for colour, low, high in zip(palette, edges, edges[1:]):
            self._pen.rectangle((left, high, left + 16, low), colour, INK)
        for text, at in zip(bar.levels, edges[1:]):
            self._write(text, left + 18, at, (1, 0))

    def _key(self) -> None:
        key = self.picture.key
        top = self.bottom + _BOTTOM + _LINE // 2
        for number, entry in enumerate(key[:_ENTRIES]):
            y = top + number * _LINE
            half = 7 if entry.area else 2
            self._pen.rectangle((_RIGHT, y - half, _RIGHT + 20, y + half), entry.colour)
            for room in _KEY_LETTERS:
                if self._write(shortened(entry.text, room), _RIGHT + 26, y, (1, 0)):
                    break
        if len(key) > _ENTRIES:
            self._write(f"and {len(key) - _ENTRIES} more", _RIGHT, top + _ENTRIES * _LINE, (1, 0))

    def _marks(self) -> None:
        marks = [(mark, self.at(mark.at).tolist()) for mark in self.picture.marks[:_MARKS]]
        for mark, (x, y) in marks:
            if mark.kind not in ("name", "boundary", "text"):
                self._glyph(mark.kind, x, y, mark.hidden)
                self._taken.append((x - 4, y - 4, x + 4, y + 4))
        crowded = sum(mark.kind == "name" for mark, _ in marks) > _CROWD
        for mark, (x, y) in marks:
            gap = _DISTANCE if crowded and mark.kind == "name" else 0
            tries = (
                self._write(
                    mark.text, x + _OFFSET * side[0], y + _OFFSET * side[1], side, _HALO, gap
                )
                for side in self.picture.sides(mark)
            )
            if any(tries) and mark.kind in ("name", "boundary"):
                self._glyph(mark.kind, x, y, mark.hidden)

    def _glyph(self, kind: str, x: float, y: float, hollow: bool) -> None:
        outline = [(x + right, y + down) for right, down in GLYPHS[kind]]
        self._pen.polygon(outline, *(("white", INK) if hollow else (INK, "white")))
