"""The terms of the contacts in the residual estimators, in the true error and in the round-off."""

import numpy as np
import ufl

from dgapost.calculus.frame import gather
from dgapost.contact.conductance import ContactRule, conductances
from dgapost.forms import contact as forms
from dgapost.forms import facets
from dgapost.forms.indicators import cutoff
from dgapost.methods.scheme import Scheme, Solution
from dgapost.parallel import total
from dgapost.problem.model import Level
from dgapost.problem.rewrite import one_sided

IN_A_JUMP = 1e-15
"""The share of its values that a jump loses. It is a plain difference, and loses few digits."""


def contact_squares(solution: Solution) -> np.ndarray:
    """Return each owned cell's share of the weighted residuals on its contacts. Collective.

    The jump of the flux has the weight m_T / sqrt(c_K) of the better conductor. What its mean
    lacks of -h [u] has that of the poorer one, but at most 1 / h, as on a Robin boundary.
    """
    scheme = solution.scheme
    level = solution.level
    if level.contact_facets is None:
        return np.zeros(level.layout.owned)

    def expressions() -> list[object]:
        data = scheme.data
        kappa = data.diffusion_min
        weight = cutoff(data.size / scheme.cell_degree, kappa, data.reaction_min) / ufl.sqrt(kappa)
        return [*forms.residuals(data, scheme.u), *(weight(side) for side in facets.SIDES)]

    rule = level.contact_rule(scheme.operator_quadrature)
    jumps, mean, flux_jump, *weights = rule.run(scheme.symbols.program("contact", expressions))
    h = rule.conductance
    poorer = np.maximum(*weights)
    density = np.minimum(*weights) * flux_jump**2
    density += poorer / np.maximum(1, poorer * h) * (mean + h * jumps) ** 2
    return rule.to_cells(rule.integral(density) / 2)


def named_squares(solution: Solution) -> dict[str, np.ndarray]:
    """Return the same as a part of its own, which only a problem with contacts has. Collective."""
    if solution.level.contact_facets is None:
        return {}
    return {"contact": contact_squares(solution)}


def contact_jumps(scheme: Scheme, level: Level, sides: np.ndarray) -> np.ndarray:
    """Return the largest jump of a level's ``u`` across each of some sides of contacts."""
    program = scheme.model.program("at a contact", scheme.u)
    pairs = level.across(2 * scheme.degree, sides)
    (jumps,) = gather([own.run(program)[0] - other.run(program)[0]] for own, other in pairs)
    return np.abs(jumps).max(axis=0)


def error_energy(solution: Solution, degree: int) -> float:
    """Return (h [e], [e]) for the true error, by a rule of this degree. Collective."""
    scheme = solution.scheme
    level = solution.level
    if level.contact_facets is None:
        return 0.0
    data = scheme.model.stated
    rule = ContactRule(level, conductances(level, data, "stated"), degree)
    exact = one_sided(data.exact, scheme.symbols.x, data.centre)
    program = scheme.model.program("contact error", facets.jump(exact - scheme.u))
    return total(level.comm, rule.energy(rule.run(program)[0]))


def add_round_off(squares: np.ndarray, level: Level, size: np.ndarray) -> None:
    """Add the energy of the round-off in [u], given the size of u by owned cell. Collective."""
    # A law's level has conductances only once its scheme has given it a function.
    if level.contact_facets is None or not level.conductances:
        return
    rule = level.contact_rule(0)
    squares += rule.to_cells(rule.energy(IN_A_JUMP * size[rule.facets.cells]))
