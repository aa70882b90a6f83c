"""``error-dominated``: Theorem 3.5 and Proposition 3.6 of Tantardini and Verfuerth.

Pi is applied to the residual f - L(U). By the invariance (3.10a) that gives Pi f - L(U).
Proposition 3.6 gives the indicator (3.24) up to hidden constants. The estimate makes them
explicit, as docs/mathematics.md derives; the formula with all of them 1 is reported beside it.
"""

import numpy as np

from dgapost.calculus.frame import batches, gather
from dgapost.errors import InputError
from dgapost.estimators import hypotheses
from dgapost.estimators.error_dominated.bubbles import Projected
from dgapost.estimators.error_dominated.cones import Cones, mean_square
from dgapost.estimators.error_dominated.inner_layers import error_with_layers
from dgapost.estimators.error_dominated.splitting import Residual, Split, split
from dgapost.estimators.error_dominated.stars import star_sums
from dgapost.estimators.estimate import Error, Estimate, Estimator, Procedure, from_squares
from dgapost.forms import conforming as forms
from dgapost.methods.scheme import Scheme, Solution
from dgapost.parallel import anywhere, located, root_of_sum, total
from dgapost.problem.model import Level
from dgapost.problem.survey import constant_value

_NOTE = "The oscillation is approximate: it is the dual norm on the stars up to a constant."
_UNSETTLED = (
    "The estimate may be far off: near {where} the data vary too fast, or are too singular, "
    "to be integrated on this mesh."
)


