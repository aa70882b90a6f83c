from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from support import all_cells, cells_where, measures, on_ranks

import dgapost
from dgapost.mesh.domain import layout_of


def scattered(x):
    return np.sin(1 + 37 * x[0] + 11 * x[-1]) > 0.3


def refined(domain, times):
    for _ in range(times):
        domain = dgapost.refine(domain, cells_where(domain, scattered))
    return domain


def refine_shapes():
    meshes = []
    for name, n in (("unit_interval", 5), ("l_shape", 2), ("battery", 1), ("fichera", 1)):
        first = dgapost.shape(name, n)
        last = refined(first, 2)
        assert last.num_cells > first.num_cells
        assert measures(last) == pytest.approx(measures(first))
        uniform = dgapost.refine(last)
        assert uniform.num_cells == last.num_cells * 2**first.mesh.topology.dim
        assert measures(uniform) == pytest.approx(measures(first))
        meshes.append(all_cells(uniform))
    return meshes


@pytest.mark.long
def test_meshes_conform_keep_their_groups_and_are_the_same_on_any_ranks():
    serial = refine_shapes()
    assert on_ranks(2, refine_shapes) == serial
    assert on_ranks(3, refine_shapes) == serial


@pytest.mark.parametrize("name", ["unit_interval", "l_shape", "fichera"])
def test_each_child_lies_in_one_parent_and_marked_cells_shrink(name):
    coarse = dgapost.shape(name, 2 if name != "fichera" else 1)
    marked = np.array([0])
    old, new = layout_of(coarse), layout_of(dgapost.refine(coarse, marked))
    inverse = np.linalg.inv((old.corners[:, 1:] - old.corners[:, :1]).transpose(0, 2, 1))
    local = np.einsum("pij,cpvj->cpvi", inverse, new.corners[:, None] - old.corners[None, :, :1])
    inside = ((local > -1e-12).all(axis=3) & (local.sum(axis=3) < 1 + 1e-12)).all(axis=2)
    assert (inside.sum(axis=1) == 1).all()
    assert (new.diameter[inside[:, 0]] <= old.diameter[0] / 2 + 1e-12).all()


def ghost_tags():
    domain = refined(dgapost.shape("battery", 1), 2)
    mesh, tags = domain.mesh, domain.cell_tags()
    cells = mesh.topology.index_map(2)
    assert cells.num_ghosts > 0
    assert len(tags.indices) == cells.size_local + cells.num_ghosts
    x, y, _ = dolfinx.mesh.compute_midpoints(mesh, 2, tags.indices).T
    assert ((tags.values == 3) == ((x < 6.1) & (y > 3.6) & (y < 18.8))).all()
    mesh.topology.create_connectivity(1, 2)
    assert (dolfinx.mesh.compute_midpoints(mesh, 1, domain.facets("top"))[:, 1] == 24).all()
    # dS sees every interior facet only if the ghost layer is whole.
    one = dolfinx.fem.Constant(mesh, 1.0)
    return mesh.comm.allreduce(
        dolfinx.fem.assemble_scalar(dolfinx.fem.form(one * ufl.dS))
    ), measures(domain)


@pytest.mark.long
def test_ghosts_and_their_tags_survive_rebalancing():
    skeleton, sizes = on_ranks(3, ghost_tags)
    layout = layout_of(refined(dgapost.shape("battery", 1), 2))
    assert skeleton == pytest.approx(layout.side_area(layout.interior_sides).sum())
    assert sizes["region material_3"] == pytest.approx(6.1 * 15.2)


def corner_loads():
    domain, loads = dgapost.shape("l_shape", 8), []
    for level in range(1, 40):
        near = cells_where(domain, lambda x, r=0.6**level: np.hypot(x[0], x[1]) < r)
        domain = dgapost.refine(domain, near)
        counts = MPI.COMM_WORLD.allgather(layout_of(domain).owned)
        loads.append(max(counts) / np.mean(counts))
        if domain.num_cells > 100_000:
            return max(loads)


@pytest.mark.long
def test_the_load_stays_balanced_under_corner_refinement():
    assert on_ranks(3, corner_loads) <= 1.2


def tiny_meshes():
    problem, adapt = dgapost.Problem(source=1), dgapost.Adapt(max_levels=3)
    return [
        dgapost.solve(problem, dgapost.shape(name, 1), adapt=adapt).estimate.total
        for name in ("unit_square", "unit_interval")
    ]


@pytest.mark.long
def test_more_ranks_than_cells():
    assert on_ranks(4, tiny_meshes) == pytest.approx(tiny_meshes())


@pytest.mark.long
def test_old_levels_release_their_communicators():
    # MPICH has 2048, and each mesh holds several.
    first = dgapost.shape("unit_interval", 2)
    for _ in range(1500):
        last = dgapost.refine(first, [0])
    assert last.num_cells == 3


def own_meshes():
    values = []
    for mode in dolfinx.mesh.GhostMode.none, dolfinx.mesh.GhostMode.shared_facet:
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, ghost_mode=mode)
        cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
        left = dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] < 0.5
        facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
        domain = dgapost.from_dolfinx(
            mesh,
            dolfinx.mesh.meshtags(mesh, 2, cells, np.where(left, 0, 7).astype(np.int32)),
            dolfinx.mesh.meshtags(mesh, 1, facets, 3),
            regions={"soft": 0},
            boundaries={"wall": 3},
        )
        problem = dgapost.Problem(
            diffusion={"soft": 1, 7: 10},
            source=1,
            boundary={"wall": dgapost.Dirichlet(0), "default": dgapost.Neumann(0)},
        )
        last = dgapost.solve(problem, domain, adapt=dgapost.Adapt(max_levels=3))
        assert last.domain.volume("soft") == pytest.approx(0.5)
        assert last.domain.area("wall") == pytest.approx(1)
        values.append(last.integral)
    return values


@pytest.mark.long
def test_a_users_own_mesh_with_or_without_ghosts():
    serial = own_meshes()
    assert serial[0] == pytest.approx(7 / 24 + 1 / 240, rel=1e-2)
    assert on_ranks(2, own_meshes) == pytest.approx(serial)


def test_refinement_stops_at_the_resolution_of_the_coordinates():
    domain = dgapost.shape("unit_interval", 1)
    with pytest.raises(dgapost.SolveError, match="double precision"):
        for _ in range(60):
            domain = dgapost.refine(domain, [np.argmax(layout_of(domain).centre)])


def test_marks_must_be_cells():
    with pytest.raises(dgapost.InputError, match="indices"):
        dgapost.refine(dgapost.shape("unit_square", 1), [2])
