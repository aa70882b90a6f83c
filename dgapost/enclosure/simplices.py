"""Cells, facets or edges of a mesh as the roots of an enclosure, and its inputs' values on them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dgapost.calculus.frame import Frame, batches
from dgapost.calculus.points import Points
from dgapost.calculus.rules import Rule, cell_rule
from dgapost.enclosure import polynomials
from dgapost.enclosure.pieces import Pieces, restricted
from dgapost.enclosure.roots import square_root
from dgapost.enclosure.tape import Input
from dgapost.enclosure.taylor import Code, Models
from dgapost.mesh import geometry
from dgapost.roundoff import EPSILON

_NO_TILT = 4 * EPSILON
"""A smaller entry of a unit tangent is round-off. As 0, it keeps a side parallel to an axis."""

_POINTS_PER_PIECE = 4
"""In a batch, a piece counts as so many points: the corners of a tetrahedron."""


class Simplices:
    """Simplices of one dimension, each given by some vertices of an owned cell.

    Args:
        frame: The mesh, and the values of the fields.
        hosts: For each field that stands for a DOLFINx function, that function's own cells.
        cells: The cell of each simplex.
        vertices: Its vertices among the cell's: (simplex, vertex).
        facets: The local facet that gives each its normal, if one does.
        given: The value on each simplex of constant inputs that do not come from its own cell.

    Attributes:
        copies: How many of them stand for all that have the same constant data.
    """

    copies = 0

    def __init__(
        self,
        frame: Frame,
        hosts: Mapping[Any, Any],
        cells: np.ndarray,
        vertices: np.ndarray,
        facets: np.ndarray | None = None,
        given: Mapping[Input, np.ndarray] | None = None,
    ) -> None:
        self._given = given or {}
        self._squares: dict[Any, np.ndarray] = {}
        self.frame = frame
        self.comm = frame.comm
        self._hosts = hosts
        self.cells = cells
        self.vertices = vertices
        self.facets = facets
        self.dim = vertices.shape[1] - 1
        self.corners = frame.layout.corners[cells[:, None], vertices]

    @staticmethod
    def of_cells(
        frame: Frame, hosts: Mapping[Any, Any], cells: np.ndarray | None = None
    ) -> "Simplices":
        """Return some owned cells: by default, all."""
        cells = frame.owned if cells is None else cells
        vertices = np.tile(np.arange(frame.cell.dim + 1), (len(cells), 1))
        return Simplices(frame, hosts, cells, vertices)

    @staticmethod
    def of_sides(
        frame: Frame,
        hosts: Mapping[Any, Any],
        sides: np.ndarray,
        given: Mapping[Input, np.ndarray] | None = None,
    ) -> "Simplices":
        """Return some owned sides."""
        cells, facets = frame.layout.split(sides)
        return Simplices(frame, hosts, cells, frame.cell.facets[facets], facets, given)

    def distinct(self, inputs: Sequence[Input]) -> tuple["Simplices", np.ndarray]:
        """Of cells, keep the curved ones, and one straight one for each value of constant inputs.

        Also return the position among those of each cell, or of the one that is like it.
        """
        assert self.frame.bent is not None
        bent = self.frame.bent[self.cells]
        kinds = np.zeros(np.count_nonzero(~bent), int)
        count = np.count_nonzero(bent)
        for given in (given for given in inputs if given.kind == "field"):
            numbers = np.unique(self.constant(given)[~bent], return_inverse=True)[1]
            kinds = np.unique(kinds * len(kinds) + numbers, return_inverse=True)[1]
        first = np.unique(kinds, return_index=True)[1]
        position = np.zeros(len(self), int)
        position[bent] = np.arange(count)
        position[~bent] = count + kinds
        cells = np.concatenate([self.cells[bent], self.cells[~bent][first]])
        distinct = Simplices.of_cells(self.frame, self._hosts, cells)
        distinct.measure = np.bincount(position, self.measure, len(cells))
        distinct.copies = len(first)
        return distinct, position

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def measure(self) -> np.ndarray:
        """The length, area or volume of each; 1 for a point in 1D."""
        if self.dim == self.frame.cell.dim:
            return self.frame.layout.volume[self.cells]
        if self.dim == self.frame.cell.dim - 1:
            return geometry.facet_area(self.corners)
        return geometry.diameter(self.corners)

    @cached_property
    def diameter(self) -> np.ndarray:
        """The diameter of each."""
        return geometry.diameter(self.corners)

    @cached_property
    def reach(self) -> np.ndarray:
        """The size to which the round-off of each coordinate is relative: (simplex, axis)."""
        return np.abs(self.corners).max(axis=1)

    def blur(self, rows: np.ndarray) -> np.ndarray:
        """Return how far round-off may move a point's barycentric coordinates, in some of them."""
        inverse = np.moveaxis(self.frame.layout.inverse_jacobian[..., self.cells[rows]], 2, 0)
        of_cell = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)
        slopes = np.take_along_axis(of_cell, self.vertices[rows, :, None], axis=1)
        if self.dim < self.frame.cell.dim:  # Across a side, round-off only moves it as a whole.
            tangents = self.tangents[rows]
            slopes = slopes @ tangents.swapaxes(1, 2) @ tangents
        return EPSILON * (np.abs(slopes) * self.reach[rows, None]).sum(axis=2).max(axis=1)

    @cached_property
    def tangents(self) -> np.ndarray:
        """Orthonormal vectors that span each: (simplex, tangent, axis)."""
        tangents: list[np.ndarray] = []
        for edge in np.moveaxis(self.corners[:, 1:] - self.corners[:, :1], 1, 0):
            for earlier in tangents:
                edge = edge - earlier * (edge * earlier).sum(axis=1, keepdims=True)
            length = np.sqrt(geometry.squared_length(edge))[:, None]
            tangents.append(np.where(np.abs(edge) > _NO_TILT * length, edge, 0) / length)
        return np.stack(tangents, axis=1)

    @cached_property
    def _normal(self) -> np.ndarray:
        assert self.facets is not None
        frame = self.frame
        return geometry.facet_frame(frame.cell, frame.layout.corners[self.cells], self.facets)[1]

    def points(self, barycentric: np.ndarray, weights: np.ndarray | None = None) -> Points:
        """Return points in each: the same (point, vertex) in all, or (simplex, point, vertex)."""
        kinds = self.vertices
        variants = np.arange(len(self))
        if barycentric.ndim == 2:
            kinds, variants = np.unique(self.vertices, axis=0, return_inverse=True)
        rule = Rule(barycentric @ self.frame.cell.vertices[kinds], weights)
        chosen = None if len(kinds) == 1 else variants.ravel()
        return self.frame.points(rule, self.cells, chosen, self.facets)

    def physical(self, pieces: Pieces) -> np.ndarray:
        """Return the corners of some pieces."""
        corners = self.corners[pieces.root]
        # From the first corner, so that a coordinate that all corners share stays exact.
        return corners[:, :1] + pieces.corners[:, :, 1:] @ (corners[:, 1:] - corners[:, :1])

    def _reference(self, pieces: Pieces) -> np.ndarray:
        return pieces.corners @ self.frame.cell.vertices[self.vertices[pieces.root]]

    def _functions(self, code: Code) -> list[Any]:
        sources = (given.source for given in code.inputs if given.kind == "field")
        return [source for source in dict.fromkeys(sources) if source in self._hosts]

    def first_pieces(self, code: Code) -> Pieces:
        """Return the fewest pieces on each of which all inputs are polynomials."""
        pieces = Pieces.whole(len(self), self.dim, code.signs)
        for symbol in self._functions(code):
            split = self._hosts[symbol].split(self.cells[pieces.root], self._reference(pieces))
            parents, barycentric, hosts = split
            pieces = pieces[parents]
            pieces = replace(
                pieces,
                corners=barycentric @ pieces.corners,
                share=pieces.share * np.abs(np.linalg.det(barycentric)),
                hosts=np.column_stack([pieces.hosts, hosts]),
            )
        return pieces

    def _field(
        self, given: Input, pieces: Pieces, x: np.ndarray, code: Code, known: dict[int, Points]
    ) -> np.ndarray:
        """``known`` keeps the nodes of each degree, with their tables, for the other inputs."""
        frame = self.frame
        cells = self.cells[pieces.root]
        symbol = given.source
        nodes = polynomials.nodes(self.dim, given.degree)
        if symbol in self._hosts:
            hosts = pieces.hosts[:, self._functions(code).index(symbol)]
            values = self._hosts[symbol].values(hosts, nodes @ x, given.axes)
            return values[(slice(None), slice(None), *given.component)]
        if len(cells) == 0:
            return np.zeros((0, len(nodes)))
        facets = None if self.facets is None else self.facets[pieces.root]
        if given.kind != "sampled" and symbol.ufl_element().embedded_superdegree == 0:
            points = frame.points(cell_rule(frame.cell, 0), cells, None, facets)
        elif given.degree in known:
            points = known[given.degree]
        else:
            reference = self._reference(pieces)
            variants = np.arange(len(cells))
            same = (reference == reference[:1]).all()
            rule = Rule(nodes @ reference[: 1 if same else None])
            points = frame.points(rule, cells, None if same else variants, facets)
            known[given.degree] = points
        entry = symbol[given.component] if given.component else symbol
        slope = entry.dx(*given.axes) if given.axes else entry
        return points.run(frame.symbols.program(given, lambda: [slope]))[0].T

    def _root(self, given: Input, pieces: Pieces) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodal values of a polynomial near a root, and how far that is from it."""
        program = self.frame.symbols.program(("square", given.source), lambda: [given.source])
        own = int(program.degree)
        if given.source not in self._squares:
            (self._squares[given.source],) = self.points(polynomials.nodes(self.dim, own)).run(
                program
            )
        square = restricted(self._squares[given.source], own, pieces)
        values, rest = square_root(square, self.dim, own, given.degree)
        return values.T, rest

    def _vector(self, given: Input) -> np.ndarray:
        if given.kind == "tangent":
            return self.tangents[:, given.source]
        if given.kind == "normal":
            return self._normal
        # A cell has no side to look from, and a tie on all of it stays one.
        return np.zeros(self.reach.shape) if self.facets is None else -self._normal

    def constant(self, given: Input) -> np.ndarray:
        """Return an input that is the normal, or a field that is constant on each cell."""
        if given.kind == "field":
            return self.frame.values[given.source][(self.cells, 0, *given.component)]
        return self._vector(given)[:, given.component[0]]

    def _run(self, whole: Code, code: Code, pieces: Pieces) -> Models:
        """``code`` is the ``whole`` one, or its version for straight cells."""
        x = self.physical(pieces)
        values = []
        noises = []
        rests = {}
        known: dict[int, Points] = {}
        for given in code.inputs:
            if given.kind == "x":
                values.append(x[:, :, given.component[0]])
                noises.append(self.reach[pieces.root, given.component[0]])
                continue
            if given in self._given:
                values.append(self._given[given][pieces.root, None])
            elif given.kind == "field" and given.source in self.frame.uncertain:
                bounds = self.frame.uncertain[given.source][len(given.axes) :]
                rests[given] = bounds[0][self.cells[pieces.root]] if bounds else x[:, 0, 0] + np.inf
                values.append(np.zeros((len(x), polynomials.count(self.dim, given.degree))))
            elif given.kind == "root":
                nodal, rests[given] = self._root(given, pieces)
                values.append(nodal)
            elif given.kind in ("field", "sampled"):
                values.append(self._field(given, pieces, x, whole, known))
            else:
                values.append(self._vector(given)[pieces.root, given.component[0], None])
            noises.append(np.abs(values[-1]).max(axis=1))
        return code.run(values, noises, pieces.states, rests)

    def enclose(self, code: Code, pieces: Pieces) -> Models:
        """Enclose some outputs on each piece."""

        def run(own: Code, some: Pieces) -> list[Models]:
            parts = batches(len(some), _POINTS_PER_PIECE)
            return [self._run(code, own, some[rows]) for rows in parts]

        if code.straight is None or self.frame.bent is None:
            return Models.join(run(code, pieces))
        bent = self.frame.bent[self.cells[pieces.root]]
        if bent.all():
            return Models.join(run(code, pieces))
        joined = Models.join(run(code.straight, pieces[~bent]) + run(code, pieces[bent]))
        # The straight pieces came first. The inverse of that permutation restores the order.
        return joined[np.argsort(np.argsort(bent, kind="stable"))]
