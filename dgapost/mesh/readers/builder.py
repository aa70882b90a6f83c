"""Build the record of a mesh from lists of elements, and from groups that point into them."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.readers.limits import MAX_CELLS
from dgapost.mesh.readers.tables import by_value
from dgapost.mesh.record import SHAPES, Block, MeshFile

type Sides = Mapping[str, Sequence[Sequence[int]]]
"""The corners of each side of each shape, in a format's order of sides."""

_NONE = np.zeros(0, np.int64)
_SIDE_SHAPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate arrays of integers, of which there may be none."""
    return np.concatenate([_NONE, *parts])


def parse_words(words: Sequence[str], kind: type, place: str) -> np.ndarray:
    """Convert words to ``int`` or to ``float``, which may have Fortran's exponent D."""
    if kind is float:
        words = [word.upper().replace("D", "E") for word in words]
    try:
        return np.array(words, kind)
    except (ValueError, OverflowError) as error:
        word = str(error).rpartition(": ")[2][:40] if isinstance(error, ValueError) else "a number"
        what = "a number" if kind is float else "a whole number of at most 18 digits"
        raise InputError(f"{place} is damaged: {word} is not {what}.") from None


class Numbering:
    """Finds nodes or elements by the numbers that a file gives them."""

    def __init__(self, what: str, numbers: np.ndarray, first: int = 0) -> None:
        """Take the numbers of the things whose places count from ``first``."""
        order = np.argsort(numbers)
        self._what = what
        self._numbers = numbers[order]
        self._places = first + order
        twice = self._numbers[1:][np.diff(self._numbers) == 0]
        if len(twice):
            raise InputError(f"two {what}s have the number {twice[0]}.")

    def places(self, numbers: np.ndarray, user: str) -> np.ndarray:
        """Return where these are. ``user`` names who asks, for the message."""
        positions = np.searchsorted(self._numbers, numbers)
        known = positions < len(self._numbers)
        known[known] = self._numbers[positions[known]] == numbers[known]
        if not known.all():
            missing = numbers[~known][0]
            raise InputError(f"{user} uses the {self._what} {missing}, which the file lacks.")
        return self._places[positions]

    def between(self, first: int, last: int, step: int) -> np.ndarray:
        """Return where those are that a range holds."""
        span = slice(*np.searchsorted(self._numbers, [first - 1, last], side="right"))
        return self._places[span][(self._numbers[span] - first) % step == 0]


@dataclass
class _Group:
    tag: int | None
    name: str
    members: np.ndarray
    sides: np.ndarray | None = None
    blocks: list[Block] = field(default_factory=list)


