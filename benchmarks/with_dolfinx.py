"""The plain loop: adaptive SIPG as one writes it in DOLFINx, with MUMPS.

The penalty, the estimator and the marking are those of dgapost.
"""

from typing import Any

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from cases import first_mesh, true_error
from dolfinx import fem
from timing import EPS, Clock, arguments
from ufl import avg, dot, grad, jump

options = arguments()
clock, comm, k = Clock(options), MPI.COMM_WORLD, options.degree


def data(mesh: Any) -> tuple[Any, ...]:
    """Return f, g, the penalty on one side, and the measures."""
    d, x = mesh.topology.dim, ufl.SpatialCoordinate(mesh)
    f, g, degree = fem.Constant(mesh, 1.0), fem.Constant(mesh, 0.0), 2 * k
    if options.case == "fichera":
        f, g, degree = -0.75 * dot(x, x) ** -0.75, dot(x, x) ** 0.25, 2 * k + 6
    penalty = 2 * (d + 1) * k * (k + d - 1) / d * ufl.FacetArea(mesh) / ufl.CellVolume(mesh)
    return f, g, penalty, ufl.dx(degree=degree), ufl.ds(degree=degree), ufl.dS(degree=2 * k)


def solve(mesh: Any) -> Any:
    """Assemble and solve."""
    space, n = fem.functionspace(mesh, ("DG", k)), ufl.FacetNormal(mesh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    f, g, penalty, dx, ds, dS = data(mesh)
    a = dot(grad(u), grad(v)) * ufl.dx + avg(penalty) / 2 * jump(u) * jump(v) * dS
    a -= (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * dS
    a += (penalty * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ufl.ds
    load = f * v * dx + g * (penalty * v - dot(grad(v), n)) * ds
    if options.case == "convection":
        x = ufl.SpatialCoordinate(mesh)
        b = ufl.as_vector([1 + x[1], 2 - x[0]])
        out = (dot(b, n) + abs(dot(b, n))) / 2
        a = EPS * a - u * dot(b, grad(v)) * ufl.dx + jump(out * u) * jump(v) * dS + out * u * v * ds
    solver = {
        "ksp_type": "preonly",
        "pc_type": "lu" if options.case == "convection" else "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
        "ksp_error_if_not_converged": True,
    }
    return dolfinx.fem.petsc.LinearProblem(
        a, load, petsc_options_prefix="plain_", petsc_options=solver
    ).solve()


def estimate(u: Any) -> np.ndarray:
    """Return the squared indicators of the owned cells."""
    mesh = u.function_space.mesh
    w, n = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0))), ufl.FacetNormal(mesh)
    f, g, penalty, dx, ds, dS = data(mesh)
    h = (ufl.FacetArea if mesh.topology.dim == 2 else ufl.MaxFacetEdgeLength)(mesh)("+")
    form = (ufl.CellDiameter(mesh) / k * (f + ufl.div(grad(u)))) ** 2 * w * dx
    form += (h / k * jump(grad(u), n) ** 2 + avg(penalty) / 2 * jump(u) ** 2) * avg(w) * dS
    squares = fem.assemble_vector(fem.form(form + penalty * (u - g) ** 2 * w * ds))
    squares.scatter_reverse(dolfinx.la.InsertMode.add)
    return squares.array[: squares.index_map.size_local].copy()


def refine(mesh: Any, squares: np.ndarray) -> Any:
    """Refine the fewest cells that hold half of the squared estimate."""
    ordered = np.sort(np.concatenate(comm.allgather(squares)))[::-1]
    least = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]
    cells = np.flatnonzero(squares >= least).astype(np.int32)
    mesh.topology.create_entities(1)
    edges = dolfinx.mesh.compute_incident_entities(mesh.topology, cells, mesh.topology.dim, 1)
    return dolfinx.mesh.refine(mesh, edges)[0]


mesh = first_mesh(options.case, options.dofs)
while True:
    with clock("solve"):
        u = solve(mesh)
    if options.case != "convection":
        with clock("estimate"):
            squares = estimate(u)
    if clock.done(u.function_space.dofmap.index_map.size_global, true_error(options.case, u)):
        break
    with clock("rest"):
        mesh = refine(mesh, squares)
clock.report(comm)
