"""Find the grids of an XDMF file in its collections, and read them."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from xml.etree.ElementTree import Element

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.readers.xdmf.data import Data, read_data, read_geometry
from dgapost.mesh.readers.xdmf.document import LOOP, MAX_DEPTH, Node
from dgapost.mesh.readers.xdmf.topology import Run, read_topology
from dgapost.mesh.record import SHAPES


@dataclass(frozen=True)
class _Place:
    """Whether a grid is a time step, and whether it is a part of a spatial collection."""

    step: bool = False
    part: bool = False


@dataclass
class Grid:
    """Elements with their attributes.

    Attributes:
        node: Its XML.
        geometry: Its place in the list of geometries, or None if it has none of its own.
        runs: The elements.
        step: Whether it is a step of a time series.
        part: Whether it is in a spatial collection.
        attributes: The cell attributes, with a row for each element.
        results: The names of those that were saved as results over time, and so are not tags.
    """

    node: Node
    geometry: int | None
    runs: list[Run]
    step: bool
    part: bool
    attributes: dict[str, Data] = field(default_factory=dict)
    results: set[str] = field(default_factory=set)

    @property
    def count(self) -> int:
        """The number of the elements."""
        return sum(len(run.nodes) for run in self.runs)

    @property
    def dim(self) -> int:
        """The highest dimension of the elements."""
        return max(SHAPES[run.shape][0] for run in self.runs)


@dataclass
class Geometry:
    """Nodes with their attributes."""

    points: np.ndarray
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


def _digest(*arrays: np.ndarray) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode())
        digest.update(np.ascontiguousarray(array).ravel().data)
    return digest.digest()


def _is_series(collection: Node) -> bool:
    if kind := collection.word("CollectionType"):
        return kind == "temporal"
    return len({time.get("Value") for time in collection.element.findall("Grid/Time")}) > 1


class Grids:
    """The grids of a file, and their distinct geometries. Of a time series, the first step."""

    def __init__(self, root: Node) -> None:
        self.grids: list[Grid] = []
        self.geometries: list[Geometry] = []
        self.notes: list[str] = []
        self._seen: set[Element] = set()
        self._geometry_of: dict[Element | bytes, int] = {}
        self._grid_of: dict[tuple[int, Element | bytes], Grid] = {}
        grids = [
            leaf
            for domain in root.children("Domain")
            for grid in domain.children("Grid")
            for leaf in self._leaves(grid, _Place(), ())
        ]
        # Beside a mesh that stands by itself, a time series holds only results on that mesh.
        alone = any(not place.step and grid.child("Geometry") for grid, place in grids)
        for grid, place in grids:
            if not (alone and place.step):
                self._add(grid, place)
        for grid, place in grids:
            if alone and place.step:
                self._add_results(grid)

    def _leaves(
        self, grid: Node, place: _Place, above: tuple[Element, ...]
    ) -> Iterator[tuple[Node, _Place]]:
        if grid.element in above or len(above) > MAX_DEPTH:
            raise InputError(LOOP)
        if grid.element in self._seen:
            return
        self._seen.add(grid.element)
        kind = grid.word("GridType", default="uniform")
        above = (*above, grid.element)
        members = grid.children("Grid")
        if kind == "subset":
            self.notes.append("The mesh file's subsets are ignored: tags are cell attributes.")
        elif kind not in ("collection", "tree") and grid.element.find("Grid") is None:
            yield grid, place
        elif not _is_series(grid):
            for member in members:
                yield from self._leaves(member, replace(place, part=True), above)
        elif first := next(members, None):
            if sum(child.tag.endswith(("Grid", "}include")) for child in grid.element) > 1:
                self.notes.append("The mesh file holds a time series, whose first step is read.")
            yield from self._leaves(first, replace(place, step=True), above)

    def _geometry(self, grid: Node, add: bool = True) -> int | None:
        """Return the place of a grid's geometry. Equal ones count once."""
        geometry = grid.child("Geometry")
        if geometry is None:
            return None
        if geometry.element not in self._geometry_of:
            points = read_geometry(geometry)
            digest = _digest(points)
            if digest not in self._geometry_of:
                if not add:
                    raise InputError("they are on other nodes than the mesh.")
                self._geometry_of[digest] = len(self.geometries)
                self.geometries.append(Geometry(points))
            self._geometry_of[geometry.element] = self._geometry_of[digest]
        return self._geometry_of[geometry.element]

    def _elements(self, node: Node, place: _Place, add: bool = True) -> Grid | None:
        """Return the grid of a node's elements. It may be one that has been read already."""
        topology = node.child("Topology")
        if topology is None:
            self._geometry(node, add)
            if node.element.find("Attribute") is not None:
                self.notes.append("A Grid of the mesh file has no Topology, so it is left out.")
            return None
        geometry = self._geometry(node, add)
        key = geometry or 0, topology.element
        if key not in self._grid_of:
            grid = Grid(node, geometry, read_topology(topology), place.step, place.part)
            stated = topology.word("NumberOfElements")
            if stated.isdecimal() and stated != str(grid.count):
                self.notes.append(
                    f"A Topology of the mesh file announces {stated[:20]} elements, but its data "
                    f"hold {grid.count}. Check that they belong to this file."
                )
            if not grid.runs:
                return None
            shapes = np.array([list(SHAPES).index(run.shape) for run in grid.runs])
            tables = [table for run in grid.runs for table in (run.nodes, run.places)]
            equal = self._grid_of.setdefault((key[0], _digest(shapes, *tables)), grid)
            if place.step and equal is not grid:
                grid = equal
            elif add:
                self.grids.append(grid)
            else:
                raise InputError("they are on other cells than the mesh.")
            self._grid_of[key] = grid
        return self._grid_of[key]

    def _add(self, node: Node, place: _Place) -> None:
        if grid := self._elements(node, place):
            for attribute in node.children("Attribute"):
                may_be_tags = attribute.word("Center") == "cell"
                self._add_attribute(grid, attribute, needed=may_be_tags and not place.step)
        if node.element.find("Set") is not None:
            self.notes.append("The mesh file's sets are ignored: tags are cell attributes.")

    def _add_results(self, node: Node) -> None:
        try:
            if grid := self._elements(node, _Place(step=True), add=False):
                known = set(grid.attributes)
                for attribute in node.children("Attribute"):
                    self._add_attribute(grid, attribute, needed=False)
                grid.results |= grid.attributes.keys() - known
        except InputError as error:
            self.notes.append(f"Arrays of the mesh file are left out, since {error}")

    def _add_attribute(self, grid: Grid, attribute: Node, needed: bool) -> None:
        centre = attribute.word("Center", default="node")
        name = attribute.element.get("Name", "")
        if centre not in ("cell", "node") or attribute.word("ItemType") == "finiteelementfunction":
            return
        try:
            data = read_data(attribute)
        except InputError as error:
            if needed:
                raise
            self.notes.append(f"An array of the mesh file is left out, since {error}")
            return
        if centre == "cell":
            count = grid.count
        elif self.geometries:
            geometry = self.geometries[grid.geometry or 0]
            count = len(geometry.points)
        else:
            return
        values = _rows(data.values, count, attribute.word("AttributeType", "Type"))
        if values is None:
            self.notes.append(
                f"The mesh file's attribute '{name}' is left out, since it has {data.values.size} "
                f"values for {count} {centre}s."
            )
        elif centre == "cell":
            grid.attributes.setdefault(name, Data(values, data.integer))
        else:
            geometry.arrays.setdefault(name, values)


def _rows(values: np.ndarray, count: int, kind: str) -> np.ndarray | None:
    """Return one value for each of so many entities, or a row of components, if that fits."""
    if values.size == count:
        return values.ravel()
    if not count or not values.size or values.size % count:
        return None
    if count in values.shape[:-1] or kind not in ("", "scalar"):
        return values.reshape(count, -1)
    return None
