"""``boundary``: the share of a bound that comes from Dirichlet data that the potential misses."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.lifting import Lifting, lift
from dgapost.bounds.premises import doubts
from dgapost.bounds.premises.dirichlet import JUMP
from dgapost.bounds.premises.doubts import Doubt
from dgapost.bounds.premises.model import Premises
from dgapost.methods.nodes import DirichletNodes
from dgapost.parallel import anywhere, total
from dgapost.problem.model import Level
from dgapost.roundoff import ROUND_OFF


@dataclass(frozen=True)
class DirichletShare:
    """Bounds for the lifting w, on each owned cell.

    Attributes:
        energy: Of |||w|||_T.
        convection: Of B_A(w, v) / |||v|||_T.
        lifting: The bounds on w that these come from.
        doubts: Why these are no bounds.
        jumps: Flags for the owned cells at a jump of the data.
        at_vertices: Flags for the vertices of the owned sides at which it is certain.
    """

    energy: np.ndarray
    convection: np.ndarray
    lifting: Lifting
    doubts: list[Doubt]
    jumps: np.ndarray
    at_vertices: np.ndarray


def _on_natural_boundary(level: Level, weight: np.ndarray, w: Lifting) -> np.ndarray:
    """Bound the integral of weight w^2 over each owned cell's sides."""
    if not w.trace.any():
        return np.zeros(level.layout.owned)
    sides = np.flatnonzero(weight)
    return level.layout.to_cells(sides, level.layout.side_area(sides) * weight[sides]) * w.trace**2


def lifting_energy(level: Level, premises: Premises, w: Lifting) -> np.ndarray:
    """Bound |||w|||_T."""
    in_cell = premises.diffusion.greatest * w.gradient**2 + premises.reaction.greatest * w.value**2
    return np.sqrt(in_cell + _on_natural_boundary(level, premises.natural.greatest, w))


def lifting_convection(level: Level, premises: Premises, cutoffs: Cutoffs, w: Lifting) -> Any:
    """Bound B_A(w, v) / |||v|||_T. Collective.

    B_A is skew, so the derivative can fall on v or on w, but on the same one everywhere.
    """
    comm = level.comm
    speed = premises.reaction.speed
    reaction = np.where(np.isfinite(cutoffs.reaction), cutoffs.reaction, 0)
    bound = speed * w.value / np.sqrt(premises.diffusion.least)
    if not anywhere(comm, (reaction == 0) & (w.gradient > 0)):
        on_w = speed * w.gradient * reaction
        bound = on_w if total(comm, on_w**2) < total(comm, bound**2) else bound
    outflow = np.sqrt(_on_natural_boundary(level, premises.natural.outflow, w))
    return bound + premises.reaction.compression / 2 * w.value * reaction + outflow


def dirichlet_share(
    level: Level, premises: Premises, cutoffs: Cutoffs, potential: Any, nodes: DirichletNodes
) -> DirichletShare:
    """Return the share of the data g that the bound symbol ``potential`` misses. Collective."""
    w = lift(level, premises.dirichlet, potential)
    layout = level.layout
    corners = premises.dirichlet.corners
    at_vertices = np.zeros((layout.owned * len(level.cell.facets), level.cell.dim), bool)
    if corners is None:
        at_nodes = nodes.mismatch > ROUND_OFF * nodes.size
    else:
        on_sides, at_vertices[corners.sides] = corners.jumps(level, nodes)
        at_nodes = doubts.flagged(layout, layout.split(corners.sides[on_sides])[0])
    within = w.jump > 0
    at_jumps = doubts.final(level.layout, at_nodes, JUMP)
    if not at_jumps and not premises.dirichlet.doubts:  # Their limits may not be known otherwise.
        at_jumps = doubts.final(level.layout, within, JUMP)
    jumps = at_nodes | (within & (not premises.dirichlet.doubts))
    energy = lifting_energy(level, premises, w)
    convection = lifting_convection(level, premises, cutoffs, w)
    return DirichletShare(energy, convection, w, at_jumps, jumps, at_vertices)
