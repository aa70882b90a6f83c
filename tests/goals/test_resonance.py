"""Near a resonance an error is many times its residual, and an estimate must count that."""

import math

import pytest
from cut_meshes import halves
from support import on_ranks

import dgapost
from dgapost import Adapt, Dirichlet, Goal, Method, Neumann, Problem, Robin

pytestmark = pytest.mark.long

ENDS = {"left": Dirichlet(0), "right": Dirichlet(0)}
NEAR_THE_FIRST = 9.869
NEAR_THE_THIRD = 88.5


def mean_of(square):
    """Return that of u with -u'' - k^2 u = 1, which is 0 at both ends."""
    k = math.sqrt(square)
    return (2 * math.tan(k / 2) / k - 1) / square


def helmholtz(square, dim=1):
    walls = {"default": Neumann(0)} if dim > 1 else {}
    return Problem(reaction=-square, source=1, boundary=ENDS | walls)


def solved(problem, goal, method, dim=1, **adapt):
    settings = Adapt(max_levels=60, **adapt)
    step = dgapost.solve(problem, halves(dim, 4), method=method, goals={"j": goal}, adapt=settings)
    return step.status, step.goals["j"].lower, step.goals["j"].upper


def assert_holds(result, truth):
    status, lower, upper = result
    assert status == "converged"
    assert lower <= truth <= upper


@pytest.mark.parametrize(
    ("square", "method"),
    [
        (9.8, Method("sipg", 1)),
        (NEAR_THE_FIRST, Method("sipg", 2)),
        (NEAR_THE_THIRD, Method("conforming", 1)),
    ],
)
def test_a_mean(square, method):
    goal = Goal(mean="default", relative_tolerance=0.02)
    assert_holds(solved(helmholtz(square), goal, method), mean_of(square))


def test_a_tolerance_above_all_that_the_first_mesh_sees():
    """The first mesh shifts the eigenvalue so far that it finds 4 for 1341."""
    goal = Goal(mean="default", tolerance=100)
    assert_holds(solved(helmholtz(NEAR_THE_FIRST), goal, Method("sipg", 1)), 1341.1132)


def test_a_maximum():
    goal = Goal(maximum="default", relative_tolerance=0.02)
    truth = (1 / math.cos(math.sqrt(NEAR_THE_FIRST) / 2) - 1) / NEAR_THE_FIRST
    assert_holds(solved(helmholtz(NEAR_THE_FIRST), goal, Method("sipg", 2)), truth)


def test_a_negative_robin_coefficient():
    """u = x (1 - x) + 1000 x has -u'' = 2, and u' - 0.999 u = 0 at its right end."""
    problem = Problem(source=2, boundary=ENDS | {"right": Robin(coefficient=-0.999, value=0)})
    goal = Goal(point=[1], relative_tolerance=0.02)
    assert_holds(solved(problem, goal, Method("sipg", 1)), 1000)


@pytest.mark.parametrize("speed", [9, 15])
def test_an_inflow_without_dirichlet_data(speed):
    problem = Problem(velocity=[speed], source=1, boundary=ENDS | {"left": Neumann(0)})
    goal = Goal(point=[0], relative_tolerance=0.02)
    assert_holds(solved(problem, goal, Method("sipg", 1)), (math.expm1(speed) / speed - 1) / speed)


def test_a_law():
    """Both degrees see little of the third mode on the first mesh."""
    problem = Problem(source=f"1 + {NEAR_THE_THIRD}*u", boundary=ENDS)
    goal = Goal(mean="default", tolerance=0.2)
    assert_holds(solved(problem, goal, Method("sipg", 1)), mean_of(NEAR_THE_THIRD))


def with_hanging_nodes():
    goal = Goal(mean="default", relative_tolerance=0.02)
    return solved(helmholtz(9.8, 2), goal, Method("sipg", 2), 2, refinement="hanging")


def test_hanging_nodes_on_any_ranks():
    alone = with_hanging_nodes()
    assert_holds(alone, mean_of(9.8))
    assert on_ranks(2, with_hanging_nodes)[1:] == pytest.approx(alone[1:], rel=1e-6)


@pytest.mark.parametrize("estimator", ["sharp", None])
def test_the_error_in_energy(estimator):
    """The first mesh finds a solution of the energy 6, for 4680."""
    k = math.sqrt(NEAR_THE_FIRST)
    exact = f"(cos({k}*(x - 0.5)) / cos({k}/2) - 1) / {NEAR_THE_FIRST}"
    problem = Problem(reaction=-NEAR_THE_FIRST, source=1, exact=exact)
    adapt = Adapt(max_levels=60, tolerance=1000)
    method = Method("sipg", 1)
    step = dgapost.solve(problem, halves(1, 4), method=method, estimator=estimator, adapt=adapt)
    assert "resonant_cells" in step.history[0]["quantities"]
    assert step.status == "converged"
    assert step.error <= step.estimate.total
