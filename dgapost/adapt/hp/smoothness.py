"""Read from a level's functions how each cell's error would answer to a higher degree or a cut."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.adapt.hp.ridges import Signs, may_have_ridges, ridges
from dgapost.bounds.hypercircle import Potential
from dgapost.calculus import modes, rules
from dgapost.calculus.frame import node_sums
from dgapost.calculus.program import scalar_element
from dgapost.calculus.rules import Rule
from dgapost.mesh.reference import Reference
from dgapost.mesh.refining.layers import corners_of
from dgapost.methods.hp.solving import degrees_of
from dgapost.methods.scheme import Solution
from dgapost.parallel import anywhere, largest, total
from dgapost.problem.model import Level

SLOW = 0.33
"""The decay of the modes above which a cell may touch a singularity or a layer."""

DEEPEST = 20
"""The most halvings towards a point on one level."""

_BOUNDED_GRADIENT = 0.9
"""Where a half-size cell has less than this share of the energy by volume, the gradient is tame."""

_SPREAD = 0.4
"""How far from its centre to its corners an entity is sampled, clear of a singular vertex."""

_DEGREES = np.arange(9)


@dataclass(frozen=True)
class Smoothness:
    """What is expected of each owned cell.

    Attributes:
        decay: The factor by which one more degree lowers its error.
        halving: (cell, corner). At a *singular* vertex, the factor by which the squared error of a
            cell there falls when its size is halved. At any other it is 0.
        reach: The most halvings towards its singular vertices that are worth a try, or else the
            most layers towards its ridges.
        spectrum: (cell, degree). The energy of the modes that a degree lacks, up to a factor.
        thinning: (cell, entity), as ``corners_of`` numbers them. For an entity in a ridge, the
            factor by which the squared error at it falls when its width is halved. Otherwise 0.
    """

    decay: np.ndarray
    halving: np.ndarray
    reach: np.ndarray
    spectrum: np.ndarray
    thinning: np.ndarray

    def packed(self) -> np.ndarray:
        """Return one row for each cell."""
        return np.column_stack([self.decay, self.reach, self.spectrum, self.halving, self.thinning])

    @staticmethod
    def unpacked(rows: np.ndarray, corners: int) -> "Smoothness":
        """Undo ``packed``, for cells with so many corners."""
        spectrum, halving, thinning = np.hsplit(rows[:, 2:], np.cumsum([len(_DEGREES), corners]))
        if not thinning.shape[1]:  # An older checkpoint knows no ridges.
            thinning = np.zeros((len(rows), 2**corners))
        return Smoothness(rows[:, 0], halving, rows[:, 1], spectrum, thinning)


@functools.cache
def _slopes(cell: Reference, element: Any) -> np.ndarray:
    """Return the modes of the basis's gradients on an equilateral cell: (dof, axis, mode)."""
    degree = element.embedded_superdegree - 1
    rule = rules.cell_rule(cell, 2 * degree)
    table = modes.table(cell, degree, rule)[0, :, 0]
    slopes = np.array([rule.table(element, (axis,))[0] for axis in range(cell.dim)])
    root = np.linalg.cholesky(np.linalg.inv(np.eye(cell.dim) + 1))
    return np.einsum("ab,amd->dbm", root, (table.T * rule.weights) @ slopes)


@functools.cache
def _halves(cell: Reference, degree: int) -> np.ndarray:
    """Return the modes on the cell of half the size at each corner: (corner, mode, its mode)."""
    rule = rules.cell_rule(cell, 2 * degree)
    table = modes.table(cell, degree, rule)[0, :, 0]
    halves = Rule((rule.points[0] + cell.vertices[:, None]) / 2).points
    values = np.array([modes.tabulate(cell.name, degree, points)[0] for points in halves])
    return values.swapaxes(1, 2) @ (table * rule.weights[:, None]) / table[0, 0] ** 2


