"""Read a Topology: elements of one type, or of mixed types."""

import re
from array import array
from dataclasses import dataclass

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.readers.limits import MAX_CELLS
from dgapost.mesh.readers.tables import by_value, is_whole, rows_at
from dgapost.mesh.readers.xdmf.data import read_data
from dgapost.mesh.readers.xdmf.document import Node
from dgapost.mesh.record import SHAPES

_NAMES = {
    "edge": "interval",
    "tri": "triangle",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "quadrilateral": "quadrilateral",
    "tet": "tetrahedron",
    "tetrahedron": "tetrahedron",
    "pyramid": "pyramid",
    "wedge": "prism",
    "hex": "hexahedron",
    "hexahedron": "hexahedron",
}

# The types that state their count of nodes, each with the shapes that a count can mean.
_COUNTED = {
    "polyvertex": {1: "point"},
    "polyline": {2: "interval"},
    "polygon": {3: "triangle", 4: "quadrilateral"},
}
_COUNTED_CODES = dict(enumerate(_COUNTED, 1))

# The other codes of a mixed topology, as shape and nodes.
_CODES = {
    code: (shape, nodes)
    for shape, codes in {
        "interval": {34: 3},
        "triangle": {4: 3, 36: 6},
        "quadrilateral": {5: 4, 35: 9, 37: 8},
        "tetrahedron": {6: 4, 38: 10},
        "pyramid": {7: 5, 39: 13},
        "prism": {8: 6, 40: 15, 41: 18},
        "hexahedron": {9: 8, 48: 20, 49: 24, 50: 27}
        | {code: side**3 for side, code in enumerate([*range(51, 58), 64], 4)}
        | {code: side**3 for side, code in enumerate(range(65, 73), 4)},
    }.items()
    for code, nodes in codes.items()
}
_TYPES = [*dict.fromkeys([("point", 1), ("interval", 2), *_CODES.values()])]
_TYPE_OF_CODE = {code: _TYPES.index(kind) for code, kind in _CODES.items()}


@dataclass
class Run:
    """The elements of one type, with their places in the Topology, by which attributes count."""

    shape: str
    nodes: np.ndarray
    places: np.ndarray


def _limit(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"a Topology has more than the limit of {MAX_CELLS} cells.")


def _counted(kind: str, nodes: int) -> str:
    if nodes not in _COUNTED[kind]:
        counts = " or ".join(map(str, _COUNTED[kind]))
        raise InputError(f"a {kind} of {nodes} nodes is not supported: it must have {counts}.")
    return _COUNTED[kind][nodes]


def _element_type(topology: Node, kind: str) -> tuple[str, int]:
    stated = topology.integer("NodesPerElement", 0)
    if kind in _COUNTED:
        nodes = stated or min(_COUNTED[kind])
        return _counted(kind, nodes), nodes
    name = re.fullmatch(r"([a-z]+)(?:_spectral)?(?:_([0-9]{1,4}))?", kind)
    if name and name[1] in _NAMES:
        shape = _NAMES[name[1]]
        nodes = int(name[2]) if name[2] else max(stated, SHAPES[shape][1])
        if SHAPES[shape][1] <= nodes < 10_000:
            return shape, nodes
    advice = " Save a structured grid as an unstructured one." if kind.endswith("mesh") else ""
    raise InputError(f"the topology type '{kind[:40]}' is not supported.{advice}")


def _mixed(values: np.ndarray) -> list[Run]:
    """Walk over rows "code nodes...", or "code count nodes..." for the types that count."""
    view = values.data
    starts = array("q")
    types = array("b")
    at = 0
    while at < len(view) and len(starts) <= MAX_CELLS:
        code = view[at]
        at = at + 1
        if code in _TYPE_OF_CODE:
            index = _TYPE_OF_CODE[code]
        elif code not in _COUNTED_CODES:
            raise InputError(f"the mixed Topology has the type {code}, which is not supported.")
        elif at < len(view):
            nodes = view[at]
            at = at + 1
            index = _TYPES.index((_counted(_COUNTED_CODES[code], nodes), nodes))
        else:
            index = 0
        starts.append(at)
        types.append(index)
        at += _TYPES[index][1]
    _limit(len(starts))
    if at != len(view):
        raise InputError("the mixed Topology ends within an element.")
    first = np.array(starts, np.int64)
    return [
        Run(_TYPES[index][0], rows_at(values, first[places], _TYPES[index][1]), places)
        for index, places in by_value(np.array(types))
    ]


def read_topology(topology: Node) -> list[Run]:
    """Return the elements by type. The corners of each are in the order that a ``Block`` has."""
    kind = topology.word("TopologyType", "Type")
    if kind == "mixed":
        _limit(topology.integer("NumberOfElements", 0))
        shape = ""
        width = 1
        values = read_data(topology).values
    else:
        shape, width = _element_type(topology, kind)
        values = read_data(topology, lambda count: _limit(count // width)).values
    if not is_whole(values).all():
        raise InputError("the Topology has a node that is not a whole number.")
    if values.size % width:
        raise InputError(f"the Topology does not list {width} nodes for each element.")
    rows = values.astype(np.int64).reshape(-1, width)
    runs = [Run(shape, rows, np.arange(len(rows)))] if shape else _mixed(rows.ravel())
    for run in runs:
        run.nodes -= topology.integer("BaseOffset", 0)
    return [run for run in runs if len(run.nodes)]
