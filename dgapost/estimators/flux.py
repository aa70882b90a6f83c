"""``flux``: Theorem 3.1 of Ern, Stephansen and Vohralik, extended as docs/mathematics.md shows."""

from dataclasses import dataclass

import numpy as np

from dgapost.errors import whole
from dgapost.estimators import hypotheses
from dgapost.estimators.algebraic import algebraic_bound
from dgapost.estimators.boundary_data import dirichlet_share
from dgapost.estimators.estimate import Error, Estimate, Estimator, Procedure, indicator_function
from dgapost.estimators.flux_norms import ROUGH_DATA, Norms, unresolved
from dgapost.estimators.norms import energy_error
from dgapost.forms.flux import Terms
from dgapost.methods.scheme import Scheme, Solution
from dgapost.parallel import root_of_sum
from dgapost.reconstruction.fluxes import flux_moments
from dgapost.reconstruction.potential import oswald
from dgapost.reconstruction.raviart_thomas import flux_symbol


@dataclass
class Bound:
    """The terms of a bound on each owned cell.

    Attributes:
        parts: The paper's, and ``boundary`` if the boundary data contribute.
        nonconformity: The bound on |||u_h - s|||_T, for an s that has the Dirichlet data.
        dual: The bound on the residual's action on the cell.
        algebraic: The global bound on the action of the residual's cell means.
        reasons: Why this is no guaranteed bound.
    """

    parts: dict[str, np.ndarray]
    nonconformity: np.ndarray
    dual: np.ndarray
    algebraic: float
    reasons: list[str]


class Estimation(Procedure):
    """The error is measured in the broken energy norm (2.4)."""

    OPTIONS = ("flux_degree",)

    def __init__(self, scheme: Scheme, settings: Estimator) -> None:
        super().__init__(scheme, settings)
        k = scheme.degree
        given = k - 1 if settings.flux_degree is None else settings.flux_degree
        self.flux_degree = whole("estimator.flux_degree", given, k - 1, k)
        self.resolve(flux_degree=self.flux_degree)
        fluxes = (flux_symbol(self.symbols, name, self.flux_degree) for name in ("t", "q"))
        potential = self.symbols.field("s", self.symbols.continuous(k))
        self.terms = Terms(self.data, scheme.u, potential, *fluxes)

    def bound(self, solution: Solution) -> Bound:
        """Reconstruct the potential and the fluxes, and evaluate all terms."""
        level, terms, comm = solution.level, self.terms, solution.level.comm
        potential, nodes = oswald(solution, self.scheme.degree)
        level.set_function(terms.s, potential)
        for symbol, moments in zip((terms.t, terms.q), flux_moments(solution, self.flux_degree)):
            level.set(symbol, moments.nodal_values())

        norms = Norms(solution, terms)
        m, reaction = norms.cutoffs.cell, norms.cutoffs.reaction
        gap, misfit, divergence, convection, compression = norms.in_cells(
            "nonconformity", "misfit", "misfit_divergence", "convection", "compression"
        )
        mean, residual = norms.residual()
        facet_misfit, upwinding = norms.on_facets()
        boundary_gap, natural = norms.on_natural_boundary()
        dirichlet = dirichlet_share(solution, terms.s, nodes, norms.cutoffs)
        # (3.5) integrates by parts, which a jump of K within the cell forbids.
        cut = hypotheses.cut_cells(self.scheme, level, "diffusion", self.data.diffusion)
        shared, m_residual = norms.shared, norms.cutoffs.coarse
        by_parts = np.where(cut, np.inf, m * divergence + facet_misfit)
        parts = {
            "nonconformity": shared(np.sqrt(gap**2 + boundary_gap)),
            "residual": m_residual * shared(residual),
            "diffusive_flux": np.minimum(shared(misfit), shared(by_parts)),
            "convection_1": shared(m * convection),
            "convection_2": shared(np.where(np.isfinite(reaction), reaction, m) * compression),
            "upwinding": shared(upwinding),
        }
        lifted, on_boundary = shared(dirichlet.energy), shared(natural + dirichlet.convection)
        nonconformity = parts["nonconformity"] + lifted
        dual = np.sum(list(parts.values())[1:], axis=0) + on_boundary
        boundary = on_boundary + lifted
        if root_of_sum(comm, boundary**2) > 0 or self.data.natural:
            parts["boundary"] = boundary

        reasons = hypotheses.failures(self.scheme, level) + dirichlet.reasons
        first = root_of_sum(comm, nonconformity**2) + root_of_sum(comm, dual**2)
        missed = (
            m_residual * (norms.finer_residual(mean, residual, first) - residual) + dirichlet.doubt
        )
        missed += np.maximum(norms.on_natural_boundary(10)[1] - natural, 0)
        if unresolved(solution, dual, missed, first):
            reasons.append(ROUGH_DATA)
            dual = dual + missed
        return Bound(parts, nonconformity, dual, algebraic_bound(solution, mean, first), reasons)

    def estimate(self, solution: Solution) -> Estimate:
        """Return eta of Theorem 3.1."""
        bound, comm = self.bound(solution), solution.level.comm
        sums = root_of_sum(comm, bound.nonconformity**2) + root_of_sum(comm, bound.dual**2)
        return Estimate(
            total=sums + bound.algebraic,
            indicators=indicator_function(solution.level, bound.nonconformity**2 + bound.dual**2),
            parts={name: root_of_sum(comm, values**2) for name, values in bound.parts.items()},
            guaranteed=not bound.reasons,
            notes=tuple(map(hypotheses.unguaranteed, bound.reasons)),
            quantities={"algebraic": bound.algebraic},
        )

    def error(self, solution: Solution) -> Error:
        """Measure the error."""
        return energy_error(solution)
