"""End on all ranks when an allocation fails on any."""

import contextlib
import contextvars
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

from dgapost import progress
from dgapost.errors import OutOfMemory, exhausted
from dgapost.terminal import show

PATIENCE = 3.0
"""The seconds that a rank waits for the others to run out too."""

_last_words = contextvars.ContextVar[Callable[[str], int] | None]("last_words", default=None)


@contextlib.contextmanager
def before_abort(task: Callable[[str], int]) -> Iterator[None]:
    """Let a rank that must end the job first run a task. It gets the message, and gives the status.

    The task must not communicate, and several ranks may run it at once.
    """
    token = _last_words.set(task)
    try:
        yield
    finally:
        _last_words.reset(token)


def _all_arrive(comm: Any) -> bool:
    request = comm.Ibarrier()
    deadline = time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _abort(comm: Any, message: str) -> None:
    status = 1
    try:
        show(f"dgapost: error: {message}", error=True)
        if task := _last_words.get():
            status = task(message)
        time.sleep(0.2)  # A launcher drops the output that it has not passed on yet.
    finally:
        comm.Abort(status)


@contextlib.contextmanager
def guarded(comm: Any, what: str) -> Iterator[None]:
    """Turn a failed allocation in a block, which may communicate, into ``OutOfMemory``. Collective.

    If only some ranks fail, the others wait inside MPI, where nothing reaches them. The job is
    then aborted. The block is a task of ``progress``, and the message names the stage.
    """
    aside = comm.Dup()
    try:
        with progress.task(what):
            yield
    except Exception as error:
        if not exhausted(error):
            raise
        traceback.clear_frames(error.__traceback__)  # They hold the arrays.
        stage = progress.stage_of(error)
        doing = f" while {stage}" if stage else ""
        if not isinstance(error, OutOfMemory) and not _all_arrive(aside):
            _abort(comm, f"{what} ran out of memory on rank {comm.rank}{doing}.")
        raise OutOfMemory(f"{what} ran out of memory{doing}.") from error
    finally:
        aside.Free()
