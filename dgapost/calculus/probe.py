"""Evaluate a distributed function at given points."""

from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt

from dgapost.calculus.frame import cell_dofs
from dgapost.calculus.points import pull_back
from dgapost.calculus.program import scalar_element
from dgapost.errors import InputError
from dgapost.mesh.curving.gaps import cell_gaps
from dgapost.mesh.domain import Layout

_PADDING = 1e-14
"""The cells' boxes are widened by this share of the coordinates, well above their round-off."""

_ON_A_CELL = 1e-10
"""A point within this share of a cell lies on it, so that one on a facet finds both sides."""


def probe(layout: Layout, function: Any, points: npt.ArrayLike) -> np.ndarray:
    """Return the values at points that all ranks pass alike. Collective.

    A point between cells gets the mean of their values, and one outside the domain gets NaN.
    """
    dim = layout.cell.dim
    x = np.asarray(points, float)
    x = x.reshape(-1, 1) if dim == 1 and x.ndim < 2 else np.atleast_2d(x)
    if x.ndim != 2 or x.shape[1] not in (dim, 3):
        raise InputError(f"points must have the shape (count, {dim}), not {x.shape}.")
    x = x[:, :dim]
    reach = np.abs(layout.corners).max(initial=0)
    owned = np.arange(layout.owned, dtype=np.int32)
    slack = cell_gaps(layout)
    sway = slack + layout.cell_sway(owned)
    padding = _PADDING * reach + sway.max(initial=0)
    tree = dolfinx.geometry.bb_tree(layout.mesh, dim, padding=padding, entities=owned)
    near = dolfinx.geometry.compute_collisions_points(tree, np.pad(x, ((0, 0), (0, 3 - dim))))
    which = np.repeat(np.arange(len(x)), np.diff(near.offsets))
    cells = near.array
    reference = pull_back(layout.cell, layout.corners[cells], x[which, None])[:, 0]
    curved, barycentric = layout.preimages(cells, x[which])
    reference[curved] = np.nan_to_num(barycentric[:, 1:], nan=-1)
    gap_share = slack * layout.diameter[owned] ** (dim - 1) / layout.volume[owned]
    allowed = _ON_A_CELL + gap_share[cells]
    inside = layout.cell.shape_functions(reference)[0].min(axis=1) > -allowed
    which = which[inside]
    cells = cells[inside]
    element = scalar_element(function.function_space.ufl_element()).basix_element
    basis = element.tabulate(0, reference[inside])[0, :, :, 0]
    sums = np.zeros((len(x), *function.ufl_shape))
    np.add.at(sums, which, np.einsum("cn,cn...->c...", basis, cell_dofs(function)[cells]))
    counts = layout.comm.allreduce(np.bincount(which, minlength=len(x)))
    return (layout.comm.allreduce(sums).T / np.where(counts, counts, np.nan)).T
