"""The share of a bound that comes from the residual's cell means, as after an inexact solve."""

import math

import numpy as np

from dgapost.methods.scheme import Solution
from dgapost.parallel import anywhere, largest, root_of_sum, total
from dgapost.reconstruction.balance import balance

NEGLIGIBLE = 0.02
"""The share of an estimate for which a pessimistic bound is good enough."""


def _sobolev(solution: Solution, means: np.ndarray) -> float:
    """Bound the dual norm for functions that vanish on the whole boundary.

    They have |v|_q <= C |grad v|, with the constants of docs/mathematics.md. A large q makes the
    bound insensitive to the grading of the mesh.
    """
    level, comm = solution.level, solution.level.comm
    volume = level.layout.volume[: level.layout.owned]
    size, kappa = total(comm, volume), -largest(comm, -level.spectrum.smallest)
    constants = (
        {math.inf: math.sqrt(size) / 2},
        {q: q / (4 * math.sqrt(math.pi)) * size ** (1 / q) for q in (2, 8, 64)},
        {6: (4 / math.pi**2) ** (1 / 3) / math.sqrt(3)},
    )[level.cell.dim - 1]
    bounds = (
        constant * total(comm, volume * np.abs(means) ** (1 / (1 - 1 / q))) ** (1 - 1 / q)
        for q, constant in constants.items()
    )
    return min(bounds) / math.sqrt(kappa)


def _is_round_off(solution: Solution, means: np.ndarray) -> bool:
    level, scheme, h = solution.level, solution.scheme, solution.level.layout.diameter
    operator = level.spectrum.largest / h**2 + level.speed / h + level.reaction_max
    size = largest(level.comm, np.abs(level.values[scheme.u]))
    noise = 1e-13 * (scheme.degree + 1) ** 4 * size * operator[: level.layout.owned]
    return not anywhere(level.comm, np.abs(means) > noise)


def closed_bound(solution: Solution, means: np.ndarray, rest: float) -> float:
    """Bound the dual norm of the function with these values on the owned cells, with no solve.

    The result may be infinite. Means that are round-off, and do not matter against ``rest``,
    the remainder of the estimate, count as 0. Collective.
    """
    level, data, layout = solution.level, solution.scheme.data, solution.level.layout
    volume, reaction = (
        layout.volume[: layout.owned],
        level.cellwise(data.reaction_min)[: layout.owned],
    )
    sobolev = _sobolev(solution, means)
    closed = math.inf if data.natural else sobolev
    if not anywhere(level.comm, reaction == 0):
        closed = min(closed, root_of_sum(level.comm, volume * means**2 / reaction))
    if closed > NEGLIGIBLE * rest and sobolev <= 1e-6 * rest and _is_round_off(solution, means):
        return 0.0
    return closed


def algebraic_bound(solution: Solution, means: np.ndarray, rest: float) -> float:
    """Return ``closed_bound`` if that is small, or else turn the means into a flux. Collective."""
    level, layout = solution.level, solution.level.layout
    comm, owned = level.comm, slice(layout.owned)
    volume, closed = layout.volume[owned], closed_bound(solution, means, rest)
    if closed <= NEGLIGIBLE * rest:
        return closed
    found = balance(solution, volume * means)
    # The field with the flux Phi through one facet alone is Phi (x - vertex) / (d |T|).
    norm = np.abs(found.flux).sum(axis=1) * layout.diameter[owned] / level.cell.dim
    squares = norm**2 / (volume * level.spectrum.smallest[owned]) + found.absorbed
    return min(closed, root_of_sum(comm, squares))
