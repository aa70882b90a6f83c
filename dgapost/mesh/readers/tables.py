"""Turn the long lists of numbers in a mesh file into tables, in linear time."""

import re
from collections.abc import Iterator

import numpy as np

_CHUNK = 1 << 20
_SPACE = re.compile(rb"\s")


def parse_numbers(text: bytes) -> np.ndarray:
    """Return the numbers of a text. A word that is not one raises a ``ValueError``."""
    parts = [np.zeros(0)]
    start = 0
    while start < len(text):
        space = _SPACE.search(text, start + _CHUNK)
        end = space.end() if space else len(text)
        parts.append(np.array(text[start:end].split(), float))
        start = end
    return np.concatenate(parts)


def is_whole(values: np.ndarray) -> np.ndarray:
    """Flag the values that are whole numbers, and small enough for a float to hold exactly."""
    return (values > -(2**53)) & (values < 2**53) & (values == np.round(values))


def rows_at(values: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    """Return ``width`` consecutive values from each start."""
    return np.lib.stride_tricks.sliding_window_view(values, width)[starts]


def by_value(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Give each distinct key, from the least, with its places in their order."""
    order = np.argsort(keys, kind="stable")
    distinct, firsts = np.unique(keys[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, firsts[1:]))


def first_alike(rows: np.ndarray) -> np.ndarray:
    """Return, for each row, the place of the first one that equals it."""
    order = np.lexsort(rows.T)
    new = np.ones(len(rows), bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    first = np.empty_like(order)
    first[order] = order[new][np.cumsum(new) - 1]
    return first
