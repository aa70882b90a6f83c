from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from support import dense, on_ranks

import dgapost
from dgapost.methods.blocks import BlockMatrix
from dgapost.problem.model import Model


def shuffled(name, cell):
    """A mesh whose cells list their vertices in random orders."""
    mesh = dgapost.shape(name, 2, cell=cell).mesh
    cells, random = mesh.geometry.dofmaps[0].astype(np.int64), np.random.default_rng(0)
    if cell is None:
        cells = random.permuted(cells, axis=1)
    else:
        cells[::2] = cells[::2][:, [1, 3, 0, 2]]
    points, domain = (
        mesh.geometry.x[:, : mesh.topology.dim],
        ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()),
    )
    return dgapost.from_dolfinx(dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, domain, points))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "cell"),
    [("unit_interval", None), ("l_shape", None), ("l_shape", "quadrilateral"), ("unit_cube", None)],
)
def test_the_blocks_are_what_dolfinx_assembles(name, cell):
    domain = shuffled(name, cell)
    model = Model(dgapost.Problem(), domain)
    level, element = model.bind(domain), model.symbols.element(2)
    field = model.symbols.field("field", element)
    level = level.given({field: np.random.default_rng(1).random((level.layout.count, element.dim))})

    def form(space, w, ds):
        u, v, n = (
            ufl.TrialFunction(space),
            ufl.TestFunction(space),
            ufl.FacetNormal(space.ufl_domain()),
        )
        across = ufl.avg(w) * ufl.dot(ufl.avg(ufl.grad(u)), ufl.jump(v, n)) * ufl.dS(degree=6)
        return across + w * u.dx(0) * v * ufl.dx(degree=6) + u * v * ds(degree=4)

    ours = BlockMatrix(level, "a", lambda: form(field.ufl_function_space(), field, ufl.ds(0)))
    space = level.space(element)
    theirs = dolfinx.fem.assemble_matrix(
        dolfinx.fem.form(form(space, level.function(field), ufl.ds))
    )
    dofs = space.dofmap.list.ravel()
    assert dense(ours) == pytest.approx(theirs.to_dense()[dofs][:, dofs], abs=1e-12)


def counts(name):
    domain = dgapost.shape(name, 2)
    for _ in range(2):
        mesh, dim = domain.mesh, domain.mesh.topology.dim
        near = np.abs(mesh.geometry.x[mesh.geometry.dofmaps[0]]).sum(axis=2).min(axis=1) == 0
        domain = dgapost.refine(domain, np.flatnonzero(near))
    mesh = domain.mesh
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 3))
    u = dolfinx.fem.Function(space)
    u.interpolate(lambda x: x[0] ** 3 + x[1] * x[0])
    forms = u * ufl.dx, u * ufl.ds, ufl.avg(u) * ufl.dS, ufl.jump(u) ** 2 * ufl.dS
    mesh.topology.create_connectivity(dim - 1, dim)
    return [
        space.dofmap.index_map.size_global,
        mesh.comm.allreduce(len(dolfinx.mesh.exterior_facet_indices(mesh.topology))),
        *(mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(f))) for f in forms),
    ]


def all_counts():
    return np.array([counts(name) for name in ("unit_interval", "l_shape", "fichera")])


def test_dolfinx_sees_the_same_mesh_on_any_number_of_ranks():
    assert on_ranks(3, all_counts) == pytest.approx(all_counts(), abs=1e-11)
