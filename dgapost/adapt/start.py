"""Start a level's solver from the last level's solution, and stop it by the last estimate."""

import itertools
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from dgapost.calculus.frame import batches, cell_dofs
from dgapost.calculus.points import pull_back
from dgapost.calculus.program import scalar_element
from dgapost.calculus.rules import Rule
from dgapost.calculus.transfer import transfer
from dgapost.estimators.estimate import Estimate
from dgapost.mesh.domain import Domain, layout_of
from dgapost.methods import solvers
from dgapost.methods.hierarchy import mapped_dofs, nodal_table
from dgapost.methods.scheme import Solution
from dgapost.problem.model import Level

EXACT_LIMIT = 50_000
"""Up to so many unknowns all digits are found, so that any number of ranks marks alike."""

LOOSE, GUARANTEED = 1e-3, 1e-6
"""The least reductions of the error. A guaranteed bound needs the smaller one to prove that what
is left does not matter, without a solve of its own."""


def _monomials(points: np.ndarray, degree: int, total: int) -> list[np.ndarray]:
    powers = [[x**n for n in range(degree + 1)] for x in np.moveaxis(points, -1, 0)]
    exponents = itertools.product(range(degree + 1), repeat=len(powers))
    return [
        np.prod([axis[n] for axis, n in zip(powers, row)], axis=0)
        for row in exponents
        if sum(row) <= total
    ]


def _restrict(level: Level, element: Any, corners: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Turn each owned cell's parent's polynomial into the cell's own nodal values."""
    cell = level.cell
    nodes = element.basix_element.points
    mine = level.layout.corners[: len(values)]
    degrees = element.degree, element.degree * (1 if cell.simplex else 2)
    to_monomials = np.linalg.inv(_monomials(nodes, *degrees))
    hats = Rule(nodes).table(scalar_element(cell.coordinate_element))[0]
    split = np.flatnonzero(np.einsum("cvi->c", np.abs(mine - corners)))
    for rows in (split[span] for span in batches(len(split), len(nodes))):
        points = hats @ pull_back(cell, corners[rows], mine[rows])
        terms = zip((values[rows] @ to_monomials).T, _monomials(points, *degrees))
        values[rows] = sum(factor[:, None] * monomial for factor, monomial in terms)
    return values


def carried_over(function: Any, source: Domain, level: Level, element: Any) -> np.ndarray:
    """Return a function of the last mesh at an element's nodes in the owned cells. Collective."""
    origin = level.layout.origin
    old = layout_of(source)
    if origin is None or origin.source() is not old or old.cell is not level.cell:
        function = transfer(function, source, level.domain)
        values = cell_dofs(function)[: level.layout.owned]
    else:
        corners, values = (
            origin.inherit(a[: old.owned]) for a in (old.corners, cell_dofs(function))
        )
        for at in np.ndindex(function.ufl_shape):
            _restrict(level, scalar_element(function.ufl_element()), corners, values[:, :, *at])
    table = nodal_table(*map(scalar_element, (function.ufl_element(), element)))
    return mapped_dofs(table, values)


class Start:
    """What one level leaves to the solver of the next. It keeps no mesh alive."""

    def __init__(self, solution: Solution, estimate: Estimate, energy: float) -> None:
        layout = layout_of(solution.level.domain)
        u = solution.scheme.u
        self._source = weakref.ref(layout)
        self._element = u.ufl_element()
        self._corners = layout.corners[: layout.owned]
        self._values = solution.level.values[u][: layout.owned]
        self._dofs_per_cell = solution.dofs / layout.total
        # With the relative error r, integrals of u_h have errors of r^2, and the solver adds less.
        self._relative = min(estimate.total / energy, 1) if energy and estimate.total else 1
        proven = estimate.guaranteed or any(estimate.guarantees.values())
        self._least = GUARANTEED if proven else LOOSE

    def request(self, level: Level, options: Mapping[str, Any]) -> solvers.Request:
        """Return how to solve on the next level. Collective."""
        origin = level.layout.origin
        if origin is None or origin.source is not self._source:
            return solvers.Request(options)
        inherited = origin.inherit(self._corners), origin.inherit(self._values)
        reduction = min(self._least, self._relative)
        if self._dofs_per_cell * level.layout.total <= EXACT_LIMIT:
            reduction = solvers.TIGHT
        guess = _restrict(level, self._element, *inherited)
        return solvers.Request(options, guess, max(reduction, solvers.TIGHT))
