import numpy as np
import pytest
import ufl
from random_problems import CLAIMS, trial
from support import once

import dgapost
from dgapost import Dirichlet, Neumann, Problem


@pytest.mark.long
@pytest.mark.parametrize("first", [0, 1, 3, *(n for n in (2, 4, 5, 6, 7, 8))])
def test_no_guaranteed_bound_is_violated(first):
    trials = [trial(seed) for seed in range(first, 36, 9)]
    for claim in CLAIMS:
        shares = [found[claim] for found in trials if claim in found]
        assert shares
        assert max(shares) <= 1, claim


@pytest.mark.long
@pytest.mark.parametrize("default", [Dirichlet("exact"), Neumann("exact")])
def test_the_bound_holds_for_any_function_at_all(default):
    # With u_h = 0 all of the error is algebraic, and smooth, so no local term can see it.
    problem = Problem(
        exact="x*(1 - x)*y*(1 - y)", boundary={"left": Dirichlet(0), "default": default}
    )
    domain = dgapost.shape("unit_square", 32)
    u = once(problem, domain).solution
    u.x.array[:] = 0
    estimate = dgapost.estimate(problem, domain, u, estimator="flux")
    sharp = dgapost.estimate(problem, domain, u, estimator="sharp")
    assert sharp.lower_bound <= 45**-0.5 <= sharp.total
    assert estimate.guaranteed
    assert (
        estimate.quantities["algebraic"]
        > 45**-0.5
        > estimate.total - estimate.quantities["algebraic"]
    )


@pytest.mark.parametrize("shape", ["unit_square", "unit_cube"])
def test_dirichlet_data_that_vanish_at_all_nodes_still_count(shape):
    problem = Problem(source=0, exact="sin(2*pi*x) * exp(-2*pi*y)")
    step = once(problem, dgapost.shape(shape, 2), estimator="flux")
    assert step.estimate.guaranteed
    assert step.estimate.total > step.error > 0.5
    assert step.estimate.parts["boundary"] > step.error


# For each default condition: the data's value left of a line x = a, that a, and the value beyond.
JUMPS = {
    0: (1, 0, 0),
    "where(x < 0.3, 1, 0)": (1, 0.3, 0),
    "where(x < 0.5, 1, 0)": (1, 0.5, 0),
    "where(x*x < 0.1, 1, 1 + 1e-6)": (1, 0.1**0.5, 1 + 1e-6),
}


def integral_on_the_square(left, a, right):
    """The integral of u for a unit source, by the sine series of the torsion function."""
    k = np.pi * np.arange(1, 20001, 2)
    torsion = 1 / 12 - np.sum(16 * np.tanh(k / 2) / k**5)
    share = 1 / 4 + 2 * np.sum(4 * np.tanh(k / 2) * (1 - np.cos(k * a)) / k**3)
    return torsion + left * share + right * (1 - share)


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"reaction": -1}, "is negative"),
        ({"velocity": ["x", 0]}, "is negative"),
        ({"velocity": ["x", 0], "reaction": 0.5}, "vanishes where div b does not"),
        ({"velocity": ["where(x < 0.5, 1, 2)", 0]}, "velocity jumps"),
        (
            {"velocity": [1, 0], "boundary": {"left": Neumann(0), "default": Dirichlet(0)}},
            "boundary.left",
        ),
        ({"boundary": {"left": Dirichlet(1), "default": Dirichlet(0)}}, "seem to jump"),
        ({"boundary": {"default": Dirichlet("where(x < 0.3, 1, 0)")}}, "seem to jump"),
        ({"boundary": {"default": Dirichlet("where(x < 0.5, 1, 0)")}}, "seem to jump"),
        ({"boundary": {"default": Dirichlet("where(x*x < 0.1, 1, 1 + 1e-6)")}}, "seem to jump"),
        ({"boundary": {"default": Dirichlet("abs(x - 0.3)^0.4")}}, "finite energy"),
        ({"source": "1 / ((x - 0.3)^2 + (y - 0.4)^2)"}, "integrable enough"),
        ({"reaction": "1 / hypot(x - 0.3, y - 0.4)"}, "cannot be shown to be bounded"),
        ({"reaction": "1 - 2*exp(-1e8*((x - 0.3)^2 + (y - 0.4)^2))"}, "is negative near (0.3"),
        ({"velocity": ["where(0.3 < x < 0.3001, 1, 2)", 0]}, "velocity jumps"),
        ({"diffusion": "sin(x)"}, "cannot be shown to be positive"),
        ({"source": lambda x: ufl.bessel_J(1, x[0])}, "equation.source uses BesselJ"),
        ({"source": lambda x: np.sin(x[0])}, "NumPy callable"),
    ],
)
@pytest.mark.parametrize("estimator", ["flux", "sharp"])
def test_a_failed_hypothesis_withdraws_the_guarantee(changes, reason, estimator):
    problem, domain = Problem(**{"source": 1} | changes), dgapost.shape("unit_square", 4)
    step = once(problem, domain, estimator=estimator, goal=dgapost.Goal())
    assert step.estimate.lower_bound is None
    assert not step.estimate.guaranteed
    assert any(reason in note for note in step.notes), step.notes
    # Data that jump have no finite energy, but the integral of u keeps its proof.
    assert step.goal.guaranteed == (reason == "seem to jump")
    if step.goal.guaranteed:
        truth = integral_on_the_square(*JUMPS[changes["boundary"]["default"].value])
        assert step.goal.lower <= truth <= step.goal.upper


@pytest.mark.long
@pytest.mark.parametrize("estimator", ["flux", "sharp"])
def test_a_shear_flow_and_a_jump_in_the_diffusion_keep_it(estimator):
    problem = Problem(
        velocity=["where(y < 0.55, 1, 2)", 0],
        diffusion="where(x < 0.3, 1, 9)",
        exact="where(x < 0.3, x, 0.3 + (x - 0.3)/9) * (1 + y)",
    )
    step = once(problem, dgapost.shape("unit_square", 4), estimator=estimator)
    assert step.estimate.guaranteed
    assert step.error < step.estimate.total < 20 * step.error


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({}, "sharp"),
        ({"velocity": [1, 0]}, "sharp"),
        ({"velocity": ["x", 0]}, "schoetzau-zhu"),
        ({"reaction": -1}, "residual"),
        ({"velocity": [1, 0], "diffusion": 0}, "vanishing-viscosity"),
    ],
)
def test_the_default_is_guaranteed_where_it_can_be(changes, name):
    step = once(Problem(source=1, **changes), dgapost.shape("unit_square", 2))
    assert step.settings["estimator"]["name"] == name
