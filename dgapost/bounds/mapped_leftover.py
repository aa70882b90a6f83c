"""Bound |M^(-1/2) (M g + t)|_T, where M is K pulled back by a polynomial map.

That needs neither an approximant for M nor its least eigenvalue, which are both poor where a cell
nearly folds. See "Cells with a polynomial map" in docs/enclosures.md.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from dgapost.bounds.integrals import exact_points, integrals
from dgapost.bounds.premises.diffusion import Diffusion, Mapping
from dgapost.calculus.frame import gather
from dgapost.forms.flux import inverse
from dgapost.problem.model import Level

_POOR = 1e-3
"""With a formula for K the rule is costly. So it serves only where M's approximant misses more
than this share of the least eigenvalue."""


def of_constant(
    level: Level, mapping: Mapping, key: Any, gradient: Callable[[], Any], t: Any
) -> np.ndarray:
    """Return the bound on each owned cell, for a K that is constant on each."""

    def square() -> list[Any]:
        misfit = mapping.map.flux_misfit(mapping.physical, gradient(), t)
        return [ufl.dot(inverse(mapping.physical) * misfit, misfit)]

    (integral,) = integrals(level, level.symbols.program(("mapped", key), square))
    return np.sqrt(np.maximum(integral, 0) / mapping.determinant)


def of_formula(
    level: Level, bounds: Diffusion, key: Any, gradient: Callable[[], Any], t: Any
) -> np.ndarray:
    """The same for a K that has an approximant. It is infinite on the cells that are left out."""
    mapping = bounds.mapping
    assert mapping is not None
    assert mapping.varying is not None
    assert level.bent is not None

    def squares() -> list[Any]:
        misfit = mapping.map.flux_misfit(mapping.physical, gradient(), t)
        slope = mapping.map.adjugate.T * gradient()
        return [ufl.dot(misfit, misfit), ufl.dot(slope, slope)]

    bound = np.full(level.layout.owned, np.inf)
    poor = level.bent[level.owned] & (bounds.mean_miss > _POOR * bounds.least)
    cells = np.flatnonzero(poor & (mapping.varying.least > 0))
    if not len(cells):
        return bound
    program = level.symbols.program(("mapped", key), squares)
    batches = exact_points(level, program.degree, None, cells)
    misfit, slope = np.sqrt(gather(list(map(p.integral, p.run(program))) for p in batches))
    miss = np.broadcast_to(mapping.varying.largest_miss, len(bound))[cells]
    bound[cells] = (misfit + miss * slope) / np.sqrt(
        (mapping.varying.least * mapping.determinant)[cells]
    )
    return bound
