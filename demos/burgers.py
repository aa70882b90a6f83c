"""Viscous Burgers, u u_x + u_y = eps Lap u. With y for the time, a front moves at the speed 1/2."""

import ufl
from common import study

import dgapost

EPS = 0.02
equation = dgapost.Equation(
    diffusive_flux=lambda x, u, grad_u: EPS * grad_u,
    convective_flux=lambda x, u: [u**2 / 2, u],
    source=0,
    exact=lambda x: (1 - ufl.tanh((x[0] - x[1] / 2 - 0.25) / (5 * EPS))) / 2,
)
mesh = "unit_square", 8

if __name__ == "__main__":
    study("burgers", equation, dgapost.shape(*mesh), __doc__)
