"""K on a cell with a polynomial map, against its values at the points of a fine rule."""

import functools
from types import SimpleNamespace

import basix
import numpy as np
import pytest

from dgapost.enclosure import polynomials
from dgapost.enclosure.mapped import Factor, enclose_mapped, upper
from dgapost.enclosure.projection import Sizes
from dgapost.enclosure.roots import square_root

SLACK = 1 + 1e-9
TENSOR = np.array([[3, 1, 0.2], [1, 2, -0.1], [0.2, -0.1, 0.05]])
SHEAR = np.array([[1, 0.4, 0], [-0.3, 1, 0.2], [0.1, 0, 0.8]])


def stretched(factor):
    """Return J for a map that stretches one direction by a function of the place."""
    return lambda x: SHEAR * np.column_stack([factor(*x.T), np.ones((len(x), 2))])[:, None]


def twisted(x):
    return np.eye(3) + np.tensordot(x, np.random.default_rng(1).uniform(-0.3, 0.3, (3, 3, 3)), 1)


MAPS = {
    "mild": (1, stretched(lambda x, y, z: 1 + 0.9 * x)),
    "twisted": (1, twisted),
    "thin at a vertex": (1, stretched(lambda x, y, z: 0.01 + x + y + z)),
    "thin at an edge": (1, stretched(lambda x, y, z: 0.005 + x + y)),
    "thin inside": (2, stretched(lambda x, y, z: 0.02 + (x - 0.3) ** 2)),
}


def varying(x, tensor):
    """Return a K that is a formula, as (point, row, column)."""
    scalar = np.exp(0.5 * x[:, 0] - x[:, 2])[:, None, None]
    return scalar * np.eye(3) + tensor * (1 + x[:, 1, None, None]) * TENSOR


def factor_of(tensor):
    """Return the linear interpolant of that K, with what samples tell of the rest."""
    x, weights = basix.make_quadrature(basix.CellType.tetrahedron, 30)
    x = np.vstack([np.eye(4)[:, 1:], x])
    true = varying(x, tensor)
    miss = true - np.tensordot(np.column_stack([1 - x.sum(axis=1), x]), true[:4], 1)
    miss = np.linalg.norm(miss, 2, axis=(1, 2))
    sizes = Sizes(1.01 * miss.max(keepdims=True), np.sqrt([6 * weights @ miss[4:] ** 2]))
    values = true[:4, *np.transpose(upper(3))].T[: 6 if tensor else 1, :, None]
    spectrum = np.linalg.eigvalsh(true).ravel()
    return Factor(values, 1, sizes, spectrum.min(keepdims=True), spectrum.max(keepdims=True))


def enclosed(own, jacobian, diffusion, degree, factor=None):
    values = jacobian(polynomials.nodes(3, own)[:, 1:]).transpose(1, 2, 0)
    factor = factor or Factor.one(1)
    return enclose_mapped(values[..., None], own, diffusion[..., None], factor, degree)[0]


@functools.cache
def measured(name, tensor, degree):
    """Return the bounds, and the truths at the points of a rule and at the vertices."""
    name, formula, _ = name.partition(", formula")
    own, jacobian = MAPS[name]
    diffusion = np.eye(3) if formula else TENSOR if tensor else 7 * np.eye(3)
    bounds = enclosed(own, jacobian, diffusion, degree, formula and factor_of(tensor))
    x, weights = basix.make_quadrature(basix.CellType.tetrahedron, 60)
    x = np.vstack([x, np.eye(4)[:, 1:]])
    weights = np.append(6 * weights, np.zeros(4))
    diffusion = varying(x, tensor) if formula else diffusion
    determinant = np.linalg.det(jacobian(x))
    inverse = np.linalg.inv(jacobian(x))
    true = determinant[:, None, None] * inverse @ diffusion @ inverse.swapaxes(1, 2)
    basis = polynomials.orthonormal(np.column_stack([1 - x.sum(axis=1), x]), degree)
    rows, columns = np.transpose(upper(3))
    miss = true.copy()
    miss[:, columns, rows] = miss[:, rows, columns] = (
        true[:, rows, columns] - basis @ bounds.coefficients.T
    )
    truths = {"determinant": determinant, "matrix": true, "miss": miss, "basis": basis}
    return bounds, SimpleNamespace(weights=weights, entries=miss[:, rows, columns], **truths)


NAMES = [*MAPS, "twisted, formula", "thin at a vertex, formula"]
EVERY = [(name, *rest) for name in NAMES for rest in ((False, 3), (True, 4))]


