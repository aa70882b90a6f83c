"""Tell from two degrees whether a law is near a resonance that the mesh does not resolve.

A load that rises with u can nearly cancel the diffusion of one mode. The size of that mode then
depends on the mesh, and the higher degree may be as far from the solution as from the lower one.
It shows as a large difference of the two that is smooth: an ordinary error oscillates within the
cells, so that its diffusion outweighs what the load feeds it.
"""

import numpy as np
import ufl

from dgapost.forms.data import Expr
from dgapost.forms.law import entry
from dgapost.nonlinear.scheme import Derived
from dgapost.parallel import total
from dgapost.problem.model import Level

APART = 0.5
"""From this relative difference on, the step between the degrees says little of the next."""

SMOOTH = 0.5
"""A difference is a mode's if the load cancels this share of its diffusion."""


def _sum(level: Level, integrals: list[np.ndarray]) -> np.ndarray:
    return np.array([total(level.comm, values) for values in integrals])


def _fed(scheme: Derived, level: Level, v: Expr) -> np.ndarray:
    """Return the integral of each entry's square, times the rise of its loads with it."""
    law = scheme.law
    degree = 2 * scheme.degree

    def densities(load: Expr) -> list[Expr]:
        pairs = zip(law.absorption(load), law.components)
        return [ufl.max_value(-absorption, 0) * entry(v, *at) ** 2 for absorption, at in pairs]

    program = scheme.symbols.program(("fed", v), lambda: densities(law.load))
    squares = _sum(level, level.over_cells(program, degree))
    for (g, _), condition in zip(law.neumann, scheme.data.natural):
        key = "fed", v, condition.part
        program = scheme.symbols.program(key, lambda g=g: densities(g))  # type: ignore[misc]
        squares += _sum(level, level.over_sides(program, degree, level.sides[condition.part]))
    return squares


def _diffused(scheme: Derived, level: Level, v: Expr) -> np.ndarray:
    """Return the energy of each entry's own diffusion."""
    law = scheme.law

    def densities() -> list[Expr]:
        slopes = {at: ufl.grad(entry(v, *at)) for at in law.components}
        return [ufl.dot(law.diffusion(at) * slope, slope) for at, slope in slopes.items()]

    program = scheme.symbols.program(("diffused", v), densities)
    return _sum(level, level.over_cells(program, 2 * scheme.degree))


def hides_a_resonance(scheme: Derived, level: Level, lower: np.ndarray) -> bool:
    """Compare a level's ``u`` with the values of a lower degree on its local cells. Collective."""
    if not scheme.data.diffusive:
        return False
    step = scheme.symbols.field("step between degrees", scheme.u.ufl_element())
    level = level.given({step: level.values[scheme.u] - lower})
    fed = _fed(scheme, level, step)
    if not (fed > 0).any():
        return False
    apart = fed > APART**2 * _fed(scheme, level, scheme.u)
    return bool((apart & (fed > SMOOTH * _diffused(scheme, level, step))).any())
