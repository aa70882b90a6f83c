"""Remove the cell means of a residual with a finite volume solve.

Given m_T, the integral of the residual over each cell, find p and fluxes Phi with

    sum of Phi over the facets of T + c_T |T| p_T = m_T,

where Phi = w_F [p] on interior and Dirichlet facets, and Phi = rho_F |F| p on natural ones.
"""

from dataclasses import dataclass

import numpy as np

from dgapost.calculus.frame import gather
from dgapost.forms.data import DIRICHLET, Condition
from dgapost.methods import multigrid, solvers
from dgapost.methods.scheme import Solution
from dgapost.methods.system import System


@dataclass(frozen=True)
class Balance:
    """The outward flux Phi (owned cell, facet), and c_T |T| p^2 + rho_F |F| p^2 on each cell."""

    flux: np.ndarray
    absorbed: np.ndarray


def least_weight(solution: Solution, condition: Condition) -> np.ndarray:
    """Return rho_F: the least weight in the energy, on each owned side of a natural boundary."""
    scheme, level = solution.scheme, solution.level
    program = scheme.model.program(("rho", condition.part), scheme.data.boundary_weight(condition))
    batches = level.on_sides(scheme.quadrature, level.sides[condition.part])
    return np.maximum(gather([p.run(program)[0].min(axis=0)] for p in batches)[0], 0)


def _conductances(solution: Solution, area: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return w_F for each owned side, and flags for the natural ones."""
    level, layout, data = solution.level, solution.level.layout, solution.scheme.data
    sides = np.arange(len(area))
    resistance = layout.volume / (level.cell.dim * level.spectrum.smallest)
    mine, other = (resistance[layout.split(s)[0]] for s in (sides, layout.twin[sides]))
    weight = area**2 / (mine + other)
    weight[level.sides[DIRICHLET]] *= 2
    natural = np.zeros(len(sides), bool)
    for condition in data.natural:
        part = level.sides[condition.part]
        weight[part], natural[part] = least_weight(solution, condition) * area[part], True
    return weight, natural


def balance(solution: Solution, imbalance: np.ndarray) -> Balance:
    """Return fluxes that carry away each owned cell's imbalance. Collective."""
    level, layout = solution.level, solution.level.layout
    owned, facets = layout.owned, len(level.cell.facets)
    sides = np.arange(owned * facets)
    weight, natural = (
        a.reshape(owned, facets) for a in _conductances(solution, layout.side_area(sides))
    )
    neighbour = layout.neighbours
    interior = neighbour != level.owned[:, None]
    mass = (level.cellwise(solution.scheme.data.reaction_min) * layout.volume)[:owned]

    numbers = layout.cell_map.local_to_global(np.arange(layout.count, dtype=np.int32))
    columns = np.column_stack([numbers[:owned], np.where(interior, numbers[neighbour], -1)])
    entries = np.column_stack([weight.sum(axis=1) + mass, -weight])
    with System(level.comm, level.cell.dim, True, load=imbalance) as system:
        system.matrix = system.from_rows(columns, entries, owned)
        system.multigrid = lambda system: multigrid.continuous(system, system.matrix, [])
        p, _ = solvers.solve(system, solvers.Request())
    outside = np.where(interior, layout.with_ghosts(p)[neighbour], 0)
    return Balance(weight * (p[:, None] - outside), (mass + (weight * natural).sum(axis=1)) * p**2)
