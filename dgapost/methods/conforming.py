"""Continuous Lagrange elements, with the Dirichlet data interpolated."""

import dolfinx
import ufl

from dgapost.calculus.functional import Functional
from dgapost.forms import conforming as forms
from dgapost.methods import continuous
from dgapost.methods.nodes import dirichlet_nodes
from dgapost.methods.scheme import Approximation, Method, Scheme, Solution
from dgapost.methods.solvers import Request
from dgapost.problem.model import Level, Model


class Discretization(Scheme):
    """The Galerkin method. The count of unknowns includes the Dirichlet nodes."""

    def __init__(self, method: Method, model: Model) -> None:
        super().__init__(method, model, model.symbols.continuous(method.degree))

    def solve(self, level: Level, request: Request) -> Solution:
        """Assemble and solve."""
        space, element = self.u.ufl_function_space(), self.u.ufl_element()
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        function = dolfinx.fem.Function(level.space(element), name="u")
        nodes = dirichlet_nodes(self.model, level, element)
        function.x.array[nodes.dofs] = nodes.values
        system = (
            lambda: forms.bilinear(self.data, u, v, self.measures(self.operator_quadrature)),
            lambda: forms.linear(self.data, v, self.measures()),
        )
        _, report = continuous.solve(self, level, system, function, nodes.dofs, request)
        level.set_function(self.u, function)
        count = function.function_space.dofmap.index_map.size_global
        return Solution(self, level, count, report.summary, report.notes)


def residual_functional(scheme: Approximation) -> Functional:
    """Return the residual of a continuous function, less any convection."""
    data, program = scheme.data, scheme.model.program
    cells = program("cell residual", *forms.cell_residual(data, scheme.u))
    densities = forms.side_residuals(data, scheme.u)
    sides = {part: program(("side residual", part), densities[part]) for part in densities}
    highest = max(p.degree for p in (cells, *sides.values()))
    return Functional(cells, sides, int(min(highest, scheme.quadrature)))
