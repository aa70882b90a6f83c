"""Grids on the unit cube with named interior facets."""

from mpi4py import MPI

import dolfinx
import numpy as np

import dgapost


def on(axis, value, *ranges):
    """A test for a plane, within ranges (axis, low, high)."""

    def holds(x):
        inside = [(low < x[a]) & (x[a] < high) for a, low, high in ranges]
        return np.all([np.isclose(x[axis], value), *inside], axis=0)

    return holds


def grid(dim, n, regions=None, quadrilaterals=False, axisymmetric=False, **boundaries):
    """Each name takes the cells or the facets whose centres pass its test."""
    make, comm = dolfinx.mesh, MPI.COMM_WORLD
    if quadrilaterals:
        mesh = make.create_unit_square(comm, n, n, make.CellType.quadrilateral)
    else:
        create = make.create_unit_interval, make.create_unit_square, make.create_unit_cube
        mesh = create[dim - 1](comm, *[n] * dim)

    def tags(of, tests):
        mesh.topology.create_entities(of)
        mesh.topology.create_connectivity(of, dim)
        index_map = mesh.topology.index_map(of)
        entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        centres, values = make.compute_midpoints(mesh, of, entities).T, np.zeros_like(entities)
        for tag, test in enumerate(tests.values(), 1):
            values[test(centres)] = tag
        found = make.meshtags(mesh, of, entities[values > 0], values[values > 0])
        return found, {name: tag for tag, name in enumerate(tests, 1)}

    (cells, regions), (facets, boundaries) = tags(dim, regions or {}), tags(dim - 1, boundaries)
    return dgapost.from_dolfinx(
        mesh, cells, facets, regions=regions, boundaries=boundaries, axisymmetric=axisymmetric
    )


def halves(dim, n, **options):
    """The regions a and b, with ``mid`` at x = 1/2 between them."""
    regions = {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}
    return grid(dim, n, regions, mid=on(0, 0.5), left=on(0, 0), right=on(0, 1), **options)
