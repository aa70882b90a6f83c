"""A function is continuous only where its mesh is joined. Compare it where cells merely touch."""

from collections.abc import Callable
from typing import NamedTuple

import basix
import numpy as np

from dgapost.calculus.overlay import Overlay, Shapes, covering_boxes, inverse_maps
from dgapost.roundoff import ROUND_OFF

_FIT = 16 * ROUND_OFF
"""What a polynomial loses on its way through a fit and an evaluation, as a share of its terms."""

_INSIDE = 1e-4
"""The share of a cell by which parts may stand apart and still count as touching."""


class Polynomials(NamedTuple):
    """One polynomial on each of some hosts: (host, polynomial, component)."""

    shapes: Shapes
    coefficients: np.ndarray
    basis: Callable[[np.ndarray], np.ndarray]

    def at(self, rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return some at points (row, point, axis), and the size of their terms on each row."""
        table = self.basis(self.shapes.reference(rows, x))
        coefficients = self.coefficients[rows]
        sizes = np.abs(table).max(axis=1) * np.abs(coefficients).max(axis=2)
        # The round-off of a point moves all terms but the constant one.
        reach = np.abs(x).max(axis=1)[:, None]
        sensitivity = (np.abs(self.shapes.inverse[rows]) * reach).sum(axis=(1, 2))
        return table @ coefficients, sizes.sum(axis=1) + sensitivity * sizes[:, 1:].sum(axis=1)


def _unjoined(cell: basix.CellType, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell and the local vertices of simplices that tile the facets with one cell."""
    dim = len(basix.topology(cell)) - 1
    facets = np.array(basix.topology(cell)[dim - 1])
    keys = np.sort(vertices[:, facets], axis=2).reshape(-1, facets.shape[1])
    order = np.lexsort(keys.T)
    twins = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
    cells, local = np.divmod(np.delete(order, np.append(twins, twins + 1)), len(facets))
    parts = [[0, 1, 3], [0, 2, 3]] if facets.shape[1] == 4 else [list(range(dim))]
    return cells.repeat(len(parts)), facets[local][:, parts].reshape(-1, dim)


def _holds(shapes: Shapes, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Tell whether some hosts hold one point each, and do not only reach out to it."""
    local = shapes.reference(rows, x[:, None])[:, 0]
    highest = local.max(axis=1) if shapes.parallelepipeds else local.sum(axis=1)
    return (local.min(axis=1) >= -_INSIDE) & (highest <= 1 + _INSIDE)


def jumps_where_parts_touch(
    cell: basix.CellType,
    corners: np.ndarray,
    vertices: np.ndarray,
    own: Polynomials,
    nearby: Callable[[np.ndarray], Polynomials],
    lattice: np.ndarray,
) -> tuple[bool, bool]:
    """Tell whether a function jumps across a facet of this rank, and whether its normal part does.

    Args:
        cell: The type of the function's cells, which are affine.
        corners: Those of this rank's.
        vertices: A number for each corner, which cells share if they are joined there.
        own: The function on those cells.
        nearby: Returns it on the cells of all ranks that may meet some boxes. Collective.
        lattice: Barycentric points that determine it on a facet.
    """
    dim = corners.shape[2]
    cells, local = _unjoined(cell, vertices)
    facets = corners[cells[:, None], local]
    # A cell's mirror image looks at the facet from outside, and so finds the cells across.
    apex = 2 * facets.mean(axis=1) - corners[cells].mean(axis=1)
    mirrors = np.concatenate([facets, apex[:, None]], axis=1)
    across = nearby(covering_boxes(mirrors))
    if len(cells) == 0:
        return False, False
    reference = np.broadcast_to(np.eye(dim, dim, -1), facets.shape)
    pieces = Overlay(across.shapes, mirrors).cut(np.arange(len(cells)), reference)
    parents, barycentric, hosts = (array[~pieces.outside] for array in pieces[:3])
    first = facets[parents, :1]
    x = first + lattice @ barycentric @ (facets[parents] - first)
    held = _holds(across.shapes, hosts, x.mean(axis=1))
    parents = parents[held]
    hosts = hosts[held]
    x = x[held]
    values, terms = own.at(cells[parents], x)
    others, other_terms = across.at(hosts, x)
    gaps = values - others
    noise = _FIT * (terms + other_terms)[:, None]
    jumps = bool((np.abs(gaps).max(axis=2) > noise).any())
    if not jumps or gaps.shape[2] != dim:
        return jumps, jumps
    normals = inverse_maps(mirrors)[parents, -1]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return jumps, bool((np.abs(np.einsum("lpi,li->lp", gaps, normals)) > noise).any())
