"""Assemble and solve in a discontinuous space, whose matrix has one block row for each cell."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dgapost.calculus.kernel import BOUNDARY, CELLS, INTERIOR
from dgapost.methods import hierarchy, solvers
from dgapost.methods.embedding import restricted
from dgapost.methods.scheme import Scheme
from dgapost.methods.system import Hierarchy, System
from dgapost.native import library
from dgapost.parallel import anywhere, offsets
from dgapost.problem.model import Level

DIFFUSIVE = 2.0
"""The largest |b| h / K at which a cell takes part in the continuous coarse spaces."""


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


def block_rows(
    level: Level, key: Hashable, build: Callable[[], ufl.Form]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the blocks (owned cell, slot, row, column), and the part without ``dS``."""
    own = level.assemble(key, build, (CELLS, BOUNDARY))
    blocks = np.zeros((len(own), 1 + len(level.cell.facets), *own.shape[1:]))
    blocks[:, 0] = own
    level.assemble(key, build, (INTERIOR,), blocks)
    return blocks, own


def _downwind(scheme: Scheme, level: Level) -> np.ndarray:
    """Order the owned cells along the flow, in which an incomplete factorisation is near exact."""
    layout, program = level.layout, scheme.model.program("flow", scheme.data.normal_velocity)
    upstream = np.where(layout.neighbours < layout.owned, layout.neighbours, -1)
    for facet in range(upstream.shape[1]):
        flow = np.concatenate([p.run(program)[0][0] for p in level.on_facet(0, facet)])
        upstream[flow >= 0, facet] = -1
    stack, order = np.empty((2, layout.owned), np.int64)
    seen = np.zeros(layout.owned, np.uint8)
    library.call("order_downwind", *upstream.shape, upstream, seen, stack, order)
    return order


class _Blocks:
    """The matrices of one solve, with the cells in the order of their rows."""

    def __init__(self, scheme: Scheme, level: Level, forms: Forms) -> None:
        self.scheme, self.level, self.forms = scheme, level, forms
        layout, self.tensors = level.layout, np.zeros(0)
        self.order: Any = slice(None)
        self.position = level.owned.copy()
        if scheme.data.velocity is not None and not layout.hanging:
            self.order = _downwind(scheme, level)
            self.position[self.order] = level.owned
        numbers = layout.with_ghosts(
            offsets(level.comm, layout.owned)[level.comm.rank] + self.position
        )
        across = np.where(layout.neighbours == level.owned[:, None], -1, numbers[layout.neighbours])
        self.columns = np.column_stack([numbers[: layout.owned], across])[self.order]

    def matrix(self, system: System, key: str, build: Callable[[], ufl.Form]) -> Any:
        blocks, self.tensors = block_rows(self.level, key, build)
        self.scheme.require_finite(self.level, blocks)
        return system.from_rows(self.columns, blocks[self.order], len(blocks))

    def norm(self, system: System) -> Any:
        assert self.forms.norm is not None
        return self.matrix(system, "norm", self.forms.norm)

    def hierarchy(self, system: System) -> Hierarchy:
        level, degree, size = self.level, self.scheme.method.degree, len(self.forms.table)
        flowing = level.speed * level.layout.diameter > DIFFUSIVE * level.spectrum.smallest
        flowing, held = flowing[: level.layout.owned], None
        if not self.scheme.data.diffusive or not anywhere(level.comm, ~flowing):
            return []
        if anywhere(level.comm, flowing):
            held = hierarchy.closure(level, degree, flowing)
        rows = size * self.position[:, None] + np.arange(size)
        return hierarchy.continuous_levels(
            system, level, degree, self.forms.table, (rows, rows.size), self.tensors, held
        )


def solve(
    scheme: Scheme, level: Level, forms: Forms, request: solvers.Request
) -> tuple[np.ndarray, solvers.Report]:
    """Return the unknowns as (owned cell, dof). ``request.guess`` has the same shape."""
    blocks, size = _Blocks(scheme, level, forms), len(forms.table)
    with System(level.comm, level.cell.dim, forms.symmetric) as system:
        system.matrix = blocks.matrix(system, "bilinear", forms.bilinear)
        load = level.assemble("linear", forms.linear)
        scheme.require_finite(level, load)
        system.load = load[blocks.order].ravel()
        if level.layout.hanging:
            expand = restricted(level, scheme.u.ufl_element(), system)
            unknowns, report = solvers.solve(system, request.starting(None))
            return expand(unknowns), report
        system.hierarchy, system.norm = blocks.hierarchy, forms.norm and blocks.norm
        guess = None if request.guess is None else request.guess[blocks.order].ravel()
        unknowns, report = solvers.solve(system, request.starting(guess))
    return unknowns.reshape(-1, size).take(blocks.position, axis=0), report
