"""The ranks that share a vertex with this one, which are called *near*, and what they share.

A list of near ranks may name too many, but two ranks must either both list each other or neither.
"""

from mpi4py import MPI

import numpy as np

from dgapost.parallel import Route


def tell(comm: MPI.Comm, ranks: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Send the same numbers to each of some ranks, and return all that arrive. Collective."""
    return Route(comm, np.repeat(ranks, len(rows))).send(np.tile(rows, len(ranks)))


def ranks_that_share(comm: MPI.Comm, keys: np.ndarray) -> np.ndarray:
    """Return the other ranks that have one of these keys. Collective.

    Each key goes to a rank that it names, so this suits only a mesh whose past is unknown.
    """
    keys = np.unique(keys)
    route = Route(comm, keys % np.uint64(comm.size))
    keys = route.send(keys)
    order = np.argsort(keys)
    keys = keys[order]
    ranks = route.senders()[order]
    pairs = [np.zeros((0, 2), int)]
    while (same := keys[len(pairs) :] == keys[: -len(pairs)]).any():
        pairs.append(np.column_stack([ranks[len(pairs) :], ranks[: -len(pairs)]])[same])
    distinct = np.unique(np.concatenate(pairs), axis=0)
    return np.unique(Route(comm, distinct.ravel()).send(distinct[:, ::-1].ravel()))


def near_after(comm: MPI.Comm, near: np.ndarray, route: Route) -> np.ndarray:
    """Return the ranks that may be near once the cells have taken a route. Collective."""
    reach = np.union1d(route.targets, tell(comm, near, route.targets))
    return np.setdiff1d(tell(comm, route.targets, reach), [comm.rank])


def matches(comm: MPI.Comm, near: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a row of ``keys`` and a rank for each key that a near rank has too. Collective.

    They are sorted by rank and then by key, so two ranks list what they share in the same order.
    """
    keys, rows = np.unique(keys, return_index=True)
    route = Route(comm, np.repeat(near, len(keys)))
    theirs = route.send(np.tile(keys, len(near)))
    known = np.isin(theirs, keys)
    return rows[keys.searchsorted(theirs[known])], route.senders()[known]
