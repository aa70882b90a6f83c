"""``residual`` for a ``Law``."""

import functools

from dgapost.contact.indicators import contact_squares
from dgapost.estimators.assembly import assemble_parts
from dgapost.estimators.estimate import Error, Estimate, Procedure, from_squares
from dgapost.estimators.norms import TrueError
from dgapost.forms import law_indicators as forms
from dgapost.methods.scheme import Solution


class Estimation(Procedure):
    """The error is measured in the energy of the law's linearisation at u_h, with the jumps."""

    QUADRILATERALS = NO_DIFFUSION = CONTACTS = True

    def estimate(self, solution: Solution) -> Estimate:
        """Estimate the error, up to an unknown constant."""
        scheme, level = self.scheme, solution.level
        build = functools.partial(forms.indicator_form, scheme.flux)
        squares = assemble_parts(level, "indicators", forms.PARTS, build)
        squares["flux_jump"] += contact_squares(solution)
        note = "'residual' is not robust when convection dominates."
        flowing = self.data.velocity is not None and self.data.diffusive
        found = from_squares(level, squares, notes=(note,) * flowing)
        self._jumps = found.parts["solution_jump"]
        return found

    def error(self, solution: Solution) -> Error:
        """Measure the error of the solution that was last estimated."""
        error = TrueError(solution)
        return error.result(error.energy() + self._jumps**2)
