"""The map Phi from straight simplices onto curved ones: Phi = x + D / (1 + V).

D is a vector of polynomials, and V a polynomial that is 0 but for the edges of conics. Both are
kept in a hierarchical basis, so that the shape of an edge or a face rests on its own coefficients.
Points in a cell are barycentric: (point, vertex) if all cells have the same, or else
(cell, point, vertex). No sum here depends on a cell's place in an array, so all ranks agree.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

_STEP = 1e-30
"""The imaginary step by which the map is differentiated, with no cancellation."""


def combination(table: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Sum a table (..., point, function) with coefficients (cell, function, axis)."""
    shape = len(coefficients), table.shape[-2], coefficients.shape[2]
    result = np.zeros(shape, table.dtype)
    for function in range(table.shape[-1]):
        result += table[..., function, None] * coefficients[:, None, function]
    return result


def lattice(dim: int, steps: int) -> np.ndarray:
    """Return the barycentric points of a simplex whose edges are cut into equal steps."""
    counts = itertools.product(range(steps + 1), repeat=dim + 1)
    return np.array([c for c in counts if sum(c) == steps]) / steps


class Basis:
    """The polynomials of a degree on a simplex, by its *entities*: vertices, edges, faces, itself.

    An entity's functions are the product of its barycentric coordinates, times the monomials in
    their differences from the first. They vanish on all entities that do not hold theirs.

    Attributes:
        entities: The vertices of those that have functions, with the smaller entities first.
        functions: The entity and the exponents of each function.
        rows: The functions of each entity.
        nodes: A point of the lattice for each function, within its entity.
    """

    def __init__(self, dim: int, degree: int) -> None:
        self.dim, self.degree = dim, degree
        sizes = range(1, min(dim + 1, degree) + 1)
        self.entities = [e for n in sizes for e in itertools.combinations(range(dim + 1), n)]
        self.functions: list[tuple[tuple[int, ...], tuple[int, ...]]] = []
        self.rows: dict[tuple[int, ...], slice] = {}
        nodes = []
        for entity in self.entities:
            spare, start = degree - len(entity), len(self.functions)
            for powers in itertools.product(range(spare + 1), repeat=len(entity) - 1):
                if sum(powers) <= spare:
                    self.functions.append((entity, powers))
                    nodes.append(np.zeros(dim + 1))
                    nodes[-1][list(entity)] = (
                        1 + np.array([spare - sum(powers), *powers])
                    ) / degree
            self.rows[entity] = slice(start, len(self.functions))
        self.nodes = np.array(nodes)

    def __len__(self) -> int:
        return len(self.functions)

    def table(self, points: np.ndarray) -> np.ndarray:
        """Tabulate the functions: (..., function)."""
        hats, columns = np.moveaxis(points, -1, 0), []
        for entity, powers in self.functions:
            factors = [hats[vertex] for vertex in entity]
            for vertex, power in zip(entity[1:], powers):
                factors += [hats[vertex] - hats[entity[0]]] * power
            columns.append(functools.reduce(np.multiply, factors))
        return np.stack(columns, axis=-1)

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """Turn values at the nodes into coefficients. Where those are 0, these are exactly 0."""
        table, found = self.table(self.nodes), np.zeros(values.shape)
        for rows in self.rows.values():
            known = combination(table[rows, : rows.start], found[:, : rows.start])
            found[:, rows] = combination(np.linalg.inv(table[rows, rows]), values[:, rows] - known)
        return found

    def within(self, vertices: tuple[int, ...]) -> np.ndarray:
        """Flag the functions that do not vanish on the simplex of some vertices."""
        return np.array([set(entity) <= set(vertices) for entity, _ in self.functions])

    def positions(self, lower: "Basis") -> list[int]:
        """Return where the functions of a basis of lower degree stand in this one."""
        return [self.functions.index(function) for function in lower.functions]


@functools.cache
def basis(dim: int, degree: int) -> Basis:
    """Return the basis of a degree."""
    return Basis(dim, degree)


