"""The weighted and upwinded interior penalty scheme (2.13) of Ern, Stephansen and Vohralik.

theta = 1, 0 and -1 give SIPG, IIPG and NIPG. With constant K it is the scheme of Vici's thesis.
With K = 0 only the upwind terms remain, so Dirichlet data act on the inflow boundary alone.
"""

from dataclasses import replace

import ufl
from ufl import dot, grad, inner

from dgapost.forms import facets
from dgapost.forms.data import DIRICHLET, Data, Expr, Measures, OnFacets
from dgapost.forms.facets import jump


def diffusive_penalty(data: Data, degree: Expr, alpha: Expr | None) -> OnFacets:
    """Return alpha_F gamma_K,F / h_F of (2.15) and (2.16), or the safe penalty without alpha."""
    if not data.diffusive:
        return OnFacets(ufl.zero(), ufl.zero())
    delta = facets.normal_diffusion(data.diffusion, data.normal)
    if alpha is None:
        return facets.safe_penalty(data.mesh, degree, delta, data.trace_scale)
    h = facets.facet_size(data.mesh, data.size)
    harmonic = facets.weights(delta)["+"] * delta("+")
    return OnFacets(alpha * harmonic / h.interior, alpha * delta / h.boundary)


def interior_normal_velocity(data: Data) -> Expr:
    """Return b . n(+), averaged over the sides in case it jumps."""
    return ufl.zero() if data.velocity is None else jump(data.normal_velocity) / 2


def upwind_penalty(data: Data) -> OnFacets:
    """Return gamma_b,F = |b . n| / 2."""
    return OnFacets(abs(interior_normal_velocity(data)) / 2, abs(data.normal_velocity) / 2)


def mean_flux(data: Data, u: Expr) -> Expr:
    """Return n(+) . {K grad u}_omega."""
    if not data.diffusive:
        return ufl.zero()
    delta = facets.normal_diffusion(data.diffusion, data.normal)
    return dot(facets.weighted_average(data.flux(u), delta), data.normal("+"))


def diffusive_flux(data: Data, penalty: OnFacets, u: Expr, g: Expr = 0) -> OnFacets:
    """Return the numerical flux of -K grad u: along n(+), and through a boundary where u = g."""
    return OnFacets(
        -mean_flux(data, u) + penalty.interior * jump(u),
        -data.normal_flux(u) + penalty.boundary * (u - g),
    )


def convective_flux(data: Data, u: Expr, g: Expr = 0) -> OnFacets:
    """Return the numerical flux of b u: along n(+), and through a boundary where u = g."""
    return OnFacets(
        facets.upwind_flux(interior_normal_velocity(data), u("+"), u("-")),
        facets.upwind_flux(data.normal_velocity, u, g),
    )


def bilinear(data: Data, penalty: OnFacets, theta: Expr, u: Expr, v: Expr, m: Measures) -> ufl.Form:
    """Return B_h(u, v)."""
    flux = diffusive_flux(data, penalty, u) + convective_flux(data, u)
    cell = inner(data.flux(u), grad(v)) + (data.reaction - data.divergence) * u * v
    if data.velocity is not None:
        cell -= u * dot(data.velocity, grad(v))
    form = cell * m.dx + (flux.interior * jump(v) - theta * mean_flux(data, v) * jump(u)) * m.dS
    if data.dirichlet:
        form += (flux.boundary * v - theta * data.normal_flux(v) * u) * m.ds(DIRICHLET)
    for condition in data.natural:
        form += (condition.coefficient + data.normal_velocity) * u * v * m.ds(condition.part)
    return form


def _inflow(data: Data) -> Expr:
    """Return -b . n where that is positive, and else 0."""
    return -facets.upwind_flux(data.normal_velocity, 0, 1)


def advective_bilinear(
    data: Data, penalty: OnFacets, theta: Expr, u: Expr, v: Expr, m: Measures
) -> ufl.Form:
    """Return A_h(u, v) of Problem 2.5.1 in Vici's thesis, in which each cell has its own b.

    It is B_h where b . n is continuous. Where that jumps, B_h errs by the jump times u, and this
    form only by the jump times that of u.
    """
    form = bilinear(replace(data, velocity=None, given_divergence=None), penalty, theta, u, v, m)
    form += dot(data.velocity, grad(u)) * v * m.dx
    weight = _inflow(data) * v
    form += jump(u) * jump(weight) * m.dS
    if data.dirichlet:
        form += u * weight * m.ds(DIRICHLET)
    return form


def step_load(data: Data, penalty: OnFacets, theta: Expr, v: Expr, m: Measures) -> ufl.Form:
    """Return the load that gives u + step the jumps of ``data.step``.

    It is -B_h(step, v), but for the terms that would drive those jumps to 0.
    """
    size, flow = jump(data.step), interior_normal_velocity(data)
    given = (penalty.interior * jump(v) - theta * mean_flux(data, v)) * size
    given -= facets.upwind_flux(flow, 0, size) * v("+") + facets.upwind_flux(flow, size, 0) * v("-")
    return given * m.dS - bilinear(data, penalty, theta, data.step, v, m)


def linear(data: Data, penalty: OnFacets, theta: Expr, v: Expr, m: Measures) -> ufl.Form:
    """Return (f, v) and the terms of the boundary data."""
    form = data.source * v * m.dx
    if data.step is not None:
        form += step_load(data, penalty, theta, v, m)
    for condition in data.dirichlet:
        g = condition.value
        inflow = -facets.upwind_flux(data.normal_velocity, 0, g)
        terms = (penalty.boundary * g + inflow) * v - theta * data.normal_flux(v) * g
        form += terms * m.ds(condition.part)
    for condition in data.natural:
        form += condition.value * v * m.ds(condition.part)
    return form
