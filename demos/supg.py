"""A scheme and an estimator of your own, in UFL: SUPG past a cylinder, saved and resumed.

    -eps Lap u + u_x = f outside the unit disc,    u = exp((1 - x^2 - y^2) / width).

The goal is the integral of u, which is pi width. Its interval is guaranteed, since the proof asks
nothing of the scheme. The estimate of the error in energy is your own, and is not.
"""

import math
from typing import Any

import ufl
from common import above, below, check, show, show_levels, small

import dgapost
from dgapost import forms

TOLERANCE = 0.3 if small(__doc__) else 1e-3
WIDTH = 0.4


def supg(data: forms.ProblemData, u: Any, v: Any) -> tuple[ufl.Form, ufl.Form]:
    """Add the residual, tested along the flow, to the Galerkin method."""
    speed = ufl.sqrt(ufl.dot(data.velocity, data.velocity))
    size = data.size / data.degree
    tau = ufl.min_value(size / (2 * speed), size**2 / (12 * data.diffusion_min))
    along = tau * ufl.dot(data.velocity, ufl.grad(v))
    bilinear, linear = forms.conforming_forms(data, u, v)
    return bilinear + data.operator(u) * along * data.dx, linear + data.source * along * data.dx


def residuals(data: forms.ProblemData, u: Any, w: Any) -> dict[str, ufl.Form]:
    """Return the squares of the residuals in the cells and on the facets."""
    weight = data.size / data.degree / data.diffusion_min
    in_cell = data.size / data.degree * weight * (data.source - data.operator(u)) ** 2
    jump = ufl.jump(data.flux(u), data.normal)
    return {"cells": in_cell * w * data.dx, "facets": jump**2 * ufl.avg(weight * w) * data.dS}


problem = dgapost.Problem(diffusion=0.05, velocity=[1, 0], exact=f"exp((1 - x^2 - y^2) / {WIDTH})")
domain = dgapost.with_curves(dgapost.shape("hemker", 1), {"circle": "x^2 + y^2 - 1"})
settings = {
    "method": dgapost.CustomMethod("supg", 1, forms=supg, continuous=True),
    "estimator": dgapost.CustomEstimator("residuals", indicators=residuals),
    "goals": {"heat": dgapost.Goal(integral="default", tolerance=TOLERANCE)},
}

first = dgapost.solve(problem, domain, adapt=dgapost.Adapt(max_levels=2), **settings)
dgapost.save(first, "results/supg", overwrite=True, report=False)
show(f"Saved level {first.level}, and resuming from it.")

# This could be another script, on another number of ranks.
saved = dgapost.load_result("results/supg")
last = dgapost.solve(problem, saved, **settings)
show_levels(last.history)

heat = last.goals["heat"]
claim = f"{below(heat.lower, 6)} <= pi width = {math.pi * WIDTH:.6g} <= {above(heat.upper, 6)}"
check(claim, heat.guaranteed and heat.lower <= math.pi * WIDTH <= heat.upper)
check(f"the run goes on to level {last.level}", last.status == "converged" and last.level > 1)
again = last.history[first.level]["estimate"]
check("the saved level is found again", math.isclose(again, first.estimate.total, rel_tol=1e-6))
check("the estimate of your own is not guaranteed", not last.estimate.guaranteed)
check(f"the error falls from {first.error:.3g} to {last.error:.3g}", last.error < first.error)
