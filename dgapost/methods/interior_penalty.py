"""SIPG, IIPG and NIPG."""

import ufl

from dgapost.forms import interior_penalty as forms
from dgapost.forms.data import Condition, Expr
from dgapost.forms.flux import boundary_moments
from dgapost.methods import discontinuous
from dgapost.methods.hierarchy import nodal_table
from dgapost.methods.scheme import Method, Scheme, Solution
from dgapost.methods.solvers import Request
from dgapost.problem.model import Level, Model


class InteriorPenalty(Scheme):
    """The weighted and upwinded interior penalty scheme.

    Attributes:
        theta: The sign of the symmetry term.
        penalty: The diffusive part of the penalty gamma_F.
        full_penalty: gamma_F with its upwind part.
    """

    def __init__(self, method: Method, model: Model) -> None:
        super().__init__(method, model, model.symbols.element(method.degree))
        self.theta = self.symbols.constant(self.traits.theta)
        alpha = None if method.penalty is None else self.symbols.constant(method.penalty)
        self.penalty = forms.diffusive_penalty(self.data, self.cell_degree, alpha)
        self.full_penalty = self.penalty + forms.upwind_penalty(self.data)
        self.symmetric = self.traits.theta == 1 and self.data.velocity is None

    def outflow(self, condition: Condition) -> Expr | None:
        """Return (t + q) . n. A projected velocity jumps, so that no flux is conserved."""
        if self.projects("velocity"):
            return None
        t, q, _ = boundary_moments(self.data, self.penalty, self.theta, self.u, condition)
        return t + q

    def solve(self, level: Level, request: Request) -> Solution:
        """Assemble and solve."""
        space = self.u.ufl_function_space()
        element = self.u.ufl_element()
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        data = self.data
        if self.method.projected_data:
            level, data = self.project_data(level)
        terms = data, self.penalty, self.theta
        bilinear = forms.advective_bilinear if self.projects("velocity") else forms.bilinear
        system = discontinuous.Forms(
            lambda: bilinear(*terms, u, v, self.measures(self.operator_quadrature)),
            lambda: forms.linear(*terms, v, self.measures()),
            self.symmetric,
            nodal_table(self.symbols.continuous(self.degree), element),
        )
        unknowns, report = discontinuous.solve(self, level, system, request)
        level = level.with_owned(self.u, unknowns)
        notes = report.notes
        if report.indefinite and self.method.penalty is not None and not level.indefinite:
            notes += ("method.penalty is too small for this mesh: the scheme is not stable.",)
        count = level.layout.total * element.dim
        return Solution(self, level, count, report.summary, notes, report.multigrid_failed)
