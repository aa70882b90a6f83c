"""Linear elasticity on the L-shape, whose notch is free. The stress is infinite at its corner."""

import ufl
from common import notch_displacement, study

import dgapost

MU, LAMBDA = 1.0, 1.5
equation = dgapost.Equation(
    shape=(2,),
    diffusive_flux=lambda x, u, du: MU * (du + du.T) + LAMBDA * ufl.tr(du) * ufl.Identity(2),
    source=0,
    exact=lambda x: notch_displacement(x, MU, LAMBDA),
    boundary={"notch": dgapost.Neumann(0), "default": dgapost.Dirichlet("exact")},
)
mesh = "l_shape", 2

if __name__ == "__main__":
    study("elasticity", equation, dgapost.shape(*mesh), __doc__, degree=2)
