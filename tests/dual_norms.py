"""Dual norms on stars by dense solves of high degree, which share no code with the product."""

import itertools
import math

import basix
import numpy as np


def gauss(dim, degree):
    """Barycentric points, and weights that sum to 1."""
    name = ("interval", "triangle", "tetrahedron")[dim - 1]
    points, weights = basix.make_quadrature(basix.CellType[name], degree)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


def measure(corners):
    edges = corners[1:] - corners[0]
    return np.sqrt(np.linalg.det(edges @ edges.T)) / math.factorial(len(edges))


def bernstein(hats, powers):
    """The basis (point, function), and its barycentric derivatives (vertex, point, function)."""
    scale = [math.factorial(sum(p)) / math.prod(map(math.factorial, p)) for p in powers]
    lowered = np.maximum(powers - np.eye(hats.shape[1], dtype=int)[:, None], 0)
    slopes = (hats[:, None] ** lowered[:, None]).prod(axis=3) * powers.T[:, None]
    return scale * (hats[:, None] ** powers).prod(axis=2), scale * slopes


def star_norm(cells, apex, kappa, in_cell, on_side=None, degree=8, diffusion=1, held=None):
    """The dual norm, from below, over the functions that vanish opposite the point ``apex``.

    ``in_cell(number, hats)`` is the density in one of the ``cells``, which are given by their
    corners. ``on_side(number, vertex, hats)`` is its share of that on the facet opposite a vertex.
    ``held(points)`` flags a boundary on which the functions vanish too.
    """
    dim = len(apex)
    every = itertools.product(range(degree + 1), repeat=dim + 1)
    every = np.array([p for p in every if sum(p) == degree])
    (hats, weights), (on_facet, facet_weights) = (gauss(n, 2 * degree + 4) for n in (dim, dim - 1))
    numbers, blocks = {}, []
    for number, corners in enumerate(cells):
        (at,) = np.nonzero((corners == apex).all(axis=1))
        if len(at) == 0:
            continue
        powers = every[every[:, at[0]] > 0]
        if held:
            powers = powers[~held(powers @ corners / degree)]
        keys = np.rint(1e6 * np.e * (powers @ corners)).tolist()
        rows = [numbers.setdefault(tuple(key), len(numbers)) for key in keys]
        values, slopes = bernstein(hats, powers)
        gradients = np.linalg.inv(np.column_stack([np.ones(dim + 1), corners]))[1:]
        weight = weights * measure(corners)
        matrix = sum(diffusion * (g.T * weight) @ g for g in np.tensordot(gradients, slopes, 1))
        load = (weight * in_cell(number, hats)) @ values
        for vertex in range(dim + 1) if on_side else ():
            points = np.insert(on_facet, vertex, 0, axis=1)
            area = measure(np.delete(corners, vertex, axis=0))
            density = area * facet_weights * on_side(number, vertex, points)
            load += density @ bernstein(points, powers)[0]
        blocks.append((rows, matrix + kappa**2 * (values.T * weight) @ values, load))
    matrix, load = np.zeros((len(numbers),) * 2), np.zeros(len(numbers))
    for rows, block, part in blocks:
        matrix[np.ix_(rows, rows)] += block
        load[rows] += part
    return np.sqrt(load @ np.linalg.solve(matrix, load))
