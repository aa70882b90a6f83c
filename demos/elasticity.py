"""A new PDE: linear elasticity by SIPG, with dgapost's facet operators and its loop.

    -div sigma(u) = 0,    sigma = 2 mu eps(u) + lambda div(u) I,

on the L-shape. The two sides of the notch are free, and the rest is held at the exact solution,
whose stress grows as r^(-0.456) towards the corner. Adaptive meshes recover dofs^(-k/2).
"""

from collections import deque
from math import cos, pi
from typing import Any

import mpi4py.MPI  # noqa: F401

import ufl
from common import check, keep, rate, show_levels, small
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import dot, dS, dx, inner

import dgapost
from dgapost.forms import facet_size, jump, safe_penalty

MU, LAMBDA, DEGREE = 1.0, 1.5, 2
ALPHA = 0.544483736782464  # The least positive root of sin(3 pi alpha / 2) = alpha.


def stress(u: Any) -> Any:
    """Return sigma(u)."""
    return 2 * MU * ufl.sym(ufl.grad(u)) + LAMBDA * ufl.div(u) * ufl.Identity(2)


def setting(domain: dgapost.Domain) -> tuple[Any, ...]:
    """Return the exact solution, the normal, the penalty, and the held and the free boundary."""
    mesh, (x, y) = domain.mesh, ufl.SpatialCoordinate(domain.mesh)
    t, a, b = ufl.atan2(-x - y, y - x), ALPHA + 1, ALPHA - 1  # t is 0 opposite the notch.
    c, d = -cos(a * 3 * pi / 4) / cos(b * 3 * pi / 4), 2 * (LAMBDA + 2 * MU) / (LAMBDA + MU)
    radial = (c * (d - a) * ufl.cos(b * t) - a * ufl.cos(a * t)) * ufl.as_vector([x, y])
    around = (c * (d + b) * ufl.sin(b * t) + a * ufl.sin(a * t)) * ufl.as_vector([-y, x])
    exact = (x**2 + y**2) ** (b / 2) * (radial + around) / (2 * MU)
    # |sigma n|^2 <= (2 mu + 2 lambda) sigma : eps, so that number plays the diffusion's part.
    penalty = safe_penalty(mesh, DEGREE, fem.Constant(mesh, 2 * MU + 2 * LAMBDA))
    ds = ufl.Measure("ds", mesh, subdomain_data=domain.facet_tags())(degree=2 * DEGREE + 2)
    held = tuple(tag for name, tag in domain.boundaries.items() if name != "notch")
    return exact, ufl.FacetNormal(mesh), penalty, ds(held), ds(domain.boundaries["notch"])


def solve(domain: dgapost.Domain, previous: dgapost.Step | None) -> fem.Function:
    """Return the displacement on one mesh."""
    g, n, penalty, held, _ = setting(domain)
    space = fem.functionspace(domain.mesh, ("DG", DEGREE, (2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = inner(stress(u), ufl.grad(v)) * dx + penalty.interior * dot(jump(u), jump(v)) * dS
    a += penalty.boundary * dot(u, v) * held
    for one, other in (u, v), (v, u):
        a -= (
            dot(ufl.avg(stress(one)) * n("+"), jump(other)) * dS
            + dot(stress(one) * n, other) * held
        )
    load = dot(g, penalty.boundary * v - stress(v) * n) * held
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "ksp_error_if_not_converged": True}
    options["pc_factor_mat_solver_type"] = "mumps"
    return LinearProblem(a, load, petsc_options_prefix="elastic_", petsc_options=options).solve()


def estimate(domain: dgapost.Domain, u: fem.Function) -> dict[str, ufl.Form]:
    """Return the squared indicators as forms, whose test function is 1 on one cell."""
    g, n, penalty, held, free = setting(domain)
    w, h = ufl.TestFunction(fem.functionspace(domain.mesh, ("DG", 0))), facet_size(domain.mesh)
    return {
        "residual": ufl.CellDiameter(domain.mesh) ** 2 / MU * ufl.div(stress(u)) ** 2 * w * dx,
        "traction": h.interior / MU * (jump(stress(u)) * n("+")) ** 2 * ufl.avg(w) * dS
        + h.boundary / MU * (stress(u) * n) ** 2 * w * free,
        "jump": penalty.interior * jump(u) ** 2 * ufl.avg(w) * dS
        + penalty.boundary * (u - g) ** 2 * w * held,
    }


def error(domain: dgapost.Domain, u: fem.Function) -> float:
    """Return the true error in the broken energy norm."""
    e = u - setting(domain)[0]
    square = fem.assemble_scalar(fem.form(inner(stress(e), ufl.grad(e)) * dx(degree=10)))
    return domain.mesh.comm.allreduce(square) ** 0.5


adapt = dgapost.Adapt(max_dofs=30_000 if small(__doc__) else 200_000)
steps = dgapost.iterate_with(solve, estimate, dgapost.shape("l_shape", 2), error=error, adapt=adapt)
(last,) = deque(steps, maxlen=1)
show_levels(last.history, every=3)
slope = rate(last.history)
check(f"the error falls as dofs^{slope:.3f}", abs(slope / (-DEGREE / 2) - 1) < 0.1)
keep(last, "elasticity")
