"""Meshes of a box whose regions are told by the cells' centres."""

import dolfinx
import numpy as np

import dgapost


def with_regions(domain, regions, axisymmetric=False):
    """Return a domain with new regions. Each is a function of the centres; later ones prevail."""
    mesh = domain.mesh
    dim = mesh.topology.dim
    known = mesh.topology.index_map(dim)
    cells = np.arange(known.size_local + known.num_ghosts, dtype=np.int32)
    centres = dolfinx.mesh.compute_midpoints(mesh, dim, cells)[:, :dim].T
    values = np.zeros(len(cells), np.int32)
    for tag, holds in enumerate(regions.values(), 1):
        values[holds(*centres)] = tag
    return dgapost.from_dolfinx(
        mesh,
        dolfinx.mesh.meshtags(mesh, dim, cells, values),
        domain.facet_tags(),
        regions={name: tag for tag, name in enumerate(regions, 1)},
        boundaries=domain.boundaries,
        axisymmetric=axisymmetric,
    )
