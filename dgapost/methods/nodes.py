"""Dirichlet data at the nodes of a continuous space."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.calculus.frame import node_sums
from dgapost.calculus.points import Points
from dgapost.calculus.rules import Rule, cell_rule
from dgapost.parallel import largest
from dgapost.problem.model import Level, Model
from dgapost.problem.survey import require_finite


@dataclass(frozen=True)
class DirichletNodes:
    """The local nodes on the Dirichlet boundary, and the data there.

    Where conditions meet, their mean is taken. ``mismatch`` is the furthest that one of them
    lies from it in each owned cell, and ``size`` the scale of their round-off: their formulas'
    size in the cells.
    """

    dofs: np.ndarray
    values: np.ndarray
    mismatch: np.ndarray
    size: float


class _ExactPoints(Points):
    """Points on sides, where a DOLFINx function has its own values and not its projection's."""

    def __init__(
        self,
        level: Level,
        hosts: Mapping[Any, Any],
        rule: Rule,
        cells: np.ndarray,
        facets: np.ndarray,
    ) -> None:
        super().__init__(
            level.layout, level.values | level.symbols.constants, rule, cells, facets, facets
        )
        self._hosts = hosts

    def _coefficient(self, symbol: Any, at: tuple[int, ...], derivative: tuple[int, ...]) -> Any:
        if symbol not in self._hosts or derivative:
            return super()._coefficient(symbol, at, derivative)
        hosts, dim, size = self._hosts[symbol], self.layout.cell.dim, self.rule.size
        reference = self.rule.points[self.variants].reshape(-1, 1, dim)
        found = hosts.split(self.cells.repeat(size), reference)[2]
        values = hosts.values(found, np.transpose(self.x).reshape(-1, 1, dim))
        return values[(slice(None), 0, *at)].reshape(-1, size).T


def dirichlet_nodes(model: Model, level: Level, element: Any) -> DirichletNodes:
    """Interpolate the Dirichlet data in a continuous Lagrange space. Collective."""
    space = level.space(element)
    closure = np.array(element.entity_closure_dofs[level.cell.dim - 1])
    rule = level.symbols.once(
        ("nodes", element), lambda: Rule(element.basix_element.points[closure])
    )
    dof_parts, value_parts = [np.zeros(0, np.int32)], [np.zeros(0)]
    cell_parts, size = [np.zeros(0, int)], 0.0
    functions = model.coefficients.foreign.items() if level.cell.simplex else ()
    hosts = {symbol: function.near(level.layout) for symbol, function in functions}
    for condition in model.data.dirichlet:
        cells, facets = level.layout.split(level.sides[condition.part])
        program = model.program(("condition", condition.part), condition.value)
        points = _ExactPoints(level, hosts, rule, cells, facets)
        require_finite(level, f"boundary.{condition.name}", program, [points])
        value_parts.append(points.run(program)[0].T.ravel())
        (inside,) = level.points(cell_rule(level.cell, 0), cells).run(program)
        size = np.abs(inside[np.isfinite(inside)]).max(initial=size)
        cell_parts.append(np.repeat(cells, closure.shape[1]))
        dof_parts.append(space.dofmap.list[cells[:, None], closure[facets]].ravel())
    dofs, values = np.concatenate(dof_parts), np.concatenate(value_parts)
    counts = node_sums(space, dofs, np.ones(len(dofs)))
    means = node_sums(space, dofs, values) / np.maximum(counts, 1)
    fixed = np.flatnonzero(counts).astype(np.int32)
    mismatch = np.zeros(level.layout.owned)
    np.maximum.at(mismatch, np.concatenate(cell_parts), abs(values - means[dofs]))
    return DirichletNodes(fixed, means[fixed], mismatch, largest(level.comm, np.array(size)))
