"""Find what a user's callable means: an expression in UFL, or values on NumPy arrays.

That it runs on UFL is not enough. Its expression counts only if Python decided nothing on the
value of a symbol. If it works on arrays too, it must not have told the two apart, and both
readings must give the same values.
"""

import inspect
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from dgapost.calculus.program import Leaf, Program
from dgapost.calculus.symbols import Symbols
from dgapost.errors import InputError, SolveError
from dgapost.mesh.domain import Layout
from dgapost.problem.decisions import Decisions, expressions_in, watched

_PROBES = 32
"""So many points compare the readings. No axis of a datum is that long, so none passes for them."""

_ALIKE = 1e-9
"""The share of their size by which the readings may differ: UFL reorders sums and products."""


def probes(layout: Layout) -> np.ndarray:
    """Return points (axis, point) that fill the domain's box, the same on all ranks. Collective."""
    corners = layout.corners.reshape(-1, layout.cell.dim)
    ends = np.array([-corners.min(axis=0, initial=np.inf), corners.max(axis=0, initial=-np.inf)])
    layout.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    low = -ends[0, :, None]
    high = ends[1, :, None]
    shares = np.outer(np.sqrt([2, 3, 5])[: len(low)], np.arange(1, _PROBES + 1)) % 1
    return low + shares * (high - low)


def on_arrays(key: str, function: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray:
    """Call with points (3, point), as DOLFINx's ``interpolate`` does. Return (*shape, point)."""
    try:
        with np.errstate(all="ignore"):
            result = function(np.pad(x, ((0, 3 - len(x)), (0, 0))))
            # UFL would try to make numbers of it, which with a function takes minutes.
            if list(expressions_in(result)):
                raise TypeError("it returns UFL for arrays")
            values = np.asarray(result, float)
        return np.broadcast_to(values, (*values.shape[:-1], x.shape[1]))
    except Exception as error:
        raise InputError(f"{key}: the callable raised {error!r}.") from error


def _undecidable(key: str, decisions: Decisions) -> InputError:
    return InputError(
        f"{key}: the callable {decisions.on_values}, which Python decides once for all points. "
        "Write ufl.conditional, with ufl.eq, ufl.ne, ufl.lt or ufl.gt."
    )


def takes_u(value: Any) -> bool:
    """Tell whether a datum is a callable of x and u."""
    if not callable(value) or isinstance(value, ufl.core.expr.Expr):
        return False
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return sum(p.kind in positional and p.default is p.empty for p in parameters) == 2


def called(key: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Return what a callable gives for UFL: an expression, a number, or nested lists of those."""

    def checked(result: Any) -> Any:
        if isinstance(result, np.ndarray):
            result = result.tolist()
        if isinstance(result, list | tuple):
            return [checked(entry) for entry in result]
        if isinstance(result, numbers.Real):
            return result
        if not isinstance(result, ufl.core.expr.Expr) or isinstance(result, ufl.classes.Condition):
            raise InputError(f"{key} must return a UFL expression, not {type(result).__name__}.")
        if result.ufl_free_indices:
            raise InputError(f"{key} returns an expression with a free index. Use ufl.as_tensor.")
        return result

    try:
        with watched() as decisions:
            result = function(*arguments)
    except SolveError:
        raise
    except Exception as error:
        raise InputError(
            f"{key} must be written in UFL, as with ufl.sqrt and ufl.conditional, but it raised "
            f"{type(error).__name__}: {error}"
        ) from error
    if decisions.on_values:
        raise _undecidable(key, decisions)
    return checked(result)


def _array_values(
    key: str, function: Callable[..., Any], x: np.ndarray, shapes: tuple[tuple[int, ...], ...]
) -> np.ndarray | None:
    """Return a callable's values as (entry, point), if arrays give a datum of a fitting size."""
    try:
        with warnings.catch_warnings(action="ignore"):  # It may never have been meant for them.
            values = on_arrays(key, function, x).reshape(-1, x.shape[1])
    except InputError:
        return None
    return values if len(values) in map(math.prod, shapes) else None


def _has_values(expression: Any, symbols: Symbols, x: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether an expression has these values at the points."""

    def leaf_value(leaf: Leaf) -> Any:
        kind, terminal, component, *_ = leaf
        if kind == "Constant":
            return symbols.constants[terminal][component]
        return x[component] if kind == "SpatialCoordinate" else np.nan

    (entries,) = Program([expression])(leaf_value)
    own = np.array([np.broadcast_to(entry, x.shape[1]) for entry in entries], float)
    size = np.abs(values[np.isfinite(values)]).max(initial=0)
    return own.shape == values.shape and np.allclose(own, values, 0, _ALIKE * size, equal_nan=True)


def _counts_a_condition(expression: Any) -> bool:
    """UFL lets 1.0 * (x[0] > 0) pass, but gives it no meaning."""
    logic = ufl.classes.Condition, ufl.classes.Conditional
    return isinstance(expression, ufl.classes.Condition) or any(
        isinstance(operand, ufl.classes.Condition) and not isinstance(node, logic)
        for node in ufl.corealg.traversal.unique_pre_traversal(expression)
        for operand in node.ufl_operands
    )


def meaning_in_ufl(
    key: str,
    function: Callable[..., Any],
    symbols: Symbols,
    shapes: tuple[tuple[int, ...], ...],
    x: np.ndarray,
    written: Callable[[Any], Any],
) -> tuple[Any, str]:
    """Return the expression of a callable of x, or None if its values on arrays are its meaning.

    Args:
        key: The datum's name.
        function: The callable.
        symbols: The run's.
        shapes: Those that the datum may have.
        x: The ``probes``.
        written: Turns what the callable returns into UFL on the symbols.

    Returns:
        Also what speaks against an expression, in words, or "".
    """
    try:
        with watched() as decisions:
            result = function(symbols.x)
        expression = written(result.tolist() if isinstance(result, np.ndarray) else result)
    except SolveError:
        raise
    except Exception:  # It is written for NumPy, or is broken: sampling it will tell.
        return None, "does not work on UFL"
    values = _array_values(key, function, x, shapes)
    if _counts_a_condition(expression):
        return None, "takes a condition for a number"
    if values is None:
        if decisions.on_values:
            raise _undecidable(key, decisions)
        return expression, ""
    if objection := decisions.on_values or decisions.on_types:
        return None, objection
    if not _has_values(expression, symbols, x, values):
        return None, "has other values on UFL than on arrays"
    return expression, ""
