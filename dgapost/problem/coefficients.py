"""Turn what a user gives for a coefficient into UFL that holds on every level."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import dolfinx
import numpy as np
import ufl

from dgapost.calculus.frame import Frame
from dgapost.calculus.points import Points
from dgapost.calculus.symbols import Symbols
from dgapost.errors import InputError, naming, real
from dgapost.mesh.domain import Layout
from dgapost.mesh.groups import Groups
from dgapost.parallel import require, together
from dgapost.problem.rewrite import rewrite, without_overflow
from dgapost.problem.translate import Formulas, is_number

SAMPLED_DEGREE = 4
"""The degree of the piecewise polynomial that stands for a NumPy callable."""


def assign(
    groups: Groups,
    key: str,
    names: list[Any],
    labels: np.ndarray,
    where: np.ndarray,
    layout: Layout,
) -> np.ndarray:
    """Return, for each label, the position of the one name that covers it. Collective."""
    chosen = np.full(len(labels), -1)
    for position, name in enumerate(names):
        if name != "default":
            with naming(key):
                held = groups.find(name).holds(labels)
            for earlier in range(position):
                message = f"{key}: '{names[earlier]}' and '{name}' overlap at {{where}}. Keep one."
                require(layout.comm, held & (chosen == earlier), where, message)
            chosen[held] = position
    if "default" in names:
        chosen[chosen < 0] = names.index("default")
    for group in groups:
        message = (
            f"{key}: nothing is given for the {groups.kind} '{group.title}'. Add it, or 'default'."
        )
        require(layout.comm, (chosen < 0) & group.holds(labels), where, message)
    message = f"{key}: nothing is given for the unnamed {groups.kind} at {{where}}. Add 'default'."
    require(layout.comm, chosen < 0, where, message)
    return chosen


class Coefficients:
    """Builds coefficients, and knows how to give their fields values on each mesh.

    Attributes:
        sampled: The keys of the coefficients that are replaced by piecewise polynomials.
    """

    def __init__(self, symbols: Symbols, parameters: Mapping[str, Any], first: Layout) -> None:
        self._symbols = symbols
        self._formulas = Formulas(symbols, parameters)
        self._first: Layout | None = first
        self._setters: list[Callable[[Frame], None]] = []
        self.sampled: list[str] = []

    def build(self, key: str, value: Any, *shapes: tuple[int, ...]) -> Any:
        """Return the UFL of a coefficient, which must have one of these shapes or be scalar."""
        shapes = shapes or ((),)
        if isinstance(value, Mapping):
            return self._by_region(key, value, shapes)
        if (number := self._numbers(key, value)) is not None:
            result = self._symbols.constant(number)
        else:
            result = without_overflow(self._expression(key, value))
        return self._shaped(key, result, shapes)

    def bind(self, frame: Frame) -> None:
        """Give all fields their values on a mesh. Collective."""
        self._first = None
        for setter in self._setters:
            setter(frame)

    def _shaped(self, key: str, value: Any, shapes: tuple[tuple[int, ...], ...]) -> Any:
        if value.ufl_shape == () and shapes == ((1,),):
            return ufl.as_vector([value])
        if value.ufl_shape not in shapes:
            words = ["a scalar", "a list of {} entries", "a {} by {} matrix", "a deeper list"]
            *wanted, given = (words[min(len(s), 3)].format(*s) for s in (*shapes, value.ufl_shape))
            raise InputError(f"{key} must be {' or '.join(wanted)} on this mesh, not {given}.")
        return value

    def _numbers(self, key: str, value: Any) -> np.ndarray | None:
        """Return a number, or nested lists of numbers, as an array; otherwise None."""
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, numbers.Number) or (isinstance(value, str) and is_number(value)):
            return np.array(real(key, value))
        if not isinstance(value, list | tuple):
            return None
        rows = [row for entry in value if (row := self._numbers(key, entry)) is not None]
        if len(rows) < len(value):
            return None
        if len({row.shape for row in rows}) != 1:
            raise InputError(f"{key}: the list is empty, or its rows differ in length.")
        return np.array(rows)

    def _expression(self, key: str, value: Any) -> Any:
        if (number := self._numbers(key, value)) is not None:
            return self._symbols.constant(number)
        if isinstance(value, str):
            result = self._formulas(key, value)
            return self._symbols.constant(result) if isinstance(result, float) else result
        if isinstance(value, ufl.core.expr.Expr):
            return self._adopt(key, value)
        if isinstance(value, list | tuple):
            rows = [self._expression(key, entry) for entry in value]
            if len({row.ufl_shape for row in rows}) != 1:
                raise InputError(f"{key}: the rows differ in length.")
            return ufl.as_tensor(rows)
        if callable(value):
            try:
                result = value(self._symbols.x)
                result = result.tolist() if isinstance(result, np.ndarray) else result
                return self._expression(key, result)
            except Exception:  # It is written for NumPy, or is broken: sampling it will tell.
                return self._sample(key, value)
        raise InputError(f"{key} must be a number, a formula or a table by region, not {value!r}.")

    def _adopt(self, key: str, expression: Any) -> Any:
        """Move a UFL expression from the user's mesh onto the symbols."""

        def change(node: Any) -> Any:
            if isinstance(node, dolfinx.fem.Constant):
                return self._symbols.constant(np.array(node.value))
            if isinstance(node, dolfinx.fem.Function):
                return self._carry(node)
            if (
                isinstance(node, ufl.SpatialCoordinate)
                and node.ufl_shape == self._symbols.x.ufl_shape
            ):
                return self._symbols.x
            if isinstance(node, ufl.FacetNormal) and key.startswith("boundary"):
                return ufl.FacetNormal(self._symbols.mesh)
            if node._ufl_is_terminal_ and not isinstance(
                node, ufl.classes.ConstantValue | ufl.classes.MultiIndex | ufl.classes.Label
            ):
                raise InputError(f"{key}: UFL's {type(node).__name__} cannot be used in data here.")
            return node

        return rewrite(expression, change)

    def _carry(self, function: Any) -> Any:
        """Follow a DOLFINx function onto each mesh. That is exact on refinements of its own."""
        degree = function.function_space.ufl_element().embedded_superdegree
        element = self._symbols.element(degree, function.ufl_shape, orthogonal=True)
        symbol = self._symbols.field(("function", len(self._setters)), element)

        def setter(frame: Frame) -> None:
            space, cells = frame.space(element), frame.owned.astype(np.int32)
            carried = dolfinx.fem.Function(space)
            found = dolfinx.fem.create_interpolation_data(
                space, function.function_space, cells, 1e-10
            )
            carried.interpolate_nonmatching(function, cells, found)
            carried.x.scatter_forward()
            frame.set_function(symbol, carried)

        self._setters.append(setter)
        return symbol

    def _sample(self, key: str, function: Callable[[np.ndarray], Any]) -> Any:
        """Project a callable that takes an array (3, point), as DOLFINx's ``interpolate`` does."""

        def call(x: np.ndarray) -> np.ndarray:
            try:
                with np.errstate(all="ignore"):
                    values = np.asarray(function(np.pad(x, ((0, 3 - len(x)), (0, 0)))), float)
                return np.broadcast_to(values, (*values.shape[:-1], x.shape[1]))
            except Exception as error:
                raise InputError(f"{key}: the callable raised {error!r}.") from error

        assert self._first is not None
        comm, dim = self._first.comm, self._symbols.cell.dim
        with together(comm):
            shape = call(np.repeat(self._first.centre[:1].T, 5, axis=1)).shape[:-1]
        shape = (dim, dim) if shape == (dim * dim,) and "diffusion" in key else shape
        element = self._symbols.element(SAMPLED_DEGREE, shape, orthogonal=True)
        symbol = self._symbols.field(("sampled", len(self._setters)), element)

        def values(points: Points) -> np.ndarray:
            return call(np.reshape(points.x, (dim, -1))).reshape(*shape, *points.x[0].shape)

        def setter(frame: Frame) -> None:
            with together(comm):
                frame.project(symbol, values, 2 * SAMPLED_DEGREE + 2)

        self._setters.append(setter)
        self.sampled.append(key)
        return symbol

    def _by_region(self, key: str, table: Mapping[Any, Any], shapes: tuple[Any, ...]) -> Any:
        """Numbers become fields, so that their count does not matter. Formulas are selected."""
        names = list(table)
        given = [self._numbers(f"{key}.{name}", table[name]) for name in names]
        terms = [self.build(f"{key}.{name}", table[name], *shapes) for name in names]
        shape = max((term.ufl_shape for term in terms), key=len, default=shapes[0])
        identity = np.eye(*shape) if len(shape) == 2 else np.ones(shape)
        constants = np.array(
            [0 * identity if n is None else n * identity if n.ndim == 0 else n for n in given]
        )
        fields = {at: self._symbols.field((key, at)) for at in np.ndindex(shape)}
        result = np.array(list(fields.values()), object).reshape(shape).tolist()
        result = ufl.as_tensor(result) if shape else result
        position = self._symbols.field((key, "position"))
        for index, (number, term) in enumerate(zip(given, terms)):
            if number is None:
                term = term if term.ufl_shape == shape else term * ufl.Identity(shape[0])
                result = ufl.conditional(ufl.eq(position, index), term, result)

        def setter(frame: Frame) -> None:
            layout = frame.layout
            chosen = assign(layout.outline.regions, key, names, layout.label, layout.centre, layout)
            frame.set(position, chosen.astype(float))
            for at, symbol in fields.items():
                frame.set(symbol, constants[(chosen, *at)])

        self._setters.append(setter)
        return result
