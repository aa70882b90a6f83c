"""Read from a level's functions how each cell's error would answer to a higher degree or a cut."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.bounds.hypercircle import Potential
from dgapost.calculus import modes, rules
from dgapost.calculus.frame import node_sums
from dgapost.calculus.program import scalar_element
from dgapost.calculus.rules import Rule
from dgapost.mesh.reference import Reference
from dgapost.methods.hp.solving import degrees_of
from dgapost.methods.scheme import Solution
from dgapost.parallel import largest, total
from dgapost.problem.model import Level

SLOW = 0.33
"""The decay of the modes above which a cell may touch a singularity or a layer."""

DEEPEST = 20
"""The most halvings towards a point on one level."""

_DEGREES = np.arange(9)


@dataclass(frozen=True)
class Smoothness:
    """What is expected of each owned cell.

    Attributes:
        decay: The factor by which one more degree lowers its error.
        halving: (cell, corner). At a *singular* vertex, the factor by which the squared error of a
            cell there falls when its size is halved. At any other it is 0.
        reach: The most halvings towards its singular vertices that are worth a try.
        spectrum: (cell, degree). The energy of the modes that a degree lacks, up to a factor.
    """

    decay: np.ndarray
    halving: np.ndarray
    reach: np.ndarray
    spectrum: np.ndarray

    def packed(self) -> np.ndarray:
        """Return one row for each cell."""
        return np.column_stack([self.decay, self.reach, self.spectrum, self.halving])

    @staticmethod
    def unpacked(rows: np.ndarray) -> "Smoothness":
        """Undo ``packed``."""
        spectrum, halving = np.hsplit(rows[:, 2:], [len(_DEGREES)])
        return Smoothness(rows[:, 0], halving, rows[:, 1], spectrum)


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


class ModeEnergies:
    """Sums of squares over the functions that a level's error depends on.

    Args:
        level: The mesh.
        telling: For each owned cell, the highest degree up to which they can be trusted.
    """

    def __init__(self, level: Level, telling: np.ndarray) -> None:
        self._layout = level.layout
        self._telling = telling
        cells = level.layout.owned
        corners = len(level.cell.vertices)
        self._tails = np.zeros((2, cells))
        self._whole = np.zeros(cells)
        self._peaks, self._halves = np.zeros((2, cells, corners))
        self._spectrum = np.full((cells, len(_DEGREES)), 1e-300)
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
        high = gradient * (degrees >= np.maximum(last - 1, 1))[:, None]
        self._peaks += ((high @ modes.tabulate(cell.name, top, cell.vertices)[0].T) ** 2).sum(1)
        self._whole += energies[:, 1:].sum(axis=1) + noise
        flat = gradient.reshape(-1, gradient.shape[2])
        for corner, matrix in enumerate(_halves(cell, top)):
            squares = ((flat @ matrix[:, 1:]) ** 2).sum(axis=1).reshape(-1, cell.dim)
            self._halves[:, corner] += squares.sum(axis=1) / 2**cell.dim
        self.empty = False

    def smoothness(
        self, level: Level, squares: np.ndarray, unproven: np.ndarray | None
    ) -> Smoothness:
        """Return the verdict. The cells at a vertex vote with their indicators. Collective."""
        layout = self._layout
        space = level.space(level.symbols.continuous(1))
        vertices = space.dofmap.list[: layout.owned]

        def at_vertices(values: np.ndarray) -> np.ndarray:
            return node_sums(space, vertices, np.broadcast_to(values, vertices.shape))[vertices]

        decay = (self._tails[1] / (self._tails[0] + 1e-300)) ** (0.5 / self._steps)
        peaked = self._peaks > 0.3 * self._peaks.max(axis=1, keepdims=True)
        votes = squares[:, None] * (peaked & (decay > SLOW)[:, None])
        weight = at_vertices(votes)
        singular = weight > 0.51 * at_vertices(squares[:, None])
        shares = self._halves / (self._whole[:, None] + 1e-300)
        # The cell of half the size also has a gradient of half the length on the reference cell.
        halving = at_vertices(votes * shares) / np.where(singular, weight, np.inf)
        halving = np.where(singular, np.clip(halving, 2.0 ** -(2 + layout.cell.dim), 0.85), 0)

        sizes = layout.diameter[: layout.owned]
        on_line = singular & (at_vertices((singular.sum(axis=1) > 1)[:, None]) > 0)
        # A point that has stayed singular down to small cells is trusted further.
        reach = np.floor(3.1 + np.log2(largest(layout.comm, sizes) / sizes))
        reach = np.where(on_line.any(axis=1), 2, np.minimum(reach, DEEPEST))
        if unproven is not None:  # No degree brings their proof.
            decay = np.where(unproven, 1, decay)
        return Smoothness(np.clip(decay, 0.03, 1), halving, reach, self._spectrum)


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
    return ModeEnergies(level, telling)


def take_in(mode_energies: ModeEnergies | None, *potentials: Potential | None) -> None:
    """Add those potentials that there are, if the run chooses its degrees. Collective."""
    for potential in potentials:
        if mode_energies is not None and potential is not None:
            mode_energies.add(potential)
