"""Continuous Lagrange elements, with the Dirichlet data interpolated."""

import dolfinx
import numpy as np
import ufl

from dgapost.calculus.frame import node_sums
from dgapost.calculus.functional import Functional
from dgapost.calculus.kernel import BOUNDARY, CELLS
from dgapost.forms import conforming as forms
from dgapost.methods import continuous, solvers
from dgapost.methods.metric import Metric
from dgapost.methods.nodes import dirichlet_nodes
from dgapost.methods.scheme import Approximation, Method, Scheme, Solution
from dgapost.methods.solvers import Request
from dgapost.methods.system import System, numbering
from dgapost.parallel import root_of_sum
from dgapost.problem.model import Level, Model

_ROUGHLY = 1e-4
"""The reduction in the solve for a residual's norm. That norm errs by about its square."""


class Conforming(Scheme):
    """The Galerkin method. The count of unknowns includes the Dirichlet nodes."""

    def __init__(self, method: Method, model: Model) -> None:
        super().__init__(method, model, model.symbols.continuous(method.degree))

    def _bilinear(self) -> ufl.Form:
        space = self.u.ufl_function_space()
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        return forms.bilinear(self.data, u, v, self.measures(self.operator_quadrature))

    def solve(self, level: Level, request: Request) -> Solution:
        """Assemble and solve."""
        space = self.u.ufl_function_space()
        element = self.u.ufl_element()
        function = dolfinx.fem.Function(level.space(element), name="u")
        nodes = dirichlet_nodes(self.model, level, element)
        function.x.array[nodes.dofs] = nodes.values
        v = ufl.TestFunction(space)
        system = self._bilinear, lambda: forms.linear(self.data, v, self.measures())
        _, report = continuous.solve(self, level, system, function, nodes.dofs, request)
        level = level.with_function(self.u, function)
        count = function.function_space.dofmap.index_map.size_global
        return Solution(self, level, count, report.summary, report.notes, report.multigrid_failed)

    def dual_norm(self, level: Level, loads: np.ndarray) -> tuple[float, np.ndarray]:
        """Measure a functional on the discrete space, given as (owned cell, dof). Collective.

        Returns:
            Its dual norm, and at each cell's unknowns the square of that on one basis function.
        """
        element = self.u.ufl_element()
        space = level.space(element)
        dofs, _, owned = numbering(space, level.layout.owned)
        held = np.isin(dofs, dirichlet_nodes(self.model, level, element).dofs)
        tensors = level.assemble((element, "bilinear"), self._bilinear, (CELLS, BOUNDARY))
        load = node_sums(space, dofs, loads * ~held)
        diagonal = node_sums(space, dofs, np.einsum("cii->ci", tensors))
        with System(level.comm, level.cell.dim, symmetric=True, load=load[:owned]) as system:
            metric = Metric(level, self.model)
            continuous.set_operator(system, metric, level, element, tensors, held)
            representer, _ = solvers.solve(system, Request(reduction=_ROUGHLY))
        norm = root_of_sum(level.comm, representer * load[:owned])
        return norm, load[dofs] ** 2 / np.abs(diagonal[dofs])


def residual_functional(scheme: Approximation) -> Functional:
    """Return the residual of a continuous function, less any convection."""
    data = scheme.data
    program = scheme.model.program
    cells = program("cell residual", *forms.cell_residual(data, scheme.u))
    densities = forms.side_residuals(data, scheme.u)
    sides = {part: program(("side residual", part), densities[part]) for part in densities}
    highest = max(p.degree for p in (cells, *sides.values()))
    return Functional(cells, sides, int(min(highest, scheme.quadrature)))
