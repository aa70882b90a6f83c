"""The terms that Theorem 3.3 of Ern, Stephansen and Vohralik adds to twice their Theorem 3.1.

They bound B(u - u_h, v) + B_D(u - u_h, v). The first form is the functional of Theorem 3.1 with u_h
for s, so ``flux_terms`` has its residual and its natural boundary. What is new is that B_D, a sum
over the interior and the Dirichlet facets, takes away the central part of the convective flows.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgapost.bounds import flux_terms
from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.lifting import Lifting
from dgapost.bounds.oscillation import Action
from dgapost.bounds.premises.model import Premises
from dgapost.calculus.frame import gather
from dgapost.forms.data import DIRICHLET
from dgapost.forms.flux import Terms
from dgapost.problem.model import Level


@dataclass(frozen=True)
class Skew:
    """The action of B + B_D, but for that of K grad u_h + t, by its terms.

    Attributes:
        residual: (3.2).
        convection: (3.15), with the means that B_D and the upwind flows leave.
        upwinding: (3.16).
        boundary: The density on the Neumann and Robin boundaries, and B_D of g - s.
        missed: What the approximants miss, in the cells, on those boundaries, and in B_D.
    """

    residual: Action
    convection: Action
    upwinding: Action
    boundary: Action
    missed: Action


def _with_jumps(level: Level) -> list[np.ndarray]:
    """Return the owned sides of the interior facets, and the Dirichlet sides."""
    sides = np.arange(level.layout.owned * len(level.cell.facets))
    return [sides[level.layout.twin[sides] != sides], level.sides[DIRICHLET]]


def _on_sides(level: Level, terms: Terms, name: str, degree: float = np.inf) -> np.ndarray:
    """Integrate one of the terms over each owned side, exactly or else to ``degree``.

    Natural sides get 0.
    """
    key = name, terms.functions
    integrals = np.zeros(level.layout.owned * len(level.cell.facets))
    inner, outer = _with_jumps(level)
    program = level.symbols.program((key, "interior"), lambda: [getattr(terms, name).interior])
    pairs = level.across(int(min(program.degree, degree)), inner)
    (integrals[inner],) = gather([p.integral(*p.run(program, other))] for p, other in pairs)
    program = level.symbols.program((key, "boundary"), lambda: [getattr(terms, name).boundary])
    (integrals[outer],) = level.over_sides(program, int(min(program.degree, degree)), outer)
    return integrals


def upwind_flows(level: Level, stated: Terms, degree: int) -> np.ndarray:
    """Return the flow of gamma_b [u_h] out of each owned side. Collective.

    Any numbers would do that are opposite on the two sides of an interior facet, so these come
    from quadrature.
    """
    flows = _on_sides(level, stated, "upwind_flow", degree)
    inner = _with_jumps(level)[0]
    flows[inner] -= level.layout.over_both_sides(flows)[inner] / 2
    return flows


def modified_convection(level: Level, cutoffs: Cutoffs, terms: Terms, flows: np.ndarray) -> Action:
    """Return (3.15). Its means cancel against B_D and the flows, if b is a polynomial."""
    r = flux_terms.spread(level, terms, "modified_convection")
    central = _on_sides(level, terms, "central_flow")
    left = r.mean * r.measure + level.layout.to_cells(np.arange(len(flows)), central - flows)
    return replace(Action.none(level), local=cutoffs.cell * r.fluctuation, signed=left)


def flow_action(level: Level, cutoffs: Cutoffs, flows: np.ndarray) -> Action:
    """Return the action of flows on the jumps of v's cell means, by (2.25)."""
    layout = level.layout
    sides = np.arange(len(flows))
    local = cutoffs.facet(sides) * np.abs(flows) / np.sqrt(layout.side_area(sides))
    return replace(Action.none(level), local=layout.to_cells(sides, local))


def missed_dirichlet_flows(level: Level, premises: Premises, w: Lifting) -> np.ndarray:
    """Bound the flow of b (g - s) / 2 through each owned side, which B_D has on Dirichlet ones."""
    layout = level.layout
    sides = level.sides[DIRICHLET]
    flows = np.zeros(layout.owned * len(level.cell.facets))
    cells = layout.split(sides)[0]
    flows[sides] = (premises.reaction.speed * w.largest)[cells] * layout.side_area(sides) / 2
    return flows


def missed_central_flows(level: Level, premises: Premises, terms: Terms) -> Action:
    """Return the action of what b's approximant misses of B_D.

    With div b bounded, a bound on b less its approximant within a cell holds for the normal traces.
    """
    layout = level.layout
    sides = np.arange(level.layout.owned * len(level.cell.facets))
    cells = layout.split(sides)[0]
    miss = np.zeros(len(sides))
    velocity: Any = terms.data.velocity
    for axis, component in enumerate(velocity):
        if (e := premises.deviations.get((component, None))) is not None:
            miss += e.largest[cells] * np.abs(layout.normals[sides, axis])
    if not miss.any():
        return Action.none(level)
    jumps = np.sqrt(layout.side_area(sides) * _on_sides(level, terms, "squared_jump"))
    return replace(Action.none(level), unsigned=layout.to_cells(sides, miss * jumps / 2))


def skew_terms(
    level: Level,
    premises: Premises,
    cutoffs: Cutoffs,
    terms: Terms,
    stated: Terms,
    w: Lifting,
    degree: int,
) -> Skew:
    """Return all terms. Collective.

    Args:
        level: Has the fields of ``terms``.
        premises: Its premises.
        cutoffs: Its constants.
        terms: With the approximants.
        stated: With the stated velocity.
        w: The lifting of g - s.
        degree: That of the quadrature for the upwind flows.
    """
    plain = replace(terms, s=terms.u)
    none = Action.none(level)
    residual, missed = flux_terms.residual(level, premises, cutoffs, plain)
    missed += flux_terms.missed_on_boundary(level, premises, cutoffs, plain)
    natural = flux_terms.natural_boundary(level, premises, cutoffs, plain)
    if terms.data.velocity is None:
        return Skew(residual, none, none, natural, missed)
    flows = upwind_flows(level, stated, degree)
    return Skew(
        residual,
        modified_convection(level, cutoffs, terms, flows),
        flow_action(level, cutoffs, flows),
        natural + flow_action(level, cutoffs, missed_dirichlet_flows(level, premises, w)),
        missed + missed_central_flows(level, premises, terms),
    )
