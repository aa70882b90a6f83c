"""The built-in shapes."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dgapost.errors import InputError, choice, real, whole
from dgapost.memory.limits import shortage
from dgapost.mesh.domain import Domain
from dgapost.mesh.first.arrays import MAX_CELLS, MeshArrays, distribute
from dgapost.mesh.first.revolution import revolved
from dgapost.mesh.first.unstructured import remesh
from dgapost.mesh.reference import SIMPLICES, reference

_BUILDING = {1: 250, 2: 400, 3: 900}
"""By dimension, the least bytes that building takes for each cell of a grid."""

_PLAIN = ("unit_square", "square", "l_shape")
_SIDES = ("left", "right", "bottom", "top", "front", "back")


def _grid(
    breaks: Sequence[Sequence[float]],
    n: int,
    removed: Callable[[np.ndarray], np.ndarray] | None = None,
) -> MeshArrays:
    """Mesh a box, less the ``removed`` cells, with grid lines through the breaks of each axis.

    Each block is split into simplices around its rising diagonal.
    """
    dim = len(breaks)
    steps = [np.ceil(np.diff(axis) * n - 1e-9).astype(int) for axis in breaks]
    count = math.factorial(dim) * math.prod(int(step.sum()) for step in steps)
    if count > MAX_CELLS:
        raise InputError(
            f"mesh.n = {n} gives more than {MAX_CELLS} cells, the most for a first mesh."
        )
    if short := shortage(MPI.COMM_SELF, _BUILDING[dim] * count):
        raise InputError(f"building the mesh with mesh.n = {n} needs {short}.")
    lines = [
        np.interp(np.arange(step.sum() + 1), np.concatenate([[0], step.cumsum()]), axis)
        for axis, step in zip(breaks, steps)
    ]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    index = np.arange(points.size // dim).reshape(points.shape[:-1])
    strides = np.array(index.strides) // index.itemsize
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    cells = (index[(slice(-1),) * dim].reshape(-1, 1, 1) + np.array(paths)).reshape(-1, dim + 1)
    arrays = MeshArrays(SIMPLICES[dim], points.reshape(-1, dim), cells, built_in=True)
    if removed is not None:
        arrays.cells = cells[~removed(arrays.points[cells].mean(axis=1).T)]
    _name_sides(arrays, "notch")
    return arrays


def _name_sides(arrays: MeshArrays, rest: str) -> None:
    """Name the boundary facets by the side of the bounding box, or else ``rest``."""
    local = reference(arrays.cell).facets
    facets = np.sort(arrays.cells[:, local].reshape(-1, local.shape[1]), axis=1)
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    facets = facets[counts == 1]
    for number, name in enumerate(_SIDES[: 2 * arrays.points.shape[1]]):
        coordinate = arrays.points[:, number // 2]
        end = coordinate.max() if number % 2 else coordinate.min()
        here = (coordinate[facets] == end).all(axis=1)
        arrays.boundaries.append((number + 1, name, facets[here]))
        facets = facets[~here]
    if len(facets):
        arrays.boundaries.append((len(arrays.boundaries) + 1, rest, facets))


def _blocks(arrays: MeshArrays) -> MeshArrays:
    """Join the two triangles of each block of a grid."""
    cells = arrays.cells.reshape(-1, 6)[:, [0, 1, 4, 2]]
    regions = [(tag, name, rows[::2] // 2) for tag, name, rows in arrays.regions]
    return replace(arrays, cell="quadrilateral", cells=cells, regions=regions)


def _battery(n: int) -> MeshArrays:
    """Mitchell's thermal battery (NISTIR 7668), with its five materials."""
    xs = [0, 6.1, 6.5, 8, 8.4]
    ys = [0, 0.8, 1.6, 3.6, 18.8, 21.2, 23.2, 24]
    rows_upwards = ["1111", "5451", "2451", "3451", "2451", "5551", "1111"]
    table = np.array([[int(digit) for digit in row] for row in rows_upwards])
    arrays = _grid([xs, ys], n)
    x, y = arrays.points[arrays.cells].mean(axis=1).T
    material = table[np.searchsorted(ys, y) - 1, np.searchsorted(xs, x) - 1]
    arrays.regions = [(m, f"material_{m}", np.flatnonzero(material == m)) for m in range(1, 6)]
    return arrays