class Builder:
    """Collects elements, which count from 0 as they are added, and the groups of them.

    A group that has only a name gets a tag that no other has.
    """

    def __init__(self, sides: Sides | None = None) -> None:
        self.count = 0
        self.notes: list[str] = []
        self._sides = sides or {}
        self._parts: dict[tuple[str, int], list[tuple[np.ndarray, Block]]] = {}
        self._counts = [0, 0, 0, 0]
        self._groups: list[_Group] = []
        self._node_sets: list[_Group] = []

    @property
    def dim(self) -> int:
        """The highest dimension of the elements so far."""
        return max((dim for dim, count in enumerate(self._counts) if count), default=0)

    def add(
        self, shape: str, nodes: np.ndarray, arrays: dict[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """Add elements as rows in the points, and return their places."""
        dim, corners = SHAPES[shape]
        self._counts[dim] += len(nodes)
        if self._counts[self.dim] > MAX_CELLS:
            raise InputError(f"the mesh has more than the limit of {MAX_CELLS} cells.")
        places = np.arange(self.count, self.count + len(nodes))
        if len(nodes):
            if nodes.ndim != 2 or nodes.shape[1] < corners:
                raise InputError(f"a {shape} does not have its {corners} corners.")
            block = Block(shape, (), nodes.astype(np.int64), arrays or {})
            self._parts.setdefault((shape, nodes.shape[1]), []).append((places, block))
        self.count += len(nodes)
        return places

    def group(
        self, tag: int | None, name: str, members: np.ndarray, sides: np.ndarray | None = None
    ) -> None:
        """Add a group of elements or, with the number from 0 of a side of each, of those sides."""
        self._groups.append(_Group(tag, name, members, sides))

    def node_set(self, tag: int | None, name: str, rows: np.ndarray) -> None:
        """Add a set of nodes."""
        self._node_sets.append(_Group(tag, name, rows))

    def finish(self, points: np.ndarray, arrays: dict[str, np.ndarray] | None = None) -> MeshFile:
        """Return the record."""
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or not len(points):
            raise InputError("the file holds no nodes with one to three coordinates.")
        file = MeshFile(points, self._fill_groups(), arrays=arrays or {}, notes=self.notes)
        self._number_groups(file)
        used = [block.nodes for block in file.blocks] + [rows for _, _, rows in file.node_sets]
        if any(rows.min() < 0 or rows.max() >= len(points) for rows in used):
            raise InputError("an element or a set uses a node that the file lacks.")
        return file

    def _fill_groups(self) -> list[Block]:
        """Give each group its blocks, and return those of the elements that are in none."""
        kinds = []
        kind_of = np.zeros(self.count, int)
        row_of = np.zeros(self.count, int)
        for kind, parts in enumerate(self._parts.values()):
            places = joined([places for places, _ in parts])
            kind_of[places] = kind
            row_of[places] = np.arange(len(places))
            kinds.append(_merged([block for _, block in parts]))

        def blocks(members: np.ndarray) -> list[Block]:
            return [
                _rows(kinds[kind], row_of[members[at]]) for kind, at in by_value(kind_of[members])
            ]

        loose = np.ones(self.count, bool)
        for group in self._groups:
            if ((group.members < 0) | (group.members >= self.count)).any():
                raise InputError(f"the group {group.name or group.tag} uses a missing element.")
            if group.sides is None:
                group.blocks = blocks(np.unique(group.members))
                loose[group.members] = False
                continue
            for side, at in by_value(group.sides):
                owners = blocks(np.unique(group.members[at]))
                group.blocks += [self._side(block, side, group) for block in owners]
        return blocks(np.flatnonzero(loose))

    def _side(self, block: Block, side: int, group: _Group) -> Block:
        table = self._sides.get(block.shape, ())
        if not 0 <= side < len(table):
            name = group.name or group.tag
            raise InputError(f"the group {name} holds a side that a {block.shape} does not have.")
        return Block(_SIDE_SHAPES[len(table[side])], (), block.nodes[:, table[side]])

    def _number_groups(self, file: MeshFile) -> None:
        """Put the groups and the node sets into the record, each with a tag of its own."""
        everything = self._groups + self._node_sets
        for group in everything:
            if group.tag is None and group.name.isdecimal() and len(group.name) < 10:
                group.tag = int(group.name)
                group.name = ""
        wanted = {group.tag for group in everything}
        fresh = (tag for tag in itertools.count(1) if tag not in wanted)
        owners: dict[tuple[int, int], str] = {}
        tags: dict[tuple[int, str], int] = {}
        for group in self._groups:
            for block in group.blocks:
                dim = SHAPES[block.shape][0]
                tag = group.tag
                if tag is None or owners.get((dim, tag), group.name) != group.name:
                    tag = tags[dim, group.name] if (dim, group.name) in tags else next(fresh)
                owners[dim, tag] = group.name
                tags[dim, group.name] = tag
                block.tags = (tag,)
                file.blocks.append(block)
        file.names = {key: name for key, name in owners.items() if name}
        file.node_sets = [
            (next(fresh) if group.tag is None else group.tag, group.name, np.unique(group.members))
            for group in self._node_sets
            if len(group.members)
        ]


def _rows(block: Block, rows: np.ndarray) -> Block:
    arrays = {name: values[rows] for name, values in block.arrays.items()}
    return Block(block.shape, (), block.nodes[rows], arrays)


def _merged(blocks: list[Block]) -> Block:
    """Join blocks of one shape and order. An array that some lack is not a number there."""
    samples = {name: values for block in blocks for name, values in block.arrays.items()}
    arrays = {
        name: np.concatenate(
            [
                block.arrays[name]
                if name in block.arrays
                else np.full((len(block.nodes), *sample.shape[1:]), np.nan)
                for block in blocks
            ]
        )
        for name, sample in samples.items()
    }
    return Block(blocks[0].shape, (), np.concatenate([block.nodes for block in blocks]), arrays)
