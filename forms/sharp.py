"""What a bound from a conforming potential s and any flux t in H(div) is made of.

The residual of s acts on v as (rho, v) in the energy's inner product, plus a small remainder.
rho has a gradient part, -(grad s + K^-1 t), and on the cells where the reaction dominates a value
part. docs/mathematics.md has the proofs.
"""

from dataclasses import dataclass, replace

import ufl
from ufl import dot, grad

from dgapost.forms.data import Condition, Data, Expr
from dgapost.forms.flux import inverse_diffusion

type Element = tuple[Expr, Expr]
"""A gradient part and a value part, which need not belong to one function."""


def inner(data: Data, one: Element, other: Element) -> Expr:
    """Return the density of the energy's inner product."""
    weight = ufl.max_value(data.effective_reaction, 0)
    return dot(data.diffusion * one[0], other[0]) + weight * one[1] * other[1]


@dataclass(frozen=True)
class Terms:
    """The expressions of the bound. ``reactive`` is 1 on the cells where rho has a value part."""

    data: Data
    s: Expr
    t: Expr
    reactive: Expr

    @property
    def load(self) -> Expr:
        """f - b . grad s - c s."""
        data = self.data
        convection = 0 if data.velocity is None else dot(data.velocity, grad(self.s))
        return data.source - convection - data.reaction * self.s

    @property
    def residual(self) -> Expr:
        """What the divergence of t leaves of the load."""
        return self.load - ufl.div(self.t)

    @property
    def misfit(self) -> Expr:
        """grad s + K^-1 t."""
        return grad(self.s) + inverse_diffusion(self.data) * self.t

    @property
    def rho(self) -> Element:
        """The representer of the residual."""
        value = self.residual / self.data.effective_reaction
        return -self.misfit, ufl.conditional(ufl.gt(self.reactive, 0), value, 0)

    def natural_residual(self, condition: Condition) -> Expr:
        """Return value - coefficient s + t . n."""
        return condition.value - condition.coefficient * self.s + dot(self.t, self.data.normal)

    def distance(self, u: Expr, share: float) -> Expr:
        """Return the density of |||s + share rho - u|||^2."""
        gradient, value = self.rho
        gap = grad(self.s - u) + share * gradient, self.s - u + share * value
        return inner(self.data, gap, gap)


def adjoint(data: Data, source: Expr, conditions: list[Condition]) -> Data:
    """Return the data of the adjoint problem, whose energy norm is the same.

    ``conditions`` has its boundary values, with the coefficients of the original problem.
    """
    return replace(
        data,
        velocity=None if data.velocity is None else -data.velocity,
        reaction=data.reaction - data.divergence,
        source=source,
        exact=None,
        conditions=tuple(
            c if c.dirichlet else replace(c, coefficient=c.coefficient + data.normal_velocity)
            for c in conditions
        ),
    )


def goal_density(primal: Terms, dual: Terms) -> Expr:
    """Return the cells' part of J(s) + R(z) + (rho, rho*) / 2."""
    data, s, z = primal.data, primal.s, dual.s
    value = dual.data.source * s + primal.load * z - dot(data.flux(s), grad(z))
    return value + inner(data, primal.rho, dual.rho) / 2


def goal_boundary_density(primal: Terms, dual: Terms, given: Condition, own: Condition) -> Expr:
    """Return its part on a boundary with the condition ``given``, and ``own`` in the adjoint."""
    if given.dirichlet:
        return (given.value - primal.s) * dot(dual.t, primal.data.normal)
    return own.value * primal.s + (given.value - given.coefficient * primal.s) * dual.s
