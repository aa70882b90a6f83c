"""K on tetrahedra with a polynomial map. Taylor models serve only a K that is a formula itself."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import ufl

from dgapost.bounds.premises import doubts
from dgapost.bounds.premises.datum import Datum, Deviations, Encloser, to_element
from dgapost.bounds.premises.diffusion import KEY, Diffusion, DiffusionPremise, Mapping
from dgapost.bounds.premises.doubts import Doubt
from dgapost.calculus import rules
from dgapost.calculus.frame import gather
from dgapost.calculus.straight import straight_expression
from dgapost.enclosure import polynomials
from dgapost.enclosure.approximant import Deviation
from dgapost.enclosure.mapped import Factor, Mapped, enclose_mapped, frobenius, upper, whole
from dgapost.enclosure.projection import Sizes
from dgapost.geometry.pullback import PullBack
from dgapost.problem.model import Level

_CELLS = 1024
"""So many cells are enclosed at once, which bounds the memory."""

_FOLDED = "the curved cell at {where} is folded, or so nearly that the contrary cannot be shown"

_BOUNDS = "least", "greatest", "largest_miss", "mean_miss", "largest_relative_miss", "relative_miss"


def _at_nodes(level: Level, key: str, expression: Any, degree: int, cells: np.ndarray) -> Any:
    """Return a polynomial's values at the nodes of a degree: (..., node, cell)."""
    program = level.symbols.program(key, lambda: [expression])
    rule = rules.Rule(polynomials.nodes(level.cell.dim, degree) @ level.cell.vertices)
    return gather(points.run(program) for points in level.in_cells(rule, cells))[0]


