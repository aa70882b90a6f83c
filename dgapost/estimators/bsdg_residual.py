"""``residual`` for bubble-stabilized DG: Stamm's eta, Sections 5 and 6."""

import math

import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import gather
from dgapost.estimators import hypotheses
from dgapost.estimators.assembly import assemble_parts
from dgapost.estimators.estimate import Error, Estimate, Procedure, from_squares
from dgapost.estimators.norms import TrueError, jump_integrals, jump_square
from dgapost.forms import bsdg as forms
from dgapost.forms import facets
from dgapost.methods.scheme import Solution
from dgapost.parallel import root_of_sum

type Squares = dict[str, np.ndarray]


class BsdgResidual(Procedure):
    """The error is measured in the norm (2.4). Both estimators report c_eta,osc and data_f,g."""

    def choose(self, eta: Squares, oscillation: Squares) -> Squares:
        """Return the parts of this estimator."""
        return eta

    def _oscillation(self, solution: Solution) -> Squares:
        """Return the squares of osc_R and osc_J: those of eta_R and eta_J less their means."""
        scheme = self.scheme
        level = solution.level
        layout = solution.level.layout
        program = self.symbols.program("osc_R", lambda: [forms.cell_residual(self.data, scheme.u)])
        rule = rules.cell_rule(level.cell, int(min(2 * program.degree, scheme.quadrature)))
        (residual,) = gather([p.fluctuation(p.run(program)[0])] for p in level.in_cells(rule))
        sides, jumps = jump_integrals(
            solution, "2.3", lambda: forms.jump_weight(self.data), centred=True
        )
        return {"residual": residual, "solution_jump": layout.to_cells(sides, jumps / 2)}

    def _data_term(self, solution: Solution) -> float:
        """Return data_f,g of Section 6.1."""
        data = self.data
        level = solution.level
        program = self.scheme.model.program
        density = (data.reaction * data.size**2 * data.source / data.diffusion_min) ** 2
        squares = level.over_cells(program("data_f", density), self.scheme.quadrature)
        h = facets.facet_size(data.mesh, data.size).boundary
        for condition in data.dirichlet:
            density = h**3 * (data.reaction * condition.value) ** 2
            on_boundary = program(("data_g", condition.part), density)
            sides = level.sides
            squares += level.over_sides(on_boundary, self.scheme.quadrature, sides[condition.part])
        return root_of_sum(level.comm, np.concatenate(squares))

    def estimate(self, solution: Solution) -> Estimate:
        """Estimate the error, up to an unknown constant."""
        scheme = self.scheme
        level = solution.level
        eta = assemble_parts(
            level,
            "bsdg",
            forms.PARTS,
            lambda w: forms.indicator_form(self.data, scheme.u, w, scheme.measures()),
        )
        oscillation = self._oscillation(solution)
        sizes = [root_of_sum(level.comm, np.array(list(s.values()))) for s in (eta, oscillation)]
        others = self.data.natural or level.layout.outline.periodic_pairs
        reasons = ["the theory has Dirichlet conditions only"] * bool(others)
        return from_squares(
            level,
            self.choose(eta, oscillation),
            notes=tuple(map(hypotheses.outside, reasons)),
            quantities={
                "c_eta_osc": sizes[0] / sizes[1] if sizes[1] else math.nan,
                "data_fg": self._data_term(solution),
            },
        )

    def error(self, solution: Solution) -> Error:
        """Measure the error."""
        error = TrueError(solution)
        jumps = jump_square(solution, "2.3", lambda: forms.jump_weight(self.data))
        return error.result(error.energy() + jumps)
