"""The same loop in dgapost. ``--variant`` names another method than ``sipg``."""

import math

from mpi4py import MPI

from cases import true_error
from timing import EPS, Clock, arguments

import dgapost
from dgapost import Dirichlet, Problem

options = arguments()
clock = Clock(options)
if options.case == "l_shape":
    problem, domain = Problem(source=1), dgapost.shape("l_shape", 2)
elif options.case == "fichera":
    square = "(x^2 + y^2 + z^2)"
    boundary = {"default": Dirichlet(f"{square}^0.25")}
    problem = Problem(source=f"-0.75 * {square}^(-0.75)", boundary=boundary)
    domain = dgapost.shape("fichera", 1)
else:
    problem = Problem(diffusion=EPS, velocity=["1 + y", "2 - x"], source=1)
    domain = dgapost.shape("unit_square", math.ceil(math.sqrt(options.dofs / 6)))

method, adapt = (
    dgapost.Method(options.variant or "sipg", options.degree),
    dgapost.Adapt(max_dofs=options.dofs),
)
with clock("rest"):
    steps = dgapost.iterate(problem, domain, method=method, estimator="residual", adapt=adapt)
while True:
    with clock("rest"):
        step = next(steps)
    clock.stages.update(step._seconds)
    clock.stages["rest"] -= sum(step._seconds.values())
    error = true_error(options.case, step.solution)
    if clock.done(step.dofs, error, iterations=step.history[-1]["solver"]["iterations"]):
        break
    del step
clock.report(MPI.COMM_WORLD)
