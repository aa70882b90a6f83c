"""What a scheme's quadrature misses of a law's terms at a discrete function, from enclosures.

A term is compared with the polynomial that has its moments as the quadrature gives them. The
enclosure finds every feature of a formula, however narrow, and whether it lies in x or in u.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from dgapost.bounds.premises.datum import POLE_POWER, Encloser
from dgapost.calculus.points import Points
from dgapost.calculus.program import Program
from dgapost.calculus.rules import cell_rule
from dgapost.contact.indicators import contact_jumps
from dgapost.enclosure import polynomials
from dgapost.enclosure.approximant import Enclosure
from dgapost.enclosure.simplices import Simplices
from dgapost.enclosure.subdivision import Aim, subdivide
from dgapost.forms.data import Expr
from dgapost.methods.scheme import Scheme
from dgapost.nonlinear.scheme import Derived
from dgapost.parallel import largest, located
from dgapost.problem.model import Level

MOST_CONTRAST = 1e12
"""Takes the place of the contrast of a diffusion that falls to 0 within a cell."""

UNSEEN = "Narrow features may be missed: {}."


@dataclass(frozen=True)
class Missed:
    """What the quadrature misses of one term. The arrays are (simplex, *the term's shape).

    Attributes:
        simplices: The cells or sides.
        degree: That of the quadrature's polynomial.
        moments: The error of its orthonormal coefficients, along a last axis.
        unsure: A bound on the mean size of what the enclosure leaves open.
        mean: The mean size of the term less that polynomial.
        rms: Its root mean square.
        largest: Its maximum.
        size: The root mean square of the term's own polynomial.
        low: A lower bound on the term.
        high: An upper bound.
        contrast: For a flux: the mean diffusion over the least, on each simplex.
    """

    simplices: Simplices
    degree: int
    moments: np.ndarray
    unsure: np.ndarray
    mean: np.ndarray
    rms: np.ndarray
    largest: np.ndarray
    size: np.ndarray
    low: np.ndarray
    high: np.ndarray
    contrast: np.ndarray

    def tested(self, level: Level, program: Program) -> tuple[np.ndarray, np.ndarray]:
        """Return the error of the integral against a polynomial, and what is unsure of that."""
        own = self.simplices
        simplices = Simplices(level, {}, own.cells, own.vertices, own.facets)
        nodes = polynomials.nodes(simplices.dim, self.degree)
        values = np.moveaxis(simplices.points(nodes).run(program)[0], -1, 0)
        coefficients = values @ polynomials.from_nodes(simplices.dim, self.degree)
        error = (coefficients * self.moments).sum(axis=-1)
        unsure = self.unsure * np.abs(values).max(axis=-1)
        return self.integrals(error), self.integrals(unsure)

    def times(self, factors: np.ndarray) -> "Missed":
        """Return that of a scalar term times a number on each simplex, none of them negative."""
        sizes = "unsure", "mean", "rms", "largest", "size"
        scaled = {name: getattr(self, name) * factors for name in sizes}
        # An end may be infinite, and its factor 0.
        ends = {name: np.nan_to_num(getattr(self, name)) for name in ("low", "high")}
        with np.errstate(over="ignore"):
            scaled |= {name: end * factors for name, end in ends.items()}
        return replace(self, moments=self.moments * factors[:, None], **scaled)

    def integrals(self, means: np.ndarray) -> np.ndarray:
        """Return the sum over all entries of the integrals on each owned cell's simplices."""
        simplices = self.simplices
        sums = means.sum(axis=tuple(range(1, means.ndim))) * simplices.measure
        return np.bincount(simplices.cells, sums, simplices.frame.layout.owned).astype(float)


@dataclass(frozen=True)
class _Term:
    program: Program
    slots: list[int]


def _barycentric(points: Points, simplices: Simplices, rows: np.ndarray) -> np.ndarray:
    """Return the coordinates of a quadrature's points in some sides: (side, point, vertex)."""
    reference = points.rule.points[points.variants]
    in_cell = np.concatenate([1 - reference.sum(axis=2, keepdims=True), reference], axis=2)
    return np.take_along_axis(in_cell, simplices.vertices[rows, None, :], axis=2)


def _contrast(enclosure: Enclosure, outputs: range) -> np.ndarray:
    """Return the largest ratio of an output's mean to its value in the middle of a leaf."""
    contrast = np.ones(enclosure.count)
    for output in outputs:
        middle = np.nan_to_num(enclosure.leaves.models.polynomial[:, output, 0], posinf=0)
        mean = enclosure.mean(middle)
        least = -enclosure.maximum(np.where(middle > 0, -middle, -np.inf))
        contrast = np.maximum(contrast, mean / np.maximum(least, mean / MOST_CONTRAST))
    return contrast


class Inspector:
    """Encloses the terms of one scheme's law that are no polynomials. All is collective.

    Args:
        scheme: The scheme.
        degree: That of the method, which sets how closely they are enclosed.
        for_goal: Whether the result is for a goal, whose interval falls faster than the error.

    Attributes:
        notes: Where the last level's data could not be enclosed.
    """

    def __init__(self, scheme: Scheme, degree: int, for_goal: bool) -> None:
        self._scheme = scheme
        self._for_goal = for_goal
        model = scheme.stated if isinstance(scheme, Derived) else scheme.model
        self._encloser = Encloser(model, degree, for_goal)
        self._terms: dict[Hashable, _Term | None] = {}
        self.notes: dict[str, None] = {}

    def start_level(self) -> None:
        """Forget the last level's notes."""
        self.notes = {}
        for key in self._encloser.model.coefficients.sampled:
            self._note(f"{key} is a NumPy callable, and is only sampled")

    def _note(self, cause: str) -> None:
        self.notes[UNSEEN.format(cause)] = None

    def _written(self, expression: Expr) -> _Term | None:
        """Return None for a polynomial, unless its degree is so high that it may be narrow."""
        scheme = self._scheme
        encloser = self._encloser
        if expression not in self._terms:
            on_straight = scheme.symbols.on_straight
            degree = Program([expression], on_straight, straight=True).degree
            fields = ufl.algorithms.extract_coefficients(expression)
            plain = degree <= 2 * scheme.quadrature and encloser.foreign.keys().isdisjoint(fields)
            program = Program([expression], on_straight)
            term = None if plain else _Term(program, encloser.tracer(expression))
            self._terms[expression] = term
        return self._terms[expression]

    def _varying(self, diffusions: list[Expr]) -> list[int]:
        """Return the slots of those that depend on the place. One in u alone has no films."""
        encloser = self._encloser
        slots = []
        for diffusion in diffusions:
            term = self._written(ufl.as_ufl(diffusion))
            inputs = encloser.tape.inputs(term.slots) if term else []
            if term and any(i.kind == "x" or i.source in encloser.foreign for i in inputs):
                slots += term.slots
        return list(dict.fromkeys(slots))

    def _seen(
        self, term: _Term, simplices: Simplices, rows: np.ndarray, rule: int, degree: int
    ) -> np.ndarray:
        """Return the moments that the quadrature gives: (simplex, entry, function)."""
        level = simplices.frame
        seen = []
        done = 0
        on_sides = simplices.facets is not None
        in_cells = cell_rule(level.cell, rule)
        for points in level.on_sides(rule, rows) if on_sides else level.in_cells(in_cells, rows):
            count = len(points.cells)
            values = points.run(term.program)[0].reshape(len(term.slots), points.rule.size, count)
            weighted = (values * points.rule.weights[:, None]).transpose(2, 0, 1)
            if on_sides:
                barycentric = _barycentric(points, simplices, done + np.arange(count))
            else:
                barycentric = level.cell.shape_functions(in_cells.points[0])[0]
            seen.append(weighted @ polynomials.orthonormal(barycentric, degree))
            done += count
        return np.concatenate(seen)

    def missed(
        self,
        level: Level,
        key: str,
        expression: Expr,
        rows: np.ndarray,
        *,
        on_sides: bool = False,
        rule: int | None = None,
        diffusions: list[Expr] | None = None,
    ) -> Missed | None:
        """Return what is missed of a term; None if nothing is, or if nothing can be said.

        Args:
            level: Has the values of u.
            key: The term's name in notes.
            expression: The term.
            rows: The owned cells, or sides.
            on_sides: Which of the two.
            rule: The degree of the quadrature, if it is not the scheme's.
            diffusions: For a flux, the entries of the diffusion whose contrast is wanted.
        """
        scheme = self._scheme
        encloser = self._encloser
        expression = ufl.as_ufl(expression)
        term = self._written(expression)
        if term is None or (on_sides and level.cell.dim == 1):
            return None
        if not level.cell.simplex:
            self._note("on quadrilaterals the data are only sampled")
            return None
        for cause in encloser.lacking(key, term.slots):
            self._note(cause)
        # The gap to a curve is no feature of the data. It is counted apart.
        frame = replace(level, uncertain={})
        of = Simplices.of_sides if on_sides else Simplices.of_cells
        simplices = of(frame, encloser.hosts(level), rows)
        count = len(term.slots)
        code = encloser.code([*term.slots, *self._varying(diffusions or [])], simplices.dim)
        rule = scheme.quadrature if rule is None else rule
        # The rule must integrate the square of the polynomial, unless that is the scheme's own.
        degree = min(scheme.degree + 2, max(rule // 2, scheme.degree), code.order)
        seen = self._seen(term, simplices, rows, rule, degree)
        aim = Aim(encloser.tolerance(level), measured=count, alike=not scheme.u.ufl_shape)
        if on_sides and not self._for_goal:
            # The energy of a peak does not fall with its width, so a small loose piece counts.
            loosest = aim.tolerance * largest(level.comm, np.abs(seen[..., 0])) or np.inf
            aim = replace(aim, unsettled=lambda models: models.rest.max(axis=1) > loosest)
        leaves = subdivide(simplices, code, aim)
        enclosure = Enclosure(leaves, code, len(rows), POLE_POWER[level.cell.dim, simplices.dim])
        unbounded = enclosure.unbounded[:, :count].any(axis=1)
        cause = f"{key} cannot be enclosed near {{where}}"
        if place := located(level.comm, unbounded, simplices.corners.mean(axis=1), cause):
            self._note(place)

        columns = []
        for output in range(count):
            approximant = enclosure.approximant(output, degree)
            deviation = approximant.deviation
            moments = approximant.coefficients - seen[:, output]
            shift = np.linalg.norm(moments, axis=1)
            columns.append(
                {
                    "moments": moments,
                    "unsure": deviation.loose_mean,
                    "mean": deviation.mean + deviation.pole + shift,
                    "rms": deviation.rms + deviation.pole + shift,
                    "largest": deviation.largest + deviation.pole + shift,
                    "size": np.linalg.norm(approximant.coefficients, axis=1),
                    "low": enclosure.low(output),
                    "high": enclosure.high(output),
                }
            )
        arrays = {}
        for name in columns[0]:
            stacked = np.stack([column[name] for column in columns], axis=1)
            arrays[name] = stacked.reshape(len(rows), *expression.ufl_shape, *stacked.shape[2:])
        contrast = _contrast(enclosure, range(count, code.count))
        return Missed(simplices, degree, contrast=contrast, **arrays)


def missed_flows(
    inspector: Inspector, scheme: Scheme, level: Level
) -> list[tuple[np.ndarray, Missed]]:
    """Return the sides of each contact, with what is missed of the flow h |[u]|. Collective."""
    flows = []
    for contact in scheme.data.contacts:
        key = f"boundary.{contact.name}.contact"
        sides = level.sides[contact.part]
        rule = level.contact_rule(2 * scheme.degree).degree
        missed = inspector.missed(level, key, contact.conductance, sides, on_sides=True, rule=rule)
        if missed is not None:
            flows.append((sides, missed.times(contact_jumps(scheme, level, sides))))
    return flows


def whole_flux(scheme: Derived) -> Expr:
    """Return F - G. It is written once, since UFL gives a difference new indices each time."""
    law = scheme.law
    return scheme.symbols.once(
        "whole flux", lambda: law.flux(law.diffusive_flux) - law.flux(law.convective_flux)
    )


@dataclass(frozen=True)
class MissedTerms:
    """What is missed of each term of a law. A condition's or a contact's comes with its sides."""

    source: Missed | None
    flux: Missed | None
    neumann: list[tuple[np.ndarray, Missed]]
    dirichlet: list[tuple[np.ndarray, Missed]]
    contacts: list[tuple[np.ndarray, Missed]]

    @staticmethod
    def of(inspector: Inspector, scheme: Derived, level: Level) -> "MissedTerms":
        """Return those at a level's ``u``. Collective."""
        law = scheme.law
        data = scheme.data
        inspector.start_level()
        flux = whole_flux(scheme)
        axes = range(level.cell.dim)
        diffusions = [law.diffusion(a)[i, i] for a in law.components for i in axes]

        def on_parts(pairs: Any, conditions: Any) -> list[tuple[np.ndarray, Missed]]:
            terms = []
            for (g, _), condition in zip(pairs, conditions):
                key = f"boundary.{condition.name}"
                sides = level.sides[condition.part]
                if missed := inspector.missed(level, key, g, sides, on_sides=True):
                    terms.append((sides, missed))
            return terms

        return MissedTerms(
            inspector.missed(level, "the source", law.load, level.owned),
            inspector.missed(level, "the flux", flux, level.owned, diffusions=diffusions),
            on_parts(law.neumann, data.natural),
            on_parts(law.dirichlet, data.dirichlet),
            missed_flows(inspector, scheme, level),
        )
