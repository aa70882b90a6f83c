"""Time ``degree = "auto"`` against NGSolve's two-sided bound, and against each fixed degree.

Each run is a process of its own on 2 cores, and its loop is timed from the first level's set-up on.
Arguments choose among ``rival`` and ``fixed``.
"""

import importlib.util
import json
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from launch import REPEATS, python

ROOT = Path(__file__).parents[1]
STANDARD = ROOT / "demos" / "standard"
RIVAL = ROOT.parent / "shared" / "peers" / "ngsolve_two_sided.py"

type Task = Callable[[], tuple[float, int, bool]]
"""Returns the loop's seconds, its last unknowns, and whether it met the tolerance."""


def ours(degree: int | str, *case: object) -> Task:
    """Return a run of dgapost."""
    script = Path(__file__).with_name("to_tolerance.py")
    return lambda: json.loads(python(2, script, *case, f"method.degree={degree}").splitlines()[-1])


def rival(dim: int, degree: int, tolerance: float, *mode: str) -> Task:
    """Return a run of NGSolve."""

    def task() -> tuple[float, int, bool]:
        seconds, dofs, bound = python(1, RIVAL, dim, degree, tolerance, *mode).split()[-3:]
        return float(seconds), int(dofs), float(bound) <= tolerance

    return task


def race(title: str, tasks: dict[str, Task]) -> None:
    """Run the tasks in turns, and compare each with the first. One round fills the caches."""
    rounds = np.array([[task() for task in tasks.values()] for _ in range(REPEATS + 1)])
    medians = np.median(rounds[1:], axis=0)
    print(title)
    for name, (seconds, dofs, met) in zip(tasks, medians):
        ratio = f"{seconds / medians[0, 0]:6.2f} x" if met else " not met"
        print(f"  {name:24}{seconds:7.2f} s {ratio} {dofs:9.0f} unknowns", flush=True)


def against_the_rival() -> None:
    """Race to a proven bound under a unit load."""
    for dim, shape, tolerance, degrees in (
        (2, "{shape = 'l_shape', n = 2}", 1e-6, (5, 6, 7)),
        (3, "{shape = 'fichera', n = 1}", 2e-2, (3, 4)),
    ):
        case = "l_shape_load", f"mesh={shape}", f"adapt.tolerance={tolerance}"
        tasks = {
            "auto": ours("auto", *case, "method.name=auto"),
            "auto, sipg": ours("auto", *case, "method.name=sipg"),
        }
        if RIVAL.exists() and importlib.util.find_spec("ngsolve"):
            tasks |= {f"NGSolve, degree {k}": rival(dim, k, tolerance) for k in degrees}
            tasks["NGSolve, graded by hand"] = rival(dim, 1, tolerance, "hp")
        race(f"{shape} to {tolerance:g}", tasks)


ISO, COAX = STANDARD / "iso10211_case2.toml", STANDARD / "coax_round.toml"
LAYER = "boundary_layer", "equation={diffusion = 0.02, velocity = [2, 1], source = 1}"
CASES = [
    (("l_shape_load",), 1e-2, (2, 3, 4)),
    (("l_shape_load",), 1e-6, (5, 6)),
    (("kellogg",), 0.2, (2, 3, 4)),
    (("kellogg",), 1e-2, (3, 4)),
    (LAYER, 1e-2, (3, 4, 6)),
    (LAYER, 1e-5, (8,)),
    ((ISO, "goals={loss.outflow = 'outside'}"), 1e-2, (2, 3, 4)),
    ((ISO, "goals={loss.outflow = 'outside'}"), 1e-7, (3, 4)),
    ((COAX, "goals={}"), 1e-3, (3, 4, 6)),
    ((COAX, "goals={}"), 1e-8, (6, 8)),
]
"""Each with a tolerance, and the fixed degrees around the best one for that."""


def against_fixed_degrees() -> None:
    """Race to a loose and a tight tolerance."""
    for case, tolerance, degrees in CASES:
        settings = *case, f"adapt={{tolerance = {tolerance}, max_dofs = 300_000}}"
        tasks = {f"degree {degree}": ours(degree, *settings) for degree in ("auto", *degrees)}
        race(f"{Path(case[0]).stem} to {tolerance:g}", tasks)


PARTS = {"rival": against_the_rival, "fixed": against_fixed_degrees}
for part in sys.argv[1:] or PARTS:
    PARTS[part]()
