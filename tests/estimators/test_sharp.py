import pytest
from support import assert_same_numbers, column, on_ranks, once, run

import dgapost
from dgapost import Dirichlet, Goal, InputError, Method, Neumann, Problem, Robin

SHARP = "estimator.name=sharp"


def assert_enclosed(last):
    assert column(last, "guaranteed").all()
    assert (column(last, "lower_bound") <= column(last, "error")).all()
    assert (column(last, "error") <= column(last, "estimate")).all()


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("method", ["sipg", "conforming"])
def test_diffusion_is_bounded_tightly_from_both_sides(method, degree):
    settings = SHARP, f"method.name={method}", f"method.degree={degree}"
    smooth = run(
        "stamm_1",
        *settings,
        "equation={exact = 'sin(3*x) * exp(y)'}",
        "boundary={}",
        "adapt.max_levels=1",
    )
    corner = run("l_shape", *settings, f"adapt.max_levels={4 * degree}")
    for last in smooth, corner:
        assert_enclosed(last)
        assert last.effectivity <= 1.3
        assert last.estimate.lower_bound > 0.5 * last.error


@pytest.mark.long
def test_kellogg():
    last = run("kellogg", SHARP, "adapt.max_levels=12")
    assert_enclosed(last)
    assert column(last, "effectivity").max() <= 2


@pytest.mark.long
@pytest.mark.parametrize("eps", [1e-2, 1e-4])
def test_the_interior_layer_on_8192_cells(eps):
    last = run("esv", SHARP, f"parameters.eps={eps}", "mesh.n=64", "adapt.max_levels=1")
    assert last.cells == 8192
    assert_enclosed(last)
    assert last.effectivity <= 2


@pytest.mark.long
@pytest.mark.parametrize("kappa", [1, 100, 1e4])
@pytest.mark.parametrize("method", ["sipg", "conforming"])
def test_reaction_layers(method, kappa):
    settings = f"method.name={method}", f"parameters.kappa={kappa}", "adapt.max_levels=10"
    last = run("reaction_layers", SHARP, *settings, "adapt.max_dofs=10000")
    assert_enclosed(last)
    assert last.effectivity <= 3


def test_the_interval_for_the_l_shape_under_unit_load():
    last = run("l_shape_load", "goal.weight=1", "method.degree=2", "adapt.tolerance=1e-6")
    assert (last.status, last.dofs < 100_000) == ("converged", True)
    assert last.goal.upper - last.goal.lower < 1e-6
    for goal in column(last, "goal"):
        assert goal["guaranteed"]
        assert goal["lower"] < 0.21407580 < goal["upper"]


@pytest.mark.long
@pytest.mark.parametrize("velocity", [None, [3, 1]])
def test_a_goal_on_a_robin_boundary_narrows_at_twice_the_rate(velocity):
    boundary = {"right": Robin(coefficient=2, value="exact"), "top": Neumann("exact")}
    problem = Problem(
        velocity=velocity, exact="exp(x + y)", boundary=boundary | {"default": Dirichlet("exact")}
    )
    goal = Goal(weight="y*(1 - y)", boundary="right")
    exact = 2.718281828459045 * (3 - 2.718281828459045)
    coarse, fine = (once(problem, dgapost.shape("unit_square", n), goal=goal).goal for n in (4, 8))
    assert fine.guaranteed
    assert coarse.lower < fine.lower < exact < fine.upper < coarse.upper
    assert fine.upper - fine.lower < (coarse.upper - coarse.lower) / 4


@pytest.mark.parametrize(
    ("goal", "method", "message"),
    [
        (Goal(boundary="left"), "sipg", "no Neumann or Robin condition"),
        (Goal(boundary="lft"), "sipg", "Did you mean 'left'"),
        (Goal(region="core"), "sipg", "unknown region 'core'"),
        (Goal(weight=0), "sipg", "goal.weight is 0"),
        (Goal(weight="sqrt(x - 0.5)"), "sipg", "goal.weight is NaN"),
        (Goal(), "bsdg", "an interior penalty or the conforming method"),
    ],
)
def test_a_bad_goal_is_refused(goal, method, message):
    with pytest.raises(InputError, match=message):
        once(Problem(source=1), dgapost.shape("unit_square", 2), goal=goal, method=Method(method))


def histories():
    cases = [
        ("l_shape", "method.name=conforming", "mesh.n=1"),
        ("battery", "goal.region=material_2"),
        ("esv", "goal.weight=x", "mesh.n=2"),
        ("l_shape_load", "mesh={shape = 'unit_cube', n = 1}", "goal.weight=1"),
    ]
    return [run(*case, SHARP, "adapt.max_levels=2").history for case in cases]


@pytest.mark.long
@pytest.mark.parametrize("ranks", [2, 3])
def test_any_number_of_ranks_gives_the_same_bounds(ranks):
    for serial, parallel in zip(histories(), on_ranks(ranks, histories)):
        assert_same_numbers(serial, parallel)
        assert serial[-1].get("goal", {}) == pytest.approx(parallel[-1].get("goal", {}), rel=1e-6)


@pytest.mark.long
def test_an_exact_solution_that_is_none_is_pointed_out():
    for diffusion, noted in ("where(x < 0, 1, 100)", True), ("1", False):
        step = run("l_shape", "adapt.max_levels=1", f"equation.diffusion={diffusion}")
        assert any("does not solve" in note for note in step.notes) == noted
