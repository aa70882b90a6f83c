"""Evaluate a program at a few points, with the range that its round-off leaves open.

A number is carried as (low, value, high, whether it may jump). The ranges are some units of
round-off wide, so an operation has its extremes at their ends, or at 0.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dgapost.calculus.program import OPERATIONS, Leaf, Program
from dgapost.roundoff import ROUND_OFF

_EXACT = (
    *("Abs", "MinValue", "MaxValue", "Conditional"),
    *("LT", "LE", "GT", "GE", "EQ", "NE", "AndCondition", "OrCondition", "NotCondition"),
)

_WAVES = "Sin", "Cos", "BesselJ"
"""A large argument may span a crest. Their slopes are at most 1."""


class Rounded(NamedTuple):
    """A computed value, the range of the exact one, and whether a jump lies within round-off."""

    low: Any
    value: Any
    high: Any
    jumps: Any = False


def within(value: Any, error: Any = 0.0) -> Rounded:
    """Return a value that may be off by so much."""
    return Rounded(value - error, value, value + error)


def _candidates(operands: list[Rounded]) -> list[np.ndarray]:
    """Give each operand an axis of its own, with the places at which an extreme may lie."""
    found = []
    for axis, operand in enumerate(operands):
        low, value, high = np.broadcast_arrays(*map(np.atleast_1d, operand[:3]))
        places = np.stack([low, value, high, np.clip(0, low, high)])
        others = tuple(other for other in range(len(operands)) if other != axis)
        found.append(np.expand_dims(places, others))
    return found


def _jumps_itself(name: str, operands: list[Rounded], spread: np.ndarray) -> Any:
    if name == "Conditional":
        condition, yes, no = operands
        return (condition.low != condition.high) & ((yes.low > no.high) | (no.low > yes.high))
    # An angle changes by whole radians only at its cut and at its origin.
    return name == "Atan2" and spread > 1


def _apply(name: str, *given: Any) -> Rounded:
    operands = [entry if isinstance(entry, Rounded) else within(entry) for entry in given]
    value = np.asarray(OPERATIONS[name](*(operand.value for operand in operands)), float)
    results = np.asarray(OPERATIONS[name](*_candidates(operands)), float)
    results = results.reshape(4 ** len(operands), -1)
    # An end may lie outside the domain of a root, where the value itself does not.
    low, high = np.fmin.reduce(results), np.fmax.reduce(results)
    jumps = _jumps_itself(name, operands, high - low)
    error = 0 if name in _EXACT else ROUND_OFF * np.abs(value)
    if name == "Product":  # That is how UFL writes a change of sign.
        error = error * (operands[0].value != -1) * (operands[1].value != -1)
    if name in _WAVES:
        error = error + np.minimum(operands[-1].high - operands[-1].low, 2)
    for operand in operands:
        jumps = jumps | operand.jumps
    return Rounded(low - error, value, high + error, jumps)


def rounded(program: Program, leaf_value: Callable[[Leaf], Rounded]) -> Rounded:
    """Return a scalar expression, given its inputs as numbers or as arrays of one length."""
    operations = {name: functools.partial(_apply, name) for name in OPERATIONS}
    ((found,),) = program(leaf_value, operations)
    return found if isinstance(found, Rounded) else within(found)
