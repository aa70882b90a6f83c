"""Continuous elements. The Dirichlet data are interpolated at the top degree, and then cut off."""

from typing import Any

import dolfinx
import numpy as np
import ufl

from dgapost.calculus.frame import node_sums
from dgapost.forms import conforming as forms
from dgapost.methods import conforming
from dgapost.methods.nodes import dirichlet_nodes
from dgapost.methods.scheme import Solution
from dgapost.methods.solvers import Request
from dgapost.methods.variable import solving
from dgapost.methods.variable.spaces import Continuous
from dgapost.methods.variable.tensors import Form
from dgapost.parallel import anywhere
from dgapost.problem.model import Level


class Discretization(conforming.Discretization):
    """The Galerkin method in a space that is cut off entity by entity."""

    def _forms(self) -> tuple[Form, Form]:
        def bilinear(u: Any, v: Any) -> ufl.Form:
            return forms.bilinear(self.data, u, v, self.measures(self.operator_quadrature))

        def linear(_: Any, v: Any) -> ufl.Form:
            return forms.linear(self.data, v, self.measures())

        return Form(self.symbols, self.degree, bilinear), Form(self.symbols, self.degree, linear)

    def solve(self, level: Level, request: Request) -> Solution:
        """Assemble and solve."""
        element, degrees = self.u.ufl_element(), solving.degrees_of(self, level)
        level.set(self.cell_degree, degrees.astype(float))
        function = dolfinx.fem.Function(level.space(element), name="u")
        dofs = function.function_space.dofmap.list[: level.layout.owned]
        nodes, given = dirichlet_nodes(self.model, level, element), None
        space = Continuous(level, self.degree, degrees, nodes.dofs)
        if anywhere(level.comm, nodes.values != 0):
            function.x.array[nodes.dofs] = nodes.values
            whole = np.linalg.solve(solving.at_nodes(self), function.x.array[dofs].T).T
            given = level.layout.with_ghosts(space.fixed_part(whole))
        both = self.symbols.once("variable forms", self._forms)
        equations = solving.Equations(space, *both, True, None, given)
        values, report = solving.solve(self, level, equations, request)
        sums, counts = (
            node_sums(function.function_space, dofs, v) for v in (values, np.ones(dofs.shape))
        )
        function.x.array[:] = sums / counts
        level.set_function(self.u, function)
        return Solution(self, level, space.dimension, report.summary, report.notes)
