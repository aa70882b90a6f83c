"""The L-shape in NGSolve, on 2 threads with its sparse Cholesky solver.

By default it is SIPG with dgapost's penalty and estimator. ``--variant conforming`` takes
continuous elements, which need far fewer unknowns.
"""

import netgen.geom2d
import ngsolve as ng
import numpy as np
from ngsolve import dx, grad
from timing import Clock, arguments, load_error

options = arguments()
clock, k, conforming = Clock(options), options.degree, options.variant == "conforming"
geometry = netgen.geom2d.SplineGeometry()
corners = [geometry.AppendPoint(*p) for p in [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]]
for start, end in zip(corners, corners[1:] + corners[:1]):
    geometry.Append(["line", start, end], bc="wall")
mesh = ng.Mesh(geometry.GenerateMesh(maxh=0.5))
n, h = ng.specialcf.normal(2), ng.specialcf.mesh_size  # On a facet, h is 2 |T| / |F|.
penalty = 6 * k * (k + 1) / h


def solve() -> ng.GridFunction:
    """Assemble and solve."""
    space = (
        ng.H1(mesh, order=k, dirichlet="wall") if conforming else ng.L2(mesh, order=k, dgjumps=True)
    )
    u, v = space.TnT()
    a = ng.BilinearForm(space, symmetric=True)
    a += grad(u) * grad(v) * dx
    if not conforming:
        jump_u, jump_v = u - u.Other(), v - v.Other()
        flux_u, flux_v = (0.5 * n * (grad(w) + grad(w.Other())) for w in (u, v))
        inner = penalty / 2 * jump_u * jump_v - flux_u * jump_v - flux_v * jump_u
        a += inner.Compile() * dx(skeleton=True)
        outer = penalty * u * v - n * grad(u) * v - n * grad(v) * u
        a += outer.Compile() * ng.ds(skeleton=True)
    load, solution = ng.LinearForm(v * dx).Assemble(), ng.GridFunction(space)
    inverse = a.Assemble().mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    solution.vec.data = inverse * load.vec
    return solution


def estimate(u: ng.GridFunction) -> np.ndarray:
    """Return the squared indicators."""
    residual = 1 + ng.Trace(u.Operator("hesse")) if k > 1 else ng.CF(1)
    in_cells = (2 * (h * residual / k) ** 2).Compile() * dx
    jumps = h / k * (n * (grad(u) - grad(u).Other())) ** 2 / 2
    if not conforming:
        wall = ng.GridFunction(ng.FacetFESpace(mesh, order=0))
        wall.Set(1, ng.BND)
        jumps += penalty * ((u - u.Other()) ** 2 / 4 + wall * u**2)
    parts = in_cells, jumps.Compile() * dx(element_boundary=True)
    return sum(np.array(ng.Integrate(part, mesh, element_wise=True).NumPy()) for part in parts)


ng.SetNumThreads(2)
with ng.TaskManager():
    while True:
        with clock("solve"):
            u = solve()
        with clock("estimate"):
            squares = estimate(u)
        if clock.done(u.space.ndof, load_error(ng.Integrate(u, mesh))):
            break
        with clock("rest"):
            ordered = np.sort(squares)[::-1]
            least = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]
            mesh.ngmesh.Elements2D().NumPy()["refine"] = squares >= least
            mesh.Refine()
clock.report()
