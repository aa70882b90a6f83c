"""Compile and call the loops in the C files beside this one."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from dgapost.errors import SolveError
from dgapost.parallel import together
from dgapost.store.cache import draft_folder

_SOURCES = sorted(Path(__file__).parent.glob("*.c"))
_HEADERS = sorted(Path(__file__).parent.glob("*.h"))


def cache_folder() -> Path:
    """Return dgapost's part of the FEniCS cache."""
    return dolfinx.jit.get_options()["cache_dir"] / "dgapost"


def compilation_failure(what: str, cause: object) -> SolveError:
    """Return the error for code that did not compile."""
    return SolveError(
        f"{what} could not be compiled in {cache_folder()} ({cause}). "
        "That needs a C compiler, Python's headers and a writable XDG_CACHE_HOME."
    )


@functools.cache
def _library() -> ctypes.CDLL:
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, _SOURCES + _HEADERS))).hexdigest()[:16]
    path = cache_folder() / f"loops_{platform.machine()}_{digest}.so"
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    try:
        if not path.exists():
            with draft_folder(path.parent) as folder:
                draft = folder / path.name
                command = [
                    *compiler,
                    "-O3",
                    "-shared",
                    "-fPIC",
                    *map(str, _SOURCES),
                    "-lm",
                    "-o",
                    str(draft),
                ]
                subprocess.run(command, check=True, capture_output=True, text=True)
                if not path.exists():  # Another run may have been quicker, and be using its own.
                    draft.replace(path)
        return ctypes.CDLL(str(path))
    except (OSError, subprocess.CalledProcessError) as error:
        raise compilation_failure("dgapost's loops", getattr(error, "stderr", error)) from None


def load(comm: MPI.Comm) -> None:
    """Make the loops available, or fail on all ranks. Collective."""
    for my_turn in (comm.rank == 0, comm.rank > 0):
        with together(comm):
            if my_turn:
                _library()


def call(name: str, *arguments: Any) -> int:
    """Call a loop with integers, and with contiguous arrays of the types that it declares."""
    function = getattr(_library(), name)
    function.restype = ctypes.c_int64
    assert all(a.flags.c_contiguous for a in arguments if isinstance(a, np.ndarray))
    return function(
        *(
            ctypes.c_void_p(a.ctypes.data) if isinstance(a, np.ndarray) else ctypes.c_int64(a)
            for a in arguments
        )
    )


def number_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number scrambled keys as they first occur. Return the numbers, and those first places."""
    keys, size = np.ascontiguousarray(keys, np.uint64), 1 << keys.size.bit_length()
    numbers, first = np.empty(keys.shape, np.int32), np.empty(keys.size, np.int64)
    count = call("number_keys", keys.size, keys, size, np.zeros(size, np.int32), numbers, first)
    return numbers, first[:count].copy()
