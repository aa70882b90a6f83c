"""An equation as terms: both statements give the scheme on paper, and a new term is one class."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dgapost
from dgapost import forms
from dgapost.forms import conforming, interior_penalty, residual
from dgapost.forms.linear_terms import linear_pde
from dgapost.forms.terms import Term

H = 0.5
K = np.array([1.0, 3.0])
B, C, F = 2.0, 5.0, 7.0
LEFT, ALPHA, RIGHT = 1.5, 0.3, 4.0
U = np.array([[1.0, 2.0], [4.0, -1.0]])
V = np.array([[3.0, -2.0], [1.0, 5.0]])
"""Two linear functions, by their values at the ends of each of two cells."""

OMEGA = K[::-1] / K.sum()
GAMMA = 4 * K / H
"""Each cell's safe penalty, for degree 1 on an interval."""


def integral(p, q):
    """Return that of the product of two linear functions on each cell, by Simpson's rule."""
    return H / 6 * ((p * q).sum(axis=1) + p.sum(axis=1) * q.sum(axis=1))


def residual_on_paper(theta):
    du, dv = (np.diff(values)[:, 0] / H for values in (U, V))
    cells = H * K * du * dv - H * B * U.mean(axis=1) * dv + integral(C * U - F, V)
    jump_u, jump_v = (values[0, 1] - values[1, 0] for values in (U, V))
    middle = (-OMEGA @ (K * du) + OMEGA**2 @ GAMMA * jump_u + B * U[0, 1]) * jump_v
    middle -= theta * OMEGA @ (K * dv) * jump_u
    missed = U[0, 0] - LEFT
    left = (K[0] * du[0] + GAMMA[0] * missed - B * LEFT) * V[0, 0] + theta * K[0] * dv[0] * missed
    right = ((ALPHA + B) * U[1, 1] - RIGHT) * V[1, 1]
    return cells.sum() + middle + left + right


def estimate_on_paper(is_law):
    """A law counts the jump of b u too, and has no c h on a Dirichlet facet."""
    du = np.diff(U)[:, 0] / H
    m = np.minimum(H / np.sqrt(K), 1 / np.sqrt(C))
    strong = F - B * du[:, None] - C * U
    jump = U[0, 1] - U[1, 0]
    leap = K[0] * du[0] - K[1] * du[1] - is_law * B * jump
    square = m**2 @ integral(strong, strong) + (1 - OMEGA) @ (m / np.sqrt(K)) * leap**2
    square += min(m[1] / np.sqrt(K[1]), 1 / ALPHA) * (RIGHT - K[1] * du[1] - ALPHA * U[1, 1]) ** 2
    square += (OMEGA**2 @ GAMMA + B / 2 + C * H) * jump**2
    return square + (GAMMA[0] + B / 2 + (not is_law) * C * H) * (U[0, 0] - LEFT) ** 2


def on_two_cells(mesh, degree, values):
    function = fem.Function(fem.functionspace(mesh, ("DG", degree)))
    x = function.function_space.tabulate_dof_coordinates()[:, 0]
    for dofs in function.function_space.dofmap.list:
        function.x.array[dofs[np.argsort(x[dofs])]] = values[int(x[dofs].mean() > H)]
    return function


@pytest.mark.long
@pytest.mark.parametrize("is_law", [False, True])
def test_a_problem_and_its_law_have_the_scheme_and_the_estimator_on_paper(is_law):
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
    ends = dolfinx.mesh.locate_entities_boundary(mesh, 0, lambda x: x[0] > -1)
    sides = (dolfinx.mesh.compute_midpoints(mesh, 0, ends)[:, 0] > H).astype(np.int32)
    ds = ufl.Measure("ds", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 0, ends, sides))
    u = on_two_cells(mesh, 1, U)
    v = on_two_cells(mesh, 1, V)
    diffusion = on_two_cells(mesh, 0, K)
    w = ufl.TestFunction(diffusion.function_space)
    theta = fem.Constant(mesh, 1.0)
    if is_law:
        law = forms.Law(
            u,
            diffusive_flux=diffusion * ufl.grad(u),
            convective_flux=ufl.as_vector([B * u]),
            source=F - C * u,
            dirichlet=[(LEFT, ds(0))],
            neumann=[(RIGHT - ALPHA * u, ds(1))],
        )
        scheme = forms.interior_penalty_residual(law, v, theta)
        indicators = forms.residual_indicators(law, w)
    else:
        data = forms.problem_data(
            u.function_space,
            diffusion=diffusion,
            velocity=[B],
            reaction=C,
            source=F,
            dirichlet=[(LEFT, ds(0))],
            robin=[(ALPHA, RIGHT, ds(1))],
        )
        bilinear, linear = forms.sipg_forms(data, u, v, theta=theta)
        scheme = bilinear - linear
        indicators = sum(forms.sipg_indicators(data, u, w).values())

    compiled = fem.form(scheme)
    for sign in (1, 0, -1):
        theta.value = sign
        assert fem.assemble_scalar(compiled) == pytest.approx(residual_on_paper(sign), rel=1e-13)
    square = dgapost.assemble_indicators(indicators).x.array.sum()
    assert square == pytest.approx(estimate_on_paper(is_law), rel=1e-13)


@dataclass(frozen=True, eq=False)
class Storage(Term):
    """C du/dt, by a step of the backward Euler method."""

    rate: float
    u: object
    before: object

    def strong(self):
        return self.rate * (self.u - self.before)


@pytest.mark.long
@pytest.mark.parametrize("family", ["DG", "Lagrange"])
def test_a_new_term_is_one_class(family):
    """u = x^2 + 2 t solves the heat equation, and a step in time with degree 2 is exact."""
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 3)
    space = fem.functionspace(mesh, (family, 2))
    x = ufl.SpatialCoordinate(mesh)[0]
    step = 0.1
    data = forms.problem_data(space, neumann=[(2 * x, ufl.ds)])
    penalty = interior_penalty.diffusive_penalty(data, 2, None)

    def heat(u):
        steady = linear_pde(data, u, data.measures)
        return replace(steady, terms=[*steady.terms, Storage(1 / step, u, x**2)])

    pde = heat(ufl.TrialFunction(space))
    v = ufl.TestFunction(space)
    if family == "DG":
        bilinear, linear = ufl.system(interior_penalty.residual(pde, penalty, 1, v))
    else:
        bilinear, linear = ufl.system(conforming.residual(pde, v))
    u = fem.Function(space)
    matrix = fem.assemble_matrix(fem.form(bilinear)).to_dense()
    u.x.array[:] = np.linalg.solve(matrix, fem.assemble_vector(fem.form(linear)).array)
    assert u.x.array == pytest.approx(space.tabulate_dof_coordinates()[:, 0] ** 2 + 2 * step)

    tests = dict.fromkeys(residual.PARTS, ufl.TestFunction(fem.functionspace(mesh, ("DG", 0))))
    indicators = residual.indicator_form(heat(u), penalty, data.size, 2, tests)
    assert dgapost.assemble_indicators(indicators).x.array.sum() < 1e-20
    # Only the new term sees a constant. Its residual has the weight h / k.
    u.x.array[:] += 1
    assert dgapost.assemble_indicators(indicators).x.array.sum() == pytest.approx(
        1 / (6 * step) ** 2
    )
