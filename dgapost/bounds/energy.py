"""``energy``: bounds from both sides on the energy of polynomials, in the true K, mu and omega."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dgapost.bounds.integrals import in_cells, integrals
from dgapost.bounds.premises.model import Premises
from dgapost.calculus.program import Program
from dgapost.enclosure import polynomials
from dgapost.forms.sharp import Element
from dgapost.problem.model import Level


@dataclass(frozen=True)
class Energy:
    """Bounds on the square of a norm on each owned cell."""

    low: np.ndarray
    high: np.ndarray

    def __add__(self, other: "Energy") -> "Energy":
        return Energy(self.low + other.low, self.high + other.high)

    @property
    def norm(self) -> np.ndarray:
        """The upper bound on the norm."""
        return np.sqrt(self.high)


def _weight(expression: Any, varies: bool) -> Any:
    """A constant weight that is negative counts as 0, as in the true error. That has no proof."""
    return expression if varies or Program([expression]).degree else ufl.max_value(expression, 0)


def _miss(premises: Premises, whole: Any, half: Any, part: int | None) -> np.ndarray | None:
    """Return the maximum and the mean of what a weight, whole +- half / 2, misses; or None."""
    terms = ((premises.deviations.get((s, part)), f) for s, f in ((whole, 1), (half, 0.5)))
    misses = [factor * np.array([e.largest, e.mean]) for e, factor in terms if e is not None]
    return np.sum(misses, axis=0) if misses else None


def _weighted(
    level: Level,
    key: Hashable,
    pairs: Callable[[], Sequence[tuple[Any, Any]]],
    miss: Any,
    part: int | None = None,
) -> np.ndarray:
    """Bound the integrals of W p . p, given pairs (approximant for W times p, p): (2, pair, cell).

    A weight that misses e changes one by at most max |e| |p|^2, and by mean |e| max p^2 |T|.
    """

    def densities() -> list[Any]:
        weighted, plain = zip(*((ufl.inner(wp, p), ufl.inner(p, p)) for wp, p in pairs()))
        return [*weighted, *(() if miss is None else plain)]

    program = level.symbols.program(("energy", key, part), densities)
    values = integrals(level, program, part)
    if miss is None:
        return np.maximum([values, values], 0)
    values, plain = np.split(values, 2)
    degree = int(max(program.degrees[len(plain) :])) // 2
    ratio = polynomials.count(level.cell.dim - (part is not None), degree)
    return with_doubt(values, plain, miss, ratio)


def with_doubt(values: np.ndarray, plain: np.ndarray, miss: Any, ratio: int) -> np.ndarray:
    """Bound the integral of W p . p from both sides, given those with W's approximant and with 1.

    ``miss`` has the maximum and the mean of |e|, and ``ratio`` bounds max |p| / rms p.
    """
    doubt = plain * np.minimum(miss[0], ratio**2 * miss[1])
    return np.maximum([values - doubt, values + doubt], 0)


def cell_energies(
    level: Level, premises: Premises, key: Hashable, elements: Callable[[], Sequence[Element]]
) -> list[Energy]:
    """Return (K g, g) + (mu v, v) on the owned cells, for some pairs (g, v)."""
    data = premises.data
    bounds = premises.diffusion
    diffusion_miss = (bounds.largest_miss, bounds.mean_miss) if bounds.deviations else None
    reaction_miss = _miss(premises, data.reaction, data.given_divergence, None)

    def gradients() -> list[tuple[Any, Any]]:
        return [(data.diffusion * g, g) for g, _ in elements()]

    def values() -> list[tuple[Any, Any]]:
        mu = _weight(data.effective_reaction, reaction_miss is not None)
        return [(mu * v, v) for _, v in elements()]

    sums = _weighted(level, (key, "gradient"), gradients, diffusion_miss)
    if premises.reaction.greatest.any():
        sums += _weighted(level, (key, "value"), values, reaction_miss)
    return list(map(Energy, *sums))


def boundary_energies(
    level: Level, premises: Premises, key: Hashable, functions: Sequence[Any]
) -> list[Energy]:
    """Return (omega v, v) over each owned cell's Neumann and Robin facets, for some functions."""
    data = premises.data
    sums = np.zeros((2, len(functions), level.layout.owned))
    for condition in data.natural:
        part = condition.part
        miss = _miss(premises, condition.coefficient, data.given_flow, part)

        def pairs(c: Any = condition, varies: bool = miss is not None) -> list[tuple[Any, Any]]:
            return [(_weight(data.boundary_weight(c), varies) * v, v) for v in functions]

        if premises.natural.greatest[level.sides[part]].any():
            energies = _weighted(level, key, pairs, miss, part)
            sums += [[in_cells(level, part, row) for row in rows] for rows in energies]
    return list(map(Energy, *sums))
