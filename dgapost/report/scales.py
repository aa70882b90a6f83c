"""Round numbers for axes, and colours for values and names."""

import colorsys
import math
import sys
from dataclasses import dataclass

import numpy as np

from dgapost.report.picture import Axis, Bar, Entry

COLD_TO_HOT = ["#4664b4", "#62aad6", "#aadcc3", "#f6ee9c", "#f5a65b", "#d2463a"]
LIGHT_TO_DARK = ["#fdf6dc", "#f7b879", "#dc5f6a", "#8a3088", "#2d1656"]

_STRONG = ["#1f62c4", "#d92b2b", "#128a3e", "#e07b00", "#8a3fc0", "#0097a7", "#c2258f", "#7a5230"]
_DECADES = 4  # The range of the indicators' scale.
_DEGREES = 8  # The degrees that have a colour: all that a method may have.

_SNAP = 1e-9  # A tick that misses a whole step, or a power of ten, by this much is on it.
_CONSTANT = 1e-11  # A range below this share of its values is round-off.
_SPARE = 0.05  # The share that is added around a constant, and around a logarithmic range.
_SOLUTION_LEVELS = 20  # More colours than this are not told apart.
_INDICATOR_LEVELS = 16
_CLEAR_OF_ENDS = 0.015  # The share of the solution's range, at each end, that has no level.
_GOLDEN_TURN = 0.382  # Hues that step by the golden angle never come close to the last few.


def round_below(number: float) -> float:
    """Return the largest of 1, 2 and 5 times a power of ten that is at most a number."""
    power = 10.0 ** math.floor(math.log10(number))
    return power * next((factor for factor in (5, 2) if factor * power <= number), 1)


def ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    """Return at most so many evenly spaced round numbers in a range, and their texts."""
    # Rounding down takes at most the factor 2.5, from just below 5 to 2.
    step = round_below(2.5 * (high - low) / most)
    size = max(abs(low), abs(high))
    place, leading = (math.floor(math.log10(number) + _SNAP) for number in (step, size))
    style = f".{max(-place, 0)}f" if -4 <= leading < 7 else f".{max(leading - place, 0)}e"
    numbers = range(math.ceil(low / step - _SNAP), math.floor(high / step + _SNAP) + 1)
    return [(n * step, format(n * step, style) if n else "0") for n in numbers]


def span(low: float, high: float, margin: float = 0.0) -> tuple[float, float]:
    """Widen a range by a share of itself, or by more if it is only round-off."""
    size = max(abs(low), abs(high))
    varies = high - low > _CONSTANT * size
    spare = margin * (high - low) if varies else (_SPARE * size or 1)
    return float(low - spare), float(high + spare)


def logarithmic(label: str, logarithms: np.ndarray) -> Axis:
    """Return an axis whose coordinate is the logarithm to base 10 of what it shows."""
    low = logarithms.min()
    high = logarithms.max()
    spare = _SPARE * max(high - low, 1)
    low = float(low - spare)
    high = float(high + spare)
    # Under a decade the ticks are evenly spaced. Up to 3 they are 1, 2 and 5 times its powers, and
    # beyond that at most 9 powers.
    if high - low < 0.8:
        marks = [value for value, _ in ticks(10**low, 10**high, 7)]
    else:
        last = min(math.ceil(high), sys.float_info.max_10_exp)
        powers = range(math.floor(low), last + 1, 1 + int(high - low) // 9)
        marks = [f * 10.0**n for n in powers for f in ((1, 2, 5) if high - low < 3 else (1,))]
    marked = [(math.log10(value), f"{value:g}") for value in marks if value > 0]
    return Axis(label, low, high, [tick for tick in marked if low <= tick[0] <= high])


def channels(colours: list[str]) -> np.ndarray:
    """Return the red, green and blue of colours like "#4664b4"."""
    return np.frombuffer(bytes.fromhex("".join(c[1:] for c in colours)), np.uint8).reshape(-1, 3)


def _written(red_green_blue: np.ndarray) -> str:
    return "#" + np.rint(red_green_blue).astype(np.uint8).tobytes().hex()


def pale(count: int) -> list[str]:
    """Return colours for regions. Those that follow each other differ much."""
    blue = 0.58
    lightness = (0.84, 0.76, 0.89)
    saturation = 0.6
    shades = [((blue + _GOLDEN_TURN * n) % 1, lightness[n % 3], saturation) for n in range(count)]
    return [_written(255 * np.array(colorsys.hls_to_rgb(*shade))) for shade in shades]


def strong(number: int) -> str:
    """Return a colour for a line."""
    return _STRONG[number % len(_STRONG)]


def lighter(colour: str) -> str:
    """Return a line's colour for an area, on which dark lines and text must show."""
    return _written(0.55 * channels([colour])[0] + 0.45 * 255)


@dataclass
class Bands:
    """Evenly spaced levels, and a colour below, between and above them."""

    levels: np.ndarray
    palette: list[str]
    bar: Bar

    @staticmethod
    def of(label: str, marked: list[tuple[float, str]], ramp: list[str]) -> "Bands":
        """Spread a ramp of colours over the bands between some ticks."""
        at = np.linspace(0, len(ramp) - 1, len(marked) + 1)
        mixed = [np.interp(at, range(len(ramp)), channel) for channel in channels(ramp).T]
        levels, texts = zip(*marked)
        palette = [_written(colour) for colour in np.transpose(mixed)]
        return Bands(np.array(levels), palette, Bar(label, list(texts)))

    def position(self, values: np.ndarray) -> np.ndarray:
        """Return values in units of bands: level n lies at n + 1."""
        return 1 + (values - self.levels[0]) / (self.levels[1] - self.levels[0])


def solution_bands(label: str, low: float, high: float) -> Bands:
    """Return bands for a range of values.

    No level lies near an end, where the small errors about a boundary value would draw isolines.
    Nor does one lie at a value that is constant but for round-off.
    """
    if (wide := span(low, high)) != (low, high):
        return Bands.of(label, [(level, f"{level:.4g}") for level in wide], COLD_TO_HOT)
    spare = _CLEAR_OF_ENDS * (high - low)
    return Bands.of(label, ticks(low + spare, high - spare, _SOLUTION_LEVELS), COLD_TO_HOT)


def indicator_bands(indicators: np.ndarray) -> tuple[Bands, np.ndarray]:
    """Return logarithmic bands, and each indicator's position in them."""
    sizes = np.log10(np.nan_to_num(np.abs(indicators)).clip(1e-300, 1e300))
    top = sizes.max()
    least = np.clip(sizes.min(), top - _DECADES, top - 0.5)
    marked = [(level, f"{10**level:.1e}") for level, _ in ticks(least, top, _INDICATOR_LEVELS)]
    bands = Bands.of("indicator", marked, LIGHT_TO_DARK)
    return bands, bands.position(sizes)


def degree_key(degrees: np.ndarray) -> tuple[list[str], list[Entry]]:
    """Return a colour for each degree from 0 on, and the key to those that occur."""
    marked = [(float(degree), "") for degree in range(1, _DEGREES)]
    colours = Bands.of("", marked, COLD_TO_HOT).palette
    palette = [colours[0], *colours]
    return palette, [Entry(f"degree {n}", palette[n]) for n in np.unique(degrees).tolist()]
