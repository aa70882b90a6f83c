"""A printed bound is still a bound, at any size."""

import json
import re
from decimal import Decimal

import numpy as np
import pytest

from dgapost.report import png, table
from dgapost.report.goals import goal_table
from dgapost.report.history import charts
from dgapost.report.verdict import findings

SIZES = [1e-300, 1e-200, 1e-7, 1, 5e6, 1e200, 1e300]


def level(estimate, lower, upper, **more):
    goal = {"value": lower, "lower": lower, "upper": upper, "guaranteed": True}
    numbers = {"level": 0, "cells": 6, "dofs": 7, "seconds": 1.0, "integral": None, "error": None}
    bounds = {"estimate": estimate, "lower_bound": estimate, "guaranteed": True, "goal": goal}
    return numbers | bounds | {"effectivity": None} | more


def test_a_levels_line_rounds_its_bounds_up():
    line = table.cells(level(0.0481125, 1.0, 1.0012341))
    assert (line["estimate"], line["width"]) == (" 4.812e-02", " 1.24e-03")
    line = table.cells(level(9.9991, 0.1, 0.3))
    assert (line["estimate"], line["width"]) == (" 1.000e+01", " 2.00e-01")
    line = table.cells(level(0.0, 0.0, 0.0))
    assert (line["estimate"], line["width"]) == (" 0.000e+00", " 0.00e+00")


@pytest.mark.parametrize("size", SIZES)
def test_all_that_is_printed_holds_and_is_close(size):
    random = np.random.default_rng(0)
    for _ in range(100):
        estimate, lower = (size * random.uniform([1, -10], 10)).tolist()
        upper = lower + size * 10 ** random.uniform(-8, 0)
        one = level(estimate, lower, upper, error=size, effectivity=size)
        for line in table.cells(one), table.cells(one | {"goals": {"g": one["goal"]}}):
            assert 1 <= float(line["width"]) / (upper - lower) + 1e-6 < 1.011
            assert max(map(len, line.values())) <= 17
        assert estimate <= float(table.cells(one)["estimate"]) < 1.001 * estimate
        low, high = re.search(r"at least (\S+) and at most (\S+),", findings(one)[-1]).groups()
        assert 0.999 * estimate < float(low) <= estimate <= float(high) < 1.001 * estimate
        _, value, interval, _ = goal_table(one, {}).rows[0]
        low, high = json.loads(interval)
        assert low <= lower and upper <= high and high - low < 1.3 * (upper - lower)
        if value not in ("?", "0"):
            unit = 10.0 ** Decimal(value).as_tuple().exponent
            assert max(abs(float(value) - end) for end in (lower, upper)) <= unit


def test_a_chart_spans_all_sizes():
    levels = [level(size, 0.0, 1 / size, dofs=10 * n) for n, size in enumerate(SIZES, 1)]
    ((_, picture),) = charts(levels, {})
    assert picture.y.low < -300 and picture.y.high > 300
    assert len(picture.y.ticks) > 4 and png.Sheet(picture).image is not None
