"""Find the curved cells that fold over, and refine those that a finer mesh may cure."""

import contextlib
from collections.abc import Callable

import numpy as np

from dgapost.errors import DgapostError, InputError
from dgapost.mesh.curving.inheritance import stretches
from dgapost.mesh.domain import Domain, Layout, layout_of
from dgapost.parallel import anywhere, located

FOLDED = 1e-6
"""A cell folds if its map shrinks a volume by this factor, or turns it over."""

PINCHED = 0.1
"""One that shrinks a volume by this factor gives loose bounds."""

_ATTEMPTS = 5


class FoldError(InputError):
    """A curved cell folds over."""


def _below(layout: Layout, factor: float) -> np.ndarray:
    """Return the owned cells whose maps shrink some volume by more than a factor."""
    if layout.geometry_map is None:
        return np.zeros(0, int)
    owned = layout.geometry_map.cells < layout.owned
    cells = layout.geometry_map.cells[owned]
    stretch = stretches(layout.corners[cells], layout.geometry_map.coefficients[owned])
    return cells[~(stretch.min(axis=1) > factor)]


def require_unfolded(layout: Layout) -> None:
    """Refuse a mesh in which a curved cell folds over. Collective."""
    if layout.geometry_map is None:
        return
    cells = _below(layout, FOLDED)
    message = "the curved cell at {where} folds over. " + (
        "Mesh that curve more finely, or check its formula in mesh.curves."
        if layout.outline.curves
        else "Mesh more finely there, or let Gmsh mend it with Mesh.HighOrderOptimize = 1."
    )
    if complaint := located(layout.comm, np.ones(len(cells), bool), layout.centre[cells], message):
        raise FoldError(complaint)


def unfolded(
    domain: Domain, refine: Callable[[Domain, np.ndarray], Domain], factor: float = FOLDED
) -> Domain:
    """Return the domain, or a refinement in which no map shrinks by the factor. Collective."""
    comm = layout_of(domain).comm
    finer = domain
    if layout_of(domain).geometry_map is None:
        return domain
    with contextlib.suppress(DgapostError):
        for attempt in range(_ATTEMPTS + 1 if layout_of(domain).outline.curves else 0):
            cells = _below(layout_of(finer), factor)
            if not anywhere(comm, len(cells) > 0):
                return finer
            if attempt < _ATTEMPTS:
                finer = refine(finer, cells)
    if factor > FOLDED:
        return unfolded(domain, refine)
    require_unfolded(layout_of(domain))
    return domain
