"""Small problems in which one term of ``sharp``, of ``flux`` or of a goal carries the error."""

import numpy as np
import pytest
from chosen import ONE, Case, Chosen
from line import Line

FREE = 0, 0
"""The condition K u' = 0."""

ODD = "2*x - 1"
"""A load with the mean 0, for which Poincare's inequality is sharp to 1%."""

EXACT = 1 + 1e-7
"""The accuracy of the true values, with which some bounds coincide."""

NORMS = {
    # The residual is an element of the energy space.
    "flux": Case(right=(0, 1), t=-1),
    "reaction": Case(K=1e-6, c=4, f=1, left=FREE, right=FREE),
    "varying diffusion": Case(K="1 + 30*x^2", right=(0, 1), t=-1),
    "varying reaction": Case(K=1e-6, c="1 + 300*x^2", f=1, left=FREE, right=FREE),
    # The discrete solution is not the potential.
    "nonconformity": Case(u="x", t=-1),
    "nonconformity by reaction": Case(K=1e-8, c=1, f=1, u=1, s=0, left=0, right=0),
    "nonconformity on a Robin end": Case(right=(0.1, 0.1), u=1, s=0),
    "gap on a Robin end": Case(right=(0.1, 0.1), u=1, s="x", averaged=0),
    "two terms": Case(right=(0, 0.5), u="x", s="x/2", t=-0.5),
    "step": Case(right=(0, 0), u="x"),
    "step on a Robin end": Case(K=1e-3, right=(1, 0), u="x", averaged="x"),
    "exact solution, poor potential": Case(right=(0, 0), s="x"),
    "exact solution, poor flux": Case(right=(0, 1), u="x", t=-1),
    "exact solution, poor balance": Case(f=2, right=FREE, u="2*x - x^2"),
    "exact solution, poor ends": Case(left=1, right=1, u=1, s="x", t=-1),
    "exact solution, loose energy": Case(
        K=f"3*{ONE}", right=(0, 3), u="x", s="x/2", t=-3, approximants={"equation.diffusion": 1.2}
    ),
    # What the fluxes leave of the load.
    "oscillation": Case(f=ODD, right=FREE),
    "tail": Case(K=1e-8, c=1, f="cos(12*pi*x)", left=FREE, right=FREE),
    "means": Case(f=1, cells=8),
    "Neumann residual": Case(f=-1, right=(0, 1)),
    "Neumann mean": Case(right=(0, 1), cells=16),
    "half of a Neumann value": Case(right=(0, 2), u="x", s="x", t=-1),
    "Robin mean": Case(K=1e-3, right=(1, 1)),
    "exact solution, poor Robin end": Case(K=1e-3, right=(4, 4.001), u="x"),
    "Robin mean beside a step": Case(K=1e-3, right=(4, 4), u="-x", averaged="-x"),
    "Robin term of the solution": Case(K=1e-3, right=(1, 0), u="x", s="x", t=-1e-3),
    "flux through a Neumann end": Case(right=FREE, u="x", s="x", t=-1, cells=16),
    "reaction of the solution": Case(K=1e-6, c=1, u=1, s=1, left=FREE, right=FREE),
    "divergence of the flux": Case(u="x - x^2", s="x - x^2", t=ODD, cells=8),
    # What the approximants miss.
    "missed source": Case(f=f"({ODD})*{ONE}", right=FREE, approximants={"equation.source": 0}),
    "missed source by reaction": Case(
        K=1e-6, c=1, f=ONE, left=FREE, right=FREE, approximants={"equation.source": 0}
    ),
    "missed means": Case(f=ONE, cells=16, approximants={"equation.source": 0}),
    "missed Neumann value": Case(right=(0, ONE), cells=16, approximants={"boundary.right": 0}),
    "missed Neumann value, balanced": Case(
        f=-1, left=(100, 0), right=(0, ONE), K=1e-4, approximants={"boundary.right": 0}
    ),
    "missed diffusion": Case(
        K=ONE, right=FREE, u="x", s="x", t=-0.1, f=0, approximants={"equation.diffusion": 0.1}
    ),
    "jump of the diffusion": Case(
        K="where(x < 0.5, 1, 100)", jumps=(0.5,), right=(0, 10), u="x", s="x", t=-10
    ),
    "missed reaction": Case(
        K=1e-6, c=ONE, u=1, s=1, left=FREE, right=FREE, approximants={"equation.reaction": 0.1}
    ),
    # Dirichlet data that the potential misses.
    "lifting": Case(left=1, right=0),
    "lifting and nonconformity": Case(left=1, right=0, u="x - 1", t=-1),
    "convection of the lifting": Case(K=1e-6, b=1, c=1, left=1, right=FREE, cells=32),
    # Convection.
    "flux under convection": Case(b=0.01, right=(0, 1), t=-1),
    "distance under convection": Case(b=0.01, right=FREE, u="x"),
    "convection of the potential": Case(
        K=1e-4, b=0.01, c=1e-3, right=FREE, u="x", s="x", t=-1e-4, f="1e-3*x"
    ),
    "convection of a curved potential": Case(
        K=1e-4, b=0.01, u="x - x^2", s="x - x^2", t=f"1e-4*({ODD})", f=2e-4
    ),
    "convective flux": Case(b=0.01, f=ODD, q="x^2 - x", right=FREE),
    "upwinding": Case(
        K=1e-8, b=1e-6, c=1, f="where(x < 0.5, 1, -1)", q="where(x < 0.5, x, 1 - x)", cells=2
    ),
    "flow that is left": Case(K=1e-8, b=1e-6, c=1, f=1, q="x", right=FREE),
    "compression": Case(K=1e-8, b="x", c=0.51, f=-0.49, u=1, s=0, q=0, right=0),
    "leak": Case(K=1e-4, b=1, f=1, u="x", q="x", t=-1e-4, right=(0, 1e-4)),
    "outflow": Case(K=1e4, b=1, f=1, u="x", q="x", t=-1e4, left=(0.51, -1e4), right=(0, 1e4)),
    "missed velocity": Case(
        K=1e-4,
        b=f"0.01*{ONE}",
        u="x - x^2",
        s="x - x^2",
        t=f"1e-4*({ODD})",
        f=2e-4,
        approximants={"equation.velocity": 0},
    ),
    "missed divergence": Case(
        K=1e-8,
        b=f"x*{ONE}",
        c=0.51,
        s=1,
        q="x",
        left=1,
        right=1,
        approximants={"equation.velocity": 0},
    ),
    "missed leak": Case(
        K=1e4,
        b=ONE,
        f=2,
        u="x",
        t=-1e4,
        left=(0.51, -1e4),
        right=(0, 1e4),
        approximants={"equation.velocity": 2},
    ),
}

