"""Each estimator's cost beside its level's assembly and solve, and the solver's iterations."""

import time
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

import dgapost


def show(text: str) -> None:
    """Print on one rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def levels(name: str, *settings: str) -> list[dict[str, Any]]:
    """Run a catalogue problem without its true error. Return each level's numbers and times."""
    case = dgapost.load(name, *settings)
    problem = case["problem"]
    boundary = problem.boundary or {"default": dgapost.Dirichlet(problem.exact)}
    case["problem"] = replace(problem, exact=None, boundary=boundary)
    return [
        step.history[-1] | {f"{stage}_seconds": value for stage, value in step._seconds.items()}
        for step in dgapost.iterate(**case)
    ]


show("The estimate's time over that of assembly and solve, by default on the L-shape")
SOURCES = {
    "": ("l_shape_load",),
    ", wavy source": ("l_shape_load", "equation.source=1 + sin(3*x)*exp(y)"),
    ", wave on a line of facets": ("line_source", "equation.interface_source.line=sin(3000*y)"),
    ", line through cells": ("l_shape_load", 'equation.source_divergence=["where(x<-0.3,0,1)", 0]'),
}
WAVY, ON_FACETS, THROUGH_CELLS = list(SOURCES)[1:]
for estimator, method, degree, dofs, *more in [
    ("residual", "sipg", 1, 400_000),
    ("residual", "sipg", 2, 300_000),
    ("schoetzau-zhu", "sipg", 1, 400_000),
    ("residual", "conforming", 1, 100_000),
    ("residual", "bsdg", 1, 200_000),
    ("flux", "sipg", 1, 400_000),
    ("flux", "sipg", 2, 300_000),
    ("sharp", "sipg", 1, 1_000_000),
    ("sharp", "sipg", 2, 300_000),
    ("sharp", "conforming", 1, 100_000),
    ("error-dominated", "conforming", 1, 100_000),
    ("residual", "sipg", 1, 400_000, WAVY),
    ("error-dominated", "conforming", 1, 100_000, WAVY),
    ("error-dominated", "conforming", 1, 100_000, ON_FACETS),
    ("error-dominated", "conforming", 1, 30_000, THROUGH_CELLS),
]:
    source = "".join(more)
    chosen = f"estimator.name={estimator}", f"method.name={method}", f"method.degree={degree}"
    last = levels(*SOURCES[source], *chosen, f"adapt.max_dofs={dofs}")[-3:]
    cost = [level["estimate_seconds"] for level in last]
    ratio = np.median([level["estimate_seconds"] / level["solve_seconds"] for level in last])
    each = ", ".join(
        f"{1e6 * c / level['cells']:.2f} at {level['cells']}" for c, level in zip(cost, last)
    )
    title = f"{estimator:16}{method:11}degree {degree}{source}"
    show(f"  {title}: {ratio:5.2f}   microseconds a cell: {each}")

show("The time to a guaranteed tolerance")
for name, *settings in [
    ("l_shape_load", "adapt.tolerance=1e-2"),
    ("l_shape_load", "adapt.tolerance=1e-4", "method.degree=2"),
    ("kellogg", "adapt.tolerance=0.1"),
    ("esv", "adapt={tolerance = 2e-2}", "equation.source=1"),
]:
    for estimator in "flux", "sharp":
        levels(name, *settings, f"estimator.name={estimator}", "adapt.max_levels=1")
        started = time.perf_counter()
        last = levels(name, *settings, f"estimator.name={estimator}")[-1]
        seconds = time.perf_counter() - started
        show(
            f"  {name} {' '.join(settings)}, {estimator}: {seconds:.1f} s, {last['dofs']} unknowns"
        )

show("The most iterations on any level, and those on the last")
for name in "l_shape", "kellogg", "fichera":
    for degree in 1, 2, 3:
        run = levels(
            name, "estimator.name=residual", f"method.degree={degree}", "adapt.max_dofs=200000"
        )
        counts = [level["solver"]["iterations"] for level in run]
        solver, dofs = run[-1]["solver"]["pc"], run[-1]["dofs"]
        show(f"  {name:8} degree {degree}: {max(counts)}, {counts[-1]} ({solver}, {dofs} unknowns)")
