"""``schoetzau-zhu``: Section 2.7 of Vici's thesis."""

import math
from dataclasses import replace

import dolfinx
import numpy as np
import ufl

from dgapost.estimators import hypotheses
from dgapost.estimators.assembly import assemble_parts
from dgapost.estimators.estimate import Error, Estimate, Estimator, Procedure, from_squares
from dgapost.estimators.norms import TrueError, jump_square
from dgapost.forms import norms
from dgapost.forms import schoetzau_zhu as forms
from dgapost.methods import continuous
from dgapost.methods.nodes import dirichlet_nodes
from dgapost.methods.scheme import Scheme, Solution
from dgapost.methods.solvers import Request
from dgapost.parallel import anywhere, largest, root_of_sum
from dgapost.problem.model import Level

_FOR_THE_EXACT = 8
"""The degrees that a rule has beyond those of u_h squared, for the exact solution."""


class SchoetzauZhu(Procedure):
    """The estimate is eta + Theta, and the error is measured as in Definition 2.6.1."""

    QUADRILATERALS = True

    def __init__(self, scheme: Scheme, settings: Estimator) -> None:
        super().__init__(scheme, settings)
        self.beta = self.symbols.field("beta")

    def _with_beta(self, level: Level) -> tuple[Level, float]:
        """Return a level that has the least c - div b / 2 in each cell, and that number."""
        beta = -largest(level.comm, -level.cellwise(self.data.reaction_min))
        return level.given({self.beta: np.full(level.layout.count, beta)}), beta

    def estimate(self, solution: Solution) -> Estimate:
        """Estimate the error, up to a constant that does not depend on eps."""
        scheme = self.scheme
        level, beta = self._with_beta(solution.level)
        level, discrete = scheme.project_data(level)
        squares = assemble_parts(
            level,
            "schoetzau-zhu",
            forms.PARTS,
            lambda w: forms.indicator_form(
                self.data, discrete, self.beta, scheme.penalty, scheme.u, w, scheme.measures()
            ),
        )
        reasons = []
        if not hypotheses.constant_diffusion(level):
            reasons.append("the diffusion is not one scalar constant")
        if beta == 0 and anywhere(level.comm, level.reaction_max + level.compression > 0):
            reasons.append("c - div b / 2 has no positive lower bound, yet c or div b is not 0")
        result = from_squares(level, squares, notes=tuple(map(hypotheses.outside, reasons)))
        eta = math.hypot(*(result.parts[name] for name in forms.PARTS[:3]))
        return replace(result, total=eta + result.parts["data"], quantities={"eta": eta})

    def _dual_seminorm(self, solution: Solution) -> float:
        """Approximate |b (u - u_h)|_* from below, with continuous elements two degrees higher."""
        scheme = self.scheme
        level = solution.level
        data = self.data
        element = self.symbols.continuous(scheme.degree + (2 if level.cell.dim < 3 else 1))
        space = self.symbols.space(element)
        measures = scheme.measures(2 * scheme.degree + _FOR_THE_EXACT)
        terms = (
            data,
            self.beta,
            data.exact - scheme.u,
            ufl.TrialFunction(space),
            ufl.TestFunction(space),
        )
        nodes = dirichlet_nodes(scheme.model, level, element)
        phi = dolfinx.fem.Function(level.space(element))
        system = (
            lambda: forms.dual_problem(*terms, measures)[0],
            lambda: forms.dual_problem(*terms, measures)[1],
        )
        load, _ = continuous.solve(scheme, level, system, phi, nodes.dofs, Request())
        return root_of_sum(level.comm, phi.x.array[: len(load)] * load)

    def error(self, solution: Solution) -> Error:
        """Measure the error, and beside it the left-hand side of Theorem 2.7.2."""
        solution = replace(solution, level=self._with_beta(solution.level)[0])
        data = self.data
        error = TrueError(solution)
        square = error.cells("2.6.1", lambda v: norms.energy_density(data, v, self.beta))
        square += error.natural_boundary() + jump_square(
            solution, "diffusive", lambda: self.scheme.penalty
        )
        result = error.result(square)
        seminorm = jump_square(
            solution, "2.6.6", lambda: forms.convective_jump_weight(data, self.beta)
        )
        if data.velocity is not None and data.dirichlet:
            seminorm += self._dual_seminorm(solution) ** 2
        return replace(
            result, quantities={"approximate_augmented_error": result.value + math.sqrt(seminorm)}
        )
