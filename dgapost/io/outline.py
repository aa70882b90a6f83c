"""Turn an ``Outline`` into plain data and back, field by field.

Whatever is not named in ``REBUILT`` is written, so a field that is added is saved and identified
with no change here. One of a type that is not known here is refused.
"""

import typing
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from dgapost.mesh.domain import Outline
from dgapost.mesh.reference import Reference, reference

REBUILT = {
    "comm": "belongs to the run that reads",
    "curves": "are compiled from stated_curves",
}
"""The fields of an outline that are no data."""

_KEYS = {"periodic_pairs": "seams"}
"""The fields that the files know by another name."""

_FIELDS = {key: name for name, key in _KEYS.items()}


def encoded(value: Any, store: Callable[[np.ndarray], Any]) -> Any:
    """Return a value as JSON can hold it. ``store`` gives what stands for an array."""
    if isinstance(value, Reference):
        return value.name
    if isinstance(value, np.ndarray):
        return store(value)
    if is_dataclass(value):
        skipped = REBUILT if isinstance(value, Outline) else ()
        names = [field.name for field in fields(value) if field.name not in skipped]
        return {_KEYS.get(name, name): encoded(getattr(value, name), store) for name in names}
    if isinstance(value, Mapping):
        return {key: encoded(entry, store) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return [encoded(entry, store) for entry in value]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | int | float | None):
        return value
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def decoded(kind: Any, plain: Any, fetch: Callable[[Any], np.ndarray], **given: Any) -> Any:
    """Return the value of this type that ``encoded`` wrote. ``given`` has its other fields."""
    origin = typing.get_origin(kind)
    parts = typing.get_args(kind)
    if kind is Reference:
        return reference(plain)
    if kind is np.ndarray:
        return fetch(plain)
    if isinstance(kind, type) and is_dataclass(kind):
        types = typing.get_type_hints(kind)
        named = {_FIELDS.get(key, key): entry for key, entry in plain.items()}
        return kind(**given, **{name: decoded(types[name], v, fetch) for name, v in named.items()})
    if origin is dict:
        return {key: decoded(parts[1], entry, fetch) for key, entry in plain.items()}
    if origin is tuple:
        parts = parts[:1] * len(plain) if parts[-1] is ... else parts
        return tuple(decoded(part, entry, fetch) for part, entry in zip(parts, plain, strict=True))
    return plain
