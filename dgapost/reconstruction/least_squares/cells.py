"""Each cell's part of the least-squares problem.

A cell's flux follows from s, from the moments of its normal part on the facets, and from a curl:
its divergence is the load of s, and on a natural side its normal part is what the condition asks.
So the one constraint that is left is the cell's balance, which has a multiplier.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.points import Points
from dgapost.calculus.program import Program
from dgapost.calculus.rules import Rule
from dgapost.enclosure import polynomials
from dgapost.forms.data import Data
from dgapost.problem.model import Level
from dgapost.reconstruction.least_squares.fluxes import cell_modes, facet_tests, flux_basis

_OSCILLATION_WEIGHT = 2
"""The radius has half of rho, and all of the oscillation."""

_MOST_EXCESS = 3
"""The load's modes are counted up to so many degrees above that of s."""


@dataclass(frozen=True)
class _Columns:
    """Several potentials at once, each with a multiple of the data.

    Attributes:
        nodes: (cell or 1, node, column).
        data: The multiple, for each column.
    """

    nodes: np.ndarray
    data: np.ndarray


@dataclass(frozen=True)
class _Driven:
    """What some potentials ask of the flux. The arrays are (cell, row, column).

    Attributes:
        flux: The field that takes up the load, but for its mean, and the natural conditions.
        imbalance: What must still flow out of the cell. It has one row.
        oscillation: The moments of the load that no divergence has.
    """

    flux: np.ndarray
    imbalance: np.ndarray
    oscillation: np.ndarray


def _in_reference(points: Points, diffusion: np.ndarray) -> np.ndarray:
    """Return J^-1 K J^-T as (cell, point, axis, axis)."""
    inverse = points.inverse_jacobian
    if diffusion.ndim == 2:
        return np.einsum("aic,bic,pc->cpab", inverse, inverse, diffusion, optimize=True)
    return np.einsum("aic,ijpc,bjc->cpab", inverse, diffusion, inverse, optimize=True)


