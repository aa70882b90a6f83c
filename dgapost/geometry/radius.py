"""In a curved body of revolution: the curved radius over the straight one, x.

The bounds know the weight 2 pi x. The ratio is bounded, but where a cell has one vertex on the
axis it depends on the direction. So it is written as 1 + (A + theta B) / (1 + V), with polynomials
A and B, and theta = L / x in [0, 1] for an affine L.
"""

from typing import Any

import numpy as np
import ufl

from dgapost.calculus import rules
from dgapost.calculus.program import scalar_element
from dgapost.calculus.symbols import Symbols
from dgapost.forms.data import Expr
from dgapost.geometry_map import GeometryMap
from dgapost.mesh.domain import Layout
from dgapost.parallel import require

LIFT = 2.0**-1000
"""Keeps 0 / 0 away at a vertex on the axis. The enclosures know it, and take it for no ramp."""


def barycentric_nodes(field: Any) -> np.ndarray:
    """Return the nodes of a field's element."""
    points = scalar_element(field.ufl_element()).basix_element.points
    nodes = np.column_stack([1 - points.sum(axis=1), points])
    return np.where(np.abs(nodes) < 1e-14, 0, nodes)


def _quotients(geometry_map: GeometryMap, radii: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return Q_v with D's radial part = sum of lambda_v x_v Q_v: (cell, vertex, point)."""
    table = geometry_map.basis.table(points)
    cells = np.arange(len(radii))
    quotients = np.zeros((*radii.shape, len(points)))
    for function, (entity, _) in enumerate(geometry_map.basis.functions):
        vertex = np.array(entity)[radii[:, entity].argmax(axis=1)]
        size = geometry_map.coefficients[:, function, 0] / np.maximum(radii[cells, vertex], 1e-300)
        quotients[cells, vertex] += size[:, None] * table[:, function] / points.T[vertex]
    return quotients


class RadiusRatio:
    """The ratio and its fields. ``inverse`` is 1 / (1 + V).

    Attributes:
        gap: What the true curves add to it. Its value is 0.
    """

    def __init__(self, symbols: Symbols, degree: int, inverse: Expr) -> None:
        self._a, self._b = (symbols.field(("radius", n), symbols.element(degree)) for n in "AB")
        self._affine = symbols.field(("radius", "L"), symbols.element(1))
        self._lift = symbols.field(("radius", "lift"))
        self.gap = symbols.field(("radius", "gap"), symbols.element(2))
        self.fields = self._a, self._b, self._affine, self._lift, self.gap
        # The lift keeps 0 / 0 away where B is 0. The cap only helps the enclosures.
        theta = ufl.min_value(self._affine / (symbols.x[0] + self._lift), 2)
        self.ratio = 1 + inverse * (self._a + self._b * theta) + self.gap

    def values(self, layout: Layout) -> dict[Any, np.ndarray]:
        """Return those of the fields on the local cells. Collective."""
        values = {field: np.zeros((layout.count, field.ufl_element().dim)) for field in self.fields}
        values[self._lift][:] = 1
        geometry_map = layout.geometry_map
        if geometry_map is None:
            return values
        radii = layout.corners[geometry_map.cells, :, 0]
        cells = np.arange(len(geometry_map.cells))
        along = [~radii[:, entity].any(axis=1) for entity, _ in geometry_map.basis.functions]
        leaves = (np.transpose(along) & (geometry_map.coefficients[..., 0] != 0)).any(axis=1)
        message = "mesh.axisymmetric: the curved edge at {where} has both ends on the axis."
        require(layout.comm, leaves, layout.centre[geometry_map.cells], message)

        element = self._a.ufl_element()
        rule = rules.cell_rule(layout.cell, 2 * element.degree)
        points = np.column_stack([1 - rule.points[0].sum(axis=1), rule.points[0]])
        quotients = _quotients(geometry_map, radii, points)
        order = np.argsort(radii, axis=1)
        _, middle, outer = (quotients[cells, vertex] for vertex in order.T)
        least = radii.min(axis=1, keepdims=True)
        on_axis = (radii == 0).sum(axis=1, keepdims=True)
        whole = (quotients * radii[..., None] * points.T).sum(axis=1) / np.where(
            least > 0, least, 1
        )
        a = np.choose(on_axis, [0 * outer, middle, outer])
        b = np.choose(on_axis, [whole, outer - middle, 0 * outer])
        to_nodes = np.linalg.pinv(rule.table(element)[0]).T
        values[self._a][geometry_map.cells] = a @ to_nodes
        values[self._b][geometry_map.cells] = b @ to_nodes
        outermost = np.eye(3)[order[:, 2]] * radii
        values[self._affine][geometry_map.cells] = np.where(on_axis > 0, outermost, least)
        values[self._lift][geometry_map.cells] = np.choose(on_axis, [0, LIFT, 1])
        return values
