"""A grid's line that is taken to lie on a facet is counted in the bounds."""

import dgapost
from dgapost import Dirichlet, Field, Goal, Problem


def test_a_line_that_a_mesher_missed_widens_the_interval():
    line = 0.5 + 1.5e-11
    fields = {"k": Field([1e-3, 1], box=[line - 0.6, line + 0.6])}
    sides = {"left": Dirichlet(0), "right": Dirichlet(1)}
    problem = Problem(diffusion="k", fields=fields, boundary=sides)
    goals, adapt = {"q": Goal(outflow="left")}, dgapost.Adapt(max_levels=1)
    step = dgapost.solve(problem, dgapost.shape("unit_interval", 2), goals=goals, adapt=adapt)
    found = step.goals["q"]
    assert found.guaranteed
    assert found.lower <= 1 / (line / 1e-3 + 1 - line) <= found.upper
