"""Read I-DEAS universal files (UNV), as Salome and Gmsh write them."""

import itertools
import re

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.readers.builder import Builder, Numbering, joined, parse_words
from dgapost.mesh.readers.source import as_name, as_text
from dgapost.mesh.record import MeshFile

_BEAMS = (11, 21, 22, 23, 24, 25, 31, 32)
_SHAPES = {
    descriptor: shape
    for shape, descriptors in {
        "point": (161,),
        "interval": _BEAMS,
        "triangle": (41, 42, 51, 52, 61, 62, 72, 74, 81, 82, 91, 92),
        "quadrilateral": (44, 45, 54, 55, 64, 65, 71, 75, 84, 85, 94, 95),
        "tetrahedron": (111, 118),
        "pyramid": (114, 312),
        "prism": (112, 113),
        "hexahedron": (115, 116),
    }.items()
    for descriptor in descriptors
}
# Where the corners stand, by the shape and the number of nodes. Nodes go round each layer.
_CORNERS = {
    "point": {1: [0]},
    "interval": {2: [0, 1], 3: [0, 2]},
    "triangle": {3: [0, 1, 2], 6: [0, 2, 4], 7: [0, 2, 4]},
    "quadrilateral": {4: [0, 1, 2, 3], 8: [0, 2, 4, 6], 9: [0, 2, 4, 6]},
    "tetrahedron": {4: [0, 1, 2, 3], 10: [0, 2, 4, 9]},
    "pyramid": {5: [0, 1, 2, 3, 4], 13: [0, 2, 4, 6, 12]},
    "prism": {6: [0, 1, 2, 3, 4, 5], 15: [0, 2, 4, 9, 11, 13]},
    "hexahedron": {8: [0, 1, 2, 3, 4, 5, 6, 7], 20: [0, 2, 4, 6, 12, 14, 16, 18]},
}
# The datasets of groups, and how many numbers each has for one member.
_GROUPS = dict.fromkeys(("2417", "2429", "2430", "2432"), 2) | dict.fromkeys(
    ("2435", "2452", "2467", "2477"), 4
)
_NODE, _ELEMENT = 7, 8


def _datasets(text: str) -> dict[str, list[str]]:
    """Return the bodies of the datasets, by their numbers."""
    pieces = re.split(r"(?m)^[ \t]*-1[ \t]*$", text)
    if len(pieces) % 2 == 0:
        raise InputError("the file is cut off: a dataset does not end with the line -1.")
    if any(piece.strip() for piece in pieces[2::2]):
        raise InputError("the file is damaged: there is text outside its datasets.")
    datasets: dict[str, list[str]] = {}
    for piece in pieces[1::2]:
        number, _, body = piece.lstrip().partition("\n")
        if not re.match(r"\d+b?(\s|$)", number):
            raise InputError("the file is damaged: a dataset does not start with its number.")
        datasets.setdefault(number.split()[0], []).append(body)
    return datasets


def _nodes(body: str, systems: list[str]) -> tuple[np.ndarray, np.ndarray]:
    words = body.split()
    if len(words) % 7:
        raise InputError("the dataset 2411 is damaged: a node has four integers and x, y and z.")
    whole = [parse_words(words[at::7], int, "the dataset 2411") for at in range(4)]
    local = np.intersect1d(whole[1], [label for body in systems for label in _local_systems(body)])
    if len(local):
        raise InputError(
            f"nodes are given in the local coordinate system {local[0]}. Export the mesh in the "
            "global Cartesian one."
        )
    axes = [parse_words(words[at::7], float, "the dataset 2411") for at in range(4, 7)]
    return whole[0], np.column_stack(axes)


def _local_systems(body: str) -> list[int]:
    """Return the labels of the coordinate systems that are not the global Cartesian one."""
    systems = []
    for system in re.finditer(r"(?m)^ *(\d{1,10}) +(\d+) +\d+ *\n.*\n((?:\s*\S+){1,12})", body):
        matrix = parse_words(system[3].split(), float, "the dataset 2420")
        if system[2] != "0" or not np.array_equal(matrix, np.eye(4, 3).ravel()):
            systems.append(int(system[1]))
    return systems


