"""A continuous basis on a simplex in which the functions of a lower degree come first.

Each function belongs to a vertex, an edge, a face or the cell. It is the product of that entity's
barycentric coordinates and of a polynomial in them, taken in an order that all cells agree on.
"""

import functools
import itertools
from dataclasses import dataclass

import basix
import numpy as np

from dgapost.calculus import modes, rules
from dgapost.mesh.reference import SIMPLICES, Reference


@dataclass(frozen=True)
class Functions:
    """What each function of the basis belongs to.

    Attributes:
        entities: The vertices of its entity.
        ranks: Its position among those of the entity.
        degrees: Its degree. They do not fall.
    """

    entities: tuple[tuple[int, ...], ...]
    ranks: np.ndarray
    degrees: np.ndarray


def entities(cell: Reference) -> list[tuple[int, ...]]:
    """Return the vertices of all entities, as Basix orders them."""
    return [tuple(entity) for some in basix.topology(basix.CellType[cell.name]) for entity in some]


@functools.cache
def functions(cell: Reference, top: int) -> Functions:
    """Describe the basis of a degree."""
    basis = []
    for number, entity in enumerate(entities(cell)):
        dim = len(entity) - 1
        for rank in range(modes.counts(dim)[top - dim - 1] if top > dim else 0):
            basis.append((dim + 1 + np.searchsorted(modes.counts(dim), rank + 1), number, rank))
    degrees, numbers, ranks = np.array(sorted(basis)).T
    return Functions(tuple(entities(cell)[number] for number in numbers), ranks, degrees)


@functools.cache
def _orthogonal(dim: int, top: int) -> np.ndarray:
    """Return the triangular matrix that makes an entity's functions orthonormal on it."""
    hats, weights = rules.simplex_rule(dim, 2 * top)
    values = _products(hats, top) * np.sqrt(weights)[:, None]
    return np.linalg.inv(np.linalg.cholesky(values.T @ values)).T


def _products(hats: np.ndarray, top: int) -> np.ndarray:
    dim = hats.shape[1] - 1
    if dim == 0:
        return hats
    # The coordinates are shifted to sum to 1, so that no vertex is favoured off the entity.
    centred = hats + (1 - hats.sum(axis=1, keepdims=True)) / (dim + 1)
    factors = modes.tabulate(SIMPLICES[dim], top - dim - 1, centred[:, 1:])[0]
    return hats.prod(axis=1, keepdims=True) * factors


@functools.cache
def in_modes(cell: Reference, top: int) -> np.ndarray:
    """Return the basis for each order of the vertices: (order, mode, function).

    The orders are those of ``itertools.permutations``, and give each vertex's rank.
    """
    rule = rules.cell_rule(cell, 2 * top)
    basis = functions(cell, top)
    hats = cell.shape_functions(rule.points[0])[0]
    table = modes.table(cell, top, rule)[0, :, 0]
    weighted = table.T * rule.weights
    projector = weighted / (weighted * table.T).sum(axis=1, keepdims=True)

    @functools.cache
    def of_entity(vertices: tuple[int, ...]) -> np.ndarray:
        values = projector @ _products(hats[:, vertices], top)
        return values @ _orthogonal(len(vertices) - 1, top) if len(vertices) > 1 else values

    tables = [
        [
            of_entity(tuple(sorted(entity, key=order.__getitem__)))[:, rank]
            for entity, rank in zip(basis.entities, basis.ranks)
        ]
        for order in itertools.permutations(range(cell.dim + 1))
    ]
    within = np.arange(table.shape[1])[:, None] < modes.counts(cell.dim)[basis.degrees]
    return np.array(tables).swapaxes(1, 2) * within


def orders(keys: np.ndarray) -> np.ndarray:
    """Return the number of each cell's order, given the keys of its vertices."""
    size = keys.shape[1]
    digits = size ** np.arange(size)[::-1]
    known = np.array(list(itertools.permutations(range(size)))) @ digits
    return np.searchsorted(known, keys.argsort(axis=1).argsort(axis=1) @ digits)
