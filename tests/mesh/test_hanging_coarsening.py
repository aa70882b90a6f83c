"""Coarsening of meshes with hanging nodes."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from support import (
    all_cells,
    assert_same_numbers,
    cells_where,
    column,
    measures,
    on_ranks,
    once,
    run,
)
from test_coarsening import DOMAINS, integral, scattered
from test_restart import solve

import dgapost
from dgapost.mesh import geometry
from dgapost.mesh.domain import layout_of
from dgapost.mesh.refining.hanging import depth

L_SHAPE = "l_shape", "adapt.refinement=hanging", "estimator.name=flux"
COARSEN = "adapt.coarsen=0.5"


def coarse_cells(domain):
    """The corners of the nonmatching mesh's cells on all ranks, in the order of their sequence."""
    layout = layout_of(domain)
    return np.concatenate(layout.comm.allgather(layout.coarse_corners)).tolist()


def everything(domain):
    return np.arange(layout_of(domain).owned)


def split(domain, marked):
    return dgapost.refine(domain, marked, hanging=True)


def merged(domain, marked):
    return dgapost.refine(domain, [], coarsen=marked, hanging=True)


def assert_sound(domain, first):
    """The submesh is conforming and labelled, and no cell is cut too deeply."""
    layout = layout_of(domain)
    assert measures(domain) == pytest.approx(measures(first))
    shares = layout.volume[: layout.owned] / geometry.volume(layout.coarse_corners)[layout.coarse]
    assert shares == pytest.approx(0.5 ** depth(layout.cells.path))
    assert (shares > 0.99 / 2**layout.cell.dim).all()


def there_and_back():
    meshes = []
    for build in DOMAINS.values():
        first = build()
        domain = dgapost.refine(first)
        for seed in range(4):
            marked = scattered(domain, seed, 0.05)
            unwanted = scattered(domain, seed + 9, 0.9)
            domain = dgapost.refine(domain, marked, coarsen=unwanted, hanging=True)
            assert_sound(domain, first)
        meshes.append((coarse_cells(domain), all_cells(domain)))
        while (coarser := dgapost.coarsen(domain)).num_cells < domain.num_cells:
            domain = coarser
            assert_sound(domain, first)
        assert all_cells(domain) == all_cells(first)
    return meshes


@pytest.mark.long
def test_any_number_of_ranks_gives_the_same_meshes_and_returns_to_the_first():
    serial = there_and_back()
    assert serial == on_ranks(2, there_and_back)
    assert serial == on_ranks(3, there_and_back)


def one_family():
    """With five cells the siblings lie on several ranks, and with two a third rank is empty."""
    first = dgapost.shape("unit_square", 1)
    fine = split(first, cells_where(first, lambda x: x[0] > x[1]))
    assert fine.num_cells == 5
    back = dgapost.coarsen(fine, cells_where(fine, lambda x: x[0] > x[1]))
    assert all_cells(back) == all_cells(first)
    return MPI.COMM_WORLD.allgather(len(cells_where(fine, lambda x: x[0] > x[1])))


@pytest.mark.long
def test_siblings_on_different_ranks_are_merged():
    assert np.count_nonzero(on_ranks(3, one_family)) > 1


@pytest.mark.parametrize(("shape", "dim"), [("unit_square", 2), ("unit_cube", 3)])
def test_one_family_is_merged_whatever_its_neighbours_do(shape, dim):
    first = dgapost.shape(shape, 2)
    fine = split(first, everything(first))
    family = np.flatnonzero(layout_of(fine).origin.parents == 3)
    assert merged(fine, family).num_cells == fine.num_cells - (2**dim - 1)
    assert dgapost.coarsen(fine, family).num_cells > fine.num_cells - (2**dim - 1)
    # A sibling that is not marked, or is to be refined, keeps one cell of each generation.
    assert merged(fine, family[1:]).num_cells == fine.num_cells - (2**dim - 1) + dim
    both = dgapost.refine(fine, family[:1], coarsen=family[:2], hanging=True)
    assert coarse_cells(both) == coarse_cells(split(fine, family[:1]))


def test_cells_beside_much_finer_ones_stay():
    first = domain = dgapost.shape("unit_square", 2)
    for _ in range(4):
        domain = split(domain, cells_where(domain, lambda x: x[0] < 0.5))
    before = domain
    for _ in range(4):
        domain = merged(domain, cells_where(domain, lambda x: x[0] > 0.5))
        assert_sound(domain, first)
    # Refinement made no cell on the right that the limit on hanging levels did not ask for.
    assert coarse_cells(domain) == coarse_cells(before)


def test_the_submesh_loses_the_vertices_that_are_no_longer_needed():
    first = dgapost.shape("l_shape", 3, unstructured=True)
    one = split(first, [0])
    both = split(first, [0, first.num_cells - 1])
    others = np.flatnonzero(layout_of(both).origin.parents == first.num_cells - 1)
    assert all_cells(dgapost.coarsen(both, others)) == all_cells(one)


def test_without_hanging_the_result_is_conforming():
    first = dgapost.shape("unit_square", 2)
    fine = split(split(first, [3]), [0, 5])
    result = dgapost.refine(fine, [], coarsen=everything(fine))
    assert not layout_of(result).hanging
    assert result.num_cells < layout_of(fine).owned
    assert measures(result) == pytest.approx(measures(first))


