"""Move a potential and a flux towards the exact ones, keeping what makes them admissible.

The potential keeps its Dirichlet values. The flux gains a curl, which changes neither its
divergence nor its normal part on the natural boundary, but where a Robin coefficient is large.
"""

import functools
import itertools
from dataclasses import replace
from typing import Any

import basix.ufl
import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import gather, node_sums
from dgapost.calculus.points import Points
from dgapost.calculus.program import Program
from dgapost.calculus.rules import Rule
from dgapost.contact import reconstruction as contact
from dgapost.mesh import geometry
from dgapost.mesh.geometry import invert
from dgapost.mesh.reference import Reference
from dgapost.methods.conforming import residual_functional
from dgapost.methods.hierarchy import nodal_table
from dgapost.methods.scheme import Approximation
from dgapost.methods.system import System
from dgapost.problem.model import Level
from dgapost.reconstruction import revolution, robin
from dgapost.reconstruction.coarse import Coarse, affordable
from dgapost.reconstruction.conjugate_gradients import Energy, StoppingRule, Term


def _coefficients(cell: Reference, basis: Any, values: np.ndarray) -> np.ndarray:
    """Turn values (..., point, dof) at Gauss points into those of an orthonormal basis."""
    rule = rules.cell_rule(cell, 2 * basis.degree)
    table = rule.table(basis)[0]
    return (table.T * rule.weights) @ values / np.sqrt(rule.weights @ table[:, 0] ** 2)


@functools.cache
def _gradients(cell: Reference, element: Any, basis: Any) -> np.ndarray:
    rule = rules.cell_rule(cell, 2 * basis.degree)
    slopes = np.array([rule.table(element, (axis,))[0] for axis in range(cell.dim)])
    return _coefficients(cell, basis, slopes)


@functools.cache
def _curls(cell: Reference, element: Any, basis: Any, order: tuple[int, ...]) -> tuple[Any, Any]:
    """Return the curls of Nedelec's basis for the vertices in this order, and its unknowns.

    With its vertices in an order that all cells agree on, the basis needs no transformation.
    """
    hats = cell.shape_functions(rules.cell_rule(cell, 2 * basis.degree).points[0])
    points = hats[0][:, order[1:]]
    matrix = hats[1:, 0][:, order[1:]].T
    slopes = element.basix_element.tabulate(1, np.ascontiguousarray(points))[1:]
    curls = np.array([slopes[i - 2, ..., i - 1] - slopes[i - 1, ..., i - 2] for i in range(3)])
    curls = np.tensordot(np.linalg.det(matrix) * np.linalg.inv(matrix), curls, 1)
    unknowns = np.zeros(element.dim, int)
    for entities, dofs in zip(basix.topology(basix.CellType.tetrahedron), element.entity_dofs):
        for vertices, mine in zip(entities, dofs):
            unknowns[mine] = dofs[entities.index(sorted(order[v] for v in vertices))]
    return _coefficients(cell, basis, curls), unknowns


def metric(scheme: Approximation, level: Level) -> np.ndarray:
    """Return J^-1 K J^-T at the centre of each owned cell."""
    points = level.points(rules.cell_rule(level.cell, 0), level.owned)
    (diffusion,) = points.run(scheme.model.program("diffusion", scheme.data.diffusion))
    inverse = points.inverse_jacobian
    if diffusion.ndim == 2:
        return np.einsum("aic,bic->abc", inverse, inverse) * diffusion
    return np.einsum("aic,ijc,bjc->abc", inverse, diffusion[:, :, 0], inverse)


def _cell_dofs(scheme: Approximation, level: Level) -> np.ndarray:
    dofs = level.space(scheme.u.ufl_element()).dofmap.list[: level.layout.owned]
    return dofs.T.astype(np.intp, order="C")