UNIT = {"right": (0, 1), "t": -1}
"""u = x, and rho is all of it."""
SMOOTH = {"K": 2, "b": "1 + x", "c": 3, "left": 1, "right": (1, 2), "cells": 2}

GOALS = {
    "rho rho*": Case(**UNIT, weight=1, goal_end="right", dual_t=-1),
    "rho rho*, opposed": Case(right=(0, 0), t=0, s="x", weight=1, goal_end="right", dual_t=-1),
    "rho rho* by reaction": Case(K=1e-6, c=4, f=1, left=FREE, right=FREE, weight=1),
    "rho rho* on a Robin end": Case(K=1e-3, right=(4, 4), weight=1, goal_end="right"),
    "rho delta*": Case(f=ODD, t="x^2 - x", right=FREE, weight=ODD),
    "delta rho*": Case(f=ODD, right=FREE, weight=ODD, dual_t="x^2 - x"),
    "delta delta*": Case(f=ODD, right=FREE, weight=ODD),
    # z = x (3 - 2x) solves the adjoint problem, so the interval is a point whatever s is.
    "exact adjoint": Case(
        **SMOOTH | {"right": (0, 2)},
        f="1 + x^2",
        s="1 - x^2",
        weight="8 - (1 + x)*(3 - 4*x) + 2*x*(3 - 2*x)",
        z="x*(3 - 2*x)",
        dual_t="8*x - 6",
    ),
    "exact adjoint at an end": Case(
        f=1, right=(1, 2), s="x^2", weight=2, goal_end="right", z="x", dual_t=-1
    ),
    "exact adjoint, missed Dirichlet value": Case(left=1, weight=2, z="x - x^2", dual_t=ODD),
    "missed source": Case(
        f=ONE, weight=2, z="x - x^2", dual_t=ODD, approximants={"equation.source": 0}
    ),
    "missed Neumann value": Case(
        right=(0, ONE),
        weight=1,
        goal_end="right",
        z="x",
        dual_t=-1,
        approximants={"boundary.right": 0},
    ),
    "missed weight": Case(f=2, s="x - x^2", t=ODD, weight=ONE, approximants={"goal.weight": 0}),
}


def test_the_true_values_come_from_a_solver_that_is_right():
    line = Line(Case(K=1e-6, b=1, c=1, left=1, right=FREE, cells=2))
    rate = (np.sqrt(1 + 4e-6) - 1) / 2e-6
    assert line.solution()[0] == pytest.approx(np.exp(-rate * line.x), abs=2e-6)
    line = Line(Case(f=1))
    assert line.energy(line.solution()) == pytest.approx(12**-0.5, rel=1e-8)
    assert line.dual_norm(line.functional(1)) == pytest.approx(12**-0.5, rel=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("name", NORMS)
def test_sharp(name, monkeypatch):
    case = NORMS[name]
    line, estimate = Line(case), Chosen(case, monkeypatch).sharp()
    error = line.energy(line.solution() - line.of(case.u))
    assert estimate.guaranteed
    assert estimate.lower_bound <= EXACT * error + 1e-9
    assert error <= EXACT * estimate.total


@pytest.mark.long
@pytest.mark.parametrize("name", NORMS)
def test_flux(name, monkeypatch):
    """The bound is also at least the two terms of the abstract estimate, which exceed the error."""
    case = NORMS[name]
    line, chosen = Line(case), Chosen(case, monkeypatch)
    estimation = chosen.flux()
    estimate, bound = estimation.estimate(chosen.solution), estimation.bound(chosen.solution)
    u, s = line.of(case.u), line.of(case.s) + line.of(case.lifting())
    nonconformity = np.linalg.norm(bound.nonconformity)
    assert estimate.guaranteed
    assert line.energy(line.solution() - u) <= EXACT * estimate.total + 1e-9
    assert line.energy(u - s) <= EXACT * nonconformity + 1e-9
    assert line.dual_norm(line.residual(u, s)) <= EXACT * (estimate.total - nonconformity) + 1e-9


@pytest.mark.long
@pytest.mark.parametrize("name", GOALS)
def test_goal(name, monkeypatch):
    case = GOALS[name]
    line, interval = Line(case), Chosen(case, monkeypatch).goal()
    products = line.of(case.weight)[0] * line.solution()[0]
    true = products[-1] if case.goal_end else line.dx @ products
    assert interval.guaranteed
    assert interval.lower - 1e-8 <= true <= interval.upper + 1e-8
