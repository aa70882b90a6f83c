"""``algebraic`` and ``missed_means``: the dual norm of a function that is constant on each cell.

The first is for the residual's own means, as after an inexact solve. The second is for the means
of what the stand-ins miss, whose signs are unknown. Since |v| has the energy of v, the dual norm
of their sizes bounds them.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.bounds import contact
from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.oscillation import Action
from dgapost.bounds.premises.model import Premises
from dgapost.parallel import anywhere, largest, root_of_sum, total
from dgapost.problem.model import Level
from dgapost.reconstruction.balance import Balance, balance

NEGLIGIBLE = 0.02
"""The share of an estimate for which a pessimistic bound is good enough."""


@dataclass(frozen=True)
class Scale:
    """What a bound on means is compared with. It decides which bound is taken.

    Attributes:
        estimate: The size of the other terms.
        noise: The round-off in a residual's mean on each owned cell.
    """

    estimate: float
    noise: np.ndarray

    @staticmethod
    def of(level: Level, function: Any, estimate: float) -> "Scale":
        """Return the scale for the residual of a bound field. Collective."""
        h, degree = level.layout.diameter, function.ufl_element().degree
        operator = level.spectrum.largest / h**2 + level.speed / h + level.reaction_max
        size = largest(level.comm, np.abs(level.values[function]))
        return Scale(estimate, 1e-13 * (degree + 1) ** 4 * size * operator[: level.layout.owned])


def sobolev_bound(level: Level, kappa: float, means: np.ndarray) -> float:
    """Bound the dual norm for functions that vanish on the whole boundary.

    They have |v|_q <= C |grad v|, with the constants of docs/mathematics.md. A large q makes the
    bound insensitive to the grading of the mesh.
    """
    comm, volume = level.comm, level.layout.volume[: level.layout.owned]
    size = total(comm, volume)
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


def closed_bound(level: Level, premises: Premises, sums: np.ndarray, scale: Scale) -> float:
    """Bound the dual norm of the function with these integrals over the cells, with no solve.

    The result may be infinite. Means that are round-off, and do not matter against the estimate,
    count as 0. Collective.
    """
    comm, volume, mu = (
        level.comm,
        level.layout.volume[: level.layout.owned],
        premises.reaction.least,
    )
    means = sums / volume
    sobolev = sobolev_bound(level, -largest(comm, -premises.diffusion.least), means)
    data = premises.data
    free_sides = any((data.natural, data.contacts, level.layout.outline.seams))
    closed = math.inf if free_sides or anywhere(comm, premises.axis.cells >= 0) else sobolev
    if not anywhere(comm, (mu == 0) & (means != 0)):
        closed = min(closed, root_of_sum(comm, volume * means**2 / np.where(mu > 0, mu, 1)))
    matters = closed > NEGLIGIBLE * scale.estimate
    if matters and sobolev <= 1e-6 * scale.estimate:
        return closed if anywhere(comm, np.abs(means) > scale.noise) else 0.0
    return closed


def carrying_flux(level: Level, premises: Premises, cutoffs: Cutoffs, sums: np.ndarray) -> Balance:
    """Return a flux that carries these integrals away, to where mu and omega absorb them."""
    weights = cutoffs.kappa, premises.reaction.least, premises.natural.least
    return balance(level, *weights, sums, premises.contacts.carrying)


def dual_norm(
    level: Level, premises: Premises, cutoffs: Cutoffs, sums: np.ndarray, scale: Scale
) -> float:
    """Return ``closed_bound`` if that is small, or else the norm of a carrying flux. Collective."""
    if not anywhere(level.comm, sums != 0):
        return 0.0
    closed = closed_bound(level, premises, sums, scale)
    if closed <= NEGLIGIBLE * scale.estimate:
        return closed
    found = carrying_flux(level, premises, cutoffs, sums)
    norm = (np.abs(found.flux) * cutoffs.resistance()).sum(axis=1)
    norm = norm + contact.carried(level, premises, cutoffs, found.flux)
    return min(closed, root_of_sum(level.comm, norm**2 + found.absorbed))


@dataclass(frozen=True)
class Means:
    """The global terms of an action.

    Attributes:
        algebraic: The bound on its signed and its absorbed means.
        missed: The bound on its unsigned ones.
        shares: Each owned cell's share of the square of ``missed``, for the indicators.
    """

    algebraic: float
    missed: float
    shares: np.ndarray


def global_terms(
    level: Level, premises: Premises, cutoffs: Cutoffs, action: Action, scale: Scale
) -> Means:
    """Return the terms of an action that are not local. Collective."""
    comm = level.comm
    signed, unsigned = (
        dual_norm(level, premises, cutoffs, sums, scale)
        for sums in (action.signed, action.unsigned)
    )
    shares = unsigned**2 * action.unsigned / max(total(comm, action.unsigned), 1e-300)
    return Means(signed + root_of_sum(comm, action.absorbed), unsigned, shares)
