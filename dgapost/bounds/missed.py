"""``missed``: how far a density, written with approximants, may be from the one with the true data.

A density is affine in the data. So it misses the sum of e q over the approximants, where e is a
datum less its approximant, and the polynomial q is the density's derivative by that datum.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dgapost.bounds.integrals import exact_points, measures
from dgapost.bounds.premises.model import Premises
from dgapost.calculus import rules
from dgapost.calculus.frame import gather
from dgapost.calculus.points import Points
from dgapost.calculus.program import Program
from dgapost.enclosure import polynomials
from dgapost.enclosure.approximant import Deviation
from dgapost.problem.model import Level


@dataclass(frozen=True)
class Missed:
    """Bounds on each cell or side, for a function that is a bounded part plus a pole.

    Attributes:
        tail: The L2 norm of a part of it that is orthogonal to the density with the approximants.
        norm: That of the rest of the bounded part.
        largest: The maximum of the bounded part.
        pole: The L^p mean of the pole.
        integral: The size of the whole function's integral.
    """

    tail: np.ndarray
    norm: np.ndarray
    largest: np.ndarray
    pole: np.ndarray
    integral: np.ndarray


def _sizes_by_modes(level: Level, factor: Program, degree: int, cells: np.ndarray) -> Any:
    """Do as ``_factor_sizes`` on tetrahedra, where q has far fewer nodes than its square's rule."""
    own = int(factor.degree)
    rule = rules.Rule(polynomials.nodes(3, own) @ level.cell.vertices)

    def sizes(points: Points) -> list[np.ndarray]:
        modes = polynomials.from_nodes(3, own).T @ points.run(factor)[0]
        beyond = modes[polynomials.count(3, degree) :]
        return [modes[0], np.linalg.norm(modes[1:], axis=0), np.linalg.norm(beyond, axis=0)]

    return gather(map(sizes, level.in_cells(rule, cells)))


def _factor_sizes(
    level: Level, factor: Program, part: int | None, degree: int, rows: np.ndarray
) -> np.ndarray:
    """Return q's mean, and the rms of what the constants, and what P_degree, leave of it.

    They are found where ``rows`` is set, and are 0 elsewhere.
    """
    dim = level.cell.dim - (part is not None)
    factor_sizes = np.zeros((3, len(rows)))
    if dim == 3:
        factor_sizes[:, rows] = _sizes_by_modes(level, factor, degree, np.flatnonzero(rows))
        return factor_sizes
    barycentric, weights = rules.simplex_rule(dim, 2 * int(factor.degree))
    basis = polynomials.orthonormal(barycentric, min(degree, int(factor.degree)))

    def sizes(points: Points) -> list[np.ndarray]:
        (q,) = points.run(factor)
        mean = points.mean(q)
        rest = q - basis @ ((basis.T * weights) @ q) if degree < factor.degree else 0 * q
        return [mean, np.sqrt(points.mean((q - mean) ** 2)), np.sqrt(points.mean(rest**2))]

    batches = exact_points(level, 2 * factor.degree, part, np.flatnonzero(rows))
    factor_sizes[:, rows] = gather(map(sizes, batches))
    return factor_sizes


def _product(
    level: Level, e: Deviation, factor: Program, part: int | None, degree: int, own_degree: float
) -> np.ndarray:
    """Return the fields of ``Missed`` for one product e q, as means."""
    rows = (e.largest != 0) | (e.pole != 0) | (e.loose_mean != 0)
    mean, fluctuation, beyond = _factor_sizes(level, factor, part, degree, rows)
    ratio = polynomials.count(level.cell.dim - (part is not None), int(factor.degree))
    rms = np.hypot(mean, fluctuation)
    largest = np.abs(mean) + ratio * fluctuation
    with np.errstate(invalid="ignore"):
        loose = np.fmin(e.loose_mean * largest, e.loose_rms * rms)
    whole = np.minimum(e.largest * rms, e.rms * largest)
    split = (e.degree >= own_degree + factor.degree) & (e.loose_rms < e.tail)
    return np.array(
        [
            np.where(split, e.tail * largest, 0),
            np.where(split, np.minimum(e.loose_rms, e.tail) * largest, whole),
            e.largest * largest,
            e.pole * largest,
            loose + e.tail * np.where(e.degree == degree, beyond, fluctuation),
        ]
    )


def missed(
    level: Level,
    premises: Premises,
    key: Hashable,
    density: Callable[[], Any],
    part: int | None = None,
    degree: float = np.inf,
) -> Missed:
    """Bound what a density misses, in the owned cells or on a part.

    ``key`` names the density. A ``tail`` is split off only if its polynomial ``degree`` is given.
    """

    def factors() -> dict[Any, Program]:
        expression = ufl.as_ufl(density())
        fields = ufl.algorithms.extract_coefficients(expression)
        approximants = (field for field in fields if (field, part) in premises.deviations)
        return {field: Program([ufl.diff(expression, field)]) for field in approximants}

    measure = measures(level, part)
    sums = np.zeros((5, len(measure)))
    for field, factor in level.symbols.once(("missed", key, part), factors).items():
        deviation = premises.deviations[field, part]
        if deviation.largest.any() or deviation.pole.any():
            sums += _product(level, deviation, factor, part, field.ufl_element().degree, degree)
    tail, rest, largest, pole, mean = sums
    return Missed(tail * np.sqrt(measure), rest * np.sqrt(measure), largest, pole, mean * measure)