@functools.cache
def _within(cell: Reference, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the modes at points well inside the edges and the facets, and weights for means.

    These are (point, mode) and (point, entity).
    """
    members = corners_of(len(cell.vertices))
    points = []
    entities = []
    for entity, corners in enumerate(members):
        if 1 < corners.sum() <= cell.dim:
            centre = cell.vertices[corners].mean(axis=0)
            points += [centre, *(centre + _SPREAD * (cell.vertices[corners] - centre))]
            entities += [entity] * (1 + corners.sum())
    weights = np.eye(len(members))[entities]
    table = modes.tabulate(cell.name, degree, np.array(points))[0]
    return table, weights / np.maximum(weights.sum(axis=0), 1)


class ModeEnergies:
    """Sums of squares over the functions that a level's error depends on.

    Args:
        level: The mesh.
        telling: For each owned cell, the highest degree up to which they can be trusted.
        seeks_ridges: Whether the run may stretch its cells.
    """

    def __init__(self, level: Level, telling: np.ndarray, seeks_ridges: bool) -> None:
        self._seeks_ridges = seeks_ridges
        self._layout = level.layout
        self._telling = telling
        cells = level.layout.owned
        corners = len(level.cell.vertices)
        self._tails = np.zeros((2, cells))
        self._whole = np.zeros(cells)
        self._peaks, self._halves = np.zeros((2, cells, corners))
        self._spectrum = np.full((cells, len(_DEGREES)), 1e-300)
        self._high = np.full(cells, 1e-300)
        self._along = np.zeros((cells, 2**corners))
        self.empty = True

    def add(self, potential: Potential) -> None:
        """Take in a function, relative to the root of its errors' sum of squares. Collective."""
        values = potential.values[: self._layout.owned]
        element = scalar_element(potential.symbol.ufl_element())
        for entry in np.ndindex(potential.symbol.ufl_shape):
            self._add_scalar(element, values[:, :, *entry], potential.errors)

    def _add_scalar(self, element: Any, values: np.ndarray, errors: np.ndarray) -> None:
        layout = self._layout
        cell = layout.cell
        top = element.embedded_superdegree - 1
        gradient = np.tensordot(values - values[:, :1], _slopes(cell, element), 1)
        noise = 1e-26 * values[:, 0] ** 2 + 1e-22 * (gradient**2).sum(axis=(1, 2))
        gradient /= np.sqrt(total(layout.comm, errors**2) or 1)
        noise /= total(layout.comm, errors**2) or 1
        degrees = np.searchsorted(modes.counts(cell.dim), np.arange(gradient.shape[2]) + 1)
        last = np.minimum(self._telling - 1, top)[:, None]
        energies = (gradient**2).sum(axis=1)
        first = np.maximum(last - 2, 1)
        self._tails[0] += (energies * (degrees >= first)).sum(axis=1) + 1e4 * noise
        self._tails[1] += (energies * (degrees >= last)).sum(axis=1)
        lacked = energies @ (degrees[:, None] >= _DEGREES) + noise[:, None]
        self._spectrum += np.take_along_axis(lacked, np.minimum(_DEGREES, last), axis=1)
        self._steps = np.maximum(last - first, 1)[:, 0]
        is_high = degrees >= np.maximum(last - 1, 1)
        high = gradient * is_high[:, None]
        if self._seeks_ridges:
            table, weights = _within(cell, top)
            at_random = is_high @ table.T**2 / is_high.sum(axis=1, keepdims=True)
            self._along += ((high @ table.T) ** 2).sum(axis=1) / at_random @ weights
            self._high += (energies * is_high).sum(axis=1)
        self._peaks += ((high @ modes.tabulate(cell.name, top, cell.vertices)[0].T) ** 2).sum(1)
        self._whole += energies[:, 1:].sum(axis=1) + noise
        flat = gradient.reshape(-1, gradient.shape[2])
        for corner, matrix in enumerate(_halves(cell, top)):
            squares = ((flat @ matrix[:, 1:]) ** 2).sum(axis=1).reshape(-1, cell.dim)
            self._halves[:, corner] += squares.sum(axis=1) / 2**cell.dim
        self.empty = False

    def smoothness(
        self, solution: Solution, squares: np.ndarray, unproven: np.ndarray | None
    ) -> Smoothness:
        """Return the verdict. The cells at a vertex vote with their indicators. Collective."""
        layout = self._layout
        level = solution.level
        space = level.space(level.symbols.continuous(1))
        vertices = space.dofmap.list[: layout.owned]

        def at_vertices(values: np.ndarray) -> np.ndarray:
            return node_sums(space, vertices, np.broadcast_to(values, vertices.shape))[vertices]

        decay = (self._tails[1] / (self._tails[0] + 1e-300)) ** (0.5 / self._steps)
        peaked = self._peaks > 0.3 * self._peaks.max(axis=1, keepdims=True)
        thinning = np.zeros(self._along.shape)
        layers = np.zeros(layout.owned)
        if self._seeks_ridges:
            signs = Signs(squares, decay, self._along / self._high[:, None])
            thinning, layers = ridges(solution, signs)
        on_ridge = thinning[:, 1 << np.arange(vertices.shape[1])] > 0
        # A ridge explains the slow decay of its cells.
        is_slow = (decay > SLOW) & ~on_ridge.any(axis=1)
        votes = squares[:, None] * (peaked & is_slow[:, None])
        weight = at_vertices(votes)
        singular = weight > 0.51 * at_vertices(squares[:, None])
        shares = self._halves / (self._whole[:, None] + 1e-300)
        # The cell of half the size also has a gradient of half the length on the reference cell.
        halving = at_vertices(votes * shares) / np.where(singular, weight, np.inf)
        if anywhere(layout.comm, on_ridge):  # The modes of a ridge's layers fall slowly too.
            singular &= halving > _BOUNDED_GRADIENT * 2.0**-layout.cell.dim
        halving = np.where(singular, np.clip(halving, 2.0 ** -(2 + layout.cell.dim), 0.85), 0)

        sizes = layout.diameter[: layout.owned]
        on_line = singular & (at_vertices((singular.sum(axis=1) > 1)[:, None]) > 0)
        # A point that has stayed singular down to small cells is trusted further.
        reach = np.floor(3.1 + np.log2(largest(layout.comm, sizes) / sizes))
        reach = np.where(on_line.any(axis=1), 2, np.minimum(reach, DEEPEST))
        reach = np.where(on_ridge.any(axis=1) & ~singular.any(axis=1), layers, reach)
        if unproven is not None:  # No degree brings their proof.
            decay = np.where(unproven, 1, decay)
        return Smoothness(np.clip(decay, 0.03, 1), halving, reach, self._spectrum, thinning)


def mode_energies_for(solution: Solution, has_potentials: bool) -> ModeEnergies | None:
    """Return what takes in the modes of a level's functions; None if the run has one degree.

    A potential's modes can be trusted above a cell's own degree.
    """
    level = solution.level
    if level.degree_deficit is None:
        return None
    telling = degrees_of(solution.scheme, level)[: level.layout.owned]
    if has_potentials and solution.scheme.data.velocity is not None:
        telling = telling + 1 + (level.cell.dim < 3)
    elif has_potentials:
        telling = np.maximum(telling + 2, 4)
    return ModeEnergies(level, telling, has_potentials and may_have_ridges(solution))


def take_in(mode_energies: ModeEnergies | None, *potentials: Potential | None) -> None:
    """Add those potentials that there are, if the run chooses its degrees. Collective."""
    for potential in potentials:
        if mode_energies is not None and potential is not None:
            mode_energies.add(potential)
