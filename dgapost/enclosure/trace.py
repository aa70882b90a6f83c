"""Write UFL onto a tape, as the user stated it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from dgapost.enclosure.tape import FUNCTIONS, Input, Tape

_HOLDS = {
    "LT": (True, False, False), "LE": (True, True, False), "EQ": (False, True, False),
    "GT": (False, False, True), "GE": (False, True, True), "NE": (True, False, True),
}  # fmt: skip
"""Whether a comparison holds where its left side is less than, equal to, and above its right."""

_FLAT_TANH = 20
_SAMPLED_DEGREE = 4


class Tracer:
    """Translates expressions onto one tape.

    Args:
        constants: The value of each UFL constant.
        degrees: The polynomial degree of the fields for which that is not their element's.
        centre: The fields that hold a cell's centre. ``one_sided`` moves a condition towards it.
            Here the condition stays in place, and only a tie is decided from inside the cell.
    """

    def __init__(
        self,
        constants: Mapping[Any, np.ndarray],
        degrees: Mapping[Any, int] | None = None,
        centre: Sequence[Any] = (),
    ) -> None:
        self.tape = Tape()
        self._constants, self._degrees = constants, degrees or {}
        self._centre = {field: axis for axis, field in enumerate(centre)}
        self._seen: dict[Any, int] = {}

    def __call__(self, expression: Any) -> list[int]:
        """Return the slot of each component."""
        lowered = apply_algebra_lowering(ufl.as_ufl(expression))
        if any(isinstance(e, classes.VariableDerivative) for e in unique_pre_traversal(lowered)):
            lowered = apply_derivatives(lowered)
        self._seen = {}
        return [self._trace(lowered, at, {}) for at in np.ndindex(lowered.ufl_shape)]

    def along(self, slot: int, kind: str, source: Any, dim: int) -> int:
        """Return a derivative along an input vector."""
        vector = {axis: self.tape.input(Input(kind, source, (axis,))) for axis in range(dim)}
        return self.tape.derivative(slot, vector)

    def _trace(self, e: Any, at: tuple[int, ...], bound: dict[int, int]) -> int:
        key = id(e), at, tuple(bound[i] for i in e.ufl_free_indices)
        if key not in self._seen:
            translate = self._terminal if isinstance(e, ufl.classes.Terminal) else self._operator
            self._seen[key] = translate(e, at, bound)
        return self._seen[key]

    def _sampled(self, e: Any, at: tuple[int, ...]) -> int:
        """An operation without an enclosure is interpolated, which proves nothing."""
        return self.tape.input(Input("sampled", e, at, degree=_SAMPLED_DEGREE))

    def _terminal(self, e: Any, at: tuple[int, ...], _: dict[int, int]) -> int:
        tape = self.tape
        if isinstance(e, classes.Zero | classes.Identity):
            return tape.number(isinstance(e, classes.Identity) and at[0] == at[1])
        if isinstance(e, classes.ScalarValue):
            return tape.number(e.value())
        if isinstance(e, classes.Constant):
            return tape.number(self._constants[e][at])
        if isinstance(e, classes.SpatialCoordinate):
            return tape.input(Input("x", None, at, degree=1))
        if isinstance(e, classes.FacetNormal):
            return tape.input(Input("normal", None, at))
        if not isinstance(e, classes.Coefficient):
            return self._sampled(e, at)
        if e in self._centre:
            return tape.input(Input("x", None, (self._centre[e],), degree=1))
        degree = self._degrees.get(e, e.ufl_element().embedded_superdegree)
        return tape.input(Input("field", e, at, degree=degree))

    def _operator(self, e: Any, at: tuple[int, ...], bound: dict[int, int]) -> int:
        tape, name, operands = self.tape, type(e).__name__, e.ufl_operands
        if name == "Indexed":
            fixed = classes.FixedIndex
            at = tuple(int(i) if isinstance(i, fixed) else bound[i.count()] for i in operands[1])
            return self._trace(operands[0], at, bound)
        if name == "ComponentTensor":
            inner = bound | {index.count(): i for index, i in zip(operands[1], at)}
            return self._trace(operands[0], (), inner)
        if name == "IndexSum":
            bindings = (bound | {e.index().count(): i} for i in range(e.dimension()))
            return tape.add(*(self._trace(operands[0], at, b) for b in bindings))
        if name == "ListTensor":
            return self._trace(operands[at[0]], at[1:], bound)
        if name in ("Conj", "Real", "Variable"):
            return self._trace(operands[0], at, bound)
        if name == "Grad":
            return tape.derivative(self._trace(operands[0], at[:-1], bound), {at[-1]: tape.one})
        if name == "Conditional":
            yes, no = (self._trace(branch, at, bound) for branch in operands[1:])
            return self._choice(operands[0], yes, no, bound)
        if name == "Tanh":
            operands = (_unclamped(operands[0]),)
        if name not in _LOWERINGS and name.lower() not in FUNCTIONS:
            return self._sampled(e, at)
        slots = [self._trace(o, at if o.ufl_shape else (), bound) for o in operands]
        if name in _LOWERINGS:
            return _LOWERINGS[name](tape, *slots)
        return tape.function(name.lower(), *slots)

    def _choice(self, condition: Any, yes: int, no: int, bound: dict[int, int]) -> int:
        name, (first, *rest) = type(condition).__name__, condition.ufl_operands
        if name == "NotCondition":
            return self._choice(first, no, yes, bound)
        if name in ("AndCondition", "OrCondition"):
            second = self._choice(rest[0], yes, no, bound)
            outcomes = (second, no) if name == "AndCondition" else (yes, second)
            return self._choice(first, *outcomes, bound)
        tape, (left, right) = self.tape, (self._trace(e, (), bound) for e in (first, *rest))
        below, tie, above = (yes if holds else no for holds in _HOLDS[name])
        if any(e in self._centre for e in ufl.algorithms.extract_coefficients(condition)):
            slope = self.along(tape.subtract(left, right), "inward", None, len(self._centre))
            tie = tape.switch("where", slope, below, tie, above)
        return tape.compare("where", left, right, below, tie, above)


def _unclamped(argument: Any) -> Any:
    """Undo ``without_overflow``. Beyond its clamp tanh is constant to round-off."""
    inner = argument
    for kind, limit in ((classes.MaxValue, -_FLAT_TANH), (classes.MinValue, _FLAT_TANH)):
        if not (isinstance(inner, kind) and inner.ufl_operands[1] == ufl.as_ufl(limit)):
            return argument
        inner = inner.ufl_operands[0]
    return inner


def _power(tape: Tape, base: int, exponent: int) -> int:
    if (number := tape.value(exponent)) is not None and math.isfinite(number):
        return tape.power(base, number)
    return tape.function("exp", tape.multiply(exponent, tape.function("ln", base)))


def _asin(tape: Tape, a: int) -> int:
    cosine = tape.power(tape.multiply(tape.subtract(tape.one, a), tape.add(tape.one, a)), 0.5)
    return tape.atan2(a, cosine)


_LOWERINGS: dict[str, Callable[..., int]] = {
    "Sum": Tape.add,
    "Product": Tape.multiply,
    "Division": Tape.divide,
    "Power": _power,
    "Sqrt": lambda t, a: t.power(a, 0.5),
    "Abs": lambda t, a: t.switch("kink", a, t.scale(-1, a), t.zero, a),
    "MinValue": lambda t, a, b: t.compare("kink", a, b, a, a, b),
    "MaxValue": lambda t, a, b: t.compare("kink", a, b, b, a, a),
    "Tan": lambda t, a: t.divide(t.function("sin", a), t.function("cos", a)),
    "Asin": _asin,
    "Acos": lambda t, a: t.subtract(t.number(math.pi / 2), _asin(t, a)),
    "Atan2": Tape.atan2,
}
