"""Norms of the error of a DOLFINx function, dual ones too, by NumPy and SciPy on one rank.

Nothing here is shared with dgapost, which only supplies the statement and the mesh. A supremum over
V is taken over the continuous elements of a high degree, and so approximated from below. Arrays
of values are (cell or side, point, ...).
"""

from functools import cached_property

import basix
import dolfinx
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from dgapost import Dirichlet, Robin

NAMES = {name: getattr(np, name) for name in ("sin", "cos", "exp", "tanh", "sqrt", "where", "pi")}


def dot(a, b):
    return np.einsum("...i,...i->...", a, b)


def function_of(domain, degree, values):
    """Return the discontinuous function with ``values(x, centre of the cell)`` at its nodes."""
    space = dolfinx.fem.functionspace(domain.mesh, ("DG", degree))
    x = space.tabulate_dof_coordinates()[space.dofmap.list]
    u = dolfinx.fem.Function(space)
    u.x.array[space.dofmap.list] = values(x.T, x.mean(axis=1).T[:, None]).T
    return u


class Places:
    """Quadrature points ``x`` with ``weights``, in ``cells`` or on one side of each."""

    def __init__(self, cells, x, weights):
        self.cells, self.x, self.weights = cells, x, weights

    def integral(self, values):
        return (self.weights * values).sum(axis=1)

    def norm(self, values):
        return np.sqrt(self.integral(values**2))


