"""``contact``: the terms of the joints, where the energy gains (h [v], [v]).

The residual of s acts there as (t . n - h [s], [v]). The representer gets the jump part q - [s],
with a polynomial q near t . n / h, and t . n - h q is left over. Each cell's energy takes half of
that of its joints.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.energy import Energy, with_doubt
from dgapost.bounds.lifting import Lifting
from dgapost.bounds.missed import missed
from dgapost.bounds.premises.model import Premises
from dgapost.calculus import rules
from dgapost.enclosure import polynomials
from dgapost.forms import contact as forms
from dgapost.forms.facets import jump
from dgapost.forms.sharp import Terms
from dgapost.problem.contact import OnJoints
from dgapost.problem.model import Level


@dataclass(frozen=True)
class JumpPart:
    """The representer on the joints: a polynomial on each side, as orthonormal (function, side)."""

    coefficients: np.ndarray
    degree: int

    def at(self, rule: OnJoints) -> np.ndarray:
        """Return its values at a rule's points."""
        return _basis(rule, self.degree) @ self.coefficients


class Centred(Protocol):
    """What the joints need to know of a ball."""

    @property
    def terms(self) -> Terms:
        """The expressions in s and t."""

    @property
    def jump(self) -> JumpPart | None:
        """The part of rho on the joints, if there are any."""


def _basis(rule: OnJoints, degree: int) -> np.ndarray:
    dim = rule.points.layout.cell.dim - 1
    return polynomials.orthonormal(rules.simplex_rule(dim, rule.degree)[0], degree)


def _norm(rule: OnJoints, values: np.ndarray) -> np.ndarray:
    return np.sqrt(rule.integral(values**2))


def _traces(level: Level, terms: Terms, rule: OnJoints) -> list[np.ndarray]:
    key = "joint traces", terms.s, terms.t
    return rule.run(level.symbols.program(key, lambda: forms.traces(terms.data, terms.s, terms.t)))


def _energy(
    level: Level, premises: Premises, rule: OnJoints, jumps: np.ndarray, degree: int
) -> Energy:
    """Bound each cell's half of (h j, j) in the true h, for a polynomial j of this degree."""
    ratio, miss = polynomials.count(level.cell.dim - 1, degree), premises.contacts.miss[::2]
    bounds = with_doubt(rule.energy(jumps), rule.integral(jumps**2) / 2, miss, ratio)
    return Energy(*(level.layout.to_cells(rule.joints.sides, values) for values in bounds))


def jump_part(level: Level, terms: Terms) -> JumpPart:
    """Return q - [s], where h q has the moments of t . n. Collective."""
    varies = any(program.degree for program in level.conductances.values())
    degree = terms.s.ufl_element().degree + varies
    rule = level.on_joints(2 * degree)
    (jumps, normal), h = _traces(level, terms, rule), rule.conductance
    basis, h = _basis(rule, degree), np.maximum(h, 1e-6 * h.max(axis=0))
    tests = basis.T * rule.points.rule.weights
    q = np.linalg.solve((tests * h.T[:, None]) @ basis, (tests @ normal).T[..., None])[..., 0]
    return JumpPart(q.T - tests @ jumps, degree)


def energies(
    level: Level, premises: Premises, steps: Sequence[tuple[Any, float]], rho: JumpPart
) -> list[Energy]:
    """Return the energy on the joints of [v] + n rho, for some pairs (v or None, n). Collective."""
    rule = level.on_joints(2 * rho.degree)
    key = "joint steps", tuple(v for v, _ in steps)
    program = level.symbols.program(key, lambda: [0 if v is None else jump(v) for v, _ in steps])
    values = (jumps + n * rho.at(rule) for jumps, (_, n) in zip(rule.run(program), steps))
    return [_energy(level, premises, rule, jumps, rho.degree) for jumps in values]


