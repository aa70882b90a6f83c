"""The constants of a cell and its facets, against dense eigenproblems on polynomials."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import dgapost
from dgapost import Dirichlet, Neumann, Problem
from dgapost.bounds.cutoffs import Cutoffs, sobolev_factor
from dgapost.bounds.premises.datum import POLE_POWER
from dgapost.bounds.premises.model import EnclosedModel
from dgapost.problem.model import Model

SHAPES = "unit_interval", "unit_square", "unit_cube"
KINDS = basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron
DEGREES = 24, 10, 6
ROUND_OFF = 1 + 1e-9


def bound(problem, domain):
    level = EnclosedModel(Model(problem, domain), 1, None).bind(domain)
    return level, Cutoffs(level.layout, level.premises)


def box(dim, n=1):
    return dgapost.shape(SHAPES[dim - 1], n, comm=MPI.COMM_SELF)


class Polynomials:
    """The matrices of an orthogonal basis on a simplex. Its first function is the constant.

    Attributes:
        volume: The simplex's.
        mass: Of (v, w).
        stiffness: Of (K grad v, grad w), where K is a function of x.
        weighted_mass: Of (K v, w).
        mean: The mean of each function.
    """

    def __init__(self, corners, diffusion=lambda x: 1):
        self._corners, self._dim = corners, len(corners) - 1
        self._kind, self._degree = KINDS[self._dim - 1], DEGREES[self._dim - 1]
        points, weights = basix.make_quadrature(self._kind, 2 * self._degree + 1)
        jacobian, table = corners[1:] - corners[0], self._table(points)
        weights = weights * abs(np.linalg.det(jacobian))
        gradients = np.einsum("ia,anp->inp", np.linalg.inv(jacobian), table[1:])
        self._x, self._weighted = corners[0] + points @ jacobian, table[0] * weights
        weighted = weights * diffusion(self._x[:, 0])
        self.volume, self.mass = weights.sum(), table[0] * weights @ table[0].T
        self.stiffness = sum(g * weighted @ g.T for g in gradients)
        self.weighted_mass = table[0] * weighted @ table[0].T
        self.mean = table[0] @ weights / self.volume

    def _table(self, points):
        arguments = self._kind, basix.PolysetType.standard, self._degree, 1
        return basix.polynomials.tabulate_polynomial_set(*arguments, np.ascontiguousarray(points))

    def moments(self, function):
        """Return the integral of each function times this one of the points."""
        return self._weighted @ function(self._x)

    def on_facet(self, vertices):
        """Return a facet's area, each function's mean there, and the matrix of (v, w)_F."""
        reference, edges = basix.geometry(self._kind)[vertices], np.diff(self._corners[vertices].T)
        points, shares = np.zeros((1, 0)), np.ones(1)
        if self._dim > 1:
            points, shares = basix.make_quadrature(KINDS[self._dim - 2], 2 * self._degree)
        weights = shares * np.sqrt(np.linalg.det(edges.T @ edges))
        values = self._table(reference[0] + points @ (reference[1:] - reference[0]))[0]
        return weights.sum(), values @ weights / weights.sum(), values * weights @ values.T


def largest_ratio(above, below):
    """Return the root of the maximum of (v above v) / (v below v), and the v that has it."""
    values, vectors = scipy.linalg.eigh(above, below)
    return np.sqrt(values[-1]), vectors[:, -1]


def dual_norm(functional, energy):
    return np.sqrt(functional @ np.linalg.solve(energy, functional))


def without_mean(matrix):
    return matrix[1:, 1:]


@pytest.mark.parametrize("mu", [0, 1e4])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_poincare_constant(dim, mu):
    level, cutoffs = bound(Problem(diffusion=3, reaction=mu), box(dim, 2))
    cell = Polynomials(level.layout.corners[0])
    true, _ = largest_ratio(*map(without_mean, (cell.mass, cell.stiffness * 3 + mu * cell.mass)))
    assert true <= ROUND_OFF * cutoffs.cell[0] < 2 * true


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("mu", [0, 30, 3000])
def test_the_trace_constant(dim, mu):
    level, cutoffs = bound(Problem(diffusion=3, reaction=mu), box(dim))
    cell = Polynomials(level.layout.corners[0])
    energy = cell.stiffness * 3 + mu * cell.mass
    for facet, vertices in enumerate(level.cell.facets):
        on_facet = cell.on_facet(vertices)[2]
        true, _ = largest_ratio(without_mean(on_facet), without_mean(energy))
        assert true <= ROUND_OFF * cutoffs.trace(np.array([facet]))[0] < 3 * true


def test_the_reaction_gives_a_trace_constant_that_covers_the_mean_too():
    level, cutoffs = bound(Problem(reaction=9), box(1))
    cell = Polynomials(level.layout.corners[0])
    true, _ = largest_ratio(cell.on_facet([0])[2], cell.stiffness + 9 * cell.mass)
    assert true <= cutoffs.trace(np.array([0]))[0]


def test_the_trace_constant_covers_both_terms_of_the_trace_identity():
    """On (0, 1), v(1)^2 = |v|^2 + 2 (x v, v'), which is at most |v|^2 + 2 |v| |v'|."""
    level, cutoffs = bound(Problem(), box(1))
    cell = Polynomials(level.layout.corners[0])
    norm, _ = largest_ratio(without_mean(cell.mass), without_mean(cell.stiffness))
    assert norm**2 + 2 * norm <= cutoffs.trace(np.array([0]))[0] ** 2


@pytest.mark.parametrize(("dim", "mu"), [(1, 0), (1, 1e4), (2, 0), (2, 1e4), (3, 0)])
def test_the_constant_for_the_jump_of_the_means(dim, mu):
    """|F|^(1/2) |v_T - v_T'| is at most m_F (|||v|||_T + |||v|||_T'), whichever cell is weaker."""
    stiffness = "where(x < 0.5, 1, 1e-3)"
    problem = Problem(diffusion=stiffness, reaction=f"{mu} * {stiffness}")
    level, cutoffs = bound(problem, box(dim, 2))
    layout, sides = level.layout, np.arange(level.layout.neighbours.size)
    side = sides[(layout.side_corners(sides)[:, :, 0] == 0.5).all(axis=1)][0]
    pair, true = np.array([side, layout.twin[side]]), 0
    for number, facet in zip(*layout.split(pair)):
        cell, weight = Polynomials(layout.corners[number]), level.premises.diffusion.least[number]
        area, mean, _ = cell.on_facet(level.cell.facets[facet])
        # v is 0 on the other cell, so its mean on the facet is 0.
        allowed = scipy.linalg.null_space(mean[None])
        energy = weight * allowed.T @ (cell.stiffness + mu * cell.mass) @ allowed
        true = max(true, np.sqrt(area) * dual_norm(cell.mean @ allowed, energy))
    assert (true <= cutoffs.facet(pair)).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_resistance_of_a_side(dim):
    """The flux 1 through a facet acts on v as its mean there less that on the cell."""
    level, cutoffs = bound(Problem(diffusion=0.01), box(dim, 2))
    cell = Polynomials(level.layout.corners[0])
    for facet, vertices in enumerate(level.cell.facets):
        true = dual_norm(cell.on_facet(vertices)[1][1:], 0.01 * without_mean(cell.stiffness))
        assert true <= cutoffs.resistance()[0, facet] < 4 * true


@pytest.mark.parametrize(
    ("diffusion", "reaction"),
    [("1", "0"), ("1e-4 + x^2", "0"), ("1e-6", "1e-2 + x^2")],
    ids=["constant", "diffusion", "reaction"],
)
def test_the_poincare_constant_of_a_cell_with_hanging_nodes(diffusion, reaction):
    """It holds on the coarse cell, so each of the parts must have it."""
    domain = dgapost.refine(box(2, 1), [0], hanging=True)
    level, cutoffs = bound(Problem(diffusion=diffusion, reaction=reaction), domain)
    layout, premises = level.layout, level.premises
    whole = np.argmax(np.bincount(layout.coarse))
    parts, cell = layout.coarse == whole, Polynomials(layout.coarse_corners[whole])
    energy = premises.diffusion.least[parts].min() * cell.stiffness
    energy += premises.reaction.least[parts].min() * cell.mass
    true, _ = largest_ratio(without_mean(cell.mass), without_mean(energy))
    assert parts.sum() > 1
    assert (true <= ROUND_OFF * cutoffs.coarse[parts]).all()


@pytest.mark.parametrize(("dim", "part_dim"), POLE_POWER)
def test_the_constant_at_a_pole_is_the_integral_along_the_rays(dim, part_dim):
    """The L^q mean of A_tau lies between its maximum and its rms, by Hoelder's inequality."""
    inverse_q = 1 - 1 / POLE_POWER[dim, part_dim]

    def mean(tau):
        largest, rms = tau ** (-dim / 2), np.sqrt((2 * tau) ** part_dim / tau**dim)
        return largest ** (1 - 2 * inverse_q) * rms ** (2 * inverse_q)

    true = scipy.integrate.quad(mean, 0, 1)[0]
    assert sobolev_factor(dim, part_dim) == pytest.approx(true, rel=1e-6)


