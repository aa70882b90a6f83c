"""The share of a bound that comes from the residual's cell means, as after an inexact solve."""

import math

from mpi4py import MPI

import numpy as np

from dgapost.methods.scheme import Solution
from dgapost.parallel import anywhere, largest, root_of_sum
from dgapost.reconstruction.balance import balance


def _friedrichs(solution: Solution) -> float:
    """Return C with |v| <= C |||v||| if v vanishes on the whole boundary: the bounding box's."""
    level = solution.level
    x = level.layout.mesh.geometry.x[:, : level.cell.dim]
    ends = np.array([x.max(axis=0, initial=-np.inf), (-x).max(axis=0, initial=-np.inf)])
    level.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    kappa = -largest(level.comm, -level.spectrum.smallest)
    return 1 / (math.pi * math.sqrt(kappa * np.sum(ends.sum(axis=0) ** -2.0)))


def _is_round_off(solution: Solution, means: np.ndarray) -> bool:
    level, scheme, h = solution.level, solution.scheme, solution.level.layout.diameter
    operator = level.spectrum.largest / h**2 + level.speed / h + level.reaction_max
    size = largest(level.comm, np.abs(level.values[scheme.u]))
    noise = 1e-13 * (scheme.degree + 1) ** 4 * size * operator[: level.layout.owned]
    return not anywhere(level.comm, np.abs(means) > noise)


def algebraic_bound(solution: Solution, means: np.ndarray, rest: float) -> float:
    """Bound the dual energy norm of the function with these values on the owned cells.

    A closed-form constant is used where there is one and its result is small against ``rest``,
    the remainder of the estimate. Otherwise a finite volume solve turns the means into a flux.
    Means that are round-off, and do not matter, count as 0. Collective.
    """
    level, data, layout = solution.level, solution.scheme.data, solution.level.layout
    comm, owned = level.comm, slice(layout.owned)
    volume, reaction = layout.volume[owned], level.cellwise(data.reaction_min)[owned]
    friedrichs = _friedrichs(solution) * root_of_sum(comm, volume * means**2)
    closed = math.inf if data.natural else friedrichs
    if not anywhere(comm, reaction == 0):
        closed = min(closed, root_of_sum(comm, volume * means**2 / reaction))
    if closed <= 0.02 * rest:
        return closed
    if friedrichs <= 1e-6 * rest and _is_round_off(solution, means):
        return 0.0
    found = balance(solution, volume * means)
    # The field with the flux Phi through one facet alone is Phi (x - vertex) / (d |T|).
    norm = np.abs(found.flux).sum(axis=1) * layout.diameter[owned] / level.cell.dim
    squares = norm**2 / (volume * level.spectrum.smallest[owned]) + found.absorbed
    return min(closed, root_of_sum(comm, squares))
