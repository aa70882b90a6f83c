"""A conforming potential of higher degree than the solution, and a flux that balances it."""

import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import gather
from dgapost.forms.data import OnFacets
from dgapost.forms.sharp import Terms
from dgapost.methods.nodes import DirichletNodes
from dgapost.methods.scheme import Method, Scheme, Solution, create_scheme
from dgapost.methods.solvers import Request
from dgapost.problem.model import Level
from dgapost.reconstruction import improvement
from dgapost.reconstruction.balance import balance
from dgapost.reconstruction.fluxes import flux_moments
from dgapost.reconstruction.potential import oswald
from dgapost.reconstruction.raviart_thomas import flux_symbol, with_divergence


class Pair(Scheme):
    """The potential, of degree m, is ``u``. The flux lies in RT_(m-1).

    With no penalty, the interior penalty flux of a continuous function is its average.

    Attributes:
        averaged: The potential before its sweeps.
    """

    penalty, theta = OnFacets(0, 0), 0

    def __init__(self, base: Scheme, degree: int) -> None:
        given, model = base.method.quadrature_degree, base.model.branch()
        name = "sipg" if base.method.family != "interior_penalty" else base.method.name
        method = Method(name, degree, quadrature_degree=given and max(given, 2 * degree))
        super().__init__(method, model, model.symbols.continuous(degree))
        flux = flux_symbol(self.symbols, "t", degree - 1)
        self.terms = Terms(self.data, self.u, flux, self.symbols.field("reactive"))
        self.averaged = self.symbols.field("averaged", self.u.ufl_element())
        self._upwind = None if self.data.velocity is None else create_scheme(method, model.branch())

    def solve(self, level: Level, request: Request) -> Solution:
        """Solve with the upwind scheme of degree m, since sweeps cannot follow a flow."""
        assert self._upwind is not None
        return self._upwind.solve(level.branch(self._upwind.model), request)

    def potential(self, start: Solution, sweeps: int) -> tuple[Solution, DirichletNodes]:
        """Bind a potential that is nearer to the exact solution than ``start``. Collective."""
        level = start.level.branch(self.model)
        source = start if self._upwind is None else self.solve(level, Request())
        function, nodes = oswald(source, self.degree)
        level.set_function(self.u, function)
        level.set(self.averaged, level.values[self.u])
        solution = Solution(self, level, 0)
        if self._upwind is None:
            improvement.improve_potential(solution, function, nodes.dofs, sweeps)
        return solution, nodes

    def first_flux(self, solution: Solution, start: Solution) -> np.ndarray:
        """Bind a flux, and return the moments of the residual that it leaves: (owned cell, dof).

        An interior penalty scheme's own flux is nearly balanced already.
        """
        level, degree = solution.level, self.degree - 1
        own = start.scheme.method.family == "interior_penalty" and self._upwind is None
        (moments,) = flux_moments(start if own else solution, degree, convective=False)
        level.set(self.terms.t, moments.nodal_values())
        program = self.symbols.program("balance", lambda: [self.terms.residual])
        rule = rules.cell_rule(level.cell, int(min(program.degree + degree, self.quadrature)))
        tests = self.symbols.element(degree, orthogonal=True)
        return gather([p.moments(tests, p.run(program)[0]).T] for p in level.in_cells(rule))[0].T

    def means(self, level: Level, moments: np.ndarray) -> np.ndarray:
        """Return the cell means that belong to such moments."""
        tests = self.symbols.element(self.degree - 1, orthogonal=True)
        constant = rules.cell_rule(level.cell, 0).table(tests)[0, 0, 0]
        return moments[:, 0] / (constant * level.layout.volume[: level.layout.owned])

    def equilibrate(
        self, solution: Solution, moments: np.ndarray, means: bool, sweeps: int
    ) -> None:
        """Let the flux take up the residual, its ``means`` too if asked, and then improve it."""
        level, layout, t = solution.level, solution.level.layout, self.terms.t
        owned, flows = slice(layout.owned), None
        if means:
            flows = balance(solution, self.means(level, moments) * layout.volume[owned]).flux
        # Where the reaction dominates, a flux costs more than the residual that it removes.
        reaction = level.cellwise(self.data.reaction_min) / level.spectrum.smallest
        damping = 1 + (reaction * (layout.diameter / (np.pi * self.degree)) ** 2)[owned, None]
        level.set(
            t, level.values[t] + with_divergence(level, self.degree - 1, moments / damping, flows)
        )
        if level.cell.dim > 1:
            misfit = self.symbols.program("misfit", lambda: [self.terms.misfit])
            nodal = self.symbols.element(self.degree)
            level.set(
                t, level.values[t] + improvement.flux_correction(solution, misfit, nodal, sweeps)
            )
