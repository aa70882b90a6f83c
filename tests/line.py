"""Problems on (0, 1), solved to eight digits by NumPy code that shares nothing with dgapost."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.polynomial import legendre
from scipy.sparse.linalg import spsolve

DEGREE = 10
NAMES = {name: getattr(np, name) for name in ("sin", "cos", "exp", "sqrt", "where", "pi")}


def evaluate(formula, x):
    """Return a number's or a formula's values at some points."""
    return eval(str(formula).replace("^", "**"), NAMES | {"x": x}) + 0 * x


@dataclass(frozen=True)
class Statement:
    """-(K u')' + b u' + c u = f. An end is a Dirichlet value, or a Robin pair (alpha, g).

    The data are smooth between the vertices of the equal ``cells`` and the ``jumps``.
    """

    K: str | float = 1
    b: str | float = 0
    c: str | float = 0
    f: str | float = 0
    left: float | tuple = 0
    right: float | tuple = 0
    cells: int = 1
    jumps: tuple = ()


def _grid(statement):
    """Return nodes that are graded towards each point where the solution may have a layer."""
    breaks = np.union1d(np.linspace(0, 1, statement.cells + 1), statement.jumps)
    # Finer nodes than a layer needs would only add round-off.
    steps = 0.1 * 0.3 ** np.arange(14, 0, -1)
    steps = steps[steps > evaluate(statement.K, breaks).min() / 10]
    half = np.concatenate([[0], steps, np.linspace(0.1, 0.4, 4)])
    shares = np.concatenate([half, [0.5], 1 - half[:0:-1]])
    return np.append(breaks[:-1, None] + np.diff(breaks)[:, None] * shares, 1)


def _basis(nodes):
    """Return points, weights, and the values and slopes there of hats and Lobatto bubbles.

    The last two points are 0 and 1, and have no weight.
    """
    xi, weights = legendre.leggauss(2 * DEGREE)
    h, count = np.diff(nodes)[:, None], len(nodes) - 1
    bubbles = [legendre.Legendre.basis(n).integ(lbnd=-1) for n in range(1, DEGREE)]
    shapes = [legendre.Legendre([0.5, -0.5]), *bubbles, legendre.Legendre([0.5, 0.5])]
    rows = np.arange(count * len(xi) + 2)
    columns = np.repeat(DEGREE * np.arange(count), len(xi))[:, None] + np.arange(DEGREE + 1)
    columns = np.vstack([columns, columns[0], columns[-1]])

    def table(values, ends):
        entries = np.vstack([values.reshape(-1, DEGREE + 1), ends]).ravel()
        return scipy.sparse.csr_array((entries, (np.repeat(rows, DEGREE + 1), columns.ravel())))

    values = np.array([shape(xi) for shape in shapes]).T * np.ones((count, 1, 1))
    slopes = np.array([shape.deriv()(xi) for shape in shapes]).T * 2 / h[:, :, None]
    ends = np.eye(DEGREE + 1)[[0, -1]]
    x = np.append(nodes[:-1, None] + h * (xi + 1) / 2, [0, 1])
    return x, np.append(h * weights / 2, [0, 0]), table(values, ends), table(slopes, 0 * ends)


class Line:
    """A function is an array (value or slope, point). A functional is a vector of its loads."""

    def __init__(self, statement):
        self.x, self.dx, self._values, self._slopes = _basis(_grid(statement))
        self.K, self.c, self.f = (self.of(getattr(statement, name))[0] for name in "Kcf")
        self.b, divergence = self.of(statement.b)
        self.mu = self.c - divergence / 2
        self.alpha, self.g, self.omega = np.zeros((3, len(self.x)))
        self._held = {}
        ends = (statement.left, -2, -1, 0), (statement.right, -1, 1, self._values.shape[1] - 1)
        for end, point, normal, unknown in ends:
            if isinstance(end, tuple):
                self.alpha[point], self.g[point] = (evaluate(v, self.x[point]) for v in end)
                self.omega[point] = self.alpha[point] + normal * self.b[point] / 2
            else:
                self._held[unknown] = end
        self._free = np.setdiff1d(np.arange(self._values.shape[1]), list(self._held))
        self._diffusion = self._matrix(self._slopes, self.dx * self.K, self._slopes)
        self._mass = self._matrix(self._values, self.dx * self.mu + self.omega, self._values)

    @staticmethod
    def _matrix(tests, weights, trials):
        return tests.T @ scipy.sparse.diags_array(weights) @ trials

    def _solve(self, matrix, loads):
        return spsolve(matrix.tocsr()[self._free][:, self._free].tocsc(), loads[self._free])

    def of(self, formula):
        """Return a formula as a function. The slope comes from a step along the imaginary axis."""
        values = evaluate(formula, self.x + 1e-30j)
        return np.array([values.real, values.imag * 1e30])

    def energy(self, v):
        """Return |||v|||."""
        return np.sqrt(
            self.dx @ (self.K * v[1] ** 2 + self.mu * v[0] ** 2) + self.omega @ v[0] ** 2
        )

    def functional(self, density=0, flux=0, at_ends=0):
        """Return v -> (density, v) + (flux, v') + at_ends . v."""
        return self._values.T @ (self.dx * density + at_ends) + self._slopes.T @ (self.dx * flux)

    def residual(self, u, s):
        """Return the load less the form's symmetric part at u and its skew part at s."""
        density = self.f - self.mu * u[0] - self.b * s[1] - (self.c - self.mu) * s[0]
        at_ends = self.g - self.omega * u[0] - (self.alpha - self.omega) * s[0]
        return self.functional(density, -self.K * u[1], at_ends)

    def dual_norm(self, functional):
        """Return its supremum over the functions of energy 1 that are 0 at the Dirichlet ends."""
        representer = self._solve(self._diffusion + self._mass, functional)
        return np.sqrt(representer @ functional[self._free])

    def solution(self):
        """Return the exact solution."""
        matrix = self._diffusion + self._matrix(self._values, self.dx * self.b, self._slopes)
        matrix += self._matrix(self._values, self.dx * self.c + self.alpha, self._values)
        u = np.zeros(matrix.shape[0])
        u[list(self._held)] = list(self._held.values())
        u[self._free] = self._solve(matrix, self.functional(self.f, 0, self.g) - matrix @ u)
        return np.array([self._values @ u, self._slopes @ u])
