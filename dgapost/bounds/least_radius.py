"""The hypercircle of least radius, for the levels on which convection dominates."""

from typing import Any

from dgapost.bounds.hypercircle import Hypercircle, hypercircle_around
from dgapost.bounds.premises.model import Premises
from dgapost.errors import SolveError, exhausted
from dgapost.forms.data import Data
from dgapost.methods.scheme import Scheme, Solution
from dgapost.methods.solvers import Kept
from dgapost.problem.model import Level
from dgapost.reconstruction.least_squares.choice import suits
from dgapost.reconstruction.least_squares.reconstruction import LeastSquares


class LeastRadius:
    """Finds it for a scheme with these polynomial data. Its methods are collective.

    They return None where the usual reconstruction should be taken instead.
    """

    def __init__(self, scheme: Scheme, data: Data) -> None:
        self._reconstruction = None
        if data.velocity is not None and scheme.symbols.cell.dim > 1:
            self._reconstruction = LeastSquares(scheme, data)

    def near(self, solution: Solution, premises: Premises) -> Hypercircle | None:
        """Return it with the distances to a discrete solution, if least squares suit the level."""
        if self._reconstruction is None or not suits(self._reconstruction, solution.level):
            return None
        return self._found(solution.level, premises, solution)

    def like(self, other: Hypercircle, level: Level, premises: Premises) -> Hypercircle | None:
        """Return it without a discrete solution, if the level's ``other`` one is of this kind."""
        if not isinstance(other.reconstruction, LeastSquares):
            return None
        return self._found(level, premises, None)

    def _found(self, start: Level, premises: Premises, near: Solution | None) -> Hypercircle | None:
        reconstruction: Any = self._reconstruction
        try:
            level, nodes = reconstruction.solved(start)
        except SolveError as error:
            if exhausted(error):
                raise
            return None
        near = near or Solution(reconstruction, level, 0)
        with Kept() as kept:
            return hypercircle_around(reconstruction, near, premises, level, nodes, kept)
