"""The round-off that a bound on the error in energy allows for."""

from dgapost.bounds import noise
from dgapost.estimators.norms import round_off
from dgapost.methods.scheme import Solution


def of_bound(solution: Solution) -> float:
    """Return that of the function's values, and that of the coordinates. Collective."""
    level, u = solution.level, solution.scheme.u
    plain = level.cell.simplex and not u.ufl_shape
    return round_off(solution) + (noise.in_energy(level, u) if plain else 0)
