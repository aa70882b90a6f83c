"""How a nonlinear level's time grows from 100,000 to a million unknowns. Run it under mpirun."""

import importlib
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import dgapost

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
SIZES = 100_000, 1_000_000
REPEATS = 3


def demo(name: str) -> tuple[dgapost.Equation, dgapost.Domain]:
    """Return a demo's equation without its exact solution, whose error would be timed too."""
    module = importlib.import_module(name)
    given = module.equation
    held = dgapost.Dirichlet(given.exact)
    boundary = {k: held if k == "default" else v for k, v in given.boundary.items()}
    equation = replace(given, exact=None, boundary=boundary or {"default": held})
    return equation, dgapost.shape(*module.mesh)


def growth(title: str, problem: Any, domain: dgapost.Domain, method: dgapost.Method) -> None:
    """Print the medians of the time for each unknown, interpolated between the levels."""
    adapt, times = dgapost.Adapt(max_dofs=SIZES[1]), []
    for _ in range(REPEATS):
        history = dgapost.solve(problem, domain, method=method, adapt=adapt).history
        dofs, seconds = np.array([(level["dofs"], level["seconds"]) for level in history]).T
        times.append(np.interp(np.log(SIZES), np.log(dofs), 1e6 * seconds / dofs))
    small, large = np.median(times, axis=0)
    steps = [level["solver"].get("newton_steps", 0) for level in history]
    if MPI.COMM_WORLD.rank == 0:
        print(
            f"{title:32}{method.name:>11}{method.degree:2}{small:7.1f}{large:7.1f} microseconds, "
            f"{large / small:.2f} x; steps {steps[0]}, then at most {max(steps[1:])}; "
            f"{history[-1]['solver']['pc']}",
            flush=True,
        )


for name in "semilinear", "minimal_surface", "burgers", "reaction_system", "elasticity":
    growth(name, *demo(name), dgapost.Method("sipg", 1))
growth("minimal_surface", *demo("minimal_surface"), dgapost.Method("conforming", 2))
cubic = dgapost.Problem(reaction="u^2", source=30)
growth("a cubic reaction, guaranteed", cubic, dgapost.shape("l_shape", 2), dgapost.Method())
