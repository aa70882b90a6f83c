"""The bounds that take a known part out of the error, and the sweeps that choose that part."""

from dataclasses import replace

import numpy as np
import pytest
from chosen import ONE, Case, Chosen, put
from line import Line
from support import assert_same_numbers, column, on_ranks, run

from dgapost.bounds import split
from dgapost.bounds.energy import Energy
from dgapost.estimators import sharp
from dgapost.reconstruction.coarse import Coarse
from dgapost.reconstruction.conjugate_gradients import StoppingRule

FREE = 0, 0
EXACT = 1 + 1e-7

ODD = {"f": "2*x - 1", "right": FREE}
"""A load for which Poincare's inequality is sharp to 1%. The solution's mean slope is 1/6."""

STEP = Case(right=FREE, u="x"), "-x/2", 0
"""Both bounds are the error."""

CASES = {
    "halves": (Case(right=(0, 1), t=-1), "x/2", "x/2"),
    "reaction": (Case(K=1e-6, c=4, f=1, left=FREE, right=FREE), "1/8", "1/8"),
    "poor flux": (Case(u="x - x^2", t=-1), "(x^2 - x)/2", 0),
    "step": STEP,
    "oscillation": (Case(**ODD), 0, 0),
    "oscillation ahead": (Case(**ODD, u="-1.5*x"), "5*x/3", 0),
    "oscillation behind": (Case(**ODD, u="1.5*x"), "-4*x/3", 0),
    "lifting": (Case(left=1, right=0), 0, 0),
    "Robin end": (Case(K=1e-3, right=(1, 1), u="-9*x"), "10*x", 0),
    "Robin mean": (Case(K=1e-3, right=(4, 4)), "x/2", "x/2"),
    "approximant": (
        Case(K=f"3*{ONE}", right=FREE, u="x", approximants={"equation.diffusion": 1.2}),
        "-x",
        0,
    ),
}


def bounds_with(case, v, z, monkeypatch):
    """Return the error, and a function that gives the bounds for a changed hypercircle."""
    seen = []
    monkeypatch.setattr(sharp, "LOOSE", -1)
    monkeypatch.setattr(sharp, "of_bound", lambda _: -1e-30)  # Split even if the radius is 0.
    monkeypatch.setattr(sharp, "split", lambda *given: seen.extend(given) or (0, np.inf))
    Chosen(case, monkeypatch).sharp()
    level, premises, hypercircle, u, *symbols, noise = seen
    for symbol, formula in zip(symbols, (v, z)):
        level = put(level, symbol, formula)
    line = Line(case)
    return line.energy(line.solution() - line.of(case.u)), lambda change: split.split(
        level, premises, change(hypercircle), u, *symbols, noise
    )


@pytest.mark.parametrize("name", CASES)
def test_any_two_functions_give_bounds(name, monkeypatch):
    error, bounds = bounds_with(*CASES[name], monkeypatch)
    lower, upper = bounds(lambda hypercircle: hypercircle)
    assert lower / EXACT <= error <= EXACT * upper
    if name == "poor flux":
        assert upper**2 == pytest.approx(1 / 4 + (3**-0.5 + 1 / 2) ** 2)
    else:
        assert upper <= 1.7 * error
    if name == "reaction":  # v is half of the error, and the hypercircle's rim passes through it.
        assert lower**2 == pytest.approx(3 / 4 * error**2, rel=1e-4)


def test_a_poor_flux_through_a_robin_end_is_no_error(monkeypatch):
    """rho lies on that end, and is ten times the error."""
    case = Case(K=100, right=(1, 101), u="0.9*x", s="0.9*x", t=-90)
    error, bounds = bounds_with(case, 0, 0, monkeypatch)
    lower, upper = bounds(lambda hypercircle: hypercircle)
    assert lower <= error <= upper


def test_each_energy_is_taken_at_its_safe_end(monkeypatch):
    (error, bounds), energies = bounds_with(*STEP, monkeypatch), split._energies
    for low, high in (0.5, 1), (1, 2):

        def wider(energy, low=low, high=high):
            return Energy(low * energy.low, high * energy.high)

        found = [bounds(lambda hypercircle: replace(hypercircle, reach=wider(hypercircle.reach)))]
        for index in range(4):

            def widened(*given, index=index):
                return [wider(e) if n == index else e for n, e in enumerate(energies(*given))]

            with monkeypatch.context() as patch:
                patch.setattr(split, "_energies", widened)
                found.append(bounds(lambda hypercircle: hypercircle))
        assert all(lower / EXACT <= error <= EXACT * upper for lower, upper in found)


