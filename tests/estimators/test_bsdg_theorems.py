"""Stamm's theorems, against closed forms."""

import functools
from dataclasses import dataclass

import numpy as np
import pytest
from bubble_errors import LocalErrors
from support import cells_where, once, run, slope

import dgapost
from dgapost import Dirichlet, Method, Problem

BSDG = Method("bsdg")


@dataclass(frozen=True)
class Wave:
    """u = sin(2 pi x) sin(pi y) / eps, where eps jumps from ``left`` to ``right`` at x = 1/2."""

    left: float = 1
    right: float = 1
    tau: float = 0

    def __str__(self):
        return f"{self.left:g}-{self.right:g}-{self.tau:g}"

    def problem(self):
        return Problem(
            diffusion="eps",
            reaction="tau",
            source="(5*pi^2 + tau/eps) * wave",
            exact="wave / eps",
            boundary={"default": Dirichlet(0)},
            parameters=vars(self)
            | {"eps": "where(x < 0.5, left, right)", "wave": "sin(2*pi*x) * sin(pi*y)"},
        )

    def diffusion(self, x):
        return np.where(x[..., 0] < 0.5, self.left, self.right)

    def value(self, x):
        return np.sin(2 * np.pi * x[..., 0]) * np.sin(np.pi * x[..., 1]) / self.diffusion(x)

    def gradient(self, x):
        a, b = 2 * np.pi * x[..., 0], np.pi * x[..., 1]
        both = np.stack([2 * np.cos(a) * np.sin(b), np.sin(a) * np.cos(b)], axis=-1)
        return np.pi * both / self.diffusion(x)[..., None]

    def source(self, x):
        return (5 * np.pi**2 * self.diffusion(x) + self.tau) * self.value(x)


def graded(n):
    """The unit square, with smaller cells in a disc."""
    domain = dgapost.shape("unit_square", n)
    return dgapost.refine(domain, cells_where(domain, lambda x: np.hypot(*(x - 0.4)) < 0.2))


@functools.cache
def measured(truth, n):
    """Return the local errors, and the squares of eta and of osc on each cell."""
    domain = graded(n)
    steps = [
        once(truth.problem(), domain, method=BSDG, estimator=name)
        for name in ("residual", "oscillation")
    ]
    local = LocalErrors(steps[0].solution, truth)
    assert steps[0].error == pytest.approx(np.sqrt(local.total), rel=1e-3)
    return local, *(step.estimate.indicators.x.array.copy() for step in steps)


SIZES = 4, 8, 16
DIFFUSIONS = [Wave(), Wave(1e-6, 1e-6), Wave(1e4, 1e4), Wave(1, 10), Wave(1, 1e3)]
RESOLVED = [Wave(tau=5), Wave(1e-3, 1e-2, 5e-3)]
"""With reaction, and h^2 tau / eps < 1 on all meshes."""
UNRESOLVED = [Wave(tau=1e2), Wave(tau=1e4), Wave(tau=1e6)]
ALL = DIFFUSIONS + RESOLVED + UNRESOLVED
DIGITS = 1e-3
"""What the quadrature of the source may miss of osc_R."""


@pytest.mark.long
@pytest.mark.parametrize("truth", DIFFUSIONS + RESOLVED, ids=str)
def test_theorems_5_1_5_3_and_6_1_have_one_constant(truth):
    for n in SIZES:
        local, eta, osc = measured(truth, n)
        assert local.total < 2 * min(eta.sum(), osc.sum())


@pytest.mark.long
@pytest.mark.parametrize("truth", ALL, ids=str)
def test_theorem_5_2_holds_at_each_cell_with_the_oscillation_around_it(truth):
    # u_h also solves the problem without reaction whose source is f - tau u_h, so tau is free.
    for n in SIZES:
        local, eta, _ = measured(truth, n)
        assert ((eta - local.jumps) / (local.touching @ local.oscillation)).max() < 1
        assert ((eta - local.jumps) / local.oscillation).min() > 1 - DIGITS


@pytest.mark.parametrize("truth", ALL, ids=str)
def test_theorem_5_4_holds_at_each_cell_with_no_constant(truth):
    for n in SIZES:
        local, eta, osc = measured(truth, n)
        assert 0.9 < ((osc - local.jumps) / local.oscillation).max() < 1 + DIGITS
        assert (osc <= eta * (1 + DIGITS)).all()  # The left half of Lemma 5.1.


@pytest.mark.parametrize("truth", ALL, ids=str)
def test_theorem_6_2_needs_no_data_term(truth):
    # The jumps are less than the error, so this implies the theorem, and (5.9).
    for n in SIZES:
        local, eta, osc = measured(truth, n)
        assert eta.sum() < local.jumps.sum() + 1.5 * local.oscillation.sum()
        assert osc.sum() < local.jumps.sum() + (1 + DIGITS) * local.oscillation.sum()


def test_theorem_5_2_fails_with_the_oscillation_of_one_cell_alone():
    # The source oscillates on two cells. Elsewhere (5.8), as printed, leaves only the jumps.
    source = "where(max(abs(x - 17/32), abs(y - 17/32)) < 1/32, x - 17/32, 0)"
    step = once(Problem(source=source), dgapost.shape("unit_square", 16), method=BSDG)
    local = LocalErrors(step.solution, Wave())  # Its boundary values are 0 too.
    excess = step.estimate.indicators.x.array - local.jumps
    ring = np.zeros(len(excess), bool)
    ring[cells_where(step.domain, lambda x: np.abs(x - 17 / 32).max(axis=0) < 1 / 32)] = True
    beyond = []
    for _ in range(3):
        beyond.append(excess[~ring].max() / excess.max())
        ring = local.touching @ ring
    assert beyond[0] > 0.1
    assert beyond[1] < 1e-2
    assert beyond[2] < 1e-4


@pytest.mark.long
@pytest.mark.parametrize("truth", [Wave(), Wave(1, 10), Wave(tau=5)], ids=str)
def test_theorem_3_1_has_its_rates(truth):
    errors = [measured(truth, n)[0] for n in (16, 32)]
    assert slope([16, 32], [e.total**0.5 for e in errors]) == pytest.approx(-1, abs=0.1)
    assert slope([16, 32], [e.l2.sum() ** 0.5 for e in errors]) == pytest.approx(-2, abs=0.1)


@pytest.mark.long
@pytest.mark.parametrize("tau", [0, 5])
def test_proposition_3_2_holds_at_a_reentrant_corner(tau):
    settings = f"equation.reaction={tau}", "equation.source=exp(x + y)", "adapt.max_levels=1"
    found = []
    for n in 8, 16:
        eta, osc = (
            run("stamm_2", *settings, f"mesh.n={n}", f"estimator.name={name}").estimate.parts
            for name in ("residual", "oscillation")
        )
        mean_jump = np.sqrt(eta["solution_jump"] ** 2 - osc["solution_jump"] ** 2)
        found.append([eta["residual"], eta["flux_jump"], mean_jump, eta["solution_jump"]])
    *rates, whole_jump = np.log2(np.divide(*found))
    assert min(rates) > 1.8
    assert whole_jump < 1.1
