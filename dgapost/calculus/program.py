"""Translate UFL expressions into straight-line NumPy programs.

Compiled forms cannot take minima, sum norms facet by facet, or use points that differ from cell
to cell. A program can, for any UFL expression without arguments, and needs no C compiler.
"""

import functools
import importlib
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from ufl import classes

from dgapost.errors import InputError
from dgapost.forms.law import expanded


def _special(name: str) -> Callable[..., np.ndarray]:
    return lambda *operands: getattr(importlib.import_module("scipy.special"), name)(*operands)


def _power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    return np.asarray(base, float) ** exponent


OPERATIONS: dict[str, Callable[..., Any]] = {
    "Sum": np.add, "Product": np.multiply, "Division": np.divide, "Power": _power,
    "Abs": np.abs, "Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log, "Erf": _special("erf"),
    "Sin": np.sin, "Cos": np.cos, "Tan": np.tan, "Sinh": np.sinh, "Cosh": np.cosh,
    "Tanh": np.tanh, "Asin": np.arcsin, "Acos": np.arccos, "Atan": np.arctan,
    "Atan2": np.arctan2, "MinValue": np.minimum, "MaxValue": np.maximum,
    "LT": np.less, "LE": np.less_equal, "GT": np.greater, "GE": np.greater_equal,
    "EQ": np.equal, "NE": np.not_equal, "AndCondition": np.logical_and,
    "OrCondition": np.logical_or, "NotCondition": np.logical_not, "Conditional": np.where,
    "BesselJ": _special("jv"), "BesselY": _special("yv"),
}  # fmt: skip

_GEOMETRY = (
    "SpatialCoordinate",
    "FacetNormal",
    "FacetArea",
    "FacetJacobianDeterminant",
    "MaxFacetEdgeLength",
)

type Leaf = tuple[str, Any, tuple[int, ...], tuple[int, ...], int]
"""An input: its kind, its UFL terminal, a component, reference derivatives, and the side."""


def scalar_element(element: Any) -> Any:
    """Return the element of each component."""
    return element.sub_elements[0] if element.sub_elements else element


@functools.cache
def _cell_of(element: Any) -> Any:
    """An element builds its cell anew each time, which takes milliseconds."""
    return element.cell


