"""Expressions on a contact, where -K grad u . n = h [u] on both sides.

They are seen from one side, "+", whose outward normal is n.
"""

import ufl

from dgapost.forms import facets
from dgapost.forms.data import Data, Expr
from dgapost.forms.facets import jump
from dgapost.forms.indicators import flux_jump
from dgapost.forms.interior_penalty import mean_flux


def traces(data: Data, s: Expr, t: Expr) -> list[Expr]:
    """Return [s] and t . n."""
    return [jump(s), ufl.dot(t, data.normal)("+")]


def fluxes(data: Data, u: Expr) -> list[Expr]:
    """Return [u], the weighted mean of -K grad u . n, and the conductance of the two cells."""
    delta = facets.normal_diffusion(data.diffusion, data.normal)
    resistance = sum((data.size / delta)(side) for side in facets.SIDES)
    return [jump(u), -mean_flux(data, u), 2 * u.ufl_element().degree / resistance]


def residuals(data: Data, u: Expr) -> list[Expr]:
    """Return [u], the weighted mean of the flux K grad u + F along n, and that flux's jump."""
    mean, leap = mean_flux(data, u), flux_jump(data, u)
    if data.source_field is not None:
        delta = facets.normal_diffusion(data.diffusion, data.normal)
        mean += ufl.dot(facets.weighted_average(data.source_field, delta), data.normal("+"))
        leap += ufl.jump(data.source_field, data.normal)
    return [jump(u), mean, leap]
