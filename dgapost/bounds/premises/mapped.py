"""K on cells with a polynomial map, if the user's K is constant on each: no Taylor models."""

from dataclasses import fields
from typing import Any

import numpy as np
import ufl

from dgapost.bounds.premises import doubts
from dgapost.bounds.premises.datum import Datum, Deviations, Encloser, to_element
from dgapost.bounds.premises.diffusion import KEY, Diffusion, Mapping, skew_doubts
from dgapost.bounds.premises.doubts import Doubt
from dgapost.calculus import rules
from dgapost.calculus.frame import gather
from dgapost.calculus.straight import straight_expression
from dgapost.enclosure import polynomials
from dgapost.enclosure.approximant import Deviation
from dgapost.enclosure.mapped import Mapped, enclose_mapped, upper
from dgapost.geometry.pullback import PullBack
from dgapost.problem.model import Level

_CELLS = 4096
"""So many cells are enclosed at once, which bounds the memory."""

_FOLDED = "the curved cell at {where} is folded, or so nearly that the contrary cannot be shown"

_MISSES = "largest_miss", "mean_miss", "largest_relative_miss", "relative_miss"


def is_mapped_constant(encloser: Encloser, physical: Any) -> bool:
    """Tell whether the map is a polynomial in 3D, and a datum is constant on each cell.

    In 2D Taylor models are cheap, and they serve the conics and the axis too.
    """
    pull_back = encloser.model.pull_back
    if not isinstance(pull_back, PullBack) or pull_back.gap is not None or encloser.dim != 3:
        return False
    slots = encloser.slots(physical)
    if any(given.degree for given in encloser.tape.inputs(slots)):
        return False
    return encloser.polynomial_degree(physical, slots) == 0


class MappedDiffusionPremise:
    """Does as ``DiffusionPremise``, for a ``physical`` K that ``is_mapped_constant``.

    Attributes:
        datum: K as it is pulled back, with its upper triangle for both.
    """

    def __init__(self, encloser: Encloser, physical: Any) -> None:
        symbols = encloser.symbols
        pull_back = encloser.model.pull_back
        assert isinstance(pull_back, PullBack)
        self._pull_back = pull_back
        self._physical = physical
        self._matrix = physical if physical.ufl_shape else physical * ufl.Identity(encloser.dim)
        element = symbols.element(encloser.degree, orthogonal=True)
        entries = {at: ufl.Coefficient(symbols.space(element)) for at in upper(encloser.dim)}
        for at, symbol in entries.items():
            symbols.on_straight[symbol] = straight_expression(self._matrix[at], {})
        axes = range(encloser.dim)
        whole = ufl.as_matrix([[entries[min(i, j), max(i, j)] for j in axes] for i in axes])
        self.datum = Datum(KEY, [], whole, dict(enumerate(entries.values())), element.degree)

    def constant_doubts(self, level: Level) -> list[Doubt]:
        """Return those about the user's K. Collective."""
        return skew_doubts(level, self._physical)

    def _constants(self, level: Level) -> np.ndarray:
        """Return the user's K on the owned cells, from its upper triangle: (cell, row, column)."""
        program = level.symbols.program("physical diffusion", lambda: [self._matrix])
        (values,) = gather(p.run(program) for p in level.in_cells(rules.cell_rule(level.cell, 0)))
        values = values[:, :, 0].transpose(2, 0, 1)
        return np.triu(values) + np.triu(values, 1).swapaxes(1, 2)

    def _curved(self, level: Level, cells: np.ndarray, constants: np.ndarray) -> Mapped:
        program = level.symbols.program("jacobian", lambda: [self._pull_back.map.jacobian])
        own = int(program.degree)
        rule = rules.Rule(polynomials.nodes(level.cell.dim, own) @ level.cell.vertices)
        (jacobian,) = level.points(rule, cells).run(program)
        diffusion = constants[cells].transpose(1, 2, 0)
        return enclose_mapped(jacobian, own, diffusion, self.datum.degree)

    def enclose(self, level: Level) -> tuple[Level, Diffusion]:
        """Return a level with the approximant, and the bounds. Collective."""
        layout = level.layout
        dim = level.cell.dim
        assert level.bent is not None
        bent = np.flatnonzero(level.bent[: layout.owned])

        # On a straight cell the approximant is K itself.
        constants = self._constants(level)
        spectrum = np.linalg.eigvalsh(constants)
        misses = {name: np.zeros(layout.owned) for name in _MISSES}
        bounds: dict[str, Any] = {"least": spectrum[:, 0], "greatest": spectrum[:, -1], **misses}
        determinant = np.ones(layout.owned)
        shape = layout.owned, len(self.datum.symbols)
        coefficients = np.zeros((*shape, polynomials.count(dim, self.datum.degree)))
        coefficients[..., 0] = constants[:, *np.transpose(upper(dim))]
        deviation = Deviation(*np.zeros((len(fields(Deviation)), *shape)))
        deviation.degree[:] = self.datum.degree

        for start in range(0, len(bent), _CELLS):
            cells = bent[start : start + _CELLS]
            mapped = self._curved(level, cells, constants)
            coefficients[cells] = mapped.coefficients
            determinant[cells] = mapped.determinant
            for name, values in bounds.items():
                values[cells] = getattr(mapped, name)
            for name, values in vars(deviation).items():
                values[cells] = getattr(mapped.deviation, name)

        deviations: Deviations = {}
        for entry, symbol in self.datum.symbols.items():
            whole = to_element(level.cell, symbol.ufl_element(), tuple(range(dim + 1)))
            level = level.with_owned(symbol, coefficients[:, entry] @ whole)
            deviations[symbol, None] = Deviation(*(v[:, entry] for v in vars(deviation).values()))
        in_doubt = self.constant_doubts(level)
        in_doubt += doubts.curable(layout, ~(bounds["least"] > 0), _FOLDED)
        mapping = Mapping(self._pull_back.map, self._physical, determinant)
        return level, Diffusion(**bounds, deviations=deviations, doubts=in_doubt, mapping=mapping)
