"""Assemble and solve in a discontinuous space, whose matrix has one block row for each cell."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl

from dgapost.contact import matrices as contact
from dgapost.methods import hierarchy, multigrid, schwarz, solvers
from dgapost.methods.blocks import BlockMatrix
from dgapost.methods.cycle import Cycle
from dgapost.methods.embedding import restricted
from dgapost.methods.metric import Metric
from dgapost.methods.scheme import Scheme
from dgapost.methods.system import Hierarchy, Multigrid, System
from dgapost.native import library
from dgapost.parallel import anywhere
from dgapost.problem.model import Level

TRANSPORT = 2000.0
"""The |b| h / K above which sweeps along the flow need no help from a coarse space."""


@dataclass(frozen=True)
class Forms:
    """What a discontinuous scheme solves.

    Attributes:
        bilinear: Builds the bilinear form.
        linear: Builds the linear form.
        symmetric: Whether the bilinear form is.
        table: The continuous basis of the method's degree in the scheme's: (dof, continuous dof).
        norm: For an indefinite form, builds a definite one in whose norm it is stable.
    """

    bilinear: Callable[[], ufl.Form]
    linear: Callable[[], ufl.Form]
    symmetric: bool
    table: np.ndarray
    norm: Callable[[], ufl.Form] | None = None


def downwind(scheme: Scheme, level: Level) -> np.ndarray:
    """Order the owned cells along the flow, so that one sweep solves pure transport."""
    layout = level.layout
    program = scheme.model.program("flow", scheme.data.normal_velocity)
    upstream = np.where(layout.neighbours < layout.owned, layout.neighbours, -1)
    for facet in range(upstream.shape[1]):
        flow = np.concatenate([p.run(program)[0][0] for p in level.on_facet(0, facet)])
        upstream[flow >= 0, facet] = -1
    stack, order = np.empty((2, layout.owned), np.int64)
    seen = np.zeros(layout.owned, np.uint8)
    library.call("order_downwind", *upstream.shape, upstream, seen, stack, order)
    return order


def _levels(
    scheme: Scheme, level: Level, forms: Forms, matrix: BlockMatrix, system: System
) -> Hierarchy:
    rows = np.arange(len(matrix.owned)).reshape(-1, matrix.size)
    degree = scheme.method.degree
    return hierarchy.continuous_levels(
        system, level, degree, forms.table, (rows, rows.size), matrix.tensors, None
    )


def _sturdy(
    scheme: Scheme, level: Level, forms: Forms, matrix: BlockMatrix, system: System
) -> Multigrid:
    entries = system.fill()
    entries.setBlockSize(1)
    numbers = np.arange(*entries.getOwnershipRange()).reshape(-1, matrix.size)
    levels = _levels(scheme, level, forms, matrix, system)
    return schwarz.cycle(system, Metric(level, scheme.model), entries, numbers, levels)


def _multigrid(
    scheme: Scheme, level: Level, forms: Forms, matrix: BlockMatrix, system: System
) -> Multigrid:
    if forms.norm is not None:
        matrix = BlockMatrix(level, "norm", forms.norm)
    flowing = level.speed * level.layout.diameter >= TRANSPORT * level.spectrum.smallest
    flowing = flowing[: level.layout.owned]
    locked = contact.Locked(level)
    coarse = locked.coarse
    levels = (
        _levels(scheme, coarse, forms, matrix, system) if anywhere(level.comm, ~flowing) else []
    )
    order = level.owned if scheme.data.velocity is None else downwind(scheme, level)
    cycle = Cycle(system, matrix, order, flowing, levels[0][0] if levels else None)
    cycle.beside = locked.solver(system, matrix)
    return multigrid.discontinuous(system, cycle, levels, contact.weak_entries(coarse))


def block_matrix(scheme: Scheme, level: Level, key: str, forms: Forms) -> BlockMatrix:
    """Assemble the bilinear form, with the contacts' term. Collective."""
    matrix = BlockMatrix(level, key, forms.bilinear)
    contact.add_blocks(matrix, level, scheme.u.ufl_element())
    scheme.require_finite(level, matrix.blocks[:, 0])
    return matrix


def set_operator(
    system: System, scheme: Scheme, level: Level, forms: Forms, matrix: BlockMatrix
) -> None:
    """Give a system its matrix and, on a matching mesh, its preconditioners. Collective."""
    system.matrix = matrix.shell(system)
    system.entries = matrix.entries
    if level.layout.hanging:
        return
    system.multigrid = functools.partial(_multigrid, scheme, level, forms, matrix)
    # On flat cells an indefinite form is far from its norm, and no cycle for that helps.
    if scheme.data.diffusive and forms.norm is None and system.width == 1:
        system.sturdy = functools.partial(_sturdy, scheme, level, forms, matrix)
    if scheme.data.velocity is None:  # Sweeps along a strong flow cope with flat cells.
        system.flat = Metric(level, scheme.model).flat


def solve(
    scheme: Scheme, level: Level, forms: Forms, request: solvers.Request
) -> tuple[np.ndarray, solvers.Report]:
    """Return the unknowns as (owned cell, dof). ``request.guess`` has the same shape."""
    load = level.assemble("linear", forms.linear)
    scheme.require_finite(level, load)
    if not level.layout.hanging and (again := solvers.solve_again(load.ravel(), request)):
        return again[0].reshape(load.shape), again[1]
    matrix = block_matrix(scheme, level, "bilinear", forms)
    with System(level.comm, level.cell.dim, forms.symmetric, definite=not forms.norm) as system:
        set_operator(system, scheme, level, forms, matrix)
        system.load = load.ravel()
        if level.layout.hanging:
            expand = restricted(level, scheme.u.ufl_element(), system)
            unknowns, report = solvers.solve(system, request.starting(None))
            return expand(unknowns), report
        guess = None if request.guess is None else request.guess.ravel()
        unknowns, report = solvers.solve(system, request.starting(guess))
    return unknowns.reshape(load.shape), report
