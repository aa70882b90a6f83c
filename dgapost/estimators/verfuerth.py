"""``residual`` for conforming elements: Verfuerth's, (1.2) of Tantardini and Verfuerth."""

import numpy as np
import ufl

from dgapost.contact.indicators import contact_squares
from dgapost.estimators import hypotheses
from dgapost.estimators.assembly import assemble_parts
from dgapost.estimators.error_dominated.inner_layers import error_with_layers
from dgapost.estimators.estimate import Error, Estimate, Procedure, from_squares
from dgapost.estimators.norms import energy_error
from dgapost.forms import conforming as forms
from dgapost.methods.scheme import Solution
from dgapost.parallel import anywhere


class Verfuerth(Procedure):
    """The estimate includes the classical oscillation. The error is measured in energy."""

    QUADRILATERALS = CONTACTS = True

    def _interface_terms(self, solution: Solution) -> np.ndarray:
        """Return what the densities change in the squared flux jumps of the owned cells."""
        scheme = self.scheme
        level = solution.level
        change = np.zeros(solution.level.layout.owned)
        for interface in self.data.interfaces:
            weight, jump = forms.facet_residual(self.data, scheme.cell_degree, scheme.u)
            density = ufl.avg(interface.density)
            sides = level.sides[interface.part]
            term = weight * density * (density + 2 * jump) / 2
            program = scheme.model.program(("interface term", interface.part), term)
            (terms,) = level.over_facets(program, scheme.quadrature, sides)
            change += level.layout.to_cells(sides, terms)
        return change

    def estimate(self, solution: Solution) -> Estimate:
        """Estimate the error, up to a constant that does not depend on the reaction."""
        scheme = self.scheme
        data = self.data
        level = solution.level
        level, f_h = scheme.projection(
            level, "f", lambda: forms.cell_source(data), scheme.degree - 1
        )
        squares = assemble_parts(
            level,
            "verfuerth",
            forms.PARTS,
            lambda w: forms.indicator_form(
                data, scheme.cell_degree, f_h, scheme.u, w, scheme.measures()
            ),
        )
        squares["flux_jump"] = np.maximum(squares["flux_jump"] + self._interface_terms(solution), 0)
        squares["flux_jump"] += contact_squares(solution)
        cut = hypotheses.cut_cells(scheme, level, "source field", forms.source_field(data))
        reason = "equation.source_divergence jumps within a cell; use 'error-dominated'"
        return from_squares(
            level, squares, notes=(hypotheses.outside(reason),) * anywhere(level.comm, cut)
        )

    def error(self, solution: Solution) -> Error:
        """Measure the error."""
        cell = self.symbols.cell
        if self.data.source_field is not None and cell.simplex and cell.dim > 1:
            return error_with_layers(solution)
        return energy_error(solution)
