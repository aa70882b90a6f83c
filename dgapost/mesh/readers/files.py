"""Read a mesh file of any format."""

from pathlib import Path

from dgapost.errors import naming
from dgapost.mesh.readers.apart import read_apart
from dgapost.mesh.readers.facets import with_facets
from dgapost.mesh.readers.formats import identify
from dgapost.mesh.readers.source import Source, unpacked
from dgapost.mesh.record import MeshFile


def read_file(path: Path, facets: Path | None = None) -> MeshFile:
    """Return what a file holds, with the facet tags of a second one. Not collective."""
    source = Source(path, unpacked(path))
    form = identify(path, source.content)
    with naming(f"read as {form.name}"):
        mesh = read_apart(form.read, source) if form.apart else form.read(source)
    if facets is None:
        return mesh
    with naming(f"its facets in {facets}"):
        return with_facets(mesh, read_file(facets))
