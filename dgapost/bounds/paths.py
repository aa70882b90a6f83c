"""``paths``: how large a function's mean on a cell can be, for a given energy.

A path of cells leads from any cell to where the function is held. Each step adds at most the
resistances of a facet's two cells, and no path needs a cell twice. The bound is crude, but it needs
no solve, and holds under any conditions. It serves for means that are nearly round-off.
"""

import numpy as np

from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.premises.model import Premises
from dgapost.contact import bounds as contact
from dgapost.forms.data import DIRICHLET
from dgapost.parallel import root_of_sum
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
