"""Measure errors against a solution of degree 4 on a mesh of its own, where u is not known.

The norm is (2.5) of Georgoulis, Hall and Makridakis, that of ``vanishing-viscosity``:

    eps |grad v|^2 + gamma^2 |v|^2 + the sum over the facets of (eps sigma + |b . n| / 2) |[v]|^2.

A reference that is given as ``exact`` is projected onto each level's mesh, and loses the layers
that this mesh does not resolve. Here they count. Other demos import ``Norm`` and ``Reference``.
Run alone, this one checks them on a boundary layer whose closed form is known.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from common import check, show, small
from dolfinx import fem

import dgapost

DEGREE = 4


def integral(form: ufl.Form) -> float:
    """Return the value of a functional on all ranks."""
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


@dataclass(frozen=True)
class Norm:
    """The norm (2.5) on triangles, for ``penalty = 20`` and Dirichlet data on the whole boundary.

    Attributes:
        eps: The diffusion.
        velocity: b, which is constant.
        gamma: The weight of the L2 part.
        dirichlet: Returns the data in UFL, given the coordinates and eps.
    """

    eps: float
    velocity: tuple[float, float]
    gamma: float
    dirichlet: Callable[[Any, Any], Any] = lambda x, eps: 0

    def field(self, step: dgapost.Step) -> fem.Function:
        """Return (gamma u, sqrt(eps) grad u), whose L2 norm is the part of the norm in cells."""
        mesh, u = step.domain.mesh, step.solution
        weights = fem.Constant(mesh, np.array([self.gamma, math.sqrt(self.eps)]))
        vector = ufl.as_vector([weights[0] * u, weights[1] * u.dx(0), weights[1] * u.dx(1)])
        field = fem.Function(fem.functionspace(mesh, ("DG", DEGREE, (3,))))
        field.interpolate(fem.Expression(vector, field.function_space.element.interpolation_points))
        return field

    def jumps(self, step: dgapost.Step) -> float:
        """Return the part on facets of the error. It needs no reference, since u has no jumps."""
        mesh, u = step.domain.mesh, step.solution
        eps, b = fem.Constant(mesh, self.eps), fem.Constant(mesh, np.array(self.velocity, float))
        penalty, upwind = eps / ufl.FacetArea(mesh), abs(ufl.dot(b, ufl.FacetNormal(mesh))) / 2
        missed = u - self.dirichlet(ufl.SpatialCoordinate(mesh), eps)
        form = (10 * penalty + upwind)("+") * ufl.jump(u) ** 2 * ufl.dS(degree=2)
        return math.sqrt(integral(form + (20 * penalty + upwind) * missed**2 * ufl.ds(degree=16)))


class Reference:
    """A solution of degree 4, adapted by ``schoetzau-zhu`` from the first mesh of a case.

    Attributes:
        dofs: Its number of unknowns.
        uncertainty: Its distance from the solution on the level before. That exceeds its own
            error if the last refinement at least halved the error.
    """

    def __init__(self, case: Mapping[str, Any], norm: Norm, dofs: int) -> None:
        steps = dgapost.iterate(
            case["problem"],
            case["domain"],
            method=dgapost.Method("sipg", DEGREE),
            estimator="schoetzau-zhu",
            adapt=dgapost.Adapt(theta=0.8, max_dofs=dofs),
        )
        before, last = deque(steps, maxlen=2)
        self._norm, self._domain, self._field = norm, last.domain, norm.field(last)
        self.dofs, self.uncertainty = last.dofs, self._distance(before)

    def _distance(self, step: dgapost.Step) -> float:
        """Return the distance within the cells. It is exact, whichever mesh is the finer."""
        field = self._norm.field(step)
        projected = dgapost.transfer(field, step.domain, self._domain)
        # What the projection loses is orthogonal to all functions on the reference's mesh.
        lost = integral(field**2 * ufl.dx) - integral(projected**2 * ufl.dx)
        projected.x.array[:] -= self._field.x.array
        return math.sqrt(integral(projected**2 * ufl.dx) + max(lost, 0))

    def error(self, step: dgapost.Step) -> float:
        """Return the error of a solution of degree 1 on a refinement of the same first mesh."""
        return math.hypot(self._distance(step), self._norm.jumps(step))


def main() -> None:
    """Compare with the error that dgapost measures against a closed form."""
    eps, levels, dofs = (2e-2, 3, 3_000) if small(__doc__) else (2e-3, 10, 60_000)
    exact = "x*(1 - x) * y * (1 - exp((y - 1)/eps))"
    settings = f"parameters.eps={eps}", "mesh.n=2", f"adapt.max_levels={levels}"
    case = dgapost.load("ghm_4", *settings)
    case["problem"] = dgapost.Problem(
        diffusion=eps, velocity=[2**0.5, 1], reaction=1, exact=exact, parameters={"eps": eps}
    )
    reference = Reference(case, Norm(eps, (2**0.5, 1), gamma=1), dofs)
    show(f"The reference has {reference.dofs} unknowns, and is within {reference.uncertainty:.1e}.")
    show(f"{'level':>6}{'dofs':>9}{'closed form':>14}{'reference':>14}")
    gaps = []
    for step in dgapost.iterate(**case):
        error = reference.error(step)
        show(f"{step.level:6d}{step.dofs:9d}{step.error:14.6f}{error:14.6f}")
        gaps.append(abs(error / step.error - 1))
    check(f"the two differ by at most {max(gaps):.1e} of the error", max(gaps) < 0.005)


if __name__ == "__main__":
    main()
