"""Keep two processes from writing one folder of results."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from dgapost.errors import DgapostError, InputError


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Create a folder and hold its lock, which ends with the process however that ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise DgapostError(f"cannot write {folder}: {error.strerror}.") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing to {folder}. Wait for it to end.") from None
        except OSError:  # Some cluster file systems have no locks.
            pass
        yield
    finally:
        os.close(descriptor)