def _potential_terms(scheme: Approximation, level: Level, dofs: np.ndarray) -> list[Any]:
    """Return the energy's terms but for the contacts', given the unknowns as (dof, owned cell)."""
    layout = level.layout
    cell = level.cell
    element = scheme.u.ufl_element()
    volume = layout.volume[: layout.owned]
    basis = scheme.symbols.element(scheme.degree - 1, orthogonal=True)
    terms: list[Any] = [
        Term(dofs, _gradients(cell, element, basis), metric(scheme, level) * volume)
    ]
    reaction = level.cellwise(scheme.data.reaction_min) + level.reaction_max
    if layout.outline.axisymmetric:
        mass = reaction[: layout.owned] / 2 * volume
        terms = [revolution.potential_term(level, element, dofs, terms[0].metric, mass)]
    elif reaction.any():
        rule = rules.cell_rule(cell, 2 * scheme.degree)
        table = rule.table(element) * np.sqrt(rule.weights)[:, None]
        terms.append(Term(dofs, table, (reaction[: layout.owned] / 2 * volume)[None, None]))
    for condition in scheme.data.natural:
        sides = level.sides[condition.part]
        program = scheme.model.program(("robin", condition.part), abs(condition.coefficient))
        if program.degree:  # With its mean in its place, a large coefficient would mislead s.
            terms.append(robin.mass_term(level, element, dofs, program, sides))
            continue
        (weights,) = level.over_sides(program, 2, sides)
        cells, facets = layout.split(sides)
        for facet in np.unique(facets[weights > 0]):
            rule = rules.one_facet_rule(cell, 2 * scheme.degree, facet)
            here = facets == facet
            table = rule.table(element) * np.sqrt(rule.weights)[:, None]
            terms.append(Term(dofs[:, cells[here]], table, weights[None, None, here]))
    return terms


def _residual(scheme: Approximation, level: Level) -> np.ndarray:
    residual = scheme.symbols.once("residual", lambda: residual_functional(scheme))
    return residual.moments(level, scheme.u.ufl_element())


def potential_step(
    scheme: Approximation, level: Level, fixed: np.ndarray, stopping: StoppingRule
) -> np.ndarray:
    """Return a step that takes the continuous ``scheme.u`` towards the Galerkin solution."""
    element = scheme.u.ufl_element()
    moments = _residual(scheme, level)
    space = level.space(element)
    terms = _potential_terms(scheme, level, _cell_dofs(scheme, level))
    jumps = contact.JumpEnergy(level, scheme.u)
    energy = Energy(space, [*terms, *jumps.terms])
    load = energy.assemble([moments])
    jumps.add_residual(load)
    with jumps.preconditioner(energy, fixed) as precondition:
        return energy.descend(load, precondition, stopping)


def error_parts(
    scheme: Approximation, level: Level, start: Any, fixed: np.ndarray, stopping: StoppingRule
) -> list[np.ndarray]:
    """Return continuous functions near the errors of ``start`` and of ``scheme.u``. Collective.

    They vanish where ``fixed``, and are given as (owned cell, dof). There must be no contacts.
    """
    element = scheme.u.ufl_element()
    dofs = _cell_dofs(scheme, level)
    broken = _potential_terms(scheme, level, np.arange(dofs.size).reshape(dofs.shape))
    terms = [replace(term, dofs=dofs.take(term.dofs)) for term in broken]
    energy = Energy(level.space(element), terms)
    table = nodal_table(start.ufl_element(), element)
    owned = level.layout.owned
    ahead = (level.values[scheme.u][:owned].T - table @ level.values[start][:owned].T).ravel()
    parts = [np.empty(term.dofs.shape) for term in broken]
    for term, part in zip(broken, parts):
        term.apply(ahead, part)
    load = energy.assemble([_residual(scheme, level)])
    loads = load + energy.assemble(parts), load
    with System(level.comm, level.cell.dim, symmetric=True) as system:
        step = Coarse(system, level, energy, terms[0], fixed).step if affordable(level) else None
        return [energy.lower(load, fixed, stopping, step)[dofs.T] for load in loads]


def _natural_unknowns(
    scheme: Approximation, level: Level, space: Any, stiff: robin.Stiff
) -> np.ndarray:
    """Return the unknowns of the stream function on the natural sides that are not ``stiff``."""
    natural = scheme.data.natural
    if not natural:
        return np.zeros(0, int)
    sides = np.concatenate([level.sides[condition.part] for condition in natural])
    for _, free in stiff:
        sides = np.setdiff1d(sides, free)
    cells, facets = level.layout.split(sides)
    closure = np.array(space.ufl_element().entity_closure_dofs[level.cell.dim - 1])
    dofs = space.dofmap.list[cells[:, None], closure[facets]]
    return np.flatnonzero(node_sums(space, dofs, np.ones(dofs.shape)))


