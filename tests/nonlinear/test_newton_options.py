"""No option of SNES, and no offset of u, lets a state that is not solved pass for a solution."""

import numpy as np
import pytest

import dgapost
from dgapost import Adapt, Dirichlet, Goal, InputError, Method, Problem


def solved(offset=0.0, goals=None, **solver):
    """Inside, u is the offset plus 0.5, but for exp(-100)."""
    problem = Problem(
        source="-1e4*atan(20*(u - a - 0.5))",
        boundary={"default": Dirichlet("a")},
        parameters={"a": offset},
    )
    settings = {"estimator": "residual", "adapt": Adapt(max_levels=1), "solver": solver}
    return dgapost.solve(problem, dgapost.shape("unit_interval", 16), goals=goals, **settings)


def inside(step):
    return step.evaluate(np.linspace(0.03, 0.97, 20)[:, None])


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [{}, {"snes_rtol": 1e-6}, {"snes_stol": 1e-8}, {"snes_atol": 1e30}, {"snes_rtol": 1e-14}],
    ids=str,
)
def test_a_large_offset_changes_nothing(options):
    assert inside(solved(1e8, **options)) - 1e8 == pytest.approx(inside(solved()), abs=1e-5)


def test_what_a_loose_tolerance_leaves_is_in_the_estimate():
    assert "newton" not in solved().estimate.parts
    assert solved(snes_rtol=0.1).estimate.parts["newton"] > 0


@pytest.mark.long
@pytest.mark.parametrize("search", ["bt", "basic", "cp", "bisection"])
def test_other_line_searches_solve(search):
    """Bratu's solution in the middle, as in test_equation.py."""
    step = dgapost.solve(
        Problem(source="exp(u)"),
        dgapost.shape("unit_interval", 32),
        estimator="residual",
        adapt=Adapt(max_levels=1),
        solver={"snes_linesearch_type": search},
    )
    truth = 2 * np.log(np.cosh(1.517164599050754 / 4))
    assert step.evaluate([0.5]) == pytest.approx(truth, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("snes_type", "ngmres"),
        ("snes_type", "newtontr"),
        ("snes_type", "ksponly"),
        ("snes_type", "fas"),
        ("snes_linesearch_type", "shell"),
        ("snes_mf_operator", True),
        ("snes_fd", True),
    ],
)
def test_other_solvers_are_refused(key, value):
    with pytest.raises(InputError, match=f"solver.{key}.* is not supported"):
        solved(**{key: value})


@pytest.mark.parametrize(
    "options", [{"snes_max_it": 0}, {"snes_max_it": 1, "snes_norm_schedule": "none"}], ids=str
)
def test_an_early_stop_is_an_error(options):
    with pytest.raises(dgapost.SolveError, match="Newton's method"):
        solved(**options)


@pytest.mark.long
def test_a_maximum_above_a_large_offset():
    """u + u^2 / 2 = x (1 - x) / 20, less the offset."""
    problem = Problem(
        diffusion="1 + u - a",
        source=0.1,
        boundary={"default": Dirichlet("a")},
        parameters={"a": 1e8},
    )
    step = dgapost.solve(
        problem,
        dgapost.shape("unit_interval", 8),
        method=Method("sipg", 2),
        goals={"top": Goal(maximum="default", tolerance=1e-3)},
        adapt=Adapt(max_levels=3),
    )
    assert step.status == "converged"
    assert step.goals["top"].lower - 1e8 < 1.025**0.5 - 1 < step.goals["top"].upper - 1e8


@pytest.mark.long
@pytest.mark.parametrize("search", ["nleqerr", "basic"])
def test_the_return_from_a_wild_step_is_no_convergence(search):
    """Bratu's problem has no solution for 3.6."""
    with pytest.raises(dgapost.SolveError, match="Newton"):
        dgapost.solve(
            dgapost.Problem(source="3.6*exp(u)"),
            dgapost.shape("unit_interval", 8),
            method=dgapost.Method("conforming"),
            adapt=dgapost.Adapt(max_levels=1),
            solver={"snes_linesearch_type": search},
        )
