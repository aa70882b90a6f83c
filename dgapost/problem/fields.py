"""Check the stated fields, fetch their values, and make piecewise polynomials of them."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dgapost.calculus.foreign import MeshArray, Piecewise
from dgapost.calculus.grid import GridFunction
from dgapost.errors import InputError, choice, naming, place, real, unknown
from dgapost.mesh.carried import FileData
from dgapost.mesh.domain import Domain, Layout
from dgapost.mesh.refining.planes import cut_along
from dgapost.parallel import on_first, together
from dgapost.problem.grid_file import read_grid, require_size
from dgapost.problem.statement import Field
from dgapost.text import fold

_INTERPOLATIONS = ("constant", "linear")
_AXES = {1: "one row or one column", 2: "rows and columns, [y, x]", 3: "a .npy array [z, y, x]"}


@dataclass(frozen=True)
class _Grid:
    """A checked grid. Its values are indexed by x, y and z, and start at the lowest of each."""

    values: np.ndarray
    box: np.ndarray
    linear: bool
    notes: list[str]


def _box(given: Any, dim: int) -> np.ndarray:
    example = str([[0, 1]] * dim)
    if given is None:
        raise InputError(f"a grid needs a box: what it covers along each axis, as in {example}.")
    ends = np.array(given, object)
    if ends.shape != (dim, 2) and (dim, ends.shape) != (1, (2,)):
        raise InputError(
            f"box must give two ends for each axis of this {dim}D mesh, as {example} does, "
            f"not {given!r}."
        )
    box = np.reshape([real("each end of box", end, -1e60, 1e60) for end in ends.flat], (dim, 2))
    for axis, (low, high) in zip("xyz", box):
        if not high - low > max(1e-9 * abs(low), 1e-60):
            raise InputError(f"box must rise along {axis}, but goes from {low:g} to {high:g}.")
    return box


def _checked_values(given: Any, dim: int, linear: bool) -> np.ndarray:
    try:
        values: np.ndarray = np.ma.asarray(given)
    except ValueError:
        raise InputError("the rows of the grid differ in length.") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"the grid must hold real numbers, not {values.dtype.name}.")
    require_size(values.size)
    with np.errstate(over="ignore"):
        values = np.ma.filled(values.astype(float), np.nan)
    if values.size == 0:
        raise InputError("the grid is empty.")
    for index in np.argwhere(~np.isfinite(np.atleast_1d(values)))[:1]:
        row = f", in row {index[-2] + 1}," if len(index) > 1 else ""
        raise InputError(f"the value at {index.tolist()}{row} is missing or not finite.")
    if dim == 1 and values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    if values.ndim != dim:
        shape = " by ".join(map(str, values.shape)) or "one number"
        raise InputError(f"on a {dim}D mesh the grid must be {_AXES[dim]}, but it is {shape}.")
    if linear and 1 in values.shape:
        raise InputError("linear interpolation needs at least two values along each axis.")
    return np.asarray(values)


def _linear(field: Field) -> bool:
    given = "constant" if field.interpolation is None else field.interpolation
    return choice("interpolation", given, _INTERPOLATIONS) == "linear"


def _grid(field: Field, dim: int) -> _Grid:
    box = _box(field.box, dim)
    linear = _linear(field)
    notes = list[str]()
    upper = (
        field.origin is not None and choice("origin", field.origin, ("lower", "upper")) != "lower"
    )
    if upper and dim == 1:
        raise InputError("origin speaks of y, which a 1D mesh lacks. Start at the lowest x.")
    if field.file is None:
        values = _checked_values(field.values, dim, linear)
    elif isinstance(field.file, str | os.PathLike):
        with naming(f"file {field.file}"):
            values, notes = read_grid(Path(field.file))
            values = _checked_values(values, dim, linear)
    else:
        raise InputError("file must be a path. Give an array as values.")
    return _Grid(np.ascontiguousarray(values.T[:, ::-1] if upper else values.T), box, linear, notes)


def _array(field: Field, file: FileData) -> tuple[np.ndarray, bool]:
    """Return a mesh file's array on each cell, as (cell, corner or 1), and whether it is linear."""
    if field.box is not None or field.origin is not None:
        raise InputError("box and origin go with a grid, not with data.")
    if not isinstance(field.data, str):
        raise InputError(f"data must be the name of an array, in quotes, not {field.data!r}.")
    known = [(name, False) for name in file.cell_arrays] + [(n, True) for n in file.point_arrays]
    if not known:
        raise InputError(f"data = '{field.data}': the mesh has no cell or point arrays.")
    matches = [entry for entry in known if entry[0] == field.data]
    matches = matches or [entry for entry in known if fold(entry[0]) == fold(field.data)]
    if not matches:
        raise unknown("array of the mesh file", field.data, dict(known))
    matches = [e for e in matches if field.interpolation is None or e[1] == _linear(field)]
    if len(matches) != 1:
        raise InputError(
            f"data = '{field.data}' must name one array, but {len(matches)} fit. Spell it exactly. "
            'interpolation = "constant" takes a cell array, and "linear" a point array.'
        )
    ((name, linear),) = matches
    array = (file.point_arrays if linear else file.cell_arrays)[name]
    if array.dtype.kind not in "biuf":
        raise InputError(f"the array '{name}' does not hold real numbers.")
    if array.size != len(array):
        width = array.size // len(array)
        raise InputError(f"the array '{name}' has {width} components, and a field has one.")
    values = array.astype(float).ravel()
    values = values[file.cells] if linear else values[:, None]
    for cell, corner in np.argwhere(~np.isfinite(values))[:1]:
        corners = file.points[file.cells[cell]]
        where = place(corners[corner] if linear else corners.mean(axis=0))
        raise InputError(f"the array '{name}' is missing or not finite at {where}.")
    return values, linear


