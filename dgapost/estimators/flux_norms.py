"""Norms, cell by cell and facet by facet, of the terms of a bound by reconstruction."""

from typing import Any

import numpy as np

from dgapost.calculus import cubature, rules
from dgapost.calculus.frame import gather
from dgapost.estimators.cutoffs import Cutoffs
from dgapost.methods.scheme import Solution
from dgapost.parallel import root_of_sum

QUADRATURE_TOLERANCE = 0.02
ROUGH_DATA = (
    "finer quadrature changes the estimate by more than 2%, so the mesh does not resolve the data. "
    "Refine, or raise method.quadrature_degree"
)


def round_off(solution: Solution) -> float:
    """Return the size below which an estimate is noise. Collective."""
    level, layout = solution.level, solution.level.layout
    weight = (level.spectrum.largest / layout.diameter**2 + level.reaction_max) * layout.volume
    size = np.abs(level.values[solution.scheme.u][: layout.owned, 0])
    return 1e-12 * root_of_sum(level.comm, weight[: layout.owned] * size**2)


def unresolved(solution: Solution, terms: np.ndarray, missed: np.ndarray, estimate: float) -> bool:
    """Tell whether what quadrature missed of some terms matters to the estimate. Collective."""
    comm = solution.level.comm
    change = root_of_sum(comm, (terms + missed) ** 2) - root_of_sum(comm, terms**2)
    return change > QUADRATURE_TOLERANCE * estimate + round_off(solution)


class Norms:
    """Evaluates the ``Terms`` of ``forms.flux`` or ``forms.sharp``, on the solution's level."""

    def __init__(self, solution: Solution, terms: Any) -> None:
        self.scheme, self.level, self.terms = solution.scheme, solution.level, terms
        self.layout, self.symbols = self.level.layout, self.scheme.symbols
        self.cutoffs = Cutoffs(solution)
        self._key = terms.s, terms.t
        self._residual = self.symbols.program((self._key, "residual"), lambda: [terms.residual])

    def _rule(self, degree: float) -> rules.Rule:
        """Exact for a polynomial of this degree; for others, the scheme's rule or a bit more."""
        limit = max(self.scheme.quadrature, 2 * self.terms.t.ufl_element().embedded_superdegree)
        return rules.cell_rule(self.level.cell, int(min(degree, limit)))

    def shared(self, values: np.ndarray) -> np.ndarray:
        """Share out the sum of squares in each coarse cell equally: (A.1) to (A.3)."""
        return np.sqrt(self.layout.coarse_mean(values**2)) if self.layout.hanging else values

    def in_cells(self, *names: str) -> list[np.ndarray]:
        """Return the norms of some of the terms' densities and fluctuations on each owned cell."""
        terms = self.terms
        centred = self.symbols.once((self._key, "fluctuations"), terms.fluctuations)
        densities = self.symbols.once((self._key, "densities"), terms.densities)
        program = self.symbols.program(
            (self._key, names), lambda: [(centred | densities)[n] for n in names]
        )
        degree = max(d * (2 if n in centred else 1) for n, d in zip(names, program.degrees))
        squares = gather(
            [
                p.fluctuation(v) if n in centred else p.integral(v)
                for n, v in zip(names, p.run(program))
            ]
            for p in self.level.in_cells(self._rule(degree))
        )
        return [np.sqrt(np.maximum(square, 0)) for square in squares]

    def residual(self, coarse: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the residual's mean, by default on the coarse cell, and the rest's norm."""
        program = self._residual
        rule = rules.cell_rule(
            self.level.cell, int(min(2 * program.degree, self.scheme.quadrature))
        )
        batches = ((points, points.run(program)[0]) for points in self.level.in_cells(rule))
        mean, square = gather((p.mean(values), p.fluctuation(values)) for p, values in batches)
        volume = self.layout.volume[: self.layout.owned]
        wider = self.layout.coarse_mean(mean, volume) if coarse else mean
        return wider, np.sqrt(square + volume * (mean - wider) ** 2)

    def finer_residual(self, mean: np.ndarray, norm: np.ndarray, scale: float) -> np.ndarray:
        """Return the norm of the residual less ``mean`` by adaptive quadrature, where it is larger.

        ``scale`` is the estimate, against which m_T times that norm has to be accurate.
        """
        if 2 * self._residual.degree <= self.scheme.quadrature:
            return norm
        weight, offset = self.symbols.field("cutoff"), self.symbols.field("residual mean")
        self.level.set_owned(weight, self.cutoffs.cell)
        self.level.set_owned(offset, mean)
        program = self.symbols.program(
            (self._key, "weighted residual"),
            lambda: [(weight * (self.terms.residual - offset)) ** 2],
        )
        degree = 2 * self.scheme.degree + (4 if self.level.cell.dim < 3 else 0)
        squares, _ = cubature.integrate(self.level, program, degree, scale**2, tolerance=3e-3)
        return np.fmax(norm, np.sqrt(squares) / self.cutoffs.cell)

    def on_facets(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the facet sums of (3.5) and of (3.8) on each owned cell."""
        level, count = self.level, len(self.level.cell.facets)
        program = self.symbols.program((self._key, "facets"), self.terms.on_facets)
        degree = int(min(program.degree, self.scheme.quadrature + 2))
        weighted = np.ones(self.layout.owned * count, bool)
        for condition in self.scheme.data.natural:
            weighted[level.sides[condition.part]] = False
        misfit, upwinding = np.zeros((2, self.layout.owned))
        for facet in range(count):
            square, flow = gather(
                [p.integral(v) for v in p.run(program)] for p in level.on_facet(degree, facet)
            )
            sides = level.owned * count + facet
            misfit += self.cutoffs.trace(sides) * np.sqrt(square)
            if self.scheme.data.velocity is not None:
                mean_norm = np.abs(flow) / np.sqrt(self.layout.side_area(sides))
                upwinding += weighted[sides] * self.cutoffs.facet(sides) * mean_norm
        return misfit, upwinding

    def on_natural_boundary(self, extra_degree: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the square of the nonconformity there, and the dual terms, on each owned cell."""
        nonconformity, dual, outflow = np.zeros((3, self.layout.owned))
        for condition in self.scheme.data.natural:
            program = self.symbols.program(
                (self._key, "natural", condition.part),
                lambda c=condition: list(self.terms.on_natural_boundary(c).values()),  # type: ignore[misc]
            )
            sides, degree = (
                self.level.sides[condition.part],
                self.scheme.quadrature + 2 + extra_degree,
            )
            gap, data, leak, leaving = self.level.over_sides(program, min(degree, 30), sides)
            nonconformity += self.layout.to_cells(sides, gap)
            dual += self.layout.to_cells(
                sides, self.cutoffs.trace(sides) * (np.sqrt(data) + np.sqrt(leak))
            )
            outflow += self.layout.to_cells(sides, leaving)
        return nonconformity, dual + np.sqrt(outflow)
