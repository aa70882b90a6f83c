"""The discontinuous space of a mesh with hanging nodes, within that of its matching submesh."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dgapost.calculus.points import pull_back
from dgapost.calculus.program import scalar_element
from dgapost.calculus.rules import Rule
from dgapost.methods.system import System
from dgapost.parallel import offsets
from dgapost.problem.model import Level


def _blocks(level: Level, element: Any) -> np.ndarray:
    """Return the coarse cell's basis at the nodes of each owned cell: (cell, node, dof)."""
    layout = level.layout
    nodes = element.basix_element.points
    hats = Rule(nodes).table(scalar_element(level.cell.coordinate_element))[0]
    x = hats @ layout.corners[: layout.owned]
    return Rule(pull_back(level.cell, layout.coarse_corners[layout.coarse], x)).table(element)


def restricted(level: Level, element: Any, system: System) -> Callable[[np.ndarray], np.ndarray]:
    """Turn the system into P^T A P. Return the map from its unknowns to (owned cell, dof)."""
    layout = level.layout
    size = element.dim
    blocks = _blocks(level, element)
    count = len(layout.coarse_corners)
    columns = (offsets(level.comm, count)[level.comm.rank] + layout.coarse)[:, None, None] * size
    columns = np.broadcast_to(columns + np.arange(size), blocks.shape).reshape(-1, size)
    system.fill().setBlockSize(1)
    embedding = system.from_rows(columns, blocks.reshape(-1, size), count * size)
    load = system.keep(embedding.createVecRight())
    embedding.multTranspose(system.vector(system.load), load)
    system.matrix = system.keep(system.fill().PtAP(embedding))
    system.load = load.array_r.copy()
    return lambda unknowns: (blocks @ unknowns.reshape(-1, size, 1)[layout.coarse])[..., 0]