class ErrorDominated(Procedure):
    """The estimate is the root of the squared indicators and oscillations of all stars."""

    def __init__(self, scheme: Scheme, settings: Estimator) -> None:
        super().__init__(scheme, settings)
        if scheme.degree != 1 or self.symbols.cell.dim == 1:
            raise InputError(
                "estimator.name: 'error-dominated' needs degree 1 and two or three dimensions."
            )
        data = scheme.data
        u = scheme.u
        r, field = forms.cell_residual(data, u)
        self.residual = Residual(scheme.model, r, field, forms.side_residuals(data, u))

    def squeeze(self, level: Level) -> np.ndarray:
        """Return theta = min(1, 1 / (h kappa)) of (3.17) on each owned cell."""
        kappa = np.sqrt(level.cellwise(self.data.reaction_min) / level.spectrum.smallest)
        return 1 / np.maximum(1, level.layout.diameter * kappa)[: level.layout.owned]

    def split(self, level: Level, residual: Residual) -> Split:
        """Return Pi of a functional, and what that leaves. Collective."""
        return split(level, residual, self.squeeze(level), level.cellwise(self.data.reaction_min))

    def literal(self, level: Level, projected: Projected) -> np.ndarray:
        """Return the square of Proposition 3.6's right-hand side at each owned cell's vertices."""
        layout = level.layout
        cell = level.cell
        r = projected.cells
        sizes = layout.diameter, level.spectrum.smallest, level.cellwise(self.data.reaction_min)
        h, kappa, c = (values[: layout.owned] for values in sizes)
        in_cells = layout.volume[: layout.owned] * mean_square(r.T) / np.maximum(kappa / h**2, c)
        sides = np.arange(r.size)
        one = layout.split(sides)[0]
        other = layout.split(layout.twin[sides])[0]
        h, kappa, c = (np.maximum(values[one], values[other]) for values in sizes)
        weight = np.where(one == other, 1, 0.5) / np.sqrt(kappa * np.maximum(kappa / h**2, c))
        on_facets = (weight * layout.side_area(sides)).reshape(r.shape) * projected.facets**2
        at_vertices = on_facets @ (1 - np.eye(cell.dim + 1))[cell.opposite]
        first, second = (star_sums(level, v) for v in (in_cells[:, None], at_vertices))
        return (np.sqrt(first) + np.sqrt(second)) ** 2

    def indicators(self, level: Level, projected: Projected) -> np.ndarray:
        """Return an upper bound for the square of (3.24) at each owned cell's vertices."""
        layout = level.layout
        cell = level.cell
        owned = level.layout.owned
        everywhere = level.spectrum.smallest
        sides = np.arange(projected.facets.size)
        twin = layout.twin[sides]
        shape = projected.facets.shape
        other = np.where(twin == sides, 0, everywhere[layout.split(twin)[0]]).reshape(shape).T
        # Each cell takes its diffusion's share of j |F|, here listed by the opposite vertex.
        loads = projected.facets * layout.side_area(sides).reshape(shape)
        loads = (loads.T * everywhere[:owned] / (everywhere[:owned] + other))[cell.opposite]
        reaction = level.cellwise(self.data.reaction_min)

        def bounds(cells: np.ndarray) -> list[np.ndarray]:
            corners = layout.corners[cells].transpose(1, 2, 0).copy()
            sizes = layout.volume[cells], layout.diameter[cells]
            cones = Cones(corners, *sizes, everywhere[cells], reaction[cells])
            return [cones.squared_bounds(projected.cells[cells].T.copy(), loads[:, cells])]

        (squares,) = gather(bounds(level.owned[rows]) for rows in batches(owned, 8))
        return star_sums(level, squares.T)

    def oscillations(self, level: Level, parts: Split) -> np.ndarray:
        """Return the squared dual norm of g - Pi g on the star of each owned cell's vertices."""
        at_vertices = parts.on_facets @ (1 - np.eye(level.cell.dim + 1))[level.cell.opposite]
        return star_sums(level, parts.in_cells[:, None] + at_vertices)

    def _quadrature(self, level: Level, parts: Split, share: np.ndarray) -> np.ndarray:
        """Return the cells' shares of the squared distance to the solution with exact integrals.

        The stars bound the error only if the residual vanishes on the discrete space, as in (3.3).
        """
        if not anywhere(level.comm, parts.sampled):
            return np.zeros(level.layout.owned)
        norm, at_vertices = self.scheme.dual_norm(level, parts.loads)
        squares = (share * at_vertices).sum(axis=1)
        return squares * norm**2 / (total(level.comm, squares) or 1)

    def _boundary_data(self, level: Level) -> np.ndarray:
        squares = np.zeros(level.layout.owned)
        terms = self.symbols.once(
            "boundary data", lambda: forms.boundary_data_term(self.data, 1, self.scheme.u)
        )
        for part, term in terms.items():
            program = self.scheme.model.program(("data", part), term)
            sides = level.sides[part]
            (values,) = level.over_sides(program, self.scheme.quadrature, sides)
            squares += level.layout.to_cells(sides, values)
        return squares

    def estimate(self, solution: Solution) -> Estimate:
        """Estimate the error, up to a constant that does not depend on kappa."""
        level = solution.level
        data = self.data
        parts = self.split(level, self.residual)
        # A star's square goes to its cells in equal shares.
        share = 1 / star_sums(level, np.ones(1))
        squares = {
            "star": (share * self.indicators(level, parts.projected)).sum(axis=1),
            "oscillation": (share * self.oscillations(level, parts)).sum(axis=1),
            "quadrature": self._quadrature(level, parts, share),
            "boundary_data": self._boundary_data(level),
        }
        reasons = ["the theory has Dirichlet conditions only"] * bool(data.natural)
        reaction = constant_value(level, self.scheme.model.program("reaction", data.reaction))
        if not hypotheses.constant_diffusion(level) or reaction is None:
            reasons.append("the diffusion or the reaction is not one scalar constant")
        notes = (_NOTE,) * (not self.residual.discrete) + tuple(map(hypotheses.outside, reasons))
        centres = level.layout.centre[: level.layout.owned]
        if unsettled := located(level.comm, parts.unsettled, centres, _UNSETTLED):
            notes += (unsettled,)
        literal = root_of_sum(level.comm, share * self.literal(level, parts.projected))
        return from_squares(level, squares, notes=notes, quantities={"proposition_3_6": literal})

    def error(self, solution: Solution) -> Error:
        """Measure the error in the energy norm."""
        return error_with_layers(solution)
