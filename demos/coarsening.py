"""Coarsening: a peak that moves.

u = exp(-300 |x - c|^2) crosses the unit square in 50 steps. Each step starts from the last one's
mesh, which has to forget where the peak has been. ``interior_layer.py`` coarsens within one run.
"""

import numpy as np
from common import check, show, small

import dgapost

SMALL = small(__doc__)
TOLERANCE = 3.0 if SMALL else 1.0
first = dgapost.shape("unit_square", 8)
adapt = dgapost.Adapt(tolerance=TOLERANCE)
domain, ratios = first, []
show(f"A moving peak\n{'step':>6}{'cells':>9}{'afresh':>9}")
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
