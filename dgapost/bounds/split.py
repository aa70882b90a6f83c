"""``split``: bounds on the error from both sides, once a known part of it is taken out.

Without convection the residual of u_h gives the product of E = u - u_h with any v in V, and

    |||E|||^2 = (2 <E, v> - |||v|||^2) + |||E - v|||^2

A hypercircle bounds only the last term. It is that of s + z, for any z in V, whose representer is
rho - z.
"""

import math

import ufl

from dgapost.bounds.energy import Energy, boundary_energies, cell_energies
from dgapost.bounds.hypercircle import Hypercircle
from dgapost.bounds.premises.model import Premises
from dgapost.forms.data import Expr
from dgapost.forms.sharp import Element
from dgapost.parallel import total
from dgapost.problem.model import Level

_IN_RHO = 1e-12
"""The round-off of rho as a share of the radius. It is made of slopes, which lose digits."""


def _energies(
    level: Level, premises: Premises, hypercircle: Hypercircle, u: Expr, v: Expr, z: Expr
) -> list[Energy]:
    """Return those of v, of rho - z, and of s + rho and the new centre, each less u_h + v."""
    rho = hypercircle.representer
    ahead = hypercircle.terms.s - u - v
    functions = [v, -z, ahead, ahead + z / 2]
    shares = [0, 1, 1, 0.5]

    def elements() -> list[Element]:
        return [(ufl.grad(f) + n * rho[0], f + n * rho[1]) for f, n in zip(functions, shares)]

    key = "split", hypercircle.terms.functions, u, v, z
    inside = cell_energies(level, premises, key, elements)
    outside = boundary_energies(level, premises, key, functions)
    return [
        within + hypercircle.robin.added_to(level, premises, energy, f, n)
        for within, energy, f, n in zip(inside, outside, functions, shares)
    ]


def split(
    level: Level,
    premises: Premises,
    hypercircle: Hypercircle,
    u: Expr,
    v: Expr,
    z: Expr,
    noise: float,
) -> tuple[float, float]:
    """Return a lower and an upper bound on the error of ``u``. Collective.

    ``level`` is the hypercircle's, with values for ``v`` and ``z``. It has no contact and no flow.
    ``noise`` is the round-off in a norm of u_h. That of rho is added, since rho - z may cancel.
    """
    noise += _IN_RHO * hypercircle.radius()
    size, rho, beyond, centre = _energies(level, premises, hypercircle, u, v, z)
    # 2 <E, v> - |||v|||^2 = |s + rho - u_h|^2 - |s + rho - u_h - v|^2 + 2 R(v)
    least = total(level.comm, hypercircle.reach.low - beyond.high)
    most = total(level.comm, hypercircle.reach.high - beyond.low)
    doubt = 2 * hypercircle.rest() * hypercircle.norm(size.norm)
    doubt += 2 * noise * hypercircle.norm(hypercircle.reach.norm + beyond.norm)
    radius = hypercircle.norm(rho.norm) / 2 + hypercircle.delta()
    near = max(math.sqrt(total(level.comm, centre.low)) - radius, 0.0)
    far = hypercircle.norm(centre.norm) + radius
    lower, upper = (
        math.sqrt(max(x, 0.0)) for x in (least - doubt + near**2, most + doubt + far**2)
    )
    return lower - noise, upper + noise