def _elements(body: str, nodes: Numbering, builder: Builder) -> np.ndarray:
    """Add the elements, and return their numbers in the builder's order."""
    batches = itertools.batched(body.split("\n"), 1 << 16)  # As words, all would take much memory.
    values = joined([parse_words(" ".join(b).split(), int, "the dataset 2412") for b in batches])
    starts: dict[tuple[int, int], list[int]] = {}
    at = 0
    while at + 6 <= len(values):
        descriptor = values.item(at + 1)
        count = values.item(at + 5)
        if descriptor not in _SHAPES or count not in _CORNERS[_SHAPES[descriptor]]:
            raise InputError(
                f"the element {values[at]} has the type {descriptor} with {count} nodes, which "
                "is not supported. Is the dataset 2412 damaged?"
            )
        starts.setdefault((descriptor, count), []).append(at)
        at += count + (9 if descriptor in _BEAMS else 6)
    if at != len(values):
        raise InputError("the dataset 2412 is damaged: its last element is not complete.")
    numbers = []
    for (descriptor, count), firsts in starts.items():
        corners = _CORNERS[_SHAPES[descriptor]][count]
        order = np.array(corners + [node for node in range(count) if node not in corners])
        rows = values[np.add.outer(firsts, order + (9 if descriptor in _BEAMS else 6))]
        builder.add(_SHAPES[descriptor], nodes.places(rows, "an element"))
        numbers.append(values[firsts])
    return joined(numbers)


def _groups(
    dataset: str, body: str, nodes: Numbering, elements: Numbering, builder: Builder
) -> None:
    place = f"the dataset {dataset}"
    width = _GROUPS[dataset]
    lines = filter(str.strip, body.split("\n"))
    for line in lines:
        heading = parse_words(line.split(), int, place).tolist()
        if len(heading) not in (7, 8) or heading[-1] < 0:
            raise InputError(f"{place} is damaged: a group holds more or less than it announces.")
        name = next(lines, "")
        words = []
        if re.fullmatch(rf"\s*[78](\s+\d+){{{width - 1},}}\s*", name):  # Its line was blank.
            name, words = "", name.split()
        while len(words) < width * heading[-1] and (line := next(lines, "")):
            words += line.split()
        name = as_name(name)
        if len(words) != width * heading[-1]:
            raise InputError(f"{place} is damaged: the group {name} is not as long as announced.")
        kinds, numbers = parse_words(words, int, place).reshape(-1, width).T[:2]
        user = f"the group {name or heading[0]}"
        builder.group(heading[0], name, elements.places(numbers[kinds == _ELEMENT], user))
        if not (kinds == _ELEMENT).any():  # Gmsh may list a group's nodes beside its elements.
            builder.node_set(heading[0], name, nodes.places(numbers[kinds == _NODE], user))


def _units(body: str) -> list[str]:
    """Return a note if the unit of length is not the metre."""
    words = body.lstrip().partition("\n")[2].split()
    if not words or not (factor := parse_words(words[:1], float, "the dataset 164")[0]) > 0:
        raise InputError("the dataset 164 is damaged: it has no factor for lengths.")
    if factor == 1:
        return []
    return [
        f"The mesh file's unit of length is {1 / float(factor):.10g} m. Its coordinates are "
        "read as they stand: with that number as mesh.scale they are in metres."
    ]


def read_unv(content: bytes) -> MeshFile:
    """Return the mesh of a universal file."""
    datasets = _datasets(as_text(content))
    for number, what in (("2411", "nodes"), ("2412", "elements")):
        if number not in datasets:
            raise InputError(f"the file has no dataset {number}, which holds the {what}.")
    builder = Builder()
    numbers, points = _nodes("\n".join(datasets["2411"]), datasets.get("2420", []))
    nodes = Numbering("node", numbers)
    elements = Numbering("element", _elements("\n".join(datasets["2412"]), nodes, builder))
    for dataset in _GROUPS:
        _groups(dataset, "\n".join(datasets.get(dataset, [])), nodes, elements, builder)
    for body in datasets.get("164", [])[:1]:
        builder.notes += _units(body)
    return builder.finish(points)
