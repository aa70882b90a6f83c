"""Multigrid on flat cells and under strong anisotropy."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
from support import MESHES, on_ranks, once

import dgapost
from dgapost import Dirichlet, Method, Neumann, Problem
from dgapost.methods import multigrid, schwarz, solvers
from dgapost.methods.metric import Metric
from dgapost.methods.scheme import create_scheme
from dgapost.problem.model import Model
from dgapost.reconstruction import galerkin, multipliers

AQUIFER = MESHES.parent / "cases" / "input" / "thin_aquifer_multigrid" / "problem.toml"
TURNED = [[0.75 + 0.25e-4, 0.9999 * 0.75**0.5 / 2], [0.9999 * 0.75**0.5 / 2, 0.25 + 0.75e-4]]
CASES = {
    "strip": ({"name": "unit_square", "n": 32}, [1, 1e-3], 1),
    "unstructured": ({"name": "unit_square", "n": 24, "unstructured": True}, [1, 1e-2], 1),
    "quadrilaterals": ({"name": "unit_square", "n": 32, "cell": "quadrilateral"}, [1, 1e-3], 1),
    "turned": ({"name": "unit_square", "n": 32}, [1, 1], TURNED),
    "slab": ({"name": "unit_cube", "n": 6}, [1, 1, 5e-3], 1),
    "layers": ({"name": "unit_cube", "n": 6}, [1, 1, 1], np.diag([1, 1, 1e-4])),
}
SCHEMES = [(name, degree) for name in ("sipg", "conforming") for degree in (1, 2)]


def stretched(domain, scale):
    mesh = domain.mesh
    mesh.geometry.x[:, : len(scale)] *= scale
    return dgapost.from_dolfinx(mesh, None, domain.facet_tags(), boundaries={"left": 1})


def bound(case, method, **more):
    shape, scale, diffusion = CASES[case]
    problem = Problem(
        diffusion=diffusion,
        source="1 + x",
        boundary={"left": Dirichlet(1), "default": Neumann()},
        **more,
    )
    domain = stretched(dgapost.shape(**shape), scale)
    scheme = create_scheme(method, Model(problem, domain))
    return scheme, scheme.model.bind(domain)


def compared(case, name, degree, more=None):
    """Return the iterations, with small boxes, and the distance to the direct solution."""
    scheme, level = bound(case, Method(name, degree), **more or {})
    values = []
    for solver in ("lu", "mg"):
        with mock.patch.object(schwarz, "BOX", 200):
            solution = scheme.solve(level, solvers.Request({"pc_type": solver}))
        values.append(solution.level.values[scheme.u])
    distance = np.abs(values[0] - values[1]).max() / np.abs(values[0]).max()
    return solution.solver["iterations"], max(level.comm.allgather(distance))


def with_varying_degrees():
    """Return the iterations of multigrid, and the errors' bounds by it and by a factorisation."""
    shape, scale, _ = CASES["slab"]
    problem = Problem(source="1 + x", boundary={"left": Dirichlet(1), "default": Neumann()})
    domain = stretched(dgapost.shape(**shape), scale)
    with mock.patch.object(schwarz, "BOX", 400):
        steps = [
            once(problem, domain, method=Method("auto"), solver={"pc_type": solver})
            for solver in ("mg", "lu")
        ]
    return steps[0].history[-1]["solver"]["iterations"], [step.estimate.total for step in steps]


@pytest.mark.long
def test_the_hp_method_has_a_cycle_for_flat_cells():
    iterations, (by_multigrid, direct) = on_ranks(2, with_varying_degrees)
    assert 1 < iterations < 50
    assert by_multigrid == pytest.approx(direct, rel=1e-5)


def all_compared(cases):
    return {(case, *scheme): compared(case, *scheme) for case in cases for scheme in SCHEMES}


@pytest.mark.parametrize(
    ("ranks", "cases"),
    [
        (1, ["unstructured"]),
        pytest.param(1, ["strip", "quadrilaterals", "turned"], marks=pytest.mark.long),
        pytest.param(2, ["strip", "slab", "layers"], marks=pytest.mark.long),
    ],
)
def test_multigrid_converges_to_the_direct_solution(ranks, cases):
    for key, (iterations, distance) in on_ranks(ranks, all_compared, cases).items():
        assert iterations < 50, key
        assert distance < 1e-4, key


@pytest.mark.long
def test_with_a_flow_the_boxes_take_over_when_the_sweeps_fail():
    iterations, distance = compared("strip", "nipg", 1, {"velocity": [1, 0]})
    assert iterations < 100
    assert distance < 1e-4


