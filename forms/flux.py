"""What the flux reconstructions and their estimators are made of.

Equation numbers refer to Ern, Stephansen and Vohralik, "Guaranteed and robust discontinuous
Galerkin a posteriori error estimates for convection-diffusion-reaction problems". ``s`` is the
potential, ``t`` the diffusive flux and ``q`` the convective flux.
"""

from dataclasses import dataclass

import ufl
from ufl import div, dot

from dgapost.forms import facets, norms
from dgapost.forms import interior_penalty as scheme
from dgapost.forms.data import Condition, Data, Expr, OnFacets
from dgapost.forms.facets import jump
from dgapost.forms.indicators import cutoff


def cell_moments(data: Data, u: Expr) -> list[Expr]:
    """Return the fields whose moments t and q have in a cell: (2.19) and (2.20)."""
    return [-data.flux(u), 0 * ufl.grad(u) if data.velocity is None else data.velocity * u]


def interior_moments(data: Data, penalty: OnFacets, theta: Expr, u: Expr) -> list[Expr]:
    """Return t . n(+) and q . n(+) of (2.17) and (2.18), then each side's lifting in (2.19)."""
    liftings = [0 * data.normal("+")] * 2
    if data.diffusive:
        omega = facets.weights(facets.normal_diffusion(data.diffusion, data.normal))
        liftings = [
            theta * omega[side] * jump(u) * (data.diffusion(side) * data.normal("+"))
            for side in facets.SIDES
        ]
    t, q = scheme.diffusive_flux(data, penalty, u), scheme.convective_flux(data, u)
    return [t.interior, q.interior, *liftings]


def boundary_moments(
    data: Data, penalty: OnFacets, theta: Expr, u: Expr, condition: Condition
) -> list[Expr]:
    """Return t . n, q . n and the lifting on the boundary, as the scheme has them."""
    g = condition.value
    if not condition.dirichlet:
        return [condition.coefficient * u - g, data.normal_velocity * u, 0 * data.normal]
    t, q = scheme.diffusive_flux(data, penalty, u, g), scheme.convective_flux(data, u, g)
    return [t.boundary, q.boundary, theta * (u - g) * (data.diffusion * data.normal)]


def inverse_diffusion(data: Data) -> Expr:
    """Return the inverse of K."""
    return ufl.inv(data.diffusion) if data.diffusion.ufl_shape else 1 / data.diffusion


@dataclass(frozen=True)
class Terms:
    """The expressions inside the norms of the estimators."""

    data: Data
    u: Expr
    s: Expr
    t: Expr
    q: Expr

    @property
    def residual(self) -> Expr:
        """The residual of (3.2), whose moments vanish by Lemma 2.1."""
        data = self.data
        convection = 0 if data.velocity is None else div(self.q)
        return data.source - div(self.t) - convection - (data.reaction - data.divergence) * self.u

    @property
    def misfit(self) -> Expr:
        """K grad u + t."""
        return self.data.flux(self.u) + self.t

    def convective_misfit(self, v: Expr) -> Expr:
        """Return q - b v."""
        return 0 * self.t if self.data.velocity is None else self.q - self.data.velocity * v

    def densities(self) -> dict[str, Expr]:
        """Return the squares in (3.1), (3.4) and (3.7)."""
        data, gap = self.data, self.u - self.s
        return {
            "nonconformity": norms.energy_density(data, gap),
            "misfit": dot(self.misfit, inverse_diffusion(data) * self.misfit),
            "compression": (data.divergence * gap / 2) ** 2,
        }

    def fluctuations(self) -> dict[str, Expr]:
        """Return what enters (3.5), (3.6) and (3.15) less its mean."""
        return {
            "misfit_divergence": div(self.misfit),
            "convection": div(self.convective_misfit(self.s)),
            "modified_convection": div(self.convective_misfit(self.u)),
        }

    def on_facets(self) -> list[Expr]:
        """Return the square in (3.5), and what is averaged in (3.8)."""
        n = self.data.normal
        return [dot(self.misfit, n) ** 2, dot(self.convective_misfit(self.s), n)]

    def on_natural_boundary(self, condition: Condition) -> dict[str, Expr]:
        """Return the squares on a Neumann or Robin boundary; docs/mathematics.md derives them."""
        data, gap = self.data, self.u - self.s
        leak = data.normal_velocity * gap
        return {
            "nonconformity": norms.boundary_density(data, condition, gap),
            "data": (condition.value - condition.coefficient * self.u + dot(self.t, data.normal))
            ** 2,
            "leak": leak**2,
            "outflow": outflow_weight(data, condition) * gap**2,
        }


def outflow_weight(data: Data, condition: Condition) -> Expr:
    """Return (b . n)^2 / (4 rho), where rho is the boundary's weight in the energy; 0 if rho is."""
    rho = data.boundary_weight(condition)
    if data.velocity is None:
        return ufl.zero()
    return ufl.conditional(ufl.gt(rho, 0), data.normal_velocity**2 / (4 * rho), 0)


def jump_seminorm_weight(data: Data, penalty: OnFacets, anisotropy: Expr) -> OnFacets:
    """Return the weight of the squared jumps in (3.18), written by facets as in (5.1)."""
    h = facets.facet_size(data.mesh, data.size)
    speed = 0 if data.velocity is None else dot(data.velocity, data.velocity)

    def lower_order(size: Expr) -> Expr:
        m = cutoff(size, data.diffusion_min, data.reaction_min)
        return data.reaction_min * size + m**2 * speed / size

    return OnFacets(
        ufl.avg(anisotropy) * penalty.interior + ufl.avg(lower_order(h.boundary)),
        anisotropy * penalty.boundary + lower_order(h.boundary),
    )
