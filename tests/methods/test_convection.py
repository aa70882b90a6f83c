import numpy as np
import pytest
from support import assert_same_numbers, column, measures, on_ranks, once, run, slope

import dgapost
from dgapost import Dirichlet, Method, Neumann, Problem
from dgapost.mesh.domain import layout_of


@pytest.mark.long
@pytest.mark.parametrize("eps", [1, 1e-4, 1e-8, 0])
def test_convergence_with_a_compressible_flow(eps):
    problem = Problem(
        diffusion=eps, velocity=["1 + x*y", "sin(x)"], reaction=1, exact="sin(3*x + y)"
    )
    errors = [
        once(problem, dgapost.shape("unit_square", n), method=Method("sipg", 2)).l2_error()
        for n in (8, 16)
    ]
    assert slope([8, 16], errors) < -2.5


def test_without_diffusion_only_the_inflow_data_count():
    def solve(outflow):
        boundary = {"left": Dirichlet("y"), "default": outflow}
        return once(
            Problem(diffusion=0, velocity=[1, 0], boundary=boundary),
            dgapost.shape("unit_square", 3),
        )

    assert solve(Dirichlet(99)).integral == pytest.approx(0.5)
    assert solve(Neumann(0)).integral == pytest.approx(0.5)
    with pytest.raises(dgapost.InputError, match="inflow"):
        boundary = {"right": Dirichlet(0), "default": Neumann(0)}
        once(
            Problem(diffusion=0, velocity=[1, 0], boundary=boundary),
            dgapost.shape("unit_square", 3),
        )


@pytest.mark.long
@pytest.mark.parametrize("eps", [1, 1e-2, 1e-4, 0])
def test_example_1_has_the_checked_effectivities(eps):
    effectivity = column(run("ghm_1", f"parameters.eps={eps}"), "effectivity")
    assert 0.9 < effectivity.min() < effectivity.max() < 3.6
    if eps != 1e-4:
        assert effectivity[-1] == pytest.approx(3.46 if eps else 1, rel=0.02)


@pytest.mark.parametrize("theorem", ["4.2", "4.3"])
def test_reversing_the_flow_mirrors_everything(theorem):
    steps = [
        once(
            Problem(diffusion=1e-3, velocity=b, reaction=2, source=f"exp({x})"),
            dgapost.shape("unit_interval", 8),
            estimator=dgapost.Estimator("vanishing-viscosity", theorem=theorem),
        )
        for b, x in ((3, "x"), (-3, "1 - x"))
    ]
    assert steps[0].estimate.parts == pytest.approx(steps[1].estimate.parts)
    assert steps[0].notes == ()


@pytest.mark.parametrize("b", [2, -2])
def test_the_reconstruction_of_definition_3_1(b):
    # Without diffusion and reaction, (3.2) says that b u^' is the projection of f: here f itself.
    problem = Problem(diffusion=0, velocity=b, exact="1 + x^3")
    step = once(problem, dgapost.shape("unit_interval", 3), method=Method("sipg", 2))
    reconstruction = step.upwind_reconstruction()
    x = reconstruction.function_space.tabulate_dof_coordinates()[:, 0]
    assert reconstruction.x.array == pytest.approx(1 + x**3)
    assert step.l2_error() > 1e-4


def test_the_theorems_refuse_what_they_do_not_cover():
    with pytest.raises(dgapost.InputError, match="c > 0"):
        run("ghm_3", "estimator.theorem=4.2")
    with pytest.raises(dgapost.InputError, match="eps > 0"):
        run("ghm_1", "parameters.eps=3")
    with pytest.raises(dgapost.InputError, match="needs diffusion"):
        run("ghm_1", "parameters.eps=0", "estimator.name=flux")
    with pytest.raises(dgapost.InputError, match="does not apply"):
        run("ghm_1", "estimator.flux_degree=1")
    assert "one dimension only" in run("ghm_4", "adapt.max_levels=1").notes[0]


@pytest.mark.long
def test_schoetzau_zhu_is_robust_in_the_augmented_norm_only():
    steps = [
        run(
            "ghm_1",
            f"parameters.eps={eps}",
            "estimator.name=schoetzau-zhu",
            "mesh.n=64",
            "adapt.max_levels=1",
        )
        for eps in (1, 1e-2, 1e-4, 1e-6, 1e-8)
    ]
    robust = [
        s.estimate.total / s.estimate.quantities["approximate_augmented_error"] for s in steps
    ]
    # The ratio settles as eps vanishes, and is at its largest where diffusion dominates.
    assert robust[-1] == pytest.approx(robust[-2], rel=0.05)
    assert max(robust) == robust[0]
    assert steps[-1].effectivity > 3 * steps[0].effectivity


@pytest.mark.long
def test_the_data_term_falls_faster_than_the_estimate():
    last = run("esv", "estimator.name=schoetzau-zhu", "mesh.n=32", "adapt.max_levels=2")
    coarse, fine = (level["parts"] for level in last.history)
    assert coarse["data"] / fine["data"] == pytest.approx(8, rel=0.15)


def histories():
    names = "flux", "flux-augmented", "schoetzau-zhu", "vanishing-viscosity"
    settings = "adapt.max_levels=3", "adapt.marking=doerfler"
    found = [run("esv", f"estimator.name={name}", *settings).history for name in names]
    found += [
        run(name, "estimator.name=flux", *settings).history
        for name in ("hemker", "ghm_2", "l_shape")
    ]
    boundary = {"left": Dirichlet("exact"), "top": Dirichlet("exact"), "default": Neumann("exact")}
    cube = once(
        Problem(exact="sin(x + 2*y + z)", boundary=boundary),
        dgapost.shape("unit_cube", 2),
        estimator="flux",
    )
    # A preconditioner that does not depend on the partition, stopped early.
    loose = {
        "pc_type": "jacobi",
        "ksp_type": "richardson",
        "ksp_richardson_scale": 0.5,
        "ksp_rtol": 0.1,
    }
    inexact = once(
        Problem(source=1), dgapost.shape("unit_square", 4), estimator="flux", solver=loose
    )
    assert inexact.estimate.quantities["algebraic"] > 0.01
    return [*found, cube.history, inexact.history]


@pytest.mark.long
@pytest.mark.parametrize("ranks", [2, 3])
def test_each_estimator_is_the_same_on_any_ranks(ranks):
    for serial, parallel in zip(histories(), on_ranks(ranks, histories)):
        assert_same_numbers(serial, parallel)
        assert serial[-1]["boundary_flux"] == pytest.approx(parallel[-1]["boundary_flux"], abs=1e-9)


def test_hemkers_circle_stays_round():
    domain = dgapost.load("hemker")["domain"]
    for _ in range(4):
        layout = layout_of(domain)
        domain = dgapost.refine(domain, np.flatnonzero(np.hypot(*layout.centre.T) < 1.5))
    sizes = measures(dgapost.refine(domain))
    assert sizes["boundary circle"] == pytest.approx(2 * np.pi, rel=1e-13)
    assert sizes["volume"] == pytest.approx(72 - np.pi, rel=1e-13)
    with pytest.raises(dgapost.InputError, match="not on the curve"):
        dgapost.load("hemker", "mesh.curves.circle=x^2 + y^2 - 2")
