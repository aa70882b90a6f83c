"""Problems whose solution is fixed only by its mean."""

import math

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from intervals import check, square, steps
from support import on_ranks, once

import dgapost
from dgapost import Dirichlet, Goal, InputError, Method, Neumann, Problem
from dgapost.goals import loads

CLOSED = {"default": Neumann("exact")}
EXACT = "exp(x)*cos(pi*y) + x^2 - 1/3"


@pytest.mark.long
@pytest.mark.parametrize("method", ["sipg", "conforming"])
def test_the_solution_and_its_goals(method):
    cases = {
        "side": (Goal(mean="right"), 2 / 3, 1e-4),
        "moment": (Goal(integral="default", weight="exp(x)"), 2 * math.e / 3 - 5 / 3, 1e-4),
        "point": (Goal(point=[1, 0]), math.e + 2 / 3, 1e-2),
    }
    step = check(Problem(exact=EXACT, boundary=CLOSED), square(6), cases, method=method)
    assert step.estimate.guaranteed and 1 <= step.effectivity < 1.2
    assert step.integral == pytest.approx(0, abs=1e-12)
    assert step.evaluate([[0.5, 0.5]]) == pytest.approx(-1 / 12, abs=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(("method", "cell"), [("bsdg", None), ("sipg", "quadrilateral")])
def test_without_a_guarantee(method, cell):
    step = once(Problem(exact=EXACT, boundary=CLOSED), square(16, cell=cell), method=Method(method))
    assert step.l2_error() < 0.01


def test_multigrid_starts_from_the_level_before():
    settings = {"solver": {"pc_type": "mg"}, "adapt": dgapost.Adapt(max_levels=3)}
    step = dgapost.solve(Problem(exact=EXACT, boundary=CLOSED), square(16), **settings)
    assert max(level["solver"]["iterations"] for level in step.history) < 30
    assert 1 <= step.effectivity < 1.2 and step.l2_error() < 0.01


def apart(held):
    """Two squares. Each has f = x less its mean, so u = t^2 / 4 - t^3 / 6 - 1 / 24 in its own t."""
    first = MPI.COMM_WORLD.rank == 0
    unit = np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]])
    points, cells = np.vstack([unit, unit + np.array([2, 0])]), np.array([[0, 1, 3], [0, 2, 3]])
    cells = np.vstack([cells, cells + 4])
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    mesh = dolfinx.mesh.create_mesh(
        MPI.COMM_WORLD, cells[: 4 * first], element, points[: 8 * first]
    )
    mesh.topology.create_entities(1)
    facets = dolfinx.mesh.locate_entities(mesh, 1, lambda x: x[0] == 0)
    tags = dolfinx.mesh.meshtags(mesh, 1, facets, np.ones(len(facets), np.int32))
    domain = dgapost.refine(dgapost.from_dolfinx(mesh, None, tags, boundaries={"left": 1}))
    boundary = {"left": Dirichlet(5) if held else Neumann(0), "default": Neumann(0)}
    problem = Problem(source="x - where(x < 1.5, 0.5, 2.5)", boundary=boundary)
    step = steps(problem, domain, {"it": Goal(integral="default", weight="x")}, degree=3)[0]
    found = step.goals["it"]
    return step.evaluate([[1, 0.5], [3, 0.5]]), (found.guaranteed, found.lower, found.upper)


@pytest.mark.long
@pytest.mark.parametrize(
    ("held", "ranks"),
    [(True, 1), (False, 1), (False, 3), pytest.param(True, 2, marks=pytest.mark.long)],
)
def test_each_piece_has_its_own_mean(held, ranks):
    values, (guaranteed, lower, upper) = on_ranks(ranks, apart, held)
    shift = (5 + 1 / 24) * held
    assert values == pytest.approx([1 / 24 + shift, 1 / 24])
    assert guaranteed and lower <= 2 / 120 + shift / 2 <= upper < lower + 1e-9


@pytest.mark.parametrize("estimator", ["sharp", "residual"])
def test_incompatible_data_are_refused_with_the_imbalance(estimator):
    problem = Problem(source="exp(x)", boundary={"left": Neumann(-1.7), "default": Neumann(0)})
    with pytest.raises(InputError, match=r"add up to 0\. The imbalance is 0\.0182818\."):
        once(problem, square(), estimator=estimator)


@pytest.mark.long
def test_a_narrow_source_counts_in_the_balance():
    source = "exp(-((x - 0.31)^2 + (y - 0.62)^2)/1e-6)/(pi*1e-6)"
    with pytest.raises(InputError, match="The imbalance is 1"):
        once(Problem(source=source, boundary={"default": Neumann(0)}), square())
    balanced = Problem(source=source, boundary={"default": Neumann(-0.25)})
    # The adjoint is z = x^2 / 4 - x^3 / 6 - 1 / 24, whose integral over the boundary is 0.
    goal = Goal(integral="default", weight="x")
    found = steps(balanced, square(), {"it": goal})[0].goals["it"]
    assert found.guaranteed
    assert found.lower <= 0.31**2 / 4 - 0.31**3 / 6 - 1 / 24 + 1e-6 * 0.19 / 4 <= found.upper


@pytest.mark.long
def test_what_is_uncertain_of_a_weight_is_uncertain_of_its_constant(monkeypatch):
    seen, centred = [], loads._centred

    def watched(load, *others):
        seen.append(load.cells.deviation.loose_mean.mean())
        centred(load, *others)
        seen.append(load.cells.deviation.loose_mean.mean())

    monkeypatch.setattr(loads, "_centred", watched)
    goals = {"it": Goal(integral="default", weight="exp(x)")}
    steps(Problem(exact=EXACT, boundary=CLOSED), square(6), goals)
    assert seen[0] > 0 and seen[1] == pytest.approx(2 * seen[0], rel=1e-9, abs=0)


def test_a_velocity_that_crosses_the_boundary_is_refused():
    with pytest.raises(InputError, match=r"not unique\. One with the mean 0 needs"):
        once(Problem(velocity=[1, 0], boundary={"default": Neumann(0)}), square())
