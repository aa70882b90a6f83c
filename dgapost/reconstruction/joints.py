"""What a potential and a flux need on the joints, for a conductance of any size.

The ball has the term |t . n - h [s]|^2 / h there. So for a large h the jump of s must be right,
and for a small one the flux.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dgapost.calculus.frame import node_sums
from dgapost.forms import contact as forms
from dgapost.forms.facets import jump
from dgapost.methods.joints import Jumps, stiffness
from dgapost.methods.scheme import Approximation, Solution
from dgapost.methods.system import System
from dgapost.parallel import anywhere
from dgapost.problem.model import Level
from dgapost.reconstruction.raviart_thomas import Moments
from dgapost.reconstruction.sweeps import DenseTerm

STIFF = 1.0
"""The ``stiffness`` from which the two sides of a joint must move together."""


def is_stiff(level: Level) -> bool:
    """Tell whether some joint conducts better than the cells beside it. Collective."""
    return level.joints is not None and anywhere(level.comm, stiffness(level) > STIFF)


def fit_jumps(source: Solution, function: Any, fixed: np.ndarray) -> None:
    """Move an average of a solution as little as gives it the solution's jumps. Collective."""
    level, space, x = source.level, function.function_space, function.x.array
    layout, jumps = level.layout, Jumps(level, space.ufl_element())
    program = source.scheme.model.program("jump", jump(source.scheme.u))
    load = jumps.load(jumps.rule.run(program)[0]) - jumps.times(x)
    dofs = space.dofmap.list[: layout.owned]
    cost = (level.spectrum.largest * layout.volume / layout.diameter**2)[: layout.owned, None]
    with System(level.comm, level.cell.dim, symmetric=True) as system:
        diagonal = node_sums(space, dofs, np.broadcast_to(cost, dofs.shape))
        x += jumps.solver(system, diagonal, fixed)(load)


def add_flux(scheme: Approximation, level: Level, field: Moments, own: bool) -> None:
    """Give a flux its normal part on the joints. Collective.

    A scheme's ``own`` is h [u]. Otherwise that is mixed with the mean of -K grad u . n, which is
    the better guess where h is large.
    """
    rule = level.on_joints(2 * scheme.degree)
    program = scheme.symbols.program("joint flux", lambda: forms.fluxes(scheme.data, scheme.u))
    jumps, mean, conduction = rule.run(program)
    flux = rule.conductance * jumps
    if not own:
        flux = (conduction * flux + rule.conductance * mean) / (conduction + rule.conductance)
    # A large h magnifies the round-off in which the two sides differ.
    field.add_normal(rule.points, (flux - rule.joints.swap(flux.T).T) / 2)


def curl_term(
    scheme: Approximation,
    level: Level,
    flux: Any,
    curls: Callable[[Any], tuple[np.ndarray, np.ndarray]],
) -> tuple[DenseTerm, np.ndarray]:
    """Return |(t + curl) . n - h [s]|^2 / h as a term and a load. Collective.

    ``curls`` gives the unknowns of the sides' cells (side, dof), and the normal parts of their
    curls at some points (side, point, dof).
    """
    # In a body of revolution the flux is only equal to the curl at the points of this rule.
    rule = level.on_joints(2 * scheme.degree - 1 - level.layout.outline.axisymmetric)
    key = "joint", flux
    program = scheme.symbols.program(key, lambda: forms.traces(scheme.data, scheme.u, flux))
    (jumps, normal), h = rule.run(program), rule.conductance
    root = np.sqrt(rule.weights / np.maximum(h, 1e-6 * h.max(axis=0)) / 2)
    dofs, traces = curls(rule.points)
    term = DenseTerm(dofs.T, traces * root.T[..., None])
    return term, np.einsum("spn,ps->ns", term.factor, root * (h * jumps - normal))
