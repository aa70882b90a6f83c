"""The private names of meshio: its readers, and the tables and functions that they look up."""

import contextlib
import importlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any

from dgapost.errors import InputError

VERSION = "5.3.5"
"""That of meshio, as in pyproject.toml."""

TABLES = {
    "dimensions": ("_mesh", "topological_dimension"),
    "nodes of a cell": ("_common", "num_nodes_per_cell"),
    "exodus types": ("exodus._exodus", "exodus_to_meshio_type"),
    "med types": ("med._med", "med_to_meshio_type"),
    "vtk types": ("_vtk_common", "vtk_to_meshio_type"),
}
"""The module and the name of each table that a reader extends."""

FUNCTIONS = {
    "avs block": ("avsucd._avsucd", "CellBlock"),
    "exodus mesh": ("exodus._exodus", "Mesh"),
    "exodus vectors": ("exodus._exodus", "categorize"),
    "med mesh": ("med._med", "Mesh"),
    "med families": ("med._med", "_read_families"),
}
"""The same for each function or class that a reader replaces."""


def module(name: str) -> Any:
    """Return a module of meshio, whose private names are known only for one version."""
    if (installed := importlib.import_module("meshio").__version__) != VERSION:
        raise InputError(
            f"this format needs meshio {VERSION}, and {installed} is installed. "
            "Install that version, or convert the mesh to Gmsh's format."
        )
    return importlib.import_module(f"meshio.{name}")


def reader(kind: str) -> Callable[[str], Any]:
    """Return the reader of a format. ``meshio.read`` would print its errors, and exit."""
    return module("_helpers").reader_map[kind]


@contextlib.contextmanager
def _updated(table: dict[Any, Any], entries: Mapping[Any, Any]) -> Iterator[None]:
    before = dict(table)
    table.update(entries)
    try:
        yield
    finally:
        for key in entries.keys() - before.keys():
            del table[key]
        table.update({key: before[key] for key in entries.keys() & before.keys()})


def extended(table: str, entries: Mapping[Any, Any]) -> AbstractContextManager[None]:
    """Put entries into one of the ``TABLES``, within a ``with``."""
    home, name = TABLES[table]
    return _updated(getattr(module(home), name), entries)


def replaced(function: str, substitute: Callable[..., Any]) -> AbstractContextManager[None]:
    """Replace one of the ``FUNCTIONS``, within a ``with``."""
    home, name = FUNCTIONS[function]
    return _updated(vars(module(home)), {name: substitute})
