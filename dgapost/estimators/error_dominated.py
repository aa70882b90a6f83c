"""``error-dominated``: Theorem 3.5 and Proposition 3.6 of Tantardini and Verfuerth.

Pi is applied to the residual f - L(U). By the invariance (3.10a) that gives Pi f - L(U).
Proposition 3.6 gives the indicator (3.24) up to hidden constants. The estimate makes them
explicit, as docs/mathematics.md derives; the formula with all of them 1 is reported beside it.
"""

import numpy as np

from dgapost.calculus.frame import node_sums
from dgapost.errors import InputError
from dgapost.estimators import bubbles, hypotheses, stars
from dgapost.estimators.bubbles import Projected
from dgapost.estimators.estimate import Error, Estimate, Estimator, Procedure, from_squares
from dgapost.estimators.norms import energy_error
from dgapost.forms import conforming as forms
from dgapost.forms.data import DIRICHLET
from dgapost.methods.conforming import residual_functional
from dgapost.methods.scheme import Scheme, Solution
from dgapost.parallel import root_of_sum
from dgapost.problem.model import Level
from dgapost.problem.survey import constant_value

_BESSEL_ZERO = {2: 2.404825557695773, 3: np.pi}
"""The first zero of J_(d/2 - 1): Friedrichs' constant on a cone with a base held at 0."""

_NOTE = "The oscillation is approximate: local solves on the stars give it from below."


def _squared_norms(level: Level, r: np.ndarray) -> np.ndarray:
    """Integrate the square of a linear function, given at the vertices, over each owned cell."""
    count = r.shape[1] * (r.shape[1] + 1)
    return level.layout.volume[: len(r)] * ((r**2).sum(axis=1) + r.sum(axis=1) ** 2) / count


