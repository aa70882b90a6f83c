"""Lower a flux's misfit by conjugate gradient steps on a stream function.

Its curl changes neither the flux's divergence nor its normal part on the natural boundary, but
where a Robin coefficient is large.
"""

import functools
import itertools
from typing import Any

import basix.ufl
import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import node_sums
from dgapost.calculus.points import Points
from dgapost.mesh.reference import Reference
from dgapost.reconstruction import revolution
from dgapost.reconstruction.conjugate_gradients import Energy, StoppingRule, Term
from dgapost.reconstruction.improvement import coefficients, gradients
from dgapost.reconstruction.misfit import Misfit

type _Group = tuple[Any, np.ndarray, Any]
"""Some owned cells, the curls of their basis (axis, mode, dof), and the unknown of each dof."""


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
    return coefficients(cell, basis, curls), unknowns


def _stream_basis(misfit: Misfit) -> tuple[Any, list[_Group]]:
    """Return the stream function's element, and its curls."""
    scheme = misfit.scheme
    cell = misfit.level.cell
    if cell.dim == 2:
        element = scheme.u.ufl_element()
        slopes = gradients(cell, element, misfit.basis)
        return element, [(slice(None), np.array([slopes[1], -slopes[0]]), slice(None))]
    element = scheme.symbols.once(
        "N1curl", lambda: basix.ufl.element("N1curl", cell.name, scheme.degree)
    )
    digits = 4 ** np.arange(4)
    orders = np.argsort(misfit.level.layout.cells.keys, axis=1) @ digits
    return element, [
        (np.flatnonzero(orders == order @ digits), *_curls(cell, element, misfit.basis, order))
        for order in itertools.permutations(range(4))
    ]


def _held_unknowns(misfit: Misfit, space: Any) -> np.ndarray:
    """Return the unknowns of the stream function on the sides that keep their flux. Collective."""
    if not misfit.scheme.data.natural:
        return np.zeros(0, int)
    level = misfit.level
    cells, facets = level.layout.split(misfit.held_sides())
    closure = np.array(space.ufl_element().entity_closure_dofs[level.cell.dim - 1])
    dofs = space.dofmap.list[cells[:, None], closure[facets]]
    return np.flatnonzero(node_sums(space, dofs, np.ones(dofs.shape)))


def _normal_curls(
    misfit: Misfit, groups: list[_Group], dofs: np.ndarray, points: Points
) -> tuple[np.ndarray, np.ndarray]:
    """Return the unknowns of some sides' cells, and the normal parts of their curls there."""
    unknowns = dofs[points.cells]
    traces = np.zeros((len(unknowns), points.rule.size, dofs.shape[1]))
    for rows, table, local in groups:
        here = np.isin(points.cells, np.arange(len(dofs))[rows])
        unknowns[here] = unknowns[here][:, local]
        traces[here] = misfit.normal_parts(points, here, table)
    return unknowns, traces


def by_curls(misfit: Misfit, stopping: StoppingRule) -> np.ndarray:
    """Return a field that lowers the misfit, as (axis, mode, owned cell). Collective."""
    level = misfit.level
    element, groups = _stream_basis(misfit)
    space = level.stream_space(element)
    dofs = space.dofmap.list[: level.layout.owned]
    terms = [
        Term(
            dofs[rows][:, local].T.astype(np.intp, order="C"),
            table,
            misfit.resistance[..., rows] / np.abs(misfit.volume[rows]),
        )
        for rows, table, local in groups
    ]
    parts = [np.tensordot(t, misfit.loads[..., rows], ((0, 1), (0, 1))) for rows, t, _ in groups]
    if misfit.scheme.data.unweighted_diffusion is not None:
        terms[0], parts[0] = revolution.stream_term(
            level, element, terms[0].dofs, misfit.resistance, misfit.program
        )
    on_sides = misfit.on_sides(functools.partial(_normal_curls, misfit, groups, dofs))
    energy = Energy(space, [*terms, *(term for term, _ in on_sides)])
    load = energy.assemble([*parts, *(part for _, part in on_sides)])
    stream = energy.lower(load, _held_unknowns(misfit, space), stopping)
    field = np.empty(misfit.loads.shape)
    for (rows, table, _), term in zip(groups, terms):
        field[..., rows] = table @ stream[term.dofs]
    return field
