"""The one answer to "may this datum jump here?". What is not proven continuous may jump.

A datum may jump at a condition or a pole that algebra cannot clear, at the cut of an angle, on a
ramp that is narrower than round-off, and between the cells of a function that it holds. Algebra
names the suspects, and the enclosures flag the pieces that meet one, as ``Models.touches``.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dgapost.calculus.elementary import ELEMENTARY
from dgapost.enclosure.identities import jumps, normal_jumps
from dgapost.enclosure.simplices import Simplices
from dgapost.enclosure.subdivision import Aim, subdivide
from dgapost.enclosure.tape import Input, Tape
from dgapost.enclosure.taylor import Code

_ARITHMETIC = {"number", "input", "add", "mul", "square"}
_ENTIRE = {function.name for function in ELEMENTARY if function.domain == "real"}
_POSITIVE = {function.name for function in ELEMENTARY if function.positive}


class Continuity:
    """Where some slots of a tape may jump.

    Args:
        tape: The steps.
        slots: The datum's components.
        functions: What each field that stands for a function on cells of its own is.
        normal: Whether the slots are a vector of which only the normal part must be continuous.
    """

    def __init__(
        self, tape: Tape, slots: Sequence[int], functions: Mapping[Any, Any], normal: bool = False
    ) -> None:
        self._tape = tape
        self._slots = slots
        self._functions = functions
        self._normal = normal
        self._operations = {tape.steps[slot][0] for slot in tape.needed(slots)}
        self._codes: dict[int, Code] = {}

    @cached_property
    def watched(self) -> set[int]:
        """The signs and denominators at whose zeros it may jump."""
        if self._normal:
            return normal_jumps(self._tape, self._slots)
        return set().union(*(jumps(self._tape, slot) for slot in self._slots))

    @property
    def has_cut(self) -> bool:
        """Whether it holds an angle, whose cut may lie in the domain or not."""
        return "atan2" in self._operations

    @property
    def smooth(self) -> bool:
        """Whether it has all derivatives in the whole of space."""
        of_x = all(given.kind == "x" for given in self._tape.inputs(self._slots))
        return of_x and all(map(self._is_entire, self._tape.needed(self._slots)))

    def _is_entire(self, slot: int) -> bool:
        name = self._tape.steps[slot][0]
        if name in ("power", "ln"):
            return self._sign(self._tape.operands(slot)[0]) > 0
        return name in _ARITHMETIC | _ENTIRE

    def _sign(self, slot: int) -> int:
        """Return 1 for a step that is positive by its form, 0 if it is not negative, or else -1."""
        name, *arguments = self._tape.steps[slot]
        if name == "number":
            return int(np.sign(arguments[0]))
        if name in _POSITIVE:
            return 1
        if name not in ("add", "mul", "square", "power"):
            return -1
        signs = [self._sign(operand) for operand in self._tape.operands(slot)]
        if name == "square":
            return max(signs[0], 0)
        if name == "power":
            return 1 if signs[0] > 0 else -1
        return max(signs) if name == "add" and min(signs) >= 0 else min(signs)

    @cached_property
    def broken(self) -> bool:
        """Whether it holds a function that may jump between its own cells. Collective."""
        # Piola's map keeps normal parts equal.
        slots = list(map(self._tape.straight, self._slots))
        for symbol, function in self._functions.items() if self._normal else ():
            entries = (Input("field", symbol, (i,), (), function.degree) for i in range(len(slots)))
            if slots == list(map(self._tape.input, entries)) and function.normal_continuous:
                return False
        held = (given for given in self._tape.inputs(slots) if given.source in self._functions)
        return any(given.axes or not self._functions[given.source].continuous for given in held)

    def touching(self, simplices: Simplices) -> np.ndarray:
        """Flag the simplices in or on which its formula may jump. Collective."""
        if self._operations <= _ARITHMETIC:
            return np.zeros(len(simplices), bool)
        if simplices.dim not in self._codes:
            code = Code(self._tape, self._slots, simplices.dim, 2, self.watched)
            self._codes[simplices.dim] = code
        aim = Aim(0, measured=0, unsettled=lambda models: models.touches)
        leaves = subdivide(simplices, self._codes[simplices.dim], aim)
        return np.bincount(leaves.pieces.root[leaves.models.touches], minlength=len(simplices)) > 0
