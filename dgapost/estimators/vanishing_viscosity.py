"""``vanishing-viscosity``: Theorems 4.2 and 4.3 of Georgoulis, Hall and Makridakis."""

import numpy as np

from dgapost.errors import InputError, choice
from dgapost.estimators import hypotheses
from dgapost.estimators.assembly import assemble_parts
from dgapost.estimators.estimate import Error, Estimate, Estimator, Procedure, from_squares
from dgapost.estimators.norms import TrueError, jump_square
from dgapost.forms import norms
from dgapost.forms import vanishing_viscosity as forms
from dgapost.forms.data import OnFacets
from dgapost.methods.scheme import Scheme, Solution
from dgapost.parallel import largest, require, total
from dgapost.problem import survey
from dgapost.problem.model import Level


class VanishingViscosity(Procedure):
    """The error is measured in the norm (2.5), whose L2 weight the theorem sets."""

    OPTIONS = ("theorem",)
    NO_DIFFUSION = True

    def __init__(self, scheme: Scheme, settings: Estimator) -> None:
        super().__init__(scheme, settings)
        if self.data.velocity is None:
            raise InputError("estimator.name: 'vanishing-viscosity' needs equation.velocity.")
        self.theorem = choice("estimator.theorem", str(settings.theorem or "4.3"), ("4.2", "4.3"))
        self.resolve(theorem=self.theorem)
        self.weight = forms.norm_weight(self.data, self.theorem)

    def _with_weights(self, level: Level) -> Level:
        """Return a level that has gamma's maxima and c_out."""
        comm = level.comm
        speed = forms.speed(self.data)
        low, high = survey.extremes(level, self.scheme.model.program("gamma", self.weight, speed))
        need = "c > 0; use 4.3" if self.theorem == "4.2" else "c + |b| - eps > 0; use 'flux'"
        message = f"estimator: at {{where}} Theorem {self.theorem} does not apply. It needs {need}."
        require(comm, low[0] <= 0, level.layout.centre, message)
        gamma = largest(comm, high[0])
        b = largest(comm, high[1])
        if b == 0:
            raise InputError(
                "estimator.name: 'vanishing-viscosity' needs a velocity that is not 0."
            )
        # Where b varies, its largest value stands for the paper's constant.
        least = -largest(comm, -low[0]) + (b + largest(comm, -low[1])) * (self.theorem == "4.3")
        c_out = np.full(level.layout.count, max(gamma / b, b / least))
        field = self.symbols.field
        return level.given({field("gamma"): high[0], field("c_out"): c_out})

    def _failed_hypotheses(self, level: Level) -> list[str]:
        if level.cell.dim > 1:
            return ["it is proven in one dimension only, and this is its analogue"]
        if level.layout.outline.periodic_pairs:
            return ["the theory has no periodic conditions"]
        program = self.scheme.model.program("direction", self.data.velocity[0])
        constant = survey.constant_value(level, program) and hypotheses.constant_diffusion(level)
        return [] if constant else ["the velocity or the diffusion is not constant"]

    def estimate(self, solution: Solution) -> Estimate:
        """Estimate the error, up to a constant that does not depend on eps."""
        scheme = self.scheme
        data = self.data
        field = self.symbols.field
        level = self._with_weights(solution.level)
        reasons = self._failed_hypotheses(level)
        level, load = scheme.projection(
            level, "load", lambda: forms.load(data, scheme.u), scheme.degree
        )
        weights = (self.weight, field("gamma")), field("c_out"), scheme.penalty
        squares = assemble_parts(
            level,
            "vanishing-viscosity",
            forms.PARTS,
            lambda w: forms.indicator_form(data, *weights, load, scheme.u, w, scheme.measures()),
        )
        return from_squares(solution.level, squares, notes=tuple(map(hypotheses.outside, reasons)))

    def error(self, solution: Solution) -> Error:
        """Measure the error. The outflow term has u - u_h, as at eps = 0 no datum is there."""
        scheme = self.scheme
        data = self.data
        level = solution.level
        error = TrueError(solution)
        square = error.cells("2.5", lambda v: norms.energy_density(data, v, self.weight))
        weight = OnFacets(scheme.full_penalty.interior, scheme.penalty.boundary)
        trace = scheme.model.program(
            "trace", abs(data.normal_velocity) / 2 * (data.exact - scheme.u) ** 2
        )
        (traces,) = level.over_sides(trace, scheme.quadrature, level.layout.boundary_sides)
        return error.result(
            square + jump_square(solution, "2.5", lambda: weight) + total(level.comm, traces)
        )
