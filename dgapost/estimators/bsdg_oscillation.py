"""``oscillation``: Stamm's osc, the residual and the jumps less their means."""

from dgapost.estimators import bsdg_residual
from dgapost.estimators.bsdg_residual import Squares


class BsdgOscillation(bsdg_residual.BsdgResidual):
    """For a piecewise constant source and no reaction it equals ``residual`` (Remark 5.3)."""

    def choose(self, eta: Squares, oscillation: Squares) -> Squares:
        """Return the parts of this estimator."""
        return oscillation
