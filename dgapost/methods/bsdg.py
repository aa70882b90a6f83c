"""Bubble-stabilized DG: P1 and the bubble x . x on each cell, with no penalty."""

from collections.abc import Mapping
from typing import Any

import basix.ufl
import dolfinx
import ufl

from dgapost.errors import InputError
from dgapost.forms import bsdg as forms
from dgapost.forms.data import Condition, Expr
from dgapost.methods import solvers
from dgapost.methods.scheme import Method, Scheme, Solution
from dgapost.methods.system import assemble
from dgapost.parallel import largest, require
from dgapost.problem.model import Level, Model

RESOLVED_REACTION = 1.0
"""The largest h^2 tau / eps that gets no warning. The theory's constant c_s is unknown."""


class Discretization(Scheme):
    """The unknowns are those of DG1 x DG0. The solution is kept, exactly, in DG2."""

    def __init__(self, method: Method, model: Model) -> None:
        symbols = model.symbols
        super().__init__(method, model, symbols.element(2))
        if method.degree != 1:
            raise InputError("method.degree: bsdg has degree 1 only.")
        if symbols.cell.dim == 1 or not symbols.cell.simplex:
            raise InputError("method.name: bsdg needs triangles or tetrahedra.")
        parts = symbols.element(1), symbols.element(0)
        self._element = basix.ufl.mixed_element(list(parts))
        self._parts = [symbols.field("part of u", element) for element in parts]

    def outflow(self, condition: Condition) -> Expr:
        """Return the flux of Remark 3.1."""
        if condition.dirichlet:
            return -self.data.normal_flux(self.u)
        return condition.coefficient * self.u - condition.value

    def _notes(self, level: Level) -> tuple[str, ...]:
        spectrum, layout = level.spectrum, level.layout
        message = "equation.diffusion: bsdg needs a scalar that is constant on each cell ({where})."
        varies = spectrum.largest > (1 + 1e-12) * spectrum.smallest
        require(level.comm, varies, layout.centre, message)
        ratio = largest(level.comm, layout.diameter**2 * level.reaction_max / spectrum.smallest)
        note = (
            f"h^2 tau / eps exceeds {RESOLVED_REACTION:g} on some cells. The theory of bsdg and "
            "of its estimators needs it small: refine there."
        )
        return (note,) * (ratio > RESOLVED_REACTION)

    def solve(self, level: Level, options: Mapping[str, Any]) -> Solution:
        """Assemble and solve, with the user's PETSc options."""
        data, space, notes = self.data, self.symbols.space(self._element), self._notes(level)
        u = forms.enrich(data, *ufl.TrialFunctions(space))
        v = forms.enrich(data, *ufl.TestFunctions(space))
        unknowns = dolfinx.fem.Function(level.space(self._element))
        with assemble(
            self,
            level,
            lambda: forms.bilinear(data, u, v, self.measures(self.operator_quadrature)),
            lambda: forms.linear(data, v, self.measures()),
        ) as system:
            report = solvers.solve(
                system, unknowns.x.array, options, symmetric=True, definite=False
            )
        unknowns.x.scatter_forward()
        dofs = unknowns.x.array[unknowns.function_space.dofmap.list]
        level.set(self._parts[0], dofs[:, :-1])
        level.set(self._parts[1], dofs[:, -1])
        whole = self.symbols.program("whole u", lambda: [forms.enrich(data, *self._parts)])
        level.project(self.u, lambda points: points.run(whole)[0], 4)
        level.function(self.u).name = "u"
        count = unknowns.function_space.dofmap.index_map.size_global
        return Solution(self, level, count, report.summary, notes + report.notes)
