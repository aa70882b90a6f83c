"""The lifting w of Dirichlet data, from its definition in plain NumPy, and rules for its norms."""

import itertools
import math

import numpy as np


def evaluate(formula, x):
    """Evaluate a formula, or a list of them, at real or complex points (..., axis)."""
    if isinstance(formula, list):
        return np.stack([evaluate(entry, x) for entry in formula], axis=-1)
    names = vars(np) | dict(zip("xyz", np.moveaxis(x, -1, 0)))
    return eval(str(formula).replace("^", "**"), names) + np.zeros(x.shape[:-1])


def derivatives(function, at, directions):
    """Differentiate along each direction by a complex step, which loses no digits."""
    return np.stack([function(at + 1e-200j * d).imag / 1e-200 for d in directions], axis=-1)


def sector_rule(dim, count, grading=1):
    """Return barycentric points, and weights with the sum 1.

    Each order of the coordinates gets a Gauss rule in their ratios. Cones are smooth in those, and
    a pole at a vertex is a power of one, which the ``grading`` takes care of.
    """
    nodes, weights = np.polynomial.legendre.leggauss(count)
    nodes = (nodes + 1) / 2
    nodes, weights = nodes**grading, weights / 2 * grading * nodes ** (grading - 1)
    ratios, weights = (np.array(list(itertools.product(v, repeat=dim))) for v in (nodes, weights))
    points = np.column_stack([np.ones(len(ratios)), ratios.cumprod(axis=1)])
    total = points.sum(axis=1)
    weights = weights.prod(axis=1) * points[:, :-1].prod(axis=1) / total ** (dim + 1)
    orders = list(itertools.permutations(range(dim + 1)))
    points = np.vstack([points[:, order] / total[:, None] for order in orders])
    return points, np.tile(weights, len(orders)) * math.factorial(dim)


def cone(function, vertices):
    """Extend a function of the barycentric coordinates from the simplex of some vertices."""

    def extension(barycentric):
        part = barycentric * np.isin(np.arange(barycentric.shape[1]), vertices)
        sigma = part.sum(axis=1)
        return sigma * function(part / np.where(sigma == 0, 1, sigma)[:, None])

    return extension


def radial(function, p, q):
    """Extend it from the edge pq, where it has a pole at p."""

    def extension(barycentric):
        t, ends = np.delete(barycentric, p, axis=1).sum(axis=1), np.eye(4)
        return barycentric[:, q] / t * function(np.outer(1 - t, ends[p]) + np.outer(t, ends[q]))

    return extension


class TrueLifting:
    """w on one cell.

    ``dirichlet`` has the corners of the Dirichlet facets of the whole mesh. In 3D the edges that
    end at ``pole`` are extended radially.
    """

    def __init__(self, corners, dirichlet, delta, pole=None):
        self.corners, self.dim = corners, corners.shape[1]
        matrix = np.column_stack([np.ones(len(corners)), corners])
        self.directions = np.linalg.inv(matrix)[1:]
        self.volume = abs(np.linalg.det(matrix)) / math.factorial(self.dim)
        facets = [set(map(tuple, facet)) for facet in dirichlet]

        def held(size):
            subsets = itertools.combinations(range(self.dim + 1), size)
            return [s for s in subsets if any({*map(tuple, corners[[*s]])} <= f for f in facets)]

        def data(barycentric):
            return evaluate(delta, barycentric @ corners)

        self.faces = held(self.dim)
        self._terms = [(1, cone(data, face)) for face in self.faces]
        for p, q in held(2) if self.dim == 3 else ():
            p, q = (q, p) if tuple(corners[q]) == pole else (p, q)
            edge = radial(data, p, q) if tuple(corners[p]) == pole else cone(data, (p, q))
            self._terms += [(1, edge), *((-1, cone(edge, f)) for f in self.faces if {p, q} <= {*f})]

    def __call__(self, barycentric):
        return sum((sign * term(barycentric) for sign, term in self._terms), 0 * barycentric[:, 0])

    def gradient(self, barycentric):
        return derivatives(self, barycentric, self.directions)

    def natural_facets(self, points, weights):
        """Yield a rule's points on each other facet, its weights times the area, and the normal."""
        for opposite, inward in enumerate(self.directions.T):
            if all(opposite in face for face in self.faces):
                size = np.linalg.norm(inward)
                area = self.dim * self.volume * size
                yield np.insert(points, opposite, 0, axis=1), weights * area, -inward / size
