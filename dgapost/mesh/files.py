"""Read a domain from a mesh file."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dgapost.errors import InputError, naming
from dgapost.mesh import gmsh_format
from dgapost.mesh.arrays import MeshArrays, distribute
from dgapost.mesh.domain import Domain
from dgapost.mesh.elements import collect
from dgapost.mesh.xdmf import read_xdmf
from dgapost.text import as_utf8, read_bytes

MAX_BYTES = 2 << 30


def _read_gmsh(content: bytes) -> MeshArrays:
    file = gmsh_format.parse(content)
    numbers, rows = np.unique(file.numbers, return_index=True)
    if len(numbers) < len(file.numbers):
        raise InputError("two nodes have the same number.")

    def renumber(nodes: np.ndarray) -> np.ndarray:
        missing = nodes[~np.isin(nodes, numbers)]
        if missing.size:
            raise InputError(f"an element uses the node {missing[0]}, which the file lacks.")
        return np.searchsorted(numbers, nodes)

    blocks = [(shape, tags, renumber(nodes)) for shape, tags, nodes in file.blocks]
    return collect(file.points[rows], blocks, file.names)


def read_mesh(path: str | os.PathLike[str], *, comm: MPI.Comm | None = None) -> Domain:
    """Read a Gmsh (2.2 or 4.1) or XDMF file on rank 0, and distribute it. Collective.

    Physical groups of cells become regions, and those of facets become boundaries.
    """
    path = Path(path)

    def read() -> MeshArrays:
        content = read_bytes(path, MAX_BYTES)
        if path.suffix.lower() in (".xdmf", ".xmf"):
            return read_xdmf(content, path.parent)
        return _read_gmsh(as_utf8(content))

    with naming(f"mesh file {path}"):
        return distribute(comm, read)
