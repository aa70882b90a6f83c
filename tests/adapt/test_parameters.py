"""Runs with other parameters share their programs and kernels, and nothing else."""

import gc
import weakref
from collections import Counter
from dataclasses import replace
from unittest import mock

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from cut_meshes import halves
from support import on_ranks, once

import dgapost
from dgapost import Adapt, Contact, Dirichlet, Goal, Method, Neumann, PointSource, Problem, Robin
from dgapost.calculus import reuse
from dgapost.calculus.kernel import Kernel
from dgapost.calculus.program import Steps

ROD = Problem(diffusion="k", source="sin(pi*x)", exact="sin(pi*x) / (k*pi^2)")


def forgetful():
    """Within this context nothing is known of earlier runs."""
    return mock.patch.object(reuse, "TRANSLATIONS", reuse.Translations())


@pytest.fixture
def built(monkeypatch):
    """Count the translations of UFL, starting with none that is kept."""
    counts = Counter()

    def counted(kind, build):
        def count(*arguments):
            counts[kind.__name__] += 1
            build(*arguments)

        return count

    for kind in (Steps, Kernel):
        monkeypatch.setattr(kind, "__init__", counted(kind, kind.__init__))
    with forgetful():
        yield counts


def rod(k, domain):
    return once(replace(ROD, parameters={"k": k}), domain, goal=Goal())


@pytest.mark.long
def test_fifty_values_build_their_programs_once(built):
    domain, counts = dgapost.shape("unit_interval", 4), []
    for k in np.geomspace(1e-3, 1e3, 50):
        step = rod(k, domain)
        counts.append(dict(built))
        assert step.estimate.guaranteed and step.goal.guaranteed
        assert step.error <= step.estimate.total <= 1.2 * step.error
        integral = 2 / (k * np.pi**3)
        assert 0.99 * integral < step.goal.lower <= integral <= step.goal.upper < 1.01 * integral
    assert counts[0]["Steps"] and counts[0]["Kernel"]
    assert counts == [counts[0]] * 50


def from_a_file(k):
    return dgapost.solve(
        **dgapost.load(
            "l_shape_load", f"parameters.k={k}", "equation.diffusion='k'", "adapt.max_levels=1"
        )
    )


def with_plain_numbers(k):
    return once(Problem(diffusion=k, source=2 * k), dgapost.shape("unit_interval", 4))


def with_any_degree(k):
    problem = replace(ROD, parameters={"k": k})
    return once(problem, dgapost.shape("unit_interval", 4), method=Method(degree="auto"))


def with_a_law(k):
    problem = Problem(diffusion="k + u^2", source=1, parameters={"k": k})
    return once(problem, dgapost.shape("unit_interval", 4), goal=Goal())


@pytest.mark.long
@pytest.mark.parametrize("run", [from_a_file, with_plain_numbers, with_any_degree, with_a_law])
def test_a_second_value_builds_nothing(built, run):
    first = run(2.5)
    counts = dict(built)
    assert run(3.5).estimate.total != first.estimate.total
    assert dict(built) == counts != {}


def in_the_cells(k):
    """0 takes terms away, 1 closes a jump of b, 2 is a whole exponent, and -1 ends the proof."""
    problem = Problem(
        diffusion="where(x < 0.4 + k/10, 1, 1 + k^2)",
        velocity=["where(x < 0.3, k, k^2)"],
        reaction="k",
        source="(1 + x)^k",
        boundary={"left": Dirichlet("k"), "right": Robin(coefficient="k^2", value="k - 1")},
        parameters={"k": k},
    )
    return once(problem, dgapost.shape("unit_interval", 4), goal=Goal(weight="exp(k*x)"))


def with_a_contact_and_a_source(k):
    """0 takes the source away."""
    problem = Problem(
        diffusion={"a": "1 + k", "b": 2},
        point_sources=[PointSource(at=[0.3], strength="k")],
        boundary={"mid": Contact("1 + k"), "left": Dirichlet(1), "right": Dirichlet(0)},
        parameters={"k": k},
    )
    return once(problem, halves(1, 4), goals={"u": Goal(point=[0.7]), "q": Goal(outflow="right")})


def on_a_curve(k):
    curves = {"top": "y - 1 - k*x*(1 - x)/20"}
    domain = dgapost.with_curves(dgapost.shape("unit_square", 1), curves, {"k": k})
    return once(Problem(source="k - 1", exact="x", parameters={"k": k}), domain)


