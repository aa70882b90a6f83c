"""Densities on cells or sides that may be rough: their values, their jumps, and where they vary.

Taylor models tell where a fixed rule resolves a density, so a feature of any width is noticed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from dgapost.calculus.frame import Frame, batches, gather
from dgapost.calculus.program import Program
from dgapost.calculus.rules import Rule
from dgapost.enclosure.pieces import Pieces, Rows
from dgapost.enclosure.simplices import Simplices
from dgapost.enclosure.taylor import Code, Models
from dgapost.enclosure.trace import Tracer
from dgapost.forms.law import expanded
from dgapost.mesh import geometry
from dgapost.problem.model import Model

DEGREE = {2: 4, 3: 3}
"""By dimension, the degree of the polynomials that stand for a resolved density."""

RESOLVED = 0.1
"""The largest rest of a Taylor model that resolves a density, over its terms of degree 2 and up."""

_UNDERFLOW = 1e-100
"""A rest below this is 0: that of a function which underflows never shrinks."""

_ZEROS = ufl.classes.Abs | ufl.classes.Atan2
_COMPARISONS = ufl.classes.LT | ufl.classes.LE | ufl.classes.GT | ufl.classes.GE

_SHORTER = 1e-3
"""So much of a one-sided condition's shift is kept, to decide a point that lies on a facet."""

_NOISE = 1e-13
"""A Taylor model's rest below this share of its constant term is its own round-off."""


@dataclass(frozen=True)
class Patches(Rows):
    """Simplices of one dimension, each within a cell or on one of its facets.

    Attributes:
        cells: The cell of each.
        facets: Its local facet. Within a cell any will do.
        corners: (patch, corner, barycentric coordinate in the cell).
    """

    cells: np.ndarray
    facets: np.ndarray
    corners: np.ndarray

    @staticmethod
    def of_cells(frame: Frame, cells: np.ndarray) -> "Patches":
        """Return some whole cells."""
        whole = np.eye(frame.cell.dim + 1)
        return Patches(cells, 0 * cells, np.broadcast_to(whole, (len(cells), *whole.shape)))

    @staticmethod
    def of_sides(frame: Frame, sides: np.ndarray) -> "Patches":
        """Return some whole sides."""
        cells, facets = frame.layout.split(sides)
        return Patches(cells, facets, np.eye(frame.cell.dim + 1)[frame.cell.facets[facets]])

    @property
    def dim(self) -> int:
        """Their dimension."""
        return self.corners.shape[1] - 1

    def physical(self, frame: Frame) -> np.ndarray:
        """Return the corners' offsets from the first corner of their cell."""
        corners = frame.layout.corners[self.cells]
        return self.corners @ (corners - corners[:, :1])

    def part(self, barycentric: np.ndarray) -> "Patches":
        """Return the simplices, or the points, that have these coordinates in the patches."""
        return replace(self, corners=barycentric @ self.corners)

    def mirrored(self, frame: Frame) -> "Patches":
        """Return patches on interior facets as the cells on the other side see them."""
        layout = frame.layout
        cells, facets = layout.split(layout.twin[self.cells * (frame.cell.dim + 1) + self.facets])
        same = layout.vertex_numbers[self.cells, :, None] == layout.vertex_numbers[cells, None]
        return Patches(cells, facets, self.corners @ same.astype(float))


@dataclass(frozen=True)
class Fit(Rows):
    """How well Taylor models fit a density on some patches.

    Attributes:
        rest: A bound on what they miss of the terms that they do not resolve. It may be infinite.
        bend: The size of the others, less their affine parts, which Pi takes out.
        zeros: If a switch is undecided, the values at the corners of an affine function near it.
        band: How far the switch may lie from that function's zeros; infinite if there is none.
    """

    rest: np.ndarray
    bend: np.ndarray
    zeros: np.ndarray
    band: np.ndarray


def _summands(expression: Any) -> list[Any]:
    if isinstance(expression, ufl.classes.Sum):
        return [term for operand in expression.ufl_operands for term in _summands(operand)]
    return [] if expression is None or isinstance(expression, ufl.classes.Zero) else [expression]


def _level_sets(field: Any) -> list[Any]:
    """Return functions at whose zeros an expression may jump."""
    level_sets: dict[Any, None] = {}
    for node in unique_pre_traversal(expanded(field)):
        if isinstance(node, _COMPARISONS):
            level_sets[node.ufl_operands[0] - node.ufl_operands[1]] = None
        elif isinstance(node, _ZEROS) and not node.ufl_shape and not node.ufl_free_indices:
            level_sets[node.ufl_operands[0]] = None
    return [function for function in level_sets if Program([function]).degree > 0]


