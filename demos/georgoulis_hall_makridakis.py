"""Examples 1 to 4 of Georgoulis, Hall and Makridakis, and their comparison of estimators.

"An a posteriori error bound for discontinuous Galerkin approximations of convection-diffusion
problems":

    -eps u'' + b u' + c u = f,

with an estimator whose effectivity in the method's own energy norm stays bounded as eps goes to 0,
and at 0. The tables hold what their Figures 1 to 8 show. Example 5 is in ``interior_layer.py``.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from common import cell_sizes, check, keep, show, small
from reference_solution import Norm, Reference

import dgapost

SMALL = small(__doc__)
POWERS = [10.0**-n for n in range(8)]


def load(name: str, eps: float, *settings: str) -> dict[str, Any]:
    """Return a catalogue problem."""
    return dgapost.load(name, f"parameters.eps={eps}", *settings)


def history(name: str, eps: float, *settings: str) -> Sequence[dict[str, Any]]:
    """Solve it, and return its levels."""
    return dgapost.solve(**load(name, eps, *settings)).history


def some(values: list[float]) -> list[float]:
    """Return all values, or at the small size the first and the last."""
    return values[:: len(values) - 1] if SMALL else values


def error_at(dofs: int, levels: Sequence[dict[str, Any]]) -> float:
    """Interpolate the error at a number of unknowns."""
    known = np.log([(level["dofs"], level["error"]) for level in levels]).T
    return math.exp(np.interp(math.log(dofs), *known))


def report(title: str, rows: dict[float, list[float]], low: float, high: float) -> None:
    """Print the effectivities for each eps, and check their range."""
    show(f"\n{title}\n{'eps':>8}{'least':>8}{'most':>8}{'last':>8}")
    for eps, values in rows.items():
        show(f"{eps:8.0e}{min(values):8.2f}{max(values):8.2f}{values[-1]:8.2f}")
    inside = all(low <= value <= high for values in rows.values() for value in values)
    check(f"the effectivity stays between {low} and {high}", inside)


def effectivities(name: str, values: list[float]) -> dict[float, list[float]]:
    """Return the effectivity on each level, for each eps."""
    return {eps: [x["effectivity"] for x in history(name, eps)] for eps in some(values)}


def gain(name: str, eps: float, least: float) -> None:
    """Compare adaptive with uniform meshes at 4,096 unknowns."""
    uniform, adaptive = (
        error_at(4096, history(name, eps, f"adapt.marking={marking}", "adapt.max_dofs=4096"))
        for marking in ("uniform", "doerfler")
    )
    ratio = uniform / adaptive
    check(f"for eps = {eps:g} uniform meshes have {ratio:.0f} times the error", ratio > least)


def examples_1_to_3() -> None:
    """Reproduce Figures 1 to 3."""
    report(
        "Figure 1: Example 1, uniform meshes", effectivities("ghm_1", [*POWERS[:5], 0]), 0.9, 3.6
    )
    report("Figure 2: Example 2, adaptive meshes", effectivities("ghm_2", [0, *POWERS]), 0.9, 3.6)
    gain("ghm_2", 1e-5, 1000)
    if not SMALL:
        gain("ghm_2", 1e-2, 10)
    report("Figure 3: Example 3, adaptive meshes", effectivities("ghm_3", POWERS[1:]), 0.9, 20)
    for eps in (1e-2,) if SMALL else (1e-2, 1e-4):
        gain("ghm_3", eps, 10)


def other_estimators() -> None:
    """Reproduce Figures 4 and 6, which divide all estimates by the error in the norm (2.5)."""
    parts = {
        "vanishing-viscosity": [],
        "schoetzau-zhu": ["residual", "solution_jump"],
        "flux-augmented": ["residual"],
    }
    values, rows = some(POWERS[:5]), dict[str, list[float]]()
    for eps in values:
        runs = {
            n: history("ghm_1", eps, f"estimator.name={n}", "adapt.max_levels=7") for n in parts
        }
        errors = np.array([level["error"] for level in runs["vanishing-viscosity"]])
        for name, levels in runs.items():
            series = {f"{name}: {p}": [level["parts"][p] for level in levels] for p in parts[name]}
            for key, sizes in ({name: [level["estimate"] for level in levels]} | series).items():
                rows.setdefault(key, []).append(max(sizes / errors))
    show("\nFigures 4 and 6: the largest effectivity on Example 1")
    show(f"{'eps':30}" + "".join(f"{eps:8.0e}" for eps in values))
    for key, row in rows.items():
        show(f"{key:30}" + "".join(f"{value:8.2f}" for value in row))
    first, *others = rows.values()
    check("at eps = 1e-4 only the first is small", first[-1] < 3.6 < min(r[-1] for r in others))
    check("the others have grown since eps = 1", all(row[-1] > 3 * row[0] for row in others))


def driven_by(name: str, eps: float) -> float:
    """Return Example 2's error in the norm (2.5) at 100 unknowns, when an estimator adapts."""
    steps = dgapost.iterate(**load("ghm_2", eps, f"estimator.name={name}", "adapt.max_dofs=100"))
    case = load("ghm_2", eps, "adapt.max_levels=1")
    measured = [dgapost.solve(**case | {"domain": step.domain}) for step in deque(steps, maxlen=2)]
    return error_at(100, [step.history[0] for step in measured])


