"""Time the guaranteed runs of the other benchmarks beside those of an earlier commit.

    python benchmarks/slowdown.py [COMMIT]

The two run side by side, each in a process of its own. The least processor time of three counts,
after a run that compiles. Start-up is not timed.
"""

import json
import math
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from launch import REPEATS, ROOT, checkout

STANDARD = ROOT / "demos" / "standard"
WAVY = "equation.source=1 + sin(3*x)*exp(y)"
MIXED = "mesh={shape = 'unit_square', n = 4}", "boundary={left.dirichlet = 0, default.neumann = 0}"
AUTO, LINEAR = "method.degree=auto", "method.degree=1"
LOAD, MANY = "l_shape_load", "adapt={max_dofs = 100_000}"
CASES = {
    "small run": (LOAD, "adapt={max_dofs = 5000}"),
    "constant data": (LOAD, LINEAR, MANY),
    "constant data, flux": (LOAD, LINEAR, MANY, "estimator.name=flux"),
    "smooth source, Neumann sides": (LOAD, LINEAR, MANY, WAVY, *MIXED),
    "smooth source, goal": (LOAD, LINEAR, "adapt={max_dofs = 30_000}", WAVY, "goal.weight=1"),
    "smooth Dirichlet data": (LOAD, LINEAR, MANY, "boundary.default.dirichlet=sin(3*x)*exp(y)"),
    "a cubic reaction": (LOAD, LINEAR, "adapt={max_dofs = 30_000}", "equation.reaction=u^2"),
    "L-shape, auto": (LOAD, AUTO, "adapt={tolerance = 1e-6}"),
    "Kellogg, auto": ("kellogg", AUTO, "adapt={tolerance = 0.2}"),
    "Fichera, auto": (LOAD, AUTO, "mesh={shape = 'fichera', n = 1}", "adapt={tolerance = 5e-2}"),
    **{name: (name,) for name in ("well", "lid_plate")},
    **{
        name: (str(STANDARD / f"{name}.toml"),)
        for name in ("contact", "coax_round", "iso10211_case2", "nafems_t4", "torsion_circle")
    },
}


def measure(name: str) -> tuple[float, int]:
    """Return the least time of a run with the dgapost on the path, and its last unknowns."""
    import dgapost

    times = []
    for _ in range(REPEATS + 1):
        started = time.process_time()
        last = dgapost.solve(**dgapost.load(*CASES[name]))
        times.append(time.process_time() - started)
    return min(times[1:]), last.dofs


def measured_in(tree: Path, name: str) -> tuple[float, int]:
    """Measure in a process that imports dgapost from a tree."""
    command, path = [sys.executable, __file__, "--measure", name], {"PYTHONPATH": str(tree)}
    done = subprocess.run(command, env=os.environ | path, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def compare(commit: str) -> None:
    """Print each case's times and their ratio."""
    logarithms = []
    with checkout(commit) as earlier, ThreadPoolExecutor(2) as pool:
        print(f"Seconds and unknowns now, the same at {commit}, and the ratio of the times")
        for name in CASES:
            (now, dofs), (then, before) = pool.map(measured_in, (ROOT, earlier), (name, name))
            row = f"{now:7.2f}{dofs:8d}{then:8.2f}{before:8d}{now / then:7.2f}"
            print(f"  {name:30}{row}", flush=True)
            logarithms.append(math.log(now / then))
    print(f"The geometric mean is {math.exp(sum(logarithms) / len(logarithms)):.2f}.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        compare(sys.argv[1] if sys.argv[1:] else "8b11434")