class Program:
    """Evaluates some expressions together, each common subexpression once.

    Attributes:
        shapes: The shape of each expression.
        degrees: The polynomial degree of each on a cell; infinite if it is no polynomial.
        degree: The highest of those.
        two_sided: Whether any reads the side "-" of a facet.

    Args:
        expressions: Those.
        on_straight: What some fields are on the straight cells of a curved domain: expressions
            that are constant on each cell.
        straight: Whether the program is only for those cells.
    """

    def __init__(
        self,
        expressions: Sequence[Any],
        on_straight: Mapping[Any, Any] | None = None,
        straight: bool = False,
    ) -> None:
        self._given = expressions, on_straight or {}
        self._replaced = self._given[1] if straight else {}
        self._steps: list[tuple[Any, ...]] = []
        self._degrees: list[float] = []
        self._slots: dict[Any, int] = {}
        self._seen: dict[Any, int] = {}
        lowered = [expanded(e) for e in expressions]
        self.shapes = [e.ufl_shape for e in lowered]
        self._outputs = [
            [self._trace(e, component, {}, 0) for component in np.ndindex(e.ufl_shape)]
            for e in lowered
        ]
        self._seen, self._slots = {}, {}
        self.degrees = [max(self._degrees[slot] for slot in slots) for slots in self._outputs]
        self.degree = max(self.degrees)
        self._plan = self._schedule()
        self.two_sided = any(step[0] == "leaf" and step[1][4] for _, step, _ in self._plan)

    @functools.cached_property
    def straight(self) -> "Program | None":
        """The shorter program for straight cells, if there is one."""
        expressions, on_straight = self._given
        leaves = (step[1] for _, step, _ in self._plan if step[0] == "leaf")
        if not any(leaf[0] == "Coefficient" and leaf[1] in on_straight for leaf in leaves):
            return None
        return Program(expressions, on_straight, straight=True)

    def __call__(
        self,
        leaf_value: Callable[[Leaf], Any],
        operations: Mapping[str, Callable[..., Any]] = OPERATIONS,
    ) -> list[list[Any]]:
        """Return the components of each expression, as numbers or as arrays that broadcast."""
        values: list[Any] = [None] * len(self._steps)
        with np.errstate(all="ignore"):
            for slot, (name, *operands), expired in self._plan:
                if name == "number":
                    values[slot] = operands[0]
                elif name == "leaf":
                    values[slot] = leaf_value(operands[0])
                else:
                    values[slot] = operations[name](*[values[i] for i in operands])
                for i in expired:
                    values[i] = None
        return [[values[slot] for slot in slots] for slots in self._outputs]

    def _schedule(self) -> list[tuple[int, tuple[Any, ...], list[int]]]:
        """Keep the steps that are needed, and free each value after its last use."""
        needed = {slot for slots in self._outputs for slot in slots}
        plan = []
        for slot in reversed(range(len(self._steps))):
            if slot in needed:
                name, *operands = step = self._steps[slot]
                expired = list(set(operands) - needed) if name in OPERATIONS else []
                needed.update(expired)
                plan.append((slot, step, expired))
        return plan[::-1]

    def _emit(self, step: tuple[Any, ...], degree: float) -> int:
        if step not in self._slots:
            self._slots[step] = len(self._steps)
            self._steps.append(step)
            self._degrees.append(degree)
        return self._slots[step]

    def _number(self, value: float) -> int:
        return self._emit(("number", float(value)), 0)

    def _operation(self, name: str, *operands: int) -> int:
        zero, one = self._number(0), self._number(1)
        if name in ("Sum", "Product"):
            if name == "Product" and zero in operands:
                return zero
            if (neutral := zero if name == "Sum" else one) in operands:
                return operands[operands[0] == neutral]
            operands = tuple(sorted(operands))
        degrees = [self._degrees[i] for i in operands]
        last = self._steps[operands[-1]]
        if name == "Product":
            degree = sum(degrees)
        elif name == "Power" and last[0] == "number" and last[1] > 0 and last[1].is_integer():
            degree = degrees[0] * last[1]
        elif (name, 0) in (("Division", degrees[-1]), ("Conditional", degrees[0])) or name == "Sum":
            degree = max(degrees)
        else:
            degree = math.inf if any(degrees) else 0
        return self._emit((name, *operands), degree)

    def _fold(self, name: str, slots: Sequence[int]) -> int:
        return functools.reduce(lambda a, b: self._operation(name, a, b), slots)

    def _trace(self, e: Any, component: tuple[int, ...], bound: dict[int, int], side: int) -> int:
        free = () if isinstance(e, classes.Condition) else e.ufl_free_indices
        key = (id(e), component, tuple(bound[i] for i in free), side)
        if key not in self._seen:
            self._seen[key] = self._translate(e, component, bound, side)
        return self._seen[key]

    def _translate(self, e: Any, at: tuple[int, ...], bound: dict[int, int], side: int) -> int:
        name, operands = type(e).__name__, e.ufl_operands
        if name == "Indexed":
            fixed = classes.FixedIndex
            at = tuple(int(i) if isinstance(i, fixed) else bound[i.count()] for i in operands[1])
            return self._trace(operands[0], at, bound, side)
        if name == "ComponentTensor":
            inner = bound | {index.count(): i for index, i in zip(operands[1], at)}
            return self._trace(operands[0], (), inner, side)
        if name == "IndexSum":
            bindings = (bound | {e.index().count(): i} for i in range(e.dimension()))
            return self._fold("Sum", [self._trace(operands[0], at, b, side) for b in bindings])
        if name == "ListTensor":
            return self._trace(operands[at[0]], at[1:], bound, side)
        if isinstance(e, classes.Restricted):
            return self._trace(operands[0], at, bound, int(e.side() == "-"))
        if name in ("Conj", "Real", "Variable"):
            return self._trace(operands[0], at, bound, side)
        if name in OPERATIONS:
            slots = [
                self._trace(
                    o,
                    at if not isinstance(o, classes.Condition) and o.ufl_shape else (),
                    bound,
                    side,
                )
                for o in operands
            ]
            return self._operation(name, *slots)
        if isinstance(e, classes.Grad | classes.Coefficient):
            return self._field(e, at, side)
        if name == "Zero":
            return self._number(0)
        if name == "Identity":
            return self._number(at[0] == at[1])
        if isinstance(e, classes.ScalarValue):
            return self._number(e.value())
        if isinstance(e, classes.Constant):
            return self._emit(("leaf", ("Constant", e, at, (), 0)), 0)
        if name in _GEOMETRY:
            return self._emit(("leaf", (name, None, at, (), side)), name == "SpatialCoordinate")
        raise InputError(f"UFL's {name} cannot be used in the data of a problem.")

    def _field(self, e: Any, at: tuple[int, ...], side: int) -> int:
        """Trace a coefficient or its gradients, by the chain rule from the reference cell."""
        while not isinstance(e, classes.Coefficient):
            side = int(e.side() == "-") if isinstance(e, classes.Restricted) else side
            e = e.ufl_operands[0]
        component, axes = at[: len(e.ufl_shape)], at[len(e.ufl_shape) :]
        if e in self._replaced:
            return self._number(0) if axes else self._trace(self._replaced[e], component, {}, side)
        element = e.ufl_element()
        cell = _cell_of(element)
        degree = element.embedded_superdegree - len(axes)
        if axes and element.embedded_superdegree and not cell.is_simplex:
            if len(axes) > 1:
                raise InputError("second derivatives of a discrete function need simplices.")
            degree = element.embedded_superdegree + 1  # Exact on parallelograms.
        if degree < 0:
            return self._number(0)
        terms = []
        for path in itertools.product(range(cell.topological_dimension), repeat=len(axes)):
            leaf = ("Coefficient", e, component, tuple(sorted(path)), side)
            factors = [
                self._emit(("leaf", ("JacobianInverse", None, pair, (), side)), 0)
                for pair in zip(path, axes)
            ]
            terms.append(self._fold("Product", [*factors, self._emit(("leaf", leaf), degree)]))
        return self._fold("Sum", terms)
