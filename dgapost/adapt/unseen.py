"""Find the loads that lie between the points of a linear scheme's quadrature."""

import numpy as np

from dgapost.methods.scheme import Solution
from dgapost.nonlinear.missed import Inspector, Missed, missed_flows
from dgapost.parallel import largest, root_of_sum, total

UNSEEN_LOAD = "The estimate leaves out a narrow load that the quadrature misses. It is being found."

CHIEF = 0.1
"""The cells that miss this share of the most that any does are refined."""


def _flows(missed: Missed) -> np.ndarray:
    """Return what the enclosure shows to be missed of a load's integral on each owned cell."""
    return missed.integrals(np.maximum(np.abs(missed.moments[..., 0]) - missed.unsure, 0))


def unseen_loads(solution: Solution, estimate: float) -> np.ndarray:
    """Flag the owned cells whose missed loads have more energy than an estimate. Collective."""
    scheme = solution.scheme
    level = solution.level
    layout = level.layout
    data = scheme.data
    if not (level.cell.simplex and data.diffusive) or data.rough:
        return np.zeros(layout.owned, bool)
    inspector = scheme.symbols.once("inspector", lambda: Inspector(scheme, scheme.degree, False))

    kappa, h = (v[: layout.owned] for v in (level.spectrum.largest, layout.diameter))
    speed = level.speed[: layout.owned]
    reaction = level.reaction_max[: layout.owned]

    def stiffness(length: np.ndarray | float) -> np.ndarray:
        return (kappa / length + speed) / length + reaction

    flows, squares = np.zeros((2, layout.owned))
    if missed := inspector.missed(level, "equation.source", data.source, level.owned):
        flows += _flows(missed)
        # A load with the mean 0, as that of a narrow peak in u, acts within its cell.
        squares += missed.integrals(missed.rms**2) / stiffness(h / (np.pi * scheme.degree))
    for condition in data.conditions:
        key = f"boundary.{condition.name}"
        sides = level.sides[condition.part]
        if missed := inspector.missed(level, key, condition.value, sides, on_sides=True):
            flows += _flows(missed) * (kappa / h if condition.dirichlet else 1)
    for _, missed in missed_flows(inspector, scheme, level):
        flows += _flows(missed) / 2  # Each side has half of its facet's.
    # A flow has at least the energy that it takes to carry it across the domain.
    energies = flows / np.sqrt(stiffness(layout.extent) * layout.extent**level.cell.dim)
    if not total(level.comm, energies) + root_of_sum(level.comm, squares) > estimate:
        return np.zeros(layout.owned, bool)
    energies += np.sqrt(squares)
    return energies >= CHIEF * largest(level.comm, energies)