def _hemker(n: int) -> MeshArrays:
    """A channel less the unit disc. The grid's square rings around it are bent into circles."""
    arrays = _grid([(-3, -1, 1, 3, 9), (-3, -1, 1, 3)], n, lambda x: np.abs(x).max(axis=0) < 1)
    x = arrays.points
    ring = np.abs(x).max(axis=1)
    roundness = np.clip((3 - ring) / 2, 0, 1) * (ring >= 1)
    x *= (1 + roundness * (ring / np.maximum(np.hypot(*x.T), 1) - 1))[:, None]
    arrays.boundaries[-1] = (5, "circle", arrays.boundaries[-1][2])
    return arrays


def _smith_hutton(n: int) -> MeshArrays:
    """The rectangle (-1,1) x (0,1), whose bottom is an inlet and an outlet."""
    arrays = _grid([(-1, 0, 1), (0, 1)], n)
    bottom = arrays.boundaries[2][2]
    left = arrays.points[bottom, 0].mean(axis=1) < 0
    arrays.boundaries += [(5, "inlet", bottom[left]), (6, "outlet", bottom[~left])]
    return arrays


def _split_square(n: int) -> MeshArrays:
    """The square (-1,1)^2 with the interior line x = 0."""
    arrays = _grid([(-1, 0, 1)] * 2, n)
    line = np.flatnonzero(arrays.points[:, 0] == 0)
    arrays.boundaries.append((5, "line", np.column_stack([line[:-1], line[1:]])))
    return arrays


_UNIT, _CENTRED = (0, 1), (-1, 0, 1)
SHAPES: dict[str, Callable[[int], MeshArrays]] = {
    "unit_interval": lambda n: _grid([_UNIT], n),
    "unit_square": lambda n: _grid([_UNIT] * 2, n),
    "unit_cube": lambda n: _grid([_UNIT] * 3, n),
    "square": lambda n: _grid([_CENTRED] * 2, n),
    "l_shape": lambda n: _grid([_CENTRED] * 2, n, lambda x: (x[0] > 0) & (x[1] < 0)),
    "fichera": lambda n: _grid([_CENTRED] * 3, n, lambda x: (x > 0).all(axis=0)),
    "split_square": _split_square,
    "battery": _battery,
    "hemker": _hemker,
    "smith_hutton": _smith_hutton,
}


def shape(
    name: str,
    n: int = 4,
    *,
    cell: str | None = None,
    unstructured: bool = False,
    scale: float = 1,
    axisymmetric: bool = False,
    comm: MPI.Comm | None = None,
) -> Domain:
    """Return a built-in shape, meshed with ``n`` cells along a unit length. Collective.

    The sides are named ``left``, ``right`` (x), ``bottom``, ``top`` (y), ``front`` and ``back``
    (z). The re-entrant sides of ``l_shape`` and ``fichera`` are named ``notch``.

    In two dimensions ``cell`` may be ``quadrilateral``. ``unstructured`` gives nearly
    equilateral triangles with edges of about 1 / n in place of the grid, for
    ``unit_square``, ``square`` and ``l_shape``. ``scale`` then multiplies the coordinates.
    ``axisymmetric`` makes the shape the section of a body of revolution, whose radius is x.
    """
    name = choice("mesh.shape", name, SHAPES)
    n = whole("mesh.n", n, 1, MAX_CELLS)
    factor = real("mesh.scale", scale, above=0)
    if not isinstance(unstructured, bool):
        raise InputError(f"mesh.unstructured must be true or false, not {unstructured!r}.")
    if unstructured and name not in _PLAIN:
        raise InputError(f"mesh.unstructured goes with {', '.join(_PLAIN)} only.")

    def build() -> MeshArrays:
        arrays = remesh(SHAPES[name](n), n) if unstructured else SHAPES[name](n)
        with np.errstate(over="ignore"):
            arrays.points = factor * arrays.points
        kinds = [arrays.cell] + ["quadrilateral"] * (arrays.cell == "triangle" and not unstructured)
        if cell is not None and choice("mesh.cell", cell, kinds) != arrays.cell:
            return _blocks(arrays)
        return arrays

    return revolved(distribute(comm, build), axisymmetric)
