"""Say where an iterate leaves the range in which a law makes sense, and what u is there."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from dgapost.calculus.points import Points
from dgapost.errors import place
from dgapost.forms.data import Expr
from dgapost.problem.model import Level
from dgapost.problem.rewrite import holds

NEGATIVE = 1e-10
"""An eigenvalue below 0 by this share of the largest is more than round-off."""


def not_finite(values: np.ndarray) -> np.ndarray:
    """Flag the (point, cell) at which any entry is NaN or infinite."""
    return ~np.isfinite(values).all(axis=tuple(range(values.ndim - 2)))


def indefinite(matrices: np.ndarray) -> np.ndarray:
    """Flag the (point, cell) at which a symmetric matrix has a negative eigenvalue."""
    eigenvalues = np.linalg.eigvalsh(np.nan_to_num(matrices).transpose(2, 3, 0, 1))
    return eigenvalues[..., 0] < -NEGATIVE * np.abs(eigenvalues).max(axis=-1)


def first_fault(
    level: Level,
    term: Expr,
    u: Any,
    batches: Iterable[Points],
    is_bad: Callable[[np.ndarray], np.ndarray],
) -> str:
    """Word the first point at which a term is bad; "" if there is none. Collective."""
    program = level.symbols.program(("with u", term, u), lambda: [term, u])
    faults: list[tuple[list[float], list[float]]] = []
    for points in batches:
        values, there = points.run(program)
        bad = is_bad(values)
        where = np.stack(points.x, axis=-1)[bad]
        for row in np.lexsort(where.T[::-1])[:1]:
            faults.append((where[row].tolist(), there[..., bad][..., row].ravel().tolist()))
    first = [entry for entry in level.comm.allgather(min(faults, default=None)) if entry]
    if not first:
        return ""
    x, entries = min(first)
    value = place(entries) if u.ufl_shape else f"{entries[0]:.6g}"
    return f"at {place(x)}" + f", where u = {value}" * holds(term, u)
