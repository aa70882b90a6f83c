"""Kill a run at a seeded moment, resume it on other ranks, and compare with the unbroken run."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from support import all_cells, assert_same_numbers, command, launcher

import dgapost

JOB = "solve", "l_shape_load", "--no-report", "--set", "solver.pc_type=cholesky"
JOB += "--set", "adapt={max_levels = 16, theta = 0.3}"
AUTO = "--set", "method.degree=auto", "--set", "adapt={max_levels = 10}"


def outcome(folder):
    step = dgapost.load_result(folder)
    points = np.random.default_rng(0).uniform(-1, 0, (50, 2))
    return step.status, step.history, all_cells(step.domain), step.evaluate(points)


def unbroken(folder, more=()):
    assert command(*JOB, *more, "--out", folder).returncode == 0
    return outcome(folder)


def _family(pid):
    """A process and its descendants: a launcher gives each rank a process group of its own."""
    children = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            if int(path.read_text().rpartition(")")[2].split()[1]) == pid:
                children.append(int(path.parent.name))
    return [pid, *(member for child in children for member in _family(child))]


def trial(seed, folder, expected, more=()):
    """Return how the run was broken, and how many levels it had finished."""
    random = np.random.default_rng(seed)
    before, after = (int(n) for n in np.roll([1, 2, 3], seed)[:: 1 - 2 * (seed // 3 % 2)][:2])
    kill = [signal.SIGKILL, signal.SIGTERM, signal.SIGKILL, signal.SIGINT][seed % 4]
    job = *JOB, *more
    arguments = [*launcher(before), sys.executable, "-m", "dgapost", *job, "--out", str(folder)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(arguments, start_new_session=True, **pipes) as process:
        for _ in range(random.integers(3, 12)):
            process.stdout.readline()
        family = _family(process.pid)
        time.sleep(random.uniform(0, 0.1))
        if kill == signal.SIGKILL:
            for pid in reversed(family):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, kill)
        else:
            process.send_signal(kill)
        process.communicate(timeout=120)
    finished = len(json.loads((folder / "result.json").read_text())["levels"])
    done = command(*job, "--out", folder, "--resume", ranks=after)
    assert done.returncode == 0, done.stderr
    assert f"Resuming after level {finished - 1}." in done.stdout
    status, history, cells, values = outcome(folder)
    assert (status, cells) == (expected[0], expected[2])
    # "auto" takes the bound down to 1e-10. It holds the direct solver's round-off, up to 1e-11,
    # and that depends on the ranks.
    assert_same_numbers(history, expected[1], rel=1e-9, but_for_solver=more == AUTO)
    assert np.allclose(values, expected[3], rtol=0, atol=1e-10)
    assert len(list((folder / "checkpoint").iterdir())) == 1
    return f"{kill.name} on {before} ranks, resumed on {after}", finished
