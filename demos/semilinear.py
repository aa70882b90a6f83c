"""A semilinear problem on the L-shape: -Lap u + u^3 = f, with u = 4 r^(2/3) sin(2 theta / 3)."""

from common import corner, study

import dgapost

equation = dgapost.Equation(
    diffusive_flux=lambda x, u, grad_u: grad_u,
    source=lambda x, u: (4 * corner(x)) ** 3 - u**3,
    exact=lambda x: 4 * corner(x),
)
mesh = "l_shape", 2

if __name__ == "__main__":
    study("semilinear", equation, dgapost.shape(*mesh), __doc__)
