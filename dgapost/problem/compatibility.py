"""On a floating piece the sources and the Neumann data must add up to 0."""

import numpy as np
import ufl

from dgapost.calculus import cubature
from dgapost.calculus.frame import Frame
from dgapost.errors import InputError
from dgapost.forms import conforming
from dgapost.forms.data import Data
from dgapost.parallel import anywhere, located
from dgapost.problem.floating import Floating

BALANCED = 1e-9
"""An imbalance of at most this share of all that goes in and out counts as round-off."""


def _inflows(level: Frame, data: Data) -> np.ndarray:
    """Return each owned cell's load, its size, and an estimate of its integrals' error."""
    layout, sums = level.layout, np.zeros((3, level.layout.owned))
    source = ufl.as_ufl(data.source)
    program = level.symbols.program("inflow", lambda: [source, abs(source)])
    degree = int(min(program.degrees[0], 20))
    sums[:2] = level.over_cells(program, degree)
    if program.degrees[0] > degree:
        program = level.symbols.program("inflow alone", lambda: [source])
        fine, resolved = cubature.integrate(level, program, 6, 0)
        sums[2] = np.abs(fine - sums[0]) + (1e-4 if resolved else 1) * sums[1]
        sums[0] = fine
    for part, density in conforming.side_loads(data).items():
        program = level.symbols.program(("inflow", part), lambda d=density: [d])  # type: ignore[misc]
        sides, degree = level.sides[part], int(min(program.degree, 30))
        fine, coarse = (level.over_sides(program, n, sides)[0] for n in (degree, degree // 2))
        gap = 10 * np.abs(fine - coarse) * (program.degree > degree)
        sums += [layout.to_cells(sides, values) for values in (fine, np.abs(fine), gap)]
    return sums


def require_balance(
    level: Frame, floating: Floating, data: Data, missed: np.ndarray | None = None
) -> None:
    """Refuse data that put a net amount into a piece. Collective.

    If the data are stand-ins, ``missed`` bounds what they miss on each owned cell.
    """
    inflow, size, unsure = _inflows(level, data)
    imbalance, slack = floating.sums(inflow), floating.sums(unsure if missed is None else missed)
    bad = np.flatnonzero(np.abs(imbalance) > slack + BALANCED * floating.sums(size))
    if len(bad) == 0:
        return
    subject, here = "the problem", floating.index == bad[0]
    if anywhere(level.comm, ~here):
        centres = level.layout.centre[: level.layout.owned]
        subject = located(level.comm, here, centres, "the piece of the mesh at {where}")
    raise InputError(
        f"{subject} has only Neumann conditions and no reaction, so it has a solution only if "
        "its sources and its Neumann data add up to 0. The imbalance is "
        f"{imbalance[bad[0]]:.6g}. Mend the data, or add a Dirichlet or Robin condition."
    )
