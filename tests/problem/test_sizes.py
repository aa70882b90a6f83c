"""Extreme sizes, coefficients and coordinates give a true claim, or an error with its cause."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from intervals import check, holds, square, steps
from support import once
from test_cutoffs import bound, box

import dgapost
from dgapost import Convection, Dirichlet, Goal, InputError, Neumann, Problem, Robin
from dgapost.bounds.integrals import Spread
from dgapost.bounds.missed import Missed
from dgapost.bounds.oscillation import missed_action, natural_action
from dgapost.problem.model import Model

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MEAN = {"mean": Goal(mean="default")}
SQUARE = 0.035144253738788
"""The mean of the solution for a unit load on the unit square, from its series."""


@pytest.mark.long
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"source": 1e200}, "equation.source has the size 1e\\+200"),
        ({"source": 1e-200}, "the solution has the size"),
        ({"source": 1e-320}, "the solution"),
        ({"source": "1e-200*exp(-1e6*(x - 0.3)^2)"}, "the solution"),
        ({"source": 1e-200, "diffusion": 1e-200}, "equation.diffusion has the size 1e-200"),
        ({"source": 1e-160, "diffusion": 1e-80}, "the flux of the solution"),
        ({"source": 1e90, "diffusion": 1e-90}, "the solution has the size"),
        ({"source": "1e-200 - u^3"}, "the solution"),
        ({"source": "1e200 - u^3"}, "equation.source has the size"),
        ({"boundary": {"default": Dirichlet(1e200)}}, "boundary.default has the size"),
    ],
)
def test_sizes_out_of_range_are_refused(data, cause):
    with pytest.raises(InputError, match=f"{cause}.*Choose other units"):
        steps(Problem(**data), square(2), MEAN)


@pytest.mark.parametrize("weight", [1e-200, 1e200])
def test_a_weight_out_of_range_is_refused(weight):
    with pytest.raises(InputError, match=r"adjoint solution of goals\.it"):
        steps(Problem(source=1), square(2), {"it": Goal(integral="default", weight=weight)})


@pytest.mark.long
@pytest.mark.parametrize(
    ("source", "diffusion"), [(1e-90, 1), (1e90, 1), (1e-90, 1e-90), (1, 1e80)]
)
def test_sizes_within_range_scale_the_answer(source, diffusion):
    truth = SQUARE * source / diffusion
    cases = {"mean": (Goal(mean="default"), truth, 1e-3 * truth)}
    check(Problem(source=source, diffusion=diffusion), square(), cases)


def test_a_function_of_ones_own_is_refused_out_of_range():
    domain = square(2)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 1)))
    with pytest.raises(InputError, match="u is too small"):
        dgapost.estimate(Problem(source=1e-200), domain, u)


def test_a_tiny_load_beside_an_ordinary_one_is_no_error():
    problem = Problem(source=1e-200, boundary={"default": Dirichlet("x")})
    check(problem, square(2), {"mean": (Goal(mean="default"), 0.5, 1e-12)})


def test_the_round_off_of_survey_coordinates_is_in_the_interval():
    """No float lies 0.1 above 5e6."""
    mesh = dolfinx.mesh.create_interval(MPI.COMM_SELF, 1, [5e6, 5000000.1])
    domain = dgapost.from_dolfinx(mesh)
    check(Problem(source=1), domain, {"mean": (Goal(mean="default"), 0.01 / 12, 1e-9)})


@pytest.mark.long
@pytest.mark.parametrize("method", ["sipg", "conforming"])
@pytest.mark.parametrize(("coefficient", "ambient"), [(1e12, 0), (1e12, 20), (1e18, 20)])
def test_a_large_robin_coefficient_costs_what_dirichlet_data_do(method, coefficient, ambient):
    def run(condition):
        problem = Problem(source=1, boundary={"default": condition})
        return steps(problem, square(), MEAN, method=method)[0].goals["mean"]

    held = run(Dirichlet(ambient))
    cooled = run(Convection(coefficient=coefficient, ambient=ambient))
    holds(cooled, ambient + SQUARE, 1.1 * (held.upper - held.lower))


def test_the_flow_through_a_large_robin_coefficient_loses_no_digits():
    boundary = {"left": Dirichlet(21), "right": Convection(coefficient=1e12, ambient=20)}
    cases = {"loss": (Goal(outflow="right"), 1 / (1 + 1e-12), 1e-8)}
    check(Problem(boundary=boundary), dgapost.shape("unit_interval"), cases)


def test_a_large_omega_absorbs_a_density_at_its_true_cost():
    """As omega grows, the dual norm of r tends to |r| / omega^(1/2) from below."""
    level, cutoffs = bound(Problem(boundary={"default": Robin(coefficient=1e12)}), box(2))
    (condition,), ones = level.premises.data.natural, np.ones(4)
    r = Spread(mean=3 * ones, fluctuation=4 * ones, measure=ones, degree=2)
    e = Missed(tail=0 * ones, norm=5 * ones, largest=9 * ones, pole=0 * ones, integral=3 * ones)
    of_r, absorbed = natural_action(level, cutoffs, r, condition.part, 1e12 * ones)
    assert not absorbed.any()
    for action in of_r, missed_action(level, cutoffs, e, condition.part, 1e12 * ones):
        assert action.local == pytest.approx(2 * 5e-6)
        assert not action.unsigned.any()


@pytest.mark.long
@pytest.mark.parametrize("estimator", ["sharp", "flux"])
@pytest.mark.parametrize("reaction", [1e-12, 1e-14])
def test_a_weak_reaction_sees_a_large_constant(estimator, reaction):
    domain, offset = square(2), 0.1 / np.sqrt(reaction)
    boundary = {"left": Neumann(-1), "right": Neumann(1), "default": Neumann(0)}
    problem = Problem(reaction=reaction, source=f"{reaction}*x", boundary=boundary)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 2)))
    u.interpolate(lambda x: x[0] + offset + 0.05 * x[1] ** 2)
    estimate = dgapost.estimate(problem, domain, u, estimator=estimator)
    assert estimate.guaranteed
    assert (estimate.lower_bound or 0) <= np.sqrt(0.01 + 0.01 / 3) <= estimate.total < 1


def test_flux_allows_for_round_off():
    """The solution x lies in the space, and its coefficients are rounded."""
    step = once(Problem(exact="1e8 + x"), square(3), estimator="flux")
    assert step.estimate.guaranteed
    assert step.error <= step.estimate.total < 1e-2


@pytest.mark.long
def test_a_reaction_that_is_infinite_on_the_axis_leaves_a_useful_estimate():
    """The potential of a solenoid is r / 2 - r^2 / 3."""
    boundary = {"right": Robin(coefficient=1, value=0), "default": Neumann(0)}
    problem, domain = (
        Problem(reaction="1/x^2", source=1, boundary=boundary),
        square(axisymmetric=True),
    )
    (step,) = steps(problem, domain, {"A": Goal(mean="right")})
    holds(step.goals["A"], 1 / 6, 2e-4, guaranteed=False)
    assert step.goals["A"].value == pytest.approx(1 / 6, rel=1e-10)
    assert "equation.reaction is infinite at (0, 0)" in step.notes[0]
    alone = once(problem, domain, method=dgapost.Method("sipg", 2))
    assert (alone.estimate.total < 1e-10, alone.estimate.guaranteed) == (True, False)


@pytest.mark.parametrize("reaction", ["1/(x^2 + 1e-8)", "sin(x)/x"])
def test_a_bounded_coefficient_is_no_pole(reaction):
    domain = square(2)
    assert not Model(Problem(reaction=reaction), domain).pole(domain)
