"""The terms of Theorem 3.1 of Ern, Stephansen and Vohralik, for data that have approximants.

The paper's terms are formed with the approximants. What those miss, and all means that do not
cancel, are passed on as an action.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from dgapost.bounds import representer
from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.energy import boundary_energies, cell_energies
from dgapost.bounds.integrals import Spread, in_cells, spreads
from dgapost.bounds.missed import missed
from dgapost.bounds.oscillation import Action, missed_action, natural_action
from dgapost.bounds.premises.model import Premises
from dgapost.calculus.frame import gather
from dgapost.forms import sharp
from dgapost.forms.flux import Terms
from dgapost.problem.model import Level


def spread(level: Level, terms: Terms, name: str) -> Spread:
    """Return the spread in the cells of one of the terms' expressions."""
    program = level.symbols.program((name, terms.functions), lambda: [getattr(terms, name)])
    return spreads(level, program)[0]


def nonconformity(level: Level, premises: Premises, terms: Terms) -> np.ndarray:
    """Return (3.1): |||u_h - s|||_T."""
    gap = terms.u - terms.s
    key = "nonconformity", terms.functions
    (inside,) = cell_energies(level, premises, key, lambda: [(ufl.grad(gap), gap)])
    return (inside + boundary_energies(level, premises, key, [gap])[0]).norm


def residual(
    level: Level, premises: Premises, cutoffs: Cutoffs, terms: Terms
) -> tuple[Action, Action]:
    """Return (3.2), with the means on the coarse cells, and what the cells' approximants miss."""
    r = spread(level, terms, "residual")
    e = missed(level, premises, terms.functions, lambda: terms.load, degree=r.degree)
    mean = level.layout.coarse_mean(r.mean, r.measure)
    norm = np.sqrt(r.fluctuation**2 + r.measure * (r.mean - mean) ** 2 + e.tail**2)
    local = cutoffs.coarse * norm if level.layout.hanging else cutoffs.polynomial(norm, r.degree)
    action = replace(Action.none(level), local=local, signed=mean * r.measure)
    return action, missed_action(level, cutoffs, e)


def diffusive_flux(
    level: Level, premises: Premises, cutoffs: Cutoffs, terms: Terms
) -> tuple[np.ndarray, np.ndarray]:
    """Return (3.4) and (3.5), two bounds on the action of K grad u_h + t."""
    key = "misfit", terms.functions
    pair = sharp.Terms(terms.data, terms.u, terms.t, terms.tau)
    rho = representer.gradient_part(level, premises, pair)
    level = level.given(rho.fields)
    (size,) = cell_energies(level, premises, key, lambda: [(rho.expression, ufl.zero())])
    by_parts = representer.by_parts(level, cutoffs, key, lambda: terms.misfit)
    return (
        size.norm + representer.leftover(level, premises, cutoffs, pair, rho),
        by_parts + representer.missed_flux(level, premises, key, lambda: ufl.grad(terms.u)),
    )


def _facet_flows(level: Level, terms: Terms, stated: Terms, degree: int) -> np.ndarray:
    """Return the flow of q - b s out of each owned side.

    Any numbers would do that are opposite on the two sides of an interior facet, so these come
    from quadrature. On a natural boundary the flow is that of b (u_h - s).
    """
    layout = level.layout
    count = len(level.cell.facets)
    program = level.symbols.program(("flows", stated.functions), lambda: [stated.convective_flow])
    degree = int(min(program.degree, degree))
    flows = np.zeros((layout.owned, count))
    for facet in range(count):
        batches = level.on_facet(degree, facet)
        (flows[:, facet],) = gather([p.integral(p.run(program)[0])] for p in batches)
    own = flows.ravel()
    sides = np.arange(flows.size)
    result = np.where(layout.twin[sides] == sides, own, own - layout.over_both_sides(own) / 2)
    for condition in terms.data.natural:
        leak = _natural_spreads(level, terms, condition)[1]
        result[level.sides[condition.part]] = leak.mean * leak.measure
    return result


def convection(
    level: Level, cutoffs: Cutoffs, terms: Terms, stated: Terms, degree: int
) -> tuple[Action, np.ndarray]:
    """Return (3.6), with the means that the facets' flows leave, and (3.8). Collective."""
    layout = level.layout
    r = spread(level, terms, "convection")
    flows = _facet_flows(level, terms, stated, degree)
    sides = np.arange(len(flows))
    upwinding = cutoffs.facet(sides) * np.abs(flows) / np.sqrt(layout.side_area(sides))
    for condition in terms.data.natural:
        upwinding[level.sides[condition.part]] = 0
    left = r.mean * r.measure - layout.to_cells(sides, flows)
    action = replace(Action.none(level), local=cutoffs.cell * r.fluctuation, signed=left)
    return action, layout.to_cells(sides, upwinding)


def compression(level: Level, cutoffs: Cutoffs, terms: Terms) -> np.ndarray:
    """Return (3.7). Where mu_T is 0, so is div b."""
    weight = np.where(np.isfinite(cutoffs.reaction), cutoffs.reaction, cutoffs.cell)
    return weight * spread(level, terms, "compression").norm


def _natural_spreads(level: Level, terms: Terms, condition: Any) -> list[Spread]:
    key = "natural", terms.functions, condition.part
    program = level.symbols.program(key, lambda: terms.on_natural_boundary(condition))
    return spreads(level, program, condition.part)


def natural_boundary(level: Level, premises: Premises, cutoffs: Cutoffs, terms: Terms) -> Action:
    """Return the three terms on the Neumann and Robin boundaries."""
    action = Action.none(level)
    outflow = np.zeros(level.layout.owned)
    for condition in terms.data.natural:
        part = condition.part
        sides = level.sides[condition.part]
        data, leak, gap = _natural_spreads(level, terms, condition)
        action += natural_action(level, cutoffs, data, part, np.zeros(len(sides)))[0]
        leaking = in_cells(level, part, cutoffs.trace(sides) * leak.norm)
        action += replace(Action.none(level), local=leaking)
        outflow += in_cells(level, part, premises.natural.outflow[sides] * gap.norm**2)
    return replace(action, local=action.local + np.sqrt(outflow))


def missed_on_boundary(level: Level, premises: Premises, cutoffs: Cutoffs, terms: Terms) -> Action:
    """Return the action of what the approximants miss there."""
    action = Action.none(level)
    for condition in terms.data.natural:

        def density(condition: Any = condition) -> Any:
            data, leak, _ = terms.on_natural_boundary(condition)
            return data - leak

        e = missed(level, premises, terms.functions, density, condition.part)
        omega = premises.natural.least[level.sides[condition.part]]
        action += missed_action(level, cutoffs, e, condition.part, omega)
    return action
