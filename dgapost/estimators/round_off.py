"""The round-off that an estimate of the error in energy allows for."""

import math

import numpy as np

from dgapost.bounds import noise
from dgapost.contact import indicators as contact
from dgapost.methods.scheme import Solution
from dgapost.parallel import root_of_sum

IN_A_SLOPE = 1e-12
"""What the slope of a polynomial of high degree loses, as a share of its values over h."""


def of_values(solution: Solution) -> float:
    """Return the energy of the round-off in a function's values. Collective."""
    level = solution.level
    layout = solution.level.layout
    lengths = noise.lengths(level)
    weight = (level.spectrum.largest / lengths**2 + level.reaction_max) * layout.volume
    values = np.abs(level.values[solution.scheme.u][: layout.owned])
    size = values.reshape(layout.owned, math.prod(values.shape[1:])).max(axis=1)
    squares = weight[: layout.owned] * (IN_A_SLOPE * size) ** 2
    contact.add_round_off(squares, level, size)
    return root_of_sum(level.comm, squares)


def of_bound(solution: Solution) -> float:
    """Add that of the coordinates. An estimate below this is noise. Collective."""
    if solution.round_off is None:
        level = solution.level
        u = solution.scheme.u
        plain = level.cell.simplex and not u.ufl_shape
        solution.round_off = of_values(solution) + (noise.in_energy(level, u) if plain else 0)
    return solution.round_off
