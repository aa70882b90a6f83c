"""Read a DataItem: from its text, from HDF5 or from a binary file. Sizes are checked first."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.readers.tables import is_whole, parse_numbers
from dgapost.mesh.readers.xdmf.document import LOOP, MAX_DEPTH, Node

# NumPy's kind of each number type, and its bytes if no Precision is given.
_NUMBER_TYPES = {
    "float": ("f", 4),
    "int": ("i", 4),
    "uint": ("u", 4),
    "short": ("i", 2),
    "ushort": ("u", 2),
    "char": ("i", 1),
    "uchar": ("u", 1),
}

type Check = Callable[[int], None]


@dataclass
class Data:
    """Numbers as floats, and whether the file has them as integers."""

    values: np.ndarray
    integer: bool


def _number_type(item: Node) -> tuple[str, int]:
    return _NUMBER_TYPES.get(item.word("NumberType", "DataType", default="float"), ("", 0))


def _from_text(item: Node, owner: str, admit: Check) -> Data:
    shape = item.integers("Dimensions") or [-1]
    try:
        values = parse_numbers(item.text.encode()).reshape(shape)
    except ValueError:
        raise InputError(
            f"the data of {owner} are not numbers, or do not match their Dimensions."
        ) from None
    admit(values.size)
    return Data(values, _number_type(item)[0] in ("i", "u"))


def _from_hdf5(item: Node, owner: str, admit: Check) -> Data:
    import h5py

    name, _, key = (part.strip() for part in item.text.rpartition(":"))
    path = item.folder / name
    try:
        if not path.is_file():
            raise FileNotFoundError
        with h5py.File(path, "r") as file:
            dataset = file[key]
            if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "biuf":
                raise TypeError
            admit(max(math.prod(dataset.shape), 1))
            chunk = math.prod(dataset.chunks or ())
            item.budget.allocate(8 * max(chunk - dataset.size, 0))
            return Data(np.asarray(dataset, float), dataset.dtype.kind != "f")
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError):
        raise InputError(
            f"cannot read '{key[:120]}' from {str(path)[-200:]}: it is missing or damaged."
        ) from None


def _from_binary(item: Node, owner: str, admit: Check) -> Data:
    kind, size = _number_type(item)
    size = item.integer("Precision", size) if size == 4 else size
    order = {"big": ">", "little": "<", "native": "="}.get(item.word("Endian", default="native"))
    if not kind or not order or size not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
        raise InputError(f"the data of {owner} have an unknown NumberType, Precision or Endian.")
    if item.word("Compression", default="raw") != "raw":
        raise InputError(f"the binary data of {owner} are compressed. Save them raw, or as HDF5.")
    shape = item.integers("Dimensions")
    start = item.integer("Seek", 0)
    count = math.prod(shape)
    path = item.folder / item.text
    if not shape or not count:
        raise InputError(f"the binary data of {owner} have no Dimensions.")
    admit(count)
    try:
        if not path.is_file() or path.stat().st_size < start + count * size:
            raise FileNotFoundError
        values = np.fromfile(path, f"{order}{kind}{size}", count, offset=start)
    except OSError:
        raise InputError(
            f"cannot read {count} numbers from {str(path)[-200:]}: it is missing or cut off."
        ) from None
    return Data(values.astype(float).reshape(shape), kind != "f")


_FORMATS = {"xml": _from_text, "hdf": _from_hdf5, "hdf5": _from_hdf5, "binary": _from_binary}


def _hyperslab(item: Node, owner: str, depth: int) -> Data:
    """Cut from the second item what the first selects: the starts, the strides and the counts."""
    parts = list(item.children("DataItem"))
    if len(parts) == 2:
        selection, source = (read_item(part, owner, depth=depth + 1) for part in parts)
        numbers = selection.values.ravel()
        values = source.values
        if len(numbers) == 3:
            values = values.ravel()
        if values.ndim and len(numbers) == 3 * values.ndim and is_whole(numbers).all():
            starts, strides, counts = numbers.astype(np.int64).reshape(3, -1).tolist()
            if min(starts) >= 0 and min(strides) > 0:
                cuts = [slice(a, a + step * n, step) for a, step, n in zip(starts, strides, counts)]
                if list(values[tuple(cuts)].shape) == counts:
                    return Data(values[tuple(cuts)], source.integer)
    raise InputError(f"the HyperSlab of {owner} does not select from its data.")


def read_item(item: Node, owner: str, check: Check | None = None, depth: int = 0) -> Data:
    """Read a DataItem. ``check`` sees the count of its numbers before they are allocated."""

    def admit(count: int) -> None:
        if check:
            check(count)
        item.budget.allocate(8 * count)

    if depth > MAX_DEPTH:
        raise InputError(LOOP)
    item.budget.spend(100)
    kind = item.word("ItemType", default="uniform")
    form = item.word("Format", default="xml")
    if "hyperslab" in (kind, item.word("Type")):
        data = _hyperslab(item, owner, depth)
        admit(data.values.size)
        return data
    if kind != "uniform" or form not in _FORMATS:
        what = f"ItemType '{kind[:40]}'" if kind != "uniform" else f"Format '{form[:40]}'"
        raise InputError(f"the data of {owner} have the {what}, which is not supported.")
    if not item.text and 0 not in item.integers("Dimensions"):
        raise InputError(f"{owner} has no data.")
    with np.errstate(all="ignore"):
        return _FORMATS[form](item, owner, admit)


def read_data(parent: Node, check: Check | None = None) -> Data:
    """Read the first DataItem of a Topology or an Attribute."""
    name = parent.element.get("Name", "")[:60]
    owner = f"the {parent.element.tag} '{name}'" if name else f"the {parent.element.tag}"
    item = parent.child("DataItem")
    if item is None:
        raise InputError(f"{owner} has no data.")
    return read_item(item, owner, check)


def read_geometry(geometry: Node) -> np.ndarray:
    """Return a row of coordinates for each node."""
    kind = geometry.word("GeometryType", "Type", default="xyz")
    if kind in ("x_y", "x_y_z"):
        items = list(geometry.children("DataItem"))
        columns = [read_item(item, "the Geometry").values.ravel() for item in items]
        if len(columns) == len(kind.split("_")) and len(set(map(len, columns))) == 1:
            return np.column_stack(columns)
    elif kind in ("x", "xy", "xyz"):
        points = read_data(geometry).values
        if points.ndim == 2 and 1 <= points.shape[1] <= 3:
            return points
        width = points.shape[-1] if points.ndim > 1 else 1
        if width in (1, len(kind), points.size) and points.size % len(kind) == 0:
            return points.reshape(-1, len(kind))
    else:
        raise InputError(
            f"the geometry type '{kind[:40]}' is not supported: only XYZ, XY, X_Y_Z and X_Y are. "
            "Save a structured grid as an unstructured one."
        )
    raise InputError("the Geometry must have one row of coordinates for each node.")
