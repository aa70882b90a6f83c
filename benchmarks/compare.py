"""dgapost beside a plain DOLFINx loop and NGSolve: the time to the same true error, on 2 cores.

The programs take turns, three times, with warm compile caches. Each figure is a median.
"""

import importlib.util
import sys

import numpy as np
from launch import REPEATS, launch


def at(run: dict, known: str, value: float, wanted: str) -> float:
    """Interpolate between a run's last two levels, on logarithmic scales."""
    (x0, y0), (x1, y1) = np.log([(level[known], level[wanted]) for level in run["levels"][-2:]])
    return float(np.exp(y0 + (y1 - y0) * (np.log(value) - x0) / (x1 - x0)))


def compare(case: str, degree: int, dofs: int) -> None:
    """Print the times to the error that the plain loop has with so many unknowns."""
    programs = {
        "plain loop": ("dolfinx", 2),
        "dgapost": ("dgapost", 2),
        "dgapost, 1 rank": ("dgapost", 1),
    }
    if case == "l_shape" and importlib.util.find_spec("ngsolve"):
        programs["NGSolve SIPG"] = "ngsolve", 1
        programs["NGSolve conforming"] = "ngsolve", 1, "--variant", "conforming"
        programs["dgapost conforming"] = "dgapost", 2, "--variant", "conforming"
    runs: dict[str, list[dict]] = {name: [] for name in programs}
    for program, ranks, *more in programs.values():
        launch(program, ranks, case, degree, 1, *more)
    target = 0.0
    for _ in range(REPEATS):
        for name, (program, ranks, *more) in programs.items():
            stop = (100 * dofs, "--error", target) if target else (dofs,)
            runs[name].append(launch(program, ranks, case, degree, *stop, *more))
            if case != "convection" and not target:
                target = at(runs[name][0], "dofs", dofs, "error")

    def seconds(run: dict) -> float:
        return at(run, "error", target, "seconds") if target else run["levels"][-1]["seconds"]

    ours = np.median([seconds(run) for run in runs["dgapost"]])
    print(f"\n{case}, degree {degree}, {dofs} unknowns, error {target:.3e}")
    for name, found in runs.items():
        run = sorted(found, key=seconds)[len(found) // 2]
        last = run["levels"][-1]
        shares = ", ".join(
            f"{stage} {value / last['seconds']:.0%}"
            for stage, value in sorted(run["stages"].items())
        )
        print(
            f"  {name:20}{seconds(run):7.2f} s {seconds(run) / ours:6.2f} x   {shares}   "
            f"peak {run['peak'] / 1e9:.2f} GB at {last['dofs']} unknowns, "
            f"error {last['error']:.6g}",
            flush=True,
        )


CASES = {
    "linear": ("l_shape", 1, 500_000),
    "quadratic": ("l_shape", 2, 500_000),
    "fichera": ("fichera", 1, 500_000),
    "convection": ("convection", 1, 1_000_000),
}
for key in sys.argv[1:] or CASES:
    compare(*CASES[key])
