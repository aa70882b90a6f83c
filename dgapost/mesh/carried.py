"""What a domain keeps of its mesh file besides the mesh: its arrays, and its precision."""

from dataclasses import dataclass, field

import numpy as np

_SAMPLES = 10_000
_FEWEST_DIGITS, _MOST_DIGITS = 6, 12


@dataclass(frozen=True, eq=False)
class FileData:
    """All but ``round_off`` is on rank 0 alone, and is empty if the file has no arrays.

    Attributes:
        round_off: How far the file's digits may be off, relative to the coordinates.
        cell: The name of the first mesh's cell type.
        points: Its nodes.
        cells: The rows in ``points`` of each of its cells, in Basix's order.
        cell_arrays: By name, with a row for each cell.
        point_arrays: By name, with a row for each node.
    """

    round_off: float = 0.0
    cell: str = ""
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    cells: np.ndarray = field(default_factory=lambda: np.zeros((0, 1), int))
    cell_arrays: dict[str, np.ndarray] = field(default_factory=dict)
    point_arrays: dict[str, np.ndarray] = field(default_factory=dict)


def round_off(points: np.ndarray) -> float:
    """Return the relative round-off of coordinates in single precision, or with 6 to 12 digits.

    It is 0 if they have more digits, or are all so short that none was rounded.
    """
    x = np.unique(np.abs(points[:: 1 + len(points) // _SAMPLES].astype(float)))
    x = x[(x > 1e-30) & (x < 1e30)]
    leading = x / 10 ** np.floor(np.log10(x))
    fits = (np.allclose(leading.round(n), leading, 1e-15, 0) for n in range(_MOST_DIGITS))
    digits = next((n for n, fit in enumerate(fits, 1) if fit), np.inf)
    if digits < _FEWEST_DIGITS:
        return 0.0
    decimal = 5 * 10.0**-digits
    single = np.allclose(x.astype(np.float32), x, decimal + 1e-15, 0)
    return float(decimal + single * np.finfo(np.float32).eps / 2)
