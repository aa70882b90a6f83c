"""Local errors of a serial solution of bubble-stabilized DG, by NumPy alone."""

import math

import basix
import numpy as np


def _rule(dim):
    """Return barycentric points, and weights that sum to 1."""
    cell = basix.CellType[("interval", "triangle", "tetrahedron")[dim - 1]]
    points, weights = basix.make_quadrature(cell, 9)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


def _sizes(corners):
    """Return the diameters and the measures of simplices (simplex, corner, axis)."""
    edges = corners[:, 1:] - corners[:, :1]
    measures = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / math.factorial(len(edges[0]))
    lengths = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3)
    return lengths.max(axis=(1, 2)), measures


class LocalErrors:
    """The squares in Stamm's theorems, with one number for each cell.

    ``truth`` has the methods ``diffusion``, ``value``, ``gradient`` and ``source`` of points
    (..., axis), and a number ``tau``.

    Attributes:
        l2: The error in L2.
        energy: That in the norm (2.4), without its jumps.
        jumps: Half of those on all of the cell's facets, as in (5.8).
        total: The whole error in the norm (2.4): a single number.
        oscillation: osc_R, of f - tau u_h.
        touching: Flags the pairs of cells that share a vertex.
    """

    def __init__(self, function, truth):
        space, mesh = function.function_space, function.function_space.mesh
        dim, vertices = mesh.topology.dim, mesh.geometry.dofmaps[0]
        self._points, dofs = mesh.geometry.x[:, :dim], space.dofmap.list
        corners, cells = self._points[vertices], np.arange(len(vertices))
        self._centres = corners.mean(axis=1)
        nodal = self._basis(cells, space.tabulate_dof_coordinates()[dofs, :dim])
        self._factors = (np.linalg.pinv(nodal) @ function.x.array[dofs, None])[..., 0]
        self.diffusion = eps = truth.diffusion(self._centres)
        self.sizes, volumes = _sizes(corners)

        hats, weights = _rule(dim)
        x = hats @ corners
        values, factors = self._values(cells, x), self._factors[:, None]
        gradients = factors[..., 1:-1] + 2 * factors[..., -1:] * (x - self._centres[:, None])
        self.l2 = volumes * ((truth.value(x) - values) ** 2 @ weights)
        slopes = volumes * (((truth.gradient(x) - gradients) ** 2).sum(axis=2) @ weights)
        self.energy = eps * slopes + truth.tau * self.l2
        load = truth.source(x) - truth.tau * values
        spread = (load - (load @ weights)[:, None]) ** 2 @ weights
        self.oscillation = self.sizes**2 / eps * volumes * spread

        pairs, squares = self._facet_jumps(vertices, truth)
        inner = pairs[0] != pairs[1]
        sides = np.append(pairs[0], pairs[1][inner])
        self.jumps = np.bincount(sides, np.append(squares, squares[inner])) / 2
        self.total = self.energy.sum() + squares.sum()
        incidence = np.zeros((len(cells), len(self._points)))
        incidence[cells[:, None], vertices] = 1
        self.touching = incidence @ incidence.T > 0

    def _basis(self, cells, x):
        offsets = x - self._centres[cells, None]
        return np.dstack([np.ones(x.shape[:2]), offsets, (offsets**2).sum(axis=2)])

    def _values(self, cells, x):
        return (self._basis(cells, x) @ self._factors[cells, :, None])[..., 0]

    def _facet_jumps(self, vertices, truth):
        """Return each facet's two cells, the same on the boundary, and its square in (2.3)."""
        owners = {}
        for cell, numbers in enumerate(np.sort(vertices).tolist()):
            for left_out in numbers:
                owners.setdefault(tuple(n for n in numbers if n != left_out), []).append(cell)
        one, other = np.array([(cells[0], cells[-1]) for cells in owners.values()]).T
        corners = self._points[np.array(list(owners))]
        (sizes, areas), (hats, weights) = _sizes(corners), _rule(corners.shape[1] - 1)
        x = hats @ corners
        beyond = np.where((one == other)[:, None], truth.value(x), self._values(other, x))
        means = (self._values(one, x) - beyond) ** 2 @ weights
        eps = np.maximum(self.diffusion[one], self.diffusion[other])
        return (one, other), eps / sizes * areas * means