def other_meshes() -> None:
    """Reproduce Figure 5."""
    names, ratios = ("vanishing-viscosity", "schoetzau-zhu"), [1.0]
    show("\nFigure 5: the error on Example 2 at 100 unknowns, when the meshes are adapted by")
    show(f"{'eps':>8}" + "".join(f"{name:>21}" for name in names))
    for eps in some(POWERS[5:]):
        own, other = (driven_by(name, eps) for name in names)
        show(f"{eps:8.0e}{own:21.3e}{other:21.3e}")
        ratios.append(other / own)
    check("the first is ahead, and more so as eps falls", all(np.diff(ratios) > 0))


def example_4(eps: float) -> tuple[list[float], dgapost.Step]:
    """Return the effectivity on each level, and the last step.

    There is a closed form only at eps = 0. For eps = 1e-4 that, times the two layer profiles, is
    exact to about 2e-3. For eps = 1e-2 a reference solution takes its place.
    """
    size = f"adapt.max_dofs={2_000 if SMALL else 30_000}"
    if eps < 1e-3:
        layers = "(1 - exp(sqrt(2)*(x - 1)/eps)) * (1 - exp((y - 1)/eps))"
        exact = f"equation.exact=(1 - exp(-min(x/sqrt(2), y))) * where(eps > 0, {layers}, 1)"
        step = dgapost.solve(**load("ghm_4", eps, size, exact))
        return [level["effectivity"] for level in step.history], step
    case, values = load("ghm_4", eps, size), []
    reference = Reference(case, Norm(eps, (2**0.5, 1), gamma=1), 10_000 if SMALL else 60_000)
    for step in dgapost.iterate(**case):
        values.append(step.estimate.total / reference.error(step))
    return values, step


def refined_inside(step: dgapost.Step) -> tuple[int, int]:
    """Count the refined cells far from the outflow, and those on the flow from the origin."""
    x, y, diameters = cell_sizes(step)
    refined = (diameters < 0.99 * math.sqrt(2) / 16) & (np.maximum(x, y) < 0.75)
    on_line = abs(x - math.sqrt(2) * y) / math.sqrt(3) < 0.1
    total = MPI.COMM_WORLD.allreduce
    return total(int(refined.sum())), total(int((refined & on_line).sum()))


def two_dimensions() -> None:
    """Reproduce Figures 7 and 8."""
    runs = {eps: example_4(eps) for eps in (1e-2, 1e-4, 0)}
    report("Figure 7: Example 4, adaptive meshes", {e: run[0] for e, run in runs.items()}, 0.9, 4.2)
    wide = runs[1e-2][1]
    if SMALL:  # Its mesh is not yet fine enough.
        wide = dgapost.solve(**load("ghm_4", 1e-2, "adapt.max_dofs=20000"))
    show("\nFigure 8: the meshes of Example 4")
    for eps in 1e-2, 1e-4:
        keep(runs[eps][1], f"ghm_4/eps_{eps:.0e}")
    refined, on_line = refined_inside(wide)
    claim = f"for eps = 0.01, {on_line} of {refined} refined cells far from the outflow follow b"
    check(claim, on_line > 0.9 * refined)
    check("for eps = 0.0001 none is refined there", refined_inside(runs[1e-4][1])[0] == 0)


examples_1_to_3()
other_estimators()
other_meshes()
two_dimensions()
