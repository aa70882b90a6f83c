"""The share of a bound that comes from Dirichlet data that the potential does not match."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.calculus.frame import gather
from dgapost.estimators.cutoffs import Cutoffs
from dgapost.forms import flux as forms
from dgapost.methods.nodes import DirichletNodes
from dgapost.methods.scheme import Solution
from dgapost.parallel import anywhere, largest, total
from dgapost.reconstruction.lifting import Lifting, lift


@dataclass(frozen=True)
class DirichletShare:
    """Bounds for the lifting w, on each owned cell.

    Attributes:
        energy: Of |||w|||_T.
        convection: Of B_A(w, v) / |||v|||_T.
        doubt: The size of what quadrature may have missed of ``energy``.
        lifting: The bounds on w that these come from.
        reasons: Why these are no bounds.
    """

    energy: np.ndarray
    convection: np.ndarray
    doubt: np.ndarray
    lifting: Lifting
    reasons: list[str]


def _natural_traces(solution: Solution, lifting: Lifting) -> np.ndarray:
    """Bound the integrals of rho w^2 and (b . n)^2 w^2 / (4 rho) over the natural boundary."""
    scheme, level, layout = solution.scheme, solution.level, solution.level.layout
    squares = np.zeros((2, layout.owned))
    for condition in scheme.data.natural if level.cell.dim == 3 else ():
        weights = (
            scheme.data.boundary_weight(condition),
            forms.outflow_weight(scheme.data, condition),
        )
        program, sides = (
            scheme.model.program(("traces", condition.part), *weights),
            level.sides[condition.part],
        )
        batches = level.on_sides(scheme.quadrature, sides)
        maxima = gather([v.max(axis=0, initial=0) for v in p.run(program)] for p in batches)
        squares += [layout.to_cells(sides, layout.side_area(sides) * weight) for weight in maxima]
    return squares * lifting.trace**2


def dirichlet_share(
    solution: Solution, potential: Any, nodes: DirichletNodes, cutoffs: Cutoffs
) -> DirichletShare:
    """Return the share of the data g that the bound symbol ``potential`` misses. Collective."""
    level, comm, owned = solution.level, solution.level.comm, slice(solution.level.layout.owned)
    w, reasons = lift(solution, potential), []
    if anywhere(comm, ~np.isfinite(w.gradient + w.value)):
        reasons.append("the Dirichlet data have no finite derivative")
        w = Lifting(*np.nan_to_num(list(vars(w).values()), posinf=0))
    size = max(largest(comm, np.abs(level.values[potential])), nodes.size)
    if max(nodes.mismatch, largest(comm, w.jump)) > 1e-9 * size:
        reasons.append(
            "the Dirichlet data seem to jump, which makes the solution's energy infinite"
        )

    stiffness, speed = level.spectrum.largest[owned], level.speed[owned]
    on_boundary, outflow = _natural_traces(solution, w)
    mass = (level.reaction_max + level.compression / 2)[owned]
    energy = np.sqrt(stiffness * w.gradient**2 + mass * w.value**2 + on_boundary)
    # B_A is skew, so the derivative can fall on v or on w, but on the same one everywhere.
    reaction = np.where(np.isfinite(cutoffs.reaction), cutoffs.reaction, 0)
    convection = speed * w.value / np.sqrt(level.spectrum.smallest[owned])
    if not anywhere(comm, (reaction == 0) & (w.gradient > 0)):
        on_w = speed * w.gradient * reaction
        convection = on_w if total(comm, on_w**2) < total(comm, convection**2) else convection
    convection = convection + level.compression[owned] / 2 * w.value * reaction + np.sqrt(outflow)
    doubt = w.missed * np.sqrt(stiffness * (level.layout.volume / level.layout.diameter**2)[owned])
    return DirichletShare(energy, convection, doubt, w, reasons)
