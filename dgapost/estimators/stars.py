"""Dual norms on the stars of the vertices, approximated from below by local solves.

The test functions of a star are the continuous polynomials, of degree 4 in two dimensions and 3 in
three, that vanish on its boundary. Each star is solved on the rank that owns its vertex.
"""

import functools
from typing import Any

import basix
import basix.ufl
import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.functional import Functional
from dgapost.estimators.bubbles import Projected
from dgapost.forms.data import DIRICHLET
from dgapost.mesh.cells import scramble
from dgapost.mesh.reference import Reference
from dgapost.methods.scheme import Solution
from dgapost.parallel import Route
from dgapost.problem.model import Level
from dgapost.reconstruction.improvement import metric

_ENTRIES = 1 << 21
"""The size of a batch of dense matrices."""


@functools.cache
def _test_space(cell: Reference) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
    """Return the element, its nodes' barycentric indices, each vertex's nodes, and matrices.

    The matrices are those of the products of derivatives, and last that of the values.
    """
    degree = 6 - cell.dim
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", cell.name, degree, lagrange_variant=variant)
    indices = np.rint(degree * cell.shape_functions(element.basix_element.points)[0]).astype(int)
    nodes = np.array([np.flatnonzero(column) for column in indices.T])
    rule = rules.cell_rule(cell, 2 * degree)
    slopes = [rule.table(element, (axis,))[0] for axis in range(cell.dim)]
    pairs = [*((a, b) for a in slopes for b in slopes), (rule.table(element)[0],) * 2]
    matrices = np.array([(a.T * rule.weights) @ b for a, b in pairs])
    local = [matrices[:, rows][:, :, rows].reshape(len(pairs), -1) for rows in nodes]
    return element, indices, nodes, np.array(local)


def _loads(level: Level, functional: Functional, projected: Projected) -> np.ndarray:
    """Return g - Pi g, tested with each basis function of each owned cell."""
    cell, layout, element = level.cell, level.layout, _test_space(level.cell)[0]
    rule = rules.cell_rule(cell, element.degree + 1)
    hats = cell.shape_functions(rule.points[0])[0]
    mass = (hats.T * rule.weights) @ rule.table(element)[0]
    loads = functional.moments(level, element).T
    loads -= (projected.cells * layout.volume[: layout.owned, None]) @ mass
    sides = np.arange(projected.facets.size)
    shares = np.where(layout.twin[sides] == sides, 1, 0.5) * layout.side_area(sides)
    on_facets = [rules.one_facet_rule(cell, element.degree, f) for f in range(cell.dim + 1)]
    means = np.array([rule.weights @ rule.table(element)[0] for rule in on_facets])
    return loads - (shares.reshape(projected.facets.shape) * projected.facets) @ means


def _solve(
    star: np.ndarray, keys: np.ndarray, loads: np.ndarray, fixed: np.ndarray, matrices: Any
) -> np.ndarray:
    """Return each star's load . matrix^-1 load. A row is one cell of one star."""
    # A key's high bits are the star, so the unknowns of a star are numbered consecutively.
    bits = np.uint64(max(int(star.max()).bit_length(), 1))
    keys = (star.astype(np.uint64)[:, None] << np.uint64(64) - bits) | (keys >> bits)
    distinct, unknown = np.unique(keys, return_inverse=True)
    sizes = np.bincount((distinct >> np.uint64(64) - bits).astype(np.int64))
    free = (np.bincount(unknown.ravel(), fixed.ravel()) == 0)[unknown]
    unknown = unknown - (np.cumsum(sizes) - sizes)[star, None]
    squares = np.zeros(len(sizes))
    rank = np.argsort(sizes, kind="stable")
    place = np.argsort(rank)[star]
    order = np.argsort(place, kind="stable")
    place, sizes, first = place[order], sizes[rank], 0
    while first < len(rank):
        n = sizes[first]
        last = min(np.searchsorted(sizes, n, side="right"), first + _ENTRIES // n**2 + 1)
        span = slice(*np.searchsorted(place, [first, last]))
        rows, count = order[span], last - first
        local, here = unknown[rows], free[rows]
        row = (place[span, None] - first) * n + local
        entries = matrices(rows) * (here[:, :, None] & here[:, None, :]).reshape(len(rows), -1)
        at = (row[:, :, None] * n + local[:, None, :]).ravel()
        matrix = np.bincount(at, entries.ravel(), count * n * n).reshape(count, n, n)
        matrix[:, range(n), range(n)] += matrix[:, range(n), range(n)] == 0
        load = np.bincount(row.ravel(), (loads[rows] * here).ravel(), count * n).reshape(-1, n, 1)
        squares[rank[first:last]] = (load * np.linalg.solve(matrix, load)).sum(axis=(1, 2))
        first = last
    return squares


def oscillation(solution: Solution, functional: Functional, projected: Projected) -> np.ndarray:
    """Return the squared dual norm of g - Pi g on the star of each owned cell's vertices.

    K and c are taken as constant on each cell. Collective.
    """
    level, cell, layout = solution.level, solution.level.cell, solution.level.layout
    _, indices, nodes, tables = _test_space(cell)
    reaction = level.cellwise(solution.scheme.data.reaction_min)[: layout.owned]
    weights = np.vstack(
        [metric(solution.scheme, solution.level).reshape(cell.dim**2, layout.owned), reaction]
    )
    weights = (weights * layout.volume[: layout.owned]).T
    dirichlet = np.zeros((layout.owned, cell.dim + 1), bool)
    dirichlet.ravel()[level.sides[DIRICHLET]] = True
    fixed = dirichlet @ (indices[:, cell.opposite] == 0).T
    numbers = layout.vertex_numbers[: layout.owned]
    keys = scramble(scramble(numbers) @ indices.T.astype(np.uint64))

    vertices = layout.mesh.topology.index_map(0)
    ends = np.cumsum(level.comm.allgather(vertices.size_local))
    route = Route(level.comm, np.searchsorted(ends, numbers.ravel(), side="right"))
    star = route.send(numbers.ravel()) - vertices.local_range[0]
    slot = route.send(np.tile(np.arange(cell.dim + 1), layout.owned))
    weights = route.send(np.repeat(weights, cell.dim + 1, axis=0))
    keys, loads, fixed = (
        route.send(rows[:, nodes].reshape(-1, nodes.shape[1]))
        for rows in (keys, _loads(level, functional, projected), fixed)
    )

    def matrices(rows: np.ndarray) -> np.ndarray:
        by_slot = (slot[rows, None] == np.arange(cell.dim + 1))[:, :, None] * weights[rows, None]
        return by_slot.reshape(len(rows), -1) @ tables.reshape(-1, tables.shape[2])

    star = np.unique(star, return_inverse=True)[1]
    squares = _solve(star, keys, loads, fixed, matrices)[star] if len(star) else np.zeros(0)
    return route.reply(squares).reshape(numbers.shape)
