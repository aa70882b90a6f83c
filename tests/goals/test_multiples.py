"""An adjoint solution that is c u + d reuses the potential and the flux of u."""

import numpy as np
import pytest
from support import on_ranks, once

import dgapost
from dgapost import Convection, Dirichlet, Goal, Method, Neumann, Problem
from dgapost.goals import adjoint, multiples

COOLED = Problem(
    diffusion="1 + x",
    source=3,
    boundary={"left": Neumann(0), "right": Convection(coefficient=2, ambient=25)},
)
TERMINALS = Problem(diffusion="1 + x", boundary={"left": Dirichlet(5), "right": Dirichlet(2)})


def interval(problem, goal, cells=3, degree=2):
    domain = dgapost.shape("unit_interval", cells)
    step = once(problem, domain, method=Method("conforming", degree), goals={"it": goal})
    return step.goals["it"].lower, step.goals["it"].upper, step.goals["it"].guaranteed


@pytest.fixture
def reused(monkeypatch):
    flags = []

    def watched(*arguments):
        dual = multiples.from_multiple(*arguments)
        flags.append(dual is not None)
        return dual

    monkeypatch.setattr(adjoint, "from_multiple", watched)
    return flags


@pytest.mark.parametrize(
    ("problem", "goal", "true", "is_multiple"),
    [
        (COOLED, Goal(mean="default"), 26.5 + 3 * (np.log(2) - 0.5), True),
        (TERMINALS, Goal(outflow="right"), 3 / np.log(2), True),
        (TERMINALS, Goal(mean="default"), 5 - 3 * (2 - 1 / np.log(2)), False),
    ],
)
def test_the_interval_is_that_of_an_adjoint_of_its_own(
    problem, goal, true, is_multiple, reused, monkeypatch
):
    lower, upper, guaranteed = interval(problem, goal)
    assert reused == [is_multiple]
    assert guaranteed
    assert lower <= true <= upper
    monkeypatch.setattr(adjoint, "from_multiple", lambda *_: None)
    own_lower, own_upper, _ = interval(problem, goal)
    assert upper - lower == pytest.approx(own_upper - own_lower, rel=1e-2)


def test_a_likeness_by_chance_is_not_taken(reused):
    """With one free unknown, any two solutions are multiples of each other."""
    problem = Problem(source="x", boundary={"default": Dirichlet(0)})
    lower, upper, guaranteed = interval(problem, Goal(mean="default"), cells=2, degree=1)
    assert reused == [False]
    assert guaranteed
    assert lower <= 1 / 24 <= upper < lower + 1e-6


@pytest.mark.long
def test_any_ranks_agree():
    goal = Goal(outflow="right")
    assert on_ranks(3, interval, TERMINALS, goal, 2) == pytest.approx(interval(TERMINALS, goal, 2))