class CellProblems:
    """The cells' problems on one level, for s in ``element`` and normal parts of ``degree``.

    A cell's unknowns are the nodes of s, the facets' moments, the multiplier, and the curls.

    Attributes:
        degree: That of the normal parts.
        per_facet: The number of moments on a facet.
        size: That of a cell's unknowns.
        flux_shape: That of a cell's flux.
        shared: The unknowns that the cell does not eliminate: the nodes on its boundary, the
            facets' moments, and the multiplier.
        inner: The others.
        outer_nodes: The nodes among the former.
    """

    def __init__(self, level: Level, data: Data, element: Any, degree: int) -> None:
        symbols = level.symbols
        cell = level.cell
        self._level = level
        self._element = element
        self.degree = degree
        self._modes = symbols.element(degree + 1, orthogonal=True)
        self._basis = flux_basis(cell, self._modes)

        def program(name: Any, *terms: Any) -> Program:
            return symbols.program(("least squares", name), lambda: list(terms))

        self._diffusion = program("diffusion", data.diffusion)
        self._load = program("load", data.source, data.velocity, data.reaction)
        self._natural = {c.part: program(c.part, c.value, c.coefficient) for c in data.natural}
        excess = int(min(self._load.degree, _MOST_EXCESS + 1))
        highest = max(element.degree - 1 + excess, degree)
        self._tests = symbols.element(highest, orthogonal=True)
        self._rule = rules.cell_rule(cell, 2 * highest + 1)

        self.per_facet = polynomials.count(cell.dim - 1, degree)
        self._moments = slice(element.dim, element.dim + len(cell.facets) * self.per_facet)
        self._multiplier = self._moments.stop
        self._curls = slice(self._multiplier + 1, self._multiplier + 1 + self._basis.curls.shape[1])
        self.size = self._curls.stop
        self.flux_shape = self._modes.dim, cell.dim
        inside = np.array(element.entity_dofs[cell.dim][0], int)
        self.outer_nodes = np.setdiff1d(np.arange(element.dim), inside)
        self.shared = np.r_[self.outer_nodes, self._moments, self._multiplier]
        self.inner = np.r_[inside, self._curls]

    def _sides(self, cells: np.ndarray) -> np.ndarray:
        count = len(self._level.cell.facets)
        return (count * cells[:, None] + np.arange(count)).ravel()

    def _through(self, cells: np.ndarray) -> np.ndarray:
        """Return the fields of the facets' moments: (cell, facet, axis and mode, moment)."""
        variants = self._level.side_points(0, self._sides(cells)).variants
        assert variants is not None
        return self._basis.through[variants.reshape(len(cells), -1)]

    def _load_moments(self, cells: np.ndarray, s: _Columns) -> np.ndarray:
        """Return those of f - b . grad s - c s."""
        rule = self._rule
        points = self._level.points(rule, cells)
        source, velocity, reaction = points.run(self._load)
        pulled = np.einsum("aic,ipc->acp", points.inverse_jacobian, velocity)
        load = source.T[..., None] * s.data
        load -= reaction.T[..., None] * (rule.table(self._element)[0] @ s.nodes)
        for axis, speed in enumerate(pulled):
            load -= speed[..., None] * (rule.table(self._element, (axis,))[0] @ s.nodes)
        tests = cell_modes(rule, self._tests)[0].T * rule.weights
        return points.measure[:, None, None] * (tests @ load)

    def _driven(self, cells: np.ndarray, s: _Columns) -> _Driven:
        level = self._level
        load = self._load_moments(cells, s)
        balanced = 1 + self._basis.sources.shape[1]
        flux = self._basis.sources @ load[:, 1:balanced]
        imbalance = load[:, :1]
        nodes = np.broadcast_to(s.nodes, (len(cells), *s.nodes.shape[1:]))
        for part, program in self._natural.items():
            sides = np.intersect1d(level.sides[part], self._sides(cells))
            if not len(sides):
                continue
            quadrature = self.degree + self._element.degree + int(program.degree)
            points = level.side_points(quadrature, sides)
            rows = np.searchsorted(cells, points.cells)
            value, coefficient = points.run(program)
            traces = points.rule.table(self._element)[points.variants] @ nodes[rows]
            outflow = coefficient.T[..., None] * traces - value.T[..., None] * s.data
            moments = facet_tests(level.cell, self.degree, quadrature) @ outflow
            moments *= points.measure[:, None, None]
            np.add.at(flux, rows, self._basis.through[points.variants] @ moments)
            np.subtract.at(imbalance, rows, moments[:, :1])
        return _Driven(flux, imbalance, load[:, balanced:])

    def _conduction(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of J^-1 K J^-T, and K grad s as (cell, axis, mode, node)."""
        level = self._level
        rule = self._rule if self._diffusion.degree else rules.cell_rule(level.cell, 0)
        points = level.points(rule, cells)
        metric = _in_reference(points, points.run(self._diffusion)[0])
        rule = self._rule
        slopes = np.array([rule.table(self._element, (a,))[0] for a in range(level.cell.dim)])
        tests = cell_modes(rule, self._modes)[0].T * rule.weights
        if self._diffusion.degree:
            conduction = tests @ (metric @ slopes.swapaxes(0, 1)).swapaxes(1, 2)
        else:
            conduction = np.tensordot(metric[:, 0], tests @ slopes, 1)
        mean = np.tensordot(points.rule.weights, metric, (0, 1))
        return mean, points.measure[:, None, None, None] * conduction

    def matrices(self, cells: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Return the Hessians of some cells' Lagrangians, with the gradients as a last column.

        ``fixed`` has the Dirichlet values as (cell, node), and 0 at the other nodes.
        """
        level = self._level
        layout = level.layout
        count = len(cells)
        nodes = self._element.dim
        identity = np.eye(nodes + 1)
        driven = self._driven(cells, _Columns(identity[None, :-1], identity[-1]))

        def widened(rows: np.ndarray) -> np.ndarray:
            whole = np.zeros((*rows.shape[:2], self.size + 1))
            whole[..., :nodes] = rows[..., :-1]
            whole[..., -1] = rows[..., -1]
            return whole

        metric, conduction = self._conduction(cells)
        misfit = widened(driven.flux)
        misfit[..., :nodes] += conduction.reshape(count, -1, nodes)
        misfit[..., self._moments] = (
            self._through(cells).swapaxes(1, 2).reshape(*misfit.shape[:2], -1)
        )
        misfit[..., self._curls] = self._basis.curls
        root = np.sqrt(layout.volume[cells])[:, None, None]
        norm = np.linalg.inv(np.linalg.cholesky(metric)) / root
        misfit = (norm @ misfit.reshape(count, level.cell.dim, -1)).reshape(misfit.shape)

        # The balance is squared too. That changes no minimum, and makes the cell's block definite.
        residual = widened(np.concatenate([driven.imbalance, driven.oscillation], axis=1))
        residual[:, 0, self._moments][:, :: self.per_facet] = -1
        poincare = layout.diameter[cells] / (np.pi * np.sqrt(level.spectrum.largest[cells]))
        residual *= _OSCILLATION_WEIGHT * poincare[:, None, None] / root

        rows = np.concatenate([residual, misfit], axis=1)
        rows[..., -1:] += rows[..., :nodes] @ fixed[..., None]
        matrices = rows.swapaxes(1, 2) @ rows
        matrices[:, self._multiplier] = rows[:, 0]
        matrices[:, :, self._multiplier] = rows[:, 0]
        return matrices[:, :-1]

    def flux(self, cells: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Return the flux of some cells' unknowns at the nodes of P_(l+1): (cell, node, axis)."""
        level = self._level
        layout = level.layout
        count = len(cells)
        s = _Columns(unknowns[:, : self._element.dim, None], np.ones(1))
        moments = unknowns[:, self._moments].reshape(count, -1, self.per_facet, 1)
        flux = self._driven(cells, s).flux + (self._through(cells) @ moments).sum(axis=1)
        flux += self._basis.curls @ unknowns[:, self._curls, None]
        nodal = level.symbols.element(self.degree + 1)
        nodes = level.symbols.once(("at nodes", nodal), lambda: Rule(nodal.basix_element.points))
        values = cell_modes(nodes, self._modes)[0] @ flux.reshape(count, level.cell.dim, -1).mT
        edges = layout.corners[cells, 1:] - layout.corners[cells, :1]
        return values @ edges / layout.volume[cells, None, None]