class Norms:
    """Those of e = u - u_h. Without an exact solution, u is solved for in the fine space."""

    def __init__(self, problem, domain, u_h, degree=None, quadrature=None):
        self.problem, self.domain, self.u_h = problem, domain, u_h
        mesh, self.dim = domain.mesh, domain.mesh.topology.dim
        degree = degree or (16, 7, 5)[self.dim - 1]
        self.space = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
        self.corners = mesh.geometry.x[mesh.geometry.dofmaps[0], : self.dim]
        self.inverse = np.linalg.inv(self.corners[:, 1:] - self.corners[:, :1])
        self.h = np.linalg.norm(self.corners[:, None] - self.corners[:, :, None], axis=3).max(
            (1, 2)
        )
        quadrature = quadrature or 2 * degree + 2
        points, weights = self._rule(self.dim, quadrature)
        self.volume = 1 / np.abs(np.linalg.det(self.inverse)) / np.prod(range(1, self.dim + 1))
        cells = np.arange(len(self.corners))
        self.inside = Places(cells, points @ self.corners, np.outer(self.volume, weights))
        self._reference_points = points[:, 1:]
        self._find_sides(*self._rule(self.dim - 1, quadrature))

    @staticmethod
    def _rule(dim, degree):
        if dim == 0:
            return np.ones((1, 1)), np.ones(1)
        cell = basix.CellType[("interval", "triangle", "tetrahedron")[dim - 1]]
        points, weights = basix.make_quadrature(cell, degree, basix.QuadratureType.gauss_jacobi)
        return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()

    def _find_sides(self, points, weights):
        """Number the sides of a cell by their opposite vertices."""
        mesh, dim, count = self.domain.mesh, self.dim, self.dim + 1
        others = np.array([np.delete(np.arange(count), i) for i in range(count)])
        cells = self.inside.cells.repeat(count)
        hats = np.concatenate([-self.inverse.sum(axis=2, keepdims=True), self.inverse], axis=2)
        hats = hats.swapaxes(1, 2).reshape(-1, dim)
        self.normal = (-hats / np.linalg.norm(hats, axis=1, keepdims=True))[:, None]
        self.area = dim * self.volume[cells] * np.linalg.norm(hats, axis=1)
        corners = self.corners[:, others].reshape(-1, dim, dim)
        self.sides = Places(cells, points @ corners, np.outer(self.area, weights))
        self.side_vertices = np.sort(mesh.geometry.dofmaps[0][:, others].reshape(-1, dim), axis=1)

        mesh.topology.create_connectivity(dim, dim - 1)
        facets = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, count)
        local = [1, 0] if dim == 1 else range(count)
        facets, numbers = facets[:, local].ravel(), np.arange(len(cells))
        self.interior = np.bincount(facets)[facets] == 2
        both = np.bincount(facets, numbers).astype(int)[facets]
        self.twin = np.where(self.interior, both - numbers, numbers)

        self.dirichlet, self._parts = ~self.interior, []
        self.alpha = np.zeros(self.sides.weights.shape)
        rest = ~self.interior
        for name in sorted(self.problem.boundary, key=lambda name: name == "default"):
            condition = self.problem.boundary[name]
            held = rest & (name == "default" or np.isin(facets, self.domain.facets(name)))
            rest, self.dirichlet[held] = rest & ~held, isinstance(condition, Dirichlet)
            if isinstance(condition, Robin):
                self.alpha[held] = self.datum(condition.coefficient, self.sides)[held]
            self._parts.append((condition, held))
        self.natural = ~self.interior & ~self.dirichlet
        closure = np.array(self.space.element.basix_element.entity_closure_dofs[dim - 1])[local]
        self._side_dofs = self.space.dofmap.list[:, closure].reshape(len(cells), -1)
        self.fixed = np.unique(self._side_dofs[self.dirichlet])

    def datum(self, given, at, shift=0):
        """Evaluate a number, a formula, a nested list of those, or a table by region."""
        if isinstance(given, dict):
            found = {region: self.datum(value, at, shift) for region, value in given.items()}
            values = 0 * sum(found.values())
            for region, value in found.items():
                held = np.isin(at.cells, self.domain.cells(region))
                values[held] = value[held]
            return values
        if np.ndim(given):
            return np.stack([self.datum(entry, at, shift) for entry in given], axis=2)
        x = at.x + shift
        names = NAMES | dict(self.problem.parameters) | dict(zip("xyz", np.moveaxis(x, 2, 0)))
        return eval(str(given).replace("^", "**"), names) + 0 * x[..., 0]

    def derivatives(self, given, at, shift=0):
        """Return them along a last axis, by complex steps."""
        steps = 1e-30j * np.eye(self.dim)
        return np.stack([self.datum(given, at, shift + s).imag * 1e30 for s in steps], axis=-1)

    def diffusion(self, at):
        values = self.datum(self.problem.diffusion, at)
        return values if values.ndim == 4 else values[..., None, None] * np.eye(self.dim)

    def velocity(self, at):
        return self.datum(self.problem.velocity or [0] * self.dim, at)

    @cached_property
    def divergence(self):
        velocity = self.problem.velocity or [0] * self.dim
        return np.einsum("cpii->cp", self.derivatives(velocity, self.inside))

    @cached_property
    def mu(self):
        return self.datum(self.problem.reaction, self.inside) - self.divergence / 2

    @cached_property
    def flow(self):
        """b . n on the sides."""
        return dot(self.velocity(self.sides), self.normal)

    @cached_property
    def omega(self):
        return (self.alpha + self.flow / 2) * self.natural[:, None]

    def _basis(self, space, at, shift=0):
        """Return the values (place, point, dof), and the gradients along one more axis."""
        inverse, element = self.inverse[at.cells], space.element.basix_element
        if at is self.inside and not np.any(shift):
            table = element.tabulate(1, self._reference_points)[:, None, ..., 0]
        else:
            points = (at.x + shift - self.corners[at.cells, :1]) @ inverse
            table = element.tabulate(1, points.reshape(-1, self.dim))
            table = table.reshape(self.dim + 1, *at.weights.shape, -1)
        values = np.broadcast_to(table[0], (*at.weights.shape, table.shape[-1]))
        return values, np.moveaxis(table[1:], 0, -1) @ inverse.swapaxes(1, 2)[:, None]

    def evaluate(self, u, at, shift=0):
        """Return the values and the gradient of a function, continued beyond each cell."""
        values, gradients = self._basis(u.function_space, at, shift)
        dofs = u.x.array[u.function_space.dofmap.list[at.cells]]
        return np.einsum("cpn,cn->cp", values, dofs), np.einsum("cpni,cn->cpi", gradients, dofs)

    def error(self, at, shift=0):
        """Return e and its gradient."""
        exact = self.problem.exact
        if exact is None:
            u = self.evaluate(self._solution, at, shift)
        else:
            u = self.datum(exact, at, shift), self.derivatives(exact, at, shift)
        return [one - other for one, other in zip(u, self.evaluate(self.u_h, at, shift))]

    @cached_property
    def _across(self):
        return Places(self.sides.cells[self.twin], self.sides.x, self.sides.weights)

    @cached_property
    def jump(self):
        """e less its value across the side, where that is 0 beyond Dirichlet ones."""
        own, other = (self.error(at)[0] for at in (self.sides, self._across))
        return (own - other * self.interior[:, None]) * ~self.natural[:, None]

    @cached_property
    def flux_jump(self):
        """The jump of K grad e . n on the interior sides."""
        own, other = (
            dot(self.diffusion(at), self.error(at)[1][:, :, None])
            for at in (self.sides, self._across)
        )
        return dot(own - other, self.normal) * self.interior[:, None]

    @cached_property
    def residual(self):
        """f less the operator of u_h, for a K that is constant on each cell."""
        at, (e, gradient) = self.inside, self.error(self.inside)
        ends = [[self.error(at, sign * s)[1] for s in 1e-5 * np.eye(self.dim)] for sign in (1, -1)]
        second = np.einsum("cpij,icpj->cp", self.diffusion(at), np.subtract(*ends)) / 2e-5
        return dot(self.velocity(at), gradient) + self.datum(self.problem.reaction, at) * e - second

    def by_cell(self, on_sides):
        return on_sides.reshape(-1, self.dim + 1).sum(axis=1)

    def energies(self, mu=None):
        """Return |||e|||_T^2. ``mu`` replaces the weight c - div b / 2."""
        e, gradient = self.error(self.inside)
        flux = dot(self.diffusion(self.inside), gradient[:, :, None])
        squares = self.inside.integral(dot(flux, gradient) + (self.mu if mu is None else mu) * e**2)
        return squares + self.by_cell(
            self.sides.integral(self.omega * self.error(self.sides)[0] ** 2)
        )

    @cached_property
    def _tests(self):
        return self._basis(self.space, self.inside)

    @cached_property
    def _natural_tests(self):
        sides, held = self.sides, self.natural
        at = Places(sides.cells[held], sides.x[held], sides.weights[held])
        return at, self._basis(self.space, at)[0] if held.any() else None

    def load(self, value=0, gradient=None, natural=None, means=0):
        """Return (value, v) + (gradient, grad v) + (natural, v)_N + sum of means v_T."""
        (v, grad_v), dofs, weights = self._tests, self.space.dofmap.list, self.inside.weights
        local = np.einsum("cpn,cp->cn", v, weights * (value + (means / self.volume)[:, None]))
        if gradient is not None:
            local += np.einsum("cpni,cpi->cn", grad_v, weights[..., None] * gradient)
        if natural is not None and self.natural.any():
            at, v = self._natural_tests
            np.add.at(
                local, at.cells, np.einsum("cpn,cp->cn", v, at.weights * natural[self.natural])
            )
        return np.bincount(dofs.ravel(), local.ravel())

    def matrix(self, mu=None, skew=False):
        """Return that of the energy. With ``skew`` it is that of B."""
        (v, grad_v), dofs, weights = self._tests, self.space.dofmap.list, self.inside.weights
        values = (self.mu if mu is None else mu + 0 * self.mu)[..., None] * v
        if skew:
            values += self.divergence[..., None] / 2 * v
            values += dot(self.velocity(self.inside)[:, :, None], grad_v)
        local = (weights[..., None] * v).swapaxes(1, 2) @ values
        fluxes = grad_v @ (weights[..., None, None] * self.diffusion(self.inside))
        for axis in range(self.dim):
            local += (
                np.ascontiguousarray(grad_v[..., axis].swapaxes(1, 2)) @ fluxes[..., axis].copy()
            )
        if self.natural.any():
            at, v = self._natural_tests
            weighted = (at.weights * (self.alpha if skew else self.omega)[self.natural])[
                ..., None
            ] * v
            np.add.at(local, at.cells, v.swapaxes(1, 2) @ weighted)
        places = (index.ravel() for index in np.broadcast_arrays(dofs[..., None], dofs[:, None]))
        return scipy.sparse.csc_array((local.ravel(), tuple(places)))

    def _free(self, cells=None):
        dofs = self.space.dofmap.list
        outside = [] if cells is None else np.delete(dofs, cells, axis=0).ravel()
        return np.setdiff1d(np.arange(dofs.max() + 1), np.concatenate([self.fixed, outside]))

    @staticmethod
    def _solve(matrix, load, free):
        return scipy.sparse.linalg.spsolve(matrix[free][:, free], load[free], "MMD_AT_PLUS_A")

    def dual(self, load, matrix=None, cells=None):
        """Return the supremum of a load over |||v||| = 1, for the v that live on these cells."""
        free, matrix = self._free(cells), self._energy if matrix is None else matrix
        return np.sqrt(load[free] @ self._solve(matrix, load, free))

    @cached_property
    def _energy(self):
        return self.matrix()

    @cached_property
    def _solution(self):
        u, matrix = dolfinx.fem.Function(self.space), self.matrix(skew=True)
        nodes, natural = self.space.tabulate_dof_coordinates()[:, : self.dim], 0 * self.alpha
        for condition, held in self._parts:
            if isinstance(condition, Dirichlet):
                dofs = self._side_dofs[held]
                u.x.array[dofs] = self.datum(condition.value, Places(None, nodes[dofs], None))
            else:
                natural[held] = self.datum(condition.value, self.sides)[held]
        source = self.datum(self.problem.source or 0, self.inside)
        load = self.load(source, natural=natural) - matrix @ u.x.array
        u.x.array[self._free()] = self._solve(matrix, load, self._free())
        return u

    def skew_load(self):
        """Return B_A(e, v) + B_D(e, v) of Ern, Stephansen and Vohralik."""
        e, gradient = self.error(self.inside)
        return self.load(
            dot(self.velocity(self.inside), gradient) + self.divergence / 2 * e,
            natural=-self.flow / 2 * self.error(self.sides)[0],
            means=-self.by_cell(self.sides.integral(self.flow * self.jump)) / 2,
        )

    def symmetric_load(self):
        """Return B_S(e, v), the energy's inner product."""
        e, gradient = self.error(self.inside)
        flux = dot(self.diffusion(self.inside), gradient[:, :, None])
        return self.load(self.mu * e, flux, self.omega * self.error(self.sides)[0])

    def energy(self):
        return np.sqrt(self.energies().sum())

    def augmented(self):
        """Return their norm (3.13)."""
        return self.energy() + self.dual(self.skew_load())

    def whole_form(self):
        """Return the supremum of B(e, v) + B_D(e, v)."""
        return self.dual(self.symmetric_load() + self.skew_load())
