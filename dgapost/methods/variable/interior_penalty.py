"""SIPG, IIPG and NIPG. Each side's share of a facet's penalty follows its own cell's degree."""

from typing import Any

import ufl

from dgapost.forms import interior_penalty as forms
from dgapost.methods import interior_penalty
from dgapost.methods.scheme import Solution
from dgapost.methods.solvers import Request
from dgapost.methods.variable import solving
from dgapost.methods.variable.spaces import Broken
from dgapost.methods.variable.tensors import Form
from dgapost.problem.model import Level


class Discretization(interior_penalty.Discretization):
    """The scheme of one degree, in a space that is cut off cell by cell."""

    def _forms(self) -> tuple[Form, Form]:
        terms = self.data, self.penalty, self.theta

        def bilinear(u: Any, v: Any) -> ufl.Form:
            return forms.bilinear(*terms, u, v, self.measures(self.operator_quadrature))

        def linear(_: Any, v: Any) -> ufl.Form:
            return forms.linear(*terms, v, self.measures())

        return Form(self.symbols, self.degree, bilinear), Form(self.symbols, self.degree, linear)

    def solve(self, level: Level, request: Request) -> Solution:
        """Assemble and solve."""
        space = Broken(level, self.degree, solving.degrees_of(self, level))
        level.set(self.cell_degree, space.degrees.astype(float))
        both = self.symbols.once("variable forms", self._forms)
        equations = solving.Equations(space, *both, self.symmetric, None)
        values, report = solving.solve(self, level, equations, request)
        level.set_owned(self.u, values)
        return Solution(self, level, space.dimension, report.summary, report.notes)
