"""Multigrid for hp spaces: cell blocks, the continuous space within, and its vertices."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dgapost.contact import matrices as contact
from dgapost.methods import multigrid, schwarz
from dgapost.methods.cycle import DAMPING
from dgapost.methods.hp.panels import PanelMatrix
from dgapost.methods.hp.spaces import Continuous
from dgapost.methods.hp.tensors import Blocks
from dgapost.methods.metric import Metric
from dgapost.methods.system import Hierarchy, Multigrid, System, factorisation
from dgapost.parallel import total

DIRECT_LIMIT = {1: np.inf, 2: 200_000, 3: 20_000}
"""By dimension, the most unknowns of a continuous space that are factorised. Most of them lie
within the cells, and cause no fill."""


_FLAT_LIMIT = 200_000
"""The same on flat cells, whose cycle factorises most of the matrix anyway, box by box."""


def is_small(space: Continuous, *, flat: bool = False) -> bool:
    """Tell whether a factorisation is the quicker solver. Collective."""
    limit = max(DIRECT_LIMIT[space.level.cell.dim], _FLAT_LIMIT if flat else 0)
    return total(space.level.comm, space.owned) <= limit


def _vertex_level(system: System, space: Continuous, matrix: Any) -> Hierarchy:
    """Return the level of the vertices, unless none is free."""
    rows = space.vertex_rows
    first = matrix.getOwnershipRange()[0]
    vertices = system.keep(PETSc.IS().createGeneral(first + rows, comm=system.comm))
    coarse = system.keep(matrix.createSubMatrix(vertices, vertices))
    if coarse.getSize()[0] == 0:
        return []
    if space.width > 1:
        coarse.setBlockSize(space.width)
    columns = np.full((space.owned, 1), -1)
    columns[rows, 0] = np.arange(*coarse.getOwnershipRange())
    injection = system.from_rows(columns, np.ones(columns.shape), len(rows))
    return [(injection, coarse)]


def continuous(system: System, space: Continuous, matrix: Any) -> Multigrid:
    """Return multigrid for a matrix of the space. Its coarse level is that of the vertices."""
    if not (below := _vertex_level(system, space, matrix)):
        return {"pc_type": "sor"}, lambda _: None
    return multigrid.continuous(system, matrix, below, contact.weak_entries(space.level))


def sturdy(system: System, space: Continuous, metric: Metric) -> Multigrid:
    """Return the cycle for flat cells, for the system's matrix."""
    if not (below := _vertex_level(system, space, system.matrix)):
        return {"pc_type": "sor"}, lambda _: None
    numbers = space.numbers[: space.level.layout.owned]
    # A function that is not free is named as another one of its cell, or else as the first of all.
    spare = np.maximum(numbers.max(axis=1, keepdims=True), 0)
    return schwarz.cycle(
        system, metric, system.matrix, np.where(numbers < 0, spare, numbers), below
    )


class _Cycle:
    """Sweeps over the cells, corrects in the continuous space, and sweeps back."""

    def __init__(
        self, system: System, matrix: PanelMatrix, space: Continuous, order: np.ndarray
    ) -> None:
        self._matrix = matrix
        self._space = space
        self._order = order
        rim = (space.level.coupled >= len(order)).any(axis=1)
        self._inverses = matrix.inverses(np.where(rim, DAMPING, 1))
        self.coarse = system.keep(PETSc.KSP().create(system.comm))
        self._load = system.keep(PETSc.Vec().createMPI((space.owned, None), comm=system.comm))
        self._correction = system.keep(self._load.duplicate())

    def _sweep(self, b: np.ndarray, backward: bool) -> None:
        self._matrix.run("sweep_panels", *self._inverses, self._order, backward, b, self._matrix.x)

    def apply(self, _: Any, load: Any, result: Any) -> None:
        """Set ``result`` to an approximate solution for ``load``."""
        matrix = self._matrix
        used = self._matrix.used
        b = np.zeros(used.shape)
        b[used] = load.array_r
        matrix.x[:] = 0
        self._sweep(b, False)
        self._load.array[:] = self._space.restricted(b - matrix.product())
        self.coarse.solve(self._load, self._correction)
        matrix.x[: len(used)] += self._space.expanded(self._correction.array_r)
        self._sweep(b, True)
        result.array[:] = matrix.x[: len(used)][used]


def broken(
    system: System, matrix: PanelMatrix, parts: Iterable[Blocks], order: np.ndarray
) -> Multigrid:
    """Return a cycle whose coarse solver has the prefix ``coarse_``.

    Args:
        system: Keeps its objects.
        matrix: That of the broken space.
        parts: Its parts but for those on interior facets, which continuous functions do not feel.
        order: The owned cells, as a sweep takes them.
    """
    fine = matrix.space
    fixed = np.zeros(0, int)
    space = Continuous(fine.level, fine.top, fine.degrees, fixed, within=True, width=fine.width)
    coarse = space.matrix(system, parts)
    cycle = _Cycle(system, matrix, space, order)
    options = factorisation(system.symmetric)
    attach_coarse = None
    if not is_small(space):
        options, attach_coarse = continuous(system, space, coarse)

    def attach(pc: Any) -> None:
        pc.setType("python")
        pc.setPythonContext(cycle)
        cycle.coarse.setType("preonly")
        cycle.coarse.setOptionsPrefix(pc.getOptionsPrefix() + "coarse_")
        cycle.coarse.setOperators(coarse)
        if attach_coarse is not None:
            attach_coarse(cycle.coarse.getPC())
        cycle.coarse.setFromOptions()

    return {f"coarse_{key}": value for key, value in options.items()}, attach
