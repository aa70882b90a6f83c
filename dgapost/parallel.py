"""Collective helpers: errors that reach every rank, reductions, and the exchange of rows."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np

from dgapost.errors import DgapostError, InputError, OutOfMemory, SolveError, exhausted, place


@contextlib.contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks if the block, which must not communicate, raises on any."""
    failure: DgapostError | None = None
    cause = None
    try:
        yield
    except Exception as error:
        if exhausted(error):
            failure, cause = OutOfMemory(f"rank {comm.rank} ran out of memory."), error
        elif isinstance(error, DgapostError):
            failure = error
        else:
            failure, cause = SolveError(f"{type(error).__name__}: {error}"), error
    if comm.allreduce(failure is not None, MPI.LOR):
        raise next(error for error in comm.allgather(failure) if error is not None) from cause


def _sleep_until_all(comm: MPI.Comm) -> None:
    request = comm.Ibarrier()
    while not request.Test():
        time.sleep(0.02)


def on_first[T](comm: MPI.Comm, task: Callable[[], T], *, long: bool = False) -> T:
    """Run a task on rank 0 alone. All ranks get its result, or its error.

    During a ``long`` task the others sleep. In MPI's own wait they would keep their cores busy.
    """
    found = None
    with together(comm):
        try:
            if comm.rank == 0:
                found = task()
        finally:
            if long:
                _sleep_until_all(comm)
    return comm.bcast(found)


def located(comm: MPI.Comm, bad: np.ndarray, points: np.ndarray, message: str) -> str:
    """Return the message if any item is bad, or else "". ``{where}`` becomes the first one."""
    if not comm.allreduce(bool(bad.any()), MPI.LOR):
        return ""
    mine = points[bad]
    first = tuple(mine[np.lexsort(mine.T[::-1])[0]]) if len(mine) else None
    return message.replace("{where}", place(min(p for p in comm.allgather(first) if p is not None)))


def require(comm: MPI.Comm, bad: np.ndarray, points: np.ndarray, message: str) -> None:
    """Raise an ``InputError`` with the ``located`` message if any item is bad."""
    if found := located(comm, bad, points, message):
        raise InputError(found)


def total(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """Return the sum over all ranks."""
    return comm.allreduce(float(np.sum(values)))


def root_of_sum(comm: MPI.Comm, squares: np.ndarray | float) -> float:
    """Return the square root of the sum over all ranks."""
    return math.sqrt(max(total(comm, squares), 0.0))


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """Return the maximum over all ranks."""
    return comm.allreduce(float(np.max(values, initial=-np.inf)), MPI.MAX)


def anywhere(comm: MPI.Comm, flags: np.ndarray | np.bool_ | bool) -> bool:
    """Tell whether any flag is set on any rank."""
    return comm.allreduce(bool(np.any(flags)), MPI.LOR)


def offsets(comm: MPI.Comm, count: int) -> np.ndarray:
    """Return where each rank's items start in a global numbering, and the total last."""
    return np.concatenate([[0], np.cumsum(comm.allgather(count))]).astype(np.int64)


class Route:
    """A pattern of communication: row i goes to rank ``destinations[i]``, and may get a reply.

    Rows arrive ordered by sender, and each sender's keep their order.
    """

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(destinations.astype(np.int32), kind="stable")
        self._sent = np.bincount(destinations.astype(np.int64), minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows that arrive here."""
        return self._move(rows[self._order], self._sent, self._received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """Answer each row that arrived, and return the answers to the rows that were sent."""
        answers = self._move(rows, self._received, self._sent)
        ordered = np.empty_like(answers)
        ordered[self._order] = answers
        return ordered

    def _move(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        width = math.prod(rows.shape[1:])
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), sent * width], [arrived, received * width]
        )
        return arrived


def known_anywhere(comm: MPI.Comm, keys: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Flag the 64-bit keys that are among any rank's ``known`` ones."""
    if comm.size == 1:
        return np.isin(keys, known)
    ask, tell = (Route(comm, rows % np.uint64(comm.size)) for rows in (keys, known))
    return ask.reply(np.isin(ask.send(keys), tell.send(known)))
