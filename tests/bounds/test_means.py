"""The dual norm of a function that is constant on each cell, against sine series and a solve."""

from mpi4py import MPI

import numpy as np
import pytest
from line import Line, Statement
from test_cutoffs import bound, box

import dgapost
from dgapost import Dirichlet, Neumann, Problem, Robin
from dgapost.bounds import means
from dgapost.bounds.means import Scale
from dgapost.bounds.oscillation import Action
from dgapost.methods import solvers


def dual_norm_of_a_central_box(dim, width):
    """Return the H^-1 norm in the unit cube of the function that is 1 on a box at its centre."""
    n = np.arange(1, 200, 2) * np.pi
    squares = 8 * (np.sin(n * width / 2) / n) ** 2
    return np.sqrt(
        (np.prod(np.meshgrid(*[squares] * dim), 0) / sum(np.meshgrid(*[n**2] * dim))).sum()
    )


@pytest.mark.parametrize(("dim", "width"), [(1, 0.25), (2, 1), (2, 0.25), (3, 0.25)])
def test_the_sobolev_constant_of_the_domain(dim, width):
    side, kappa = 100, 0.01
    mesh = dgapost.shape(("unit_interval", "unit_square", "unit_cube")[dim - 1], 8).mesh
    mesh.geometry.x[:] *= side
    level, _ = bound(Problem(), dgapost.from_dolfinx(mesh))
    inside = (np.abs(level.layout.centre / side - 0.5) < width / 2).all(axis=1)
    true = dual_norm_of_a_central_box(dim, width) * side ** (1 + dim / 2) / np.sqrt(kappa)
    assert true < means.sobolev_bound(level, kappa, inside * 1.0) < 3 * true


ENDS = {
    "held": (0, Dirichlet(0)),
    "free": ((0, 0), Neumann(0)),
    "cooled": ((1e-3, 0), Robin(coefficient=1e-3)),
}

HALF = "where(x < 0.5, 0, 1e-3)"


def unit_load(left, right, diffusion, reaction):
    """Return a level with a load of 1 on its first half, and that load's dual norm."""
    boundary = {"left": ENDS[left][1], "right": ENDS[right][1]}
    problem = Problem(diffusion=diffusion, reaction=reaction, boundary=boundary)
    level, cutoffs = bound(problem, box(1, 4))
    line = Line(Statement(diffusion, 0, reaction, 0, ENDS[left][0], ENDS[right][0], cells=4))
    sums = level.layout.volume * (level.layout.centre[:, 0] < 0.5)
    return level, cutoffs, sums, line.dual_norm(line.functional(line.x < 0.5))


CASES = {
    "Dirichlet": ("held", "held", "where(x < 0.5, 1e-2, 1)", 0),
    "Neumann": ("free", "held", 1, 0),
    "Robin": ("free", "cooled", 1, 0),
    "reaction": ("free", "free", 1e-6, 4),
    "reaction elsewhere": ("free", "free", 1, HALF),
}


@pytest.mark.parametrize("name", CASES)
def test_the_bounds_with_and_without_a_solve(name):
    level, cutoffs, sums, true = unit_load(*CASES[name])
    assert true <= means.closed_bound(level, level.premises, sums)
    assert true <= means.dual_norm(level, level.premises, cutoffs, sums, Scale(0)) < 5 * true


@pytest.mark.parametrize("name", CASES)
def test_means_that_hardly_matter_are_still_bounded(name):
    """Beside so large an estimate no solve is made."""
    level, cutoffs, sums, true = unit_load(*CASES[name])
    assert true <= means.dual_norm(level, level.premises, cutoffs, sums, Scale(1e9)) < 1e9


def test_what_the_finite_volume_solve_leaves_is_bounded(monkeypatch):
    level, cutoffs, sums, true = unit_load(*CASES["Neumann"])
    monkeypatch.setattr(solvers, "solve", lambda system, _: (np.zeros(len(sums)), None))
    assert true <= means.dual_norm(level, level.premises, cutoffs, sums, Scale(0))


def test_a_weak_reaction_magnifies_the_round_off_of_the_means():
    """A net load of one unit of round-off shifts u by that over c."""
    level, cutoffs = bound(Problem(reaction=1e-20, boundary={"default": Neumann(0)}), box(1, 4))
    found = means.global_terms(level, level.premises, cutoffs, Action.none(level), Scale(1, 1))
    assert found.algebraic >= np.finfo(float).eps / np.sqrt(1e-20)


def test_no_sobolev_bound_is_taken_where_the_diffusion_vanishes():
    domain = dgapost.shape("unit_square", 2, comm=MPI.COMM_SELF)
    level, _ = bound(Problem(diffusion="x + y"), domain)
    sums = level.layout.volume
    assert len(level.premises.axis.cells) > 0
    assert means.closed_bound(level, level.premises, sums) == np.inf
