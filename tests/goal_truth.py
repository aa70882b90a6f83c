"""The true values of a sketch, by Gauss rules and by search. Each comes with its uncertainty."""

import functools
import itertools

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.special
from formulas import Values, X, dot

DEPTHS = {1: 110, 2: 24, 3: 13}
"""How often a box of each dimension is halved towards a pole."""


@functools.cache
def _box_rule(dim, order):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    picks = np.array(list(itertools.product(range(order), repeat=dim)))
    return (nodes[picks] + 1) / 2, weights[picks].prod(axis=1) / 2**dim


def _pieces(sketch, part, free):
    """Return boxes (low, high) that shrink towards the poles, and flags for those at a pole."""
    poles = np.array(sketch.poles).reshape(-1, sketch.dim)
    low, high, done = part.low[None], part.high[None], []
    for depth in range(DEPTHS[len(free)]):
        for axis in free:
            middle = (low + high)[:, axis] / 2
            low, high = np.tile(low, (2, 1)), np.tile(high, (2, 1))
            low[: len(middle), axis] = high[len(middle) :, axis] = middle
        gaps = np.maximum(low[:, None] - poles, poles - high[:, None]).max(axis=2)
        size = (high - low).max(axis=1)
        near = gaps.min(axis=1, initial=np.inf) < 0.45 * size
        near |= depth < (4, 2, 0)[len(free) - 1]
        done.append((low[~near], high[~near], np.zeros((~near).sum(), bool)))
        low, high = low[near], high[near]
        if not len(low) or size.max() < 1e-13 * np.abs(high[:, free]).max():
            break
    return map(np.concatenate, zip(*done, (low, high, np.ones(len(low), bool))))


def integral(sketch, part, formula):
    """Return an integral over a block or a face, its uncertainty, and that of the absolute value.

    For a body of revolution it has the weight 2 pi X1.
    """
    formula = formula * (2 * np.pi * X[0] if sketch.revolved else 1)
    free = np.flatnonzero(part.high > part.low)
    if len(free) == 0:
        value = float(Values(part.low)(formula))
        return np.array([value, 0, abs(value)])
    (low, high, last), sums = _pieces(sketch, part, free), []
    for order in (8, 10) if len(free) == 3 else (10, 14):
        nodes, weights = _box_rule(len(free), order)
        points = np.repeat(low[:, None], len(nodes), axis=1)
        points[..., free] += (high - low)[:, None, free] * nodes
        values, volumes = Values(points)(formula), (high - low)[:, free].prod(axis=1)
        values[last] = np.nan_to_num(values[last], posinf=0, neginf=0)
        sums.append(values @ weights * volumes)
    sizes = np.abs(values) @ weights * volumes
    doubt = np.abs(sums[1] - sums[0]).sum() + sizes[last].sum()
    return np.array([sums[1].sum(), doubt, sizes.sum()])


def outflow(sketch, face):
    """Return the flow of -K grad u + b u out of the blocks at a face, as ``integral`` does."""
    total = np.zeros(3)
    for block, outward in zip(face.blocks, (face.outward, -face.outward)):
        plain = face.kind != "dirichlet" and face.plain is not None
        density = -sketch.flux(block.k, face.plain if plain else block.u)[face.axis]
        density += sketch.velocity[face.axis] * block.u if sketch.velocity else 0
        total += integral(sketch, face, outward * density)
    return total


