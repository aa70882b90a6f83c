"""Assemble and solve in a space whose degree differs from cell to cell."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dgapost.calculus import modes
from dgapost.methods import joints, solvers
from dgapost.methods.scheme import Scheme
from dgapost.methods.system import Multigrid, System
from dgapost.methods.variable.spaces import Broken
from dgapost.methods.variable.tensors import Blocks, Form
from dgapost.parallel import anywhere, total
from dgapost.problem.model import Level

DIRECT_LIMIT = {1: np.inf, 2: 100_000, 3: 10_000}
"""By dimension, the most unknowns that are factorised. High degrees suit a factorisation."""


@dataclass(frozen=True)
class Equations:
    """What a scheme solves on one level.

    Attributes:
        space: The unknowns.
        bilinear: The bilinear form, without the contacts.
        linear: The linear form.
        symmetric: Whether the bilinear form is.
        multigrid: Builds the preconditioner.
        given: The part of the solution that Dirichlet data fix, (local cell, mode), if any.
    """

    space: Broken
    bilinear: Form
    linear: Form
    symmetric: bool
    multigrid: Callable[[System], Multigrid] | None
    given: np.ndarray | None = None


def degrees_of(scheme: Scheme, level: Level) -> np.ndarray:
    """Return a scheme's degree on each local cell."""
    assert level.cut_off is not None
    return scheme.degree - level.cut_off


def _parts(level: Level, equations: Equations) -> Iterator[Blocks]:
    """Yield those of the whole matrix. The mean on an anchor is held at 0."""
    space = equations.space
    loose = np.zeros(0, int) if level.floating is None else level.floating.anchors
    for blocks in equations.bilinear.blocks(level, space.degrees):
        if len(loose):
            anchors = np.isin(blocks.rows, loose)
            blocks.tensors[anchors, 0, 0] += blocks.tensors[anchors, 1, 1]
            loose = np.setdiff1d(loose, blocks.rows)
        yield blocks
    if level.joints is not None:
        element = level.symbols.element(space.top, orthogonal=True)
        cells, tensors = level.joints.cells, joints.cell_blocks(level, element)
        if len(cells):
            yield Blocks(cells, cells, tensors[0])
            yield Blocks(cells, level.coupled[cells, level.joints.facets], tensors[1])


def _load(level: Level, equations: Equations) -> np.ndarray:
    moments, given = equations.linear.vector(level, equations.space.degrees), equations.given
    for blocks in () if given is None else _parts(level, equations):
        assert given is not None
        _, height, width = blocks.tensors.shape
        products = blocks.tensors @ given[blocks.columns, :width, None]
        np.subtract.at(moments[:, :height], blocks.rows, products[..., 0])
    return equations.space.restricted(moments)


def solve(
    scheme: Scheme, level: Level, equations: Equations, request: solvers.Request
) -> tuple[np.ndarray, solvers.Report]:
    """Return the nodal values of ``scheme.u``: (owned cell, dof). Collective."""
    space, load = equations.space, _load(level, equations)
    scheme.require_finite(level, load)
    if not anywhere(level.comm, space.owned > 0):
        found = load, solvers.Report({})
    elif (again := solvers.solve_again(load, request)) is not None:
        found = again
    else:
        with System(level.comm, level.cell.dim, equations.symmetric, load=load) as system:
            system.matrix = space.matrix(system, _parts(level, equations))
            scheme.require_finite(level, system.keep(system.matrix.getDiagonal()).array_r)
            system.multigrid = equations.multigrid
            small = total(level.comm, space.owned) <= DIRECT_LIMIT[level.cell.dim]
            direct = request.direct or small
            found = solvers.solve(system, replace(request, guess=None, direct=direct))
    values = space.expanded(found[0])
    if equations.given is not None:
        values += equations.given[: len(values)]
    return values @ at_nodes(scheme).T, found[1]


def at_nodes(scheme: Scheme) -> np.ndarray:
    """Return the modes at the nodes of ``scheme.u``: (node, mode)."""
    nodes, cell = scheme.u.ufl_element().basix_element.points, scheme.symbols.cell
    return scheme.symbols.once("modes", lambda: modes.tabulate(cell.name, scheme.degree, nodes)[0])
