"""The papers' schemes and indicators in a plain DOLFINx script, from dgapost.forms.

    -div(K grad u) + b . grad u + u = f on the unit square,    u = exp(x) sin(2 y).

The mesh, the spaces, the assembly and the solver are DOLFINx's own.
"""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from common import check, show, small
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from dgapost import forms

SIZES = (8, 16) if small(__doc__) else (16, 32, 64)
LINEAR = basix.ufl.element("DG", "triangle", 1)
WITH_BUBBLE = basix.ufl.mixed_element([LINEAR, basix.ufl.element("DG", "triangle", 0)])

# The element, the scheme, its indicators, K and b.
METHODS = {
    "sipg": (LINEAR, forms.sipg_forms, forms.sipg_indicators, 1, (2, 1)),
    "bsdg": (WITH_BUBBLE, forms.bsdg_forms, forms.bsdg_indicators, 1, None),
    "upwind": (LINEAR, forms.upwind_forms, forms.upwind_indicators, 0, (2, 1)),
    "conforming": (("Lagrange", 1), forms.conforming_forms, forms.conforming_indicators, 1, None),
}


def root(share: float) -> float:
    """Return the root of a sum over all ranks."""
    return np.sqrt(MPI.COMM_WORLD.allreduce(share))


def run(name: str, n: int) -> tuple[float, float]:
    """Return the error in L2, and the estimate of that in energy."""
    element, scheme, indicators, diffusion, velocity = METHODS[name]
    ghosts = dolfinx.mesh.GhostMode.shared_facet  # Integrals over dS need them.
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n, ghost_mode=ghosts)
    space = fem.functionspace(mesh, element)
    x, y = ufl.SpatialCoordinate(mesh)
    exact = ufl.exp(x) * ufl.sin(2 * y)
    source = exact - diffusion * ufl.div(ufl.grad(exact))
    if velocity is not None:
        source += ufl.dot(ufl.as_vector(velocity), ufl.grad(exact))

    terms = {"diffusion": diffusion, "velocity": velocity, "reaction": 1, "source": source}
    data = forms.problem_data(space, **terms, dirichlet=[(exact, ufl.ds)])
    bilinear, linear = scheme(data, ufl.TrialFunction(space), ufl.TestFunction(space))

    held = []
    if name == "conforming":  # The others have the Dirichlet data in their forms.
        values = fem.Function(space)
        values.interpolate(lambda x: np.exp(x[0]) * np.sin(2 * x[1]))
        mesh.topology.create_connectivity(1, 2)
        wall = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        held = [fem.dirichletbc(values, fem.locate_dofs_topological(space, 1, wall))]
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    u = LinearProblem(
        bilinear, linear, bcs=held, petsc_options_prefix="own_", petsc_options=options
    ).solve()

    w = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
    squares = fem.assemble_vector(fem.form(sum(indicators(data, u, w).values())))
    squares.scatter_reverse(dolfinx.la.InsertMode.add)  # Now each cell has its squared indicator.
    whole = forms.bsdg_function(data, u) if name == "bsdg" else u
    error = fem.assemble_scalar(fem.form((whole - exact) ** 2 * data.dx))
    return root(error), root(squares.array[: squares.index_map.size_local].sum())


for name in METHODS:
    found = np.array([run(name, n) for n in SIZES])
    for n, (error, estimate) in zip(SIZES, found):
        show(f"{name:>11}{n:4d}   error in L2 {error:.3e}   estimate {estimate:.3e}")
    of_error, of_estimate = np.log2(found[-2] / found[-1])
    check(f"{name}: the error in L2 falls as h^{of_error:.2f}", of_error > 1.8)
    check(f"{name}: the estimate falls as h^{of_estimate:.2f}", of_estimate > 0.9)