def test_what_is_left_when_rho_cancels_is_no_error(monkeypatch):
    """u_h is exact and z = rho, so the new centre is u_h, but for a round-off of rho's size."""
    _, bounds = bounds_with(Case(right=(0, 1), u="x", t=-1), 0, "x", monkeypatch)
    energies = split._energies

    def rounded(*given):
        *others, centre = energies(*given)
        return [*others, Energy(centre.low + 1e-26, centre.high + 1e-26)]

    monkeypatch.setattr(split, "_energies", rounded)
    lower, upper = bounds(lambda hypercircle: hypercircle)
    assert lower <= 0 <= upper < 1e-6


def test_the_two_functions_vanish_on_the_dirichlet_boundary(monkeypatch):
    seen, solves, step = [], [], Coarse.step
    monkeypatch.setattr(sharp, "split", lambda *given: seen.extend(given) or (0, np.inf))
    monkeypatch.setattr(Coarse, "step", lambda *given: solves.append(1) or step(*given))
    monkeypatch.setattr("dgapost.reconstruction.conjugate_gradients.PATIENCE", 1)
    run("kellogg", "adapt.max_levels=1")
    level, _, _, _, *symbols, _ = seen
    assert solves
    for function in map(level.function, symbols):
        outer = np.abs(function.function_space.tabulate_dof_coordinates()).max(axis=1) > 1 - 1e-9
        assert function.x.array[~outer].any()
        assert not function.x.array[outer].any()


def test_the_coarse_solve_does_not_depend_on_the_unit_of_the_diffusion(monkeypatch):
    monkeypatch.setattr("dgapost.reconstruction.conjugate_gradients.PATIENCE", 1)
    one, other = (
        run(
            "l_shape_load", f"equation={{diffusion = {k}, source = {k**0.5}}}", "adapt.max_levels=1"
        )
        for k in (1, 1e6)
    )
    assert other.estimate.total == pytest.approx(one.estimate.total, rel=1e-8)
    assert other.estimate.lower_bound == pytest.approx(one.estimate.lower_bound, rel=1e-8)


def test_sweeps_stop_when_two_steps_gain_little():
    assert not StoppingRule(2, 9).enough([1, 1e-9])
    assert StoppingRule(2, 9).enough([1, 1e-9, 1e-9])
    assert not StoppingRule(4, 9).enough([1, 1e-9, 1e-9])
    assert not StoppingRule(2, 9, scale=1e-9).enough([1, 1e-9, 1e-9])
    assert StoppingRule(2, 3).enough([1, 1, 1])


@pytest.mark.long
def test_rotated_anisotropy():
    turned = [[0.75 + 0.25e-4, 0.9999 * 0.75**0.5 / 2], [0.9999 * 0.75**0.5 / 2, 0.25 + 0.75e-4]]
    last = run(
        "l_shape",
        "mesh={shape = 'unit_square', n = 4}",
        f"equation={{exact = 'sin(pi*x) * sin(pi*y)', diffusion = {turned}}}",
        "method.degree=2",
        "adapt={max_dofs = 15000}",
    )
    assert column(last, "guaranteed").all()
    assert (column(last, "lower_bound") <= column(last, "error")).all()
    assert (column(last, "error") <= column(last, "estimate")).all()
    assert last.effectivity <= 1.3


def histories():
    cases = [("kellogg", "adapt.max_levels=8"), ("battery", "adapt.max_levels=3")]
    return [run(*case).history for case in cases]


@pytest.mark.long
@pytest.mark.parametrize("ranks", [2, 3])
def test_any_number_of_ranks_gives_the_same_bounds(ranks):
    for serial, parallel in zip(histories(), on_ranks(ranks, histories)):
        assert_same_numbers(serial, parallel)
        for one, other in zip(serial, parallel):
            assert one["lower_bound"] == pytest.approx(other["lower_bound"], rel=1e-6)
