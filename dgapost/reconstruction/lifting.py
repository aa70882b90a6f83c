"""A lifting w of delta = g - s, the Dirichlet data that the potential s does not match.

delta vanishes at the vertices. For an edge or a face S of a cell, let sigma be the sum of the
barycentric coordinates of S, and y the point of S with those coordinates divided by sigma. The
cone W_S = sigma delta(y) extends delta from S. On each cell

    w = sum over Dirichlet faces F of W_F + sum over Dirichlet edges E of (1 - faces at E) W_E

is continuous and equals delta on the Dirichlet boundary. grad W_S depends on y alone, so the norms
of the cones are integrals over S. They are added by the triangle inequality.
"""

from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl

from dgapost.calculus import rules
from dgapost.calculus.rules import Rule
from dgapost.forms.data import Condition
from dgapost.methods.scheme import Solution
from dgapost.problem.rewrite import may_jump


@dataclass
class Lifting:
    """Bounds on each owned cell.

    Attributes:
        gradient: Of the L2 norm of grad w.
        value: Of the L2 norm of w.
        trace: Of the root mean square of w on a facet that is not Dirichlet.
        missed: The change of delta along an edge that the quadrature of its derivative misses.
        jump: The same for data that have conditions in their formula, or that contradict another
            boundary's. It shows a discontinuity.
    """

    gradient: np.ndarray
    value: np.ndarray
    trace: np.ndarray
    missed: np.ndarray
    jump: np.ndarray


def _faces(solution: Solution, condition: Condition) -> np.ndarray:
    layout = solution.level.layout
    flags = np.zeros((layout.owned, len(layout.cell.facets)), bool)
    flags.ravel()[solution.level.sides[condition.part]] = True
    return flags


def _edges_of(solution: Solution, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flag the cells' edges that lie on such faces of any cell; count the cell's own such faces."""
    layout = solution.level.layout
    cell, topology = layout.cell, layout.mesh.topology
    counts = faces @ np.array([np.isin(cell.edges, f).all(axis=1) for f in cell.facets], int)
    topology.create_entities(1)
    edges = topology.connectivity(3, 1).array.reshape(-1, len(cell.edges))[: layout.owned]
    flags = dolfinx.la.vector(topology.index_map(1))
    flags.array[edges[counts > 0]] = 1
    flags.scatter_reverse(dolfinx.la.InsertMode.add)
    flags.scatter_forward()
    return flags.array[edges] > 0, counts


class _Cones:
    def __init__(self, solution: Solution, potential: Any) -> None:
        self.scheme, self.level, self.potential = solution.scheme, solution.level, potential
        self.lifting = Lifting(*np.zeros((5, self.level.layout.owned)))

    def _delta(self, condition: Condition, vertices: np.ndarray, cells: np.ndarray) -> Any:
        barycentric, weights = rules.simplex_rule(
            len(vertices) - 1, min(self.scheme.quadrature + 8, 30)
        )
        delta = condition.value - self.potential
        program = self.scheme.symbols.program(
            ("lifting", condition.part, self.potential), lambda: [delta, ufl.grad(delta)]
        )
        points = self.level.points(
            Rule(barycentric @ self.level.cell.vertices[vertices], weights), cells
        )
        return points, *points.run(program)

    def add(self, condition: Condition, vertices: np.ndarray, factor: np.ndarray) -> None:
        """Add the cones over one local edge or face, on the cells where ``factor`` is not NaN."""
        cells, lifting, dim = np.flatnonzero(~np.isnan(factor)), self.lifting, self.level.cell.dim
        points, delta, slope = self._delta(condition, vertices, cells)
        towards = points.corners[:, vertices].transpose(1, 2, 0)[:, :, None] - np.array(points.x)
        along = np.einsum("vipc,ipc->vpc", towards, slope)
        gradient = np.einsum("vic,vpc->ipc", points.hat_gradients[vertices], delta + along)
        size, count = np.sqrt(points.mean(delta**2)), len(vertices)
        mean_sigma = count * (count + 1) / ((dim + 1) * (dim + 2))
        lifting.gradient[cells] += factor[cells] * np.sqrt(
            points.integral((gradient**2).sum(axis=0))
        )
        lifting.value[cells] += factor[cells] * size * np.sqrt(mean_sigma * points.measure)
        if count == 2:
            missed = np.abs(points.mean(along[1] - along[0]))
            lifting.missed[cells] += missed
            lifting.jump[cells] += missed * may_jump(condition.value)
            lifting.trace[cells] += size * np.sqrt(0.5) * (dim == 3)

    def compare(
        self, one: Condition, other: Condition, vertices: np.ndarray, flags: np.ndarray
    ) -> None:
        """Note how far two conditions differ on an edge that both have."""
        cells = np.flatnonzero(flags)
        first, second = (self._delta(condition, vertices, cells)[1] for condition in (one, other))
        self.lifting.jump[cells] += np.abs(first - second).max(axis=0)


def lift(solution: Solution, potential: Any) -> Lifting:
    """Return bounds on the lifting of g - s, where s is a bound symbol. Collective."""
    cones, scheme, cell = _Cones(solution, potential), solution.scheme, solution.level.cell
    conditions = scheme.data.dirichlet
    degrees = [scheme.model.program(("condition", c.part), c.value).degree for c in conditions]
    if cell.dim == 1 or max(degrees, default=0) <= potential.ufl_element().embedded_subdegree:
        return cones.lifting
    faces = [_faces(solution, condition) for condition in conditions]
    for condition, flags in zip(conditions, faces):
        for vertices, here in zip(cell.facets, flags.T):
            cones.add(condition, vertices, np.where(here, 1, np.nan))
    if cell.dim == 3:
        edges, counts = (np.array(rows) for rows in zip(*(_edges_of(solution, f) for f in faces)))
        factor, first = np.abs(1 - counts.sum(axis=0)), edges.argmax(axis=0)
        for index, condition in enumerate(conditions):
            for edge, vertices in enumerate(cell.edges):
                mine = edges[index, :, edge] & (first[:, edge] == index)
                cones.add(condition, vertices, np.where(mine, factor[:, edge], np.nan))
                for later in range(index + 1, len(conditions)):
                    cones.compare(
                        condition, conditions[later], vertices, mine & edges[later, :, edge]
                    )
    return cones.lifting
