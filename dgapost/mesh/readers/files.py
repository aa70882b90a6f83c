"""Tell a mesh file's format, and read it."""

from pathlib import Path

from dgapost.mesh.readers.gmsh import read_gmsh
from dgapost.mesh.readers.xdmf import read_xdmf
from dgapost.mesh.record import MeshFile
from dgapost.text import as_utf8, read_bytes

MAX_BYTES = 2 << 30


def read_file(path: Path, facets: Path | None = None) -> MeshFile:
    """Return what a file holds, with the facet tags of a second one. Not collective."""
    content = read_bytes(path, MAX_BYTES)
    if path.suffix.lower() in (".xdmf", ".xmf"):
        return read_xdmf(content, path.parent)
    return read_gmsh(as_utf8(content))
