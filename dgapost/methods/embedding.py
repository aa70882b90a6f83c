"""The discontinuous space of a mesh with hanging nodes, within that of its matching submesh."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from dgapost.calculus.points import pull_back
from dgapost.calculus.program import scalar_element
from dgapost.calculus.rules import Rule
from dgapost.methods.system import System, from_rows
from dgapost.parallel import offsets
from dgapost.problem.model import Level


def _blocks(level: Level, element: Any) -> np.ndarray:
    """Return the coarse cell's basis at the nodes of each owned cell: (cell, node, dof)."""
    layout, nodes = level.layout, element.basix_element.points
    hats = Rule(nodes).table(scalar_element(level.cell.coordinate_element))[0]
    x = hats @ layout.corners[: layout.owned]
    return Rule(pull_back(level.cell, layout.coarse_corners[layout.coarse], x)).table(element)


@contextlib.contextmanager
def restricted(
    level: Level, element: Any, fine: System, values: np.ndarray
) -> Iterator[tuple[System, np.ndarray]]:
    """Yield the system P^T A P and its unknowns. Afterwards ``values`` holds P times those."""
    layout, size = level.layout, element.dim
    if not layout.hanging:
        yield fine, values
        return
    blocks, count = _blocks(level, element), len(layout.coarse_corners)
    dofs = level.space(element).dofmap.list[: layout.owned]
    columns = (offsets(level.comm, count)[level.comm.rank] + layout.coarse)[:, None, None] * size
    order = np.argsort(dofs.ravel())
    columns = np.broadcast_to(columns + np.arange(size), blocks.shape).reshape(-1, size)
    with contextlib.ExitStack() as cleanup:
        embedding = from_rows(
            level.comm, columns[order], blocks.reshape(-1, size)[order], count * size
        )
        matrix, load = fine.matrix.PtAP(embedding), embedding.createVecRight()
        for item in embedding, matrix, load:
            cleanup.callback(item.destroy)
        embedding.multTranspose(fine.load, load)
        unknowns = np.zeros(count * size)
        yield System(level.comm, matrix, load), unknowns
    values[dofs] = (blocks @ unknowns.reshape(-1, size, 1)[layout.coarse])[..., 0]
