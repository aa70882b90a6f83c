"""Hemker's problem: flow past a hot cylinder.

    -eps Lap u + u_x = 0 on (-3,9) x (-3,3) less the unit disc,

with u = 1 on the circle, u = 0 at x = -3 and no flux elsewhere. Two thin layers leave the top and
the bottom of the cylinder. The circle is met exactly, so the bound is guaranteed for the true
domain. Those layers hold little of the energy, and `flux` refines them sooner than `sharp` does.
"""

import numpy as np
from common import check, keep, show_levels, small

import dgapost

SMALL = small(__doc__)
EPS = 1e-2 if SMALL else 1e-4

domain = dgapost.with_curves(dgapost.shape("hemker", n=2), {"circle": "x^2 + y^2 - 1"})
problem = dgapost.Problem(
    diffusion=EPS,
    velocity=[1, 0],
    boundary={
        "circle": dgapost.Dirichlet(1),
        "left": dgapost.Dirichlet(0),
        "default": dgapost.Neumann(0),
    },
)
last = dgapost.solve(
    problem,
    domain,
    method=dgapost.Method("sipg", 2),
    estimator="flux",
    adapt=dgapost.Adapt(max_dofs=15_000 if SMALL else 300_000),
)
show_levels(last.history, every=3)
check("each level is guaranteed", all(level["guaranteed"] for level in last.history))

# The width of the layer at x = 4 is the distance over which u falls from 0.9 to 0.1.
y = np.linspace(0, 3, 30_001)
u = last.evaluate(np.column_stack([np.full_like(y, 4), y]))
width = y[np.argmax(u < 0.1)] - y[np.argmax(u < 0.9)]
# The published width is for eps = 1e-4. A parabolic layer widens as the root of eps.
expected = 0.0723 * (EPS / 1e-4) ** 0.5
check(f"the layer is {width:.4f} wide, against {expected:.4f}", abs(width / expected - 1) < 0.05)
keep(last, "hemker")
