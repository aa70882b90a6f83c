"""Lower UFL to operations on scalars. Programs and tapes are the two back ends."""

import abc
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ufl import classes

type Component = tuple[int, ...]
"""An entry of a tensor. That of a scalar is ()."""

_TRANSPARENT = "Conj", "Real", "Variable"
"""With real numbers these nodes are their first operand."""


class Scope(NamedTuple):
    """What the nodes above a node have fixed.

    Attributes:
        indices: The value of each free index, by its count.
        side: 1 on the side "-" of a facet, and otherwise 0.
    """

    indices: Mapping[int, int]
    side: int = 0

    def binding(self, indices: Sequence[Any], values: Sequence[int]) -> "Scope":
        """Return this scope with values for some more indices."""
        bound = {index.count(): value for index, value in zip(indices, values)}
        return Scope({**self.indices, **bound}, self.side)

    def component(self, indices: Sequence[Any]) -> Component:
        """Return the entry that some fixed and free indices select."""
        fixed = classes.FixedIndex
        return tuple(int(i) if isinstance(i, fixed) else self.indices[i.count()] for i in indices)


class Lowering(abc.ABC):
    """Resolves index notation, and hands each scalar entry of a node to a back end once.

    A back end writes straight-line code, and names each of its results by an integer, the *slot*.
    It gives these:

    1. ``operations``: the UFL classes, by name, that it can apply to the slots of their operands.
       "Sum" is one of them.
    2. ``number`` and ``operation``, which write one step each.
    3. ``special``, for every other node: inputs, derivatives, sides, and what it does not know.

    Operands are lowered from left to right. Slots follow that order, and so does the round-off.
    """

    operations: Collection[str]

    def __init__(self) -> None:
        self._lowered: dict[Any, int] = {}

    @abc.abstractmethod
    def number(self, value: float) -> int:
        """Return the slot of a number."""

    @abc.abstractmethod
    def operation(self, name: str, *operands: int) -> int:
        """Return the slot of one of the ``operations``."""

    @abc.abstractmethod
    def special(self, node: Any, at: Component, scope: Scope) -> int:
        """Return the slot of an entry of any other node. It may ask for the ``slot`` of parts."""

    def lower(self, expressions: Sequence[Any]) -> list[list[int]]:
        """Return the slot of each entry of some expressions, which are in index notation."""
        try:
            return [
                [self.slot(expression, at, Scope({})) for at in np.ndindex(expression.ufl_shape)]
                for expression in expressions
            ]
        finally:  # Nodes are known by their addresses, which later expressions may take over.
            self._lowered = {}

    def slot(self, node: Any, at: Component, scope: Scope) -> int:
        """Return the slot of one entry of a node of those expressions."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = id(node), at, tuple(scope.indices[i] for i in free), scope.side
        if key not in self._lowered:
            self._lowered[key] = self._new_slot(node, at, scope)
        return self._lowered[key]

    def fold(self, name: str, slots: Sequence[int]) -> int:
        """Return the "Sum" or the "Product" of some slots, from left to right."""
        return functools.reduce(functools.partial(self.operation, name), slots)

    def _new_slot(self, node: Any, at: Component, scope: Scope) -> int:
        name = type(node).__name__
        operands = node.ufl_operands
        if name in self.operations:
            slots = [self.slot(part, at if _is_tensor(part) else (), scope) for part in operands]
            return self.operation(name, *slots)
        if name == "Indexed":
            return self.slot(operands[0], scope.component(operands[1]), scope)
        if name == "ComponentTensor":
            return self.slot(operands[0], (), scope.binding(operands[1], at))
        if name == "IndexSum":
            scopes = [scope.binding(operands[1], [i]) for i in range(node.dimension())]
            return self.fold("Sum", [self.slot(operands[0], at, inner) for inner in scopes])
        if name == "ListTensor":
            return self.slot(operands[at[0]], at[1:], scope)
        if name in _TRANSPARENT:
            return self.slot(operands[0], at, scope)
        if name == "Zero":
            return self.number(0)
        if name == "Identity":
            return self.number(at[0] == at[1])
        if isinstance(node, classes.ScalarValue):
            return self.number(node.value())
        return self.special(node, at, scope)


def _is_tensor(node: Any) -> bool:
    """A condition has no shape to ask for."""
    return not isinstance(node, classes.Condition) and bool(node.ufl_shape)
