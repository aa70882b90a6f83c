import pytest
from support import assert_same_numbers, column, on_ranks, once, run

import dgapost
from dgapost import Method, Problem
from dgapost.adapt import start
from dgapost.methods import metric, schwarz, solvers

UNIT_LOAD = "equation.source=1", "boundary.default.dirichlet=0"


def both_solvers(name, *settings):
    case = dgapost.load(name, "estimator.name=residual", *settings)
    case["problem"] = dgapost.Problem(**vars(case["problem"]) | {"exact": None})
    return [dgapost.solve(**case | {"solver": s}).history for s in ({}, {"pc_type": "mg"})]


def iterations(history):
    return max(level["solver"]["iterations"] for level in history)


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize(("name", "levels"), [("l_shape", 8), ("kellogg", 8), ("fichera", 2)])
def test_few_iterations_find_the_direct_solution(name, levels, degree):
    settings = f"method.degree={degree}", f"adapt.max_levels={levels}"
    direct, iterative = both_solvers(name, *UNIT_LOAD, *settings, "adapt.max_dofs=5000")
    assert_same_numbers(direct, iterative)
    assert 1 < iterations(iterative) < 40


def other_schemes():
    cases = [
        ("l_shape_load", "method.name=bsdg"),
        ("l_shape_load", "method.name=nipg", "mesh.cell=quadrilateral", "adapt.marking=uniform"),
        ("l_shape", "method.name=conforming", "method.degree=3", "boundary.default.dirichlet=x^4"),
        ("l_shape_load", "method.name=conforming"),
        ("l_shape_load", "mesh={shape = 'unit_square', n = 1}"),
        ("smith_hutton", "mesh.n=4"),
    ]
    return [both_solvers(*case, "adapt.max_levels=3") for case in cases]


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 3])
def test_each_scheme_has_a_multigrid(ranks):
    for direct, iterative in on_ranks(ranks, other_schemes):
        assert_same_numbers(direct, iterative)
        assert iterative[-1]["solver"]["pc"] == "mg"


@pytest.mark.long
@pytest.mark.parametrize("eps", [1, 1e-2, 1e-3, 1e-4, 1e-8])
def test_multigrid_holds_from_diffusion_to_transport(eps):
    problem = Problem(
        diffusion=eps, velocity=["y*(1 - x^2)", "-x*(1 - y^2)"], reaction=0.1, source=1
    )
    settings = {"estimator": "residual", "method": Method(degree=2)}
    direct, iterative = (
        once(problem, dgapost.shape("square", 12), solver=solver, **settings)
        for solver in ({"pc_type": "lu"}, {"pc_type": "mg"})
    )
    assert iterative.integral == pytest.approx(direct.integral, rel=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("method", ["sipg", "conforming", "bsdg"])
def test_a_warm_start_and_an_early_stop_leave_the_error_alone(monkeypatch, method):
    settings = f"method.name={method}", "estimator.name=residual", "adapt.marking=uniform"
    direct = run("l_shape", *settings, "adapt.max_levels=4")
    monkeypatch.setattr(start, "EXACT_LIMIT", 0)
    early = run("l_shape", *settings, "adapt.max_levels=4", "solver.pc_type=mg")
    cold = run("l_shape", *settings, "adapt.max_levels=1", "mesh.n=16", "solver.pc_type=mg")
    assert early.error == pytest.approx(direct.error, rel=1e-3)
    assert 2 * iterations(early.history[-1:]) < iterations(cold.history)


@pytest.mark.long
@pytest.mark.parametrize("estimator", ["flux", "sharp"])
def test_the_guarantee_survives_a_careless_solver(monkeypatch, estimator):
    monkeypatch.setitem(solvers.DIRECT_LIMIT, 2, 0)
    last = run(
        "l_shape", f"estimator.name={estimator}", "solver.ksp_rtol=0.5", "adapt.max_levels=5"
    )
    assert column(last, "guaranteed").all()
    assert (column(last, "effectivity") >= 1).all()


def test_a_direct_solver_takes_over_and_says_so(monkeypatch):
    settings = "estimator.name=residual", "adapt.max_levels=2"
    direct = run("l_shape_load", *settings)
    monkeypatch.setitem(solvers.DIRECT_LIMIT, 2, 0)
    monkeypatch.setattr(solvers, "MAX_ITERATIONS", 1)
    monkeypatch.setattr(schwarz, "BOX", 0)
    monkeypatch.setattr(metric, "_NARROWEST", 0)
    last = run("l_shape_load", *settings)
    assert_same_numbers(direct.history, last.history)
    assert last.history[0]["notes"] == [solvers.FALLBACK]


@pytest.mark.parametrize(
    "setting",
    ["method.name=sipg", "method.name=conforming", "method.name=bsdg", "equation.reaction=u^2"],
)
def test_multigrid_that_failed_is_not_tried_again(monkeypatch, setting):
    attempts = []

    def failing(*_):
        attempts.append(1)
        raise dgapost.SolveError("it does not converge.")

    monkeypatch.setitem(solvers.DIRECT_LIMIT, 2, 0)
    monkeypatch.setattr(solvers, "_by_multigrid", failing)
    monkeypatch.setattr(solvers, "FALLBACK", "Any other words.")
    case = dgapost.load("l_shape_load", setting, "estimator.name=residual", "adapt.max_levels=3")
    first, *later = (len(attempts) for _ in dgapost.iterate(**case))
    assert first > 0 and later == [first, first]
