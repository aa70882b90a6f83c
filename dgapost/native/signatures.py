"""What each C function takes and returns. C itself would accept anything, and corrupt memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Number:
    """A whole number of 64 bits, or with ``is_address`` the address of a function."""

    is_address: bool = False

    def convert(self, given: Any) -> int:
        """Return the number, or raise a TypeError that says what it should be."""
        if not isinstance(given, int | np.integer | np.bool_):
            raise TypeError(f"must be a whole number, not {type(given).__name__}")
        return int(given)


@dataclass(frozen=True)
class Array:
    """A C-contiguous array.

    Attributes:
        dtype: That of its entries.
        written: Whether the function may change it.
        record: For an array of structs, the last axes, which hold one of them.
    """

    dtype: type
    written: bool = False
    record: tuple[int, ...] = ()

    def convert(self, given: Any) -> int:
        """Return the array's address, or raise a TypeError that says what it should be."""
        if not isinstance(given, np.ndarray):
            raise TypeError(f"must be an array, not {type(given).__name__}")
        # Nothing is read from an empty array, whose type NumPy may have had to guess.
        if given.size:
            if given.dtype != self.dtype:
                raise TypeError(f"must hold {np.dtype(self.dtype)}, not {given.dtype}")
            if not given.flags.c_contiguous:
                raise TypeError("must be C-contiguous")
            if self.written and not given.flags.writeable:
                raise TypeError("must be writable")
            if self.record and given.shape[-len(self.record) :] != self.record:
                raise TypeError(f"must end in the axes {self.record}, but has {given.shape}")
        return given.ctypes.data


@dataclass(frozen=True)
class Signature:
    """A function's parameters, by their names in C and in their order."""

    parameters: dict[str, Number | Array]
    returns_number: bool = False

    def convert(self, function: str, arguments: tuple[Any, ...]) -> list[int]:
        """Return the numbers and the addresses to pass, or raise a TypeError."""
        if len(arguments) != len(self.parameters):
            raise TypeError(
                f"{function} takes {len(self.parameters)} arguments, not {len(arguments)}"
            )
        converted = []
        for (name, parameter), given in zip(self.parameters.items(), arguments):
            try:
                converted.append(parameter.convert(given))
            except TypeError as error:
                raise TypeError(f"{function}: {name} {error}") from None
        return converted


_NUMBER = Number()
_REALS = Array(np.float64)
_REALS_OUT = Array(np.float64, written=True)
_INDICES = Array(np.int64)
_INDICES_OUT = Array(np.int64, written=True)
_INT32 = Array(np.int32)
_INT32_OUT = Array(np.int32, written=True)
_BOXES = Array(np.float64, record=(2, 3))

_BLOCKS: dict[str, Number | Array] = {
    "size": _NUMBER,
    "cells": _NUMBER,
    "facets": _NUMBER,
    "across": _INDICES,
    "blocks": _REALS,
}
"""A matrix of blocks.c."""

_PATTERN: dict[str, Number | Array] = {
    "slots": _NUMBER,
    "across": _INDICES,
    "starts": _INDICES,
    "sizes": _INDICES,
}
"""Where the blocks of a matrix of panels.c lie."""

