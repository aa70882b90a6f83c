"""A pure Neumann problem is guaranteed only if its data are shown to add up to 0."""

import pytest
from support import on_ranks, once

import dgapost
from dgapost import InputError, Neumann, PointSource, Problem
from dgapost.problem.model import Model

SHAPES = "unit_interval", "unit_square", "unit_cube"
DISC = "where((x - 0.5)^2 + (y - 0.5)^2 < 0.04, 1, 0)"


def doubt(dim, flux=0, **equation):
    domain = dgapost.shape(SHAPES[dim - 1], 2)
    problem = Problem(boundary={"default": Neumann(flux)}, **equation)
    return Model(problem, domain).bind(domain).unbalanced


@pytest.mark.parametrize(
    ("dim", "problem"),
    [
        (1, {"source": "cos(pi*x)"}),
        (1, {"source": "sqrt(x) - 2/3"}),
        (1, {"source": "exp(x)", "flux": "(1 - exp(1))/2"}),
        (2, {"source": "cos(pi*x) * cos(3*pi*y)"}),
        (2, {"source": "1e-30 * sin(2*pi*(x + y))"}),
        (2, {"source": "where(x < 0.3 and y < 0.7, 1, 0) - 0.21"}),
        (2, {"source": "1/(1 + x) - ln(2)"}),
        (2, {"source": "exp(-1e3*((x-0.3)^2 + (y-0.5)^2)) - exp(-1e3*((x-0.6)^2 + (y-0.4)^2))"}),
        (2, {"exact": "tanh(300*(x*x - y))", "flux": "exact"}),
        (
            2,
            {
                "point_sources": [
                    PointSource(at=[0.3, 0.3], strength=1),
                    PointSource(at=[0.6, 0.7], strength=-1),
                ]
            },
        ),
        (2, {"point_sources": [PointSource(at=[0.3, 0.3], strength=1)], "flux": -0.25}),
        (3, {"source": "x*y*z - 1/8"}),
        pytest.param(3, {"source": "cos(pi*x)*cos(pi*y)*cos(pi*z)"}, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_compatible_data_are_shown_to_be(dim, problem):
    assert doubt(dim, **problem) == ""


@pytest.mark.parametrize(
    ("dim", "problem", "imbalance"),
    [
        (2, {"source": DISC + " - 0.12566"}, r"3\.[67]\d*e-06"),
        (2, {"source": "cos(pi*x) + 1e-8"}, "1e-08"),
        (2, {"exact": "abs(x - 0.3)", "flux": "exact"}, "2"),
        (
            2,
            {"point_sources": [PointSource(at=[0.3, 0.3], strength=1)], "flux": -0.2500001},
            "-4e-07",
        ),
    ],
    ids=str,
)
def test_a_small_imbalance_is_refused(dim, problem, imbalance):
    with pytest.raises(InputError, match=f"The imbalance is {imbalance}"):
        doubt(dim, **problem)


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("cos(pi*x) + 1e-12", "their sum is 1.0e-12, which is more than round-off"),
        pytest.param(DISC + " - 0.04*pi", "known only to within", marks=pytest.mark.long),
    ],
)
def test_what_is_not_shown_is_a_doubt(source, reason):
    problem = Problem(source=source, boundary={"default": Neumann(0)})
    step = once(problem, dgapost.shape("unit_square", 2))
    assert not step.estimate.guaranteed
    assert any(reason in note for note in step.estimate.notes)


def test_two_discs_are_not_shown_to_cancel():
    other = DISC.replace("x - 0.5", "x - 0.3").replace("0.04", "0.0400000001")
    assert "known only to within" in doubt(2, source=f"{DISC} - {other}")


@pytest.mark.long
def test_on_quadrilaterals_a_quadrature_decides():
    domain, found = dgapost.shape("unit_square", 4, cell="quadrilateral"), []
    for source in "cos(pi*x)", DISC + " - 0.12566":
        problem = Problem(source=source, boundary={"default": Neumann(0)})
        found.append(bool(Model(problem, domain).bind(domain).unbalanced))
    assert found == [False, True]


def verdicts():
    return [bool(doubt(2, source=f"cos(pi*x)*exp(y) + {rest}")) for rest in (0, 1e-12)]


@pytest.mark.long
def test_the_ranks_agree():
    assert on_ranks(3, verdicts) == [False, True]


@pytest.mark.long
@pytest.mark.parametrize(("rest", "status"), [(0, "converged"), (1e-12, "stalled")])
def test_only_a_problem_with_a_solution_converges(rest, status):
    problem = Problem(source=f"cos(pi*x) + {rest}", boundary={"default": Neumann(0)})
    adapt = dgapost.Adapt(tolerance=0.1, max_levels=4)
    assert dgapost.solve(problem, dgapost.shape("unit_square", 4), adapt=adapt).status == status
