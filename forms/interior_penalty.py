"""The weighted and upwinded interior penalty scheme (2.13) of Ern, Stephansen and Vohralik.

With the diffusive flux F, H = dF / d grad u, and [u] = u - g on a Dirichlet facet, its residual is

    Galerkin's + <the terms' numerical fluxes + gamma [u], [v]> - theta <n . {H^T grad v}, [u]>

theta = 1, 0 and -1 give SIPG, IIPG and NIPG. With constant K it is the scheme of Vici's thesis.
With K = 0 only the upwind terms remain, so Dirichlet data act on the inflow boundary alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import ufl
from ufl import dot, grad

from dgapost.forms import conforming, facets
from dgapost.forms.data import DIRICHLET, Data, Expr, Measures, OnFacets
from dgapost.forms.facets import jump
from dgapost.forms.linear_terms import (
    Convection,
    Diffusion,
    homogeneous,
    interior_normal_velocity,
    linear_pde,
)
from dgapost.forms.terms import PDE, DiffusiveTerm, Term, product, total


def penalty_of(
    diffusion: DiffusiveTerm | None,
    degree: Expr,
    alpha: Expr | None = None,
    size: Expr | None = None,
    scale: Expr | None = None,
) -> OnFacets:
    """Return alpha_F gamma_K,F / h_F of (2.15) and (2.16), or the safe penalty without alpha.

    Args:
        diffusion: The diffusive term. Without one the penalty is 0.
        degree: The polynomial degree, or a DG0 function that has each cell's.
        alpha: alpha_F.
        size: Takes the place of h_T.
        scale: Takes the place of 1 / |T| in the safe penalty. It must hold the factor by which the
            diffusion varies within a cell, or half of that.
    """
    if diffusion is None:
        return OnFacets(ufl.zero(), ufl.zero())
    mesh = ufl.domain.extract_unique_domain(diffusion.normal)
    stiffness = diffusion.stiffness
    if alpha is None:
        one_sided = facets.one_sided_penalty(mesh, degree, stiffness, scale)
        return OnFacets(facets.shared_penalty(one_sided, diffusion.delta), one_sided)
    h = facets.facet_size(mesh, size)
    harmonic = facets.shared_penalty(stiffness, diffusion.delta)
    return OnFacets(alpha * harmonic / h.interior, alpha * stiffness / h.boundary)


def penalised(gamma: Expr, difference: Expr) -> Expr:
    """Return gamma [u]. For a system, gamma may be a matrix."""
    if not ufl.as_ufl(gamma).ufl_shape:
        return gamma * difference
    rows = ufl.indices(len(difference.ufl_shape))
    columns = ufl.indices(len(difference.ufl_shape))
    return ufl.as_tensor(gamma[rows + columns] * difference[columns], rows)


@dataclass(frozen=True, eq=False)
class NumericalFlux:
    """What the scheme lets flow through the facets: each term's flux, and the diffusive penalty."""

    u: Expr
    terms: Sequence[Term]
    penalty: OnFacets

    def interior(self) -> Expr:
        """Return the flux along n(+)."""
        fluxes = [term.interior_flux() for term in self.terms]
        return total([penalised(self.penalty.interior, jump(self.u)), *fluxes])

    def dirichlet(self, g: Expr) -> Expr:
        """Return the flux through a facet on which u = g."""
        fluxes = [term.dirichlet_flux(g) for term in self.terms]
        return total([penalised(self.penalty.boundary, self.u - g), *fluxes])

    def neumann(self, g: Expr) -> Expr:
        """Return the flux through a facet on which F n = g."""
        return conforming.natural_flux(self.terms, g)


def residual(pde: PDE, penalty: OnFacets, theta: Expr, v: Expr) -> ufl.Form:
    """Return the scheme's residual at the equation's u. For a linear one, B_h(u, v) - (f, v)."""
    flux = NumericalFlux(pde.u, pde.terms, penalty)
    diffusion = pde.diffusion
    form = conforming.residual(pde, v)

    between = product(flux.interior(), jump(v))
    if diffusion is not None:
        between -= product(theta * diffusion.mean(diffusion.adjoint_flux(v)), jump(pde.u))
    if not isinstance(between, ufl.classes.Zero):  # A load has no such term.
        form += between * pde.dS

    for condition in pde.dirichlet:
        outer = product(flux.dirichlet(condition.value), v)
        if diffusion is not None:
            adjoint = dot(diffusion.adjoint_flux(v), diffusion.normal)
            outer -= product(theta * adjoint, pde.u - condition.value)
        form += outer * condition.ds
    return form


