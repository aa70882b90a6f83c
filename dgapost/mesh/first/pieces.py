"""The connected pieces of a mesh that is distributed already."""

import numpy as np

from dgapost.mesh.domain import Layout
from dgapost.mesh.first.joints import components
from dgapost.parallel import offsets


def connected_pieces(layout: Layout) -> np.ndarray:
    """Number the piece of each owned cell. Only the ranks' own pieces are shared. Collective."""
    cells = np.repeat(np.arange(layout.owned), len(layout.cell.facets))
    others = layout.neighbours.ravel()
    here = others < layout.owned
    lowest, local = np.unique(
        components(layout.owned, cells[here], others[here]), return_inverse=True
    )
    starts = offsets(layout.comm, len(lowest))
    names = layout.with_ghosts(starts[layout.comm.rank] + local)
    links = np.unique(np.column_stack([names[cells[~here]], names[others[~here]]]), axis=0)
    joined = components(starts[-1], *np.concatenate(layout.comm.allgather(links)).T)
    return np.unique(joined, return_inverse=True)[1][names[: layout.owned]]
