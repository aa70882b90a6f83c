"""Enclose the square root of a polynomial by its interpolant, whose square is a polynomial too.

That serves the factor on the areas of curved faces. A series about the centre needs many more
pieces for the same rest.
"""

import numpy as np

from dgapost.enclosure import bernstein, polynomials


def square_root(
    square: np.ndarray, dim: int, own: int, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return a polynomial p at the nodes of a degree, and a bound on |root - p| on each simplex.

    ``square`` is a polynomial that is nowhere negative, as (node, simplex) for its ``own`` degree.
    """
    p = np.sqrt(np.maximum(polynomials.between_nodes(dim, own, degree) @ square, 0))
    order = max(own, 2 * degree)
    residual = polynomials.between_nodes(dim, own, order) @ square
    residual -= (polynomials.between_nodes(dim, degree, order) @ p) ** 2
    size = polynomials.sizes(polynomials.from_nodes(dim, order).T @ residual, dim, order)[0]
    low = (bernstein.from_nodes(dim, degree) @ p).min(axis=0)
    # |root - |p|| is |residual| / (root + |p|), and so is at most the root of |residual|.
    rest = np.sqrt(size) + 2 * np.maximum(-low, 0)
    return p, np.minimum(rest, np.divide(size, low, out=rest.copy(), where=low > 0))
