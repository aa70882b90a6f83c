"""What the demos share: a ``--small`` switch, printing on one rank, rates, and closed forms."""

import argparse
import decimal
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

import dgapost


def small(description: str | None) -> bool:
    """Tell whether the demo was asked to run at the size that the tests use."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--small", action="store_true", help="run at a small size")
    return parser.parse_args().small


def run(name: str, *settings: str) -> dgapost.Step:
    """Solve a catalogue problem, with settings as ``--set`` takes them."""
    return dgapost.solve(**dgapost.load(name, *settings))


def show(text: str = "") -> None:
    """Print once, however many ranks run."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def above(bound: float, digits: int = 4) -> str:
    """Write an upper bound, rounded up so that it stays one."""
    return f"{decimal.Context(digits, decimal.ROUND_CEILING).create_decimal(bound):g}"


def below(bound: float, digits: int = 4) -> str:
    """Write a lower bound, rounded down."""
    return f"{decimal.Context(digits, decimal.ROUND_FLOOR).create_decimal(bound):g}"


def show_levels(history: Sequence[Mapping[str, Any]], every: int = 1) -> None:
    """Print some levels of a run, the last one among them."""
    show(f"{'level':>6}{'dofs':>9}{'estimate':>12}{'error':>12}{'effectivity':>13}")
    for level in history[(len(history) - 1) % every :: every]:
        known = f"{level['error']:12.3e}{level['effectivity']:13.2f}" if level["error"] else ""
        show(f"{level['level']:6d}{level['dofs']:9d}{float(above(level['estimate'])):12.3e}{known}")


def keep(step: dgapost.Step, name: str) -> None:
    """Save a run with its report, unless the demo runs at its small size."""
    if "--small" not in sys.argv:
        dgapost.save(step, f"results/{name}", overwrite=True)
        show(f"The report is results/{name}/report.html.")


def rate(history: Sequence[Mapping[str, Any]], key: str = "error") -> float:
    """Fit key = C dofs^rate to the later half of the levels."""
    levels = history[len(history) // 2 :]
    dofs, values = np.log([(level["dofs"], level[key]) for level in levels]).T
    return float(np.polyfit(dofs, values, 1)[0])


def cell_sizes(step: dgapost.Step) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return x and y at the centres of this rank's triangles, and their diameters."""
    mesh = step.domain.mesh
    owned = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = mesh.geometry.x[mesh.geometry.dofmaps[0][owned]].mean(axis=1).T
    return x, y, mesh.h(2, owned)


def check(claim: str, holds: bool) -> None:
    """Print a claim, or end the demo if it is false."""
    if not holds:
        raise SystemExit(f"FAILED: {claim}")
    show(f"Checked: {claim}")


def corner(x: Any) -> Any:
    """Return r^(2/3) sin(2 theta / 3), which is harmonic, and 0 on the L-shape's notch."""
    theta = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * math.pi / 4
    return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * ufl.sin(2 * theta / 3)


def notch_displacement(x: Any, mu: float, lame: float) -> Any:
    """Return an elastic displacement with no body force, and no traction on the L-shape's notch."""
    alpha = 0.544483736782464  # The least positive root of sin(3 pi alpha / 2) = alpha.
    t, a, b = ufl.atan2(-x[0] - x[1], x[1] - x[0]), alpha + 1, alpha - 1
    c = -math.cos(a * 3 * math.pi / 4) / math.cos(b * 3 * math.pi / 4)
    d = 2 * (lame + 2 * mu) / (lame + mu)
    radial = (c * (d - a) * ufl.cos(b * t) - a * ufl.cos(a * t)) * x
    around = (c * (d + b) * ufl.sin(b * t) + a * ufl.sin(a * t)) * ufl.as_vector([-x[1], x[0]])
    return (x[0] ** 2 + x[1] ** 2) ** (b / 2) * (radial + around) / (2 * mu)


def study(
    name: str, equation: dgapost.Equation, first: dgapost.Domain, about: str | None, degree: int = 1
) -> None:
    """Adapt with the degrees 1 to 3, or at the small size with one, and check what is expected."""
    degrees, most = ([degree], 10_000 * degree) if small(about) else ([1, 2, 3], 200_000)
    for k in degrees:
        method, adapt = dgapost.Method("sipg", k), dgapost.Adapt(max_dofs=most)
        last = dgapost.solve(equation, first, method=method, adapt=adapt)
        show_levels(last.history, every=3)
        slope, later = rate(last.history), last.history[len(last.history) // 2 :]
        check(f"at degree {k} the error falls as dofs^{slope:.3f}", slope < -0.9 * k / 2)
        low, *_, high = sorted(level["effectivity"] for level in later)
        check(f"the effectivity stays between {low:.2f} and {high:.2f}", high <= 2 * low)
        if "newton_steps" in last.history[0]["solver"]:  # A linear equation takes none.
            initial, *steps = (level["solver"]["newton_steps"] for level in last.history)
            check(f"Newton takes {initial} steps, then at most {max(steps)}", max(steps) <= 4)
    keep(last, name)
