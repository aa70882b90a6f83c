"""Tell a jump of the Dirichlet data at a node from round-off of their formulas there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dgapost.calculus.frame import node_sums
from dgapost.calculus.rounding import with_terms
from dgapost.calculus.rules import Rule
from dgapost.forms.data import Condition
from dgapost.methods.nodes import DirichletNodes
from dgapost.problem.model import Level
from dgapost.roundoff import ROUND_OFF


@dataclass(frozen=True)
class Corners:
    """The round-off of the data around each vertex of the owned cells: (cell, vertex).

    Attributes:
        noise: That of all their values at the vertex.
        nearby: That of their values on the sides that have the vertex.
        sides: The owned Dirichlet sides, in order.
        mismatch: How far each one's data lie from the mean at its vertices: (side, vertex).
    """

    noise: np.ndarray
    nearby: np.ndarray
    sides: np.ndarray
    mismatch: np.ndarray

    def jumps(self, level: Level, nodes: DirichletNodes) -> tuple[np.ndarray, np.ndarray]:
        """Flag the ``sides`` whose data jump at a node, and their vertices at which they do."""
        cells, facets = level.layout.split(self.sides)
        ends = cells[:, None], level.cell.facets[facets]
        # The nodes have the true values of a function, and of a condition at a contact's end.
        at_vertices = np.minimum(self.mismatch, nodes.on_sides[:, None]) > self.noise[ends]
        anywhere = nodes.on_sides > self.nearby[ends].max(axis=1)
        return at_vertices.any(axis=1) | anywhere, at_vertices


def _rule(level: Level) -> Rule:
    """Return the vertices of each facet, then the midpoints of its edges."""
    ends = np.eye(level.cell.dim)
    points = np.vstack([ends, (ends + np.roll(ends, 1, axis=0)) / 2])
    return Rule(points @ level.cell.vertices[level.cell.facets])


def find_corners(level: Level, conditions: Sequence[Condition]) -> Corners:
    """Evaluate some Dirichlet conditions at their vertices. Collective."""
    layout = level.layout
    symbols = level.symbols
    dim = level.cell.dim
    rule = symbols.once("corners of facets", lambda: _rule(level))
    rows = [(np.zeros(0, int), np.zeros((0, rule.size)), np.zeros((0, rule.size)))]
    for condition in conditions:
        sides = level.sides[condition.part]
        cells, facets = layout.split(sides)
        program = symbols.program(("corners", condition.part), lambda g=condition.value: [g])  # type: ignore[misc]
        values, terms = with_terms(level.points(rule, cells, facets, facets), program)
        rows.append((sides, values.T, terms.T))
    sides, values, terms = map(np.concatenate, zip(*rows))

    space = level.space(symbols.continuous(1))
    cells, facets = layout.split(sides)
    of_cells = space.dofmap.list[: layout.owned]
    vertices = of_cells[cells[:, None], level.cell.facets[facets]]
    counts = np.maximum(node_sums(space, vertices, np.ones(vertices.shape)), 1)

    def mean(given: np.ndarray) -> np.ndarray:
        return node_sums(space, vertices, np.broadcast_to(given, vertices.shape)) / counts

    with np.errstate(invalid="ignore"):
        mismatch = np.abs(values[:, :dim] - mean(values[:, :dim])[vertices])
    # A difference has the terms of both its values.
    noise = 2 * ROUND_OFF * mean(terms[:, :dim])
    nearby = 2 * ROUND_OFF * mean(terms.max(axis=1, keepdims=True))
    order = np.argsort(sides)
    return Corners(noise[of_cells], nearby[of_cells], sides[order], mismatch[order])
