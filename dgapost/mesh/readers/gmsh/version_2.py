"""The nodes and elements of MSH 1 and 2, where each element carries its own tags."""

from array import array

import numpy as np

from dgapost.mesh.readers.gmsh.elements import TYPES, Elements, element_type
from dgapost.mesh.readers.gmsh.sections import Numbers, Section
from dgapost.mesh.readers.tables import by_value, rows_at


def read_nodes(section: Section) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the nodes, and their coordinates."""
    numbers = Numbers(section)
    count = numbers.text_count()
    if section.name == "Nodes":
        tags, points = numbers.table(count, ("int", 1), ("real", 3))
    else:
        starts = _parametric_starts(numbers, count)
        tags = numbers.at(starts, "int", 1)
        points = numbers.at(starts + numbers.width("int"), "real", 3)
    numbers.finish()
    return tags.ravel(), points


def _parametric_starts(numbers: Numbers, count: int) -> np.ndarray:
    """Walk over rows "number x y z dimension entity", then u on a curve, or u v on a surface."""
    starts = array("q")
    for _ in range(count):
        starts.append(numbers.skip("int", 1))
        numbers.skip("real", 3)
        dim, _ = numbers.row("int", 2)
        if not 0 <= dim <= 3:
            raise numbers.section.damaged(f"a node is on an entity of dimension {dim}")
        numbers.skip("real", dim % 3)
    return np.array(starts, np.int64)


def _text_rows(numbers: Numbers, values: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Return where each element starts, its type, where its tags start, and how many it has.

    A row is "number type count tags... nodes...". In version 1 it is "number type physical
    elementary count nodes...", so there are always three numbers between the type and the nodes.
    """
    oldest = numbers.section.format.version == 1
    view = values.data
    starts = array("q")
    at = 0
    try:
        for _ in range(count):
            starts.append(at)
            tags = 2 if oldest else view[at + 2]
            if tags < 0:
                raise numbers.section.damaged("an element has a negative count of tags")
            at += 3 + tags + TYPES[view[at + 1]][1]
    except IndexError:
        raise numbers.miscounted(more=False) from None
    except KeyError:
        element_type(view[at + 1])
    if at != len(values):
        raise numbers.miscounted(more=at < len(values))
    first = np.array(starts, np.int64)
    if oldest:
        return first, values[first + 1], first + 2, np.full(count, 3)
    return first, values[first + 1], first + 3, values[first + 2]


def _binary_rows(numbers: Numbers, values: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Return the same for runs: "type elements tags", then rows "number tags... nodes..."."""
    view = values.data
    headings = array("q")
    at = 0
    while count > 0:
        if at + 3 > len(view):
            raise numbers.miscounted(more=False)
        kind, length, tags = view[at : at + 3]
        if length < 0 or tags < 0:
            raise numbers.section.damaged("a count is negative")
        headings.append(at)
        at += 3 + length * (1 + tags + element_type(kind)[1])
        count -= length
    if at != len(values) or count:
        raise numbers.miscounted(more=at <= len(values))
    runs = np.array(headings, np.int64)
    kinds, lengths, tag_counts = (values[runs + column] for column in range(3))
    widths = (np.diff(runs, append=at) - 3) // np.maximum(lengths, 1)
    run = np.repeat(np.arange(len(runs)), lengths)
    place = np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]
    first = runs[run] + 3 + place * widths[run]
    return first, kinds[run], first + 1, tag_counts[run]


def read_elements(section: Section) -> list[Elements]:
    """Return the elements by type, in the order in which the types appear, and then by group.

    The first tag is the physical group. The others name the entity and the partitions.
    """
    numbers = Numbers(section)
    count = numbers.text_count()
    values = numbers.rest()
    walk = _binary_rows if numbers.binary else _text_rows
    first, kinds, tags_at, tag_counts = walk(numbers, values, count)
    physical = np.where(tag_counts > 0, values[tags_at], 0)
    blocks = []
    for kind, places in sorted(by_value(kinds), key=lambda pair: pair[1][0]):
        width = TYPES[kind][1]
        nodes_at = tags_at[places] + tag_counts[places]
        if section.format.version == 1 and (values[nodes_at - 1] != width).any():
            raise section.damaged(f"an element of type {kind} does not have {width} nodes")
        own = values[first[places]]
        nodes = rows_at(values, nodes_at, width)
        for tag, rows in by_value(physical[places]):
            blocks.append(Elements(kind, (abs(tag),) if tag else (), own[rows], nodes[rows]))
    return blocks
