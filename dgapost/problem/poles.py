"""Find a coefficient that is infinite at a vertex. No proof covers it, and none rests on this."""

from collections.abc import Mapping

import numpy as np
import ufl

from dgapost.calculus.frame import Frame, gather
from dgapost.calculus.program import Program
from dgapost.calculus.rules import Rule
from dgapost.forms.data import Expr
from dgapost.parallel import located

INSETS = 1e-3, 1e-6, 0
"""How far towards its cell's centre a coefficient is read beside each vertex."""

GROWTH = 10
"""By how much it must grow between the first two. That tells a pole from 0 / 0."""


def find_pole(level: Frame, terms: Mapping[str, Expr]) -> str:
    """Say which of some terms is infinite at a vertex, and where; "" if none is. Collective."""
    layout = level.layout
    vertices = level.cell.vertices
    rule = Rule(np.vstack([vertices + s * (vertices.mean(axis=0) - vertices) for s in INSETS]))
    for key, term in terms.items():
        program = Program([ufl.inner(term, term)])
        with np.errstate(all="ignore"):
            (squares,) = gather(points.run(program) for points in level.in_cells(rule))
            far, near, there = squares.reshape(len(INSETS), len(vertices), layout.owned)
            poles = (near > GROWTH**2 * far) & ~(there < GROWTH**2 * near)
        message = f"{key} is infinite at {{where}}"
        if complaint := located(level.comm, poles.T, layout.corners[: layout.owned], message):
            return complaint
    return ""
