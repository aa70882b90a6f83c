"""Example 5 of Georgoulis, Hall and Makridakis, with their Figures 9 and 10.

    -eps Lap u + b . grad u = 0

has an interior layer along y + sqrt(3) x = -1, and layers at the outflow. Each level refines 25% of
the cells and coarsens 10%, from 512 triangles. The error is that in the estimator's norm (2.5),
against a reference solution of degree 4. The pictures go to results/interior_layer.

A marked cell is quartered and leaves hanging nodes, so the paper's level 14 has 1.2 to 1.3 million
cells. The meshes are drawn on level 7, where single cells still show. At full size this takes about
twelve minutes on one core, and 8.5 GB.
"""

import math
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from common import cell_sizes, check, keep, show, small
from matplotlib.figure import Figure
from reference_solution import Norm, Reference

import dgapost

SMALL = small(__doc__)
VELOCITY = -math.sin(math.pi / 6), math.cos(math.pi / 6)
# For each eps: the levels, the one whose mesh is drawn, and the least unknowns of the reference.
SIZES = {1e-2: (5, 4, 13_000)} if SMALL else {1e-2: (15, 7, 100_000), 1e-4: (15, 7, 2_000_000)}
FOLDER = Path("results/interior_layer")
type Levels = list[dict[str, Any]]


def dirichlet(x: Any, eps: Any) -> Any:
    """Return the boundary values."""
    bottom = ufl.conditional(ufl.lt(x[1], -1 + 1e-12), (ufl.tanh(x[0] / eps) + 1) / 2, 0)
    return ufl.conditional(ufl.gt(x[0], 1 - 1e-12), ufl.tanh((1 - x[1]) / eps), bottom)


def removed_cells(before: dgapost.Step, after: dgapost.Step) -> int:
    """Count the cells of the matching submesh that now lie within a larger one."""
    sizes = after.estimate.indicators.copy()
    sizes.x.array[:] = after.domain.mesh.h(2, np.arange(len(sizes.x.array), dtype=np.int32))
    now = dgapost.transfer(sizes, after.domain, before.domain)
    diameters = cell_sizes(before)[2]
    return MPI.COMM_WORLD.allreduce(int((now.x.array[: len(diameters)] > 1.01 * diameters).sum()))


def mean_areas(step: dgapost.Step) -> list[float]:
    """Return the mean area of the cells at the outflow layer, the interior one, and elsewhere."""
    x, y, diameters = cell_sizes(step)
    areas = diameters**2 / 4  # All cells are halves of squares.
    across = (y + math.sqrt(3) * x + 1) / 2
    outflow = ((y > 0.95) | (x < -0.95)) & (across > 0)
    interior = (abs(across) < 0.05) & (x > -0.9)
    total = MPI.COMM_WORLD.allreduce
    places = outflow, interior, ~(outflow | interior)
    return [total(areas[here].sum()) / total(here.sum()) for here in places]


def example_5(eps: float, count: int, drawn: int, dofs: int) -> Levels:
    """Adapt, check what holds for each eps alone, and return the levels with their errors."""
    limits = f"adapt.max_levels={count}", "adapt.max_dofs=10000000"
    case = dgapost.load("ghm_5", f"parameters.eps={eps}", "adapt.refinement=hanging", *limits)
    reference = Reference(case, Norm(eps, VELOCITY, math.sqrt(1 - eps), dirichlet), dofs)
    show(f"\neps = {eps:g}. The reference has {reference.dofs} unknowns.")
    heads = f"{'level':>6}{'cells':>9}{'dofs':>9}{'removed':>9}"
    show(f"{heads}{'estimate':>12}{'error':>12}{'effectivity':>13}")
    levels, previous, removed = [], None, []
    for step in dgapost.iterate(**case):
        estimate, error = step.estimate.total, reference.error(step)
        levels.append({"dofs": step.dofs, "estimate": estimate, "error": error})
        removed.append(removed_cells(previous, step) if previous else 0)
        counts = f"{step.level:6d}{step.domain.num_cells:9d}{step.dofs:9d}{removed[-1]:9d}"
        show(f"{counts}{estimate:12.3e}{error:12.3e}{estimate / error:13.2f}")
        if step.level == drawn:
            keep(step, f"{FOLDER.name}/eps_{eps:.0e}")
        previous = step

    check(f"the run reached level {step.level}", step.level == count - 1)
    share = reference.uncertainty / error
    check(f"the reference's last refinement moved it by {share:.1%} of the last error", share < 0.2)
    check(f"{sum(removed)} cells were removed on the way", sum(removed) > 0)
    *layers, elsewhere = mean_areas(step)
    outflow, interior = (elsewhere / area for area in layers)
    check(
        f"on level {step.level} the mesh is {outflow:.0f} times as dense at the outflow layer as "
        f"elsewhere, and {interior:.1f} times at the interior layer",
        min(outflow, interior) > 2,
    )
    ratios = [level["estimate"] / level["error"] for level in levels]
    worst = max(*ratios, 1 / min(ratios))
    check(f"the estimate stays within a factor of {worst:.2f} of the error", worst < 4)
    return levels


def draw(runs: dict[float, Levels]) -> None:
    """Plot Figure 9."""
    axes = Figure().add_subplot(xlabel="unknowns", xscale="log", yscale="log")
    for number, (eps, levels) in enumerate(runs.items()):
        dofs = np.array([level["dofs"] for level in levels])
        for key, style in ("estimate", "s--"), ("error", "o-"):
            values = [level[key] for level in levels]
            axes.plot(dofs, values, f"C{number}{style}", markersize=4, label=f"{key}, ε = {eps:g}")
        guide = 0.75 * values[-1] * (dofs[-3:] / dofs[-1]) ** -0.5
        axes.plot(dofs[-3:], guide, "k:", label=None if number else "slope -1/2")
    axes.legend(frameon=False)
    axes.grid(alpha=0.3)
    FOLDER.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(FOLDER / "convergence.png", dpi=150, bbox_inches="tight")


def slope(levels: Levels, last: int) -> float:
    """Return the slope of the error against the unknowns, on three levels up to this one."""
    dofs, errors = np.log([(x["dofs"], x["error"]) for x in levels[last - 2 : last + 1]]).T
    return float(np.polyfit(dofs, errors, 1)[0])


def compare(wide: Levels, narrow: Levels) -> None:
    """Check what the paper says of the two curves in Figure 9."""
    early, late = slope(narrow, 4), slope(narrow, len(narrow) - 1)
    check(f"for eps = 0.0001 it is {early:.2f} while the layers are unresolved", early > -0.1)
    other = slope(wide, len(wide) - 1)
    claim = f"it ends at {late:.2f}, which is within 15% of the {other:.2f} for eps = 0.01"
    check(claim, abs(late / other - 1) < 0.15)


runs = {eps: example_5(eps, *size) for eps, size in SIZES.items()}
if MPI.COMM_WORLD.rank == 0:
    draw(runs)
show(f"\nThe convergence is drawn in {FOLDER / 'convergence.png'}.")
final = slope(runs[1e-2], len(runs[1e-2]) - 1)
check(f"for eps = 0.01 the error's slope ends at {final:.2f}", final < -0.45)
if not SMALL:
    compare(*runs.values())