def test_a_point_load_is_a_pole():
    level, cutoffs = bound(Problem(diffusion=0.01), box(1, 100))
    cell = Polynomials(level.layout.corners[0])
    true = dual_norm(cell.on_facet([0])[1][1:], 0.01 * without_mean(cell.stiffness))
    assert true < cutoffs.pole(1 / level.layout.volume)[0] < 4 * true


def on_axis(reaction=0):
    boundary = {"left": Neumann(0), "right": Dirichlet(0)}
    level, cutoffs = bound(Problem(diffusion="x", reaction=reaction, boundary=boundary), box(1))
    return level, cutoffs, Polynomials(level.layout.corners[0], lambda x: x)


def test_a_density_on_the_axis_is_measured_by_its_maximum():
    """A narrow density at the axis acts more than Poincare's constant for kappa = 1/4 allows."""
    level, cutoffs, cell = on_axis()
    energy, one = without_mean(cell.stiffness), np.ones(1)
    axis = list(level.layout.corners[0, :, 0]).index(0)
    # The polynomial with the norm 1 that is largest at the axis.
    at_axis = cell.on_facet([axis])[1]
    peak = np.linalg.solve(cell.mass, at_axis) / dual_norm(at_axis, cell.mass)
    largest = peak @ at_axis * one
    assert dual_norm((cell.mass @ peak)[1:], energy) <= cutoffs.function(one, largest)[0]
    assert cutoffs.function(one, largest) <= ROUND_OFF * cutoffs.polynomial(one, DEGREES[0])
    assert cutoffs.function(0 * one, one) == level.premises.axis.in_cell


def test_the_resistance_on_the_axis():
    level, cutoffs, cell = on_axis()
    outer = list(level.layout.corners[0, :, 0]).index(1)
    true = dual_norm(cell.on_facet([outer])[1][1:], without_mean(cell.stiffness))
    assert true <= cutoffs.resistance()[0, level.cell.facets[:, 0] == outer]
