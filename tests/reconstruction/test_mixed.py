"""The flux of a hybridised mixed solve: it is admissible, and the best one on any shape of cell."""

from unittest import mock

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from support import on_ranks, once

import dgapost
from dgapost import Dirichlet, Goal, Method, Neumann, Problem, Robin
from dgapost.estimators import sharp
from dgapost.methods import schwarz
from dgapost.reconstruction import galerkin, multipliers
from dgapost.reconstruction.multipliers import Multipliers
from dgapost.reconstruction.potential_and_flux import Reconstruction


def always(monkeypatch):
    monkeypatch.setattr(Reconstruction, "_is_for_mixed_solve", lambda *_: True)


def integral(form):
    return MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


@pytest.mark.long
@pytest.mark.parametrize(("shape", "degree"), [("unit_square", 2), ("unit_cube", 1)])
def test_the_flux_is_conforming_whatever_the_solver_leaves(shape, degree, monkeypatch):
    always(monkeypatch)
    random = np.random.default_rng(1)
    monkeypatch.setattr(
        Multipliers, "solve", lambda _, __, load, *a, **k: (1e-2 * random.random(len(load)), None)
    )
    seen = []
    reusing = sharp.Sharp.reusing
    monkeypatch.setattr(sharp.Sharp, "reusing", lambda *a: seen.append(a[2]) or reusing(*a))
    domain = dgapost.refine(dgapost.shape(shape, 2), [0, 3])
    step = once(Problem(exact="x^2*y*(1 - y)"), domain, method=Method("conforming", degree))
    t = seen[0].level.function(seen[0].terms.t)
    normal = ufl.FacetNormal(domain.mesh)
    assert integral(ufl.jump(t, normal) ** 2 * ufl.dS) < 1e-24 * integral(t**2 * ufl.dx)
    assert step.estimate.guaranteed
    assert step.estimate.lower_bound <= step.error <= step.estimate.total


def slab(thickness, n=4):
    """The unit cube, with a K that makes it as flat as a box of this thickness."""
    cube = dgapost.shape("unit_cube", n)
    scaling = np.diag([1, 1, thickness**-2]).tolist()
    boundary = {
        "right": Robin(coefficient=0.3, value="exact"),
        "default": Neumann("exact"),
    }
    return Problem(diffusion=scaling, exact="sin(2*x + y)", boundary=boundary), cube


@pytest.mark.long
@pytest.mark.parametrize("name", ["conforming", "sipg"])
def test_the_bound_is_tight_on_flat_cells(name):
    step = once(*slab(1e-3), method=Method(name, 2))
    assert step.estimate.guaranteed
    assert step.error <= step.estimate.total <= 1.2 * step.error


def on_flat_cells(limit):
    with (
        mock.patch.dict(multipliers.FLAT_LIMIT, {3: limit}),
        mock.patch.dict(galerkin.DIRECT_LIMIT, {3: limit}),
        mock.patch.object(schwarz, "BOX", 1000),
    ):
        return once(*slab(1e-3, 5), method=Method("conforming", 2)).estimate.parts


@pytest.mark.long
def test_large_flat_meshes_get_the_same_bound_from_multigrid():
    assert on_ranks(2, on_flat_cells, 0) == pytest.approx(on_flat_cells(10**6), rel=1e-3)


@pytest.mark.long
def test_a_weak_robin_condition_adds_nothing_to_the_radius():
    """A fin of length 1 with u = cosh(1 - x) / sinh(1), which is nearly constant across it."""
    boundary = {"left": Neumann(1), "top": Robin(coefficient=1), "default": Neumann(0)}
    problem = Problem(diffusion=np.diag([1, 1e8, 1e8]).tolist(), boundary=boundary)
    goal = {"base": Goal(mean="left")}
    step = once(problem, dgapost.shape("unit_cube", 2), method=Method("conforming", 1), goals=goal)
    base = step.goals["base"]
    assert base.guaranteed
    assert base.lower <= 1 / np.tanh(1) <= base.upper < base.lower + 5e-4
    assert step.estimate.quantities["algebraic"] < 1e-2 * step.estimate.parts["radius"]


def bounds(limit):
    """Also with fewer cells than ranks, and with no side on which the flux is free."""
    before = dict(multipliers.DIRECT_LIMIT)
    multipliers.DIRECT_LIMIT[3] = limit
    try:
        steps = [
            once(
                Problem(exact="sin(2*x + y)*exp(z)", reaction=1, boundary={"default": condition}),
                dgapost.shape("unit_cube", n),
                method=Method("conforming", 2),
            )
            for n, condition in [
                (5, Dirichlet("exact")),
                (1, Dirichlet("exact")),
                (5, Neumann("exact")),
            ]
        ]
    finally:
        multipliers.DIRECT_LIMIT.update(before)
    assert all(step.error <= step.estimate.total for step in steps)
    return [step.estimate.total for step in steps]


@pytest.mark.long
@pytest.mark.parametrize(
    ("ranks", "limit", "share"), [(3, 10**6, 1e-8), (1, 0, 1e-4), (2, 0, 1e-4)]
)
def test_neither_the_ranks_nor_the_solver_matter(ranks, limit, share):
    assert on_ranks(ranks, bounds, limit) == pytest.approx(bounds(10**6), rel=share)


@pytest.mark.long
def test_a_turned_anisotropy_is_tight_from_10000_unknowns_on():
    turned = [[0.75 + 0.25e-4, 0.9999 * 0.75**0.5 / 2], [0.9999 * 0.75**0.5 / 2, 0.25 + 0.75e-4]]
    steps = dgapost.iterate(
        Problem(exact="sin(pi*x) * sin(pi*y)", diffusion=turned),
        dgapost.shape("unit_square", 4),
        method=Method(degree=2),
        adapt=dgapost.Adapt(max_dofs=25_000),
    )
    ratios = [step.effectivity for step in steps if step.dofs >= 10_000]
    assert len(ratios) > 1
    assert 1 <= min(ratios) <= max(ratios) <= 1.3
