"""The line of progress, as a terminal shows it."""

import contextlib
import ctypes
import os
import pty
import re
import subprocess
import sys

from mpi4py import MPI

import pytest
from support import ROOT, launcher

from dgapost import cli, progress
from dgapost.adapt.estimating import LinearEstimator
from dgapost.errors import OutOfMemory
from dgapost.memory.exhaustion import guarded
from dgapost.parallel import together
from dgapost.progress_line import DELAY

LINE = re.compile(r"\x1b\[Klevel 1: estimating the error, (\d+) s\r")


def slow_run(folder, *flags):
    """Level 1 holds Python's lock for a while, as a factorisation does."""
    estimate, calls = LinearEstimator.estimate, iter(range(3))

    def slow(*arguments):
        if next(calls) == 1:
            ctypes.PyDLL(None).usleep(int(1e6 * (DELAY + 2)))
        return estimate(*arguments)

    LinearEstimator.estimate = slow
    settings = ["--set", "adapt={max_levels = 3}", "--no-report", "--out", folder]
    sys.exit(cli.main(["solve", "l_shape", *settings, *flags]))


def on_a_terminal(folder, *flags, ranks=1, log=None):
    """Return all that a run writes to its terminal. ``log`` takes its standard error."""
    program = f"import dgapost.mesh, test_progress as t; t.slow_run(*{[str(folder), *flags]})"
    path = os.pathsep.join([str(ROOT / "tests"), *sys.path])
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        [*launcher(ranks), sys.executable, "-c", program],
        stdin=subprocess.DEVNULL,
        stdout=terminal,
        stderr=log or terminal,
        env=os.environ | {"PYTHONPATH": path, "TERM": "xterm"},
    ) as run:
        os.close(terminal)
        written = b""
        with contextlib.suppress(OSError):  # It ends so once no process has the terminal.
            while chunk := os.read(screen, 4096):
                written += chunk
    os.close(screen)
    assert run.returncode == 0, written
    return written.decode()


def as_seen(written):
    """Return the lines that stay on the terminal."""
    lines = []
    for line in written.split("\n"):
        seen = ""
        for part in line.split("\r"):
            seen = part[3:] if part.startswith("\x1b[K") else part + seen[len(part) :]
        lines.append(seen)
    return lines


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_long_stage_is_shown_with_its_time_and_leaves_no_trace(tmp_path, ranks):
    written = on_a_terminal(tmp_path, ranks=ranks)
    assert len(set(LINE.findall(written))) >= 2
    seen = as_seen(written)
    assert [line.split()[0] for line in seen[1:5]] == ["level", "0", "1", "2"]
    assert seen == re.sub(r"\r\x1b\[K[^\r]*\r", "", written).split("\r\n")


@pytest.mark.long
def test_a_quiet_run_shows_nothing(tmp_path):
    assert on_a_terminal(tmp_path, "--quiet") == ""


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_log_stays_plain(tmp_path, ranks):
    with open(tmp_path / "log", "wb") as log:
        written = on_a_terminal(tmp_path / "out", ranks=ranks, log=log)
    assert "\x1b" not in written
    assert (tmp_path / "log").read_bytes() == b""


def test_running_out_of_memory_names_the_stage():
    message = r"^level 3 ran out of memory while preparing the problem \(enclosing the data\)\.$"
    with (
        pytest.raises(OutOfMemory, match=message),
        guarded(MPI.COMM_WORLD, "level 3"),
        progress.stage("preparing the problem"),
        together(MPI.COMM_WORLD),
        progress.stage("enclosing the data"),
    ):
        raise MemoryError