def largest(sketch, part, formula):
    """Return the maximum on a block or a face: climb from the highest peaks of a fine grid."""
    free = np.flatnonzero(part.high > part.low)
    count = (1, 2001, 161, 33)[len(free)]
    axes = [np.linspace(a, b, count if b > a else 1) for a, b in zip(part.low, part.high)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    heights = np.nan_to_num(Values(points)(formula), nan=-np.inf)
    peaks = heights == scipy.ndimage.maximum_filter(heights, 3, mode="nearest")
    starts = points[peaks][np.argsort(-heights[peaks])[:4]] if len(free) else []
    best, slopes = heights.max(), sketch.gradient(formula)

    def fall(x):
        at = Values(x)
        return float(best - at(formula)), np.nan_to_num([-at(slope) for slope in slopes])

    def climb(x):
        """In short stages, so that no step leaps to another peak."""
        reach, options = 4 * (part.high - part.low) / count, {"ftol": 1e-15, "gtol": 1e-10}
        for _ in range(count):
            bounds = zip(np.maximum(x - reach, part.low), np.minimum(x + reach, part.high))
            start, x = (
                x,
                scipy.optimize.minimize(fall, x, jac=True, bounds=list(bounds), options=options).x,
            )
            if (np.abs(x - start) <= 0.9 * reach).all():
                break
        return x

    found = map(climb, starts)
    cusps = (pole for pole in sketch.poles if np.all((part.low <= pole) & (pole <= part.high)))
    return float(np.nanmax([best, *(Values(x)(formula) for x in (*found, *cusps))]))


@functools.cache
def _simplex_rule(dim, order):
    """Return barycentric points, and weights whose sum is 1."""
    points, weights = np.ones((1, 1)), np.ones(1)
    for power in range(dim):
        nodes, factors = scipy.special.roots_jacobi(order, 0, power)
        share = (nodes[:, None, None] + 1) / 2
        apex = np.broadcast_to(1 - share, (order, len(points), 1))
        points = np.concatenate([share * points, apex], axis=2).reshape(-1, power + 2)
        weights = np.outer(factors / factors.sum(), weights).ravel()
    return points, weights


def _measures(corners):
    edges = corners[:, 1:] - corners[:, :1]
    gram = np.linalg.det(edges @ edges.swapaxes(1, 2))
    return np.sqrt(gram) / scipy.special.factorial(edges.shape[1])


def energy(sketch, corners, discrete, order):
    """Return the broken norm of u - discrete. ``discrete(cells, points)`` has value and slopes."""

    def integrate(simplices, density):
        nodes, weights = _simplex_rule(simplices.shape[1] - 1, order)
        at = Values(nodes @ simplices)
        values = density(at) * (2 * np.pi * at.points[..., 0] if sketch.revolved else 1)
        return values @ weights @ _measures(simplices)

    def within(part, points):
        return ((part.low - 1e-11 < points) & (points < part.high + 1e-11)).all(axis=-1)

    def in_block(block, at):
        value, *slopes = discrete(cells[block], at.points)
        error = [at(exact) - slope for exact, slope in zip(sketch.gradient(block.u), slopes)]
        if isinstance(block.k, list):
            flux = [dot(map(at, row), error) for row in block.k]
        else:
            flux = [at(block.k) * part for part in error]
        return dot(flux, error) + at(sketch.reaction) * (at(block.u) - value) ** 2

    def facets(face, block):
        on = within(face, corners[cells[block]])
        rows = np.flatnonzero(on.sum(axis=1) == sketch.dim)
        flat = corners[cells[block][rows]][on[rows]].reshape(-1, sketch.dim, sketch.dim)
        ranks = np.lexsort(np.round(flat.mean(axis=1), 10).T)
        return cells[block][rows][ranks], flat[ranks]

    def on_face(face, at):
        errors = (at(b.u) - discrete(facets(face, b)[0], at.points)[0] for b in face.blocks)
        flow = face.outward * sketch.velocity[face.axis] / 2 if sketch.velocity else 0
        return at(face.coefficient + flow) * functools.reduce(np.subtract, errors) ** 2

    centres = corners.mean(axis=1)
    cells = {block: np.flatnonzero(within(block, centres)) for block in sketch.blocks}
    total = sum(integrate(corners[cells[b]], functools.partial(in_block, b)) for b in cells)
    for face in sketch.faces:
        if face.kind in ("neumann", "convection", "robin", "contact"):
            total += integrate(facets(face, face.blocks[0])[1], functools.partial(on_face, face))
    return np.sqrt(max(total, 0))
