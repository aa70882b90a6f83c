import dolfinx
import numpy as np
import pytest
import ufl
from support import assert_same_numbers, column, on_ranks, once, run, slope

import dgapost
from dgapost import Dirichlet, Method, Neumann, Problem, Robin
from dgapost.mesh.domain import layout_of

BSDG = Method("bsdg")


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "n", "tau", "published", "within"),
    [
        ("stamm_1", 20, None, (0.72292, 0.72261), {"abs": 0.05}),
        ("stamm_2", 20, None, (0.67006, 0.67006), {"rel": 0.1}),
        ("stamm_3", 20, 1, (0.72118, 0.72118), {"abs": 0.05}),
        ("stamm_3", 40, 100, (0.73899, 0.73612), {"rel": 0.1}),
        ("stamm_3", 40, 1000, (0.92276, 0.90437), {"rel": 0.1}),
    ],
)
def test_stamms_tables(name, n, tau, published, within):
    settings = [f"mesh.n={n}", "adapt.max_levels=1"] + [f"parameters.tau={tau}"] * bool(tau)
    steps = [run(name, *settings, f"estimator.name={e}") for e in ("residual", "oscillation")]
    assert [step.effectivity for step in steps] == pytest.approx(published, **within)
    quantities = steps[0].estimate.quantities
    assert quantities["c_eta_osc"] == pytest.approx(steps[0].effectivity / steps[1].effectivity)
    assert quantities["data_fg"] == pytest.approx((tau or 0) * (2 * n**3) ** -0.5, rel=1e-6)
    assert any("h^2 tau" in note for note in steps[0].notes) == (tau == 1000)


@pytest.mark.parametrize("shape", ["unit_square", "unit_cube"])
def test_the_estimators_coincide_for_a_piecewise_constant_source(shape):
    problem = Problem(
        diffusion="where(x < 0.5, 1, 7)",
        source="where(y < 0.5, 3, -1)",
        boundary={"default": Dirichlet("x*y")},
    )
    step = once(problem, dgapost.shape(shape, 4), method=BSDG)
    assert step.estimate.quantities["c_eta_osc"] == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("shape", ["unit_square", "unit_cube"])
def test_remark_3_1(shape):
    problem = Problem(diffusion="where(x < 0.5, 1, 7)", reaction=3, source="x^2 + y")
    step = once(problem, dgapost.shape(shape, 4), method=BSDG)
    mesh, u = step.domain.mesh, step.solution
    w = ufl.TestFunction(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    eps = dolfinx.fem.Function(w.ufl_function_space())
    eps.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 7.0))
    x, n, flux = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), eps * ufl.grad(u)
    balance = (3 * u - x[0] ** 2 - x[1]) * w * ufl.dx - ufl.dot(flux, n) * w * ufl.ds
    balance -= ufl.dot(ufl.avg(flux), ufl.jump(w, n)) * ufl.dS
    assert np.abs(dgapost.assemble_indicators(balance).x.array).max() < 1e-13
    assert sum(step.boundary_flux.values()) == pytest.approx(5 / 6 - 3 * step.integral)


def test_the_space_holds_the_physical_bubble_and_no_other_quadratic():
    domain = dgapost.shape("l_shape", 3, unstructured=True)
    boundary = {"left": Neumann("exact"), "top": Robin(coefficient=2, value="exact")}
    boundary["default"] = Dirichlet("exact")
    errors = [
        once(Problem(exact=exact, boundary=boundary), domain, method=BSDG).error
        for exact in ("x^2 + y^2 + x", "x^2 + 2*y^2")
    ]
    assert errors[0] < 1e-11
    assert errors[1] > 1e-2


@pytest.mark.long
def test_the_optimal_rate_and_tiny_cells():
    last = run("stamm_2", "adapt.max_dofs=30000")
    dofs, errors = column(last, "dofs"), column(last, "error")
    assert slope(dofs[dofs > 3000], errors[dofs > 3000]) == pytest.approx(-0.5, rel=0.1)
    domain = dgapost.shape("l_shape", 2)
    for _ in range(26):
        layout = layout_of(domain)
        near = np.hypot(*(layout.centre - 0.5).T) < layout.diameter
        domain = dgapost.refine(domain, np.flatnonzero(near))
    assert layout_of(domain).diameter.min() < 1e-7
    assert once(Problem(exact="x^2 + y^2 + x"), domain, method=BSDG).error < 1e-10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"diffusion": "1 + x"}, "constant on each cell"),
        ({"diffusion": [[1, 0], [0, 2]]}, "needs a scalar"),
        ({"velocity": [1, 0]}, "no velocity"),
        ({"source_divergence": [1, 0]}, "conforming"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(dgapost.InputError, match=message):
        once(Problem(**changes), dgapost.shape("unit_square", 2), method=BSDG)


def histories():
    settings = "adapt.max_levels=3", "parameters.tau=100"
    found = [run("stamm_3", *settings, f"estimator.name={e}") for e in ("residual", "oscillation")]
    for name in "residual", "error-dominated":
        found += [
            run(case, "adapt.max_levels=3", f"estimator.name={name}")
            for case in ("line_source", "reaction_layers")
        ]
        problem = Problem(exact="sin(x + 2*y + z)", reaction=50)
        cube = dgapost.shape("unit_cube", 2)
        found.append(once(problem, cube, method=Method("conforming"), estimator=name))
    found.append(once(problem, cube, method=BSDG))
    return [step.history for step in found]


@pytest.mark.long
@pytest.mark.parametrize("ranks", [2, 3])
def test_reaction_diffusion_is_the_same_on_any_ranks(ranks):
    for serial, parallel in zip(histories(), on_ranks(ranks, histories)):
        assert_same_numbers(serial, parallel)
