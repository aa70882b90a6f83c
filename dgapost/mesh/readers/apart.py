"""Run a reader in a process of its own, under limits on time and memory that grow with the file.

On a damaged file meshio may loop for ever or allocate what a count announces, and the libraries
under it may crash. As a script, this is that process.
"""

import contextlib
import importlib.util
import os
import pickle
import resource
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

if __name__ == "__main__":
    # The package's own code starts MPI, which this process must not join.
    _package = importlib.util.find_spec("dgapost.mesh")
    assert _package is not None
    sys.modules[_package.name] = importlib.util.module_from_spec(_package)

from dgapost.errors import InputError
from dgapost.mesh.readers.source import Reader, Source
from dgapost.mesh.record import MeshFile

SECONDS, _SECONDS_PER_BYTE = 10, 4e-6
_MEMORY, _MEMORY_PER_BYTE = 1 << 30, 200
_DAMAGED = "the file is damaged, cut off, or of a kind that cannot be read"


class _Limits:
    """The processor time and the memory that this process may take."""

    def __init__(self, seconds: float) -> None:
        import psutil

        self._seconds = time.process_time() + seconds
        self._size = 0
        self._held = psutil.Process().memory_info().vms
        self._free = psutil.virtual_memory().available
        self._set(resource.RLIMIT_CORE, 0)

    def grow(self, size: int) -> None:
        """Allow for so many more bytes of input."""
        self._size += size
        memory = _MEMORY + min(_MEMORY_PER_BYTE * self._size, self._free)
        self._set(resource.RLIMIT_AS, self._held + memory)
        self._set(resource.RLIMIT_CPU, int(self._seconds + _SECONDS_PER_BYTE * self._size) + 1)

    def _set(self, kind: int, value: int) -> None:
        # A lower hard limit stays, and not every system has each kind.
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(kind, (value, resource.getrlimit(kind)[1]))


def attempt(reader: Reader, source: Source) -> MeshFile:
    """Call a reader in this process, and turn whatever it raises into an input error."""
    try:
        return reader(source)
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            "it asks for more memory than there is, or than a file of its size can need. "
            "Is a count in it wrong?"
        ) from None
    except Exception as error:
        detail = " ".join(str(error).replace(f"{source.scratch}{os.sep}", "").split())
        if isinstance(error, KeyError):
            detail = f"{detail} is missing or not known"
        raise InputError(_DAMAGED + (f" ({detail[:160]})." if detail else ".")) from None


def read_apart(reader: Reader, source: Source) -> MeshFile:
    """Return what a reader makes of a file."""
    settings = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    try:
        with tempfile.TemporaryDirectory(prefix="dgapost-") as scratch:
            done = subprocess.run(
                [sys.executable, "-P", __file__],
                input=pickle.dumps((reader, replace(source, scratch=Path(scratch)), SECONDS)),
                capture_output=True,
                env=os.environ | settings,
            )
    except OSError as error:
        raise InputError(f"cannot start its reader: {error}.") from None
    if done.returncode == -signal.SIGXCPU:
        raise InputError("the reader does not come to an end: the file is damaged or cut off.")
    if done.returncode:
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:160]
        cause = last or signal.strsignal(abs(done.returncode))
        raise InputError(f"the reader stopped ({cause}). Is the file damaged?")
    result = pickle.loads(done.stdout)
    if isinstance(result, InputError):
        raise result
    return result


def _serve() -> None:
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # What a library prints stays out of the answer.
        reader, source, seconds = pickle.load(sys.stdin.buffer)
        source.grown = _Limits(seconds).grow
        source.grown(len(source.content))
        try:
            pickle.dump(attempt(reader, source), answer, pickle.HIGHEST_PROTOCOL)
        except InputError as error:
            pickle.dump(error, answer)


if __name__ == "__main__":
    _serve()