def basis_of(coefficients: np.ndarray, dim: int) -> Basis:
    """Return the basis that some coefficients (cell, function, axis) belong to."""
    bases = (basis(dim, degree) for degree in itertools.count(1))
    return next(found for found in bases if len(found) >= coefficients.shape[1])


@dataclass(frozen=True)
class Bends:
    """The curved cells of a mesh. On all others the map is the identity.

    Attributes:
        cells: Their indices, rising.
        coefficients: Those of D, with V's as a last axis: (cell, function, axis).
    """

    cells: np.ndarray
    coefficients: np.ndarray

    @property
    def basis(self) -> Basis:
        """The basis of the coefficients."""
        return basis_of(self.coefficients, self.coefficients.shape[2] - 1)

    def find(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of the curved ones among some cells, and their coefficients."""
        rows = np.flatnonzero(np.isin(cells, self.cells))
        return rows, self.coefficients[np.searchsorted(self.cells, cells[rows])]

    def shifts(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return Phi - x at points of some cells: (cell, point, axis)."""
        rows, coefficients = self.find(cells)
        values = combination(
            self.basis.table(points if points.ndim == 2 else points[rows]), coefficients
        )
        result = np.zeros((len(cells), points.shape[-2], self.basis.dim), values.dtype)
        result[rows] = values[..., :-1] / (1 + values[..., -1:])
        return result

    def places(self, cells: np.ndarray, corners: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return Phi at points of some cells, which have these corners."""
        return combination(points, corners) + self.shifts(cells, points)

    def tangents(self, cells: np.ndarray, corners: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return Phi's derivatives along the edges from vertex 0: (cell, point, edge, axis)."""
        steps = 1j * _STEP * (np.eye(points.shape[-1])[1:] - np.eye(points.shape[-1])[0])
        slopes = [self.shifts(cells, points + step).imag / _STEP for step in steps]
        return np.stack(slopes, axis=2) + (corners[:, 1:] - corners[:, :1])[:, None]

    def determinants(
        self, cells: np.ndarray, corners: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        """Return the factor by which Phi stretches volumes: (cell, point)."""
        straight = np.linalg.det(corners[:, 1:] - corners[:, :1])
        return np.linalg.det(self.tangents(cells, corners, points)) / straight[:, None]

    def barycentric(self, cells: np.ndarray, corners: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the point that each cell's map takes to x, by Newton's method; NaN if it fails."""
        offsets, target = corners - corners[:, :1], x - corners[:, 0]
        found = np.full((len(cells), 1, corners.shape[1]), 1 / corners.shape[1])
        for _ in range(25):
            missing = target - self.places(cells, offsets, found)[:, 0]
            inverse = np.linalg.pinv(self.tangents(cells, offsets, found)[:, 0])
            step = np.einsum("ci,cie->ce", missing, inverse)
            step /= np.maximum(1, 4 * np.abs(step).max(axis=1, keepdims=True))
            found[:, 0, 1:] = np.clip(found[:, 0, 1:] + step, -0.5, 1.5)
            found[:, 0, 0] = 1 - found[:, 0, 1:].sum(axis=1)
            if np.abs(step).max(initial=0) < 1e-9:
                break
        return np.where(np.abs(step).max(axis=1, keepdims=True) < 1e-7, found[:, 0], np.nan)

    def sway(self, cells: np.ndarray, vertices: tuple[int, ...] | None = None) -> np.ndarray:
        """Bound |Phi - x| on some cells, or on the simplex of some of their vertices."""
        own, (rows, coefficients) = self.basis, self.find(cells)
        sizes = np.array([len(entity) for entity, _ in own.functions], float)
        heights = sizes**-sizes * own.within(vertices or tuple(range(own.dim + 1)))
        result = np.zeros(len(cells))
        result[rows] = np.linalg.norm(coefficients[..., :-1], axis=2) @ heights
        result[rows] /= np.maximum(1 + np.minimum(coefficients[..., -1], 0) @ heights, 1e-300)
        return result
