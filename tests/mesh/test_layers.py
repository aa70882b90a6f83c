"""Geometric layers towards vertices, edges and facets."""

import dolfinx
import numpy as np
import pytest
from support import all_cells, cells_where, measures, on_ranks

import dgapost
from dgapost.mesh.domain import layout_of
from dgapost.mesh.refining.halving import heights
from dgapost.mesh.refining.layers import RATIO, corners_of
from dgapost.mesh.refining.refinement import graded


def towards(domain, depth, cuts=0):
    """``depth`` gives the layers of entities from their corners: (cell, corner, axis)."""
    layout = layout_of(domain)
    x = layout.corners[: layout.owned]
    entities = np.zeros((len(x), 2 ** x.shape[1]), int)
    for entity, corners in list(enumerate(corners_of(x.shape[1])))[1:-1]:
        entities[:, entity] = depth(x[:, corners])
    at_origin = (x == 0).all(axis=2)
    return graded(domain, cuts * at_origin, entities)


def on_the_axes(x):
    return ((x == 0).all(axis=1).sum(axis=1) >= x.shape[2] - 1) & (x >= 0).all(axis=(1, 2))


def at_random(x):
    """Neighbours need not agree, and any entity may be asked for."""
    return (3 * np.sin(1 + x.sum(axis=1) @ [37, 11, 5][: x.shape[2]]) ** 9).clip(0).astype(int)


def layered_shapes():
    meshes = []
    for name, n in (("unit_interval", 3), ("l_shape", 2), ("battery", 1), ("fichera", 1)):
        first = dgapost.shape(name, n)
        once = towards(first, lambda x: 2 * on_the_axes(x), cuts=1)
        twice = towards(once, at_random, cuts=2)
        last = dgapost.refine(twice, cells_where(twice, lambda x: np.sin(91 * x[0]) > 0.99))
        assert first.num_cells < once.num_cells < twice.num_cells
        for domain in once, twice, last:
            assert measures(domain) == pytest.approx(measures(first))
        meshes.append(all_cells(last))
    return meshes


@pytest.mark.long
def test_layers_conform_keep_their_groups_and_are_the_same_on_any_ranks():
    serial = layered_shapes()
    assert on_ranks(2, layered_shapes) == serial
    assert on_ranks(3, layered_shapes) == serial


def test_each_layer_along_an_edge_adds_as_many_cells_and_thins_them():
    first = dgapost.shape("fichera", 1)
    counts = []
    for depth in 1, 2, 3, 4:
        layout = layout_of(towards(first, lambda x, depth=depth: depth * on_the_axes(x)))
        counts.append(layout.total)
        x = layout.corners
        along = ((x[..., :2] == 0).all(axis=2) & (x[..., 2] >= 0)).sum(axis=1) == 2
        assert (layout.diameter[along] >= 1).all()
        assert np.abs(x[along][..., :2]).max() == RATIO**depth
    assert len(set(np.diff(counts))) == 1


def test_no_number_of_layers_leaves_a_cell_to_round_off():
    domain = dgapost.shape("unit_square", 2)
    for _ in range(2):
        domain = towards(domain, lambda x: 40 * (x[..., 0] == 1).all(axis=1))
    layout = layout_of(domain)
    assert 1e-6 < (heights(layout.cell, layout.corners) / layout.diameter).min() < 1e-4


def test_a_function_is_unchanged_on_the_layers_and_coarsening_keeps_them():
    first = dgapost.shape("fichera", 1)
    layers = towards(first, lambda x: 2 * on_the_axes(x))
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(first.mesh, ("P", 1)))
    function.interpolate(lambda x: np.abs(x[0]) + 2 * np.abs(x[2]))
    moved = dgapost.transfer(function, first, layers)
    x = moved.function_space.tabulate_dof_coordinates().T
    assert moved.x.array == pytest.approx(np.abs(x[0]) + 2 * np.abs(x[2]), abs=1e-11)
    assert measures(dgapost.coarsen(layers)) == pytest.approx(measures(first))
