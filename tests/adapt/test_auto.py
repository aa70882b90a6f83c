"""``degree = "auto"``: what it chooses, and that the guarantees and the files go along."""

import json
import math

import numpy as np
import pytest
import pyvista
from support import ROOT, assert_same_numbers, column, on_ranks, run
from test_restart import solve

import dgapost
from dgapost import InputError, catalogue
from dgapost.cli import main
from dgapost.mesh.domain import layout_of

AUTO = "method.degree=auto"
STANDARD = ROOT / "demos" / "standard"


def assert_bounds_hold(step):
    """The true error is integrated to about 1e-4 of itself."""
    assert column(step, "guaranteed").all()
    assert (column(step, "error") <= 1.001 * column(step, "estimate")).all()
    assert (column(step, "lower_bound") <= 1.001 * column(step, "error")).all()


@pytest.mark.long
@pytest.mark.parametrize("name", ["sipg", "conforming"])
def test_the_error_at_a_corner_falls_exponentially(name):
    step = run("l_shape", AUTO, f"method.name={name}", "adapt.tolerance=1e-6")
    assert (step.status, step.level < 9, step.dofs < 16_000) == ("converged", True, True)
    assert_bounds_hold(step)
    roots, digits = np.cbrt(column(step, "dofs")), -np.log10(column(step, "error"))
    rates = (digits[2:] - digits[0]) / (roots[2:] - roots[0])
    assert rates.min() > 0.2 and rates[-1] > 0.7 * rates[0]
    # Tiny cells at the corner, and high degrees far from it.
    layout, degrees = layout_of(step.domain), step.degrees.x.array
    distances = np.linalg.norm(layout.centre, axis=1)
    assert distances.min() < 1e-6
    assert degrees.min() < 6 <= degrees[distances > 0.1].mean()


@pytest.mark.long
@pytest.mark.parametrize(
    "equation", ["diffusion = 0.02, velocity = [2, 1]", "diffusion = 1e-4, reaction = 1"]
)
def test_cells_that_are_cut_in_a_layer_keep_the_degree_that_they_need(equation):
    """Such cells look singular, and the parts of a singular cell would get low degrees."""
    step = run(
        "boundary_layer", f"equation={{{equation}, source = 1}}", AUTO, "adapt.tolerance=5e-4"
    )
    assert (step.status, step.dofs < 40_000) == ("converged", True)
    assert (np.diff(column(step, "estimate")) < 0).all()


SMOOTH = "l_shape_load", "boundary={}", "equation={exact = 'sin(3*x) * exp(x)'}"
CLOSED_FORMS = {
    "1D": (*SMOOTH, "mesh.shape=unit_interval", "adapt.tolerance=1e-9"),
    "quadrilaterals": (*SMOOTH, "mesh.cell=quadrilateral", "adapt.tolerance=1e-3"),
    "layers": ("boundary_layer", "adapt.tolerance=1e-3"),
    "flux": ("l_shape", "estimator.name=flux", "adapt.tolerance=1e-3"),
    "nipg": ("l_shape", "method.name=nipg", "adapt.tolerance=1e-3"),
    "contrast": ("kellogg", "adapt.tolerance=0.05"),
    "3D": (*SMOOTH, "mesh={shape = 'unit_cube', n = 1}", "adapt.tolerance=1e-2"),
}


@pytest.mark.long
@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_each_level_is_bounded(case):
    step = run(*CLOSED_FORMS[case], AUTO)
    assert (step.status, 0 < step.level < 9) == ("converged", True)
    assert column(step, "guaranteed").all()
    assert (column(step, "error") <= 1.001 * column(step, "estimate")).all()


GOALS = {
    "points and Robin data": (STANDARD / "nafems_t4.toml", "edge", 18.2538, 5e-5),
    "revolution": (STANDARD / "nafems_cylinder.toml", "probe", 332.97051, 5e-6),
    "contact": (STANDARD / "contact.toml", "flow", 1 / 3, 1e-12),
    "curves": (STANDARD / "coax_round.toml", "capacitance", 2 * math.pi / math.log(3.5), 1e-12),
    "point source": ("well", "drawdown", 0.07016086, 5e-9),
    "infinite energy": ("lid_plate", "average", 25, 1e-12),
}


@pytest.mark.long
@pytest.mark.parametrize("case", GOALS)
def test_goals_hold_their_known_values(case):
    source, name, truth, rounding = GOALS[case]
    step = run(source, AUTO)
    assert (step.status, step.goals[name].guaranteed) == ("converged", True)
    for level in step.history:
        found = level["goals"][name]
        assert found["lower"] - rounding <= truth <= found["upper"] + rounding


