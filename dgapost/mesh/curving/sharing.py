"""Let the cells that share a vertex, an edge or a face agree on it, by its key."""

from mpi4py import MPI

import numpy as np

from dgapost.mesh.cells import Cells, entity_keys
from dgapost.mesh.reference import Reference
from dgapost.parallel import Route


def combined(
    comm: MPI.Comm, operation: np.ufunc, told: np.ndarray, rows: np.ndarray, asked: np.ndarray
) -> np.ndarray:
    """Reduce the rows of all ranks by their keys. Return that of each asked key, or NaN."""
    tell, ask = (Route(comm, keys % np.uint64(comm.size)) for keys in (told, asked))
    told = tell.send(told)
    rows = tell.send(rows.astype(float))
    asked = ask.send(asked)
    order = np.argsort(told)
    keys, starts = np.unique(told[order], return_index=True)
    merged = np.full((len(asked), *rows.shape[1:]), np.nan)
    known = np.isin(asked, keys)
    if len(keys):
        merged[known] = operation.reduceat(rows[order], starts)[keys.searchsorted(asked[known])]
    return ask.reply(merged)


def borders(comm: MPI.Comm, cell: Reference, cells: Cells) -> np.ndarray:
    """Flag the facets that shape the domain: (cell, facet). Collective.

    They have a label, lie between two regions, or have no second cell among the given ones.
    """
    keys = entity_keys(cells.keys, cell.facets).ravel()
    own = np.repeat(cells.label, len(cell.facets))
    count, both = combined(comm, np.add, keys, np.column_stack([np.ones(len(own)), own]), keys).T
    return ((count == 1) | (both != 2 * own)).reshape(-1, len(cell.facets)) | (
        cells.facet_labels > 0
    )