@pytest.mark.parametrize(("name", "tensor", "degree"), EVERY)
def test_the_eigenvalues_and_the_determinant(name, tensor, degree):
    bounds, true = measured(name, tensor, degree)
    spectrum = np.linalg.eigvalsh(true.matrix)
    assert spectrum.min() / 10 < bounds.least <= SLACK * spectrum.min()
    assert spectrum.max() <= SLACK * bounds.greatest < 10 * spectrum.max()
    assert true.determinant.min() / 2 < bounds.determinant <= SLACK * true.determinant.min()


@pytest.mark.parametrize(("name", "tensor", "degree"), EVERY)
def test_what_the_approximant_misses(name, tensor, degree):
    bounds, true = measured(name, tensor, degree)
    size = np.linalg.norm(true.miss, 2, axis=(1, 2))
    relative = np.linalg.solve(np.linalg.cholesky(true.matrix), true.miss)
    relative = np.linalg.norm(relative, 2, axis=(1, 2))
    assert size.max() <= bounds.largest_miss
    assert true.weights @ size <= bounds.mean_miss
    assert relative.max() <= bounds.largest_relative_miss
    assert np.sqrt(true.weights @ relative**2) <= bounds.relative_miss
    e = bounds.deviation
    assert (np.abs(true.entries).max(axis=0) <= e.largest + 1e-12).all()
    assert (np.sqrt(true.weights @ true.entries**2) <= e.rms + 1e-12).all()
    assert (true.weights @ np.abs(true.entries) <= e.mean + 1e-12).all()


@pytest.mark.parametrize(("name", "tensor", "degree"), EVERY)
def test_only_the_loose_part_has_moments(name, tensor, degree):
    bounds, true = measured(name, tensor, degree)
    e = bounds.deviation
    low = true.basis[:, : polynomials.count(3, int(e.degree[0]))]
    moments = (low.T * true.weights) @ true.entries
    assert (np.linalg.norm(moments, axis=0) <= e.loose_rms + 1e-12).all()
    assert (np.abs(moments[0]) <= e.loose_mean + 1e-12).all()
    beyond = true.entries - low @ moments
    assert (np.sqrt(true.weights @ beyond**2) <= e.tail + e.loose_rms + 1e-12).all()


def test_an_approximant_that_is_not_definite_is_drawn_to_its_mean():
    bounds, true = measured("thin at an edge", False, 3)
    assert not bounds.deviation.degree.any()
    assert np.linalg.eigvalsh(true.matrix - true.miss)[true.weights > 0].min() > 0


def test_a_mild_cell_converges_with_the_degree():
    misses = [enclosed(1, twisted, TENSOR, degree).mean_miss for degree in (2, 4, 6)]
    assert misses[2] < misses[1] / 10 < misses[0] / 100


@pytest.mark.parametrize(("least", "proven"), [(1e-4, True), (0, False), (-1e-4, False)])
def test_a_fold_between_the_nodes_is_seen(least, proven):
    jacobian = stretched(lambda x, y, z: least + (x - 0.31) ** 2 + (y - 0.2) ** 2 + (z - 0.1) ** 2)
    bounds = enclosed(2, jacobian, np.eye(3), 3)
    assert (bounds.least > 0) == proven
    assert np.isfinite(bounds.coefficients).all()


def test_a_cell_has_the_same_bounds_among_others():
    nodes = polynomials.nodes(3, 1)[:, 1:]
    maps = [jacobian for own, jacobian in MAPS.values() if own == 1] * 3
    values = np.array([jacobian(nodes) for jacobian in maps]).transpose(2, 3, 1, 0)
    constant = TENSOR[..., None] * np.ones(len(maps))
    together = enclose_mapped(values, 1, constant, Factor.one(len(maps)), 6)
    for row, jacobian in enumerate(maps[:4]):
        alone = enclosed(1, jacobian, TENSOR, 6)
        assert together.coefficients[row + 8] == pytest.approx(alone.coefficients, abs=1e-10)
        assert together.relative_miss[row + 8] == pytest.approx(alone.relative_miss, rel=1e-6)


@pytest.mark.parametrize("degree", [2, 7])
@pytest.mark.parametrize("least", [4, 1e-2, 1e-6, 0])
def test_the_root_of_a_polynomial(least, degree):
    def square(x):
        return least + (x[:, 1] - 0.3) ** 2 + (x[:, 2] - 0.2) ** 4

    values, (rest,) = square_root(square(polynomials.nodes(2, 4))[:, None], 2, 4, degree)
    x = polynomials.nodes(2, 25)
    p = polynomials.between_nodes(2, degree, 25) @ values[:, 0]
    assert np.abs(np.sqrt(square(x)) - p).max() <= rest
    assert rest < 1e-4 or (least, degree) != (4, 7)
