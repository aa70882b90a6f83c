"""Watch a user's callable run on UFL, to see whether Python decides anything on a symbol.

UFL records arithmetic, and nothing else. To Python, ``x[0] == 1`` is False and ``bool(x[0])`` is
True, wherever x is. A callable that asks such a question runs to its end, and returns an expression
that is not its meaning.
"""

import contextlib
import dis
import functools
import math
import operator
import sys
import threading
import types
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from dgapost.errors import SolveError
from dgapost.internals import fenics

_CONVERSIONS = "__float__", "__complex__", "__round__"

_QUESTIONS = {
    **dict.fromkeys(fenics.UFL_COMPARISONS, "uses ==, != or in on a symbol"),
    **dict.fromkeys(fenics.UFL_HASHES, "looks a symbol up in a set or a table"),
    **dict.fromkeys(_CONVERSIONS, "turns a symbol into a number"),
    **dict.fromkeys(("__str__", "__repr__"), "turns a symbol into text"),
    "__bool__": "takes a symbol for true or false",
}
"""UFL's functions that answer a question of Python's about an expression, by their names."""

_ARITHMETIC = (
    *(abs, pow, sum, math.prod, functools.reduce),
    *(operator.add, operator.sub, operator.mul, operator.truediv, operator.neg, operator.getitem),
    *(list, tuple, zip, enumerate, reversed, iter, next, list.append, list.extend),
)
"""Compiled functions that only calculate with what they are given, or pass it on."""

_FORKS = {"PUSH_EXC_INFO": "try", "MATCH_CLASS": "match", "MATCH_SEQUENCE": "match"}
"""Instructions by which code may tell a symbol from an array without any call."""

_STORES = {dis.opmap[name] for name in ("BUILD_MAP", "MAP_ADD", "STORE_SUBSCR")}
"""Instructions that put a key into a dictionary, as for ``ufl.replace``. They decide nothing."""

_LIBRARIES = {*sys.stdlib_module_names, "numpy", "basix", "dolfinx"}
_TOOLS = (3, 4)  # Python keeps the other numbers for debuggers, profilers and coverage.
_FIXED = ufl.classes.ConstantValue, ufl.classes.Constant, ufl.classes.MultiIndex, ufl.classes.Label


@dataclass
class Decisions:
    """What a callable did with its symbols, each in words, or "".

    Attributes:
        on_values: It asked for something that depends on a symbol's value. Its result is wrong.
        on_types: It may have told symbols from arrays, and so may have two meanings.
    """

    on_values: str = ""
    on_types: str = ""


