"""Find the data that differ only in their numbers, so that one expression serves them all.

Each expression is compiled, and evaluated on every cell. With one for each of many regions or
boundaries the cost would be quadratic.
"""

import itertools
import numbers
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgapost.errors import InputError, real
from dgapost.problem.formula import Node, parse
from dgapost.problem.translate import Formulas

FEW = 8
"""So many alike data stay apart: with their numbers in view, more can be proven of them."""

_BLANK = Node("name", "")

type Change = Callable[[float], Node | None]
"""Gives what takes the place of a number, or None to keep it."""


def _number(node: Node, formulas: Formulas) -> float | None:
    if node.kind == "number":
        return real("each number", node.text)
    if node.kind == "name":
        return formulas.numbers.get(node.text)
    if node.text == "-" and len(node.operands) == 1:
        number = _number(node.operands[0], formulas)
        return None if number is None else -number
    return None


def _changed_tree(node: Node, formulas: Formulas, change: Change) -> Node:
    """A term's sign counts as a number. A whole exponent does not: it makes a polynomial."""
    if (number := _number(node, formulas)) is not None:
        return change(number) or node
    if node.text in ("^", "pow") and len(node.operands) == 2:
        base, exponent = node.operands
        if (number := _number(exponent, formulas)) is not None and number.is_integer():
            return replace(node, operands=(_changed_tree(base, formulas, change), exponent))
    operands = tuple(_changed_tree(operand, formulas, change) for operand in node.operands)
    is_sum = node.text in ("+", "-") and len(operands) == 2
    if is_sum and (sign := change(-1.0 if node.text == "-" else 1.0)):
        return Node("operator", "+", (operands[0], Node("operator", "*", (sign, operands[1]))))
    return Node(node.kind, node.text, operands)


def _changed(value: Any, formulas: Formulas, change: Change) -> Any:
    """Return a formula's tree, or nested tuples of those, with other numbers."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(_changed(entry, formulas, change) for entry in value)
    if isinstance(value, numbers.Real):
        return change(real("each number", value)) or value
    if not isinstance(value, str):
        raise InputError("only numbers and formulas have a pattern.")
    tree = parse(value)
    return value if tree == Node("name", "exact") else _changed_tree(tree, formulas, change)


@dataclass(frozen=True)
class Family:
    """Data that differ only in their numbers.

    Attributes:
        members: Their positions among all the data.
        numbers: (member, slot).
    """

    members: list[int]
    numbers: np.ndarray

    @property
    def varying(self) -> list[int]:
        """The slots in which the members differ."""
        return np.flatnonzero((self.numbers != self.numbers[0]).any(axis=0)).tolist()

    def written(self, first: Any, formulas: Formulas, symbols: dict[int, Any]) -> Any:
        """Return the first member's value with symbols in these slots."""
        slots = itertools.count()

        def change(_: float) -> Node | None:
            slot = next(slots)
            return formulas.standing_for(symbols[slot]) if slot in symbols else None

        return _changed(first, formulas, change)


def _split(value: Any, formulas: Formulas) -> tuple[Hashable, tuple[float, ...]]:
    """Return a value without its numbers, and those."""
    numbers: list[float] = []

    def change(number: float) -> Node:
        numbers.append(number)
        return _BLANK

    try:
        return _changed(value, formulas, change), tuple(numbers)
    except InputError:  # It stays alone. If it is wrong, building it names its key.
        return object(), ()


def families(values: Sequence[Any], kinds: Sequence[Hashable], formulas: Formulas) -> list[Family]:
    """Sort data into families of one kind each, in the order of their first members."""
    patterns: dict[Hashable, dict[int, tuple[float, ...]]] = {}
    for position, (value, kind) in enumerate(zip(values, kinds)):
        pattern, row = _split(value, formulas)
        patterns.setdefault((kind, pattern), {})[position] = row
    grouped = []
    for rows in patterns.values():
        equal: dict[tuple[float, ...], list[int]] = {}
        for position, row in rows.items():
            equal.setdefault(row, []).append(position)
        if len(rows) <= FEW:
            groups = [[position] for position in rows]
        else:
            groups = list(equal.values()) if len(equal) <= FEW else [list(rows)]
        grouped += [Family(group, np.array([rows[at] for at in group])) for group in groups]
    return sorted(grouped, key=lambda family: family.members[0])
