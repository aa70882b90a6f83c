"""The theorems of Georgoulis, Hall and Makridakis, on their Examples 1 and 2, where b = c = 1."""

import functools
from unittest import mock

import numpy as np
import pytest
from line_errors import Line

import dgapost
from dgapost.estimators import vanishing_viscosity

DIFFUSIONS = [1, 1e-2, 1e-4, 1e-6, 1e-8]


def wave(x, eps):
    """Return u, u' and f of Example 1."""
    k = 8 * np.pi
    u, slope = np.sin(k * x), k * np.cos(k * x)
    return u, slope, eps * k**2 * u + slope + u


def layer(x, eps):
    """Return u, u' and f of Example 2."""
    if eps == 0:
        return 1 - np.exp(-x), np.exp(-x), 1 + 0 * x
    fast = (1 + np.sqrt(1 + 4 * eps)) / (2 * eps)
    slow = -1 / (eps * fast)
    a, b = np.linalg.solve([[1, np.exp(-fast)], [np.exp(slow), 1]], [-1, -1])
    smooth, steep = a * np.exp(slow * x), b * np.exp(fast * (x - 1))
    return 1 + smooth + steep, slow * smooth + fast * steep, 1 + 0 * x


EXAMPLES = {"ghm_1": wave, "ghm_2": layer}


def on_pairs(cells):
    """Sum over the two cells of each interior vertex."""
    return cells[:-1] + cells[1:]


def to_cells(interior, first=0, last=0):
    """Halve the interior vertices' values between their cells, and add those of the two ends."""
    return on_pairs(np.concatenate([[first], interior / 2, [last]]))


class Local:
    """The squares of a level's indicators and of its true errors, cell by cell."""

    def __init__(self, step, parts, closed_form, eps):
        line = Line(step.solution)
        self.sizes = h = line.sizes
        self.reported_error, self.inflow_jumps = step.error, line.jumps[:-1] ** 2
        self.parts = {name: values[line.order] for name, values in parts.items()}
        self.indicators = step.estimate.indicators.x.array[line.order]
        u, slope, source = closed_form(line.x, eps)
        self.l2 = line.squares(u - line.values)
        self.diffusive = eps * line.squares(slope - line.slopes)
        self.oscillation = line.oscillation(source - line.values)
        jumps = line.jumps
        jumps[-1] += closed_form(1.0, eps)[0]
        sigma = np.concatenate([[20 / h[0]], 20 / on_pairs(h), [20 / h[-1]]])
        weighted = (eps * sigma + 1 / 2) * jumps**2
        jump_errors = to_cells(weighted[1:-1], weighted[0], weighted[-1])
        self.gamma_squared = 1 if step.settings["estimator"]["theorem"] == "4.2" else 2 - eps
        self.errors = self.diffusive + self.gamma_squared * self.l2 + jump_errors


@functools.cache
def levels(name, eps, theorem, *more):
    """Example 1 on 8 to 512 equal cells, or Example 2 on adaptive meshes."""
    size = "adapt.max_levels=7" if name == "ghm_1" else "adapt.max_dofs=300"
    settings = f"parameters.eps={eps}", f"estimator.theorem={theorem}", *more
    spy = mock.Mock(wraps=vanishing_viscosity.from_squares)
    with mock.patch.object(vanishing_viscosity, "from_squares", spy):
        return [
            Local(step, spy.call_args.args[1], EXAMPLES[name], eps)
            for step in dgapost.iterate(**dgapost.load(name, size, *settings))
        ]


@pytest.mark.long
@pytest.mark.parametrize("eps", [*DIFFUSIONS, 0])
@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize("theorem", ["4.2", "4.3"])
def test_theorems_4_2_and_4_3_have_one_constant_for_all_eps(theorem, name, eps):
    for level in levels(name, eps, theorem):
        assert level.reported_error == pytest.approx(np.sqrt(level.errors.sum()), rel=2e-4)
        assert level.errors.sum() < 2 * level.indicators.sum()


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_l2_bound_without_diffusion(name):
    # (4.21) leaves out the upwind jumps, which are the larger part of both sides of (4.20).
    for level in levels(name, 0, "4.3", "adapt.marking=uniform"):
        estimate = level.indicators.sum() - level.inflow_jumps.sum() / 2
        ratio = level.gamma_squared * level.l2.sum() / estimate
        assert ratio < 1
    if name == "ghm_2":  # With no oscillation, the constant of Lemma 3.3 is left.
        assert ratio == pytest.approx(2 / 15, rel=0.02)


@pytest.mark.parametrize("eps", DIFFUSIONS)
@pytest.mark.parametrize("name", EXAMPLES)
def test_theorem_5_1_holds_at_each_cell(name, eps):
    # Where a parabola is resolved, h [u_h']^2 is 6 times |(u - u_h)'|^2 on the two cells.
    for level in levels(name, eps, "4.3"):
        h = level.sizes
        data = h**2 * level.oscillation + h * level.inflow_jumps
        right = on_pairs(eps * level.diffusive + (1 + h**2) * level.l2 + data)
        ratios = eps * level.parts["flux_jump"] / to_cells(right)
        assert ratios.max() < 12
    if name == "ghm_1" and h.max() < eps:
        assert np.median(ratios) == pytest.approx(6, rel=0.01)


@pytest.mark.parametrize("eps", DIFFUSIONS)
@pytest.mark.parametrize("name", EXAMPLES)
def test_theorem_5_2_holds_at_each_cell_whatever_eps(name, eps):
    # These examples need none of the powers of eps and h that (5.12) and (5.13) add on the right.
    for level in levels(name, eps, "4.3"):
        ratios = level.parts["flux_jump"] / to_cells(on_pairs(level.diffusive))
        assert ratios.max() < 12
    assert ratios.max() > 4


@pytest.mark.parametrize("eps", [*DIFFUSIONS, 0])
@pytest.mark.parametrize("name", EXAMPLES)
def test_each_indicator_is_bounded_by_the_error_on_its_patch(name, eps):
    # The complete lower bound of the remark after Theorem 5.1, less the oscillation.
    for level in levels(name, eps, "4.3"):
        patches = np.convolve(level.errors, [1, 1, 1], "same")
        assert ((level.indicators - level.parts["oscillation"]) / patches).max() < 12


@pytest.mark.parametrize(("eps", "rate", "limit"), [(1, 1, 12), (1e-2, 1, 12), (0, 1.5, 1)])
def test_figure_1_has_its_rates_and_its_limits_on_each_cell(eps, rate, limit):
    *_, coarse, fine = levels("ghm_1", eps, "4.3")
    assert np.log2(coarse.errors.sum() / fine.errors.sum()) / 2 == pytest.approx(rate, abs=0.05)
    before, last = (np.median(level.indicators / level.errors) for level in (coarse, fine))
    assert 2 * last - before == pytest.approx(limit, rel=0.02)  # Extrapolated to h = 0.


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.long)])
def test_lemma_3_3_has_the_constant_of_radaus_polynomial(degree):
    settings = f"method.degree={degree}", "method.penalty=40", "adapt.max_levels=1"
    step = dgapost.solve(**dgapost.load("ghm_1", *settings))
    line, reconstruction = Line(step.solution), Line(step.upwind_reconstruction())
    constant = (degree + 1) / ((2 * degree + 1) * (2 * degree + 3))
    distances = line.squares(reconstruction.values - line.values)
    assert distances == pytest.approx(constant * line.sizes * line.jumps[:-1] ** 2)
