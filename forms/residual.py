"""The residual estimator of any equation, for the interior penalty schemes.

For K = 1, c = 0 and degree 1 it is Karakashian and Pascal's, Theorem 1.4.1 of Vici,
"A-posteriori error analysis for the discontinuous Galerkin method for a general
convection-reaction problem", with the jump of the normal derivative on interior facets. The
weights of the scheme make it robust in the diffusion contrast, and the cutoff in the reaction.

Each entry of u has its own diffusion kappa and absorption c, which a law takes from its
linearisation. With m = min(h / (k kappa^1/2), c^-1/2) for h = h_T or h_F, the squares are

residual:       m_T^2 |the sum of the terms|_T^2
flux_jump:      (1 - omega_T) m_F / kappa^1/2 |[the flux . n]|_F^2, and the natural conditions
solution_jump:  (gamma_F + c h_F) |[u]|_F^2, where gamma_F is the penalty with the upwinding

With no diffusion, the speed times h / k takes the place of kappa, and no flux jump counts.
"""

from collections.abc import Mapping, Sequence

import ufl

from dgapost.forms import facets
from dgapost.forms.data import Expr, OnFacets
from dgapost.forms.facets import SIDES, jump
from dgapost.forms.indicators import capped, cutoff
from dgapost.forms.interior_penalty import penalised
from dgapost.forms.law import entry
from dgapost.forms.terms import PDE, Component, DiffusiveTerm, Term, product, total

PARTS = ("residual", "flux_jump", "solution_jump")


def _absorption(terms: Sequence[Term], component: Component) -> Expr:
    return total(term.absorption(component) for term in terms)


def _cell_residual(pde: PDE, resolution: Expr, w: Expr) -> ufl.Form:
    """``resolution`` is h_T / k."""
    residual = total(term.strong() for term in pde.terms)
    square = 0
    for a in pde.components:
        if pde.diffusion is None:
            speed = total(term.speed(a) for term in pde.terms)
            kappa = ufl.max_value(speed * resolution, facets.TINY)
        else:
            kappa = pde.diffusion.least(a)
        square += (cutoff(resolution, kappa, _absorption(pde.terms, a)) * entry(residual, *a)) ** 2
    return square * w * pde.dx


def _flux_jump(pde: PDE, diffusion: DiffusiveTerm, h: OnFacets, degree: Expr, w: Expr) -> ufl.Form:
    omega = facets.weights(diffusion.delta)
    leap = total(term.flux_jump() for term in pde.terms)
    inflow = ufl.dot(diffusion.flux, diffusion.normal)
    form = ufl.Form([])
    for a in pde.components:
        kappa = diffusion.least(a)
        c = _absorption(pde.terms, a)
        shares = sum(
            (1 - omega[side])
            * cutoff(h.interior / facets.on_side(degree, side), kappa(side), c(side))
            * (w / ufl.sqrt(kappa))(side)
            for side in SIDES
        )
        form += shares * entry(leap, *a) ** 2 * pde.dS
        weight = cutoff(h.boundary / degree, kappa, c) / ufl.sqrt(kappa)
        for condition in pde.natural:
            missed = entry(condition.value - inflow, *a)
            form += capped(weight, _absorption(condition.terms, a)) * missed**2 * w * condition.ds
    return form


def _solution_jump(pde: PDE, penalty: OnFacets, h: OnFacets, w: Expr) -> ufl.Form:
    def square(difference: Expr, gamma: Expr, upwinding: Expr, lower_order: list[Expr]) -> Expr:
        diffusive = product(penalised(gamma, difference), difference)
        pairs = zip(pde.components, lower_order)
        return diffusive + sum((upwinding + c_h) * entry(difference, *a) ** 2 for a, c_h in pairs)

    upwinding = total(term.interior_dissipation() for term in pde.terms)
    lower_order = [ufl.avg(_absorption(pde.terms, a)) * h.interior for a in pde.components]
    form = square(jump(pde.u), penalty.interior, upwinding, lower_order) * ufl.avg(w) * pde.dS

    lower_order = [
        total(term.dirichlet_absorption(a) for term in pde.terms) * h.boundary
        for a in pde.components
    ]
    for condition in pde.dirichlet:
        g = condition.value
        upwinding = total(term.dirichlet_dissipation(g) for term in pde.terms)
        form += square(pde.u - g, penalty.boundary, upwinding, lower_order) * w * condition.ds
    return form


def indicator_form(
    pde: PDE, penalty: OnFacets, size: Expr, degree: Expr, w: Mapping[str, Expr]
) -> ufl.Form:
    """Return the squares of all parts.

    Args:
        pde: The equation, in the discrete solution.
        penalty: The diffusive part of gamma_F.
        size: h_T.
        degree: k: a number, or a DG0 function.
        w: A DG0 test function for each part.
    """
    h = facets.facet_size(pde.mesh, size)
    form = _cell_residual(pde, size / degree, w["residual"])
    if pde.diffusion is not None:
        form += _flux_jump(pde, pde.diffusion, h, degree, w["flux_jump"])
    return form + _solution_jump(pde, penalty, h, w["solution_jump"])
