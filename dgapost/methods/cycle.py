"""The finest level of multigrid for a discontinuous space: Gauss-Seidel sweeps over the cells."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dgapost.methods.blocks import BlockMatrix
from dgapost.methods.system import System
from dgapost.native import library

DAMPING = 0.8
"""For cells with a neighbour on another rank. Relaxed at once, and in full, two such cells would
only swap the sign of their jump."""


class Cycle:
    """Sweeps, corrects in a coarser space, and sweeps back: a PETSc preconditioner in Python.

    Attributes:
        coarse: The solver on the coarser space, which is set before the first use.
        beside: Gives a further correction from the same residual, if it is set.
    """

    def __init__(
        self,
        system: System,
        matrix: BlockMatrix,
        order: np.ndarray,
        flowing: np.ndarray,
        interpolation: Any,
    ) -> None:
        self._matrix = matrix
        self._order = order
        self._interpolation = interpolation
        self._inverses = matrix.blocks[:, 0].copy()
        library.call("invert", matrix.size, len(order), self._inverses)
        across = matrix.neighbours
        rim = np.unique(np.flatnonzero(across >= len(order)) // across.shape[1])
        self._inverses[rim[~flowing[rim]]] *= DAMPING
        self.coarse: Any = None
        self.beside: Callable[[np.ndarray], np.ndarray] | None = None
        if interpolation is not None:
            self._load, self._correction = (
                system.keep(interpolation.createVecRight()) for _ in "ab"
            )

    def _sweep(self, b: np.ndarray, backward: bool) -> None:
        self._matrix.run("sweep", self._inverses, self._order, backward, b, self._matrix.x.array)

    def apply(self, _: Any, load: Any, result: Any) -> None:
        """Set ``result`` to an approximate solution for ``load``."""
        matrix = self._matrix
        b = load.array_r
        matrix.x.array[:] = 0
        self._sweep(b, False)
        if self._interpolation is not None:
            matrix.run("multiply", matrix.x.array, result.array)
            result.aypx(-1, load)
            if self.beside is not None:
                matrix.owned[:] += self.beside(result.array_r)
            self._interpolation.multTranspose(result, self._load)
            self.coarse.solve(self._load, self._correction)
            self._interpolation.mult(self._correction, result)
            matrix.owned[:] += result.array_r
        self._sweep(b, True)
        result.array[:] = matrix.owned
