"""Helpers for the tests of the enclosures: enclose a formula, and compare with the oracle."""

import basix.ufl
import numpy as np
import oracle
import ufl

import dgapost
from dgapost.enclosure.pieces import UNSET
from dgapost.enclosure.simplices import Simplices
from dgapost.enclosure.subdivision import Aim, subdivide
from dgapost.enclosure.taylor import Code
from dgapost.enclosure.trace import Tracer
from dgapost.problem.model import Model

X = ufl.SpatialCoordinate(ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,))))


def traced(*formulas, axis=None):
    """Return a tape and the slots of some texts or trees, or of their derivatives."""
    tracer, slots = Tracer({}), []
    for formula in formulas:
        tree = oracle.parse(formula) if isinstance(formula, str) else formula
        slots += tracer(oracle.to_ufl(tree, X))
    if axis is not None:
        slots = [tracer.tape.derivative(slot, {axis: tracer.tape.one}) for slot in slots]
    return tracer.tape, slots


def run(code, corners):
    """Enclose on simplices (simplex, corner, axis), of which no sign is known."""
    values = [corners[:, :, given.component[0]] for given in code.inputs]
    states = np.full((len(corners), code.signs), UNSET)
    return code.run(values, [np.abs(v).max(axis=1) for v in values], states)


def in_space(*corners):
    """Return one simplex, whose corners may leave out coordinates."""
    return np.array([[[*np.atleast_1d(c), 0, 0][:3] for c in corners]], float)


def random_simplices(rng, dim, count):
    """Tiny to large ones. Half have corners on a grid, where the formulas have poles and jumps."""
    size = 10 ** rng.choice([rng.uniform(-7, -2), *rng.uniform(-2, 0.7, 4)], (count, 1, 1))
    steps = rng.normal(size=(count, dim + 1, 3))
    corners = rng.normal(size=(count, 1, 3)) + size * steps
    steps = np.where(rng.random((count, 1, 1)) < 0.5, np.round(steps), np.abs(np.round(2 * steps)))
    steps[:, 0] = 0
    on_grid = rng.choice([0, 0, 0, 0.5, 1], (count, 1, 3)) + 2 ** np.round(np.log2(size)) * steps
    return np.where(rng.random((count, 1, 1)) < 0.5, corners, rng.permuted(on_grid, axis=0))


def excess(truth, barycentric, code, models):
    """Return how far a value lies outside one simplex's enclosure."""
    singular = int(models.singular) >> np.arange(code.dim + 1) & 1
    rest = models.rest[0] * barycentric[singular == 0].sum() ** models.exponent[0]
    polynomial = code.monomials.table(barycentric[None])[0] @ models.polynomial[0]
    return max(models.low[0] - truth, truth - models.high[0], abs(truth - polynomial) - rest)


def round_off(function, point, corners, truth):
    """Return how much a value changes if the coordinates do by some hundred units of round-off."""
    change = 0
    for axis, reach in enumerate(np.abs(corners).max(axis=0)):
        for step in (-1e-13 * reach, 1e-13 * reach):
            moved = [c + step * (i == axis) for i, c in enumerate(point)]
            change += abs(float(function(moved)) - truth)
    return change


def check(tree, corners, order, rng, axis=None, points=3, floor=1e-11):
    """Compare enclosures with the oracle. Return how many values met a finite one."""

    def function(point):
        return oracle.value(tree, point) if axis is None else oracle.slope(tree, point, axis)

    code = Code(*traced(tree, axis=axis), corners.shape[1] - 1, order)
    found, compared = run(code, corners), 0
    for i, simplex in enumerate(corners):
        models = found[i]
        assert not np.isnan([models.rest, models.low, models.high]).any(), (tree, simplex)
        if models.low[0] == -np.inf and models.high[0] == models.rest[0] == np.inf:
            continue
        for barycentric in oracle.sample_points(rng, code.dim, points):
            point = oracle.point_of(barycentric, simplex)
            try:
                truth = float(function(point))
                miss = excess(truth, barycentric, code, models)
                miss -= floor + 1e-12 * (abs(truth) + np.abs(models.polynomial).sum())
                if not miss <= 0:
                    miss -= round_off(function, point, simplex, truth)
                    if axis is None:  # As in acos(tanh(20)).
                        miss -= 10 * abs(oracle.rounded_value(tree, point) - truth)
            except oracle.NoValueError:
                continue
            assert miss <= 0, (tree, axis, order, simplex.tolist(), barycentric, truth, models)
            compared += 1
    return compared


def unit_cells(dim, cells):
    """Return the cells of the unit interval, square or cube."""
    domain = dgapost.shape(("unit_interval", "unit_square", "unit_cube")[dim - 1], cells)
    return Simplices.of_cells(Model(dgapost.Problem(), domain).bind(domain), {})


def subdivided(formula, dim, cells=2, order=3, tolerance=1e-4, power=1):
    """Return those, a code, and its leaves on them."""
    simplices, code = unit_cells(dim, cells), Code(*traced(formula), dim, order)
    return simplices, code, subdivide(simplices, code, Aim(tolerance, power))
