"""Scherk's minimal surface over (-1, 1)^2. Its slope reaches 5.8 along the edges."""

import ufl
from common import study

import dgapost

equation = dgapost.Equation(
    diffusive_flux=lambda x, u, grad_u: grad_u / ufl.sqrt(1 + ufl.inner(grad_u, grad_u)),
    source=0,
    exact=lambda x: ufl.ln(ufl.cos(1.4 * x[1]) / ufl.cos(1.4 * x[0])) / 1.4,
)
mesh = "square", 4

if __name__ == "__main__":
    study("minimal_surface", equation, dgapost.shape(*mesh), __doc__)
