"""Remove the cell means of a residual with a finite volume solve.

Given m_T, the integral of the residual over each cell, find p and fluxes Phi with

    sum of Phi over the facets of T + mu_T |T| p_T = m_T,

where Phi = w_F [p] on interior and Dirichlet facets, and Phi = omega_F |F| p on natural ones.
On a contact, its resistance is added to 1 / w_F.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dgapost.contact import reconstruction as contact
from dgapost.contact.matrices import weak_entries
from dgapost.errors import SolveError, exhausted
from dgapost.forms.data import DIRICHLET
from dgapost.methods import multigrid, schwarz, solvers
from dgapost.methods.factors import factorised
from dgapost.methods.metric import Metric
from dgapost.methods.system import System
from dgapost.problem.model import Level

_AT_ONCE = 32
"""So many loads pass through a factorisation together. More would gain little, and take memory."""


@dataclass(frozen=True)
class Balance:
    """A flux that carries an imbalance away.

    Attributes:
        flux: The outward Phi, as (owned cell, facet).
        absorbed: mu_T |T| p^2 + omega_F |F| p^2 on each owned cell.
        left: What the solver leaves of each owned cell's imbalance.
    """

    flux: np.ndarray
    absorbed: np.ndarray
    left: np.ndarray


def _conductances(
    level: Level, kappa: np.ndarray, omega: np.ndarray, contacts: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return w_F for each owned side, and flags for the natural ones: (cell, facet)."""
    layout = level.layout
    sides = np.arange(len(omega))
    area = layout.side_area(sides)
    resistance = layout.volume / (level.cell.dim * kappa)
    mine, other = (resistance[layout.split(s)[0]] for s in (sides, level.partner[sides]))
    weight = area**2 / (mine + other)
    weight[level.sides[DIRICHLET]] *= 2
    # A side near the axis has little area.
    weight *= level.geometry.weight.side_shares(sides, level.partner[sides])
    contact.put_in_series(weight, level, contacts)
    natural = level.partner[sides] == sides
    natural[level.sides[DIRICHLET]] = False
    weight = np.where(natural, omega * area, weight)
    return tuple(values.reshape(layout.neighbours.shape) for values in (weight, natural))


class _Network:
    """The cells, with the conductances between them. The arguments are those of ``balance``."""

    def __init__(
        self,
        level: Level,
        kappa: np.ndarray,
        mu: np.ndarray,
        omega: np.ndarray,
        contacts: np.ndarray,
    ) -> None:
        layout = level.layout
        owned = level.layout.owned
        weight, natural = _conductances(level, kappa, omega, contacts)
        neighbour = level.coupled
        interior = neighbour != level.owned[:, None]
        mass = mu * layout.volume[:owned]

        numbers = layout.cell_map.local_to_global(np.arange(layout.count, dtype=np.int32))
        columns = np.column_stack([numbers[:owned], np.where(interior, numbers[neighbour], -1)])
        entries = np.column_stack([weight.sum(axis=1) + mass, -weight])
        if level.floating is not None:  # A test function has the mean 0, so all may drain away.
            anchors = level.floating.anchors
            entries[anchors, 0] += (kappa * layout.volume / layout.diameter**2)[anchors]
        self.columns = columns
        self.entries = entries
        self._level = level
        self._weight = weight
        self._mass = mass
        self._beyond = np.where(interior, neighbour, -1)
        self._sinks = mass + (weight * natural).sum(axis=1)

    def flows(self, imbalance: np.ndarray, p: np.ndarray) -> Balance:
        """Return the fluxes of any p, and what they leave. Collective."""
        level = self._level
        outside = np.append(level.layout.with_ghosts(p), 0)[self._beyond]
        flux = self._weight * (p[:, None] - outside)
        left = imbalance - np.einsum("cf->c", flux) - self._mass * p
        if level.floating is not None:
            left[level.floating.anchors] = 0
        return Balance(flux, self._sinks * p**2, left)


def balance(
    level: Level,
    kappa: np.ndarray,
    mu: np.ndarray,
    omega: np.ndarray,
    imbalance: np.ndarray,
    contacts: np.ndarray,
) -> Balance:
    """Return fluxes that carry away each owned cell's imbalance. Collective.

    ``kappa`` is given on the local cells, ``mu`` on the owned ones, and ``omega`` on their sides.
    ``contacts`` is the conductance on each side of the contacts.
    """
    layout = level.layout
    owned = level.layout.owned
    network = _Network(level, kappa, mu, omega, contacts)
    columns = network.columns
    with System(level.comm, level.cell.dim, True, load=imbalance) as system:
        system.matrix = system.from_rows(columns, network.entries, owned)
        system.multigrid = lambda system: multigrid.continuous(
            system, system.matrix, [], weak_entries(level)
        )
        metric = Metric(level, None)
        centres = layout.centre[:owned]
        system.sturdy = lambda s: schwarz.cycle(
            s, metric, s.matrix, columns[:, :1], schwarz.grid_level(s, metric, centres)
        )
        try:
            p, _ = solvers.solve(system, solvers.Request())
        except SolveError as error:
            if exhausted(error):
                raise
            p = np.zeros(owned)  # A very weak reaction makes the matrix singular. All is left.
    return network.flows(imbalance, p)


def balances(
    level: Level,
    kappa: np.ndarray,
    mu: np.ndarray,
    omega: np.ndarray,
    imbalances: Iterable[np.ndarray],
    contacts: np.ndarray,
) -> Iterator[Balance]:
    """The same for many imbalances, which share one factorisation. Collective."""
    network = _Network(level, kappa, mu, omega, contacts)
    with System(level.comm, level.cell.dim, True) as system:
        system.matrix = system.from_rows(network.columns, network.entries, level.layout.owned)
        solve = factorised(system)
        for some in itertools.batched(imbalances, _AT_ONCE):
            for imbalance, p in zip(some, solve(np.array(some))):
                yield network.flows(imbalance, p if np.isfinite(p).all() else np.zeros(len(p)))
