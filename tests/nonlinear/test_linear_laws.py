"""A linear ``Equation`` takes one linear solve, and no Newton's method."""

import numpy as np
import pytest
import ufl
from cut_meshes import halves
from support import once

import dgapost
from dgapost import Adapt, Dirichlet, Equation, Goal, Method, Neumann
from dgapost.methods import solvers
from dgapost.nonlinear import scheme


def laplace(x, u, grad_u):
    return grad_u


@pytest.mark.parametrize("name", ["sipg", "conforming"])
def test_each_level_takes_one_solve(name, monkeypatch):
    solves = []
    solve = solvers.solve
    monkeypatch.setattr(solvers, "solve", lambda *given: solves.append(1) or solve(*given))
    monkeypatch.delattr(scheme, "Newton")
    equation = Equation(diffusive_flux=laplace, source=lambda x, u: 2 + x[0] * (1 - x[0]) - u)
    step = dgapost.solve(
        equation,
        dgapost.shape("unit_interval", 4),
        method=Method(name, 1),
        adapt=Adapt(marking="uniform", max_levels=3),
        solver={"snes_rtol": 0.5},
    )
    assert len(solves) == 3
    assert all("newton_steps" not in level["solver"] for level in step.history)
    assert step.notes == ("PETSc did not use the option solver.snes_rtol.",)
    assert step.evaluate([0.5]) == pytest.approx(0.25, abs=1e-3)


@pytest.mark.long
def test_the_numbers_are_those_of_newtons_method(monkeypatch):
    """The weights of the averages are no polynomials here, so the matrix's quadrature matters."""
    fluxes = {"a": lambda x, u, du: (0.1 + x[1]) * du, "b": lambda x, u, du: (3 - 2.9 * x[1]) * du}
    equation = Equation(diffusive_flux=fluxes, source="exp(x + y)")
    settings = {"goals": {"mean": Goal(mean="default")}}
    direct = once(equation, halves(2, 2), **settings)
    monkeypatch.setattr(scheme, "switches", lambda law: True)
    iterated = once(equation, halves(2, 2), **settings)
    assert iterated.history[0]["solver"]["newton_steps"] > 1
    assert direct.solution.x.array == pytest.approx(iterated.solution.x.array, abs=1e-11)
    assert direct.goals["mean"].upper == pytest.approx(iterated.goals["mean"].upper, rel=1e-9)


def test_a_step_in_u_is_not_linear_though_its_derivative_is_0():
    """The start 0 sees the source 1. The solution lies above 1, where the source is 2."""
    equation = Equation(
        diffusive_flux=laplace,
        source=lambda x, u: ufl.conditional(ufl.gt(u, 0.5), 2, 1),
        boundary={"left": Dirichlet(1), "right": Neumann(0)},
    )
    step = once(equation, dgapost.shape("unit_interval", 2), method=Method("sipg", 2))
    x = np.array([0.3, 1])
    assert step.evaluate(x) == pytest.approx(1 + 2 * x - x**2, abs=1e-10)
