"""The nodes and elements of MSH 4.0 and 4.1, where the entities carry the physical groups."""

from dataclasses import dataclass, replace

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.readers.gmsh.elements import Elements, element_type
from dgapost.mesh.readers.gmsh.sections import Numbers, Section


@dataclass
class _Entity:
    """A point, curve, surface or volume. In a partitioned mesh it is a piece of its parent."""

    tags: tuple[int, ...]
    parent: tuple[int, int] | None = None
    partitions: tuple[int, ...] = ()


def with_true_sizes(sections: list[Section]) -> list[Section]:
    """Find the width of the counts in binary 4.0, which is that of the writer's ``long``.

    The first count of the nodes is small, so if it has eight bytes, one half of them is zero.
    """
    narrow = any(
        section.name == "Nodes" and bytes(4) not in (section.body[:4], section.body[4:8])
        for section in sections
    )
    return [
        replace(section, format=replace(section.format, size=4 if narrow else 8))
        if section.format.version == 4
        else section
        for section in sections
    ]


def _blocks(numbers: Numbers) -> range:
    """Read the counts with which the nodes or the elements start."""
    return range(numbers.row("size", 2 if numbers.section.format.version == 4 else 4)[0])


def _block_heading(numbers: Numbers) -> tuple[int, int, int, int]:
    """Read an entity's dimension and tag, the type or whether it is parametric, and a count."""
    dim, entity, kind = numbers.row("int", 3)
    if numbers.section.format.version == 4:
        dim, entity = entity, dim
    return dim, entity, kind, numbers.count()


def read_nodes(section: Section) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the nodes, and their coordinates."""
    numbers = Numbers(section)
    all_tags = [np.zeros(0, np.int64)]
    all_points = [np.zeros((0, 3))]
    for _ in _blocks(numbers):
        dim, _, parametric, count = _block_heading(numbers)
        if parametric and not 0 <= dim <= 3:
            raise section.damaged(f"a node is on an entity of dimension {dim}")
        if not count:
            continue
        parameters = dim if parametric else 0
        if section.format.version == 4:
            tags, points = numbers.table(count, ("int", 1), ("real", 3 + parameters % 3))
        else:
            (tags,) = numbers.table(count, ("size", 1))
            (points,) = numbers.table(count, ("real", 3 + parameters))
        all_tags.append(tags.ravel())
        all_points.append(points[:, :3])
    numbers.finish()
    return np.concatenate(all_tags), np.concatenate(all_points)


class Entities:
    """The entities of a file, which put its elements in their groups."""

    def __init__(self, sections: list[Section]) -> None:
        self._entities: dict[tuple[int, int], _Entity] = {}
        self._ghosts: set[int] = set()
        self._meshed: set[tuple[int, int]] = set()
        for section in sections:
            if section.format.version >= 4 and section.name in ("Entities", "PartitionedEntities"):
                self._read(Numbers(section), partitioned=section.name != "Entities")

    def read_elements(self, section: Section) -> list[Elements]:
        """Return a section's elements, without ghosts and the interfaces of partitions."""
        numbers = Numbers(section)
        blocks = []
        for _ in _blocks(numbers):
            dim, entity, kind, count = _block_heading(numbers)
            width = element_type(kind)[1]
            number = "int" if section.format.version == 4 else "size"
            (rows,) = numbers.table(count, (number, 1 + width))
            if count and (tags := self._tags(dim, entity)) is not None:
                self._meshed.add((dim, entity))
                blocks.append(Elements(kind, tags, rows[:, 0], rows[:, 1:]))
        numbers.finish()
        return blocks

    def require_all_partitions(self) -> None:
        """Refuse one file of a mesh that is saved with a file for each partition."""
        top = max((dim for dim, _ in self._meshed), default=0)
        grouped = any(self._tags(*key) for key in self._meshed if key[0] == top)
        expected: set[int] = set()
        present: set[int] = set()
        for key, entity in self._entities.items():
            if key[0] == top and (self._tags(*key) or not grouped):
                expected.update(entity.partitions)
            if key[0] == top and key in self._meshed:
                present.update(entity.partitions)
        if present and expected - present:
            raise InputError(
                f"the file holds only {len(present)} of the mesh's {len(expected | present)} "
                "partitions. Save them in one file, with Mesh.PartitionSplitMeshFiles = 0."
            )

    def _tags(self, dim: int, tag: int) -> tuple[int, ...] | None:
        """Return an entity's physical groups, or None if only the partitioning made it."""
        entity = self._entities.get((dim, tag))
        if entity is None:
            return None if tag in self._ghosts else ()
        if entity.parent is None:
            return entity.tags
        if entity.parent[0] > dim:
            return None
        return self._entities.get(entity.parent, entity).tags

    def _read(self, numbers: Numbers, partitioned: bool) -> None:
        early = numbers.section.format.version == 4
        partition_count = "int" if early else "size"
        if partitioned:
            numbers.count(partition_count)
            self._ghosts.update(numbers.row("int", 2 * numbers.count(partition_count))[::2])
        for dim, count in enumerate(numbers.row("size", 4)):
            for _ in range(count):
                (tag,) = numbers.row("int", 1)
                entity = self._entities[dim, tag] = _Entity(())
                if partitioned:
                    parent_dim, parent = numbers.row("int", 2)
                    entity.parent = (parent_dim, parent) if parent else None
                    entity.partitions = tuple(numbers.row("int", numbers.count(partition_count)))
                numbers.skip("real", 6 if dim or early else 3)
                entity.tags = tuple(map(abs, numbers.row("int", numbers.count())))
                if dim:
                    numbers.skip("int", numbers.count())
        numbers.finish()