SIGNATURES = {
    # blocks.c
    "multiply": Signature({**_BLOCKS, "x": _REALS, "y": _REALS_OUT}),
    "sweep": Signature(
        {
            **_BLOCKS,
            "inverses": _REALS,
            "order": _INDICES,
            "backward": _NUMBER,
            "b": _REALS,
            "x": _REALS_OUT,
        }
    ),
    "invert": Signature({"size": _NUMBER, "count": _NUMBER, "blocks": _REALS_OUT}),
    # contact.c
    "find_contacts": Signature(
        {
            "dim": _NUMBER,
            "vertices": _NUMBER,
            "cells": _NUMBER,
            "corners": _REALS,
            "margins": Array(np.float64, record=(4,)),
            "facets": _NUMBER,
            "owners": _INDICES,
            "ends": _INDICES,
            "normals": _REALS,
            "boxes": _BOXES,
            "order": _INDICES,
            "tree": _BOXES,
            "against": _INDICES_OUT,
        },
        returns_number=True,
    ),
    # enclose.c
    "enclose": Signature(
        {
            "dim": _NUMBER,
            "order": _NUMBER,
            "starts": _INT32,
            "products": _INT32,
            "weights": _REALS,
            "vertices": _REALS,
            "length": _NUMBER,
            "code": _INT32,
            "numbers": _REALS,
            "signs": _INT32,
            "watched": Array(np.int8),
            "sign_count": _NUMBER,
            "count": _NUMBER,
            "outputs": _INT32,
            "with_ends": _NUMBER,
            "values": _NUMBER,
            "pieces": _NUMBER,
            "width": _NUMBER,
            "inputs": _REALS,
            "states": Array(np.int8),
            "polynomials": _REALS_OUT,
            "bounds": _REALS_OUT,
            "planes": _REALS_OUT,
            "ends": _REALS_OUT,
            "flags": _INT32_OUT,
        },
        returns_number=True,
    ),
    # lines.c
    "line_energies": Signature(
        {
            "lines": _NUMBER,
            "starts": _INDICES,
            "widths": _REALS,
            "masses": _REALS,
            "decays": _REALS,
            "out": _REALS_OUT,
        }
    ),
    # loops.c
    "number_keys": Signature(
        {
            "count": _NUMBER,
            "keys": Array(np.uint64),
            "size": _NUMBER,
            "table": _INT32_OUT,
            "numbers": _INT32_OUT,
            "first": _INDICES_OUT,
        },
        returns_number=True,
    ),
    "integrate": Signature(
        {
            "kernel": Number(is_address=True),
            "count": _NUMBER,
            "sides": _NUMBER,
            "entities": _INDICES,
            "dim": _NUMBER,
            "vertices": _NUMBER,
            "corners": _REALS,
            "numbers": _INDICES,
            "facet_vertices": _INDICES,
            "fields": _NUMBER,
            "values": Array(np.uintp),
            "widths": _INDICES,
            "constants": _REALS,
            "owned": _NUMBER,
            "slots": _NUMBER,
            "rows": _NUMBER,
            "columns": _NUMBER,
            "bilinear": _NUMBER,
            "out": _REALS_OUT,
            "packed": _REALS_OUT,
            "tensor": _REALS_OUT,
        }
    ),
    "order_downwind": Signature(
        {
            "count": _NUMBER,
            "width": _NUMBER,
            "upstream": _INDICES_OUT,
            "seen": Array(np.uint8, written=True),
            "stack": _INDICES_OUT,
            "order": _INDICES_OUT,
        }
    ),
    # overlay.c
    "overlay_tree": Signature(
        {
            "count": _NUMBER,
            "boxes": _BOXES,
            "order": _INDICES_OUT,
            "tree": Array(np.float64, written=True, record=(2, 3)),
        },
        returns_number=True,
    ),
    "overlay_cut": Signature(
        {
            "dim": _NUMBER,
            "parallelepipeds": _NUMBER,
            "host_count": _NUMBER,
            "hosts": Array(np.float64, record=(20,)),
            "order": _INDICES,
            "tree": _BOXES,
            "cell_corners": _REALS,
            "j": _NUMBER,
            "count": _NUMBER,
            "cells": _INDICES,
            "reference": _REALS,
            "capacity": _NUMBER,
            "parents": _INDICES_OUT,
            "barycentric": _REALS_OUT,
            "found": _INDICES_OUT,
            "outside": Array(np.bool_, written=True),
        },
        returns_number=True,
    ),
    # panels.c
    "add_panels": Signature(
        {
            **_PATTERN,
            "entries": _REALS_OUT,
            "count": _NUMBER,
            "rows": _INDICES,
            "columns": _INDICES,
            "width": _NUMBER,
            "tensors": _REALS,
        }
    ),
    "multiply_panels": Signature(
        {
            **_PATTERN,
            "entries": _REALS,
            "cells": _NUMBER,
            "stride": _NUMBER,
            "x": _REALS,
            "y": _REALS_OUT,
        }
    ),
    "sweep_panels": Signature(
        {
            **_PATTERN,
            "entries": _REALS,
            "cells": _NUMBER,
            "stride": _NUMBER,
            "inverses": _REALS,
            "places": _INDICES,
            "order": _INDICES,
            "backward": _NUMBER,
            "b": _REALS,
            "x": _REALS_OUT,
        }
    ),
    "rows_of_panels": Signature(
        {
            **_PATTERN,
            "entries": _REALS,
            "cells": _NUMBER,
            "first": _INDICES,
            "columns": _INDICES_OUT,
            "values": _REALS_OUT,
        }
    ),
    # strict.c
    "broken_rule": Signature({"numbers": _REALS}, returns_number=True),
    "restore_arithmetic": Signature({}, returns_number=True),
}
"""A test holds these against the C files. The arrays' lengths are left to the callers."""
