"""``residual`` for the interior penalty methods, and for any scheme of a law."""

from dgapost.contact.indicators import contact_squares
from dgapost.estimators.assembly import assemble_parts
from dgapost.estimators.estimate import Error, Estimate, Procedure, from_squares
from dgapost.estimators.norms import TrueError, jump_square
from dgapost.forms import residual as forms
from dgapost.methods.scheme import Solution

_NOT_ROBUST = "'residual' is not robust when convection dominates."


class DgResidual(Procedure):
    """The error is measured in the energy norm with the scheme's penalty on the jumps."""

    QUADRILATERALS = CONTACTS = True

    def estimate(self, solution: Solution) -> Estimate:
        """Estimate the error, up to an unknown constant."""
        scheme = self.scheme
        squares = assemble_parts(
            solution.level,
            "residual indicators",
            forms.PARTS,
            lambda w: forms.indicator_form(
                scheme.pde(), scheme.penalty, self.data.size, scheme.cell_degree, w
            ),
        )
        squares["flux_jump"] += contact_squares(solution)
        notes = (_NOT_ROBUST,) if self.data.diffusive and self.data.velocity is not None else ()
        return from_squares(solution.level, squares, notes=notes)

    def _jump_square(self, solution: Solution) -> float:
        return jump_square(solution, "penalty", lambda: self.scheme.full_penalty)

    def error(self, solution: Solution) -> Error:
        """Measure the error."""
        error = TrueError(solution)
        return error.result(error.energy() + self._jump_square(solution))


class LawResidual(DgResidual):
    """The norm is the energy of the law's linearisation at u_h, with the part ``solution_jump``."""

    NO_DIFFUSION = True

    def estimate(self, solution: Solution) -> Estimate:
        """Estimate the error, and keep the jumps. So ``error`` is for the same solution."""
        estimate = super().estimate(solution)
        self._jumps = estimate.parts["solution_jump"]
        return estimate

    def _jump_square(self, solution: Solution) -> float:
        return self._jumps**2
