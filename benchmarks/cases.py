"""The first meshes and the true errors of the two programs that use DOLFINx."""

import itertools
import math
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from timing import load_error


def first_mesh(case: str, dofs: int) -> Any:
    """Return the same cells as ``dgapost.shape`` does, through DOLFINx alone."""
    comm, ghosts = MPI.COMM_WORLD, dolfinx.mesh.GhostMode.shared_facet
    if case == "convection":
        n = math.ceil(math.sqrt(dofs / 6))
        return dolfinx.mesh.create_unit_square(comm, n, n, ghost_mode=ghosts)
    dim, count = (2, 5) if case == "l_shape" else (3, 3)
    points = np.array(list(itertools.product(np.linspace(-1, 1, count), repeat=dim)))
    origins = np.flatnonzero((points < 1).all(axis=1))
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(count ** np.arange(dim))]
    cells = (origins[:, None, None] + np.array(paths)).reshape(-1, dim + 1)
    cells = cells[~(points[cells].mean(axis=1) * [1, 2 * dim - 5, 1][:dim] > 0).all(axis=1)]
    used, cells = np.unique(cells, return_inverse=True)
    mine = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("P", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    partitioner = dolfinx.mesh.create_cell_partitioner(ghosts, 2)
    return dolfinx.mesh.create_mesh(
        comm, cells[mine], ufl.Mesh(element), points[used][mine], partitioner
    )


def true_error(case: str, u: Any) -> float:
    """Return the error in energy. The case ``convection`` has none, and gives the integral."""
    mesh = u.function_space.mesh
    x, density = ufl.SpatialCoordinate(mesh), u
    if case == "fichera":
        density = ufl.grad(u - ufl.dot(x, x) ** 0.25) ** 2
    local = dolfinx.fem.assemble_scalar(dolfinx.fem.form(density * ufl.dx(degree=4)))
    return {"l_shape": load_error, "fichera": math.sqrt, "convection": abs}[case](
        mesh.comm.allreduce(local)
    )
