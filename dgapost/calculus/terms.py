"""The size of the terms from which a value is computed, to which its round-off is relative.

sin(pi x) has terms of the size pi at x = 1, and 1e9 + x those of 1e9. Each operation passes on its
operands' round-off, to first order, and adds its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dgapost.calculus.points import Points
from dgapost.calculus.program import OPERATIONS, Leaf, Program
from dgapost.roundoff import ROUND_OFF

_FIELD_TERMS = 16
"""A field's value is a sum over a basis, of coefficients that come from another such sum."""

_CONDITIONS = ("LT", "LE", "GT", "GE", "EQ", "NE", "AndCondition", "OrCondition", "NotCondition")


class _Rounded(NamedTuple):
    value: Any
    terms: Any


def _rounded(given: Any) -> _Rounded:
    return given if isinstance(given, _Rounded) else _Rounded(given, np.abs(given))


def _inherited(name: str, value: Any, operands: list[_Rounded]) -> Any:
    """Return the terms that a result has from its operands."""
    first, last = operands[0], operands[-1]
    if name == "Sum":
        return first.terms + last.terms
    if name == "Product":
        return np.maximum(first.terms * np.abs(last.value), np.abs(first.value) * last.terms)
    if name == "Division":
        return np.maximum(first.terms, np.abs(value) * last.terms) / np.abs(last.value)
    if name == "Conditional":
        return np.where(first.value, operands[1].terms, last.terms)
    if name in ("MinValue", "MaxValue"):
        return np.where(value == first.value, first.terms, last.terms)
    if name == "Atan2":
        turn = first.terms * np.abs(last.value) + np.abs(first.value) * last.terms
        return turn / (first.value**2 + last.value**2)
    argument = last if name.startswith("Bessel") else first
    step = ROUND_OFF * argument.terms
    if name in ("Power", "Sqrt", "Ln"):  # An argument that is 0 has not been rounded away from it.
        step = np.minimum(step, np.abs(argument.value))
    nearer = argument.value - np.copysign(step, argument.value)
    others = [operand.value for operand in operands]
    others[-1 if argument is last else 0] = nearer
    return np.abs(OPERATIONS[name](*others) - value) / ROUND_OFF


def _tracked(name: str) -> Callable[..., _Rounded]:
    def run(*given: Any) -> _Rounded:
        operands = list(map(_rounded, given))
        value = OPERATIONS[name](*(operand.value for operand in operands))
        if name in _CONDITIONS:
            return _Rounded(value, 0.0)
        # Where a slope has no bound, nothing is put down to round-off.
        terms = np.nan_to_num(_inherited(name, value, operands), nan=0, posinf=0)
        return _Rounded(value, np.maximum(terms, np.abs(value)))

    return run


_TRACKED = {name: _tracked(name) for name in OPERATIONS}


def with_terms(points: Points, program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Return a scalar, and the size of its terms: (point, cell). That is 0 if it has no value."""
    layout, cells = points.layout, points.cells
    along_axes = np.abs(layout.corners[cells]).max(axis=1)
    reach = along_axes.max(axis=1)

    def leaf(given: Leaf) -> _Rounded:
        kind, symbol, component, derivative, _ = given
        value = points.leaf(given)
        if kind == "SpatialCoordinate":
            return _Rounded(value, along_axes[:, component[0]])
        if kind == "FacetNormal":
            return _Rounded(value, reach / layout.diameter[cells])
        if kind != "Coefficient" or not symbol.ufl_element().embedded_superdegree:
            return _rounded(value)
        dofs = points.values[symbol][(cells, slice(None), *component)]
        moved = np.ptp(dofs, axis=1) * reach / layout.diameter[cells]
        size = _FIELD_TERMS * (np.abs(dofs).max(axis=1) + moved)
        return _Rounded(value, size * _FIELD_TERMS ** sum(derivative))

    ((found,),) = program(leaf, _TRACKED)
    value, terms = (np.broadcast_to(v, (points.rule.size, len(cells))) for v in _rounded(found))
    return value, np.nan_to_num(terms, nan=0, posinf=0)
