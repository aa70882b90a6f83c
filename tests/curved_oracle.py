"""The integral of u, for -Lap u = 1 and u = 0, on a mesh of second-order triangles.

It uses plain DOLFINx and nothing of dgapost. Run it with the path of a Gmsh 2.2 text file.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse.linalg
import ufl

ENDS = np.array([(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)])
"""The two vertices between which each node of a triangle lies, in Basix's order."""
CHILDREN = np.array([(0, 5, 4), (5, 1, 3), (4, 3, 2), (3, 4, 5)])


def read(path):
    """Return the nodes and the cells of a file, in Basix's order."""
    text = Path(path).read_text()
    nodes, elements = (
        [row.split() for row in text.split(f"${name}")[1].split("$End")[0].strip().splitlines()[1:]]
        for name in ("Nodes", "Elements")
    )
    cells = np.array([row[-6:] for row in elements if row[1] == "9"], int)[:, [0, 1, 2, 4, 5, 3]]
    places = {int(row[0]): row[1:3] for row in nodes}
    used, cells = np.unique(cells, return_inverse=True)
    return np.array([places[number] for number in used], float), cells.reshape(-1, 6)


def subdivided(nodes, cells):
    """Split each cell into four that fill it exactly."""
    corners = np.eye(3)[ENDS].mean(axis=1)[CHILDREN]
    at = corners[:, ENDS].mean(axis=2)
    first, second = at[..., ENDS[:, 0]], at[..., ENDS[:, 1]]
    shapes = np.where(ENDS[:, 0] == ENDS[:, 1], first * (2 * first - 1), 4 * first * second)
    points = np.einsum("knj,cji->ckni", shapes, nodes[cells]).reshape(-1, 2)
    pairs = np.sort(cells[:, CHILDREN][:, :, ENDS].reshape(-1, 2), axis=1)
    _, kept, numbers = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    return points[kept], numbers.reshape(-1, 6)


def torsion(nodes, cells, degree=6):
    """Return the Galerkin value, which lies below the true one."""
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, geometry, nodes)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx = ufl.dx(degree=2 * degree + 8)
    stiffness = dolfinx.fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * dx)
    matrix = dolfinx.fem.assemble_matrix(stiffness).to_scipy()
    load = dolfinx.fem.assemble_vector(dolfinx.fem.form(v * dx)).array
    mesh.topology.create_connectivity(1, 2)
    rim = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    free = np.setdiff1d(np.arange(len(load)), dolfinx.fem.locate_dofs_topological(space, 1, rim))
    matrix, load = matrix[free][:, free].tocsc(), load[free]
    return float(load @ scipy.sparse.linalg.spsolve(matrix, load, permc_spec="MMD_AT_PLUS_A"))


def integral(path, splits=2):
    """Return the value on the file's domain, and its change with the last subdivision."""
    mesh = read(path)
    for _ in range(splits - 1):
        mesh = subdivided(*mesh)
    coarse, fine = torsion(*mesh), torsion(*subdivided(*mesh))
    return fine, abs(fine - coarse)


if __name__ == "__main__":
    print("{:.13f}, last change {:.1e}".format(*integral(sys.argv[1])))
