"""Theorem 3.3 of Ern, Stephansen and Vohralik: the bound in the augmented norm, term by term."""

import json

import numpy as np
import pytest
from fine_norms import Norms, function_of
from random_problems import draw
from support import assert_same_numbers, on_ranks, once, run

import dgapost
from dgapost import Dirichlet, Estimator, Neumann, Problem, Robin
from dgapost.cli import main

NAME = "flux-augmented"
BOTH = {"augmented_estimate": True, "energy_estimate": True}


def third_term(estimate):
    return estimate.quantities["augmented_estimate"] - 2 * estimate.quantities["energy_estimate"]


def assert_each_step(estimate, norms):
    """Check the three inequalities of the proof, and return the effectivity."""
    assert estimate.guarantees == BOTH
    assert not estimate.guaranteed
    assert estimate.quantities["energy_estimate"] >= norms.energy()
    # In 1D without convection the two are equal, so round-off decides which is the larger.
    assert third_term(estimate) >= (1 - 1e-13) * norms.whole_form()
    effectivity = estimate.quantities["augmented_estimate"] / norms.augmented()
    assert effectivity >= 1
    return effectivity


def thin(left=0, right=0, **data):
    """A problem in 1D with so little diffusion that m_T and m_F are sharp."""
    boundary = {"left": Dirichlet(left), "right": Dirichlet(right)}
    return Problem(**{"diffusion": 1e-9, "reaction": 1, "boundary": boundary} | data)


def square(right, **data):
    return Problem(boundary={"right": right, "default": Dirichlet(0)}, **data)


# For each term, a problem and a u_h for which the other terms vanish, or nearly so.
CARRIED = {
    "residual": (thin(velocity=[1], source="x*(1 - x)*(x - 0.5)"), "0"),
    "convection": (thin(0, 1, velocity=["1 + x^2"], reaction=100, source="2 + (100 - 2*x)*x"), "x"),
    "upwinding": (thin(velocity=[1], source=2), "1"),
    "outflow_jump": (thin(1, 0, velocity=[1], source=1.5), "1"),
    "inflow_jump": (thin(0, 1, velocity=[1], source=3), "1"),
    "missed_in_cells": (thin(1, 1, reaction="20 + sin(10*pi*x)", source=20), "1"),
    "missed_of_B_D": (thin(0, 1, velocity=["exp(50*(x - 1))"], reaction=1e4, source=-1), "0"),
    "neumann": (square(Neumann("y - 0.5")), "0"),
    "missed_of_neumann": (square(Neumann("cos(8*pi*y)")), "0"),
    "dirichlet": (square(Dirichlet("y*(1 - y)"), diffusion=1e-9, velocity=[1, 0], reaction=1), "0"),
}


@pytest.mark.long
@pytest.mark.parametrize("term", CARRIED)
def test_a_term_that_carries_the_supremum(term):
    problem, formula = CARRIED[term]
    sharp = "left" in problem.boundary
    domain, degree = dgapost.shape("unit_interval" if sharp else "unit_square", 1), 12 + 48 * sharp
    u_h = function_of(domain, 1, lambda x, _: eval(formula, {"x": x[0]}) + 0 * x[0])
    estimate = dgapost.estimate(problem, domain, u_h, estimator=NAME)
    supremum = Norms(problem, domain, u_h, degree, 4 * degree).whole_form()
    assert estimate.guarantees == BOTH
    assert third_term(estimate) >= supremum
    if sharp:
        assert third_term(estimate) < 1.5 * supremum


def test_the_diffusive_flux_and_the_factor_2():
    """Without convection the norm is the energy, so the step to check is Lemma 4.2's."""
    problem, estimator = Problem(exact="x*(1 - x)"), Estimator(NAME, flux_degree=1)
    step = once(problem, dgapost.shape("unit_interval", 4), estimator=estimator)
    norms = Norms(problem, step.domain, step.solution)
    assert step.estimate.quantities["augmented_estimate"] >= 2 * norms.energy() + norms.whole_form()
    assert_each_step(step.estimate, norms)


def test_the_energy_estimate_covers_an_inexact_solve():
    """The residual of 0 is constant, so its means carry the whole error."""
    problem, domain = Problem(exact="x*(1 - x)"), dgapost.shape("unit_interval", 4)
    u_h = function_of(domain, 1, lambda x, _: 0 * x[0])
    estimate = dgapost.estimate(problem, domain, u_h, estimator=NAME)
    assert_each_step(estimate, Norms(problem, domain, u_h))


@pytest.mark.long
@pytest.mark.parametrize("eps", [1, 1e-2, 1e-4, 1e-6])
def test_the_bound_holds_on_the_layer_of_section_5(eps):
    for n in 4, 8:
        case = dgapost.load("esv", f"parameters.eps={eps}", f"mesh.n={n}", "adapt.max_levels=1")
        step = dgapost.solve(**case | {"estimator": NAME})
        assert_each_step(step.estimate, Norms(case["problem"], step.domain, step.solution))
        quantities, parts = step.estimate.quantities, step.estimate.parts
        assert step.estimate.total == pytest.approx(
            quantities["augmented_estimate"] + parts["jump_seminorm"]
        )
    assert quantities["energy_estimate"] == pytest.approx(dgapost.solve(**case).estimate.total)


