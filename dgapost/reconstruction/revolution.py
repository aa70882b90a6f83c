"""Fluxes and CG steps for a body of revolution, whose energy has the weight w = 2 pi r.

A flux has a finite energy only if it vanishes on the axis. So a field t in RT_l gives way to
w tau, where tau is the field in RT_l for which w tau has the moments of t. Then w tau lies in
H(div), and its divergence has the moments of div t against P_l. Nothing else here is part of a
proof.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import Frame, batches
from dgapost.calculus.program import Program
from dgapost.calculus.rules import Rule
from dgapost.calculus.symbols import Symbols
from dgapost.enclosure import polynomials
from dgapost.forms.data import Data
from dgapost.mesh import geometry
from dgapost.mesh.reference import Reference
from dgapost.reconstruction.conjugate_gradients import Term
from dgapost.reconstruction.raviart_thomas import conforming_element, flux_symbol


@dataclass(frozen=True)
class _Basis:
    """The basis of RT_l on the reference cell that is dual to its moments.

    Attributes:
        at_nodes: Its values at the nodes of P_(l+1): (node, axis, function).
        moments: Those of a barycentric coordinate times it: (vertex, moment, function).
        facets: The facet of each moment that has one. These come first.
    """

    at_nodes: np.ndarray
    moments: np.ndarray
    facets: np.ndarray

    @functools.cached_property
    def from_nodes(self) -> np.ndarray:
        """The map from nodal values to coefficients: (node and axis, function)."""
        return np.linalg.pinv(self.at_nodes.reshape(-1, self.at_nodes.shape[2])).T


def _hats(cell: Reference, points: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates of reference points: (point, vertex)."""
    return cell.shape_functions(points)[0]


@functools.cache
def _basis(cell: Reference, nodal: Any) -> _Basis:
    degree = nodal.degree - 1
    count = len(cell.facets)
    element = conforming_element(cell, degree).basix_element

    def moments(barycentric: np.ndarray, weights: Any, corners: Any, order: int) -> np.ndarray:
        """Return (vertex, test, function, axis) on a simplex within the cell."""
        points = barycentric @ corners
        tests = polynomials.orthonormal(barycentric, order)
        values = element.tabulate(0, np.ascontiguousarray(points))[0]
        return np.einsum("p,pv,pt,pna->vtna", weights, _hats(cell, points), tests, values)

    corners = np.repeat(cell.vertices[None], count, axis=0)
    normals = geometry.facet_frame(cell, corners, np.arange(count))[1]
    rows = [
        moments(*rules.simplex_rule(cell.dim - 1, 2 * degree + 2), cell.vertices[f], degree) @ n
        for f, n in zip(cell.facets, normals)
    ]
    facets = np.repeat(np.arange(count), rows[0].shape[1])
    if degree > 0:
        inside = moments(*rules.simplex_rule(cell.dim, 2 * degree + 2), cell.vertices, degree - 1)
        rows += list(np.moveaxis(inside, -1, 0))
    weighted = np.concatenate(rows, axis=1)
    dual = np.linalg.inv(weighted.sum(axis=0))
    at_nodes = element.tabulate(0, nodal.basix_element.points)[0].swapaxes(1, 2)
    return _Basis(at_nodes @ dual, weighted @ dual, facets)


def _weighted_moments(cell: Reference, basis: _Basis, weights: np.ndarray) -> np.ndarray:
    """Return the moments of w times the basis, given w at the corners: (cell, moment, function).

    A facet on the axis has none, so there they are those of tau itself.
    """
    matrices = np.tensordot(weights, basis.moments, 1)
    rows = np.arange(len(basis.facets))
    on_axis = ~weights[:, cell.facets].any(axis=2)[:, basis.facets]
    matrices[:, rows, rows] += on_axis * weights.max(axis=1, keepdims=True)
    return matrices


def unweighted(frame: Frame, nodal: Any, values: np.ndarray) -> np.ndarray:
    """Return tau, given t. Both have the values (owned cell, node, axis) of the element."""
    layout = frame.layout
    basis = _basis(frame.cell, nodal)
    tau = np.empty(values.shape)
    for rows in batches(layout.owned, len(basis.moments[0])):
        cells = frame.owned[rows]
        corners = layout.corners[cells]
        inverse = layout.inverse_jacobian[:, :, cells]
        pulled = values[cells] @ inverse.T
        moments = pulled.reshape(len(cells), len(basis.from_nodes)) @ basis.from_nodes
        matrices = _weighted_moments(frame.cell, basis, layout.revolution(corners))
        solved = np.linalg.solve(matrices, moments[:, :, None])[:, :, 0]
        tau[cells] = np.tensordot(solved, basis.at_nodes, (1, 2)) @ (
            corners[:, 1:] - corners[:, :1]
        )
    return tau


