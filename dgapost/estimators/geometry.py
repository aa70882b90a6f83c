"""The gap to a curved boundary, for the estimators that do not enclose their data."""

import math
from dataclasses import replace

import numpy as np

from dgapost.calculus.frame import cell_dofs
from dgapost.estimators.estimate import Estimate, indicator_function
from dgapost.forms.norms import energy_density
from dgapost.methods.scheme import Solution
from dgapost.parallel import root_of_sum


def with_geometry(estimate: Estimate, solution: Solution) -> Estimate:
    """Add the part ``geometry``: each cell's energy, times the slope of its gap. Collective.

    Moving a cell onto the true boundary changes its data by about that share.
    """
    level = solution.level
    scheme = solution.scheme
    gaps = level.geometry.gaps
    program = scheme.symbols.program("size", lambda: [energy_density(scheme.data, scheme.u)])
    energy = np.maximum(level.over_cells(program, 2 * scheme.degree)[0], 0)
    squares = (gaps.slope + gaps.wide) ** 2 * energy
    part = root_of_sum(level.comm, squares)
    own = cell_dofs(estimate.indicators)[level.owned, 0]
    return replace(
        estimate,
        total=math.hypot(estimate.total, part),
        parts={**estimate.parts, "geometry": part},
        indicators=indicator_function(level, own + squares),
    )
