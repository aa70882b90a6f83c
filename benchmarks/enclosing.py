"""What the enclosures cost: whole runs beside those of an earlier commit, which sampled the data.

    python benchmarks/enclosing.py [COMMIT]

The two run side by side, each in a process of its own, so that a busy machine slows both alike. The
least of three times counts.
"""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from launch import ROOT, checkout

WAVY = "equation.source=1 + sin(3*x)*exp(y)"
MIXED = "boundary={left.dirichlet = 0, default.neumann = 0}"
SQUARE, CUBE = "mesh={shape = 'unit_square', n = 4}", "mesh={shape = 'unit_cube', n = 2}"
CASES = {
    "constant data": (300_000,),
    "constant data, flux": (300_000, "estimator.name=flux"),
    "polynomial source, degree 2": (200_000, "equation.source=1 + x*y", "method.degree=2"),
    "polynomial diffusion": (150_000, "equation.diffusion=2 + x*y"),
    "smooth source": (300_000, WAVY),
    "smooth source, a quarter of the size": (75_000, WAVY),
    "smooth source, flux": (300_000, WAVY, "estimator.name=flux"),
    "smooth source, degree 3": (100_000, WAVY, "method.degree=3"),
    "smooth source, conforming": (50_000, WAVY, "method.name=conforming"),
    "smooth source, Neumann sides": (200_000, WAVY, SQUARE, MIXED),
    "smooth source, goal": (100_000, WAVY, "goal.weight=1"),
    "smooth source, 3D": (100_000, WAVY, CUBE),
    "smooth diffusion": (150_000, "equation.diffusion=2 + sin(3*x)*exp(y)/3"),
    "smooth Dirichlet data": (200_000, "boundary.default.dirichlet=sin(3*x)*exp(y)"),
}


def measure(name: str) -> dict[str, float]:
    """Return the least time of a run with the dgapost on the path, and its cells on all levels."""
    import dgapost

    dofs, *settings = CASES[name]
    dgapost.solve(**dgapost.load("l_shape_load", *settings, "adapt.max_levels=2"))
    times = []
    for _ in range(3):
        started = time.perf_counter()
        last = dgapost.solve(**dgapost.load("l_shape_load", *settings, f"adapt.max_dofs={dofs}"))
        times.append(time.perf_counter() - started)
    return {"seconds": min(times), "cells": sum(level["cells"] for level in last.history)}


def microseconds_a_cell(tree: Path, name: str) -> float:
    """Measure in a process that imports dgapost from a tree."""
    command = [sys.executable, __file__, "--measure", name]
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    result = json.loads(done.stdout)
    return 1e6 * result["seconds"] / result["cells"]


def compare(commit: str) -> None:
    """Print each case's time for a cell, since the two need not end on the same mesh."""
    with checkout(commit) as earlier, ThreadPoolExecutor(2) as pool:
        print(f"Microseconds for each cell of each level: now, at {commit}, and their ratio")
        for name in CASES:
            now, then = pool.map(microseconds_a_cell, (ROOT, earlier), (name, name))
            print(f"  {name:40}{now:8.1f}{then:8.1f}{now / then:7.2f}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        compare(sys.argv[1] if sys.argv[1:] else "b968c66")
