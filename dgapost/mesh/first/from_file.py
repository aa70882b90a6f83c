"""Read a domain from a mesh file."""

import os
from pathlib import Path

from mpi4py import MPI

from dgapost.errors import naming
from dgapost.mesh.domain import Domain
from dgapost.mesh.first.arrays import distribute
from dgapost.mesh.first.elements import collect
from dgapost.mesh.readers.files import read_file


def read_mesh(path: str | os.PathLike[str], *, comm: MPI.Comm | None = None) -> Domain:
    """Read a Gmsh (2.2 or 4.1) or XDMF file on rank 0, and distribute it. Collective.

    Physical groups of cells become regions, and those of facets become boundaries.
    """
    path = Path(path)

    with naming(f"mesh file {path}"):
        return distribute(comm, lambda: collect(read_file(path)))
