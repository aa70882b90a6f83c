"""``residual`` for the interior penalty methods."""

from dgapost.contact.indicators import contact_squares
from dgapost.estimators.assembly import assemble_parts
from dgapost.estimators.estimate import Error, Estimate, Procedure, from_squares
from dgapost.estimators.norms import TrueError, jump_square
from dgapost.forms import residual as forms
from dgapost.methods.scheme import Solution


class Estimation(Procedure):
    """The error is measured in the energy norm with the scheme's penalty on the jumps."""

    QUADRILATERALS = CONTACTS = True

    def estimate(self, solution: Solution) -> Estimate:
        """Estimate the error, up to an unknown constant."""
        scheme = self.scheme
        squares = assemble_parts(
            solution.level,
            "residual",
            forms.PARTS,
            lambda w: forms.indicator_form(
                self.data, scheme.cell_degree, scheme.full_penalty, scheme.u, w, scheme.measures()
            ),
        )
        squares["flux_jump"] += contact_squares(solution)
        note = "'residual' is not robust when convection dominates."
        return from_squares(
            solution.level, squares, notes=(note,) * (self.data.velocity is not None)
        )

    def error(self, solution: Solution) -> Error:
        """Measure the error."""
        error = TrueError(solution)
        jumps = jump_square(solution, "penalty", lambda: self.scheme.full_penalty)
        return error.result(error.energy() + jumps)
