"""``paths``: how large a function's mean on a cell can be, for a given energy.

A path of cells leads from any cell to where the function is held. Each step adds at most the
resistances of a facet's two cells, and no path needs a cell twice. The bound is crude, but it needs
no solve, and holds under any conditions. It serves for means that are nearly round-off.
"""

import math

import numpy as np

from dgapost.bounds import contact
from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.premises.model import Premises
from dgapost.forms.data import DIRICHLET
from dgapost.parallel import largest, root_of_sum
from dgapost.problem.model import Level


def along_paths(level: Level, premises: Premises, cutoffs: Cutoffs) -> float:
    """Bound the difference of two means in one piece, over |||v|||. Collective."""
    sides = np.arange(level.layout.neighbours.size)
    passable = (level.partner[sides] != sides) | (premises.natural.least > 0)
    passable[level.sides[DIRICHLET]] = True
    passable = passable.reshape(level.layout.neighbours.shape)
    steps = np.where(passable, cutoffs.resistance(), 0).sum(axis=1)
    steps = steps + contact.carried(level, premises, cutoffs, 1.0 * passable)
    return root_of_sum(level.comm, steps**2)


def at_sinks(level: Level, premises: Premises) -> float:
    """Bound the mean that mu and omega weigh, over |||v|||, in any piece. Collective.

    It is 0 in a piece with Dirichlet data, and in one that floats.
    """
    layout, piece = level.layout, level.layout.cells.piece
    robin = np.flatnonzero(premises.natural.least)
    weights = premises.reaction.least * layout.volume[: layout.owned]
    weights += layout.to_cells(robin, premises.natural.least[robin] * layout.side_area(robin))
    weights[layout.split(level.sides[DIRICHLET])[0]] = np.inf
    if level.floating is not None:
        weights[level.floating.anchors] = np.inf
    count = int(largest(level.comm, piece.astype(float))) + 1
    sums = level.comm.allreduce(np.bincount(piece, weights, count).astype(float))
    # Joining periodic sides leaves some numbers without a piece.
    used = level.comm.allreduce(np.bincount(piece, minlength=count)) > 0
    weakest = sums[used].min()
    return 1 / math.sqrt(weakest) if weakest > 0 else math.inf
