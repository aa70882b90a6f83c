"""Read a domain from a mesh file."""

import os
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dgapost.errors import naming, real
from dgapost.mesh.carried import FileData, round_off
from dgapost.mesh.domain import Domain, layout_of
from dgapost.mesh.first.arrays import MeshArrays, distribute
from dgapost.mesh.first.elements import collect
from dgapost.mesh.first.faceting import with_faceting_note
from dgapost.mesh.first.revolution import revolved
from dgapost.mesh.readers.files import read_file
from dgapost.progress import stage


@stage("reading the mesh")
def read_mesh(
    path: str | os.PathLike[str],
    *,
    facets: str | os.PathLike[str] | None = None,
    scale: float = 1,
    axisymmetric: bool = False,
    comm: MPI.Comm | None = None,
) -> Domain:
    """Read a mesh file on rank 0, and distribute it. Collective.

    Groups of cells become regions, and those of facets become boundaries.

    Args:
        path: The mesh file.
        facets: A second file, which holds the tags of the facets.
        scale: Multiplies the coordinates. All else, messages included, is in the scaled units.
        axisymmetric: The mesh is the section of a body of revolution, whose radius is x.
        comm: By default, all ranks.
    """
    path = Path(path)
    factor = real("mesh.scale", scale, above=0)
    kept = FileData()

    def provide() -> MeshArrays:
        nonlocal kept
        mesh_file = read_file(path, None if facets is None else Path(facets))
        kept = FileData(round_off(mesh_file.points))
        with np.errstate(over="ignore"):
            mesh_file.points = factor * mesh_file.points.astype(float)
        mesh = collect(mesh_file)
        if mesh.cell_arrays or mesh.point_arrays:
            arrays = mesh.cell_arrays, mesh.point_arrays
            kept = FileData(kept.round_off, mesh.cell, mesh.points, mesh.cells, *arrays)
        return mesh

    with naming(f"mesh file {path}"):
        domain = distribute(comm, provide)
    layout = layout_of(domain)
    kept = replace(kept, round_off=layout.comm.bcast(kept.round_off))
    layout.outline = replace(with_faceting_note(layout), file=kept)
    return revolved(domain, axisymmetric)
