"""The diffusive and convective fluxes (2.17) to (2.20) of Ern, Stephansen and Vohralik."""

import itertools
from typing import Any

import dolfinx
import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import cell_dofs
from dgapost.calculus.program import Program
from dgapost.contact import reconstruction as contact
from dgapost.errors import InputError
from dgapost.forms import flux as forms
from dgapost.forms.data import Condition, OnFacets
from dgapost.methods.scheme import Approximation, Solution
from dgapost.problem.model import Level
from dgapost.problem.survey import constant_value
from dgapost.reconstruction.raviart_thomas import Moments, as_conforming
from dgapost.reconstruction.revolution import unweighted


def _boundary_program(scheme: Approximation, penalty: Any, condition: Condition) -> Program:
    terms = scheme.data, penalty[0], penalty[1], scheme.u, condition
    key = "boundary moments", penalty, condition.part
    return scheme.symbols.program(key, lambda: forms.boundary_moments(*terms))


def flux_moments(solution: Solution, degree: int) -> list[Moments]:
    """Return the moments of t, and of q if there is convection, for RT_l with l = ``degree``."""
    scheme: Any = solution.scheme
    count = 1 + (scheme.data.velocity is not None)
    return penalised_moments(scheme, solution.level, (scheme.penalty, scheme.theta), degree, count)


def _tiers(
    scheme: Approximation, level: Level, rows: np.ndarray, cells: np.ndarray
) -> list[tuple[int, np.ndarray]]:
    """Group some cells or sides, which touch these ``cells``, by the degree of their rule."""
    degree = scheme.operator_quadrature
    if level.bent is None:
        return [(degree, rows)]
    bent = level.bent[cells].any(axis=1)
    return [(degree, rows[bent]), (scheme.symbols.straight_degrees[degree], rows[~bent])]


def penalised_moments(
    scheme: Approximation, level: Level, penalty: tuple[OnFacets, Any], degree: int, count: int
) -> list[Moments]:
    """Return the first ``count`` of them for any function, given the penalty and theta.

    The quadrature is the scheme's own, so that Lemma 2.1 holds to round-off.
    """
    data = scheme.data
    fields = [Moments(level, degree) for _ in range(count)]
    if degree > 0:
        program = scheme.symbols.program("cell moments", lambda: forms.cell_moments(data, scheme.u))
        tiers = _tiers(scheme, level, level.owned, level.owned[:, None])
        batches = (level.in_cells(rules.cell_rule(level.cell, n), cells) for n, cells in tiers)
        for points in itertools.chain(*batches):
            for field, vectors in zip(fields, points.run(program)):
                field.add_interior(points, vectors)

    program = scheme.symbols.program(
        ("interior moments", penalty, degree > 0),
        lambda: forms.interior_moments(data, *penalty, scheme.u)[: 4 if degree else 2],
    )
    tiers = _tiers(scheme, level, level.layout.interior_sides, level.layout.pairs[:, ::2])
    for points, other in itertools.chain(*(level.across(*tier) for tier in tiers)):
        values = points.run(program, other)
        for field, normal in zip(fields, values):
            field.add_normal(points, normal)
            field.add_normal(other, -normal)
        for side, lifting in zip((points, other), values[2:]):
            fields[0].add_interior(side, lifting)

    for condition in data.conditions:
        for points in level.on_sides(scheme.quadrature, level.sides[condition.part]):
            values = points.run(_boundary_program(scheme, penalty, condition))
            for field, normal in zip(fields, values):
                field.add_normal(points, normal)
            fields[0].add_interior(points, values[2])
    contact.add_flux(scheme, level, fields[0])
    return fields


def conservative_flux(solution: Solution, degree: int) -> Any:
    """Return t + q as a DOLFINx function in RT_l, without any factor 2 pi r. Collective."""
    values = np.sum([moments.nodal_values() for moments in flux_moments(solution, degree)], axis=0)
    if solution.level.layout.outline.axisymmetric:
        values = unweighted(solution.level, solution.scheme.symbols.element(degree + 1), values)
    return as_conforming(solution.level, values, degree)


def upwind_reconstruction(solution: Solution) -> Any:
    """Return Definition 3.1 of Georgoulis, Hall and Makridakis, which is q / b for l = k."""
    level = solution.level
    scheme = solution.scheme
    velocity = solution.scheme.data.velocity
    b = None
    if level.cell.dim == 1 and velocity is not None:
        b = constant_value(level, scheme.model.program("direction", velocity[0]))
    if not b:
        raise InputError("the upwind reconstruction needs one dimension and a constant velocity.")
    if level.has_interior_dirichlet:
        raise InputError("the upwind reconstruction does not go with interior Dirichlet data.")
    values = flux_moments(solution, scheme.degree)[1].nodal_values() / b
    vector = as_conforming(level, values, scheme.degree)
    scalar = dolfinx.fem.Function(level.space(scheme.symbols.continuous(scheme.degree + 1)))
    scalar.x.array[scalar.function_space.dofmap.list] = cell_dofs(vector)[:, :, 0]
    return scalar
