"""Put pictures into the form in which ``viewer.js`` reads them."""

import base64
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np

from dgapost.report.picture import GLYPHS, Picture
from dgapost.report.png import encoded


def text_of(content: bytes) -> str:
    """Return bytes as text."""
    return base64.b64encode(content).decode()


def packed(pictures: dict[str, Picture]) -> dict[str, Any]:
    """Return JSON in which coordinates run from 0 to 1, and each array stands once, compressed."""
    arrays: dict[bytes, int] = {}

    def number(array: np.ndarray) -> int:
        return arrays.setdefault(array.astype("<f4").tobytes(), len(arrays))

    def one(picture: Picture) -> dict[str, Any]:
        plain = {key: getattr(picture, key) for key in ("shape", "stretch", "zoom", "palette")}
        plain |= {key: asdict(getattr(picture, key)) for key in "xy"}
        plain |= {"bar": picture.bar and asdict(picture.bar), "names": picture.names}
        if (fill := picture.fill) is not None:
            plain["fill"] = [number(picture.unit(fill.triangles)), number(fill.values)]
        if picture.pixels is not None:
            plain["pixels"] = text_of(encoded(picture.pixels))
        plain["lines"] = [
            [number(picture.unit(lines.segments)), lines.colour, lines.width]
            for lines in picture.lines
        ]
        plain["marks"] = [
            vars(mark) | {"at": picture.unit(mark.at).tolist(), "sides": picture.sides(mark)}
            for mark in picture.marks
        ]
        return plain

    return {
        "pictures": {name: one(picture) for name, picture in pictures.items()},
        "arrays": [text_of(zlib.compress(content, 3)) for content in arrays],
        "glyphs": GLYPHS,
    }
