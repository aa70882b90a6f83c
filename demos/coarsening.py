"""Coarsening: Example 5 of Georgoulis, Hall and Makridakis, and a peak that moves.

Example 5 is -eps Lap u + b . grad u = 0 with an interior layer and boundary layers. Each level
refines 25% of the cells and coarsens 10%, from 512 triangles.

Then u = exp(-300 |x - c|^2) crosses the unit square in 50 steps. Each step starts from the last
one's mesh, which has to forget where the peak has been.
"""

from mpi4py import MPI

import numpy as np
from common import check, show, small

import dgapost

SMALL = small(__doc__)


def removed_cells(before: dgapost.Step, after: dgapost.Step) -> int:
    """Count the cells that now lie within a larger one."""
    sizes = [step.estimate.indicators.copy() for step in (before, after)]
    for size, step in zip(sizes, (before, after)):
        mesh = step.domain.mesh
        size.x.array[:] = mesh.h(2, np.arange(len(size.x.array), dtype=np.int32))
    now = dgapost.transfer(sizes[1], after.domain, before.domain)
    owned = before.domain.mesh.topology.index_map(2).size_local
    return MPI.COMM_WORLD.allreduce(int((now.x.array > 1.01 * sizes[0].x.array)[:owned].sum()))


for eps in 1e-2, 1e-4:
    show(f"\nExample 5, eps = {eps:g}\n{'level':>6}{'cells':>9}{'removed':>9}{'estimate':>12}")
    case = dgapost.load("ghm_5", f"parameters.eps={eps}", f"adapt.max_levels={7 if SMALL else 15}")
    previous, removed = None, []
    for step in dgapost.iterate(**case):
        removed.append(removed_cells(previous, step) if previous else 0)
        show(f"{step.level:6d}{step.cells:9d}{removed[-1]:9d}{step.estimate.total:12.3e}")
        previous = step
    check(f"{sum(removed)} cells were removed on the way", sum(removed) > 0)

TOLERANCE = 3.0 if SMALL else 1.0
first = dgapost.shape("unit_square", 8)
adapt = dgapost.Adapt(tolerance=TOLERANCE)
domain, ratios = first, []
show(f"\nA moving peak\n{'step':>6}{'cells':>9}{'afresh':>9}")
for index, c in enumerate(np.linspace(0.2, 0.8, 5 if SMALL else 50)):
    problem = dgapost.Problem(exact="exp(-300*((x - c)^2 + (y - c)^2))", parameters={"c": c})
    step = dgapost.solve(problem, domain, estimator="residual", adapt=adapt)
    afresh = dgapost.solve(problem, first, estimator="residual", adapt=adapt)
    ratios.append(step.cells / afresh.cells)
    show(f"{index:6d}{step.cells:9d}{afresh.cells:9d}")
    # Coarsening quadruples a cell's squared error, or more. Cells far below the mean can afford it.
    squares = step.estimate.indicators.x.array
    domain = dgapost.coarsen(step.domain, np.flatnonzero(squares < TOLERANCE**2 / step.cells))
check(f"the mesh has at most {max(ratios):.2f} times the cells of a fresh one", max(ratios) < 2)
