"""An ordinary DOLFINx script that takes only an estimator and the marker from dgapost.

    -Lap u = f on the unit square,    u = x (1 - x) y (1 - y) exp(-100 |(x, y) - (0.5, 0.3)|^2).

The mesh, the solve and the refinement are DOLFINx's own. The bound is guaranteed all the same,
since its proof asks nothing of how the function was computed.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from common import above, below, check, rate, show_levels, small
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import dgapost

TOLERANCE = 3e-3 if small(__doc__) else 5e-4
comm, history = MPI.COMM_WORLD, []
# The estimator needs ghost cells, which DOLFINx's refinement then keeps.
mesh = dolfinx.mesh.create_unit_square(comm, 12, 12, ghost_mode=dolfinx.mesh.GhostMode.shared_facet)
while True:
    x, y = ufl.SpatialCoordinate(mesh)
    exact = x * (1 - x) * y * (1 - y) * ufl.exp(-100 * ((x - 0.5) ** 2 + (y - 0.3) ** 2))
    f, dx = -ufl.div(ufl.grad(exact)), ufl.dx(degree=8)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mesh.topology.create_connectivity(1, 2)
    wall = fem.locate_dofs_topological(space, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    u = LinearProblem(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * dx,
        f * v * dx,
        bcs=[fem.dirichletbc(0.0, wall, space)],
        petsc_options_prefix="own_",
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10},
    ).solve()

    # These two calls are all that dgapost does here.
    estimate = dgapost.estimate(
        dgapost.Problem(source=f),
        dgapost.from_dolfinx(mesh),
        u,
        method=dgapost.Method("conforming"),
    )
    marked = dgapost.mark(estimate.indicators, "doerfler", theta=0.5)

    error = np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(ufl.grad(u - exact) ** 2 * dx))))
    level = {"level": len(history), "dofs": space.dofmap.index_map.size_global, "error": error}
    history.append(level | {"estimate": estimate.total, "effectivity": estimate.total / error})
    if estimate.total <= TOLERANCE:
        break
    edges = dolfinx.mesh.compute_incident_entities(mesh.topology, marked, 2, 1)
    mesh = dolfinx.mesh.refine(mesh, edges)[0]

show_levels(history)
lower, upper = estimate.lower_bound, estimate.total
claim = f"{below(lower)} <= {error:.4g} <= {above(upper)}"
check(claim, estimate.guaranteed and lower <= error <= upper)
check(f"the error falls as dofs^{rate(history):.3f}", rate(history) < -0.45)
