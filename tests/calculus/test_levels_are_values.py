"""A level never changes: what is given to it makes another."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest

import dgapost
from dgapost.adapt.selection import pipeline_of
from dgapost.problem.model import Model


@pytest.fixture
def level():
    domain = dgapost.shape("unit_square", 2)
    return Model(dgapost.Problem(source=1), domain).bind(domain)


def test_nothing_can_be_written_to_a_level(level):
    with pytest.raises(FrozenInstanceError):
        level.indefinite = "anywhere"
    with pytest.raises(TypeError):
        level.values[level.symbols.field("new")] = 0
    with pytest.raises(TypeError):
        level.sides[7] = np.arange(2)


def test_a_second_value_leaves_the_first_and_its_function(level):
    field = level.symbols.field("field")
    one = level.given({field: np.ones(level.layout.count)})
    first = one.function(field)
    two = one.given({field: np.full(level.layout.count, 2.0)})
    assert field not in level.values
    assert set(two.function(field).x.array) == {2}
    assert one.function(field) is first
    assert set(first.x.array) == {1}


def test_values_on_more_sides_keep_the_others_and_reach_no_earlier_level(level):
    field = level.symbols.field("on sides")
    program = level.symbols.program("on sides", lambda: [field])
    sides = level.layout.boundary_sides
    some = level.with_on_sides(field, sides[:2], np.ones((2, 1)))
    more = some.with_on_sides(field, sides[2:5], np.full((3, 1), 10.0))
    most = more.with_on_sides(field, sides[5:6], np.full((1, 1), 100.0))
    sums = [each.over_sides(program, 0, sides)[0].sum() for each in (some, more, most)]
    assert sums == pytest.approx([1, 16, 66])


@pytest.mark.parametrize("source", [1, "1 - u"])
def test_a_solve_and_an_estimate_leave_their_level_as_it_was(source):
    case = {
        "problem": dgapost.Problem(source=source),
        "domain": dgapost.shape("unit_interval", 4),
        "method": dgapost.Method(),
        "adapt": dgapost.Adapt(),
        "solver": {},
    }
    pipeline, plan = pipeline_of(case, None)
    discrete = pipeline.bind(plan)
    before = {symbol: np.copy(values) for symbol, values in discrete.level.values.items()}
    with pipeline.solver.solve(discrete) as solved:
        assert pipeline.estimator.estimate(solved).estimate.total > 0
    assert discrete.level.values.keys() == before.keys()
    for symbol, values in before.items():
        assert np.array_equal(discrete.level.values[symbol], values)
