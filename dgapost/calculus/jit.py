"""Compile forms on all ranks, and recover from a compilation that was killed."""

import contextlib
import fcntl
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ufl

from dgapost.native.library import cache_folder, compilation_failure
from dgapost.parallel import together


@contextlib.contextmanager
def _locked(folder: Path, mode: int) -> Iterator[None]:
    with open(folder / "lock", "a+") as file:
        with contextlib.suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.flock(file, mode)
        yield


def _compile_here(form: ufl.Form) -> Any:
    """Compile, or load from the cache.

    FFCx waits for any source file that has no ``.cached`` beside it. Live compilations share a
    lock, so such files that remain once the lock is free were left by a killed run.
    """
    folder = cache_folder()
    options = {"cache_dir": folder, "timeout": 1}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(TimeoutError), _locked(folder, fcntl.LOCK_SH):
            return dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options=options)
        with _locked(folder, fcntl.LOCK_EX):
            for source in folder.glob("*.c"):
                if not source.with_suffix(".c.cached").exists():
                    source.unlink()
            return dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options=options)
    except Exception as error:
        raise compilation_failure("a form", f"{type(error).__name__}: {error}") from error


def compile_form(comm: MPI.Comm, form: ufl.Form) -> Any:
    """Return the compiled form. Rank 0 goes first, so that the others find it in the cache."""
    for my_turn in (comm.rank == 0, comm.rank > 0):
        with together(comm):
            if my_turn:
                compiled = _compile_here(form)
    return compiled
