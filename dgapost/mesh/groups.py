"""Named regions and boundaries. They may overlap, so an entity's label stands for a set of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dgapost.errors import InputError, unknown
from dgapost.text import fold


@dataclass(frozen=True)
class Group:
    """A region or a boundary: its tag number, its name if it has one, and its labels."""

    tag: int
    name: str
    labels: tuple[int, ...]

    @property
    def title(self) -> str:
        """The name, or else the tag number."""
        return self.name or str(self.tag)

    def holds(self, labels: np.ndarray) -> np.ndarray:
        """Flag the entities that belong to the group."""
        return np.isin(labels, self.labels)


@dataclass(frozen=True)
class Groups:
    """All regions, or all boundaries, of a domain."""

    kind: str
    members: tuple[Group, ...]

    def __iter__(self) -> Iterator[Group]:
        return iter(self.members)

    def find(self, key: str | int) -> Group:
        """Look up by name, then by tag number, then by name in another letter case."""
        text = str(key)
        for found in (
            [group for group in self if group.name == key],
            [group for group in self if str(group.tag) == text.strip()],
            [group for group in self if group.name and fold(group.name) == fold(text)],
        ):
            if len({group.name for group in found}) > 1:
                names = " or ".join(f"'{group.name}'" for group in found)
                raise InputError(f"the {self.kind} '{key}' could be {names}.")
            if found:
                labels = tuple(label for group in found for label in group.labels)
                return Group(found[0].tag, found[0].name, labels)
        raise unknown(self.kind, key, (group.title for group in self))

    def tags(self, labels: np.ndarray) -> np.ndarray:
        """Return each entity's tag number: the lowest if it has several, 0 if it has none."""
        tags = np.zeros(labels.shape, np.int32)
        for group in sorted(self, key=lambda group: -group.tag):
            tags[group.holds(labels)] = group.tag
        return tags


def label_entities(
    kind: str, count: int, members: Sequence[tuple[int, str, np.ndarray]]
) -> tuple[np.ndarray, Groups]:
    """Give one label to the entities that lie in the same groups, given as (tag, name, indices)."""
    labels = np.zeros(count, np.int32)
    unused = 1
    for _, _, indices in members:
        before, inverse = np.unique(labels[indices], return_inverse=True)
        labels[indices] = unused + inverse
        unused += len(before)
    groups = (
        Group(int(tag), name, tuple(np.unique(labels[indices]).tolist()))
        for tag, name, indices in members
    )
    return labels, Groups(kind, tuple(groups))
