"""Run a problem without its true error. Print the loop's seconds, its unknowns and its success."""

import json
import sys
import time
from dataclasses import replace

from mpi4py import MPI

import dgapost

case = dgapost.load(*sys.argv[1:])
problem = case["problem"]
if problem.exact is not None and problem.source is not None:
    boundary = problem.boundary or {"default": dgapost.Dirichlet(problem.exact)}
    case["problem"] = replace(problem, exact=None, boundary=boundary)
solve = dgapost.solve  # Its modules are loaded here.
MPI.COMM_WORLD.barrier()
started = time.perf_counter()
last = solve(**case)
seconds = time.perf_counter() - started
claims = last.goals.values() or [last.estimate]
proven = last.status == "converged" and all(claim.guaranteed for claim in claims)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([seconds, last.dofs, proven]))
