"""Fichera's corner.

    -Lap u = -(3/4) r^(-3/2) on (-1,1)^3 less an octant,    u = r^(1/2).

In three dimensions the best rate for degree 1 is dofs^(-1/3). This demo takes the loop one step
at a time, as a program would that does something on each level.
"""

from common import check, keep, rate, show, small

import dgapost

problem = dgapost.Problem(
    source="-3/4 * r^(-3/2)",
    exact="sqrt(r)",
    parameters={"r": "sqrt(x^2 + y^2 + z^2)"},
)
adapt = dgapost.Adapt(max_dofs=20_000 if small(__doc__) else 200_000)

for step in dgapost.iterate(
    problem, dgapost.shape("fichera", n=1), estimator="residual", adapt=adapt
):
    # step.solution is a DOLFINx function, and step.domain.mesh its mesh.
    parts = ", ".join(f"{name} {value:.2e}" for name, value in step.estimate.parts.items())
    show(f"{step.dofs:8d} unknowns: error {step.error:.3e}; {parts}")

slope = rate(step.history)
check(f"the error falls as dofs^{slope:.3f}", abs(3 * slope + 1) < 0.15)
keep(step, "fichera")