def _package(frame: types.FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _for_the_user(frame: types.FrameType | None) -> bool:
    """Tell whether a frame is the user's or works for one, and not for UFL itself."""
    while frame is not None and _package(frame) in _LIBRARIES:
        frame = frame.f_back
    return frame is None or _package(frame) != "ufl"


def expressions_in(value: Any) -> Iterator[Any]:
    """Yield a value that is UFL, or the UFL in its lists and arrays."""
    if isinstance(value, ufl.core.expr.Expr):
        yield value
    elif isinstance(value, np.ndarray) and value.dtype == object:
        yield from expressions_in(value.tolist())
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from expressions_in(entry)


def _varies(value: Any) -> bool:
    """Tell whether a value is or holds an expression that is not constant."""
    leaves = (
        leaf
        for expression in expressions_in(value)
        for leaf in traverse_unique_terminals(expression)
    )
    return not all(isinstance(leaf, _FIXED) for leaf in leaves)


def _is_a_number(value: Any) -> bool:
    """Tell whether UFL can make a number of an expression. A DOLFINx constant has a ``value``."""
    leaves = traverse_unique_terminals(value)
    constants = [leaf for leaf in leaves if isinstance(leaf, ufl.classes.Constant)]
    return not _varies(value) and all(hasattr(constant, "value") for constant in constants)


def _is_transparent(function: Any, argument: Any) -> bool:
    """Tell whether a call learns nothing of its argument that the watch would miss."""
    if function is np.array or function is np.asarray:
        return isinstance(argument, list | tuple)
    if isinstance(function, type):
        return function in _ARITHMETIC or function.__module__.startswith("ufl.")
    in_python = isinstance(function, types.FunctionType | types.MethodType | functools.partial)
    return in_python or any(function is known for known in _ARITHMETIC)


class _Watch:
    """The callbacks of ``sys.monitoring``. Those of other threads return at once."""

    def __init__(self) -> None:
        self.found = Decisions()
        self._thread = threading.get_ident()

    def started(self, code: types.CodeType, _: int) -> Any:
        frame = sys._getframe(1)
        in_ufl = _package(frame) == "ufl"
        if in_ufl and code.co_name not in _QUESTIONS:
            return sys.monitoring.DISABLE
        if threading.get_ident() != self._thread or not _for_the_user(frame.f_back):
            return None
        if in_ufl:
            self._asked(frame)
        elif _package(frame) not in (*_LIBRARIES, "dgapost"):
            self._read(code)
        return None

    def calling(self, _: types.CodeType, __: int, function: Any, argument: Any) -> Any:
        frame = sys._getframe(1)
        if _package(frame) == "ufl":
            return sys.monitoring.DISABLE
        if threading.get_ident() != self._thread or _is_transparent(function, argument):
            return None
        if _for_the_user(frame) and _varies(argument):
            name = getattr(function, "__name__", type(function).__name__)
            self.found.on_types = self.found.on_types or f"passes a symbol to {name}"
        return None

    def _asked(self, frame: types.FrameType) -> None:
        """Note a question to UFL."""
        code = frame.f_code
        caller = frame.f_back
        operands = [frame.f_locals[name] for name in code.co_varnames[: code.co_argcount]]
        question = _QUESTIONS[code.co_name]
        if code.co_name in _CONVERSIONS and not _is_a_number(operands[0]):
            self.found.on_values = self.found.on_values or question
            # UFL would go on trying, by a recursion that branches at each step and never ends.
            raise TypeError("a symbol has no number. Use UFL's functions, and not those of math.")
        if caller is None or not _varies(operands):
            return
        hashed = code.co_name in fenics.UFL_HASHES
        if hashed and caller.f_code.co_code[caller.f_lasti] in _STORES:
            return
        # A cache hashes the whole of x, and a message may quote a symbol.
        if code.co_name in ("__str__", "__repr__") or (hashed and operands[0].ufl_shape):
            self.found.on_types = self.found.on_types or question
        else:
            self.found.on_values = self.found.on_values or question

    def _read(self, code: types.CodeType) -> None:
        """Note a fork in the user's code, which arrays may take the other way."""
        forks = [
            _FORKS[step.opname] for step in dis.get_instructions(code) if step.opname in _FORKS
        ]
        if "__class__" in code.co_names:
            forks.append("__class__")
        if forks:
            self.found.on_types = self.found.on_types or f"uses {forks[0]}"


@contextlib.contextmanager
def watched() -> Iterator[Decisions]:
    """Yield what the block decides on symbols. That is known once the block has ended."""
    monitoring = sys.monitoring
    watch = _Watch()
    callbacks: dict[int, Any] = {
        monitoring.events.PY_START: watch.started,
        monitoring.events.CALL: watch.calling,
    }
    tool = next((tool for tool in _TOOLS if monitoring.get_tool(tool) is None), None)
    if tool is None:
        raise SolveError("a callable cannot be checked, as other tools hold sys.monitoring.")
    monitoring.use_tool_id(tool, "dgapost")
    try:
        for event, callback in callbacks.items():
            monitoring.register_callback(tool, event, callback)
        monitoring.set_events(tool, sum(callbacks))
        yield watch.found
    finally:
        monitoring.set_events(tool, monitoring.events.NO_EVENTS)
        for event in callbacks:
            monitoring.register_callback(tool, event, None)
        monitoring.free_tool_id(tool)