class Flux:
    """The flux that a bound takes, for a field t in RT_l with l = ``degree``.

    Attributes:
        symbol: t.
        expression: The flux: t itself, or w tau for a body of revolution.
        tau: None, or tau for such a body.
    """

    def __init__(self, symbols: Symbols, data: Data, degree: int) -> None:
        self.expression = self.symbol = flux_symbol(symbols, "t", degree)
        self.tau = None
        self._nodal = symbols.element(degree + 1)
        if data.unweighted_diffusion is not None:
            self.tau = flux_symbol(symbols, "tau", degree)
            self.expression = data.revolution * self.tau

    def fields(self, frame: Frame, values: np.ndarray) -> dict[Any, np.ndarray]:
        """Return the fields that the flux needs, given the nodal values of t."""
        if self.tau is None:
            return {self.symbol: values}
        return {self.symbol: values, self.tau: unweighted(frame, self._nodal, values)}


class _Matrices(Term):
    """A term whose ``metric`` is each cell's whole matrix: (dof, dof, cell)."""

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        np.einsum("nmc,mc->nc", self.metric, x.take(self.dofs), out=out)

    def diagonal(self) -> np.ndarray:
        return np.einsum("nnc->nc", self.metric)


def _shares(frame: Frame) -> np.ndarray:
    """Return w at the owned cells' corners, over w at their centres."""
    weights = frame.layout.revolution(frame.layout.corners[: frame.layout.owned])
    return weights / weights.mean(axis=1, keepdims=True)


def _products(cell: Reference, rule: Rule, values: np.ndarray) -> np.ndarray:
    """Return the means of a barycentric coordinate times two of some functions.

    Those are given as (component, point, function), and the result is (vertex, component,
    component, function, function).
    """
    hats = _hats(cell, rule.points[0]) * rule.weights[:, None]
    return np.einsum("pv,apn,bpm->vabnm", hats, values, values, optimize=True)


def potential_term(
    frame: Frame, element: Any, dofs: np.ndarray, metric: np.ndarray, reaction: np.ndarray
) -> Term:
    """Return the energy in the owned cells, with weights that grow as w does.

    ``metric`` and ``reaction`` are those at the centres, times the volumes.
    """
    cell = frame.cell
    shares = _shares(frame)
    rule = rules.cell_rule(cell, 2 * element.degree + 1)
    slopes = np.array([rule.table(element, (axis,))[0] for axis in range(cell.dim)])
    factors = np.einsum("cv,abc->vabc", shares, metric)
    matrices = np.tensordot(_products(cell, rule, slopes), factors, ((0, 1, 2), (0, 1, 2)))
    if reaction.any():
        mass = _products(cell, rule, rule.table(element))[:, 0, 0]
        matrices += np.tensordot(mass, shares.T * reaction, (0, 0))
    return _Matrices(dofs, np.zeros(0), matrices)


def stream_term(
    frame: Frame, element: Any, dofs: np.ndarray, inverse: np.ndarray, misfit: Program
) -> tuple[Term, np.ndarray]:
    """Return the energy of w tau for t = curl psi, and the load (dof, cell) of psi.

    Args:
        frame: Has the fields of ``misfit``.
        element: That of psi.
        dofs: Its unknowns on the owned cells: (dof, cell).
        inverse: J^T K^-1 J at their centres.
        misfit: grad s + K^-1 t.
    """
    layout = frame.layout
    cell = frame.cell
    nodal = frame.symbols.element(element.degree)
    basis = _basis(cell, nodal)
    rule = rules.cell_rule(cell, 2 * element.degree + 1)
    nodes = Rule(nodal.basix_element.points)
    curls = np.stack([nodes.table(element, (1,))[0], -nodes.table(element, (0,))[0]], axis=1)
    moments = basis.from_nodes.T @ curls.reshape(-1, element.dim)
    values = np.einsum("pn,naf->apf", rule.table(nodal)[0], basis.at_nodes)
    products = _products(cell, rule, values)
    hats = _hats(cell, rule.points[0])

    matrices = np.empty((element.dim, *dofs.shape))
    loads = np.empty(dofs.shape)
    for points in frame.in_cells(rule):
        cells = points.cells
        corners = points.corners
        weights = layout.revolution(corners)
        signed = geometry.signed_volume(corners)
        tau = np.linalg.solve(_weighted_moments(cell, basis, weights), moments)
        scale = weights.mean(axis=1) / np.abs(signed)
        mass = np.tensordot(
            np.einsum("cv,abc,c->cvab", weights, inverse[..., cells], scale), products, 3
        )
        matrices[..., cells] = (tau.swapaxes(1, 2) @ mass @ tau).T
        pulled = np.einsum("cai,ipc->cap", corners[:, 1:] - corners[:, :1], points.run(misfit)[0])
        load = np.tensordot(pulled * ((weights @ hats.T) * rule.weights)[:, None], values, 2)
        loads[:, cells] = -np.sign(signed) * np.einsum("cf,cfn->nc", load, tau)
    return _Matrices(dofs, np.zeros(0), matrices), loads
