"""The residual estimator of a ``Law``. It is that of ``residual.py``, for the linearised law.

Each entry of u has its own diffusion kappa and absorption c, and m = min(h / (k kappa^1/2),
c^-1/2). With no diffusive flux, |dG / du| h / k takes the place of kappa.

residual:       m_T^2 |S + div F - div G|_T^2
flux_jump:      (1 - omega_T) m_F / kappa^1/2 |[F n - G n]|_F^2, and the Neumann conditions
solution_jump:  (the numerical flux's penalty + c h_F [u]) . [u] on F
"""

from collections.abc import Mapping
from functools import reduce

import ufl
from ufl import dot, inner

from dgapost.forms import facets
from dgapost.forms.data import Expr
from dgapost.forms.facets import SIDES, jump
from dgapost.forms.indicators import cutoff
from dgapost.forms.law import Law, entry
from dgapost.forms.law_schemes import TINY, NumericalFlux

PARTS = ("residual", "flux_jump", "solution_jump")

_FLOOR = 1e-3
"""The share of the penalty's reserve that stands in for a diffusion that falls to 0."""


def _least_diffusion(law: Law, component: tuple[int, ...], resolution: Expr) -> Expr:
    if law.diffusive_flux is None:
        velocity = law.velocity(component, component)
        return ufl.sqrt(dot(velocity, velocity)) * resolution
    diffusion = law.diffusion(component)
    return reduce(ufl.min_value, (diffusion[i, i] for i in range(diffusion.ufl_shape[0])))


def indicator_form(flux: NumericalFlux, w: Mapping[str, Expr]) -> ufl.Form:
    """Return the squares of all parts."""
    law, u, n = flux.law, flux.law.u, flux.law.normal
    dx, dS, degree = law.measure(ufl.dx), law.measure(ufl.dS), flux.cell_degree()
    size = ufl.CellDiameter(law.mesh) if flux.size is None else flux.size
    h, omega = facets.facet_size(law.mesh, size), flux.weights
    whole = law.flux(law.diffusive_flux) - law.flux(law.convective_flux)
    residual, leap = law.load + ufl.div(whole), dot(jump(whole), n("+"))

    form = inner(flux.penalty(), jump(u)) * ufl.avg(w["solution_jump"]) * dS
    for g, ds in law.dirichlet:
        form += inner(flux.penalty_to(ufl.as_ufl(g)), u - g) * w["solution_jump"] * law.measure(ds)
    for index, (a, absorption) in enumerate(zip(law.components, law.absorption(law.load))):
        floor = TINY + (0 if flux.reserve is None else _FLOOR * entry(flux.reserve, *a))
        kappa = ufl.max_value(_least_diffusion(law, a, size / degree), floor)
        c = ufl.max_value(absorption, 0)
        form += (cutoff(size / degree, kappa, c) * entry(residual, *a)) ** 2 * w["residual"] * dx
        form += ufl.avg(c) * h.interior * entry(jump(u), *a) ** 2 * ufl.avg(w["solution_jump"]) * dS
        if law.diffusive_flux is None:
            continue
        shares = sum(
            (1 - omega[side])
            * cutoff(h.interior / flux.cell_degree(side), kappa(side), c(side))
            * (w["flux_jump"] / ufl.sqrt(kappa))(side)
            for side in SIDES
        )
        form += shares * entry(leap, *a) ** 2 * dS
        weight = cutoff(h.boundary / degree, kappa, c) / ufl.sqrt(kappa)
        for g, ds in law.neumann:
            capped = weight / ufl.max_value(1, weight * law.absorption(g)[index])
            missed = entry(g - dot(law.diffusive_flux, n), *a)
            form += capped * missed**2 * w["flux_jump"] * law.measure(ds)
    return form


def residual_indicators(law: Law, w: Expr) -> ufl.Form:
    """Return the squared indicators of the law's u, as a form in the DG0 test function ``w``.

    They hold for both schemes, and estimate the error up to an unknown constant.
    """
    return indicator_form(NumericalFlux(law), dict.fromkeys(PARTS, w))