def bilinear(data: Data, penalty: OnFacets, theta: Expr, u: Expr, v: Expr, m: Measures) -> ufl.Form:
    """Return B_h(u, v) of a linear problem."""
    return residual(linear_pde(homogeneous(data), u, m), penalty, theta, v)


def linear(data: Data, penalty: OnFacets, theta: Expr, v: Expr, m: Measures) -> ufl.Form:
    """Return (f, v) and the terms of the boundary data."""
    form = -residual(linear_pde(data, ufl.zero(), m), penalty, theta, v)
    if data.step is not None:
        form += _step_load(data, penalty, theta, v, m)
    return form


def _step_load(data: Data, penalty: OnFacets, theta: Expr, v: Expr, m: Measures) -> ufl.Form:
    """Return the load that gives u + step the jumps of ``data.step``.

    It is -B_h(step, v), but for the terms that would drive those jumps to 0.
    """
    size = jump(data.step)
    flow = interior_normal_velocity(data)
    given = (penalty.interior * jump(v) - theta * mean_flux(data, v)) * size
    given -= facets.upwind_flux(flow, 0, size) * v("+") + facets.upwind_flux(flow, size, 0) * v("-")
    return given * m.dS - bilinear(data, penalty, theta, data.step, v, m)


def advective_bilinear(
    data: Data, penalty: OnFacets, theta: Expr, u: Expr, v: Expr, m: Measures
) -> ufl.Form:
    """Return A_h(u, v) of Problem 2.5.1 in Vici's thesis, in which each cell has its own b.

    It is B_h where b . n is continuous. Where that jumps, B_h errs by the jump times u, and this
    form only by the jump times that of u.
    """
    form = bilinear(replace(data, velocity=None, given_divergence=None), penalty, theta, u, v, m)
    form += dot(data.velocity, grad(u)) * v * m.dx
    inflow = -facets.upwind_flux(data.normal_velocity, 0, 1)
    form += jump(u) * jump(inflow * v) * m.dS
    if data.dirichlet:
        form += u * inflow * v * m.ds(DIRICHLET)
    return form


# The pieces of a linear problem's scheme that the reconstructions and the papers' estimators read.


def diffusive_penalty(data: Data, degree: Expr, alpha: Expr | None) -> OnFacets:
    """Return the diffusive part of the penalty gamma_F."""
    diffusion = Diffusion(data, ufl.zero()) if data.diffusive else None
    return penalty_of(diffusion, degree, alpha, data.size, data.trace_scale)


def upwind_penalty(data: Data) -> OnFacets:
    """Return its convective part, gamma_b,F."""
    convection = Convection(data, ufl.zero())
    return OnFacets(convection.interior_dissipation(), convection.dirichlet_dissipation(0))


def mean_flux(data: Data, u: Expr) -> Expr:
    """Return n(+) . {K grad u}_omega."""
    return Diffusion(data, u).mean(data.flux(u)) if data.diffusive else ufl.zero()


def diffusive_flux(data: Data, penalty: OnFacets, u: Expr, g: Expr = 0) -> OnFacets:
    """Return the numerical flux of -K grad u: along n(+), and through a boundary where u = g."""
    terms = [Diffusion(data, u)] if data.diffusive else []
    flux = NumericalFlux(u, terms, penalty)
    return OnFacets(flux.interior(), flux.dirichlet(g))


def convective_flux(data: Data, u: Expr, g: Expr = 0) -> OnFacets:
    """Return the numerical flux of b u: along n(+), and through a boundary where u = g."""
    convection = Convection(data, u)
    return OnFacets(convection.interior_flux(), convection.dirichlet_flux(g))
