"""Local errors of a serial solution on an interval, by NumPy alone."""

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval, polyvander

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# Panels that shrink towards a cell's right end, where a layer may hide.
_ENDS = np.append(2.0 ** -np.arange(45), 0)
_FROM_RIGHT = (_ENDS[1:, None] - np.diff(_ENDS)[:, None] * (_NODES + 1) / 2).ravel()
_SHARES = (-np.diff(_ENDS)[:, None] * _WEIGHTS / 2).ravel()


class Line:
    """A discontinuous function, with its cells from left to right.

    Attributes:
        order: The cells' numbers in the mesh.
        nodes, sizes: The vertices, and the cells' lengths.
        x, values, slopes: Quadrature points as (cell, point), and the function there.
        left, right: Its values at each cell's ends.
    """

    def __init__(self, function):
        space = function.function_space
        vertices = np.sort(space.mesh.geometry.x[space.mesh.geometry.dofmaps[0], 0])
        self.order = np.argsort(vertices[:, 0])
        self.nodes = np.append(vertices[self.order, 0], vertices.max())
        self.sizes = np.diff(self.nodes)
        dofs = space.dofmap.list[self.order]
        self.degree, sizes = dofs.shape[1] - 1, self.sizes[:, None]
        # Each piece is a polynomial in the distance from its cell's right end, over its length.
        places = (self.nodes[1:, None] - space.tabulate_dof_coordinates()[dofs, 0]) / sizes
        pieces = np.linalg.solve(polyvander(places, self.degree), function.x.array[dofs, None])
        pieces = pieces[..., 0].T
        self.x = self.nodes[1:, None] - sizes * _FROM_RIGHT
        self.values = polyval(_FROM_RIGHT, pieces)
        self.slopes = -polyval(_FROM_RIGHT, polyder(pieces)) / sizes
        self.left, self.right = polyval(1, pieces), polyval(0, pieces)

    @property
    def jumps(self):
        """The jump at each vertex, with 0 outside the interval."""
        return np.append(self.left, 0) - np.append(0, self.right)

    def squares(self, values):
        """The squared L2 norm on each cell."""
        return self.sizes * (values**2 @ _SHARES)

    def oscillation(self, values):
        """The squared distance from the polynomials of the function's degree, on each cell."""
        degrees = np.arange(self.degree + 1)
        basis = np.polynomial.legendre.legvander(2 * _FROM_RIGHT - 1, self.degree)
        basis *= np.sqrt(2 * degrees + 1)
        return self.squares(values - (values * _SHARES) @ basis @ basis.T)
