"""Dirichlet data at the nodes of a continuous space."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.calculus.frame import node_sums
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


def dirichlet_nodes(model: Model, level: Level, element: Any) -> DirichletNodes:
    """Interpolate the Dirichlet data in a continuous Lagrange space. Collective."""
    space = level.space(element)
    closure = np.array(element.entity_closure_dofs[level.cell.dim - 1])
    rule = level.symbols.once(
        ("nodes", element), lambda: Rule(element.basix_element.points[closure])
    )
    dof_parts, value_parts = [np.zeros(0, np.int32)], [np.zeros(0)]
    cell_parts, size = [np.zeros(0, int)], 0.0
    for condition in model.data.dirichlet:
        cells, facets = level.layout.split(level.sides[condition.part])
        program = model.program(("condition", condition.part), condition.value)
        points = level.points(rule, cells, facets, facets)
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
