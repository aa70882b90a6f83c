"""Norms of the true error, integrated so that singularities and unresolved layers count."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import ufl

from dgapost.calculus import cubature
from dgapost.calculus.frame import gather
from dgapost.calculus.points import Points
from dgapost.calculus.program import Program
from dgapost.contact import indicators as contact
from dgapost.errors import InputError
from dgapost.estimators.estimate import Error
from dgapost.estimators.thin_features import find_features, relative
from dgapost.forms import norms
from dgapost.forms.data import OnFacets
from dgapost.forms.facets import jump
from dgapost.forms.law import expanded
from dgapost.methods.scheme import Solution
from dgapost.parallel import anywhere, root_of_sum, total

_ROUGH = "The true error is approximate: its integrand is too rough for this mesh."
_THIN = "The true error may be too small: the formulas may have thin features that it has missed."
_SAMPLED = (
    "The true error may be too small: equation.exact is a NumPy callable, and is only sampled, "
    "which may miss thin features."
)
_PROJECTED = (
    "The true error may be too small: equation.exact is a function on another mesh, and is "
    "projected onto this one, which loses what this one does not resolve."
)


_INSIDE = 1e-7
"""So much of a one-sided condition's shift is kept, to decide a point that lies on a facet."""

_ON_FACETS = 8
"""The degrees that a rule on facets has beyond those of u_h squared, for the exact solution."""

OVERLOOKED = 1e-3
"""If a cell's pieces give more than the cubature by this share, that has passed over a feature."""

_NEGLIGIBLE = 1e-18
"""The share of u_h's square below which the error's is not resolved, lest round-off be chased."""


def energy_norm(solution: Solution) -> float:
    """Return that of the discrete solution, cell by cell, by a rule of low degree. Collective."""
    scheme = solution.scheme
    level = solution.level
    data = solution.scheme.data
    program = scheme.symbols.program("size", lambda: [norms.energy_density(data, scheme.u)])
    square = np.sum(level.over_cells(program, 2 * scheme.degree - 1)[0])
    for condition in data.natural:
        key = ("size", condition.part)
        sides = level.sides[condition.part]
        program = scheme.model.program(key, norms.boundary_density(data, condition, scheme.u))
        square += np.sum(level.over_sides(program, 2 * scheme.degree, sides)[0])
    return root_of_sum(level.comm, square)


class TrueError:
    """Adds up squares of the error u - u_h. All methods are collective."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self.scheme = solution.scheme
        self.level = solution.level
        self.data, self.symbols = self.scheme.model.stated, self.scheme.symbols
        if self.data.exact is None:
            raise InputError("the error needs equation.exact.")
        self.resolved = True
        self._complete = True

    def cells(self, key: Hashable, density: Callable[[Any], Any]) -> float:
        """Return the integral of a quadratic density of the error."""
        u = self.scheme.u
        level = self.level
        degree = 2 * self.scheme.degree
        size = self.symbols.program((key, "size"), lambda: [density(u)])
        whole = total(level.comm, level.over_cells(size, degree)[0])
        program = self.symbols.program(
            (key, "error"), lambda: [self._in_place(density(self.data.exact - u))]
        )
        squares, resolved = cubature.integrate(level, program, degree, _NEGLIGIBLE * whole)
        self.resolved &= resolved
        return total(level.comm, self._with_thin_features(program, squares, whole))

    def _in_place(self, density: Any) -> Any:
        """Undo nearly all of the shift of one-sided conditions, which may be as wide as a film.

        The data must jump where the exact solution's gradient does.
        """
        x = self.symbols.x
        centre = self.scheme.model.centre
        near = {field: x[axis] + _INSIDE * (field - x[axis]) for axis, field in enumerate(centre)}
        return ufl.replace(expanded(density), near)

    def _with_thin_features(
        self, program: Program, squares: np.ndarray, whole: float
    ) -> np.ndarray:
        """Integrate anew where the cubature has passed over one. ``whole`` is u_h's own square."""
        level = self.level
        degree = 2 * self.scheme.degree
        square = total(level.comm, squares)
        if not math.isfinite(square):
            return squares
        features = find_features(self.scheme, level, relative(square, whole))
        if features is None:
            return squares
        parts = features.parts
        floor = square + _NEGLIGIBLE * whole
        by_parts = cubature.over_parts(level, program, degree + 2, parts)
        overlooked = by_parts - squares > OVERLOOKED * (squares + floor / level.layout.total)
        if anywhere(level.comm, overlooked):
            parts = parts[overlooked[parts.cells]]
            again, resolved = cubature.integrate(level, program, degree, floor, parts=parts)
            # In a small piece a point may fall on a singularity.
            recovered = overlooked & np.isfinite(again)
            self.resolved &= resolved and not anywhere(level.comm, overlooked & ~recovered)
            # Either may pass over a layer, and neither makes one up.
            squares = np.where(recovered, np.maximum(again, squares), squares)
        self._complete &= features.complete(relative(total(level.comm, squares), whole))
        return squares

    def natural_boundary(self) -> float:
        """Return the energy on the Neumann and Robin boundaries."""
        square = 0.0
        for condition in self.data.natural:
            density = norms.boundary_density(self.data, condition, self.data.exact - self.scheme.u)
            program = self.scheme.model.program(("boundary error", condition.part), density)
            sides = self.level.sides[condition.part]
            square += self.level.over_sides(program, 2 * self.scheme.degree + _ON_FACETS, sides)[
                0
            ].sum()
        return total(self.level.comm, square)

    def energy(self) -> float:
        """Return the square of the broken energy norm."""
        volume = self.cells("energy", lambda v: norms.energy_density(self.data, v))
        jumps = contact.error_energy(self._solution, 2 * self.scheme.degree + _ON_FACETS)
        return volume + self.natural_boundary() + jumps

    def result(self, square: float, **quantities: float) -> Error:
        """Return the error with this square."""
        if not math.isfinite(square):
            self.scheme.model.diagnose(self.level, 2 * self.scheme.degree + _ON_FACETS)
            raise InputError("equation.exact, or its gradient, is NaN or infinite in the domain.")
        notes = []
        if not self.resolved:
            notes.append(_ROUGH)
        elif not self._complete:
            notes.append(_THIN)
        if self._projected():
            notes.append(_PROJECTED)
        if any(key.endswith("exact") for key in self.scheme.model.coefficients.sampled):
            notes.append(_SAMPLED)
        return Error(math.sqrt(square), quantities, tuple(notes))

    def _projected(self) -> bool:
        """Tell whether the exact solution is a DOLFINx function that this mesh cannot hold."""
        functions = self.scheme.model.coefficients.foreign
        layout = self.level.layout
        fields = ufl.algorithms.extract_coefficients(ufl.as_ufl(self.data.exact))
        cut = [functions[field].near(layout).cut for field in fields if field in functions]
        return bool(cut) and anywhere(self.level.comm, any(cut))


