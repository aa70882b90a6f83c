"""``estimate`` bounds the very function that it is given, or refuses it."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx
import numpy as np
import pytest
from support import on_ranks

import dgapost
from dgapost import Dirichlet, Method, Periodic, Problem

LINEAR = Problem(boundary={"default": Dirichlet("x")})
CONFORMING = Method("conforming", 1)


def function(domain, element, values=lambda x: x[0], **options):
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, element), **options)
    u.interpolate(values)
    return u


@pytest.mark.parametrize(
    ("element", "options", "cause"),
    [
        (basix.ufl.element("iso", "triangle", 1), {}, "macro element"),
        (basix.ufl.quadrature_element("triangle", degree=2), {}, "quadrature points"),
        (("P", 1), {"dtype": np.complex128}, "double precision"),
    ],
)
def test_a_function_that_no_degree_holds_is_refused(element, options, cause):
    domain = dgapost.shape("unit_square", 2)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, element), **options)
    with pytest.raises(dgapost.InputError, match=cause):
        dgapost.estimate(LINEAR, domain, u)


def with_bubbles(domain):
    """x plus 27 times the product of the barycentric coordinates, on each cell."""
    parts = [basix.ufl.element(name, "triangle", k) for name, k in (("P", 1), ("Bubble", 3))]
    u = function(domain, basix.ufl.enriched_element(parts))
    u.x.array[u.function_space.dofmap.list[:, 3]] += 1
    return u


@pytest.mark.long
def test_a_bubble_counts():
    domain = dgapost.shape("unit_square", 2)
    u = with_bubbles(domain)
    # On a right isosceles triangle the bubble's energy is 729 / 90, whatever the size.
    error, found = np.sqrt(domain.num_cells * 729 / 90), dgapost.estimate(LINEAR, domain, u)
    assert found.guaranteed and 0.9 * error < found.lower_bound <= error <= found.total
    with pytest.raises(dgapost.InputError, match="degree 3"):
        dgapost.estimate(LINEAR, domain, u, method=CONFORMING)


def jumps_and_ghosts():
    domain = dgapost.shape("unit_square", 4)
    broken = function(domain, ("DG", 1))
    totals = [dgapost.estimate(LINEAR, domain, broken, method=CONFORMING).total]
    for jump in 1, 1e-11:
        broken.interpolate(lambda x: x[0])
        broken.x.array[::3] += jump
        with pytest.raises(dgapost.InputError, match=r"between cells, .* continuous"):
            dgapost.estimate(LINEAR, domain, broken, method=CONFORMING)
    stale = function(domain, ("P", 1))
    stale.x.array[stale.function_space.dofmap.index_map.size_local :] = 7
    before = stale.x.array.copy()
    totals += [dgapost.estimate(LINEAR, domain, stale, method=m).total for m in (None, CONFORMING)]
    assert (stale.x.array == before).all()
    return totals


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.long)])
def test_a_continuous_method_takes_no_jump_and_the_owners_values(ranks):
    assert max(on_ranks(ranks, jumps_and_ghosts)) < 1e-11


@pytest.mark.long
def test_a_small_jump_between_periodic_sides_is_not_hidden_by_large_values_elsewhere():
    problem = Problem(boundary={"left": Periodic("right"), "default": Dirichlet(0)})
    domain = dgapost.shape("unit_square", 8)
    u = function(domain, ("P", 1), lambda x: np.sin(2 * np.pi * x[0]))
    assert dgapost.estimate(problem, domain, u, method=CONFORMING).guaranteed
    u.interpolate(lambda x: 1e-4 * x[0] + 1e9 * (np.abs(x[0] - 0.5) < 0.01))
    with pytest.raises(dgapost.InputError, match="periodic sides"):
        dgapost.estimate(problem, domain, u, method=CONFORMING)