def test_quadrilaterals_are_split_and_their_triangles_merged():
    first = dgapost.shape("unit_square", 2, cell="quadrilateral")
    assert all_cells(merged(dgapost.refine(first), np.arange(16))) == all_cells(first)
    fine = dgapost.refine(first, [0], coarsen=[1, 2], hanging=True)
    assert fine.num_cells == 14
    assert dgapost.coarsen(fine).num_cells == 8


def mixed_meshes(shape):
    """Return a mesh, and one that is coarser on the left and finer on the right."""
    fine = dgapost.shape(shape, 2)
    for seed in range(2):
        fine = split(fine, scattered(fine, seed, 0.5))
    right = cells_where(fine, lambda x: x.min(axis=0) > 0.7)
    left = cells_where(fine, lambda x: x[0] < 0.6)
    assert merged(fine, left).num_cells < fine.num_cells
    mixed = dgapost.refine(fine, right, coarsen=left, hanging=True)
    assert layout_of(mixed).hanging
    return fine, mixed


def test_transfer_keeps_polynomials_and_integrals():
    fine, mixed = mixed_meshes("unit_square")
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(fine.mesh, ("DG", 2)))
    u.interpolate(lambda x: x[0] * x[1])
    v = dgapost.transfer(u, fine, mixed)
    x = v.function_space.tabulate_dof_coordinates()
    assert v.x.array == pytest.approx(x[:, 0] * x[:, 1], abs=1e-12)
    u.interpolate(lambda x: np.sin(20 * x[0]))
    assert integral(dgapost.transfer(u, fine, mixed)) == pytest.approx(integral(u), abs=1e-13)


@pytest.mark.parametrize("estimator", ["flux", "sharp"])
def test_the_bound_holds_on_a_coarsened_mesh(estimator):
    _, mixed = mixed_meshes("unit_square")
    problem = dgapost.Problem(exact="sin(pi*x) * sin(pi*y)")
    step = once(problem, mixed, estimator=estimator)
    assert step.dofs == 3 * mixed.num_cells
    assert step.estimate.guaranteed
    assert step.error <= step.estimate.total < 3 * step.error


def resume(folder, levels):
    assert solve(folder, *L_SHAPE, COARSEN, f"adapt.max_levels={levels}", flag="--resume") == 0


@pytest.mark.long
def test_a_run_keeps_its_guarantee_and_resumes_on_other_ranks(tmp_path):
    whole = run(*L_SHAPE, COARSEN, "adapt.max_levels=7")
    assert whole.domain.num_cells < run(*L_SHAPE, "adapt.max_levels=7").domain.num_cells
    assert column(whole, "guaranteed").all()
    assert (column(whole, "estimate") >= column(whole, "error")).all()
    for ranks, levels in (1, 4), (3, 6), (1, 7):
        on_ranks(ranks, resume, tmp_path, levels)
    resumed = dgapost.load_result(tmp_path)
    assert_same_numbers(whole.history, resumed.history)
    assert coarse_cells(resumed.domain) == coarse_cells(whole.domain)


@pytest.mark.long
def test_the_loop_merges_the_cells_with_the_smallest_indicators():
    first = dgapost.shape("unit_square", 4)
    fine = split(first, everything(first))
    problem = dgapost.Problem(exact="exp(-50*(x**2 + y**2))")
    cells = {}
    for share in 0, 0.5:
        adapt = dgapost.Adapt(refinement="hanging", coarsen=share, max_levels=3)
        last = dgapost.solve(problem, fine, estimator="flux", adapt=adapt)
        assert (column(last, "estimate") >= column(last, "error")).all()
        cells[share] = last.domain.num_cells, last.error
    assert cells[0.5][0] < fine.num_cells < cells[0][0]
    assert cells[0.5][1] < 1.1 * cells[0][1]


def test_uniform_refinement_is_refused():
    with pytest.raises(dgapost.InputError, match="does not go with uniform marking"):
        dgapost.Adapt(marking="uniform", refinement="hanging", coarsen=0.1)
    with pytest.raises(dgapost.InputError, match="does not go with uniform refinement"):
        dgapost.refine(dgapost.shape("unit_square", 1), coarsen=[0], hanging=True)


@pytest.mark.long
def test_periodic_sides_stay_joined():
    sides = "boundary={left = {periodic = 'right'}, default = {dirichlet = 0}}"
    source = "equation={exact = 'exp(8*cos(2*pi*x) - 8) * sin(pi*y)'}"
    mesh = "mesh={shape = 'unit_square', n = 4}"
    case = dgapost.load("l_shape_load", mesh, source, sides, "adapt.max_levels=1")
    first = domain = dgapost.solve(**case).domain
    assert layout_of(first).outline.periodic_pairs
    for seed in range(3):
        marked = scattered(domain, seed, 0.1)
        unwanted = scattered(domain, seed + 9, 0.9)
        domain = dgapost.refine(domain, marked, coarsen=unwanted, hanging=True)
        assert_sound(domain, first)
    step = dgapost.solve(**case | {"domain": domain})
    assert step.estimate.guaranteed
    assert step.error <= step.estimate.total
    while (coarser := dgapost.coarsen(domain)).num_cells < domain.num_cells:
        domain = coarser
    assert all_cells(domain) == all_cells(first)
