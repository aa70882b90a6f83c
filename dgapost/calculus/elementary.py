"""The elementary functions of one argument, each with all that the evaluators need of it.

Formulas, programs, their round-off, intervals and tapes build their tables from ``ELEMENTARY``.
"""

import importlib
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Protocol

import numpy as np


class _Steps(Protocol):
    """The methods of ``enclosure.tape.Tape`` in which the table writes. Each returns a slot."""

    one: int

    def number(self, value: float) -> int: ...
    def add(self, *terms: int) -> int: ...
    def subtract(self, one: int, other: int) -> int: ...
    def scale(self, factor: float, slot: int) -> int: ...
    def multiply(self, one: int, other: int) -> int: ...
    def divide(self, one: int, other: int) -> int: ...
    def power(self, base: int, exponent: float) -> int: ...
    def function(self, name: str, argument: int) -> int: ...
    def atan2(self, y: int, x: int) -> int: ...


@dataclass(frozen=True)
class Primitive:
    """A function that is one step of a tape. ``native/ranges.h`` has its Taylor model.

    Attributes:
        of_number: Its value. It raises an error where there is none, or on an overflow.
        derivative: Writes that onto a tape, given the slot of the argument.
    """

    of_number: Callable[[float], float]
    derivative: Callable[[_Steps, int], int]


@dataclass(frozen=True)
class Elementary:
    """One function. Proofs rest on these statements.

    Attributes:
        name: Its name in formulas, in the module ``ufl`` and on tapes.
        of_array: Its values, which are NaN or infinite outside its domain.
        on_tape: A ``Primitive``, or a call that writes it in other steps of a tape.
        domain: "real" if it is analytic on the whole line; "positive" or "nonnegative" if it is so
            to the right of 0; and otherwise "other".
        graph: What gives its range on an interval. A "rising" function never falls. An "even" one
            rises with the size of its argument. A "wave" and its slope lie within -1 and 1. With
            "other", intervals know nothing of it.
        positive: Whether all its values are above 0.
    """

    name: str
    of_array: Callable[[Any], Any]
    on_tape: Primitive | Callable[[_Steps, int], int]
    _: KW_ONLY
    domain: Literal["real", "positive", "nonnegative", "other"]
    graph: Literal["rising", "even", "wave", "other"]
    positive: bool = False

    @property
    def ufl_class(self) -> str:
        """The name of its class in UFL, and so of its operation in programs."""
        return self.name.capitalize()


def from_scipy(name: str) -> Callable[..., np.ndarray]:
    """Return one of SciPy's special functions. Their module is slow to load, so that waits."""
    return lambda *operands: getattr(importlib.import_module("scipy.special"), name)(*operands)


def _tan(tape: _Steps, a: int) -> int:
    return tape.divide(tape.function("sin", a), tape.function("cos", a))


def _asin(tape: _Steps, a: int) -> int:
    """Near 1 and -1, (1 - a) (1 + a) does not cancel as 1 - a^2 does."""
    cosine = tape.power(tape.multiply(tape.subtract(tape.one, a), tape.add(tape.one, a)), 0.5)
    return tape.atan2(a, cosine)


def _acos(tape: _Steps, a: int) -> int:
    return tape.subtract(tape.number(math.pi / 2), _asin(tape, a))


def _cos_derivative(tape: _Steps, a: int) -> int:
    return tape.scale(-1, tape.function("sin", a))


def _tanh_derivative(tape: _Steps, a: int) -> int:
    return tape.subtract(tape.one, tape.power(tape.function("tanh", a), 2))


def _atan_derivative(tape: _Steps, a: int) -> int:
    return tape.power(tape.add(tape.one, tape.power(a, 2)), -1)


def _erf_derivative(tape: _Steps, a: int) -> int:
    bell = tape.function("exp", tape.scale(-1, tape.power(a, 2)))
    return tape.scale(2 / math.sqrt(math.pi), bell)


ELEMENTARY = (
    Elementary(
        "sqrt", np.sqrt, lambda tape, a: tape.power(a, 0.5),
        domain="nonnegative", graph="rising",
    ),
    Elementary(
        "exp", np.exp, Primitive(math.exp, lambda tape, a: tape.function("exp", a)),
        domain="real", graph="rising", positive=True,
    ),
    Elementary(
        "ln", np.log, Primitive(math.log, lambda tape, a: tape.power(a, -1)),
        domain="positive", graph="rising",
    ),
    Elementary(
        "sin", np.sin, Primitive(math.sin, lambda tape, a: tape.function("cos", a)),
        domain="real", graph="wave",
    ),
    Elementary(
        "cos", np.cos, Primitive(math.cos, _cos_derivative),
        domain="real", graph="wave",
    ),
    Elementary("tan", np.tan, _tan, domain="other", graph="other"),
    Elementary("asin", np.arcsin, _asin, domain="other", graph="other"),
    Elementary("acos", np.arccos, _acos, domain="other", graph="other"),
    Elementary(
        "sinh", np.sinh, Primitive(math.sinh, lambda tape, a: tape.function("cosh", a)),
        domain="real", graph="rising",
    ),
    Elementary(
        "cosh", np.cosh, Primitive(math.cosh, lambda tape, a: tape.function("sinh", a)),
        domain="real", graph="even", positive=True,
    ),
    Elementary(
        "tanh", np.tanh, Primitive(math.tanh, _tanh_derivative),
        domain="real", graph="rising",
    ),
    Elementary(
        "atan", np.arctan, Primitive(math.atan, _atan_derivative),
        domain="real", graph="rising",
    ),
    Elementary(
        "erf", from_scipy("erf"), Primitive(math.erf, _erf_derivative),
        domain="real", graph="rising",
    ),
)  # fmt: skip

PRIMITIVES = {f.name: f.on_tape for f in ELEMENTARY if isinstance(f.on_tape, Primitive)}
"""Their order is that of the operations' codes in ``native/ranges.h``."""