def _action(
    level: Level,
    premises: Premises,
    cutoffs: Cutoffs,
    sizes: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> np.ndarray:
    """Bound (r, [v]) / |||v|||_T, given r's L2 norm, its maximum and its integral on each side.

    Where h falls to 0, r is split into a multiple of h and a part with the mean 0.
    """
    assert level.joints is not None
    layout, bounds, sides = level.layout, premises.contacts, level.joints.sides
    (norm, largest, integral), area = sizes, layout.side_area(sides)
    squares = np.where(bounds.firm, norm**2, integral**2 / area) / bounds.carrying
    peak = integral / area * bounds.greatest / bounds.mean
    local = cutoffs.function(norm + peak * np.sqrt(area), largest + peak, sides)
    return np.sqrt(layout.to_cells(sides, squares / 2)) + layout.to_cells(
        sides, np.where(bounds.firm, 0, local)
    )


def leftover(
    level: Level, premises: Premises, cutoffs: Cutoffs, terms: Terms, rho: JumpPart
) -> np.ndarray:
    """Bound (t . n - h q, [v]) / |||v|||_T in the true h, with q = [s] + rho. Collective."""
    own = int(max(program.degree for program in level.conductances.values()))
    rule, dim = level.on_joints(2 * rho.degree + own), level.cell.dim - 1
    (jumps, normal), area = _traces(level, terms, rule), rule.points.measure
    q = jumps + rho.at(rule)
    rest = normal - rule.conductance * q
    size, left = _norm(rule, q), _norm(rule, rest)
    peak = polynomials.count(dim, rho.degree) * size / np.sqrt(area)
    largest, rms, mean = premises.contacts.miss
    sizes = (
        left + np.minimum(largest * size, rms * peak * np.sqrt(area)),
        polynomials.count(dim, rho.degree + own) * left / np.sqrt(area) + largest * peak,
        np.abs(rule.integral(rest)) + mean * peak * area,
    )
    return _action(level, premises, cutoffs, sizes)


def carried(level: Level, premises: Premises, cutoffs: Cutoffs, flux: np.ndarray) -> np.ndarray:
    """Bound (phi . n, [v]) / |||v|||_T, for a flux that is given as (owned cell, facet)."""
    if level.joints is None:
        return np.zeros(level.layout.owned)
    sides = level.joints.sides
    flow, area = np.abs(flux.ravel()[sides]), level.layout.side_area(sides)
    return _action(level, premises, cutoffs, (flow / np.sqrt(area), flow / area, flow))


def lifting_energy(level: Level, premises: Premises, w: Lifting) -> np.ndarray:
    """Bound each cell's half of (h [w], [w]), for the lifting of the Dirichlet data. Collective."""
    assert level.joints is not None
    joints, layout = level.joints, level.layout
    jumps = 2 * joints.mean(w.trace[joints.cells]) * premises.dirichlet.parted
    weights = premises.contacts.greatest * layout.side_area(joints.sides)
    return layout.to_cells(joints.sides, weights * jumps**2 / 2)


def centre(level: Level, premises: Premises, primal: Centred, dual: Centred) -> np.ndarray:
    """Return the joints' part of B(e, z) + <rho, rho*> / 2 on each owned cell, and what it misses.

    ``level`` has the fields of both balls. Collective.
    """
    sums, layout = np.zeros((2, level.layout.owned)), level.layout
    if primal.jump is None or dual.jump is None:
        return sums
    s, z = primal.terms.s, dual.terms.s
    rule = level.on_joints(primal.jump.degree + dual.jump.degree)
    (product,) = rule.run(level.symbols.program(("jumps", s, z), lambda: [jump(s) * jump(z)]))
    rho, dual_rho, sides = primal.jump.at(rule), dual.jump.at(rule), rule.joints.sides
    values = rule.integral(rule.conductance * (rho * dual_rho / 2 - product))
    missing = premises.contacts.miss[0] * _norm(rule, rho) * _norm(rule, dual_rho) / 2
    for contact in primal.terms.data.contacts:

        def density(h: Any = contact.conductance) -> Any:
            return h * jump(s) * jump(z)

        found = missed(level, premises, ("joint", s, z), density, contact.part)
        missing[rule.joints.rows(level.sides[contact.part])] += found.integral
    return sums + np.array([layout.to_cells(sides, row / 2) for row in (values, missing)])
