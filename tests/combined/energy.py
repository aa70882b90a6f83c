"""The true error of a level in the energy norm, in local units.

From dgapost comes only what defines the discrete function: its mesh, its coefficients, and the map
of its curved cells.
"""

from typing import NamedTuple

import numpy as np
from formulas import derivative, dot, gradient

from combined.quadrature import simplex_rule
from combined.symbols import Values
from dgapost.mesh.domain import layout_of

NOISE = 8 * np.finfo(float).eps
"""What evaluating a function here may lose, as a share of its terms."""
IMAGINARY_STEP = 1e-30
GAP_FACTOR = 4
"""The gap to a curve changes a gradient by its slope, times at most this for a cell's shape."""


class Sample(NamedTuple):
    """A discrete function at points (piece, point). ``exact`` evaluates formulas there."""

    cells: np.ndarray
    points: np.ndarray
    tangents: np.ndarray
    exact: Values
    value: np.ndarray
    gradient: np.ndarray
    noise: np.ndarray


class Discrete:
    """A copy of a step's solution, which outlives the step."""

    def __init__(self, step, equation):
        units = equation.units
        space = step.solution.function_space
        mesh = step.domain.mesh
        self.dim = mesh.topology.dim
        self.element = space.ufl_element().basix_element
        self.geometry_map = layout_of(step.domain).geometry_map
        self.length = units.length.value
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0]][..., : self.dim]
        self.corners = (corners - units.origin) / self.length
        self.offsets = (corners - corners[:, :1]) / self.length
        values = step.solution.x.array[space.dofmap.list]
        self.values = (values - units.offset.value) / units.amplitude.value
        names = [*equation.features.conditions, "middle"]
        self.sides = {name: self._sides(mesh, step.domain.facets(name)) for name in names}

    def _sides(self, mesh, facets):
        """Return the cells at some facets, and the facet's vertices in each, in a common order."""
        mesh.topology.create_connectivity(self.dim, self.dim - 1)
        of_cells = mesh.topology.connectivity(self.dim, self.dim - 1).array.reshape(
            -1, self.dim + 1
        )
        cells, local = np.nonzero(np.isin(of_cells, facets))
        order = np.lexsort((self.corners[cells, :, 0].mean(axis=1), of_cells[cells, local]))
        cells = cells[order]
        opposite = 1 - local[order] if self.dim == 1 else local[order]
        vertices = np.array([np.delete(np.arange(self.dim + 1), vertex) for vertex in opposite])
        keys = self.corners[cells[:, None], vertices].transpose(2, 0, 1)
        return cells, np.take_along_axis(vertices, np.lexsort(keys), axis=1)

    def sample(self, cells, barycentric):
        """Return the function at points of some cells."""
        points = self.corners[cells, :1] + barycentric @ self.offsets[cells]
        tangents = self.offsets[cells, None, 1:] + np.zeros((*points.shape, 1))
        inverse = np.linalg.inv(self.offsets[:, 1:])[cells, None] + 0 * tangents
        if self.geometry_map is not None:
            rows = np.isin(cells, self.geometry_map.cells)
            for edge, direction in enumerate(np.eye(self.dim + 1)[1:] - np.eye(self.dim + 1)[0]):
                moved = barycentric[rows] + 1j * IMAGINARY_STEP * direction
                shifts = self.geometry_map.shifts(cells[rows], moved) / self.length
                tangents[rows, :, edge] += shifts.imag / IMAGINARY_STEP
            points[rows] += shifts.real
            inverse[rows] = np.linalg.inv(tangents[rows])

        table = self.element.tabulate(1, barycentric[..., 1:].reshape(-1, self.dim))
        table = table.reshape(self.dim + 1, *points.shape[:2], -1)
        # A Lagrange basis sums to 1, and the gradient loses less without the cell's level.
        level = self.values[cells, :1]
        rest = self.values[cells] - level
        jet = np.einsum("dcpn,cn->cpd", table, rest)
        slopes = np.einsum("cpie,cpe->cpi", inverse, jet[..., 1:])
        size = np.abs(self.values[cells]).max(axis=1) / np.abs(self.offsets[cells]).max(axis=(1, 2))
        noise = NOISE * self.element.degree**2 * size[:, None]
        beyond = (self.corners[cells, :, 0].mean(axis=1) > 0.5)[:, None]
        exact = Values(points, beyond)
        return Sample(cells, points, tangents, exact, level + jet[..., 0], slopes, noise)

    def in_cells(self, body, order):
        """Return a sample all over the domain, and its weights."""
        rule = simplex_rule(self.corners[:, 0], self.offsets[:, 1:], body.cuts, order)
        sample = self.sample(rule.rows, rule.points)
        volumes = np.abs(
            np.linalg.det(sample.tangents if self.geometry_map else sample.tangents[:, :1])
        )
        return sample, rule.weights * volumes * body.revolution(sample.points)

    def on_side(self, body, name, order):
        """Return a sample on each side of a boundary, the weights, and the facets' tangents."""
        count = 2 if name == "middle" else 1
        cells, vertices = self.sides[name]
        corners = self.corners[cells[::count, None], vertices[::count]]
        rule = simplex_rule(corners[:, 0], corners[:, 1:] - corners[:, :1], body.cuts, order)
        samples = []
        for first in range(count):
            hats = np.eye(self.dim + 1)[vertices[first::count][rule.rows]]
            samples.append(self.sample(cells[first::count][rule.rows], rule.points @ hats))
        tangents = (hats[:, None, 1:, 1:] - hats[:, None, :1, 1:]) @ samples[-1].tangents
        areas = np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(-1, -2)))
        return samples, rule.weights * areas * body.revolution(samples[0].points), tangents