@pytest.mark.parametrize("name", ["sipg", pytest.param("nipg", marks=pytest.mark.long)])
def test_other_krylov_methods_are_not_failed_for_a_stiff_matrix_s_residual(name):
    problem = Problem(source=1, boundary={"left": Dirichlet(), "default": Neumann()})
    domain = stretched(dgapost.shape("unit_square", 24), [1, 1e-3])
    scheme = create_scheme(Method(name), Model(problem, domain))
    level = scheme.model.bind(domain)
    for method in ("gmres", "fgmres", "bcgs", "lgmres"):
        with mock.patch.object(schwarz, "BOX", 200):
            solution = scheme.solve(level, solvers.Request({"pc_type": "mg", "ksp_type": method}))
        assert solution.level.values[scheme.u].max() == pytest.approx(0.5, rel=1e-2), method


def test_boxes_span_the_thickness():
    scheme, level = bound("strip", Method())
    box, _ = Metric(level, scheme.model).boxes(10)
    x, y = level.layout.centre.T
    assert box.max() >= 7
    for number in range(box.max() + 1):
        assert np.ptp(y[box == number]) > 0.95e-3
        assert np.ptp(x[box == number]) < 0.2


@pytest.mark.parametrize(
    ("scale", "diffusion", "flat"),
    [(1, 1, False), (1e-2, 1, True), (1, TURNED, True), (1e-2, np.diag([1, 1e-4]), False)],
)
def test_cells_are_flat_as_diffusion_sees_them(scale, diffusion, flat):
    domain = stretched(dgapost.shape("unit_square", 4), [1, scale])
    model = Model(Problem(diffusion=diffusion), domain)
    assert Metric(model.place(domain), model).flat() == flat


def bounded_without_a_factorisation(n):
    """The bound has solves of its own. Here the cheap cycle fails on all of them."""
    problem = Problem(
        exact="x*(1 - x)", boundary={"left": Dirichlet(), "default": Neumann("exact")}
    )
    domain = stretched(dgapost.shape("unit_square", n), [1, 1e-3])
    direct = once(problem, domain, method=Method("conforming"))
    with (
        mock.patch.dict(solvers.DIRECT_LIMIT, {2: 0}),
        mock.patch.dict(galerkin.DIRECT_LIMIT, {2: 0}),
        mock.patch.dict(multipliers.FLAT_LIMIT, {2: 0}),
        mock.patch.object(solvers, "_as_given", None),
        mock.patch.object(multigrid, "continuous", side_effect=dgapost.SolveError),
    ):
        step = once(problem, domain, method=Method("conforming"))
    return direct.estimate.total, step.estimate.total, step.error


@pytest.mark.long
@pytest.mark.parametrize(("ranks", "n"), [(1, 16), (3, 1)])
def test_the_bound_s_own_solves_cope_too_even_on_an_empty_rank(ranks, n):
    direct, iterative, error = on_ranks(ranks, bounded_without_a_factorisation, n)
    assert error <= iterative == pytest.approx(direct, rel=1e-4)


def aquifer():
    case = dgapost.load(AQUIFER)
    last = dgapost.solve(**case)
    case["method"], case["adapt"] = Method(degree=2), dataclasses.replace(case["adapt"], max_dofs=1)
    return last.history, dgapost.solve(**case | {"estimator": "residual"}).history


@pytest.mark.long
@pytest.mark.skipif(not AQUIFER.exists(), reason="../shared/cases is absent")
def test_the_thin_aquifer_needs_no_direct_solver():
    linear, quadratic = on_ranks(2, aquifer)
    assert {level["solver"]["pc"] for level in linear + quadratic} == {"mg"}
    assert quadratic[0]["integral"] == pytest.approx(2e7 / 3, rel=1e-6)


@pytest.mark.long
def test_the_battery_needs_a_factorisation_only_if_the_dear_cycle_is_cut_short():
    last = dgapost.solve(**dgapost.load("battery", "method.degree=2", "adapt={max_dofs = 20000}"))
    assert last.history[-1]["solver"]["pc"] == "mg"
    assert last.history[-1]["solver"]["iterations"] <= 30
    case = dgapost.load("battery", "method.degree=2")
    with mock.patch.object(solvers, "MAX_ITERATIONS", 15):
        step = once(case["problem"], last.domain, method=case["method"], estimator="residual")
    assert step.history[-1]["solver"]["pc"] == "cholesky"