def _normal_curls(
    groups: list[Any], dofs: np.ndarray, piola: np.ndarray, basis: Any, points: Points
) -> tuple[np.ndarray, np.ndarray]:
    """Return the unknowns of some sides' cells, and the normal parts of their curls there."""
    unit = points.rule.table(basis)[points.variants] / abs(points.rule.table(basis)[0, 0, 0])
    normals = np.einsum("ais,si->sa", piola[..., points.cells], points.facet_frame[1])
    unknowns = dofs[points.cells]
    traces = np.zeros((*unit.shape[:2], dofs.shape[1]))
    for rows, table, local in groups:
        here = np.isin(points.cells, np.arange(len(dofs))[rows])
        unknowns[here] = unknowns[here][:, local]
        traces[here] = unit[here] @ np.tensordot(normals[here], table, 1)
    return unknowns, traces


def flux_correction(
    scheme: Approximation, level: Level, flux: Any, misfit: Program, stopping: StoppingRule
) -> np.ndarray:
    """Return a curl that lowers |K^(1/2) misfit|, where misfit = grad s + K^-1 flux.

    It has the degree of grad s, and is given as (owned cell, node, axis). Collective.
    """
    layout = level.layout
    nodal = scheme.symbols.element(scheme.degree)
    cell = level.cell
    dim = level.cell.dim
    degree = scheme.degree
    basis = scheme.symbols.element(degree - 1, orthogonal=True)
    groups: list[Any]
    if dim == 2:
        element = scheme.u.ufl_element()
        slopes = _gradients(cell, element, basis)
        groups = [(slice(None), np.array([slopes[1], -slopes[0]]), slice(None))]
    else:
        element = scheme.symbols.once(
            "N1curl", lambda: basix.ufl.element("N1curl", cell.name, degree)
        )
        orders = np.argsort(layout.cells.keys, axis=1) @ 4 ** np.arange(4)
        groups = [
            (
                np.flatnonzero(orders == order @ 4 ** np.arange(4)),
                *_curls(cell, element, basis, order),
            )
            for order in itertools.permutations(range(4))
        ]
    space = level.stream_space(element)
    inverse = invert(metric(scheme, level))
    edges = layout.corners[: layout.owned, 1:] - layout.corners[: layout.owned, :1]
    # Piola's map is J / det J. The factor that det J has beside the signed volume is left out.
    signed = geometry.signed_volume(layout.corners[: layout.owned])
    piola = np.ascontiguousarray(edges.transpose(1, 2, 0)) / signed

    def projected(own: Program, cells: np.ndarray) -> list[np.ndarray]:
        rule = rules.cell_rule(cell, int(min(own.degree + degree - 1, scheme.quadrature + 2)))
        unit = rule.table(basis)[0] / abs(rule.table(basis)[0, 0, 0])
        batches = level.in_cells(rule, cells)
        return gather([(unit.T * rule.weights) @ p.run(own)[0]] for p in batches)

    (moments,) = level.by_shape(misfit, projected)
    loads = -np.einsum("aic,ijc->ajc", piola, moments) * np.abs(signed)
    dofs = space.dofmap.list[: layout.owned]
    terms = [
        Term(
            dofs[rows][:, local].T.astype(np.intp, order="C"),
            table,
            inverse[..., rows] / np.abs(signed[rows]),
        )
        for rows, table, local in groups
    ]
    parts = [np.tensordot(t, loads[..., rows], ((0, 1), (0, 1))) for rows, t, _ in groups]
    if scheme.data.unweighted_diffusion is not None:
        terms[0], parts[0] = revolution.stream_term(level, element, terms[0].dofs, inverse, misfit)
    curls = functools.partial(_normal_curls, groups, dofs, piola, basis)
    stiff = robin.stiff_sides(scheme, level)
    on_sides = [
        *robin.curl_terms(scheme, level, flux, curls, stiff),
        *contact.curl_terms(scheme, level, flux, curls),
    ]
    energy = Energy(space, [*terms, *(term for term, _ in on_sides)])
    load = energy.assemble([*parts, *(part for _, part in on_sides)])
    stream = energy.lower(load, _natural_unknowns(scheme, level, space, stiff), stopping)
    for (rows, table, _), term in zip(groups, terms):
        moments[..., rows] = table @ stream[term.dofs]
    at_nodes = Rule(nodal.basix_element.points).table(basis)[0]
    at_nodes = at_nodes / abs(at_nodes[0, 0])
    return (at_nodes @ np.einsum("aic,ajc->ijc", piola, moments)).T
