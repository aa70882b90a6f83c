"""How time and memory grow with the unknowns, and how long a small run takes."""

import tempfile
import time
from collections.abc import Callable

import numpy as np
from launch import REPEATS, launch, python

print("L-shape, degree 1: the last level on 2 ranks, and the whole run against 1 rank")
for dofs in 300_000, 3_000_000:
    runs, serial = zip(
        *(
            [launch("dgapost", ranks, "l_shape", 1, dofs) for ranks in (2, 1)]
            for _ in range(REPEATS)
        )
    )
    last = runs[0]["levels"][-1]
    seconds = np.median(
        [np.diff([level["seconds"] for level in run["levels"]])[-1] for run in runs]
    )
    two, one = (np.median([run["levels"][-1]["seconds"] for run in r]) for r in (runs, serial))
    peak = np.median([run["peak"] for run in runs])
    print(
        f"  {last['dofs']:8d} unknowns: {1e6 * seconds / last['dofs']:.2f} microseconds and "
        f"{peak / last['dofs']:.0f} bytes each, {last['iterations']} iterations, "
        f"{one / two:.2f} times as fast as 1 rank",
        flush=True,
    )


def timed(task: Callable[[], object]) -> float:
    """Return the wall time of a task."""
    started = time.perf_counter()
    task()
    return time.perf_counter() - started


print("Whole processes: the L-shape to 5,000 unknowns on 1 rank")
with tempfile.TemporaryDirectory() as folder:
    command = "-m", "dgapost", "solve", "l_shape_load", "--set", "adapt.max_dofs=5000"
    command += "--out", folder, "--overwrite"
    tasks = {
        "plain loop": lambda: launch("dolfinx", 1, "l_shape", 1, 5000),
        "dgapost solve --no-report": lambda: python(1, *command, "--no-report"),
        "dgapost solve": lambda: python(1, *command),
        "dgapost --help": lambda: python(1, "-m", "dgapost", "--help"),
    }
    rounds = [[timed(task) for task in tasks.values()] for _ in range(REPEATS + 1)]
medians = np.median(rounds[1:], axis=0)
for name, seconds in zip(tasks, medians):
    print(f"  {name:28}{seconds:6.2f} s {seconds / medians[0]:6.2f} x")