class Density:
    """The density of v -> (r, v) + (G, grad v): r - div G in cells, and r + G . n on sides.

    Where G jumps within a cell, its divergence has a density on that surface too.

    Args:
        model: The problem whose symbols they are written in.
        r: A scalar expression, or None.
        field: G, or None.
        sides: 0 in cells, 1 on boundary facets, and 2 for the sum over both sides of a facet.

    Attributes:
        program: The value within a cell, or that of one side.
        rough: Whether a term is no polynomial of ``DEGREE``, so that a fixed rule may miss it.
        level_sets: Functions at whose zeros a field may jump, or None.
    """

    def __init__(self, model: Model, r: Any, field: Any = None, sides: int = 0) -> None:
        self._model = model
        self.sides = sides
        degree = DEGREE[model.symbols.cell.dim]
        terms = _summands(r)
        fields = _summands(field)
        if sides:
            terms = terms + [ufl.dot(part, model.data.normal) for part in fields]
            fields = []
        else:
            terms += [-ufl.div(part) for part in fields if Program([part]).degree > 0]
        self.program = Program([self._stated(sum(terms))])
        self._terms = [term for term in terms if Program([term]).degree > degree]
        self._fields = [part for part in fields if Program([part]).degree > degree + 1]
        self.rough = bool(self._terms or self._fields)
        self._codes: dict[tuple[int, int], Code] = {}
        self.level_sets: Program | None = None
        if self._fields:
            field = self._stated(sum(self._fields[1:], self._fields[0]))
            if functions := _level_sets(field):
                self.level_sets = Program([ufl.as_vector(functions)])
                self.field_and_normals = Program([field, ufl.grad(ufl.as_vector(functions))])

    def _stated(self, expression: Any) -> Any:
        """Shorten the step of ``one_sided``, which would carry a jump across a narrow strip."""
        x = self._model.symbols.x
        centre = self._model.centre
        nearer = {field: x[i] + _SHORTER * (field - x[i]) for i, field in enumerate(centre)}
        return ufl.replace(ufl.as_ufl(expression), nearer)

    @cached_property
    def _traced(self) -> tuple[Any, list[int]]:
        tracer = Tracer(self._model.symbols.constants, centre=self._model.centre)
        return tracer.tape, [slot for part in self._terms + self._fields for slot in tracer(part)]

    def _views(self, frame: Frame, patches: Patches) -> list[Patches]:
        return [patches, patches.mirrored(frame)] if self.sides == 2 else [patches]

    def at(self, frame: Frame, points: Patches, program: Program) -> list[np.ndarray]:
        """Run a program at the patches' corners: (*shape, corner, patch)."""

        def run(rows: slice) -> list[np.ndarray]:
            part = points[rows]
            rule = Rule(part.corners[:, :, 1:])
            variants = np.arange(len(part))
            facets = part.facets if self.sides else None
            return frame.points(rule, part.cells, variants, facets).run(program)

        if len(points) == 0:
            return [np.zeros((*shape, points.dim + 1, 0)) for shape in program.shapes]
        return gather(map(run, batches(len(points), points.dim + 1)))

    def values(self, frame: Frame, points: Patches) -> np.ndarray:
        """Return the density at the patches' corners: (patch, corner)."""
        views = self._views(frame, points)
        with np.errstate(invalid="ignore"):
            return np.sum([self.at(frame, view, self.program)[0].T for view in views], axis=0)

    def code(self, dim: int, order: int) -> Code:
        """Return the code for Taylor models of the rough terms, then of the rough fields."""
        if (dim, order) not in self._codes:
            self._codes[dim, order] = Code(*self._traced, dim, order)
        return self._codes[dim, order]

    def simplices(self, frame: Frame, patches: Patches) -> Simplices:
        """Return patches that are whole cells or sides, as the roots of an enclosure."""
        facets = patches.facets if self.sides else None
        return Simplices(frame, {}, patches.cells, patches.corners.argmax(axis=2), facets)

    def _models(self, frame: Frame, patches: Patches, code: Code) -> Models:
        whole = replace(Patches.of_cells(frame, patches.cells), facets=patches.facets)
        roots = self.simplices(frame, whole)
        roots.dim = patches.dim  # The pieces may have fewer corners than their cells.
        pieces = Pieces.whole(len(patches), patches.dim, code.signs)
        return roots.enclose(code, replace(pieces, corners=patches.corners))

    def fit(self, frame: Frame, patches: Patches, order: int) -> Fit:
        """Enclose the rough terms on each patch, with Taylor models of some order."""
        code = self.code(patches.dim, order)
        # A field acts as a density of its size over the patch's.
        weights = np.ones((len(patches), code.count))
        if self._fields:
            weights[:, len(self._terms) :] = 1 / geometry.diameter(patches.physical(frame))[:, None]
        curved = code.monomials.weights * (np.arange(len(code.monomials.weights)) > patches.dim)
        rest, size = np.zeros((2, len(patches)))
        zeros = np.zeros(patches.corners.shape[:2])
        band = np.full(len(patches), np.inf)
        for view in self._views(frame, patches):
            models = self._models(frame, view, code)
            with np.errstate(all="ignore"):
                sizes = np.abs(models.polynomial)
                missed = np.where(models.exponent < 0, np.inf, models.rest)
                bend = sizes @ curved
                noise = _NOISE * sizes[:, :, 0] + _UNDERFLOW
                fits = np.isfinite(bend) & (missed <= RESOLVED * bend + noise)
                rest += (weights * np.where(fits, 0, missed)).sum(axis=1)
                size += (weights * np.where(fits, bend, 0)).sum(axis=1)
            if self.level_sets is not None:  # However small, a jump has a layer of its own.
                rest[models.sign >= 0] = np.inf
            nearer = (models.sign >= 0) & (models.band < band)
            zeros[nearer] = models.plane[nearer]
            band[nearer] = models.band[nearer]
        return Fit(np.where(np.isnan(rest), np.inf, rest), size, zeros, band)

    def unresolved(
        self, frame: Frame, patches: Patches, negligible: np.ndarray | float = 0
    ) -> np.ndarray:
        """Flag the patches on which the rule of twice ``DEGREE`` may miss what matters."""
        flags = np.full(len(patches), self.rough)
        negligible = np.broadcast_to(negligible, flags.shape)
        # The low order is cheap, and settles nearly all cells of a fine mesh.
        for order in 2, 2 * DEGREE[frame.cell.dim] - 2:
            doubtful = np.flatnonzero(flags)
            for rows in (doubtful[rows] for rows in batches(len(doubtful), 4) if len(doubtful)):
                flags[rows] = self.fit(frame, patches[rows], order).rest > negligible[rows]
        return flags