def test_the_fine_space_is_fine_enough():
    case = dgapost.load("esv", "parameters.eps=1e-4", "mesh.n=4", "adapt.max_levels=1")
    step = dgapost.solve(**case)
    usual, finer = (Norms(case["problem"], step.domain, step.solution, p) for p in (None, 14))
    assert usual.energy() == pytest.approx(step.error, rel=1e-3)
    assert finer.augmented() == pytest.approx(usual.augmented(), rel=0.01)


def seeded(seed):
    """Try a solve that may be inexact, on a mesh that may hang, and then a disturbed function."""
    case, random = draw(seed), np.random.default_rng(seed)
    case["estimator"] = Estimator(NAME, flux_degree=case["estimator"].flux_degree)
    if seed % 3 == 1 and seed % 2:
        case |= {"domain": dgapost.refine(case["domain"], [0, 3], hanging=True), "solver": {}}
    step, problem = dgapost.solve(**case), case["problem"]
    if not step.estimate.guarantees["augmented_estimate"]:
        assert any("coefficient + b . n / 2" in note for note in step.notes)
        return 0
    assert_each_step(step.estimate, Norms(problem, step.domain, step.solution))
    u_h = step.solution.copy()
    u_h.x.array[:] += random.normal(size=len(u_h.x.array))
    settings = {key: case[key] for key in ("method", "estimator")}
    estimate = dgapost.estimate(problem, step.domain, u_h, **settings)
    assert_each_step(estimate, Norms(problem, step.domain, u_h))
    return 1


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 3, 19])
def test_seeded_problems(seed):
    assert seeded(seed)


@pytest.mark.long
def test_more_seeded_problems():
    seeds = [seed for seed in range(36, 81) if seed % 3 < 2 or seed % 18 == 2]
    assert sum(map(seeded, seeds)) >= 0.75 * len(seeds)


ROUGH = Problem(
    diffusion="1e-3 * (2 + sin(9*x))",
    velocity=["2 + sin(25*y)", "cos(20*x) + y^2"],
    reaction="3 + cos(30*x*y)",
    source="sin(40*x)",
    boundary={
        "right": Neumann("cos(20*y)"),
        "top": Robin(coefficient="1 + exp(x)", value="sin(15*x)"),
        "default": Dirichlet("sin(12*y + 7*x)"),
    },
)


def rough():
    loose = {"pc_type": "jacobi", "ksp_type": "gmres", "ksp_rtol": 0.1}
    steps = [
        once(ROUGH, dgapost.shape("unit_square", n), estimator=NAME, solver=loose) for n in (1, 3)
    ]
    return [step.history[0] for step in steps]


@pytest.mark.long
def test_data_that_the_mesh_does_not_resolve():
    step = once(ROUGH, dgapost.shape("unit_square", 3), estimator=NAME)
    assert_each_step(step.estimate, Norms(ROUGH, step.domain, step.solution, 10, 40))


@pytest.mark.long
def test_the_bound_is_the_same_on_any_ranks():
    serial, parallel = rough(), on_ranks(3, rough)
    assert_same_numbers(serial, parallel)
    assert [level["guarantees"] for level in parallel] == [BOTH, BOTH]


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (square(Dirichlet(1), velocity=[1, 0]), "Dirichlet data seem to jump"),
        (square(Neumann(0), velocity=[-1, 0], source=1), "b . n / 2 is negative"),
        (Problem(velocity=["where(x < 0.4, 2, 1)", 0], source=1), "velocity jumps"),
    ],
    ids=["jump", "inflow", "velocity"],
)
def test_a_failed_hypothesis_takes_the_guarantees_away(problem, reason):
    step = once(problem, dgapost.shape("unit_square", 2), estimator=NAME)
    assert step.estimate.guarantees == dict.fromkeys(BOTH, False)
    assert any("not guaranteed" in note and reason in note for note in step.notes)


def test_other_estimators_have_no_such_bounds():
    assert run("esv", "mesh.n=2", "adapt.max_levels=1").estimate.guarantees == {}


@pytest.mark.long
@pytest.mark.parametrize("proven", [True, False])
def test_the_terminal_the_files_and_the_report_show_the_bound(
    tmp_path, capsys, proven, monkeypatch
):
    monkeypatch.setattr("dgapost.report.page._figures", lambda *_: ())
    settings = [f"estimator.name={NAME}", "mesh.n=2", "adapt.max_levels=1"]
    settings += [] if proven else ["boundary.left.dirichlet=1"]
    assert main(["solve", "esv", "--out", str(tmp_path), *(f"--set={s}" for s in settings)]) == 0
    (level,) = json.loads((tmp_path / "result.json").read_text())["levels"]
    assert (level["guaranteed"], level["guarantees"]) == (False, dict.fromkeys(BOTH, proven))
    assert dgapost.load_result(tmp_path).estimate.guarantees == level["guarantees"]
    assert "guarantees.augmented_estimate" in (tmp_path / "history.csv").read_text()

    terminal, page = capsys.readouterr().out, (tmp_path / "report.html").read_text()
    claim = "The error in the augmented norm is " + ("at most " if proven else "estimated at ")
    for text in terminal, page:
        shown = float(text.split(claim)[1].split(",")[0])
        assert 1 <= shown / level["quantities"]["augmented_estimate"] < 1.001
    assert terminal.splitlines()[2].split()[-1] == (f"{shown:.3e}" if proven else "none")
    assert ("Not guaranteed." in page) != proven
