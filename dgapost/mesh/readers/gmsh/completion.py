"""Give inner nodes to the incomplete elements that would pass for complete ones of a lower order.

The record of a mesh tells an element's order by its number of nodes. But a triangle of order 5 with
nodes on its edges alone has 15, as a complete one of order 4 has.
"""

import numpy as np

from dgapost.mesh.record import FACES, SHAPES, Block, MeshFile


def _triangle_weights(order: int) -> np.ndarray:
    """Return the inner nodes as combinations of the others: (inner node, given node).

    An edge from a to b moves a point by l_a l_b q(l_b - l_a), in barycentric coordinates. That has
    the element's order, and vanishes on the other edges.
    """
    inner = [(i, j, order - i - j) for i in range(1, order) for j in range(1, order - i)]
    hats = np.array(inner) / order
    steps = np.arange(1, order) / order
    weights = np.hstack([hats, np.zeros((len(hats), 3 * len(steps)))])
    on_edge = (steps * (1 - steps))[:, None] * np.vander(2 * steps - 1)
    for edge, (a, b) in enumerate(FACES["triangle"]):
        within = hats[:, [a]] * hats[:, [b]] * np.vander(hats[:, b] - hats[:, a], len(steps))
        shares = within @ np.linalg.inv(on_edge)
        first = 3 + edge * len(steps)
        weights[:, first : first + len(steps)] = shares
        weights[:, a] -= shares @ (1 - steps)
        weights[:, b] -= shares @ steps
    return weights


def _quadrilateral_weights(order: int) -> np.ndarray:
    """Do so from the corners alone: of a quadrilateral only the sides are looked at."""
    s, t = (np.indices((order - 1, order - 1)).reshape(2, -1) + 1) / order
    hats = np.column_stack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t])
    return np.hstack([hats, np.zeros((len(hats), 4 * (order - 1)))])


def complete(mesh: MeshFile, block: Block) -> None:
    """Add the inner nodes of a block of incomplete triangles or quadrilaterals to a mesh."""
    order = block.nodes.shape[1] // SHAPES[block.shape][1]
    weights = (_triangle_weights if block.shape == "triangle" else _quadrilateral_weights)(order)
    given = mesh.points[block.nodes]
    with np.errstate(all="ignore"):  # Coordinates that are not finite are refused later.
        points = (given[:, :1] + weights @ (given - given[:, :1])).reshape(-1, given.shape[2])
    added = len(mesh.points) + np.arange(len(points)).reshape(len(given), len(weights))
    block.nodes = np.hstack([block.nodes, added])
    mesh.points = np.vstack([mesh.points, points])
    for name, values in mesh.arrays.items():
        missing = np.full((len(points), *values.shape[1:]), np.nan)
        mesh.arrays[name] = np.concatenate([values, missing])
