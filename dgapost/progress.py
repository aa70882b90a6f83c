"""What a run is doing: for the line of progress on a terminal, and for the message if memory ends.

A *task* is a level, or the set-up. Any part may name a *stage* of it. Nothing here is collective.
"""

import contextlib
import os
import stat
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from dgapost.launchers import launch

_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun", "srun")

_MARK = "dgapost_stage"
"""The attribute in which an error carries its stage."""


@dataclass
class _State:
    task: str = ""
    stages: tuple[str, ...] = ()
    drawer: subprocess.Popen[bytes] | None = None


_now = _State()


def _worded(stages: tuple[str, ...]) -> str:
    return f"{stages[0]} ({stages[-1]})" if len(stages) > 1 else "".join(stages)


def _tell(request: str) -> None:
    """Send a line to the drawer, and wait for its answer to an empty one. It may have gone."""
    if _now.drawer is not None and _now.drawer.stdin and _now.drawer.stdout:
        with contextlib.suppress(OSError):
            _now.drawer.stdin.write(f"{request}\n".encode("ascii", "replace"))
            if not request:
                _now.drawer.stdout.read(1)


def _become(task: str, stages: tuple[str, ...]) -> None:
    _now.task = task
    _now.stages = stages
    if _now.drawer is not None:
        stage = "".join(letter if letter.isprintable() else "?" for letter in _worded(stages))
        _tell(f"{task}\t{stage}")


@contextlib.contextmanager
def _within(task: str, stages: tuple[str, ...]) -> Iterator[None]:
    before = _now.task, _now.stages
    _become(task, stages)
    try:
        yield
    except Exception as error:
        vars(error).setdefault(_MARK, _worded(stages))
        raise
    finally:
        _become(*before)


def task(name: str) -> contextlib.AbstractContextManager[None]:
    """Name a block as a task, such as "level 3". The time that is shown is the task's."""
    return _within(name, ())


@contextlib.contextmanager
def stage(doing: str) -> Iterator[None]:
    """Name a block or a function as a stage, in words that can follow "while"."""
    with _within(_now.task, (*_now.stages, doing)):
        yield


def stage_of(error: BaseException | None) -> str:
    """Return the stage in which an error, or the one that caused it, arose; "" if none."""
    if error is None:
        return ""
    return stage_of(error.__cause__) or str(vars(error).get(_MARK, ""))


def clear() -> None:
    """Take the line off the terminal, before anything is printed. It comes back by itself."""
    _tell("")


def _launcher() -> int | None:
    """Return the process that passes on this one's standard error, if it is on this host."""
    mode = os.fstat(2).st_mode
    if not launch().variable or not (stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)):
        return None
    import psutil

    with contextlib.suppress(psutil.Error):
        for parent in psutil.Process().parents():
            if parent.name().startswith(_LAUNCHERS):
                return int(parent.pid)
    return None


def _start_drawer(stack: contextlib.ExitStack) -> subprocess.Popen[bytes] | None:
    """Start it on the terminal that standard error goes to, if that is one."""
    terminal = 2
    owner = os.getpid()
    if not os.isatty(terminal):
        # A launcher's pipes would mix the line into the table, so it goes past them.
        if (launcher := _launcher()) is None:
            return None
        device = os.readlink(f"/proc/{launcher}/fd/2")
        if not device.startswith(("/dev/pts/", "/dev/tty")):
            return None
        terminal = os.open(device, os.O_WRONLY | os.O_NOCTTY)
        stack.callback(os.close, terminal)
        owner = launcher
    program = str(Path(__file__).with_name("progress_line.py"))
    drawer = subprocess.Popen(
        [sys.executable, "-I", "-S", program, str(owner)],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=terminal,
        start_new_session=True,  # The terminal's signals are for the run.
    )
    return stack.enter_context(drawer)


@contextlib.contextmanager
def shown(wanted: bool) -> Iterator[None]:
    """Show the progress of a block from the first rank, if that is wanted and has a terminal."""
    with contextlib.ExitStack() as stack:
        if wanted and launch().rank == 0 and os.environ.get("TERM", "dumb") != "dumb":
            with contextlib.suppress(OSError):
                _now.drawer = _start_drawer(stack)
        try:
            yield
        finally:
            _now.drawer = None
