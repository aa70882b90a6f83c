"""Assemble and solve a problem in a continuous space."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from dgapost.calculus.frame import node_sums
from dgapost.calculus.kernel import BOUNDARY, CELLS
from dgapost.contact import matrices as contact
from dgapost.methods import hierarchy, multigrid, schwarz, solvers
from dgapost.methods.facet_terms import FacetTerms
from dgapost.methods.metric import Metric
from dgapost.methods.scheme import Scheme
from dgapost.methods.system import Hierarchy, Multigrid, System, numbering
from dgapost.problem.model import Level


def set_operator(
    system: System,
    metric: Metric,
    level: Level,
    element: Any,
    tensors: np.ndarray,
    held: np.ndarray,
) -> None:
    """Give a system the sum of the cells' matrices, and its preconditioners. Collective."""
    space = level.space(element)
    if level.floating is not None:
        level.floating.pin(tensors)

    def levels(system: System) -> Hierarchy:
        if element.degree == 1:
            return []
        return hierarchy.linear_level(system, level, element, tensors, held)

    def cheap(system: System) -> Multigrid:
        coarse = contact.Locked(level).coarse
        if coarse is level:
            below = levels(system)
        else:
            dofs, _, owned = numbering(space, len(tensors))
            same = element.degree, np.eye(element.dim), (dofs, owned)
            below = hierarchy.continuous_levels(system, coarse, *same, tensors, held)
        return multigrid.continuous(system, system.matrix, below, contact.weak_entries(level))

    def sturdy(system: System) -> Multigrid:
        dofs, numbers, owned = numbering(space, len(tensors))
        below = levels(system)
        if not below:
            points = space.tabulate_dof_coordinates()[:owned, : system.dim]
            free = node_sums(space, dofs, held)[:owned] == 0
            below = schwarz.grid_level(system, metric, points, free)
        return schwarz.cycle(system, metric, system.matrix, numbers, below)

    system.matrix = hierarchy.continuous_matrix(system, level, element, tensors, held)
    system.multigrid = cheap
    if system.width == 1:
        system.sturdy = sturdy
        system.flat = metric.flat


def solve(
    scheme: Scheme,
    level: Level,
    forms: tuple[Callable[[], ufl.Form], Callable[[], ufl.Form]],
    function: Any,
    fixed: np.ndarray,
    request: solvers.Request,
    *,
    symmetric: bool = True,
    on_facets: FacetTerms | None = None,
) -> tuple[np.ndarray, solvers.Report]:
    """Fill in a function, which keeps its ``fixed`` unknowns. Also return this rank's load.

    ``forms`` builds the bilinear and the linear form. ``request.guess`` is (owned cell, dof).
    If the bilinear form has terms on interior facets, ``on_facets`` must hold them.
    """
    space = function.function_space
    x = function.x.array
    element = space.ufl_element()
    given = x[fixed]
    dofs, _, owned = numbering(space, level.layout.owned)
    tensors = level.assemble((element, "bilinear"), forms[0], (CELLS, BOUNDARY))
    loads = level.assemble((element, "linear"), forms[1])
    for values in tensors, loads:
        scheme.require_finite(level, values)
    flags = np.zeros(len(x), bool)
    flags[fixed] = True
    held = flags[dofs]
    cells = np.flatnonzero(held.any(axis=1))
    loads[cells] -= np.einsum("cij,cj->ci", tensors[cells], (x * flags)[dofs[cells]])
    if on_facets is not None:
        scheme.require_finite(level, on_facets.blocks)
        loads -= on_facets.times(x * flags)
    loads[held] = 0
    load = node_sums(space, dofs, loads)
    contact.lift(load, level, element, x, flags)
    guess = None
    if request.guess is not None:
        x[dofs] = request.guess
        guess = (x * ~flags)[:owned]
    with System(level.comm, level.cell.dim, symmetric) as system:
        set_operator(system, Metric(level, scheme.model), level, element, tensors, held)
        if on_facets is not None:
            on_facets.add(system, flags)
        system.load = load[:owned]
        x[:owned], report = solvers.solve(system, request.starting(guess))
    x[fixed] = given
    function.x.scatter_forward()
    return system.load, report
