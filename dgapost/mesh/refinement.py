"""Refine a domain."""

import numpy as np
import numpy.typing as npt

from dgapost.errors import InputError, SolveError
from dgapost.mesh.bisection import bisect
from dgapost.mesh.curves import snap
from dgapost.mesh.domain import Domain, Layout, create_domain, layout_of
from dgapost.mesh.uniform import subdivide
from dgapost.parallel import anywhere, together


def _flags(layout: Layout, marked: npt.ArrayLike) -> np.ndarray:
    """Turn indices of local cells into a flag for each owned cell."""
    flags = np.zeros(layout.count, bool)
    with together(layout.comm):
        cells = np.asarray(marked)
        if cells.size:
            if cells.dtype.kind not in "iu" or cells.min() < 0 or cells.max() >= layout.count:
                raise InputError("marked cells must be indices of this rank's cells.")
            flags[cells] = True
    return flags[: layout.owned]


def _divisible(layout: Layout) -> np.ndarray:
    """Flag the owned cells that are still large against the round-off of their coordinates."""
    reach = np.abs(layout.centre[: layout.owned]).max(axis=1, initial=0)
    return layout.diameter[: layout.owned] > 1e-12 * reach + 1e-60


def _in_sequence(layout: Layout, rows: np.ndarray) -> np.ndarray:
    """Reorder rows for the owned cells as their records are ordered."""
    ordered = np.empty_like(rows)
    ordered[layout.record] = rows
    return ordered


def _shared_corners(layout: Layout) -> np.ndarray:
    """Flag the corners that ghost cells have too. That covers all that other ranks have."""
    on_ghost = np.zeros(len(layout.mesh.geometry.x), bool)
    on_ghost[layout.nodes[layout.owned :]] = True
    return _in_sequence(layout, on_ghost[layout.nodes[: layout.owned]])


def refine(domain: Domain, marked: npt.ArrayLike | None = None) -> Domain:
    """Return a finer, conforming and balanced domain with the same regions and boundaries.

    Args:
        domain: The domain to refine. It stays as it is.
        marked: Indices of local cells; ghosts are left to their owners. Each is bisected once
            for each dimension, which halves its size. ``None`` halves every edge.
    """
    layout = layout_of(domain)
    if marked is None:
        return create_domain(
            layout.outline, snap(layout.outline, subdivide(layout.cell, layout.cells))
        )
    wanted = _flags(layout, marked)
    flags = wanted & _divisible(layout)
    if anywhere(layout.comm, wanted) and not anywhere(layout.comm, flags):
        raise SolveError(
            "the marked cells are as small as double precision allows. "
            "Is the solution's energy infinite there, as at a jump in Dirichlet data?"
        )
    cuts = _in_sequence(layout, flags * layout.cell.dim)
    cells = bisect(layout.comm, layout.cell, layout.cells, cuts, _shared_corners(layout))
    return create_domain(layout.outline, snap(layout.outline, cells))
