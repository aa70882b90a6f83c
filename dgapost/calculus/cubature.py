"""Adaptive integration over cells, for integrands with singularities and unresolved layers.

A cell is the image of a cube, whose faces cover all of the cell's boundary. Boxes in the cube are
halved along each axis on which a Gauss and a Lobatto rule disagree. The Lobatto points lie on the
box's faces, so they see a layer that falls between all Gauss points, and halving along one axis
resolves it in a number of steps that grows only with the logarithm of its width.
A feature that lies between all points is found only if the cell is given in ``Parts``.
"""

import functools
from dataclasses import dataclass

import basix
import numpy as np

from dgapost.calculus.frame import Frame, batches
from dgapost.calculus.program import Program
from dgapost.calculus.rules import Rule, simplex_rule
from dgapost.parallel import total

_INSET = 1e-13
"""Points keep this far from the cube's faces, on which a singularity may have no value."""

_NARROWEST = 2.0**-40
"""A box is not halved below this width, which is about ten times that inset."""

_SPARE_DEGREES = 8
"""For a polynomial up to so far above the given degree, one exact rule is cheaper than boxes."""

_SPARE_POINTS = 2
"""The points on each axis beyond those that the degree needs, since a collapse raises it."""

_BOXES_EACH = 100
_SPARE_BOXES = 100_000
"""The budget: so many new boxes for each cell, and so many more."""

_NEARLY_WORST = 0.3
"""An axis is halved only if it has this share of the worst one's error. So a layer gets slabs."""


@dataclass(frozen=True)
class Parts:
    """Simplices that tile some owned cells.

    Attributes:
        cells: The cell of each.
        corners: In its reference coordinates: (part, corner, axis).
        share: Its share of the reference cell.
    """

    cells: np.ndarray
    corners: np.ndarray
    share: np.ndarray

    def __getitem__(self, rows: np.ndarray | slice) -> "Parts":
        return Parts(self.cells[rows], self.corners[rows], self.share[rows])


