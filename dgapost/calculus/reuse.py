"""Translate each structure of UFL once in a process, whatever run it comes from.

A number among the data is a UFL constant, and no translation is given its value. So a run with
other parameters finds its programs and kernels here. Nothing else passes from one run to the next:
each takes all its decisions, and proves all its premises, from its own values.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Protocol, Self

from mpi4py import MPI

from dgapost.calculus.signature import Key, Signature
from dgapost.parallel import anywhere

MOST_ENTRIES = 200_000
"""How many nodes of UFL and steps of code are kept, at about 200 bytes each."""


class Translation(Protocol):
    """Code that is made of UFL alone, and never changes."""

    @property
    def size(self) -> int:
        """The number of its steps or parts."""

    def renamed(self, names: Mapping[Any, Any]) -> Self:
        """Return the same code, with something else in the place of each constant and field."""


class Translations:
    """Those that are kept. They have numbers for symbols, and so keep nothing of a run alive.

    Attributes:
        room: For how many more entries. Without room, the longest unused are forgotten.
    """

    def __init__(self, room: int = MOST_ENTRIES) -> None:
        self.room = room
        self._kept: OrderedDict[tuple[Hashable, Key], Any] = OrderedDict()

    def reused[T: Translation](
        self,
        kind: Hashable,
        signature: Signature,
        translate: Callable[[], T],
        comm: MPI.Comm | None = None,
    ) -> T:
        """Return what ``translate`` gives, or what it once gave for the same structure.

        Args:
            kind: What is made, with all that ``translate`` reads beside UFL.
            signature: Of all the UFL that it reads.
            translate: Makes the translation.
            comm: The ranks that must call it together, if it is collective. They may have kept
                different things, as after a run on some of them.
        """
        key = kind, signature.key
        known = key in self._kept
        missing = not known if comm is None else anywhere(comm, not known)
        if not missing:
            self._kept.move_to_end(key)
            return self._kept[key].renamed(dict(enumerate(signature.symbols)))
        translation = translate()
        if not known:
            numbers = {symbol: number for number, symbol in enumerate(signature.symbols)}
            self._keep(key, translation.renamed(numbers))
        return translation

    def _keep(self, key: tuple[Hashable, Key], translation: Translation) -> None:
        self._kept[key] = translation
        self.room -= _entries(key, translation)
        while self.room < 0:
            self.room += _entries(*self._kept.popitem(last=False))


def _entries(key: tuple[Hashable, Key], translation: Translation) -> int:
    _, (rows, roles) = key
    return len(rows) + len(roles) + translation.size


TRANSLATIONS = Translations()
"""Those of this process."""
