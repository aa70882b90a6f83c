"""The schemes whose degree differs from cell to cell, with the degrees given from outside."""

import contextlib
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from support import TWO_AND_THREE, assert_same_numbers, on_ranks, once

import dgapost
from dgapost import Dirichlet, Method, Problem
from dgapost.adapt.parts import Degrees
from dgapost.adapt.pipeline import Pipeline
from dgapost.mesh.domain import layout_of
from dgapost.methods.hp import cycles

SHAPES = {1: "unit_interval", 2: "unit_square", 3: "unit_cube"}
QUADRATIC = {1: "1 + x - 2*x^2", 2: "1 + x*y - 2*x^2 + y", 3: "1 + x*y - 2*z^2 + y*z"}
METHODS = "sipg", "conforming"


@contextlib.contextmanager
def degrees_between(least, most, top):
    """Scatter the degrees by the cells' places, so that all partitions agree."""
    bind = Pipeline.bind

    def scattered(self, plan):
        layout = layout_of(plan.domain)
        centres = layout.centre[: layout.owned]
        noise = np.floor(centres @ np.array([971.3, 577.7, 313.1])[: layout.cell.dim] + 0.123)
        degrees = Degrees(top, least + noise.astype(int) % (most - least + 1))
        return bind(self, replace(plan, degrees=degrees))

    with mock.patch.object(Pipeline, "bind", scattered):
        yield


def with_solution(exact, **data):
    return Problem(exact=exact, boundary={"default": Dirichlet(exact)}, **data)


@pytest.mark.long
@pytest.mark.parametrize("name", [*METHODS, "nipg"])
def test_one_degree_everywhere_gives_the_scheme_of_that_degree(name):
    problem = Problem(diffusion="1 + x", reaction=2, source="1 + y^2")
    domain = dgapost.shape("l_shape", 2)
    fixed = once(problem, domain, method=Method(name, 2))
    with degrees_between(2, 2, top=3):
        cut = once(problem, domain, method=Method(name, "auto"))
    places = np.random.default_rng(1).uniform(-1, 0, (30, 2))
    assert cut.dofs == fixed.dofs
    assert cut.evaluate(places) == pytest.approx(fixed.evaluate(places), abs=1e-10)


@pytest.mark.long
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("name", METHODS)
def test_mixed_degrees_hold_a_polynomial_of_the_lowest(name, dim):
    problem, domain = (
        with_solution(QUADRATIC[dim], reaction=1),
        dgapost.shape(SHAPES[dim], 6 // dim),
    )
    with degrees_between(2, 3, top=3):
        mixed = once(problem, domain, method=Method(name, "auto"))
    with degrees_between(1, 3, top=3):
        short = once(problem, domain, method=Method(name, "auto"))
    assert mixed.history[-1]["degrees"] == [2, 3]
    assert mixed.error < 1e-9 and mixed.estimate.total < 1e-8
    assert short.estimate.guaranteed
    assert 1e-3 < short.estimate.lower_bound <= short.error <= short.estimate.total


def test_the_unknowns_are_those_in_use():
    with degrees_between(1, 3, top=3):
        step = once(Problem(source=1), dgapost.shape("l_shape", 2), method=Method(degree="auto"))
    degrees = step.degrees.x.array
    assert set(degrees) == {1, 2, 3}
    assert step.dofs == ((degrees + 1) * (degrees + 2) / 2).sum()


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("factorised", [True, False])
def test_multigrid_gives_the_direct_solution_in_few_iterations(name, factorised, monkeypatch):
    if not factorised:
        monkeypatch.setitem(cycles.DIRECT_LIMIT, 2, 0)
    problem, domain = Problem(source=1), dgapost.shape("l_shape", 12)
    settings = {"method": Method(name, "auto"), "estimator": "residual"}
    with degrees_between(1, 3, top=3):
        iterated = once(problem, domain, solver={"pc_type": "mg"}, **settings)
        direct = once(problem, domain, solver={"ksp_type": "preonly", "pc_type": "lu"}, **settings)
    assert iterated.integral == pytest.approx(direct.integral, rel=1e-8)
    assert 2 <= iterated.history[-1]["solver"]["iterations"] < 50


def mixed_levels():
    problem, found = with_solution("sin(2*x) * exp(y)"), []
    for name in METHODS:
        for n in 1, 4:  # Two cells leave a rank empty.
            with degrees_between(1, 3, top=3):
                step = once(problem, dgapost.shape("unit_square", n), method=Method(name, "auto"))
            found += step.history
    return found


@pytest.mark.long
@pytest.mark.parametrize("ranks", TWO_AND_THREE)
def test_mixed_degrees_give_the_same_numbers_on_all_ranks(ranks):
    serial, parallel = mixed_levels(), on_ranks(ranks, mixed_levels)
    assert_same_numbers(serial, parallel)
    assert [level["dofs"] for level in serial] == [level["dofs"] for level in parallel]
    assert all(level["guaranteed"] and level["error"] <= level["estimate"] for level in parallel)
