"""An adjoint solution that is c u + d takes its potential and its flux from those of u.

That holds for common goals: the mean temperature of a heat source, and the flow between two
terminals. Any potential and flux give a bound, so nothing needs to be proven of c and d.
"""

import dolfinx

from dgapost.bounds.hypercircle import Hypercircle, hypercircle_with_flux
from dgapost.bounds.premises.model import Premises
from dgapost.methods.nodes import dirichlet_nodes
from dgapost.methods.scheme import Solution
from dgapost.parallel import total
from dgapost.reconstruction.potential_and_flux import Reconstruction

_ALIKE = 1e-5
"""What the fit may leave of the adjoint's variation. Multigrid's own error is below that."""

_WIDER = 1.01
"""By how much the radius may exceed |c| times that of u. If it does, the likeness was a chance."""


def _fit(solution: Solution, adjoint: Solution) -> tuple[float, float] | None:
    """Return c and d, if the discrete adjoint solution is c u_h + d. Collective."""
    comm = solution.level.comm
    owned = solution.level.layout.owned
    u, z = (each.level.values[each.scheme.u][:owned] for each in (solution, adjoint))
    count = total(comm, u.size)
    u_mean = total(comm, u) / count
    z_mean = total(comm, z) / count
    u = u - u_mean
    z = z - z_mean
    spread = total(comm, u**2)
    if not spread > 0:
        return None
    factor = total(comm, u * z) / spread
    if not total(comm, (z - factor * u) ** 2) < _ALIKE**2 * total(comm, z**2):
        return None
    return factor, z_mean - factor * u_mean


def from_multiple(
    reconstruction: Reconstruction,
    adjoint: Solution,
    premises: Premises,
    solution: Solution,
    primal: Hypercircle,
) -> Hypercircle | None:
    """Return the adjoint's hypercircle, or None if it needs one of its own. Collective."""
    data = reconstruction.terms.data
    is_plain = data.velocity is None and data.step is None and not reconstruction.has_jumps
    if not (is_plain and adjoint.scheme.traits.continuous):
        return None
    if (fit := _fit(solution, adjoint)) is None:
        return None
    factor, shift = fit
    level = adjoint.level.branch(reconstruction.model)
    element = reconstruction.u.ufl_element()
    nodes = dirichlet_nodes(adjoint.scheme.model, adjoint.level, element)
    own = primal.reconstruction
    for symbol, like in (reconstruction.u, own.u), (reconstruction.averaged, own.averaged):
        function = dolfinx.fem.Function(level.space(element))
        function.x.array[:] = factor * primal.level.function(like).x.array + shift
        function.x.array[nodes.dofs] = nodes.values
        level = level.with_function(symbol, function)
    flux = factor * primal.level.values[own.flux.symbol][: level.layout.owned]
    level = level.given(reconstruction.flux.fields(level, flux))
    dual = hypercircle_with_flux(reconstruction, adjoint, premises, level, nodes)
    return dual if dual.radius() <= _WIDER * abs(factor) * primal.radius() else None
