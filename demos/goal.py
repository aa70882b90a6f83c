"""A number with a proof: the integral of u over a small square of the L-shape.

    -Lap u = 1,    u = 0 on the boundary.

The adjoint solution tells where errors matter to that number. Refining for the goal reaches a
given width with fewer unknowns than refining for the energy norm.
"""

from common import above, below, check, run, show, small

import dgapost

WIDTH = 5e-7 if small(__doc__) else 1e-8

whole = run("l_shape_load", "goal.weight=1", "method.degree=2", "adapt.tolerance=1e-6")
lower, upper = whole.goal.lower, whole.goal.upper
ends = f"[{below(lower, 9)}, {above(upper, 9)}]"
show(f"With {whole.dofs} unknowns, the integral of u lies in {ends}.")
check("the interval holds 0.21407580", whole.goal.guaranteed and lower < 0.21407580 < upper)

# The first mesh follows the edges of the small square, so that the weight jumps in no cell.
problem, first = dgapost.Problem(source=1), dgapost.shape("l_shape", n=8)
goal = dgapost.Goal(weight="where(-0.75 < x < -0.625 and 0.625 < y < 0.75, 1, 0)")
driven = dgapost.solve(problem, first, goal=goal, adapt=dgapost.Adapt(tolerance=WIDTH))
show(f"Refining for the goal: {driven.dofs} unknowns for a width of {WIDTH:g}.")

domain = first
while True:
    step = dgapost.solve(problem, domain, goal=goal, adapt=dgapost.Adapt(max_levels=1))
    if step.goal.upper - step.goal.lower <= WIDTH:
        break
    domain = dgapost.refine(domain, dgapost.mark(step.estimate.indicators))
show(f"Refining for the energy: {step.dofs} unknowns.")
check(
    "the intervals meet",
    step.goal.lower < driven.goal.upper and driven.goal.lower < step.goal.upper,
)
check(f"the goal needs {driven.dofs / step.dofs:.2f} of the unknowns", 2 * driven.dofs <= step.dofs)
