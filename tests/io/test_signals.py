"""Runs that lose their reader or their terminal, or are told to stop."""

import contextlib
import json
import os
import pty
import signal
import subprocess
import sys

import psutil
import pytest
from support import launcher, python

JOB = "-m", "dgapost", "solve", "l_shape_load", "--no-report", "--out", "out"
JOB += "--set", "estimator.name=residual", "--set", "adapt={max_levels = 12, theta = 0.2}"
ENDLESS = *JOB, "--set", "adapt={max_levels = 1000, theta = 0.01}"
RANKS = [1, pytest.param(2, marks=pytest.mark.long)]


def heed_hang_ups():
    """The tests may themselves run under nohup, and a process passes that on."""
    signal.signal(signal.SIGHUP, signal.SIG_DFL)


@contextlib.contextmanager
def started(folder, *arguments, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    with subprocess.Popen(
        arguments, cwd=folder, stdin=subprocess.DEVNULL, preexec_fn=heed_hang_ups, **streams
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def ending(folder):
    status = json.loads((folder / "out" / "result.json").read_text())["status"]
    return status, (folder / "out" / "solution.pvtu").exists()


def ranks_of(process):
    family = [parent := psutil.Process(process.pid), *parent.children(recursive=True)]
    return [member for member in family if member.cmdline()[:2] == [sys.executable, "-m"]]


@pytest.mark.long
@pytest.mark.parametrize("ranks", RANKS)
def test_a_run_outlives_its_reader(tmp_path, ranks):
    piped = "bash", "-o", "pipefail", "-c", '"$@" 2>&1 | true', "-"
    with started(tmp_path, *launcher(ranks), *piped, sys.executable, *JOB) as process:
        assert (process.communicate(timeout=300), process.returncode) == ((b"", b""), 0)
    assert ending(tmp_path) == ("max_levels", True)


@pytest.mark.long
@pytest.mark.parametrize("ranks", RANKS)
def test_a_run_under_nohup_outlives_a_hang_up(tmp_path, ranks):
    with started(tmp_path, "nohup", *launcher(ranks), sys.executable, *JOB) as process:
        process.stdout.readline()
        for member in {psutil.Process(process.pid), *ranks_of(process)}:
            member.send_signal(signal.SIGHUP)
        output, errors = process.communicate(timeout=300)
    assert (process.returncode, errors, b"UCX" in output) == (0, b"", False)
    assert ending(tmp_path) == ("max_levels", True)


@pytest.mark.long
def test_a_closed_terminal_stops_the_run_after_a_whole_level(tmp_path):
    screen, line = pty.openpty()
    with started(tmp_path, sys.executable, *ENDLESS, stdout=line, stderr=line) as process:
        os.close(line)
        while os.read(screen, 1) != b"\n":  # A line of progress has no end, and may come first.
            pass
        os.close(screen)
        for _ in range(2):
            process.send_signal(signal.SIGHUP)
        assert process.wait(300) == 1
    assert ending(tmp_path) == ("interrupted", True)


@pytest.mark.long
def test_an_interrupted_run_prints_its_goals(tmp_path):
    goal = "--set", "goals.average.mean=default"
    with started(tmp_path, sys.executable, *ENDLESS, *goal) as process:
        process.stdout.readline()
        process.terminate()
        printed = process.communicate(timeout=300)[0].decode()
    table = printed.partition("Go on with --resume.")[2]
    assert process.returncode == 1
    assert "average" in table and "proven" in table


@pytest.mark.long
def test_sigterm_to_one_rank_stops_both_cleanly(tmp_path):
    with started(tmp_path, *launcher(2), sys.executable, *ENDLESS) as process:
        process.stdout.readline()
        ranks_of(process)[-1].terminate()
        errors = process.communicate(timeout=300)[1]
    assert (process.returncode, b"PETSC" in errors) == (1, False)
    assert ending(tmp_path) == ("interrupted", True)


SCRIPT = """
import os, signal
signal.signal(signal.SIGHUP, lambda *_: print("mine", flush=True))
{first}
import dgapost
dgapost.shape
signal.raise_signal(signal.SIGHUP)
reader, writer = os.pipe()
os.close(reader)
try:
    os.write(writer, b"x")
except BrokenPipeError:
    print("closed", flush=True)
signal.raise_signal(signal.SIGTERM)
"""


@pytest.mark.long
@pytest.mark.parametrize("first", ["", "from mpi4py import MPI; from petsc4py import PETSc"])
def test_a_script_keeps_its_handlers_and_pythons_defaults(first):
    done = python("-c", SCRIPT.format(first=first))
    assert (done.stdout, done.stderr, done.returncode) == ("mine\nclosed\n", "", -signal.SIGTERM)
