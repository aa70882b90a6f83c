"""Read the XML of the legacy DOLFIN, with the tags in its ``<domains>`` or in files beside it."""

import re
from xml.etree import ElementTree

import numpy as np

from dgapost.errors import InputError, naming
from dgapost.mesh.readers.builder import Builder, parse_words
from dgapost.mesh.readers.meshio_formats import library
from dgapost.mesh.readers.source import Source, plain
from dgapost.mesh.readers.tables import by_value
from dgapost.mesh.record import MeshFile

# What follows the mesh's name in that of a file of tags, as dolfin-convert and meshio write them.
_SIDE_FILES = ("_physical_region", "_facet_region", "_gmsh:physical", "_name_to_read")
_SIDES = {
    "triangle": [[1, 2], [0, 2], [0, 1]],
    "tetrahedron": [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]],
}
"""A side lies opposite the corner of its number, with the corners in ascending order."""


def _column(entries: list[ElementTree.Element], key: str) -> np.ndarray:
    """Return an attribute of each entry. What does not fit a tag marks the untagged, and is 0."""
    # Under NumPy 2, meshio writes np.int32(1) for 1.
    words = [re.sub(r"^np\.\w+\((.*)\)$", r"\1", entry.attrib[key]) for entry in entries]
    values = parse_words(words, float, f"the attribute {key}")
    if (values % 1 != 0).any():
        raise InputError(f"a {key} is not a whole number.")
    return np.where(np.abs(values) < 2**31, values, 0).astype(np.int64)


def _in_order(numbers: np.ndarray, size: int, what: str) -> np.ndarray:
    if size != len(numbers) or not np.array_equal(np.sort(numbers), np.arange(size)):
        raise InputError(f"it does not list each of the {size} {what} once.")
    return np.argsort(numbers)


def _sides_of_facets(cells: np.ndarray, region: np.ndarray, tags: np.ndarray) -> np.ndarray:
    """Return a side for each of the facets that DOLFIN numbers, as cell times corners plus side.

    Some of its versions number facets in the order of their nodes, and others as the cells meet
    them. In the right order each tag's facets all bound regions, or none of them does.
    """
    table = _SIDES["triangle" if cells.shape[1] == 3 else "tetrahedron"]
    sides = cells[:, table].reshape(-1, cells.shape[1] - 1)
    _, first, facet, count = np.unique(sides, True, True, True, axis=0)
    if len(first) != len(tags):
        raise InputError(f"it has {len(tags)} values, and the mesh has {len(first)} facets.")
    beside = np.repeat(region, cells.shape[1])
    facet = facet.ravel()
    bounding = (count == 1) | (np.bincount(facet, beside != beside[first][facet]) > 0)
    groups = sorted((members for _, members in by_value(tags)), key=len)[:-1]  # Less the rest.
    orders = [np.arange(len(first)), np.argsort(first)]
    if np.array_equal(tags[orders[1]], tags):
        return first
    fitting = [
        order
        for order in orders
        if all(len(np.unique(bounding[order[members]])) == 1 for members in groups)
    ]
    if len(fitting) != 1:
        raise InputError(
            "DOLFIN's versions number facets in two ways, and the tags do not show which is "
            "meant. Save the mesh and its tags as XDMF, or use the file they were made from."
        )
    return first[fitting[0]]


class _Tags:
    """Adds the tags of cells and of facets to a mesh."""

    def __init__(self, builder: Builder, cells: np.ndarray) -> None:
        self._builder = builder
        self._cells = cells
        self._dim = cells.shape[1] - 1
        self._region = np.zeros(len(cells), np.int64)
        self._known: set[int] = set()

    def add(self, root: ElementTree.Element) -> None:
        """Take the values under an element, for each dimension that has none yet."""
        collections = [*root.iter("mesh_value_collection")] or [*root.iter("mesh_function")]
        for values in sorted(collections, key=lambda values: -int(values.attrib["dim"])):
            dim = int(values.attrib["dim"])
            if dim in {self._dim, self._dim - 1} - self._known and len(values):
                self._known.add(dim)
                self._add(dim, values)

    def _add(self, dim: int, values: ElementTree.Element) -> None:
        entries = list(values)
        tags = _column(entries, "value")
        if values.tag == "mesh_value_collection":
            cells = _column(entries, "cell_index")
            sides = _column(entries, "local_entity")
        elif dim == self._dim:
            tags = tags[_in_order(_column(entries, "index"), len(self._cells), "cells")]
            cells = sides = np.arange(len(tags))
        else:
            tags = tags[_in_order(_column(entries, "index"), len(tags), "facets")]
            cells, sides = np.divmod(_sides_of_facets(self._cells, self._region, tags), dim + 2)
        if dim == self._dim:
            self._region[cells] = tags
        for tag, at in by_value(tags):
            if dim == self._dim:
                self._builder.group(tag, "", cells[at])
            elif tag:
                self._builder.group(tag, "", cells[at], sides[at])


def read_dolfin(source: Source) -> MeshFile:
    """Return the mesh of a file."""
    root = ElementTree.fromstring(source.content).find("mesh")
    if root is None:
        raise InputError("it holds no mesh. Give the mesh's own file: tags beside it are found.")
    if root.get("celltype") not in _SIDES:
        raise InputError(f"cells of the type {root.get('celltype')} are not supported.")
    for name in ("vertices", "cells"):  # meshio leaves what is missing as it finds it in memory.
        for listed in root.findall(name):
            _in_order(_column(list(listed), "index"), int(listed.attrib["size"]), name)
    mesh = library.load("dolfin-xml", source.copy(".xml"), harmless="Unknown entry")
    builder = Builder(_SIDES)
    cells = np.sort(mesh.cells[0].data, axis=1)
    builder.add(root.attrib["celltype"], cells)
    tags = _Tags(builder, cells)
    own = plain(source.path)
    for ending in _SIDE_FILES:
        names = [f"{own.stem}{ending}{own.suffix}{packed}" for packed in ("", ".gz")]
        for path in [path for path in map(own.with_name, names) if path.is_file()][:1]:
            content = source.other(path)
            with naming(path.name):
                try:
                    tags.add(ElementTree.fromstring(content))
                except ElementTree.ParseError as error:
                    raise InputError(f"the file is cut off or is not XML: {error}.") from None
    for domains in root.findall("domains"):
        tags.add(domains)
    return library.finish(builder, mesh)