class Estimation(Procedure):
    """The estimate is the root of the squared indicators and oscillations of all stars."""

    def __init__(self, scheme: Scheme, settings: Estimator) -> None:
        super().__init__(scheme, settings)
        if scheme.degree != 1 or self.symbols.cell.dim == 1:
            raise InputError(
                "estimator.name: 'error-dominated' needs degree 1 and two or three dimensions."
            )
        self.residual = residual_functional(scheme)

    def squeeze(self, level: Level) -> np.ndarray:
        """Return theta = min(1, 1 / (h kappa)) of (3.17) on each owned cell."""
        kappa = np.sqrt(level.cellwise(self.data.reaction_min) / level.spectrum.smallest)
        return 1 / np.maximum(1, level.layout.diameter * kappa)[: level.layout.owned]

    def _star_sums(self, level: Level, values: np.ndarray) -> np.ndarray:
        """Add up values (owned cell, vertex) over the stars, and return the sums alike."""
        space = level.space(self.symbols.continuous(1))
        dofs = space.dofmap.list[: level.layout.owned]
        return node_sums(space, dofs, np.broadcast_to(values, dofs.shape))[dofs]

    def _literal(self, level: Level, projected: Projected) -> np.ndarray:
        """Return the square of Proposition 3.6's right-hand side at each owned cell's vertices."""
        layout, cell, r = level.layout, level.cell, projected.cells
        sizes = layout.diameter, level.spectrum.smallest, level.cellwise(self.data.reaction_min)
        h, kappa, c = (values[: layout.owned] for values in sizes)
        in_cells = _squared_norms(level, r) / np.maximum(kappa / h**2, c)
        sides = np.arange(r.size)
        one, other = layout.split(sides)[0], layout.split(layout.twin[sides])[0]
        h, kappa, c = (np.maximum(values[one], values[other]) for values in sizes)
        weight = np.where(one == other, 1, 0.5) / np.sqrt(kappa * np.maximum(kappa / h**2, c))
        on_facets = (weight * layout.side_area(sides)).reshape(r.shape) * projected.facets**2
        at_vertices = on_facets @ (1 - np.eye(cell.dim + 1))[cell.opposite]
        first, second = (self._star_sums(level, v) for v in (in_cells[:, None], at_vertices))
        return (np.sqrt(first) + np.sqrt(second)) ** 2

    def indicators(self, level: Level, projected: Projected) -> np.ndarray:
        """Return an upper bound for the square of (3.24) at each owned cell's vertices."""
        layout, cell, owned = level.layout, level.cell, level.layout.owned
        everywhere, sides = level.spectrum.smallest, np.arange(projected.facets.size)
        kappa, c = everywhere[:owned], level.cellwise(self.data.reaction_min)[:owned]
        volume, corners = layout.volume[:owned], layout.corners[:owned].transpose(1, 2, 0).copy()
        stiffness = kappa * (_BESSEL_ZERO[cell.dim] / layout.diameter[:owned]) ** 2
        in_cell = np.sqrt(_squared_norms(level, projected.cells) / (stiffness + c))
        twin, shape = layout.twin[sides], projected.facets.shape
        other = np.where(twin == sides, 0, everywhere[layout.split(twin)[0]]).reshape(shape).T
        # Each cell takes its diffusion's share of j |F|, here listed by the opposite vertex.
        loads = projected.facets * layout.side_area(sides).reshape(shape)
        loads = (loads.T * kappa / (kappa + other))[cell.opposite]
        squares = np.empty(shape)
        for z, apex in enumerate(corners):
            fields = (apex - corners) / (cell.dim * volume)
            field = (loads[:, None] * fields).sum(axis=0)
            bound = np.sqrt((field**2).sum(axis=0) * volume / kappa)
            if c.any():
                thin = (np.abs(loads) * (fields**2).sum(axis=1) ** 0.25).sum(axis=0)
                with np.errstate(all="ignore"):
                    bound = np.fmin(bound, thin / (kappa * c) ** 0.25)
            squares[:, z] = (in_cell + bound) ** 2
        return self._star_sums(level, squares)

    def _boundary_data(self, level: Level) -> np.ndarray:
        squares = np.zeros(level.layout.owned)
        terms = self.symbols.once(
            "boundary data", lambda: forms.boundary_data_term(self.data, 1, self.scheme.u)
        )
        for part, term in terms.items():
            program, sides = self.scheme.model.program(("data", part), term), level.sides[part]
            (values,) = level.over_sides(program, self.scheme.quadrature, sides)
            squares += level.layout.to_cells(sides, values)
        return squares

    def estimate(self, solution: Solution) -> Estimate:
        """Estimate the error, up to a constant that does not depend on kappa."""
        level, data = solution.level, self.data
        projected = bubbles.as_projected(level, self.residual)
        rough = projected is None
        projected = projected or bubbles.project(level, self.residual, self.squeeze(level))
        projected.facets[level.layout.split(level.sides[DIRICHLET])] = 0
        oscillation = np.zeros(projected.cells.shape)
        if rough:
            oscillation = stars.oscillation(solution, self.residual, projected)
        # A star's square goes to its cells in equal shares.
        share = 1 / self._star_sums(level, np.ones(1))
        squares = {
            "star": (share * self.indicators(level, projected)).sum(axis=1),
            "oscillation": (share * oscillation).sum(axis=1),
            "boundary_data": self._boundary_data(level),
        }
        reasons = ["the theory has Dirichlet conditions only"] * bool(data.natural)
        reaction = constant_value(level, self.scheme.model.program("reaction", data.reaction))
        if not hypotheses.constant_diffusion(level) or reaction is None:
            reasons.append("the diffusion or the reaction is not one scalar constant")
        notes = (_NOTE,) * rough + tuple(map(hypotheses.outside, reasons))
        literal = root_of_sum(level.comm, share * self._literal(level, projected))
        return from_squares(level, squares, notes=notes, quantities={"proposition_3_6": literal})

    def error(self, solution: Solution) -> Error:
        """Measure the error in the energy norm."""
        return energy_error(solution)