def _stated(fields: Any) -> dict[str, Field]:
    if not isinstance(fields, Mapping):
        raise InputError(f"fields must map names to Field objects, not {fields!r}.")
    for name, field in fields.items():
        if not isinstance(field, Field):
            raise InputError(f"fields.{name} must be a Field, not {type(field).__name__}.")
        if sum(given is not None for given in (field.values, field.file, field.data)) != 1:
            raise InputError(
                f"fields.{name} needs exactly one of file and data, or from Python values."
            )
    return dict(fields)


def _function(key: str, field: Field, first: Layout) -> Piecewise:
    comm = first.comm
    file = first.outline.file
    dim = first.cell.dim
    if field.data is None:
        with naming(key):
            grid = on_first(comm, lambda: _grid(field, dim))
        function = GridFunction(key, grid.values, grid.box, grid.linear, first)
        function.notes += [f"{key}: {note}" for note in grid.notes]
        return function
    shares = None
    with naming(key), together(comm):
        if comm.rank == 0:
            values, linear = _array(field, file)
            corners = file.points[:, :dim][file.cells]
            parts = (np.array_split(array, comm.size) for array in (corners, values))
            shares = [(file.cell, *share, linear) for share in zip(*parts)]
    cell, corners, values, linear = comm.scatter(shares)
    return MeshArray(key, cell, corners, values, linear, comm, curved=first.curved)


class Fields(dict[str, Piecewise]):
    """The stated fields by name, as functions on a first mesh and its refinements."""


def read_fields(fields: Any, first: Layout) -> Fields:
    """Return the stated fields as functions, unless they are such already. Collective."""
    if isinstance(fields, Fields):
        return fields
    return Fields((n, _function(f"fields.{n}", f, first)) for n, f in _stated(fields).items())


def cut_at_jumps(domain: Domain, functions: Iterable[Piecewise]) -> Domain | None:
    """Return a refinement that follows the jumps of the grids among some functions. Collective.

    It is None if the mesh follows them already, or if ``cut_along`` declines.
    """
    grids = [function for function in functions if isinstance(function, GridFunction)]
    if not grids:
        return None
    planes, tolerances = zip(*(grid.jumps for grid in grids))
    merged = [np.unique(np.concatenate(positions)) for positions in zip(*planes)]
    names = " and ".join(sorted({grid.key for grid in grids}))
    note = f"The cells were cut along the lines of {names}, where the diffusion jumps."
    return cut_along(domain, merged, np.max(tolerances, axis=0), note)


def _description(field: Field, first: Layout) -> dict[str, Any]:
    if field.data is None:
        grid = _grid(field, first.cell.dim)
        values = grid.values
        linear = grid.linear
        about = {"box": grid.box.tolist()}
        arrays = [values]
        size = " by ".join(map(str, values.shape[::-1]))
    else:
        file = first.outline.file
        about = {}
        values, linear = _array(field, file)
        arrays = [values, file.points[file.cells].astype(float)]
        size = str(len(values))
    digest = hashlib.sha256()
    for array in arrays:
        digest.update((array + 0.0).astype("<f8").tobytes())
    content = f"{size} values #{digest.hexdigest()[:16]}"
    return {"content": content, **about, "interpolation": _INTERPOLATIONS[linear]}


def describe_fields(fields: Any, first: Layout) -> dict[str, Any]:
    """Name each field by its values and their places, however they are stored. Collective."""

    def describe() -> dict[str, Any]:
        descriptions = {}
        for name, field in _stated(fields).items():
            with naming(f"fields.{name}"):
                descriptions[name] = _description(field, first)
        return descriptions

    return on_first(first.comm, describe)
