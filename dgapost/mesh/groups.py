"""Named regions and boundaries. They may overlap, so an entity's label stands for a set of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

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
    """All regions, or all boundaries, of a domain.

    ``unusable`` has the tag and name of those that only the file has, and why. To look one up is
    an error.
    """

    kind: str
    members: tuple[Group, ...]
    unusable: tuple[tuple[int, str, str], ...] = ()

    def __iter__(self) -> Iterator[Group]:
        return iter(self.members)

    @cached_property
    def _index(self) -> dict[tuple[str, str], list[Group]]:
        index: dict[tuple[str, str], list[Group]] = {}
        for group in self:
            index.setdefault(("name", group.name), []).append(group)
            index.setdefault(("tag", str(group.tag)), []).append(group)
            if group.name:
                index.setdefault(("folded", fold(group.name)), []).append(group)
        return index

    @cached_property
    def _reasons(self) -> dict[tuple[str, str], str]:
        return {
            spelling: reason
            for tag, name, reason in reversed(self.unusable)
            for spelling in (("name", name), ("tag", str(tag)), ("folded", fold(name)))
        }

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each label of each group: the group's position, and the label."""
        pairs = [(at, label) for at, group in enumerate(self) for label in set(group.labels)]
        positions, labels = np.array(pairs, np.int64).reshape(-1, 2).T
        return positions, labels

    def named(self, name: str) -> list[Group]:
        """Return the groups that have this name, in any letter case."""
        return self._index.get(("folded", fold(name)), [])

    def knows(self, name: str) -> bool:
        """Tell whether the file has a group of this name, usable or not."""
        return bool(self.named(name)) or ("folded", fold(name)) in self._reasons

    def find(self, key: str | int) -> Group:
        """Look up by name, then by tag number, then by name in another letter case."""
        text = str(key)
        spellings = [("name", text)] if isinstance(key, str) else []
        for spelling in (*spellings, ("tag", text.strip()), ("folded", fold(text))):
            matches = self._index.get(spelling, [])
            if len({group.name for group in matches}) > 1:
                names = " or ".join(f"'{group.name}'" for group in matches)
                raise InputError(f"the {self.kind} '{key}' could be {names}.")
            if matches:
                labels = tuple(label for group in matches for label in group.labels)
                return Group(matches[0].tag, matches[0].name, labels)
            if reason := self._reasons.get(spelling):
                raise InputError(f"the {self.kind} '{key}' {reason}")
        raise unknown(self.kind, key, (group.title for group in self))

    def tags(self, labels: np.ndarray) -> np.ndarray:
        """Return each entity's tag number: the lowest if it has several, 0 if it has none."""
        positions, held = self._pairs
        none = np.iinfo(np.int64).max
        lowest = np.full(max(held.max(initial=0), labels.max(initial=0)) + 1, none)
        np.minimum.at(lowest, held, np.array([group.tag for group in self], np.int64)[positions])
        return np.where(lowest == none, 0, lowest).astype(np.int32)[labels]

    def sums(self, labels: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Return, for each group, the sum of its entities' values, or else their count."""
        positions, held = self._pairs
        by_label = np.bincount(labels, values, held.max(initial=0) + 1)
        return np.bincount(positions, by_label[held], len(self.members)).astype(float)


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