@pytest.mark.long
def test_without_a_tolerance_the_unknowns_grow_steadily_to_their_limit():
    step = run("l_shape", AUTO, "adapt.max_dofs=2500")
    dofs = column(step, "dofs")
    assert (step.status, dofs[-1] < 4000) == ("max_dofs", True)
    assert (dofs[1:] / dofs[:-1]).max() < 2.5
    assert (np.diff(column(step, "error")) < 0).all()
    assert_bounds_hold(step)


RUNS = {
    "energy": ("l_shape", "adapt.tolerance=2e-3"),
    "two cells": ("l_shape_load", "mesh={shape = 'unit_square', n = 1}", "adapt.tolerance=1e-3"),
    "goal": ("l_shape_load", "method.name=conforming", "goal.weight=1", "adapt.tolerance=1e-6"),
}


def histories():
    return [run(*case, AUTO).history for case in RUNS.values()]


def assert_same_choices(one, other):
    assert_same_numbers(one, other)
    for key in "dofs", "degrees":
        assert [level[key] for level in one] == [level[key] for level in other]


@pytest.mark.long
@pytest.mark.parametrize("ranks", [2, 3])
def test_all_ranks_make_the_same_choices(ranks):
    for serial, parallel in zip(histories(), on_ranks(ranks, histories)):
        assert len(serial) > 1
        assert_same_choices(serial, parallel)


def solve_all(folder, levels):
    for key, case in RUNS.items():
        solve(folder / key, *case, AUTO, f"adapt.max_levels={levels}", flag="--resume")


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 3])
def test_a_resumed_run_ends_as_the_unbroken_one(tmp_path, ranks):
    for count, levels in (1, 1), (ranks, 2), (1, 20):
        on_ranks(count, solve_all, tmp_path, levels)
    for key, whole in zip(RUNS, histories()):
        assert_same_choices(whole, dgapost.load_result(tmp_path / key).history)


def test_a_saved_step_keeps_its_smoothness_under_the_released_name(tmp_path):
    step = run("l_shape", AUTO, "adapt.max_levels=1")
    dgapost.save(step, tmp_path, report=False)
    (index,) = tmp_path.glob("checkpoint/*/index.json")
    assert "outlook" in json.loads(index.read_text())["functions"]
    loaded = dgapost.load_result(tmp_path)
    assert np.array_equal(np.sort(loaded._smoothness.x.array), np.sort(step._smoothness.x.array))


@pytest.mark.long
def test_the_files_and_the_page_carry_the_degrees(tmp_path):
    step = run(*RUNS["energy"], AUTO)
    dgapost.save(step, tmp_path)
    degrees = sorted(step.degrees.x.array)
    assert degrees[0] < degrees[-1]
    assert sorted(dgapost.load_result(tmp_path).degrees.x.array) == degrees
    assert sorted(pyvista.read(tmp_path / "solution.pvtu").cell_data["degree"]) == degrees
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["levels"][-1]["degrees"] == [degrees[0], degrees[-1]]
    assert result["settings"]["method"]["degree"] == "auto"
    assert (tmp_path / "pictures" / "degrees.png").stat().st_size > 1000


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("method.name=bsdg", "bsdg"),
        ("method.penalty=10", "method.penalty"),
        ("method.quadrature_degree=4", "method.quadrature_degree"),
        ("method.projected_data=true", "method.projected_data"),
        ("estimator={name = 'flux', flux_degree = 1}", "estimator.flux_degree"),
        ("adapt.coarsen=0.1", "adapt.coarsen"),
        ("adapt.refinement=hanging", "hanging"),
        ("method.degree=automatic", '"auto"'),
    ],
)
def test_settings_that_need_one_degree_are_refused_by_name(setting, cause):
    with pytest.raises(InputError, match=cause):
        run("l_shape_load", AUTO, setting)


@pytest.mark.parametrize(
    ("settings", "suggested"),
    [
        ((), True),
        ((AUTO,), False),
        (("adapt.coarsen=0.1",), False),
        (("adapt.tolerance=9",), False),
    ],
)
def test_a_run_of_one_degree_that_falls_short_suggests_it(tmp_path, capsys, settings, suggested):
    solve(tmp_path, "l_shape_load", "adapt={tolerance = 1e-9, max_levels = 1}", *settings)
    assert ('Try method.degree = "auto"' in "".join(capsys.readouterr())) == suggested


@pytest.mark.parametrize("name", catalogue.names())
def test_each_new_file_loads(tmp_path, capsys, name):
    assert main(["new", name]) == 0
    (tmp_path / "new.toml").write_text(capsys.readouterr().out)
    degree = dgapost.load(tmp_path / "new.toml")["method"].degree
    assert degree == "auto" or name not in ("l_shape", "l_shape_load", "well", "kellogg")
