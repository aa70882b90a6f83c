"""``degree = "auto"`` for nonlinear problems and systems, against closed forms."""

import json
from dataclasses import replace

import numpy as np
import pytest
import ufl
from cut_meshes import halves
from support import assert_same_numbers, column, on_ranks
from test_restart import solve

import dgapost
from dgapost import Adapt, Contact, Dirichlet, Equation, Goal, Method, Problem
from dgapost.adapt import selection
from dgapost.adapt.parts import Degrees, Plan
from dgapost.mesh.domain import layout_of

pytestmark = pytest.mark.long
METHODS = ["sipg", "conforming"]

FRONT = Equation(
    shape=(2,),
    diffusive_flux=lambda x, u, du: (1 + u[0] ** 2) * du,
    exact=lambda x: [ufl.atan(20 * (x[0] - 0.4)), ufl.exp(x[0])],
)
MEAN_OF_FRONT = 0.6 * np.arctan(12) - 0.4 * np.arctan(8) - np.log(145 / 65) / 40

CUBIC = """
[mesh]
shape = "unit_interval"
n = 2
[equation]
reaction = "u^2"
exact = "atan(20*(x - 0.4))"
[method]
degree = "auto"
[adapt]
tolerance = 1e-6
"""


def varies(step):
    return any(low < high for low, high in column(step, "degrees"))


def front(name, degree, **others):
    method = Method(name, degree)
    return dgapost.solve(FRONT, dgapost.shape("unit_interval", 4), method=method, **others)


@pytest.mark.parametrize("name", METHODS)
def test_a_smooth_system_needs_fewer_unknowns_than_at_one_degree(name):
    auto, fixed = (front(name, degree, adapt=Adapt(tolerance=1e-7)) for degree in ("auto", 4))
    assert (auto.status, varies(auto), auto.notes) == ("converged", True, ())
    assert auto.dofs < fixed.dofs / 2
    assert 1 < column(auto, "effectivity").min() <= column(auto, "effectivity").max() < 10


def test_a_goal_of_a_system():
    goals = {"mean": Goal(mean="default", component=0)}
    step = front("sipg", "auto", goals=goals, adapt=Adapt(tolerance=1e-7))
    assert (step.status, varies(step)) == ("converged", True)
    assert step.dofs == 2 * (step.degrees.x.array + 1).sum()
    for goals in column(step, "goals"):
        assert goals["mean"]["lower"] < MEAN_OF_FRONT < goals["mean"]["upper"]


def corner(x):
    angle = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * np.pi / 4
    return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * ufl.sin(2 * angle / 3)


def test_a_cubic_reaction_keeps_its_guarantee_at_a_corner():
    problem = Problem(reaction="u^2", source=lambda x: corner(x) ** 3, exact=corner)
    settings = {"method": Method(degree="auto"), "adapt": Adapt(tolerance=3e-2)}
    step = dgapost.solve(problem, dgapost.shape("l_shape", 1), **settings)
    assert (step.status, varies(step)) == ("converged", True)
    for level in step.history:
        assert level["guaranteed"]
        assert level["lower_bound"] <= level["error"] <= level["estimate"] < 2 * level["error"]


def with_degrees(problem, domain, name, degrees, solver=None):
    """Solve one level of the first top degree, on which ``degrees`` of the centres has each's."""
    case = {"problem": problem, "domain": domain, "method": Method(name, "auto")}
    case |= {"adapt": Adapt(), "solver": solver or {}}
    pipeline, plan = selection.pipeline_of(case, "residual")
    layout = layout_of(domain)
    cells = degrees(layout.centre[: layout.owned].T)
    return pipeline.step(Plan(domain, Degrees(plan.degrees.top, cells)))


def stress(x, u, du):
    return du + du.T + ufl.tr(du) * ufl.Identity(2)


def plates():
    """The displacement has the degree 3 on the right, and 2 on the left."""

    def exact(x):
        cubic = ufl.conditional(ufl.gt(x[0], 0.5), (x[0] - 0.5) ** 3, 0)
        return [x[0] * x[1] + cubic, x[1] ** 2 - x[0]]

    equation = Equation(shape=(2,), diffusive_flux=stress, exact=exact)
    domain = dgapost.shape("unit_square", 4)
    steps = [
        with_degrees(equation, domain, name, lambda x: 2 + (x[0] > 0.5), {"pc_type": solver})
        for name in METHODS
        for solver in ("lu", "mg")
    ]
    return [(step.dofs, step.error, step._solution.solver["iterations"]) for step in steps]


def test_a_solution_within_the_space_is_found_by_either_solver():
    dofs, errors, iterations = zip(*on_ranks(2, plates))
    # 25 vertices, 56 edges, of which 30 touch the right half, and the 16 cells there.
    assert dofs == (2 * 16 * (6 + 10),) * 2 + (2 * (25 + 56 + 30 + 16),) * 2
    assert max(errors) < 1e-7
    assert max(iterations) < 50


@pytest.mark.parametrize("name", METHODS)
def test_a_lower_degree_on_all_cells_is_the_method_of_that_degree(name):
    """So the penalty and the estimator have the cell's own degree."""
    boundary = {"left": Dirichlet(1), "right": Dirichlet(0), "mid": Contact(3)}
    problem = Problem(diffusion=2, reaction="u", source="9*x", boundary=boundary)
    domain = halves(1, 4)
    cut = with_degrees(problem, domain, name, lambda x: np.full(x.shape[1], 2))
    settings = {"estimator": "residual", "adapt": Adapt(max_levels=1)}
    plain = dgapost.solve(problem, domain, method=Method(name, 2), **settings)
    points = np.linspace(0.01, 0.99, 10)
    assert cut.dofs == plain.dofs
    assert cut.evaluate(points) == pytest.approx(plain.evaluate(points), abs=1e-10)
    assert cut.estimate.parts == pytest.approx(plain.estimate.parts, rel=1e-6, abs=1e-10)
    assert cut.boundary_flux == pytest.approx(plain.boundary_flux, rel=1e-8)


def run_on(source, folder, levels):
    return solve(folder, source, f"adapt.max_levels={levels}", flag="--resume")


@pytest.fixture
def cubic(tmp_path):
    (tmp_path / "cubic.toml").write_text(CUBIC)
    return tmp_path / "cubic.toml"


def test_a_run_that_resumes_on_other_ranks_makes_the_same_choices(cubic, tmp_path):
    whole = dgapost.solve(**dgapost.load(cubic, "adapt.max_levels=3"))
    for ranks, levels in (1, 1), (2, 2), (1, 3):
        on_ranks(ranks, run_on, cubic, tmp_path / "parts", levels)
    parts = dgapost.load_result(tmp_path / "parts")
    assert varies(whole)
    assert_same_numbers(whole.history, parts.history)
    assert column(whole, "dofs").tolist() == column(parts, "dofs").tolist()


def test_a_checkpoint_without_degrees_resumes(cubic, tmp_path, monkeypatch):
    """Earlier releases took the degree 4 for "auto", on all cells."""
    law = selection._law
    with monkeypatch.context() as patch:
        patch.setattr(selection, "_law", lambda run: law(replace(run, method=Method("sipg", 4))))
        run_on(cubic, tmp_path / "old", 2)
    assert dgapost.load_result(tmp_path / "old").degrees is None
    assert run_on(cubic, tmp_path / "old", 20) == 0
    last = json.loads((tmp_path / "old" / "result.json").read_text())["levels"][-1]
    assert (last["guaranteed"], last["degrees"][1]) == (True, 7)
    assert last["error"] <= last["estimate"] <= 1e-6
