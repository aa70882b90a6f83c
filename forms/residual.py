"""The residual estimator for the interior penalty schemes.

For K = 1, c = 0 and degree 1 it is Karakashian and Pascal's, Theorem 1.4.1 of Vici,
"A-posteriori error analysis for the discontinuous Galerkin method for a general
convection-reaction problem", with the jump of the normal derivative on interior facets. The
weights of the scheme make it robust in the diffusion contrast, and the cutoff in the reaction.
"""

import ufl

from dgapost.forms import facets, indicators
from dgapost.forms.data import Data, Expr, Measures, OnFacets
from dgapost.forms.indicators import cutoff

PARTS = ("residual", "flux_jump", "solution_jump")


def indicator_form(
    data: Data, degree: Expr, penalty: OnFacets, u: Expr, w: dict[str, Expr], m: Measures
) -> ufl.Form:
    """Return the squares, with m = min(h / (k sqrt(c_K)), 1 / sqrt(c)) for h = h_T or h_F.

    residual:       m_T^2 |f + div(K grad u) - b . grad u - c u|_T^2
    flux_jump:      (1 - omega_T) m_F / sqrt(c_K) |[K grad u . n]|_F^2, and the natural conditions
    solution_jump:  (gamma_F + c h_F) |[u]|_F^2
    """
    kappa, c = data.diffusion_min, data.reaction_min
    h = facets.facet_size(data.mesh, data.size)
    m_cell = cutoff(data.size / degree, kappa, c)
    form = m_cell**2 * (data.source - data.operator(u)) ** 2 * w["residual"] * m.dx

    omega = facets.weights(facets.normal_diffusion(data.diffusion, data.normal))
    shares = sum(
        (1 - omega[side])
        * cutoff(h.interior / facets.on_side(degree, side), kappa(side), c(side))
        * (w["flux_jump"] / ufl.sqrt(kappa))(side)
        for side in facets.SIDES
    )
    form += shares * indicators.flux_jump(data, u) ** 2 * m.dS
    weight = cutoff(h.boundary / degree, kappa, c) / ufl.sqrt(kappa)
    form += indicators.natural_terms(data, weight, u, w["flux_jump"], m)

    jump_weight = penalty + OnFacets(ufl.avg(c) * h.interior, c * h.boundary)
    return form + indicators.jump_terms(data, jump_weight, u, w["solution_jump"], m)
