"""The time of one level on many ranks, from the calls that it makes on two."""

import math
from dataclasses import dataclass

import numpy as np

LATENCY = 2e-6
"""The seconds for a message, and for each round of a reduction."""

PER_RANK = 1e-7
"""The seconds for each rank in a call whose data grow with the number of ranks."""

MOST_UNKNOWNS = 2**31 - 1
"""What a PETSc with 32-bit indices can number, as the binary wheel's has. dgapost refuses more."""


@dataclass(frozen=True)
class Level:
    """What a level takes.

    Attributes:
        work: The core seconds for each unknown.
        reductions: The calls that go through a tree of the ranks.
        exchanges: The messages to each partner.
        partners: The most partners that a rank has.
        dense: The calls whose data grow with the number of ranks.
    """

    work: float
    reductions: int
    exchanges: int
    partners: int
    dense: int

    def efficiency(self, unknowns: int, ranks: int) -> float | None:
        """Return the work's share of the time, with so many unknowns on each rank.

        It is None for a level that cannot run.
        """
        if unknowns * ranks > MOST_UNKNOWNS:
            return None
        messages = self.reductions * math.log2(ranks) + self.exchanges * self.partners
        work = self.work * unknowns
        return work / (work + messages * LATENCY + self.dense * PER_RANK * ranks)


def partners(keys: np.ndarray, ranks: int) -> np.ndarray:
    """Cut a mesh's sequence of cells evenly. Count the other parts that share a vertex with each.

    ``keys`` names the vertices of each cell.
    """
    vertices = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
    parts = np.arange(len(keys)) * ranks // len(keys)
    vertices, parts = np.divmod(np.unique(vertices * ranks + parts[:, None]), ranks)
    meet, gap = np.zeros((ranks, ranks), bool), 1
    while (same := vertices[gap:] == vertices[:-gap]).any():
        meet[parts[gap:][same], parts[:-gap][same]] = True
        gap += 1
    return (meet | meet.T).sum(axis=1)
