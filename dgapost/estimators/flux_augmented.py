"""``flux-augmented``: Theorems 3.3 and 3.5 of Ern, Stephansen and Vohralik."""

import math
from dataclasses import replace

import numpy as np
import ufl

from dgapost.bounds import flux_terms
from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.premises.model import premises_of
from dgapost.estimators import flux, hypotheses
from dgapost.estimators.estimate import Error, Estimate, indicator_function
from dgapost.estimators.norms import TrueError, jump_integrals, jump_squares
from dgapost.forms import flux as forms
from dgapost.forms.data import OnFacets
from dgapost.forms.interior_penalty import upwind_penalty
from dgapost.methods.scheme import Solution
from dgapost.parallel import root_of_sum

_NOTE = (
    "Theorem 3.5 bounds the error in the augmented norm. The computable norm (5.3), in which "
    "the error is shown, is larger, so the estimate is not called guaranteed."
)


class Estimation(flux.Estimation):
    """The estimate is eta~ + |||u_h|||_#, and the error the denominator of (5.4)."""

    def _seminorm_squares(self, solution: Solution) -> np.ndarray:
        anisotropy, spectrum = self.symbols.field("anisotropy"), solution.level.spectrum
        solution.level.set(anisotropy, spectrum.largest / spectrum.smallest)
        return jump_squares(
            solution,
            "#",
            lambda: forms.jump_seminorm_weight(self.data, self.scheme.penalty, anisotropy),
        )

    def estimate(self, solution: Solution) -> Estimate:
        """Return the middle of (3.20)."""
        level, layout, comm = solution.level, solution.level.layout, solution.level.comm
        bound = self.bound(solution)
        cutoffs, convection = bound.cutoffs, np.zeros(layout.owned)
        if self.data.velocity is not None:
            convection = flux_terms.spread(
                bound.level, self.terms, "modified_convection"
            ).fluctuation
        sides, flow = jump_integrals(solution, "upwind", lambda: upwind_penalty(self.data), power=1)
        mean_norm = np.abs(flow) / np.sqrt(layout.side_area(sides))
        modified = {
            "modified_convection": cutoffs.cell * convection,
            "modified_upwinding": layout.to_cells(sides, cutoffs.facet(sides) * mean_norm),
        }
        modified = {name: flux.shared(layout, values) for name, values in modified.items()}
        kept = [bound.parts.get(name, 0) for name in ("residual", "diffusive_flux", "boundary")]
        third = sum(kept) + bound.missed + sum(modified.values())
        seminorm = np.sqrt(self._seminorm_squares(solution))
        nonconformity, dual, rest, jumps = (
            root_of_sum(comm, v**2) for v in (bound.nonconformity, bound.dual, third, seminorm)
        )
        means = bound.means.algebraic + bound.means.missed
        energy = nonconformity + dual + means
        squares = 4 * (bound.nonconformity**2 + bound.dual**2) + third**2 + seminorm**2
        squares += 4 * bound.means.shares
        parts = bound.parts | modified | {"jump_seminorm": seminorm}
        return Estimate(
            total=2 * energy + rest + means + jumps,
            indicators=indicator_function(level, squares),
            parts={name: root_of_sum(comm, values**2) for name, values in parts.items()},
            notes=(_NOTE, *(hypotheses.outside(doubt.reason) for doubt in bound.doubts)),
            quantities={"energy_estimate": energy, "algebraic": bound.means.algebraic},
        )

    def error(self, solution: Solution) -> Error:
        """Return (5.3) plus the jump seminorm, with |b|^2 where the paper has a unit velocity."""
        error, comm = TrueError(solution), solution.level.comm
        data = error.data
        energy = error.result(error.energy())
        value = energy.value + root_of_sum(comm, self._seminorm_squares(solution))
        if data.velocity is not None:
            weight = ufl.dot(data.velocity, forms.inverse_diffusion(data) * data.velocity)
            value += math.sqrt(error.cells("convective", lambda v: weight * v**2))
            speed = ufl.dot(data.velocity, data.velocity)
            sides, jumps = jump_integrals(
                solution, "speed", lambda: OnFacets(ufl.avg(speed), speed)
            )
            cutoffs = Cutoffs(solution.level.layout, premises_of(solution.level))
            value += root_of_sum(comm, cutoffs.trace(sides) ** 2 * jumps)
        return replace(energy, value=value, quantities={"energy_error": energy.value})
