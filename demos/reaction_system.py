"""Two species that bind to each other and decay, on the L-shape: -div(D grad u) + R(u) = f."""

from typing import Any

import ufl
from common import corner, study

import dgapost

D = ufl.as_matrix([[1, 0], [0, 0.1]])


def reaction(u: Any) -> Any:
    """Return what is used up of each species."""
    return ufl.as_vector([2 * u[0] * u[1] + u[0], 2 * u[0] * u[1] + 3 * u[1]])


def exact(x: Any) -> Any:
    """Return two concentrations that are singular at the corner."""
    return ufl.as_vector([corner(x), 2 - corner(x)])


equation = dgapost.Equation(
    shape=(2,),
    diffusive_flux=lambda x, u, grad_u: D * grad_u,
    source=lambda x, u: reaction(exact(x)) - reaction(u),
    exact=exact,
)
mesh = "l_shape", 2

if __name__ == "__main__":
    study("reaction_system", equation, dgapost.shape(*mesh), __doc__)
