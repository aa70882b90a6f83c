"""Pieces that the indicator forms share. ``w`` is a test function that is constant on each cell."""

import ufl

from dgapost.forms.data import Data, Expr, Measures, OnFacets
from dgapost.forms.facets import jump


def cutoff(size: Expr, diffusion: Expr, reaction: Expr) -> Expr:
    """Return min(h / sqrt(diffusion), 1 / sqrt(reaction)). One of the two may vanish."""
    return 1 / ufl.sqrt(ufl.max_value(diffusion / size**2, reaction))


def capped(weight: Expr, coefficient: Expr) -> Expr:
    """Return min(weight, 1 / coefficient), for the residual of a Robin condition."""
    return weight / ufl.max_value(1, weight * coefficient)


def flux_jump(data: Data, u: Expr) -> Expr:
    """Return the jump of K grad u . n."""
    return ufl.jump(data.flux(u), data.normal)


def jump_terms(
    data: Data, weight: OnFacets, u: Expr, w: Expr, m: Measures, boundary_share: float = 1
) -> ufl.Form:
    """Return weight |[u]|_F^2, halved between the cells. On a Dirichlet facet [u] = u - g."""
    form = weight.interior * jump(u) ** 2 * ufl.avg(w) * m.dS
    for condition in data.dirichlet:
        terms = boundary_share * weight.boundary * (u - condition.value) ** 2
        form += terms * w * m.ds(condition.part)
    return form


def natural_terms(data: Data, weight: Expr, u: Expr, w: Expr, m: Measures) -> ufl.Form:
    """Return min(weight, 1 / coefficient) |value - K grad u . n - coefficient u|_F^2."""
    form = ufl.Form([])
    for condition in data.natural:
        square = data.natural_residual(condition, u) ** 2
        form += capped(weight, condition.coefficient) * square * w * m.ds(condition.part)
    return form
