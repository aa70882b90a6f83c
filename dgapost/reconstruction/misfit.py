"""The energy |K^(1/2) (grad s + K^-1 t)|^2, as a function of a field that is added to the flux t.

The field has no divergence, and the degree of grad s. On each cell it is Piola's image of a
reference field, which is given by its coefficients (axis, mode) in an orthonormal basis.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import gather
from dgapost.calculus.points import Points
from dgapost.calculus.program import Program
from dgapost.calculus.rules import Rule
from dgapost.contact import reconstruction as contact
from dgapost.mesh import geometry
from dgapost.methods.scheme import Approximation
from dgapost.problem.model import Level
from dgapost.reconstruction import robin
from dgapost.reconstruction.conjugate_gradients import DenseTerm
from dgapost.reconstruction.improvement import metric

type Traces = Callable[[Points], tuple[np.ndarray, np.ndarray]]
"""Gives the unknowns of some sides' cells (side, dof), and their traces (side, point, dof)."""


class Misfit:
    """Up to a constant, the energy on a cell is the sum over the modes of c . G c - 2 load . c.

    Args:
        scheme: The potential's.
        level: Has s and t. The set-up is collective.
        flux: The expression of t.
        program: Gives grad s + K^-1 t.
        ratio: The Robin coefficient, over K / h_T, from which a side counts as stiff.

    Attributes:
        basis: The orthonormal one.
        resistance: J^T K^-1 J as ``metric`` takes it on each owned cell: (axis, axis, cell).
        volume: That of each, signed by its orientation. G is the resistance over its size.
        loads: As (axis, mode, cell).
        stiff: The Robin sides on which the field may change the normal part of t.
    """

    def __init__(
        self, scheme: Approximation, level: Level, flux: Any, program: Program, ratio: float
    ) -> None:
        self.scheme = scheme
        self.level = level
        self.program = program
        self._flux = flux
        self.basis = scheme.symbols.element(scheme.degree - 1, orthogonal=True)
        self.resistance = geometry.invert(metric(scheme, level, harmonic=True))
        corners = level.layout.corners[: level.layout.owned]
        edges = corners[:, 1:] - corners[:, :1]
        self.volume = geometry.signed_volume(corners)
        # Piola's map is J / det J. The factor that det J has beside the signed volume is left out.
        self._piola = np.ascontiguousarray(edges.transpose(1, 2, 0)) / self.volume
        (moments,) = level.by_shape(program, self._projected)
        self.loads = -np.einsum("aic,ijc->ajc", self._piola, moments) * np.abs(self.volume)
        self.stiff = robin.stiff_sides(scheme, level, ratio)

    def _unit(self, rule: Rule) -> np.ndarray:
        """Return the basis with the mean square 1: (variant, point, mode)."""
        table = rule.table(self.basis)
        return table / abs(table[0, 0, 0])

    def _projected(self, program: Program, cells: np.ndarray) -> list[np.ndarray]:
        degree = min(program.degree + self.scheme.degree - 1, self.scheme.quadrature + 2)
        if program.straight is not None and self.level.cell.dim == 3:
            # These cells are curved. K^-1 is smooth there, and high rules have very many points.
            degree = min(degree, 2 * self.scheme.degree + 2)
        rule = rules.cell_rule(self.level.cell, int(degree))
        weighted = self._unit(rule)[0].T * rule.weights
        batches = self.level.in_cells(rule, cells)
        return gather([weighted @ points.run(program)[0]] for points in batches)

    def normal_parts(self, points: Points, rows: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Return those of some fields (axis, mode, dof) on some sides: (side, point, dof)."""
        assert points.variants is not None
        piola = self._piola[..., points.cells[rows]]
        normals = np.einsum("ais,si->sa", piola, points.facet_frame[1][rows])
        return self._unit(points.rule)[points.variants[rows]] @ np.tensordot(normals, fields, 1)

    def on_sides(self, traces: Traces) -> list[tuple[DenseTerm, np.ndarray]]:
        """Return the terms of the stiff sides and the contacts, each with its load. Collective."""
        return [
            *robin.curl_terms(self.scheme, self.level, self._flux, traces, self.stiff),
            *contact.curl_terms(self.scheme, self.level, self._flux, traces),
        ]

    def held_sides(self) -> np.ndarray:
        """Return the natural sides on which the normal part of t must stay."""
        natural = [self.level.sides[condition.part] for condition in self.scheme.data.natural]
        sides = np.concatenate([np.zeros(0, int), *natural])
        for _, free in self.stiff:
            sides = np.setdiff1d(sides, free)
        return sides

    def at_nodes(self, field: np.ndarray) -> np.ndarray:
        """Turn (axis, mode, owned cell) into values as those of t: (owned cell, node, axis)."""
        nodes = self.scheme.symbols.element(self.scheme.degree).basix_element.points
        return (self._unit(Rule(nodes))[0] @ np.einsum("aic,ajc->ijc", self._piola, field)).T
