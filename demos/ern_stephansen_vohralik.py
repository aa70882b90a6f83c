"""Section 5 of Ern, Stephansen and Vohralik, beside the published values.

"Guaranteed and robust discontinuous Galerkin a posteriori error estimates for
convection-diffusion-reaction problems":

    -eps Lap u + u_x + u = f on (0,1)^2,    u = x (x - 1) y (y - 1) (1 - tanh(10 - 20 x)) / 2.

The bound in the energy norm has no unknown constant, but grows with the Peclet number. In the
augmented norm the effectivity stays small. A star marks the columns that are known to differ:
the printed eta_DF is smaller than the formulas (3.3) to (3.5) give, which lowers the printed
totals too, and Table 3's augmented error is smaller than (5.3) gives. Table 4's eta_R for l = 1 is
corrected for its misprinted exponents.

An extra factor |F|^(1/2) on the face norm in (3.5) gives the printed eta_DF for l = 0. For l = 1 it
explains only part of the difference. The proof does not allow that factor, so dgapost leaves it
out, and this script computes those rows by itself.

The paper's tables replace the augmented norm (3.13) by the larger (5.3). The last table has the
norm itself, with its supremum over continuous elements of degree 4, and Theorem 3.3's bound on it.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from common import above, check, show, small
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import dgapost

LEVELS = 2 if small(__doc__) else 4

# A column: its title, the run, the quantity, the tolerance, and the published values.
PUBLISHED = {
    "Table 1, eps = 1e-2": [
        ("error", "l=0", "error", 0.04, [7.74e-3, 4.03e-3, 1.88e-3, 9.30e-4]),
        ("estimate*", "l=0", "estimate", None, [1.10e-1, 4.35e-2, 1.43e-2, 3.58e-3]),
        ("aug. error", "augmented", "error", 0.04, [1.40e-1, 3.97e-2, 9.77e-3, 2.98e-3]),
        ("aug. effectivity", "augmented", "effectivity", 0.25, [2.3, 3.3, 4.2, 3.4]),
        ("jump seminorm", "augmented", "jump_seminorm", 0.04, [3.40e-2, 1.16e-2, 2.72e-3, 8.25e-4]),
    ],
    "Table 2, eps = 1e-2": [
        ("eta_NC", "l=0", "nonconformity", 0.04, [4.29e-3, 1.91e-3, 8.87e-4, 4.13e-4]),
        ("eta_U", "l=0", "upwinding", 0.04, [6.29e-2, 2.87e-2, 9.77e-3, 2.11e-3]),
        ("eta_R, l=0", "l=0", "residual", 0.04, [3.81e-2, 9.91e-3, 2.42e-3, 6.12e-4]),
        ("eta_DF*, l=0", "l=0", "diffusive_flux", None, [8.10e-3, 3.79e-3, 1.42e-3, 4.97e-4]),
        ("with |F|^(1/2)", "l=0", "as_printed", 0.04, [8.10e-3, 3.79e-3, 1.42e-3, 4.97e-4]),
        ("eta_R, l=1", "l=1", "residual", 0.04, [1.03e-2, 1.82e-3, 3.19e-4, 4.07e-5]),
        ("eta_DF*, l=1", "l=1", "diffusive_flux", None, [8.66e-3, 4.71e-3, 2.16e-3, 8.40e-4]),
        ("with |F|^(1/2)*", "l=1", "as_printed", None, [8.66e-3, 4.71e-3, 2.16e-3, 8.40e-4]),
        ("eta_C1, l=1", "l=1", "convection_1", 0.04, [3.24e-2, 7.71e-3, 1.53e-3, 3.38e-4]),
    ],
    "Table 3, eps = 1e-4": [
        ("error", "l=0", "error", 0.04, [1.70e-3, 5.65e-4, 2.14e-4, 1.00e-4]),
        ("estimate", "l=0", "estimate", 0.04, [1.34e-1, 7.01e-2, 3.09e-2, 1.25e-2]),
        ("aug. error*", "augmented", "error", None, [3.67e-1, 1.44e-1, 5.35e-2, 2.14e-2]),
        ("aug. effectivity", "augmented", "effectivity", 0.25, [1.10, 1.47, 1.75, 1.82]),
        ("jump seminorm", "augmented", "jump_seminorm", 0.04, [4.02e-2, 2.11e-2, 9.99e-3, 4.96e-3]),
    ],
    "Table 4, eps = 1e-4": [
        ("eta_NC", "l=0", "nonconformity", 0.04, [2.69e-3, 6.76e-4, 1.66e-4, 6.78e-5]),
        ("eta_U", "l=0", "upwinding", 0.04, [6.91e-2, 3.60e-2, 1.46e-2, 6.70e-3]),
        ("eta_R, l=0", "l=0", "residual", 0.04, [6.62e-2, 3.43e-2, 1.63e-2, 5.81e-3]),
        ("eta_DF*, l=0", "l=0", "diffusive_flux", None, [3.42e-4, 2.03e-4, 1.09e-4, 5.97e-5]),
        ("with |F|^(1/2)", "l=0", "as_printed", 0.04, [3.42e-4, 2.03e-4, 1.09e-4, 5.97e-5]),
        ("eta_R, l=1", "l=1", "residual", 0.04, [1.60e-2, 4.55e-3, 2.01e-3, 3.66e-4]),
        ("eta_DF*, l=1", "l=1", "diffusive_flux", None, [6.25e-4, 4.60e-4, 2.68e-4, 1.38e-4]),
        ("with |F|^(1/2)*", "l=1", "as_printed", None, [6.25e-4, 4.60e-4, 2.68e-4, 1.38e-4]),
        ("eta_C1, l=1", "l=1", "convection_1", 0.04, [6.40e-2, 3.39e-2, 1.60e-2, 5.68e-3]),
    ],
}
RUNS = {
    "l=0": "estimator.flux_degree=0",
    "l=1": "estimator.flux_degree=1",
    "augmented": "estimator.name=flux-augmented",
}


def augmented_error(step: dgapost.Step, eps: float) -> float:
    """Return (3.13). The supremum is the energy of the function that represents B_A + B_D."""
    mesh, u_h = step.domain.mesh, step.solution
    (x, y), flow, dx = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)[0], ufl.dx(degree=14)
    error = x * (x - 1) * y * (y - 1) * (1 - ufl.tanh(10 - 20 * x)) / 2 - u_h
    mean = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
    b_d = flow("+") * ufl.jump(u_h) * ufl.avg(mean) * ufl.dS + flow * u_h * mean / 2 * ufl.ds
    density = error.dx(0) + dgapost.assemble_indicators(b_d) / ufl.CellVolume(mesh)

    space = fem.functionspace(mesh, ("Lagrange", 4))
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    wall = fem.locate_dofs_topological(space, 1, step.domain.facet_tags().indices)
    w = LinearProblem(
        (fem.Constant(mesh, eps) * ufl.dot(ufl.grad(w), ufl.grad(v)) + w * v) * ufl.dx,
        density * v * dx,
        bcs=[fem.dirichletbc(0.0, wall, space)],
        petsc_options_prefix="dual_",
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_error_if_not_converged": True},
    ).solve()
    square = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(density * w * dx)))
    return step.estimate.quantities["energy_error"] + np.sqrt(square)


def convective_flux(u_h: fem.Function, degree: int) -> ufl.core.expr.Expr:
    """Return q_h of (2.18) and (2.20): the upwind flows, and for l = 1 the means of b u_h."""
    mesh = u_h.function_space.mesh
    normal = ufl.FacetNormal(mesh)
    elements = [basix.ufl.element("RT", "triangle", degree + 1)]
    if degree == 1:  # A multiplier imposes the means.
        elements.append(basix.ufl.element("DG", "triangle", 0, shape=(2,)))
    space = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    q, *multiplier = ufl.TrialFunctions(space)
    w, *constant = ufl.TestFunctions(space)

    outflow = ufl.max_value(normal[0], 0) * u_h
    q_n = ufl.dot(q, normal)
    w_n = ufl.dot(w, normal)
    left = q_n("+") * w_n("+") * ufl.dS + q_n * w_n * ufl.ds
    right = ufl.jump(outflow) * w_n("+") * ufl.dS + outflow * w_n * ufl.ds
    if degree == 1:
        left += (ufl.dot(multiplier[0], w) + ufl.dot(q, constant[0])) * ufl.dx
        right += u_h * constant[0][0] * ufl.dx
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    options |= {"ksp_type": "preonly", "ksp_error_if_not_converged": True}
    problem = LinearProblem(left, right, petsc_options_prefix="upwind_", petsc_options=options)
    return ufl.split(problem.solve())[0]


def diffusive_flux(step: dgapost.Step, eps: float) -> dict[str, float]:
    """Return eta_DF of (3.3) to (3.5), as they stand and with the extra factor |F|^(1/2)."""
    mesh = step.domain.mesh
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    q_h = convective_flux(step.solution, step.settings["estimator"]["flux_degree"])
    misfit = fem.Constant(mesh, eps) * ufl.grad(step.solution) + step.flux() - q_h

    points, weights = basix.make_quadrature(basix.CellType.triangle, 4)
    fields = ufl.as_vector(
        [ufl.dot(misfit, misfit), ufl.div(misfit), abs(ufl.JacobianDeterminant(mesh))]
    )
    square, divergence, jacobian = (
        fem.Expression(fields, points).eval(mesh, cells).transpose(2, 0, 1)
    )
    area = jacobian @ weights
    fluctuation = divergence - np.average(divergence, axis=1, weights=weights)[:, None]

    points, line_weights = basix.make_quadrature(basix.CellType.interval, 2)
    sides = np.column_stack(
        [np.repeat(cells, 3), np.tile(np.arange(3, dtype=np.int32), len(cells))]
    )
    fields = ufl.as_vector([ufl.dot(misfit, ufl.FacetNormal(mesh)), ufl.FacetArea(mesh)])
    on_sides = fem.Expression(fields, points).eval(mesh, sides).reshape(len(cells), 3, -1, 2)
    length = on_sides[:, :, 0, 1]
    face_norm = np.sqrt(length * (on_sides[..., 0] ** 2 @ line_weights))

    # The cutoffs (2.26) and (2.27) for the reaction 1, and the trace constant of (2.30).
    h = mesh.h(2, cells)
    cutoff = np.minimum(h / (np.pi * np.sqrt(eps)), 1)
    face_cutoff = np.minimum((np.pi**-2 + 1 / np.pi) * h / eps, 1 / h + 0.5 / np.sqrt(eps))
    face_terms = np.sqrt(length * (face_cutoff * h / area)[:, None]) * face_norm

    first = np.sqrt((jacobian * square) @ weights / eps)
    cell_term = cutoff * np.sqrt((jacobian * fluctuation**2) @ weights)
    results = {}
    for name, factor in {"as_stated": 1, "as_printed": np.sqrt(length)}.items():
        second = cell_term + (factor * face_terms).sum(axis=1)
        results[name] = np.sqrt(mesh.comm.allreduce((np.minimum(first, second) ** 2).sum()))
    return results


# The catalogue problem has the paper's meshes and penalty.
histories, true_norms = {}, {"1e-2": [], "1e-4": []}
for eps, norms in true_norms.items():
    for run, setting in RUNS.items():
        case = dgapost.load("esv", f"parameters.eps={eps}", setting, f"adapt.max_levels={LEVELS}")
        histories[eps, run] = []
        for step in dgapost.iterate(**case):
            numbers = step.history[-1] | step.history[-1]["parts"]
            if run == "augmented":
                norms.append(augmented_error(step, float(eps)))
            else:
                numbers |= diffusive_flux(step, float(eps))
            histories[eps, run].append(numbers)

misses = []
for table, columns in PUBLISHED.items():
    show(f"\n{table}: computed (published) on 128, 512, ... cells")
    for title, run, key, tolerance, published in columns:
        values = [level[key] for level in histories[table[-4:], run]]
        show(f"{title:>17}" + "".join(f"  {v:.2e} ({p:.2e})" for v, p in zip(values, published)))
        if tolerance and any(abs(v / p - 1) > tolerance for v, p in zip(values, published)):
            misses.append(f"{table}, {title}")
check(
    f"the entries without a star agree to 4%, the augmented effectivities to 25% {misses or ''}",
    not misses,
)
recomputed = [level for levels in histories.values() for level in levels if "as_stated" in level]
check(
    "without the extra factor, this script's eta_DF is dgapost's",
    all(abs(level["as_stated"] / level["diffusive_flux"] - 1) < 1e-6 for level in recomputed),
)

show("\nTheorem 3.3: the bound / the error in the augmented norm, on 128, 512, ... cells")
held = []
for eps, norms in true_norms.items():
    levels = histories[eps, "augmented"]
    bounds = [level["quantities"]["augmented_estimate"] for level in levels]
    show(
        f"eps = {eps}"
        + "".join(f"  {above(b, 3)} / {e:.3g} = {b / e:.1f}" for b, e in zip(bounds, norms))
    )
    held += [level["guarantees"]["augmented_estimate"] for level in levels]
    held += [bound >= error for bound, error in zip(bounds, norms)]
check("augmented_estimate is guaranteed, and above the error in the augmented norm", all(held))
