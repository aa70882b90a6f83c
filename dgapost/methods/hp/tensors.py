"""Integrate forms against the orthonormal modes, in each cell only up to its own degree.

Nothing is compiled. A form is written with fields in the place of its arguments. It is linear in
their values and first derivatives, so a program that gets unit vectors for those gives its
coefficients, and products with tables of the modes do the rest.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dgapost.calculus import modes, rules
from dgapost.calculus.points import Points
from dgapost.calculus.program import Leaf, Program
from dgapost.calculus.symbols import Symbols
from dgapost.mesh.reference import Reference
from dgapost.problem.model import Level

_BATCH = 1 << 20
"""The numbers in the tables of one batch."""


@dataclass(frozen=True)
class Blocks:
    """Parts of a matrix: ``tensors`` is (item, mode of ``rows``, mode of ``columns``).

    ``rows`` holds owned cells, and ``columns`` local ones. The modes cover the degrees of both.
    """

    rows: np.ndarray
    columns: np.ndarray
    tensors: np.ndarray


@dataclass(frozen=True)
class _Integral:
    kind: str
    part: Any
    program: Program
    quadrature: int


@functools.cache
def _products(cell: Reference, degree: int) -> np.ndarray:
    """Return the means of the products of the modes and their derivatives: (pair, entry)."""
    rule = rules.cell_rule(cell, 2 * degree)
    table = modes.table(cell, degree, rule)[0]
    means = np.tensordot(table * rule.weights[:, None, None], table, (0, 0))
    return means.transpose(0, 2, 1, 3).reshape((1 + cell.dim) ** 2, -1)


def _tables(points: Points, degree: int) -> np.ndarray:
    """Return (item or 1, point, 1 + dim, mode)."""
    table = modes.table(points.layout.cell, degree, points.rule)
    return table if points.variants is None else table[points.variants]


class Form:
    """A linear or bilinear form on simplices.

    Args:
        symbols: Those in which it is written.
        top: The highest degree.
        build: Gets the trial function and the test function, and returns the form.
    """

    def __init__(self, symbols: Symbols, top: int, build: Callable[[Any, Any], ufl.Form]) -> None:
        self._top = top
        self._symbols = symbols
        self._trial, self._test = (
            symbols.field(name, symbols.element(top)) for name in ("trial", "test")
        )
        sums: dict[tuple[str, Any, int], Any] = {}
        for integral in build(self._trial, self._test).integrals():
            degree = integral.metadata()["quadrature_degree"]
            key = integral.integral_type(), integral.subdomain_id(), degree
            sums[key] = sums.get(key, 0) + integral.integrand()
        self._integrals = [
            _Integral(kind, part, Program([integrand], symbols.on_straight), degree)
            for (kind, part, degree), integrand in sums.items()
        ]

    def _coefficients(self, program: Program, sides: list[Points]) -> np.ndarray:
        """Return (test slot, trial slot, point or 1, item), times the measure.

        A slot is the value or a derivative. The trial function has those of each side, and the
        test function is 0 across the facet.
        """
        slots = 1 + sides[0].layout.cell.dim
        tests = np.eye(slots)
        trials = np.eye(slots * len(sides))

        def value(leaf: Leaf) -> Any:
            _, terminal, _, derivative, side = leaf
            slot = 1 + derivative[0] if derivative else 0
            if terminal is self._test:
                return 0.0 if side else tests[slot].reshape(-1, 1, 1, 1)
            if terminal is self._trial:
                return trials[side * slots + slot].reshape(1, -1, 1, 1)
            return sides[side].leaf(leaf)

        ((evaluated,),) = program(value)
        return evaluated * sides[0].measure * np.ones((slots, 1, 1, 1))

    def _batches(
        self, level: Level, integral: _Integral, degrees: np.ndarray, arguments: int
    ) -> Iterator[tuple[int, list[Points], np.ndarray]]:
        """Yield a degree, the points of some cells or sides that have it, and the coefficients."""
        layout = level.layout
        inner = integral.kind == "interior_facet"
        if integral.kind == "cell":
            items = cells = across = level.owned
        else:
            twin = layout.twin[: layout.neighbours.size]
            items = (
                np.flatnonzero(twin != np.arange(len(twin)))
                if inner
                else level.sides[integral.part]
            )
            cells = layout.split(items)[0]
            across = layout.split(twin[items] if inner else items)[0]
        bent = 0 if level.bent is None else level.bent[cells] | level.bent[across]
        kinds = 2 * np.maximum(degrees[cells], degrees[across]) + bent
        for kind in np.unique(kinds).tolist():
            degree = kind // 2
            program = integral.program
            highest = integral.quadrature
            if kind % 2 == 0 and program.straight is not None:
                program = program.straight
                highest = self._symbols.straight_degrees.get(highest, highest)
            exact = max(int(min(highest, program.degree)) - arguments * (self._top - degree), 0)
            rule = rules.cell_rule(level.cell, exact)
            chosen = items[kinds == kind]
            size = modes.counts(level.cell.dim)[degree] * (1 + level.cell.dim) * rule.size
            for batch in np.array_split(chosen, min(1 + len(chosen) * size // _BATCH, len(chosen))):
                if integral.kind == "cell":
                    sides = [level.points(rule, batch)]
                else:
                    both = [batch, layout.twin[batch]][: 1 + inner]
                    sides = [level.side_points(exact, some) for some in both]
                yield degree, sides, self._coefficients(program, sides)

    def vector(self, level: Level, degrees: np.ndarray) -> np.ndarray:
        """Return a linear form on the modes: (owned cell, mode). Higher ones get any value."""
        loads = np.zeros((level.layout.owned, modes.counts(level.cell.dim)[self._top]))
        for integral in self._integrals:
            for degree, (points, *_), coefficients in self._batches(level, integral, degrees, 1):
                weighted = (coefficients[:, 0] * points.rule.weights[:, None]).T
                tests = _tables(points, degree)
                tests = tests.reshape(len(tests), -1, tests.shape[3])
                moments = (weighted.reshape(len(weighted), 1, -1) @ tests)[:, 0]
                np.add.at(loads[:, : moments.shape[1]], points.cells, moments)
        return loads

    def blocks(self, level: Level, degrees: np.ndarray, kinds: tuple[str, ...]) -> Iterator[Blocks]:
        """Yield the parts of a bilinear form, for these kinds of integrals in their order."""
        slots = 1 + level.cell.dim
        for integral in (i for kind in kinds for i in self._integrals if i.kind == kind):
            for degree, sides, coefficients in self._batches(level, integral, degrees, 2):
                own = sides[0]
                size = modes.counts(level.cell.dim)[degree]
                coefficients = np.broadcast_to(
                    coefficients, (slots, slots * len(sides), *coefficients.shape[2:])
                )
                if integral.kind == "cell" and coefficients.shape[2] == 1:
                    tensors = coefficients.reshape(slots**2, -1).T @ _products(level.cell, degree)
                    yield Blocks(own.cells, own.cells, tensors.reshape(-1, size, size))
                    continue
                weighted = (coefficients * own.rule.weights[:, None]).transpose(3, 2, 0, 1)
                tests = _tables(own, degree)
                tests = tests.reshape(len(tests), -1, size).swapaxes(1, 2)
                for part, points in zip(np.split(weighted, len(sides), axis=3), sides):
                    fluxes = np.ascontiguousarray(part) @ _tables(points, degree)
                    tensors = tests @ fluxes.reshape(len(fluxes), -1, size)
                    yield Blocks(own.cells, points.cells, tensors)