class MappedDiffusionPremise:
    """Does as ``DiffusionPremise``, given the ``physical`` K, as the user stated it.

    That is enclosed first, which is all that a straight cell needs.

    Attributes:
        datum: K as it is pulled back, with its upper triangle for both.
    """

    def __init__(self, encloser: Encloser, physical: Any) -> None:
        symbols = encloser.symbols
        pull_back = encloser.model.pull_back
        assert isinstance(pull_back, PullBack)
        self._map = pull_back.map
        self._physical = DiffusionPremise(encloser, pull_back.value(physical))
        given = self._physical.datum
        dim = encloser.dim
        matrix = given.polynomial * (1 if physical.ufl_shape else ufl.Identity(dim))
        self._entries = ufl.as_vector([matrix[at] for at in upper(dim)])
        self._is_scalar = not physical.ufl_shape
        self._jacobian_degree = int(symbols.program("J", lambda: [self._map.jacobian]).degree)

        element = symbols.element(max(encloser.degree, given.degree), orthogonal=True)
        entries = {at: ufl.Coefficient(symbols.space(element)) for at in upper(dim)}
        for at, symbol in entries.items() if given.constant else ():
            symbols.on_straight[symbol] = straight_expression(matrix[at], {})
        axes = range(dim)
        pulled = ufl.as_matrix([[entries[min(i, j), max(i, j)] for j in axes] for i in axes])
        self.datum = Datum(KEY, [], pulled, dict(enumerate(entries.values())), element.degree)

    def constant_doubts(self, level: Level) -> list[Doubt]:
        """Return those about a physical K that is constant on each cell. Collective."""
        return self._physical.constant_doubts(level)

    def _physical_deviation(self, level: Level, bounds: Diffusion) -> Deviation:
        """Return what the approximant of the physical K misses: (owned cell, entry)."""
        dim = level.cell.dim
        given = self._physical.datum
        shape = len(fields(Deviation)), level.layout.owned, len(upper(dim))
        deviation = Deviation(*np.zeros(shape))
        deviation.degree[:] = self.datum.degree
        for entry, (i, j) in enumerate(upper(dim)):
            if self._is_scalar and i != j:
                continue
            symbol = given.symbols.get(given.slots[0 if self._is_scalar else dim * i + j])
            if symbol is not None:
                for name, values in vars(bounds.deviations[symbol, None]).items():
                    getattr(deviation, name)[:, entry] = values
        return deviation

    def _factor(
        self, values: np.ndarray, deviation: Deviation, least: np.ndarray, greatest: np.ndarray
    ) -> Factor:
        """Return a physical K that varies, from the arrays of some cells."""
        entries = slice(1 if self._is_scalar else None)
        e = deviation
        sizes = Sizes(e.largest.T[entries], (e.tail + e.loose_rms).T[entries])
        # A cell on which K is not shown to be positive is in doubt, and gets any finite numbers.
        least = np.where(least > 0, least, np.abs(values).max(axis=(0, 1)))
        degree = self._physical.datum.degree
        return Factor(values[entries], degree, frobenius(sizes, 3), least, greatest)

    def _curved(
        self,
        level: Level,
        cells: np.ndarray,
        values: np.ndarray,
        deviation: Deviation,
        bounds: Diffusion,
    ) -> Mapped:
        """Enclose the pulled-back K on some cells, given the physical one on all that are owned."""
        own = self._jacobian_degree
        jacobian = _at_nodes(level, "J", self._map.jacobian, own, cells)
        if self._physical.datum.constant:
            constant = whole(values[:, 0, cells], 3)
            factor = Factor.one(len(cells))
        else:
            constant = np.eye(3)[..., None] * np.ones(len(cells))
            ranges = bounds.least[cells], bounds.greatest[cells]
            factor = self._factor(values[..., cells], deviation[cells], *ranges)
        return enclose_mapped(jacobian, own, constant, factor, self.datum.degree)

    def enclose(self, level: Level) -> tuple[Level, Diffusion]:
        """Return a level with the approximant, and the bounds. Collective."""
        layout = level.layout
        dim = level.cell.dim
        given = self._physical.datum
        level, physical = self._physical.enclose(level)
        values = _at_nodes(level, "physical K", self._entries, given.degree, level.owned)
        varying = physical
        if physical is None:
            spectrum = np.linalg.eigvalsh(whole(values[:, 0], dim).T)
            physical = Diffusion(
                spectrum[:, 0], spectrum[:, -1], doubts=self.constant_doubts(level)
            )

        # On a straight cell all is as for the physical K.
        bounds = {name: getattr(physical, name) + np.zeros(layout.owned) for name in _BOUNDS}
        deviation = self._physical_deviation(level, physical)
        element = self.datum.symbols[0].ufl_element()
        to_field = to_element(level.cell, element, tuple(range(dim + 1)))
        from_nodes = polynomials.from_nodes(dim, given.degree)
        dofs = [entry.T @ (from_nodes @ to_field[: len(from_nodes)]) for entry in values]
        determinant = np.ones(layout.owned)
        strain = physical.strain + np.zeros(layout.owned)
        folded = np.zeros(layout.owned, bool)

        assert level.bent is not None
        bent = np.flatnonzero(level.bent[: layout.owned])
        for start in range(0, len(bent), _CELLS):
            cells = bent[start : start + _CELLS]
            mapped = self._curved(level, cells, values, deviation, physical)
            for entry, column in enumerate(dofs):
                column[cells] = mapped.coefficients[:, entry] @ to_field
            determinant[cells] = mapped.determinant
            folded[cells] = ~(mapped.least > 0)
            for name, column in bounds.items():
                column[cells] = getattr(mapped, name)
            for name, column in vars(deviation).items():
                column[cells] = getattr(mapped.deviation, name)
        bounds["least"][~(physical.least > 0)] = 0
        # The map may turn the gradients in a film, and may weigh it more than its cell.
        films = bent[(strain[bent] > 0) & (bounds["least"][bent] > 0)]
        strain[films] *= bounds["greatest"][films] / bounds["least"][films]

        deviations: Deviations = {}
        for entry, symbol in self.datum.symbols.items():
            level = level.with_owned(symbol, dofs.pop(0))
            deviations[symbol, None] = Deviation(*(v[:, entry] for v in vars(deviation).values()))
        return level, replace(
            physical,
            **bounds,
            deviations=deviations,
            doubts=physical.doubts + doubts.curable(layout, folded, _FOLDED),
            strain=strain,
            mapping=Mapping(self._map, given.polynomial, determinant, varying),
        )