def floating(k):
    """Only 1 balances the loads, and that must not be remembered."""
    boundary = {"left": Neumann(0), "right": Neumann("-k")}
    problem = Problem(source=1, boundary=boundary, parameters={"k": k})
    return once(problem, dgapost.shape("unit_interval", 4))


def monotone(k):
    """A term that falls with u ends the proof."""
    problem = Problem(source="1 - k*u^3", parameters={"k": k})
    return once(problem, dgapost.shape("unit_interval", 4))


def outcome(run, k):
    """Return a run's words and its numbers."""
    try:
        step = run(k)
    except dgapost.InputError as error:
        return (False, str(error)), []
    intervals = [step.goal] if step.goal else list(step.goals.values())
    ends = [end for found in intervals for end in (found.lower, found.upper)]
    proven = [found.guaranteed for found in intervals]
    words = step.estimate.guaranteed, proven, step.notes, step.settings["estimator"]["name"]
    return words, [step.estimate.total, step.integral, *ends]


def compared(run, values):
    """Check runs in a row against runs that reuse nothing. Return which are guaranteed."""
    with forgetful():
        in_a_row = [outcome(run, k) for k in values]
    for k, (words, numbers) in list(zip(values, in_a_row))[1:]:
        with forgetful():
            fresh = outcome(run, k)
        assert words == fresh[0]
        assert numbers == pytest.approx(fresh[1], rel=1e-11, abs=1e-14)
    return [words[0] for words, _ in in_a_row]


@pytest.mark.long
@pytest.mark.parametrize(
    ("run", "values", "guaranteed"),
    [
        (in_the_cells, [1, 0.5, 0, 2, -1], [True, False, True, False, False]),
        (with_a_contact_and_a_source, [0.5, 0, 1], [True] * 3),
        (on_a_curve, [2, 1], [True] * 2),
        (floating, [1, 2, 1], [True, False, True]),
        (monotone, [1, -1, 2], [True, False, True]),
    ],
)
def test_each_value_has_the_outcome_of_a_fresh_run(run, values, guaranteed):
    assert compared(run, values) == guaranteed


def after_a_run_on_one_rank():
    """Rank 1 knows the kernels, and rank 0 must compile them."""
    if MPI.COMM_WORLD.rank == 1:
        rod(1, dgapost.shape("unit_interval", 4, comm=MPI.COMM_SELF))
    domain = dgapost.shape("unit_interval", 4)
    found = [outcome(lambda k: rod(k, domain), k)[1] for k in (2, 3)]
    return found, compared(in_the_cells, [0.5, 1])


@pytest.mark.long
def test_ranks_that_have_kept_different_things_agree():
    found, guaranteed = on_ranks(2, after_a_run_on_one_rank)
    for k, (_, _, lower, upper) in zip((2, 3), found):
        assert lower <= 2 / (k * np.pi**3) <= upper < 1.01 * lower
    assert guaranteed == [False, True]


def test_runs_that_are_alive_together_keep_their_values():
    domain, settings = dgapost.shape("unit_interval", 8), {"adapt": Adapt(max_levels=2)}
    runs = [dgapost.iterate(replace(ROD, parameters={"k": k}), domain, **settings) for k in (1, 5)]
    for one, fifth in list(zip(*runs)):
        assert one.evaluate([[0.5]]) == pytest.approx(1 / np.pi**2, rel=0.02)
        assert one.evaluate([[0.5]]) == pytest.approx(5 * fifth.evaluate([[0.5]]))
        assert one.l2_error() == pytest.approx(5 * fifth.l2_error())
        assert one.flux().x.array == pytest.approx(fifth.flux().x.array, abs=1e-12)


def test_data_that_change_in_place_are_read_again():
    domain = dgapost.shape("unit_interval", 4)
    load = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 0)))
    conductivity = dolfinx.fem.Constant(domain.mesh, 1.0)
    problem = Problem(diffusion=conductivity, source=load)
    for f, k in (1, 2), (3, 5):
        load.x.array[:] = f
        conductivity.value = k
        found = once(problem, domain, goal=Goal()).goal
        assert found.lower <= f / (12 * k) <= found.upper < 1.01 * found.lower


def test_nothing_of_a_run_is_kept():
    step = rod(2, dgapost.shape("unit_interval", 4))
    held = [weakref.ref(step.domain.mesh), weakref.ref(step._solution.scheme.symbols)]
    del step
    gc.collect()
    assert [thing() for thing in held] == [None, None]
