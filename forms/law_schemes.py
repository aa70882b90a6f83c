"""The interior penalty and the conforming scheme of a ``Law``, as residuals.

With H = dF / d grad u, and [u] the jump or, on a Dirichlet facet, u - g, the first is

    (F - G, grad v) - (S, v) + <the numerical flux, [v]> - theta <{H ([u] x n)}, grad v>

For F = K grad u and G = b u it is the scheme of ``interior_penalty.py``, term by term.
"""

from dataclasses import dataclass

import ufl
from ufl import dot, grad, inner, outer

from dgapost.forms import facets
from dgapost.forms.data import Expr
from dgapost.forms.facets import SIDES, jump
from dgapost.forms.law import Law, entry, substituted

TINY = 1e-100
"""Is added to a diffusion that is divided by, since it may be 0."""


def _across(difference: Expr, normal: Expr) -> Expr:
    """Return [u] x n, which has the shape of a gradient."""
    return outer(difference, normal) if difference.ufl_shape else difference * normal


@dataclass(frozen=True, eq=False)
class NumericalFlux:
    """The outflow G n - F n through facets: weighted, penalised, and upwinded.

    The penalty is the matrix n . H n, times the factor of ``safe_penalty``. So each entry of u is
    penalised in its own units. That is safe if H is symmetric and not negative, and varies within
    a cell by at most the factor that ``scale`` holds, or twice that.

    Attributes:
        law: The equation.
        alpha: Takes alpha / h_F for that factor.
        scale: Takes the place of 1 / |T| in it.
        size: Takes the place of h_T.
        reserve: A further diffusion for each entry of u, in the penalty and the weights alone.
        degree: A DG0 function with each cell's degree, if that is not the degree of u's element.
    """

    law: Law
    alpha: Expr | None = None
    scale: Expr | None = None
    size: Expr | None = None
    reserve: Expr | None = None
    degree: Expr | None = None

    def cell_degree(self, side: str | None = None) -> Expr:
        """Return the degree of a cell, or of the one on a side of a facet."""
        if self.degree is None:
            return self.law.u.ufl_element().embedded_subdegree
        return self.degree if side is None else self.degree(side)

    @property
    def weights(self) -> dict[str, Expr]:
        """Each side's weight in the averages, from the trace of n . H n."""
        law = self.law
        delta = sum(facets.normal_diffusion(law.diffusion(a), law.normal) for a in law.components)
        if self.reserve is not None:
            delta += sum(entry(self.reserve, *a) for a in law.components)
        return facets.weights(delta + TINY)

    def _stiffness(self, lifted: Expr, difference: Expr, side: str | None) -> Expr:
        """Return (n . H n + reserve) [u]."""
        term = dot(lifted, self.law.normal if side is None else self.law.normal("+"))
        if self.reserve is None:
            return term
        reserve = self.reserve if side is None else self.reserve(side)
        return term + (
            ufl.elem_mult(reserve, difference) if reserve.ufl_shape else reserve * difference
        )

    def _factor(self, side: str | None) -> Expr:
        law = self.law
        if self.alpha is not None:
            h = facets.facet_size(law.mesh, self.size)
            return self.alpha / (h.boundary if side is None else h.interior)
        factor = facets.safe_penalty(
            law.mesh, self.cell_degree(), ufl.as_ufl(1), self.scale
        ).boundary
        return factor if side is None else factor(side)

    def lifted(self, side: str) -> Expr:
        """Return H ([u] x n) with one side's H."""
        return self.law.linear_flux(_across(jump(self.law.u), self.law.normal("+")), side)

    def lifted_to(self, g: Expr) -> Expr:
        """The same on a Dirichlet facet."""
        return self.law.linear_flux(_across(self.law.u - g, self.law.normal))

    def penalty(self) -> Expr:
        """Return the part along n(+) that drives [u] to 0."""
        law, omega, n = self.law, self.weights, self.law.normal
        terms = [
            omega[s] ** 2 * self._factor(s) * self._stiffness(self.lifted(s), jump(law.u), s)
            for s in SIDES
        ]
        speed = law.wave_speed(n)
        if law.convective_flux is not None:
            terms.append(ufl.max_value(speed("+"), speed("-")) / 2 * jump(law.u))
        return sum(terms[1:], terms[0])

    def penalty_to(self, g: Expr) -> Expr:
        """Return the part that drives u to g."""
        law, n = self.law, self.law.normal
        term = self._factor(None) * self._stiffness(self.lifted_to(g), law.u - g, None)
        if law.convective_flux is None:
            return term
        speed = law.wave_speed(n)
        return term + ufl.max_value(speed, substituted(speed, law.u, g)) / 2 * (law.u - g)

    def interior(self) -> Expr:
        """Return the flux along n(+). Its convective part is the local Lax-Friedrichs flux."""
        law, omega = self.law, self.weights
        diffusive, convective = law.flux(law.diffusive_flux), law.flux(law.convective_flux)
        mean = ufl.avg(convective) - omega["+"] * diffusive("+") - omega["-"] * diffusive("-")
        return dot(mean, law.normal("+")) + self.penalty()

    def dirichlet(self, g: Expr) -> Expr:
        """Return the flux through a facet on which u = g."""
        law, convective = self.law, self.law.flux(self.law.convective_flux)
        mean = (convective + substituted(convective, law.u, g)) / 2 - law.flux(law.diffusive_flux)
        return dot(mean, law.normal) + self.penalty_to(g)

    def neumann(self, g: Expr) -> Expr:
        """Return the flux through a facet on which F n = g."""
        return dot(self.law.flux(self.law.convective_flux), self.law.normal) - g


def conforming_residual(law: Law, v: Expr) -> ufl.Form:
    """Return (F - G, grad v) - (S, v) + <G n - g, v> on the Neumann boundary.

    The space must hold the Dirichlet data. Nothing is upwinded.
    """
    flux = law.flux(law.diffusive_flux) - law.flux(law.convective_flux)
    form = (inner(flux, grad(v)) - inner(law.load, v)) * law.measure(ufl.dx)
    for g, ds in law.neumann:
        form += inner(NumericalFlux(law).neumann(ufl.as_ufl(g)), v) * law.measure(ds)
    return form


def penalised_residual(flux: NumericalFlux, theta: Expr, v: Expr) -> ufl.Form:
    """Return the residual of the interior penalty scheme that has this numerical flux."""
    law, omega = flux.law, flux.weights
    symmetry = sum(omega[side] * inner(flux.lifted(side), grad(v)(side)) for side in SIDES)
    form = conforming_residual(law, v)
    form += (inner(flux.interior(), jump(v)) - theta * symmetry) * law.measure(ufl.dS)
    for given, ds in law.dirichlet:
        g = ufl.as_ufl(given)
        terms = inner(flux.dirichlet(g), v) - theta * inner(flux.lifted_to(g), grad(v))
        form += terms * law.measure(ds)
    return form


def interior_penalty_residual(law: Law, v: Expr, theta: Expr = 1) -> ufl.Form:
    """Return the residual of SIPG, or for theta = 0 and -1 of IIPG and NIPG, with a safe penalty.

    It is 0 for all test functions v at the discrete solution. ``ufl.derivative`` gives Newton's
    matrix.
    """
    return penalised_residual(NumericalFlux(law), theta, v)
