"""SIPG, IIPG and NIPG. Each side's share of a facet's penalty follows its own cell's degree."""

from itertools import chain
from typing import Any

import ufl

from dgapost.forms import interior_penalty as forms
from dgapost.methods import interior_penalty, solvers
from dgapost.methods.discontinuous import downwind
from dgapost.methods.hp import cycles, solving
from dgapost.methods.hp.panels import PanelMatrix
from dgapost.methods.hp.spaces import Broken
from dgapost.methods.hp.tensors import Form
from dgapost.methods.scheme import Solution
from dgapost.methods.solvers import Request
from dgapost.methods.system import Multigrid, System
from dgapost.problem.model import Level

_LOW_DEGREE = 10
"""A triangle's unknowns at degree 3. Beyond, the fill for each grows in proportion."""


class HpInteriorPenalty(interior_penalty.InteriorPenalty):
    """The scheme of one degree, in an hp space, with a degree for each cell."""

    def _forms(self) -> tuple[Form, Form]:
        terms = self.data, self.penalty, self.theta

        def bilinear(u: Any, v: Any) -> ufl.Form:
            return forms.bilinear(*terms, u, v, self.measures(self.operator_quadrature))

        def linear(_: Any, v: Any) -> ufl.Form:
            return forms.linear(*terms, v, self.measures())

        return Form(self.symbols, self.degree, bilinear), Form(self.symbols, self.degree, linear)

    def _system(self, space: Broken, bilinear: Form, system: System) -> None:
        """Give a system its matrix and its preconditioner."""
        level = space.level
        matrix = PanelMatrix(space)
        shared = list(solving.shared_parts(level, bilinear, self.degree, space.degrees))
        for blocks in chain(shared, bilinear.blocks(level, space.degrees, ("interior_facet",))):
            matrix.add(blocks)
        self.require_finite(level, matrix.sum)

        def cycle(system: System) -> Multigrid:
            order = level.owned if self.data.velocity is None else downwind(self, level)
            return cycles.broken(system, matrix, shared, order)

        if self.symmetric and level.cell.dim == 2:
            system.fill_factor = max(space.dimension / level.layout.total / _LOW_DEGREE, 1)
        system.matrix = matrix.shell(system)
        system.entries = matrix.entries
        system.multigrid = cycle

    def solve(self, level: Level, request: Request) -> Solution:
        """Assemble and solve."""
        level = solving.with_degrees(self, level)
        space = Broken(level, self.degree, solving.degrees_of(self, level))
        bilinear, linear = self.symbols.once("variable forms", self._forms)
        values = linear.vector(level, space.degrees)
        used = space.numbers[: len(level.owned)] >= 0
        load = values[used]
        self.require_finite(level, load)
        if (again := solvers.solve_again(load, request)) is None:
            with System(level.comm, level.cell.dim, self.symmetric, load=load) as system:
                self._system(space, bilinear, system)
                again = solvers.solve(system, request.starting(0 * load))
        values[used] = again[0]
        values[~used] = 0
        report = again[1]
        level = level.with_owned(self.u, values @ solving.at_nodes(self).T)
        return Solution(
            self, level, space.dimension, report.summary, report.notes, report.multigrid_failed
        )
