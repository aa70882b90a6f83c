"""The true values of a sketch: its norm, its goal, and the error of a discrete solution."""

import functools
import itertools

import numpy as np
import scipy.special
from rough_integrals import Pieces

FUNCTIONS = {f.__name__: f for f in (np.sqrt, np.exp, np.sin, np.cos, np.sinh, np.cosh, np.tanh)}
FUNCTIONS |= {"ln": np.log, "atan2": np.arctan2, "erf": scipy.special.erf, "pi": np.pi}
FUNCTIONS |= {"min": np.minimum, "max": np.maximum, "where": np.where, "sign": np.sign}
SIDES = {
    name: (index // 2, index % 2)
    for index, name in enumerate(["left", "right", "bottom", "top", "front", "back"])
}
"""The axis of each side of the unit box, and its coordinate on that axis."""


@functools.cache
def _compiled(formula):
    return compile(formula.replace("^", "**").replace(" and ", " & "), "formula", "eval")


class Values(dict):
    """Evaluates a sketch's formulas with NumPy, at points whose last axis holds coordinates."""

    def __init__(self, sketch, points):
        super().__init__(zip(sketch.each("X#"), np.moveaxis(points, -1, 0).copy()))
        self.sketch = sketch

    def __missing__(self, name):
        value = self.sketch.names[name]
        self[name] = self(value) if isinstance(value, str) else value
        return self[name]

    def __call__(self, formula):
        with np.errstate(all="ignore"):  # Both branches of a where are evaluated.
            return eval(_compiled(formula), FUNCTIONS, self)

    def gradient(self):
        return [self(part) for part in self.sketch.gradient]

    def product(self, first, second):
        """Return K first . second."""
        diffusion = self.sketch.diffusion
        if isinstance(diffusion, str):
            return self(diffusion) * sum(a * b for a, b in zip(first, second))
        return sum(self(k) * a * b for row, a in zip(diffusion, first) for k, b in zip(row, second))


class Polynomials:
    """A Lagrange function, as monomials in each cell's reference coordinates."""

    def __init__(self, function, origin, side, amplitude):
        space = function.function_space
        element, geometry = space.element.basix_element, space.mesh.geometry
        dim, self.degree = geometry.dim, element.degree
        self.corners = (geometry.x[geometry.dofmaps[0]][..., :dim] - origin) / side
        self.inverse = np.linalg.inv(self.corners[:, 1:] - self.corners[:, :1])
        powers = itertools.product(range(self.degree + 1), repeat=dim)
        self.powers = [power for power in powers if sum(power) <= self.degree]
        nodes = np.array(self.powers) / self.degree
        monomials = (nodes[:, None] ** np.array(self.powers)).prod(axis=2)
        change = np.linalg.solve(monomials, element.tabulate(0, nodes)[0, :, :, 0])
        values = function.x.array[space.dofmap.list] @ change.T / amplitude
        slopes, self.steps = np.zeros((len(values), dim, len(nodes))), []
        for (column, power), axis in itertools.product(enumerate(self.powers), range(dim)):
            if power[axis]:
                lower = self.powers.index(tuple(p - (i == axis) for i, p in enumerate(power)))
                slopes[:, axis, lower] = power[axis] * values[:, column]
                self.steps.append((column, axis, lower))
        self.coefficients = np.concatenate([values[:, None], self.inverse @ slopes], axis=1)

    def __call__(self, cells, points):
        """Return the value and then the derivatives."""
        local = np.moveaxis((points - self.corners[cells, :1]) @ self.inverse[cells], -1, 0)
        basis = np.ones((len(self.powers), *points.shape[:2]))
        for column, axis, lower in self.steps:
            np.multiply(basis[lower], local[axis], out=basis[column])
        return np.moveaxis(self.coefficients[cells] @ np.moveaxis(basis, 0, 1), 1, 0)


def unit_box(dim):
    """Return the simplices of the unit box."""
    paths = [np.eye(dim)[list(order)] for order in itertools.permutations(range(dim))]
    return np.array([np.vstack([np.zeros(dim), path.cumsum(axis=0)]) for path in paths])


def facets(corners, side):
    """Return the cells that have a facet on a side of the box, and the corners of those facets."""
    (axis, level), dim = SIDES[side], corners.shape[2]
    touching = np.abs(corners[..., axis] - level) < (1e-11 if level else 1e-300)
    cells = np.flatnonzero(touching.sum(axis=1) == dim)
    return cells, corners[cells][touching[cells]].reshape(-1, dim, dim)


def energy(sketch, conditions, discrete=None, effort=0):
    """Return the least and the greatest value that the broken norm of u - discrete can have."""
    corners = discrete.corners if discrete else unit_box(sketch.dim)
    order, depth = (discrete.degree + 2 if discrete else 6) + 3 * effort, 0.03**effort

    def inside(cells, points):
        at = Values(sketch, points)
        value, *slopes = discrete(cells, points) if discrete else [0] * (sketch.dim + 1)
        gradient = [exact - slope for exact, slope in zip(at.gradient(), slopes)]
        density = at.product(gradient, gradient)
        if sketch.reaction:
            weight = at(sketch.reaction) - at(sketch.divergence) / 2
            density = density + weight * (at(sketch.u) - value) ** 2
        return density

    def on_side(side, cells, owners, points):
        at, (axis, level) = Values(sketch, points), SIDES[side]
        weight = at(conditions[side].coefficient)
        if sketch.velocity:
            weight = weight + (level - 0.5) * at(sketch.velocity[axis])
        value = discrete(cells[owners], points)[0] if discrete else 0
        return weight * (at(sketch.u) - value) ** 2

    total = Pieces(sketch, corners, depth).measure(inside, order)
    for side, condition in conditions.items():
        if condition.kind == "robin":
            cells, flat = facets(corners, side)
            density = functools.partial(on_side, side, cells)
            total += Pieces(sketch, flat, depth).measure(density, order + 2)
    if not np.isfinite(total).all():
        raise ArithmeticError("the true error is not finite")
    return np.sqrt(np.maximum(total[0] + np.array([-1, 1]) * total[1], 0))


def integral(sketch, formula, side=None):
    """Return the integral of a formula over the box or a side of it, and its uncertainty."""
    corners = unit_box(sketch.dim)
    pieces = Pieces(sketch, facets(corners, side)[1] if side else corners)
    return pieces.measure(lambda _, x: Values(sketch, x)(formula), 6 if sketch.dim == 3 else 10)


def defect(sketch, conditions):
    """Return how far the closed form is from solving its problem, relative to the terms' sizes.

    For a smooth v it tests the weak equation, which fails if the flux jumps; integration by parts
    of the gradient, which fails if u jumps; and the Dirichlet data.
    """
    dim, corners = sketch.dim, unit_box(sketch.dim)
    rate, order = np.array([0.7, -1.1, 0.4])[:dim], 7 if dim == 3 else 14
    depth = 1e-2 if dim == 3 else 1e-5
    box = Pieces(sketch, corners, depth)
    sides = {side: Pieces(sketch, facets(corners, side)[1], depth) for side in conditions}

    def tested(pieces, term):
        def density(_, x):
            at = Values(sketch, x)
            return (at(term) if isinstance(term, str) else term(at)) * np.exp(x @ rate)

        signed = pieces.integrate(density, order).sum()
        return signed, pieces.integrate(lambda *a: np.abs(density(*a)), order).sum()

    def imbalance(terms):
        total, size = np.sum(terms, axis=0)
        return abs(total) / size if size else 0

    lower = [f"({b})*({g})" for b, g in zip(sketch.velocity or [], sketch.gradient)]
    lower += [f"({sketch.reaction or 0})*({sketch.u})", f"-({sketch.source})"]
    weak = [tested(box, term) for term in [lambda at: at.product(at.gradient(), rate), *lower]]
    parts = [
        [tested(box, slope), tested(box, f"{r}*({sketch.u})")]
        for slope, r in zip(sketch.gradient, rate)
    ]
    misses = []
    for side, (kind, value, coefficient) in conditions.items():
        pieces, (axis, level) = sides[side], SIDES[side]
        inward = np.eye(dim)[axis] * (1 - 2 * level)
        parts[axis].append(tested(pieces, f"{inward[axis]}*({sketch.u})"))
        if kind == "dirichlet":
            weak.append(tested(pieces, lambda at, n=inward: at.product(at.gradient(), n)))
            misses.append(tested(pieces, f"({value}) - ({sketch.u})")[1])
        else:
            weak.append(tested(pieces, f"({coefficient})*({sketch.u}) - ({value})"))
    return float(np.max([imbalance(weak), *map(imbalance, parts), *misses]))
