import dolfinx
import numpy as np
import pytest
import ufl
from support import assert_same_numbers, on_ranks

import dgapost


def interpolate(domain, previous):
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 3, (2,))))
    u.interpolate(lambda x: np.array([x[0] ** 3, x[0] * x[1]]))
    return u


def parts(domain, u):
    w = ufl.TestFunction(dolfinx.fem.functionspace(domain.mesh, ("DG", 0)))
    return {"first": u[0] * w * ufl.dx, "second": dgapost.assemble_indicators(u[1] * w * ufl.dx)}


def history(folder):
    adapt = dgapost.Adapt(max_levels=3)
    *_, last = dgapost.iterate_with(
        interpolate, parts, dgapost.shape("unit_square", 1), adapt=adapt
    )
    dgapost.save(last, folder, report=False)
    return last.history


@pytest.mark.long
def test_a_vector_problem_runs_and_is_saved_alike_on_any_ranks(tmp_path):
    serial = history(tmp_path / "serial")
    assert serial[-1]["parts"] == pytest.approx({"first": 0.5, "second": 0.5})
    assert serial[-1]["estimate"] == pytest.approx(0.5**0.5)
    assert serial[0]["dofs"] == 32
    assert not serial[-1]["guaranteed"]
    assert_same_numbers(serial, on_ranks(3, history, tmp_path / "parallel"))
    x, y = np.random.default_rng(0).random((2, 20))
    values = dgapost.load_result(tmp_path / "parallel").evaluate(np.column_stack([x, y]))
    assert values == pytest.approx(np.column_stack([x**3, x * y]))


@pytest.mark.parametrize(
    ("solve", "estimate", "message"),
    [
        (
            lambda domain, old: old.solution if old else interpolate(domain, old),
            parts,
            "solve must",
        ),
        (interpolate, lambda domain, u: np.ones(8), "estimate must"),
        (interpolate, lambda domain, u: u, "scalar DG0"),
        (interpolate, lambda domain, u: -parts(domain, u)["first"], "not negative"),
    ],
)
def test_wrong_results_of_the_stages_are_named(solve, estimate, message):
    with pytest.raises(dgapost.InputError, match=message):
        list(dgapost.iterate_with(solve, estimate, dgapost.shape("unit_square", 2)))