@functools.cache
def _cube_rules(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points, and the weights of Gauss's rule and of one with Lobatto's on each axis."""
    gauss, lobatto = (
        basix.make_quadrature(basix.CellType.interval, 2 * count - 1, kind)
        for kind in (basix.QuadratureType.gauss_jacobi, basix.QuadratureType.gll)
    )
    points = []
    weights = []
    for special in range(-1, dim):
        axes = [lobatto if axis == special else gauss for axis in range(dim)]
        grid = np.meshgrid(*(axis[0].ravel() for axis in axes), indexing="ij")
        points.append(np.stack(grid, axis=-1).reshape(-1, dim))
        column = functools.reduce(np.multiply.outer, (axis[1] for axis in axes)).ravel()
        weights.append(np.outer(np.arange(-1, dim) == special, column))
    return np.vstack(points), np.hstack(weights)


def _collapse(simplex: bool, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map the cube onto the cell. Also return the density of the cell's share."""
    points = cube.copy()
    density = np.ones(cube.shape[:-1])
    left = np.ones(cube.shape[:-1])
    for axis in range(cube.shape[-1] if simplex else 0):
        points[..., axis] *= left
        density *= (axis + 1) * left
        left = left * (1 - cube[..., axis])
    return points, density


def _box_rule(
    frame: Frame, nodes: np.ndarray, boxes: np.ndarray, parts: Parts | None = None
) -> tuple[Rule, np.ndarray]:
    low = boxes[:, None, 0]
    width = boxes[:, None, 1]
    simplex = frame.cell.simplex or parts is not None
    points, density = _collapse(simplex, np.clip(low + width * nodes, _INSET, 1 - _INSET))
    if parts is not None:
        first = parts.corners[:, :1]
        points = first + points @ (parts.corners[:, 1:] - first)
        density *= parts.share[:, None]
    return Rule(points), (density * width.prod(axis=2)).T


def _apply(
    frame: Frame,
    program: Program,
    count: int,
    roots: np.ndarray | Parts,
    boxes: np.ndarray,
    whole: bool,
) -> np.ndarray:
    """Return Gauss's result on each box, then how far each axis's Lobatto rule is from it.

    ``roots`` has each box's cell, or its part of one.
    """
    cells = roots.cells if isinstance(roots, Parts) else roots
    nodes, weights = _cube_rules(frame.cell.dim, count)
    results = np.zeros((len(weights), len(cells)))
    gauss = np.count_nonzero(weights[0])
    if len(cells) == 0:
        return results
    rule, density = _box_rule(frame, nodes, boxes[:1])
    for rows in batches(len(cells), len(nodes)):
        if whole:
            points = frame.points(rule, cells[rows])
        else:
            parts = roots[rows] if isinstance(roots, Parts) else None
            rule, density = _box_rule(frame, nodes, boxes[rows], parts)
            points = frame.points(rule, cells[rows], np.arange(len(rule.points)))
        with np.errstate(all="ignore"):
            values = points.stretched(points.run(program)[0]) * points.measure
            # A singularity may sit on a Lobatto point. A failure elsewhere must show.
            np.nan_to_num(values[gauss:], copy=False, nan=0, posinf=0, neginf=0)
            results[0, rows] = weights[0] @ (values * density)
            # With the mean density, since the true one hides the faces that collapse.
            results[1:, rows] = np.abs((weights[1:] - weights[0]) @ values) * (weights[0] @ density)
    return results


def _halve(cells: np.ndarray, boxes: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    for axis in range(axes.shape[1]):
        rows = np.flatnonzero(axes[:, axis])
        boxes[rows, 1, axis] /= 2
        upper = boxes[rows]
        upper[:, 0, axis] += upper[:, 1, axis]
        cells = np.concatenate([cells, cells[rows]])
        axes = np.concatenate([axes, axes[rows]])
        boxes = np.concatenate([boxes, upper])
    return cells, boxes


def over_parts(frame: Frame, program: Program, degree: int, parts: Parts) -> np.ndarray:
    """Integrate over each owned cell's parts, by one rule of this degree on each."""
    barycentric, weights = simplex_rule(frame.cell.dim, degree)
    result = np.zeros(frame.layout.owned)
    for rows in batches(len(parts.cells), len(weights)) if len(parts.cells) else ():
        some = parts[rows]
        rule = Rule(barycentric @ some.corners, weights)
        points = frame.points(rule, some.cells, np.arange(len(some.cells)))
        values = np.nan_to_num(points.run(program)[0], nan=0, posinf=0)
        result += np.bincount(some.cells, points.integral(values) * some.share, len(result))
    return result


def integrate(
    frame: Frame,
    program: Program,
    degree: int,
    floor: float,
    tolerance: float = 1e-4,
    parts: Parts | None = None,
) -> tuple[np.ndarray, bool]:
    """Integrate a non-negative expression over each owned cell. Collective.

    Args:
        frame: Where to integrate.
        program: The expression.
        degree: The polynomial degree that needs no subdivision.
        floor: A size of the whole integral below which its digits do not matter.
        tolerance: The relative error allowed on each box.
        parts: If given, only these are integrated over, each as a cell otherwise is.

    Returns:
        The integrals, and whether the tolerance was met within a fixed amount of work.
    """
    if program.degree <= degree + _SPARE_DEGREES and parts is None:
        return frame.over_cells(program, degree + _SPARE_DEGREES)[0], True
    cells = frame.owned if parts is None else parts.cells
    count = frame.domain.num_cells
    rows = np.arange(len(cells))
    boxes = np.tile([[0.0], [1.0]], (len(rows), 1, frame.cell.dim))
    result = np.zeros(frame.layout.owned)
    budget: float = _SPARE_BOXES + _BOXES_EACH * count
    whole = parts is None
    points_per_axis = (degree + 1) // 2 + _SPARE_POINTS
    while True:
        roots = rows if parts is None else parts[rows]
        gauss, *others = _apply(frame, program, points_per_axis, roots, boxes, whole)
        share = (total(frame.comm, result.sum() + gauss.sum()) + floor) / count
        doubt = np.where(boxes[:, 1] > _NARROWEST, np.transpose(others), 0)
        worst = doubt.max(axis=1, keepdims=True)
        axes = (doubt > tolerance * (gauss[:, None] + share)) & (doubt > _NEARLY_WORST * worst)
        unsettled = axes.any(axis=1)
        waiting = total(frame.comm, 2.0 ** axes[unsettled].sum(axis=1))
        budget -= waiting
        if waiting == 0 or budget < 0:
            return result + np.bincount(cells[rows], gauss, len(result)), waiting == 0
        result += np.bincount(cells[rows[~unsettled]], gauss[~unsettled], len(result))
        rows, boxes = _halve(rows[unsettled], boxes[unsettled], axes[unsettled])
        whole = False
