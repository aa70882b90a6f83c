"""The re-entrant corner.

    -Lap u = 0 on (-1,1)^2 less [0,1] x [-1,0],    u = r^(2/3) sin(2 theta / 3).

The gradient is unbounded at the corner, so on uniform meshes the error falls as dofs^(-1/3),
whatever the degree k. Adaptive meshes recover dofs^(-k/2), the rate for smooth solutions.
"""

import ufl
from common import check, keep, rate, show, show_levels, small

import dgapost

SMALL = small(__doc__)


# A coefficient can be a function of the coordinates, written in UFL. The angle is measured so
# that the branch cut of atan2 falls in the missing quadrant.
def corner(x: ufl.SpatialCoordinate) -> ufl.core.expr.Expr:
    """Return the exact solution."""
    theta = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * ufl.pi / 4
    return ufl.dot(x, x) ** (1 / 3) * ufl.sin(2 * theta / 3)


# With no boundary conditions, u equals the exact solution on the whole boundary.
problem = dgapost.Problem(source=0, exact=corner)
domain = dgapost.shape("l_shape", n=2)

for degree in (1, 2) if SMALL else (1, 2, 3):
    last = dgapost.solve(
        problem,
        domain,
        method=dgapost.Method("sipg", degree),
        estimator="residual",
        adapt=dgapost.Adapt(max_dofs=10_000 if SMALL else 100_000),
    )
    show(f"\nDegree {degree}")
    show_levels(last.history, every=3)
    slope = rate(last.history)
    check(f"the error falls as dofs^{slope:.3f}", abs(slope / (-degree / 2) - 1) < 0.1)
keep(last, "l_shape")