def jump_integrals(
    solution: Solution,
    key: Hashable,
    weight: Callable[[], OnFacets],
    power: int = 2,
    centred: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the owned interior and Dirichlet sides, and the integrals of weight [u_h]^power.

    The exact solution has no jumps, so these measure the error too. ``centred`` takes each
    facet's mean from the jump.
    """
    scheme = solution.scheme
    level = solution.level
    layout = solution.level.layout
    u = scheme.u
    inner = layout.interior_sides

    def integral(points: Points, weights: np.ndarray, jumps: np.ndarray) -> list[np.ndarray]:
        return [points.integral(weights * (jumps - centred * points.mean(jumps)) ** power)]

    program = scheme.symbols.program((key, "jumps"), lambda: [weight().interior, jump(u)])
    pairs = level.across(scheme.operator_quadrature, inner)
    (values,) = gather(integral(p, *p.run(program, other)) for p, other in pairs)
    owned = layout.split(layout.twin[inner])[0] < layout.owned
    sides = [inner, layout.twin[inner][owned]]
    integrals = [values, values[owned]]
    for condition in scheme.data.dirichlet:
        program = scheme.symbols.program(
            (key, "jumps", condition.part),
            lambda g=condition.value: [weight().boundary, u - g],  # type: ignore[misc]
        )
        sides.append(level.sides[condition.part])
        batches = level.on_sides(scheme.quadrature, sides[-1])
        integrals += gather(integral(p, *p.run(program)) for p in batches)
    return np.concatenate(sides), np.concatenate(integrals)


def jump_squares(solution: Solution, key: Hashable, weight: Callable[[], OnFacets]) -> np.ndarray:
    """Return weight |[u_h]|_F^2 on each owned cell, halved between the cells of a facet."""
    layout = solution.level.layout
    sides, squares = jump_integrals(solution, key, weight)
    return layout.to_cells(sides, squares * np.where(layout.twin[sides] == sides, 1, 0.5))


def jump_square(solution: Solution, key: Hashable, weight: Callable[[], OnFacets]) -> float:
    """Return the sum of weight |[u_h]|_F^2 over all facets. Collective."""
    return total(solution.level.comm, jump_squares(solution, key, weight))


def energy_error(solution: Solution) -> Error:
    """Return the error in the broken energy norm. Collective."""
    error = TrueError(solution)
    return error.result(error.energy())
