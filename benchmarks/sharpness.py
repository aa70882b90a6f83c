"""The effectivity of ``sharp``: on the last level, and the worst on the later half of a run.

Without an exact solution, the upper bound over the lower one tells how tight they are.
"""

from mpi4py import MPI

import dgapost

SMOOTH = (
    "stamm_1",
    "equation={exact = 'sin(3*x) * exp(y)'}",
    "boundary={}",
    "method.name=sipg",
    "adapt={max_levels = 3}",
)
TURNED = [[0.75 + 0.25e-4, 0.9999 * 0.75**0.5 / 2], [0.9999 * 0.75**0.5 / 2, 0.25 + 0.75e-4]]
"""A tensor with the eigenvalues 1 and 1e-4, turned by 30 degrees."""
ANISOTROPIC = (
    "l_shape",
    f"equation={{exact = 'sin(pi*x) * sin(pi*y)', diffusion = {TURNED}}}",
    "mesh={shape = 'unit_square', n = 4}",
)
CUBE = (
    "l_shape",
    "equation={exact = 'sin(pi*x) * sin(pi*y) * sin(pi*z)'}",
    "mesh={shape = 'unit_cube', n = 2}",
)
CASES = [
    *((*case, "method.degree=2", "adapt={max_dofs = 20000}") for case in (ANISOTROPIC, CUBE)),
    *((*SMOOTH, f"method.degree={k}") for k in range(1, 5)),
    *(("l_shape", f"method.degree={k}", "adapt.max_dofs=40000") for k in range(1, 5)),
    *(("kellogg", f"method.degree={k}", "adapt.max_dofs=20000") for k in range(1, 5)),
    *(("fichera", f"method.degree={k}", f"adapt.max_dofs={k}00000") for k in (1, 2)),
    *(("esv", f"parameters.eps={eps}", "mesh.n=64", "adapt.max_levels=1") for eps in (1e-2, 1e-4)),
    *(
        ("reaction_layers", f"parameters.kappa={kappa}", f"method.name={method}")
        for method in ("sipg", "conforming")
        for kappa in (1, 1e2, 1e4)
    ),
]
for case in CASES:
    last = dgapost.solve(**dgapost.load(*case, "estimator.name=sharp"))
    worst = max(level["effectivity"] for level in last.history[len(last.history) // 2 :])
    if MPI.COMM_WORLD.rank == 0:
        print(
            f"{case[0]} {' '.join(case[-2:])}: {last.effectivity:.2f} (worst {worst:.2f}), "
            f"lower bound {(last.estimate.lower_bound or 0) / last.error:.2f}, "
            f"{last.dofs} unknowns, guaranteed: {last.estimate.guaranteed}",
            flush=True,
        )

for name in "kellogg", "battery":
    last = dgapost.solve(**dgapost.load(name, "method.degree=2", "adapt={max_dofs = 50000}"))
    solvers = sorted({level["solver"]["pc"] for level in last.history})
    if MPI.COMM_WORLD.rank == 0:
        ratio = last.estimate.total / last.estimate.lower_bound
        print(f"{name}: upper over lower {ratio:.2f}, {last.dofs} unknowns, solvers {solvers}")

settings = "goal.weight=1", "method.degree=5", "adapt.tolerance=1e-11"
goal = dgapost.solve(**dgapost.load("l_shape_load", *settings)).goal
if MPI.COMM_WORLD.rank == 0:
    print(f"The integral on the L-shape lies in [{goal.lower!r}, {goal.upper!r}].")
