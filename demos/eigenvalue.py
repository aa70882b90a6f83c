"""The first eigenvalue of -Lap on the L-shape, by SLEPc in the adaptive loop.

The eigenfunction is singular at the corner, so uniform meshes give an error of dofs^(-2/3) at any
degree. Adaptivity gives dofs^(-2) at degree 2. The indicators are those of the source lambda u.
"""

from mpi4py import MPI  # noqa: F401

import dolfinx
import ufl
from common import check, rate, show, small
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from slepc4py import SLEPc

import dgapost
from dgapost import forms

EXACT = 9.6397238440219
"""From Trefethen and Betcke, "Computed eigenmodes of planar regions"."""

MAX_DOFS = 3000 if small(__doc__) else 100_000
eigenvalues: list[float] = []


def solve(domain: dgapost.Domain, previous: dgapost.Step | None) -> fem.Function:
    """Return the first eigenfunction, with the norm 1 in L2."""
    mesh = domain.mesh
    space = fem.functionspace(mesh, ("Lagrange", 2))
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    mesh.topology.create_connectivity(1, 2)
    wall = fem.locate_dofs_topological(space, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    held = [fem.dirichletbc(0.0, wall, space)]
    stiffness = assemble_matrix(fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx), bcs=held)
    # With 0 on this diagonal, the unknowns on the boundary have an infinite eigenvalue.
    mass = assemble_matrix(fem.form(u * v * ufl.dx), bcs=held, diag=0.0)
    stiffness.assemble()
    mass.assemble()

    solver = SLEPc.EPS().create(mesh.comm)
    solver.setOperators(stiffness, mass)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setTarget(0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.getST().setType(SLEPc.ST.Type.SINVERT)
    solver.setTolerances(1e-12)
    solver.solve()
    mode = fem.Function(space)
    eigenvalues.append(solver.getEigenpair(0, mode.x.petsc_vec).real)
    for item in solver, stiffness, mass:
        item.destroy()
    return mode


def estimate(domain: dgapost.Domain, u: fem.Function) -> ufl.Form:
    """Return the squared residuals of -Lap u = lambda u."""
    # As a constant, another eigenvalue needs no other compiled form.
    source = fem.Constant(domain.mesh, eigenvalues[-1]) * u
    data = forms.problem_data(u.function_space, source=source, dirichlet=[(0, ufl.ds)])
    w = ufl.TestFunction(fem.functionspace(domain.mesh, ("DG", 0)))
    return sum(forms.conforming_indicators(data, u, w).values())


levels = []
show(f"{'dofs':>8}{'eigenvalue':>18}{'error':>11}{'estimate^2':>12}")
first = dgapost.shape("l_shape", 2)
for step in dgapost.iterate_with(solve, estimate, first, adapt=dgapost.Adapt(max_dofs=MAX_DOFS)):
    error = eigenvalues[-1] - EXACT
    square = step.estimate.total**2
    levels.append({"dofs": step.dofs, "error": error, "ratio": square / error})
    show(f"{step.dofs:8d}{eigenvalues[-1]:18.13f}{error:11.2e}{square:12.2e}")

check("each eigenvalue lies above the exact one", all(level["error"] > 0 for level in levels))
check(f"the error falls as dofs^{rate(levels):.2f}", rate(levels) < -1.8)
low, *_, high = sorted(level["ratio"] for level in levels[len(levels) // 2 :])
check(f"the squared estimate is {low:.1f} to {high:.1f} times the error", high < 2 * low)
