"""Read XDMF meshes and tags, as DOLFINx and meshio write them."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.record import Block, MeshFile

_SHAPES = {
    "polyvertex": ("point", 1),
    "polyline": ("interval", 2),
    "edge_3": ("interval", 3),
    "triangle": ("triangle", 3),
    "triangle_6": ("triangle", 6),
    "quadrilateral": ("quadrilateral", 4),
    "quadrilateral_9": ("quadrilateral", 9),
    "tetrahedron": ("tetrahedron", 4),
    "tetrahedron_10": ("tetrahedron", 10),
}


def _array(parent: ElementTree.Element, folder: Path) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None or not item.text:
        raise InputError(f"a {parent.tag} has no data.")
    if item.get("Format", "XML").upper() == "HDF":
        import h5py

        name, _, dataset = item.text.strip().rpartition(":")
        try:
            with h5py.File(folder / name, "r") as file:
                return np.asarray(file[dataset], float)
        except (OSError, KeyError, TypeError, ValueError):
            raise InputError(
                f"cannot read '{dataset}' from {folder / name}: it is missing or damaged."
            ) from None
    try:
        shape = [int(size) for size in item.get("Dimensions", "-1").split()]
        return np.array(item.text.split(), float).reshape(shape)
    except ValueError:
        raise InputError(f"the data of a {parent.tag} do not match their Dimensions.") from None


def _is_whole(values: np.ndarray) -> bool:
    return bool(((np.abs(values) < 2**53) & (values == np.round(values))).all())


def _blocks(grid: ElementTree.Element, topology: ElementTree.Element, folder: Path) -> list[Block]:
    kind = topology.get("TopologyType") or topology.get("Type") or ""
    if kind.lower() not in _SHAPES:
        raise InputError(f"the topology type '{kind}' is not supported.")
    shape, width = _SHAPES[kind.lower()]
    values = _array(topology, folder)
    if values.size % width or not _is_whole(values):
        raise InputError(f"the Topology does not list {width} nodes for each element.")
    rows = values.astype(np.int64).reshape(-1, width)
    candidates = {
        attribute.get("Name"): tags.astype(np.int64)
        for attribute in grid.findall("Attribute[@Center='Cell']")
        if (tags := _array(attribute, folder).ravel()).size == len(rows) and _is_whole(tags)
    }
    if not candidates:
        return [Block(shape, (), rows)]
    if len(candidates) > 1 and "gmsh:physical" not in candidates:
        raise InputError(f"the tags could be any of {list(candidates)}. Keep one in the file.")
    tags = candidates.get("gmsh:physical", next(iter(candidates.values())))
    return [Block(shape, (tag,), rows[tags == tag]) for tag in np.unique(tags).tolist()]


def read_xdmf(content: bytes, folder: Path) -> MeshFile:
    """Return the mesh of an XDMF file. Whole-numbered cell attributes are its tags."""
    try:
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"the file is cut off or is not XDMF: {error}.") from None
    geometries = root.findall("Domain/Grid/Geometry")
    if len(geometries) != 1:
        raise InputError(f"the file must hold one mesh, not {len(geometries)}.")
    points = _array(geometries[0], folder)
    if points.ndim != 2:
        raise InputError("the Geometry must have one row of coordinates for each node.")
    blocks = [
        block
        for grid in root.findall("Domain/Grid")
        if (topology := grid.find("Topology")) is not None
        for block in _blocks(grid, topology, folder)
    ]
    return MeshFile(points, blocks)
