"""Find the features of the exact solution and of the data that lie between a cubature's points.

Their enclosures cut each cell into pieces on which they are nearly polynomials.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import ufl

from dgapost.calculus.cubature import Parts
from dgapost.calculus.program import Program
from dgapost.enclosure.pieces import Pieces
from dgapost.enclosure.simplices import Simplices
from dgapost.enclosure.subdivision import Aim, subdivide
from dgapost.enclosure.taylor import Code, Models
from dgapost.enclosure.trace import Tracer
from dgapost.methods.scheme import Approximation
from dgapost.parallel import total
from dgapost.problem.model import Level

SHARE = 0.3
"""What stays uncertain of a formula, as a share of the error. The cubature sees a feature that
fills a tenth of a piece, so what it misses adds less than 0.5% to the error."""

SINGULAR_PIECE = 1 / 16
"""A piece at a singular point is left to the cubature once it has this share of its cell."""

FINEST, COARSEST = 1e-6, 5e-2
"""The range of that uncertainty, as a share of the formula."""

HIGHEST_ORDER = 7
"""Beyond it, cutting a cell is cheaper than a longer series."""

_SMOOTH = 8
"""A polynomial with at most so many degrees more than u_h squared has no thin features."""


@dataclass(frozen=True)
class Features:
    """Where the formulas are not smooth.

    Attributes:
        parts: The pieces of the cells that were cut.
        uncertain: The largest share of a formula's norm that its enclosure leaves open.
    """

    parts: Parts
    uncertain: float

    def complete(self, error: float) -> bool:
        """Tell whether there is no room for a further feature that matters beside an error."""
        return self.uncertain <= _tolerance(error) / SHARE


def relative(square: float, rest: float) -> float:
    """Return the share of a norm, given its square and that of the rest."""
    return math.sqrt(square / (square + rest or 1)) if math.isfinite(square) else 1


def _tolerance(error: float) -> float:
    return min(max(SHARE * error, FINEST), COARSEST)


class _Roots(Simplices):
    """Simplices whose singular points need no bound, since the cubature finds those itself."""

    def enclose(self, code: Code, pieces: Pieces) -> Models:
        """Return the enclosures, but with nothing left open on small pieces at such points."""
        models = super().enclose(code, pieces)
        small = (models.singular != 0) & (pieces.share <= SINGULAR_PIECE)
        settled = small[:, None] & (~np.isfinite(models.rest) | (models.exponent < 0))
        names = "rest", "smooth_rest", "exponent"
        changed = {name: np.where(settled, 0, getattr(models, name)) for name in names}
        return replace(models, **changed)


def _code(scheme: Approximation) -> Code | None:
    """Return that of the formulas in the error's norms that are no polynomials, if any."""
    model = scheme.model
    symbols = scheme.symbols
    data = scheme.model.stated
    tracer = Tracer(symbols.constants, centre=model.centre)
    tracer.tape.curving = model.pull_back.fields
    slots = []
    for formula in (data.exact, data.diffusion, data.effective_reaction):
        formula = ufl.as_ufl(formula)
        degree = Program([formula], symbols.on_straight, straight=True).degree
        if degree <= 2 * scheme.degree + _SMOOTH:
            continue
        own = tracer(formula)
        slots += own
        for axis in range(symbols.cell.dim) if formula is data.exact else ():
            slots += [tracer.tape.derivative(slot, {axis: tracer.tape.one}) for slot in own]
    slots = [slot for slot in dict.fromkeys(slots) if tracer.tape.value(slot) is None]
    order = min(scheme.degree + 3, HIGHEST_ORDER)
    return Code(tracer.tape, slots, symbols.cell.dim, order) if slots else None


def _roots(level: Level) -> Simplices:
    """Return the owned cells. A quadrilateral gives two triangles."""
    frame = replace(level, uncertain={})  # The gap to a curve is no feature.
    if level.cell.simplex:
        vertices = np.tile(np.arange(level.cell.dim + 1), (len(level.owned), 1))
        return _Roots(frame, {}, level.owned, vertices)
    cells = np.repeat(level.owned, 2)
    halves = _Roots(frame, {}, cells, np.tile([[0, 1, 3], [0, 2, 3]], (len(level.owned), 1)))
    halves.measure = level.layout.volume[cells] / 2
    return halves


def find_features(scheme: Approximation, level: Level, error: float) -> Features | None:
    """Return those that matter beside a relative error; None if all is polynomial. Collective."""
    code = scheme.symbols.once("features", lambda: _code(scheme))
    if code is None:
        return None
    roots = _roots(level)
    leaves = subdivide(roots, code, Aim(_tolerance(error), power=2))
    pieces = leaves.pieces
    models = leaves.models

    measure = pieces.share * roots.measure[pieces.root]
    bounded = np.isfinite(models.rest + models.polynomial[:, :, 0]) & (models.exponent == 0)
    uncertain = 0.0
    for output, known in enumerate(bounded.T):
        rest = models.rest[known, output]
        middle = models.polynomial[known, output, 0]
        with np.errstate(over="ignore"):
            unsure, size = (total(level.comm, measure[known] * v**2) for v in (rest, middle))
        uncertain = max(uncertain, relative(unsure, size))

    cells = roots.cells[pieces.root]
    halves = 1 if level.cell.simplex else 2
    cut = np.bincount(cells, minlength=level.layout.owned)[cells] > halves
    corners = pieces.corners[cut] @ level.cell.vertices[roots.vertices[pieces.root[cut]]]
    return Features(Parts(cells[cut], corners, pieces.share[cut] / halves), uncertain)
