"""Bubble-stabilized DG: P1 and the bubble x . x on each cell, with no penalty."""

import basix.ufl
import numpy as np
import ufl

from dgapost.calculus.rules import cell_rule
from dgapost.errors import InputError
from dgapost.forms import bsdg as forms
from dgapost.forms.data import Condition, Expr
from dgapost.mesh.geometry import squared_length
from dgapost.methods import discontinuous
from dgapost.methods.scheme import Method, Scheme, Solution
from dgapost.methods.solvers import Request
from dgapost.parallel import largest, require
from dgapost.problem.model import Level, Model

RESOLVED_REACTION = 1.0
"""The largest h^2 tau / eps that gets no warning. The theory's constant c_s is unknown."""

_SAME = 1e-12
"""Sampled eigenvalues of K that differ by less than this share differ by round-off."""


class BubbleStabilized(Scheme):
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
        spectrum = level.spectrum
        layout = level.layout
        message = "equation.diffusion: bsdg needs a scalar that is constant on each cell ({where})."
        varies = spectrum.largest > (1 + _SAME) * spectrum.smallest
        require(level.comm, varies, layout.centre, message)
        ratio = largest(level.comm, layout.diameter**2 * level.reaction_max / spectrum.smallest)
        note = (
            f"h^2 tau / eps exceeds {RESOLVED_REACTION:g} on some cells. The theory of bsdg and "
            "of its estimators needs it small: refine there."
        )
        return (note,) * (ratio > RESOLVED_REACTION)

    def _unknowns(self, level: Level, values: np.ndarray) -> np.ndarray:
        """Return the unknowns that match a quadratic at the corners and the centre of each cell."""
        layout = level.layout
        owned = slice(level.layout.owned)
        offset = (layout.corners - layout.centre[:, None])[owned]
        bubble = squared_length(offset) / layout.diameter[owned, None] ** 2
        corners = values[:, : offset.shape[1]]
        centre = values @ cell_rule(level.cell, 0).table(self.u.ufl_element())[0, 0]
        amplitude = (corners.mean(axis=1) - centre) / bubble.mean(axis=1)
        return np.column_stack([corners - amplitude[:, None] * bubble, amplitude])

    def solve(self, level: Level, request: Request) -> Solution:
        """Assemble and solve."""
        data = self.data
        space = self.symbols.space(self._element)
        notes = self._notes(level)
        u = forms.enrich(data, *ufl.TrialFunctions(space))
        v = forms.enrich(data, *ufl.TestFunctions(space))
        system = discontinuous.Forms(
            lambda: forms.bilinear(data, u, v, self.measures(self.operator_quadrature)),
            lambda: forms.linear(data, v, self.measures()),
            symmetric=True,
            table=np.eye(self._element.dim, self._element.dim - 1),
            norm=lambda: forms.norm(data, u, v, self.measures(self.operator_quadrature)),
        )
        guess = None if request.guess is None else self._unknowns(level, request.guess)
        unknowns, report = discontinuous.solve(self, level, system, request.starting(guess))
        dofs = level.layout.with_ghosts(unknowns)
        level = level.given({self._parts[0]: dofs[:, :-1], self._parts[1]: dofs[:, -1]})
        whole = self.symbols.program("whole u", lambda: [forms.enrich(data, *self._parts)])
        level = level.with_projection(self.u, lambda points: points.run(whole)[0], 4)
        count = level.layout.total * self._element.dim
        notes += report.notes
        return Solution(self, level, count, report.summary, notes, report.multigrid_failed)
