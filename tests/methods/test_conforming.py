import pytest
from support import column, once, run, slope

import dgapost
from dgapost import Dirichlet, Method, Neumann, Problem, Robin

P1 = Method("conforming")


@pytest.mark.long
@pytest.mark.parametrize(
    ("shape", "degree"), [("unit_interval", 2), ("unit_square", 3), ("unit_cube", 1)]
)
def test_orders_of_convergence(shape, degree):
    boundary = {"left": Dirichlet("exact"), "right": Robin(coefficient=2, value="exact")}
    problem = Problem(
        diffusion="1 + x",
        reaction=2,
        exact="sin(2*x + y)" if shape != "unit_interval" else "sin(2*x)",
        boundary=boundary | {"default": Neumann("exact")},
    )
    steps = [
        once(
            problem,
            dgapost.shape(shape, n),
            method=Method("conforming", degree),
            estimator="residual",
        )
        for n in (4, 8)
    ]
    for values in [s.error for s in steps], [s.estimate.total for s in steps]:
        assert slope([4, 8], values) == pytest.approx(-degree, abs=0.2)


def test_the_true_error_counts_a_layer_that_no_quadrature_point_meets():
    # With f = 0, U = 0 and u is the layer exp(-kappa x), whose energy is kappa.
    problem = Problem(
        reaction=1e12, source=0, exact="exp(-1e6*x)", boundary={"default": Dirichlet(0)}
    )
    step = once(problem, dgapost.shape("unit_square", 4), method=P1, estimator="residual")
    assert step.error == pytest.approx(1e3, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("name", ["residual", "error-dominated"])
def test_a_line_source_converges(name):
    last = run("line_source", f"estimator.name={name}", "adapt.max_dofs=3000")
    for key in "error", "estimate":
        rate = slope(column(last, "dofs")[3:], column(last, key)[3:])
        assert rate == pytest.approx(-0.5, rel=0.15)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("equation.interface_source={left = 1}", "lies on the boundary"),
        ("equation.interface_source={lime = 1}", "Did you mean 'line'"),
        ("equation.interface_source=1", "must be a table"),
        ("equation.interface_source={line = 1, 5 = 2}", "overlaps"),
        ("method.name=sipg", "conforming"),
        ("method.penalty=3", "does not apply"),
    ],
)
def test_refusals(setting, message):
    with pytest.raises(dgapost.InputError, match=message):
        run("line_source", setting)
