"""Keep a run alive when its reader or its terminal goes, and let signals stop it cleanly."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator

from dgapost import progress

_FROM_OUTSIDE = (signal.SIGHUP, signal.SIGPIPE, signal.SIGQUIT, signal.SIGTERM)
_STOPPING = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM)


def show(text: str, *, error: bool = False) -> None:
    """Print a line. If nobody reads any more, it and all later output there are dropped."""
    stream = sys.stderr if error else sys.stdout
    if stream is None:
        return
    progress.clear()
    try:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        # Else the text stays in the buffer, and Python fails to flush it when it exits.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def restore_signals() -> None:
    """Undo what PETSc and UCX do to signals as they load, whenever that was.

    PETSc takes a closed pipe, a hang-up and SIGTERM for crashes, even if they were ignored or had
    a handler. UCX takes a hang-up as a request for its debugging log. Python still knows what the
    process inherited and what its script has set. PETSc keeps the signals of real crashes.
    """
    if threading.current_thread() is not threading.main_thread():
        return
    for number in signal.valid_signals():
        handler = signal.getsignal(number)
        own = callable(handler) and handler is not signal.default_int_handler
        if own or (number in _FROM_OUTSIDE and handler is not None):
            signal.signal(number, handler)


@contextlib.contextmanager
def deferred_signals(speaks: bool) -> Iterator[list[int]]:
    """Collect requests to stop, so that the ranks can do so together. Ignored ones stay ignored.

    A second SIGINT or SIGTERM kills. A second hang-up does not, as a closing terminal sends two.
    """
    received: list[int] = []

    def note(number: int, _: object) -> None:
        received.append(number)
        if number != signal.SIGHUP:
            signal.signal(number, signal.SIG_DFL)
        if speaks:
            progress.clear()
            with contextlib.suppress(OSError):
                os.write(2, b"Stopping after this level. A second signal stops at once.\n")

    heeded = [n for n in _STOPPING if signal.getsignal(n) not in (signal.SIG_IGN, None)]
    before = {number: signal.signal(number, note) for number in heeded}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
