"""Schoetzau and Zhu's estimator for convection-diffusion.

Numbers refer to Vici, "A-posteriori error analysis for the discontinuous Galerkin method for a
general convection-reaction problem". eps is the smallest eigenvalue of K on the cell, and beta
the minimum of c - div b / 2 over the domain.
"""

import ufl
from ufl import dot, grad

from dgapost.forms import facets, indicators
from dgapost.forms.data import Data, Expr, Measures, OnFacets
from dgapost.forms.indicators import cutoff

PARTS = ("residual", "flux_jump", "solution_jump", "data")


def convective_jump_weight(data: Data, beta: Expr) -> OnFacets:
    """Return beta h + h / eps, the weight of the jumps in Definition 2.6.6."""
    h = facets.facet_size(data.mesh, data.size)
    weight = beta + 1 / data.diffusion_min
    return OnFacets(ufl.avg(weight) * h.interior, weight * h.boundary)


def indicator_form(
    data: Data,
    discrete: Data,
    beta: Expr,
    penalty: OnFacets,
    u: Expr,
    w: dict[str, Expr],
    m: Measures,
) -> ufl.Form:
    """Return the squares of eta_R, eta_E, eta_J and Theta of Section 2.7.

    ``discrete`` holds f_h, b_h and c_h, the projections of the data.
    """
    eps = data.diffusion_min
    h = facets.facet_size(data.mesh, data.size)
    rho = cutoff(data.size, eps, beta)
    theta = (data.source - discrete.source) ** 2 + ((data.reaction - discrete.reaction) * u) ** 2
    if data.velocity is not None:
        theta += dot(data.velocity - discrete.velocity, grad(u)) ** 2
    residual = discrete.source - discrete.operator(u)
    form = rho**2 * (residual**2 * w["residual"] + theta * w["data"]) * m.dx

    mean = ufl.avg(eps)
    edge = cutoff(h.interior, mean, ufl.avg(beta)) / ufl.sqrt(mean)
    form += edge * indicators.flux_jump(data, u) ** 2 * ufl.avg(w["flux_jump"]) * m.dS
    edge = cutoff(h.boundary, eps, beta) / ufl.sqrt(eps)
    form += indicators.natural_terms(data, edge, u, w["flux_jump"], m)

    weight = penalty + convective_jump_weight(data, beta)
    return form + indicators.jump_terms(data, weight, u, w["solution_jump"], m)


def dual_problem(
    data: Data, beta: Expr, e: Expr, phi: Expr, v: Expr, m: Measures
) -> list[ufl.Form]:
    """Return the forms whose solution phi has the norm |b e|_* of Definition 2.6.2."""
    return [
        (dot(data.flux(phi), grad(v)) + beta * phi * v) * m.dx,
        e * dot(data.velocity, grad(v)) * m.dx,
    ]
