"""A new PDE: a semilinear problem by SIPG and Newton's method, with dgapost's loop.

    -Lap u + u^3 = f on the L-shape,    u = 4 r^(2/3) sin(2 theta / 3).

The cube is monotone, so the residual estimator of the linear problem carries over. Each level
starts from the solution of the level before, and then needs few Newton steps.
"""

from typing import Any

from mpi4py import MPI

import ufl
from common import check, keep, rate, show_levels, small
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from ufl import avg, dot, dS, grad

import dgapost
from dgapost.forms import facet_size, jump, safe_penalty

DEGREE = 1
NEWTON = {
    "snes_atol": 1e-9,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
}
dx, ds = ufl.dx(degree=4 * DEGREE + 2), ufl.ds(degree=4 * DEGREE + 2)
newton_steps = []


def setting(mesh: Any) -> tuple[Any, ...]:
    """Return the exact solution, the source, the normal and the penalty."""
    x, y = ufl.SpatialCoordinate(mesh)
    theta = ufl.atan2(-x - y, y - x) + 3 * ufl.pi / 4
    exact = 4 * (x**2 + y**2) ** (1 / 3) * ufl.sin(2 * theta / 3)
    penalty = safe_penalty(mesh, DEGREE, fem.Constant(mesh, 1.0))
    return exact, exact**3, ufl.FacetNormal(mesh), penalty


def solve(domain: dgapost.Domain, previous: dgapost.Step | None) -> fem.Function:
    """Run Newton's method on one mesh."""
    if previous is None:
        u = fem.Function(fem.functionspace(domain.mesh, ("DG", DEGREE)))
    else:
        u = dgapost.transfer(previous.solution, previous.domain, domain)
    v, (g, f, n, penalty) = ufl.TestFunction(u.function_space), setting(domain.mesh)
    residual = (dot(grad(u), grad(v)) + (u**3 - f) * v) * dx
    residual += penalty.interior * jump(u) * jump(v) * dS
    residual -= dot(avg(grad(u)) * jump(v) + avg(grad(v)) * jump(u), n("+")) * dS
    residual += ((u - g) * (penalty.boundary * v - dot(grad(v), n)) - dot(grad(u), n) * v) * ds
    problem = NonlinearProblem(residual, u, petsc_options_prefix="newton_", petsc_options=NEWTON)
    problem.solve()
    newton_steps.append(problem.solver.getIterationNumber())
    return u


def estimate(domain: dgapost.Domain, u: fem.Function) -> ufl.Form:
    """Return the squared indicators as a form, whose test function is 1 on one cell."""
    mesh, (g, f, n, penalty) = domain.mesh, setting(domain.mesh)
    w, h = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0))), facet_size(mesh)
    in_cells = (ufl.CellDiameter(mesh) * (f + ufl.div(grad(u)) - u**3)) ** 2
    jumps = h.interior * ufl.jump(grad(u), n) ** 2 + penalty.interior * jump(u) ** 2
    return in_cells * w * dx + jumps * avg(w) * dS + penalty.boundary * (u - g) ** 2 * w * ds


def error(domain: dgapost.Domain, u: fem.Function) -> float:
    """Return the true error of the gradient."""
    square = fem.form(grad(u - setting(domain.mesh)[0]) ** 2 * dx)
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(square)) ** 0.5


adapt = dgapost.Adapt(max_dofs=10_000 if small(__doc__) else 200_000)
first = dgapost.shape("l_shape", 2)
for step in dgapost.iterate_with(solve, estimate, first, error=error, adapt=adapt):
    last = step
show_levels(last.history, every=2)
slope = rate(last.history)
check(f"the error falls as dofs^{slope:.3f}", abs(slope / (-DEGREE / 2) - 1) < 0.1)
check(f"Newton's steps fall: {newton_steps}", 2 * newton_steps[-1] <= newton_steps[0])
keep(last, "semilinear")
