"""The continuous spaces within a discrete space, as the coarse levels of multigrid.

The terms on interior facets vanish for continuous functions, so each coarse matrix is a sum of
the cells' own matrices and of the contacts', and needs no sparse product.
"""

from typing import Any

import numpy as np

from dgapost.calculus.rules import Rule
from dgapost.contact import matrices as contact
from dgapost.methods.system import Hierarchy, System, numbering
from dgapost.problem.model import Level

_ZERO = 1e-12
"""A basis function whose value at a node is below this vanishes there but for round-off."""


def nodal_table(coarse: Any, fine: Any) -> np.ndarray:
    """Return one element's basis at the nodes of another: (node, dof)."""
    return Rule(fine.basix_element.points).table(coarse)[0]


def mapped_dofs(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply a matrix to the dofs of values (cell, dof, *shape)."""
    return np.moveaxis(np.tensordot(values, table, (1, 1)), -1, 1)


def _upwinded(tensors: np.ndarray) -> np.ndarray:
    """Add half of the diffusion that would keep convection from making entries positive.

    Continuous elements oscillate in a strong flow. Without this the coarse levels do harm there.
    """
    other = tensors.swapaxes(1, 2)
    added = np.clip(np.maximum(tensors, other), 0, np.abs(tensors - other)) / 2
    return tensors - added + added.sum(axis=2, keepdims=True) * np.eye(tensors.shape[1])


def continuous_matrix(
    system: System, level: Level, element: Any, tensors: np.ndarray, held: np.ndarray | None
) -> Any:
    """Return the sum of the cells' matrices and the contacts', without ``held``. Collective."""
    matrix = system.from_cells(level.space(element), tensors, held)
    contact.add_continuous(matrix, system, level, element, held)
    return matrix


def continuous_levels(
    system: System,
    level: Level,
    degree: int,
    table: np.ndarray,
    fine: tuple[np.ndarray, int],
    tensors: np.ndarray,
    held: np.ndarray | None,
) -> Hierarchy:
    """Return the continuous space of a degree and, below it, that of degree 1. Collective.

    Args:
        system: Keeps the matrices.
        level: The mesh.
        degree: The degree.
        table: The basis of that degree in the finer one, for one entry of u: (fine dof, dof).
        fine: The finer space's local row of each (owned cell, fine dof), and the count owned here.
        tensors: The cells' matrices in the finer space.
        held: Flags for the (owned cell, dof) that the space leaves out, or None.
    """
    element = level.symbols.continuous(degree)
    cells = len(tensors)
    rows, count = fine
    _, numbers, owned = numbering(level.space(element), cells, system.width)
    table = np.kron(table, np.eye(system.width))
    size = table.shape[1]
    if table.shape != (size, size) or not np.allclose(table, np.eye(size)):
        tensors = tensors.reshape(cells, len(table) ** 2) @ np.kron(table, table)
        tensors = tensors.reshape(cells, size, size)
    tensors = tensors if system.symmetric else _upwinded(tensors)
    # Each row of the interpolation comes from any one cell that has its node.
    source = np.empty(rows.max(initial=-1) + 1, np.int64)
    source[rows.ravel()] = np.arange(rows.size)
    cell, node = np.divmod(source[:count], len(table))
    used = np.abs(table) > _ZERO
    slots = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]
    entries = np.take_along_axis(table * used, slots, axis=1).take(node, axis=0)
    free = numbers if held is None else np.where(held, -1, numbers)
    columns = free.take(size * cell[:, None] + slots.take(node, axis=0))
    levels = [
        (
            system.from_rows(np.where(entries != 0, columns, -1), entries, owned),
            continuous_matrix(system, level, element, tensors, held),
        )
    ]
    if degree == 1:
        return levels
    return levels + linear_level(system, level, element, tensors, held)


def linear_level(
    system: System, level: Level, element: Any, tensors: np.ndarray, held: np.ndarray | None
) -> Hierarchy:
    """Return the space of degree 1 within a continuous one. Collective."""
    dofs, _, owned = numbering(level.space(element), len(tensors), system.width)
    table = nodal_table(level.symbols.continuous(1), element)
    held = None if held is None else held[:, : system.width * table.shape[1]]
    return continuous_levels(system, level, 1, table, (dofs, owned), tensors, held)
