"""An estimator that stays valid as the diffusion vanishes.

Numbers refer to Georgoulis, Hall and Makridakis, "An a posteriori error bound for discontinuous
Galerkin approximations of convection-diffusion problems". On a facet, |b| is read as |b . n|.
"""

import ufl

from dgapost.forms import facets, indicators
from dgapost.forms import interior_penalty as scheme
from dgapost.forms.data import Data, Expr, Measures, OnFacets
from dgapost.forms.indicators import cutoff

PARTS = ("oscillation", "flux_jump", "solution_jump", "outflow")


def speed(data: Data) -> Expr:
    """Return |b|."""
    return ufl.sqrt(ufl.dot(data.velocity, data.velocity))


def norm_weight(data: Data, theorem: str) -> Expr:
    """Return gamma^2: c in Theorem 4.2, and c + |b| - eps in Theorem 4.3."""
    return data.reaction + (0 if theorem == "4.2" else speed(data) - data.diffusion_min)


def load(data: Data, u: Expr) -> Expr:
    """Return the residual. For constant eps and b it oscillates as f - c u does."""
    return data.source - data.operator(u)


def indicator_form(
    data: Data,
    gamma: tuple[Expr, Expr],
    c_out: Expr,
    penalty: OnFacets,
    projected_load: Expr,
    u: Expr,
    w: dict[str, Expr],
    m: Measures,
) -> ufl.Form:
    """Return the right-hand side of (4.5) or (4.20) without its constant, as Section 6.1 has it.

    ``gamma`` is gamma^2 and its maximum on each cell, and ``penalty`` is eps sigma.
    """
    weight, weight_max = gamma
    eps = data.diffusion_min
    h = facets.facet_size(data.mesh, data.size)
    oscillation = cutoff(data.size, eps, weight) * (load(data, u) - projected_load)
    form = oscillation**2 * w["oscillation"] * m.dx

    lower_order = OnFacets(ufl.avg(weight_max) * h.interior, weight_max * h.boundary)
    jumps = penalty + lower_order + scheme.upwind_penalty(data)
    outflow = ufl.gt(data.normal_velocity, 0)
    inflow_jumps = OnFacets(jumps.interior, ufl.conditional(outflow, 0, jumps.boundary))
    form += indicators.jump_terms(data, inflow_jumps, u, w["solution_jump"], m)
    if not data.diffusive:  # Section 4.2: the outflow has no condition and no term.
        return form

    flux_jump = indicators.flux_jump(data, u)
    form += h.interior / ufl.avg(eps) * flux_jump**2 * ufl.avg(w["flux_jump"]) * m.dS
    form += indicators.natural_terms(data, h.boundary / eps, u, w["flux_jump"], m)
    leaving = ufl.conditional(outflow, penalty.boundary + c_out * data.normal_velocity, 0)
    return form + indicators.jump_terms(data, OnFacets(0, leaving), u, w["outflow"], m)
