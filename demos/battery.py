"""Heat in a thermal battery, from Mitchell's collection of test problems (NISTIR 7668).

    -(p u_x)_x - (q u_y)_y = f on (0,8.4) x (0,24),

with five materials, one of them 50,000 times more conductive along x than along y, and Robin
data on three sides. There is no exact solution, but the heat that is made must leave.
"""

from mpi4py import MPI

import dolfinx
import ufl
from common import check, keep, show_levels, small

import dgapost

# Coefficients go by region, and conditions by boundary.
cooling = {"top": (1, 3), "right": (2, 2), "bottom": (3, 1)}
problem = dgapost.Problem(
    diffusion={
        "material_1": 25,
        "material_2": [[7, 0], [0, 0.8]],
        "material_3": [[5, 0], [0, 1e-4]],
        "material_4": 0.2,
        "material_5": 0.05,
    },
    source={"material_2": 1, "material_3": 1, "default": 0},
    boundary={
        **{side: dgapost.Robin(coefficient=a, value=g) for side, (a, g) in cooling.items()},
        "left": dgapost.Neumann(0),
    },
)
last = dgapost.solve(
    problem,
    dgapost.shape("battery", n=1),
    method=dgapost.Method("sipg", 2),
    adapt=dgapost.Adapt(max_dofs=10_000 if small(__doc__) else 200_000),
)
show_levels(last.history, every=2)

# The names have come through every refinement, so ordinary DOLFINx code can use them.
domain, u = last.domain, last.solution
ds = ufl.Measure("ds", domain.mesh, subdomain_data=domain.facet_tags())
outflow = sum((a * u - g) * ds(domain.boundaries[side]) for side, (a, g) in cooling.items())
lost = MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(outflow)))
made = domain.volume("material_2") + domain.volume("material_3")
check(f"of the heat {made:.6f} that is made, {lost:.6f} leaves", abs(lost / made - 1) < 1e-7)
keep(last, "battery")