def _misfits(discrete, body, order):
    """Return for each cell by which share the gap to the true wall may change a gradient."""
    misfits = np.zeros(len(discrete.corners))
    if isinstance(body.wall, int):
        return misfits
    (sample,), _, tangents = discrete.on_side(body, "right", order)
    gap = np.abs(sample.points[..., 0] - sample.exact(body.wall))
    turn = tangents[..., 0] - sample.exact(derivative(body.wall, 1))[..., None] * tangents[..., 1]
    slope = (gap[..., None] + np.abs(turn)) / np.linalg.norm(tangents, axis=-1)
    np.maximum.at(misfits, sample.cells, GAP_FACTOR * slope.max(axis=(1, 2)))
    return misfits


def _squares(discrete, equation, level, order):
    """Return the square of the error, and that of what round-off and the gap leave open."""
    body = equation.body
    solution = equation.solution
    misfits = _misfits(discrete, body, order)
    # A point is rounded, which a narrow feature magnifies.
    blur = NOISE / body.narrowest

    def of_values(sample, weights):
        value = sample.exact(solution.value) - level
        open_ = (blur + misfits[sample.cells, None]) * (np.abs(value) + equation.reach)
        return np.array([np.sum(weights * part**2) for part in (value - sample.value, open_)])

    sample, weights = discrete.in_cells(body, order)
    squares = of_values(sample, weights * sample.exact(equation.reaction))
    weights = weights * sample.exact(solution.factor)
    matrix = np.array([[Values(np.zeros(body.dim), 0)(k) for k in row] for row in solution.matrix])
    exact = np.stack([sample.exact(part) for part in gradient(solution.value, body.dim)], axis=-1)
    error = exact - sample.gradient
    open_ = (blur + misfits[sample.cells, None]) * np.linalg.norm(exact, axis=-1) + sample.noise
    squares[0] += np.sum(weights * np.sum(error @ matrix * error, axis=-1))
    squares[1] += np.sum(weights * open_**2) * np.trace(matrix)

    for side, kind in equation.features.conditions.items():
        if kind != "dirichlet" and (equation.features.velocity or side in equation.transfer):
            (sample,), weights, _ = discrete.on_side(body, side, order)
            flow = sample.exact(dot(equation.velocity, body.normal(side)))
            weight = sample.exact(equation.transfer.get(side, 0)) + flow / 2
            squares += of_values(sample, weights * weight)
    if equation.features.contact:
        samples, weights, _ = discrete.on_side(body, "middle", order)
        inner, outer = (sample.exact(solution.value) - sample.value for sample in samples)
        weights = weights * samples[0].exact(solution.conductance)
        squares[0] += np.sum(weights * (outer - inner) ** 2)
        squares[1] += np.sum(weights) * (blur * equation.reach) ** 2
    return squares


def energy_error(discrete, equation, level, extra=0):
    """Return the error and its uncertainty. The solution is the closed form less ``level``.

    Two rules are compared, and ``extra`` raises the order of both.
    """
    order = discrete.element.degree + 2 + extra
    coarse, _ = np.sqrt(_squares(discrete, equation, level, order))
    fine, open_ = np.sqrt(_squares(discrete, equation, level, order + 2))
    return fine, abs(fine - coarse) + open_
