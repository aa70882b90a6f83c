"""A piecewise polynomial on cells of its own, such as a DOLFINx function, seen from a domain."""

import abc
import functools
import itertools
import math
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np

from dgapost.calculus import rules
from dgapost.calculus.frame import batches, cell_dofs
from dgapost.calculus.overlay import Overlay, Shapes, covering_boxes, inverse_maps, wanted
from dgapost.calculus.points import pull_back
from dgapost.calculus.touching import Polynomials, jumps_where_parts_touch
from dgapost.errors import InputError
from dgapost.mesh import geometry
from dgapost.mesh.domain import Layout
from dgapost.mesh.reference import SIMPLICES
from dgapost.parallel import Route, anywhere, largest, require
from dgapost.roundoff import ROUND_OFF

_DIGITS = 1e-10
"""The share of a cell by which the digits of a mesh file may misplace a node."""

GAP = 1e-8
"""The share of a cell by which the domain may reach beyond the function's mesh."""

_MOST_SLACK = 1e-2
"""However few digits the function's mesh has, they excuse no larger gap than this share."""

_BULGE_MARGIN = 4
"""A curved cell's bulge is seen only at inner points, so its simplices reach this much further."""

_SIMPLICES_OF = {
    "interval": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "tetrahedron": [[0, 1, 2, 3]],
    "quadrilateral": [[0, 1, 3], [0, 2, 3]],
    "hexahedron": [[0, a, a + b, 7] for a, b in itertools.permutations((1, 2, 4), 2)],
    "prism": [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]],
    "pyramid": [[0, 1, 3, 4], [0, 2, 3, 4]],
}
_AXES_OF = {"quadrilateral": [0, 1, 2], "hexahedron": [0, 1, 2, 4]}


class Basis:
    """The orthogonal polynomials of a reference cell, scaled so that the first is 1."""

    def __init__(self, cell: str, degree: int) -> None:
        self.cell = basix.CellType[cell]
        self.degree = degree
        self.points, weights = basix.make_quadrature(self.cell, 2 * degree + 2)
        self.weights = weights / weights.sum()
        self._first = self._tabulate(self.points[:1], 0)[0, 0, 0]
        self.projector = self(self.points).T * self.weights

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the values at points (..., dim) as (..., polynomial)."""
        if self.degree == 0:
            return np.ones((*points.shape[:-1], 1))
        table = self._tabulate(points.reshape(-1, points.shape[-1]), 0)[0]
        return (table.T / self._first).reshape(*points.shape[:-1], len(table))

    @functools.cached_property
    def derivatives(self) -> np.ndarray:
        """The matrix that differentiates coefficients along each reference axis."""
        return self.projector @ self._tabulate(self.points, 1)[1:].swapaxes(1, 2) / self._first

    def _tabulate(self, points: np.ndarray, order: int) -> np.ndarray:
        return basix.polynomials.tabulate_polynomial_set(
            self.cell, basix.PolysetType.standard, self.degree, order, np.ascontiguousarray(points)
        )


class Hosts:
    """The cells of a function's mesh that meet a rank's owned cells, with their polynomials.

    Attributes:
        shape: The shape of the function's values.
        degree: Its total degree on a host.
        tiling: The pieces of the owned cells. A quadrilateral counts as two triangles.
    """

    def __init__(
        self, overlay: Overlay, basis: Basis, coefficients: np.ndarray, degree: int
    ) -> None:
        self._overlay = overlay
        self._basis = basis
        self.shape = coefficients.shape[2:]
        self.degree = degree
        self._coefficients = coefficients.reshape(*coefficients.shape[:2], math.prod(self.shape))
        count, _, dim = overlay.cells.shape
        whole = np.broadcast_to(np.eye(dim + 1, dim, -1), overlay.cells.shape)
        self.tiling = overlay.cut(np.arange(count), whole)

    @property
    def cut(self) -> bool:
        """Whether a cell meets several hosts, so that no one polynomial is the function there."""
        return len(self.tiling.parents) > len(self._overlay.cells)

    def split(
        self, cells: np.ndarray, corners: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Tile simplices with simplices that each lie in one host.

        One that lies in a host up to round-off comes back whole. One on a facet between hosts
        gets the host on the side of its cell.

        Args:
            cells: Owned cells of a simplex mesh: (n,).
            corners: The reference coordinates of a j-simplex in each: (n, j + 1, dim).

        Returns:
            For each piece: its parent among the n, in rising order; its corners in the parent's
            barycentric coordinates, as (piece, corner, coordinate); and its host.
        """
        parents, barycentric, hosts, _ = self._overlay.cut(cells, corners)
        assert (hosts >= 0).all()
        return parents, barycentric, hosts

    def values(self, hosts: np.ndarray, x: np.ndarray, axes: tuple[int, ...] = ()) -> np.ndarray:
        """Return the polynomials of hosts (m,) at points (m, p, dim), as (m, p, *shape).

        They are first differentiated along each of the physical ``axes``.
        """
        shapes = self._overlay.shapes
        coefficients = self._coefficients[hosts]
        if len(axes) > self.degree or x.size == 0:
            return np.zeros((*x.shape[:2], *self.shape))
        for axis in axes:
            coefficients = sum(
                shapes.inverse[hosts, along, axis, None, None] * (matrix @ coefficients)
                for along, matrix in enumerate(self._basis.derivatives)
            )
        table = self._basis(shapes.reference(hosts, x) if self.degree else x)
        return (table @ coefficients).reshape(*x.shape[:2], *self.shape)

    def corners(self, pieces: np.ndarray) -> np.ndarray:
        """Return the physical corners of some pieces of ``tiling``."""
        cells = self._overlay.cells[self.tiling.parents[pieces]]
        return cells[:, :1] + self.tiling.barycentric[pieces] @ (cells - cells[:, :1])


class Piecewise(abc.ABC):
    """A function that is a polynomial on each of its hosts.

    Attributes:
        key: Its name in messages.
        shape: The shape of its values.
        degree: Its total degree in the physical coordinates on a host, at most.
        inexact: Why the polynomials only approximate it; empty if they are the function.
        notes: What the user should be told.
    """

    uncovered = (
        "the function's mesh does not cover the domain at {where}. Give it on a mesh that does."
    )

    def __init__(self, key: str, basis: Basis, degree: int, continuous: bool) -> None:
        self.key = key
        self._basis = basis
        self.degree = degree
        self._conforming = self._normal_conforming = continuous
        self.shape: tuple[int, ...] = ()
        self.inexact = ""
        self.notes: list[str] = []
        self._latest: tuple[weakref.ref[Layout], Hosts] | None = None

    @property
    def continuous(self) -> bool:
        """Whether it is proven to be continuous. Collective."""
        return self._conforming and not self._jumps_between_parts[0]

    @property
    def normal_continuous(self) -> bool:
        """Whether its normal components are. Collective."""
        return self._normal_conforming and not self._jumps_between_parts[1]

    @functools.cached_property
    def _jumps_between_parts(self) -> tuple[bool, bool]:
        """Whether it jumps where hosts only touch, and whether its normal part does."""
        return False, False

    @abc.abstractmethod
    def _nearby(self, layout: Layout, boxes: np.ndarray) -> tuple[Shapes, np.ndarray]:
        """Return the hosts that may meet some boxes, and their coefficients. Collective."""

    def misfit(self, layout: Layout) -> float:
        """Return the strain between the cells as given and as they are taken. Collective."""
        return 0.0

    def near(self, layout: Layout) -> Hosts:
        """Return the hosts of the owned cells, which they must cover. Collective."""
        if self._latest is not None and self._latest[0]() is layout:
            return self._latest[1]
        self._latest = None
        corners = layout.corners[: layout.owned]
        dim = layout.cell.dim
        shapes, coefficients = self._nearby(layout, covering_boxes(corners))
        simplices = corners[:, _SIMPLICES_OF[layout.cell.name]].reshape(-1, dim + 1, dim)
        hosts = Hosts(Overlay(shapes, simplices), self._basis, coefficients, self.degree)
        places = hosts.corners(np.flatnonzero(hosts.tiling.outside)).mean(axis=1)
        require(layout.comm, np.ones(len(places), bool), places, f"{self.key}: {self.uncovered}")
        self._latest = weakref.ref(layout), hosts
        return hosts


class _OnCells(Piecewise):
    """A function on the cells of a mesh.

    Args:
        key: Its name in messages.
        cells: This rank's.
        element: Its finite element.
        sample: Gives its values at reference points: (cell, point, component).
        shape: The shape of its values.
        vertices: A number for each corner of the cells, which they share if they are joined there.
    """

    def __init__(
        self,
        key: str,
        cells: "_SourceCells",
        element: Any,
        sample: Callable[[np.ndarray], np.ndarray],
        shape: tuple[int, ...],
        vertices: np.ndarray,
    ) -> None:
        dim = cells.nodes.shape[2]
        own = 0 if element.is_quadrature else element.embedded_superdegree
        degree = own if cells.name in SIMPLICES else dim * own
        if cells.affine:
            basis = Basis(cells.name, own)
            self._shapes = cells.whole()
            coefficients = fit(basis.projector, sample(basis.points))
        else:
            basis = Basis(SIMPLICES[dim], degree)
            self._shapes, coefficients = _fit_on_simplices(sample, cells, basis)
        spaces = {part.sobolev_space.name for part in _leaves(element)}
        super().__init__(key, basis, degree, continuous=spaces <= {"H1", "H2", "H3", "HInf"})
        self._normal_conforming |= spaces == {"HDiv"} and not element.is_mixed
        self.inexact = _why_inexact(key, element, cells)
        self.shape = shape
        self._cells = cells
        self._vertices = vertices
        self._coefficients = coefficients.reshape(*coefficients.shape[:2], *shape)

    def misfit(self, layout: Layout) -> float:
        """Return the strain that makes the cells affine. Collective."""
        return largest(layout.comm, np.array(self._cells.strain))

    @functools.cached_property
    def _jumps_between_parts(self) -> tuple[bool, bool]:
        cells = self._cells
        if not cells.affine:  # It is ``inexact``, which is the doubt to name.
            return False, False

        def polynomials(shapes: Shapes, coefficients: np.ndarray) -> Polynomials:
            flat = coefficients.reshape(*coefficients.shape[:2], math.prod(self.shape))
            return Polynomials(shapes, flat, self._basis)

        count, dim = cells.vertices.shape
        whole, normal = jumps_where_parts_touch(
            self._basis.cell,
            cells.nodes[:, :count],
            self._vertices[:, :count],
            polynomials(self._shapes, self._coefficients),
            lambda boxes: polynomials(*self._fetched(cells.comm, boxes)),
            rules.simplex_rule(dim - 1, 2 * self.degree + 2)[0] if dim > 1 else np.ones((1, 1)),
        )
        return anywhere(cells.comm, whole), anywhere(cells.comm, normal)

    def _nearby(self, layout: Layout, boxes: np.ndarray) -> tuple[Shapes, np.ndarray]:
        return self._fetched(layout.comm, boxes)

    def _fetched(self, comm: MPI.Comm, boxes: np.ndarray) -> tuple[Shapes, np.ndarray]:
        route = None
        if self._cells.spread:
            rows, ranks = wanted(comm, self._shapes, boxes)
            route = Route(comm, ranks)
        else:
            rows = self._shapes.meeting(boxes)

        def fetch(array: np.ndarray) -> np.ndarray:
            return array[rows] if route is None else route.send(array[rows])

        return self._shapes.map(fetch), fetch(self._coefficients)


class Foreign(_OnCells):
    """A copy of a DOLFINx function, as a polynomial on each of its cells. Collective.

    On a ``curved`` domain refinement moves the boundary, and the nearest cell reaches out.
    """

    def __init__(
        self, key: str, function: Any, comm: MPI.Comm, dim: int, curved: bool = False
    ) -> None:
        _require_usable(key, function, comm, dim)
        mesh = function.function_space.mesh
        cmap = mesh.geometry.cmaps[0]
        owned = mesh.topology.index_map(dim).size_local
        coordinates = basix.create_element(
            basix.ElementFamily.P,
            basix.CellType[mesh.topology.cell_name()],
            cmap.degree,
            basix.LagrangeVariant(int(cmap.variant)),
        )
        vertices = np.array(mesh.geometry.dofmaps[0][:owned])
        nodes = mesh.geometry.x[:, :dim][vertices]
        cells = _SourceCells(coordinates, nodes, comm, spread=mesh.comm.size > 1)
        sample = functools.partial(_sample, function)
        super().__init__(key, cells, function.ufl_element(), sample, function.ufl_shape, vertices)
        self._shapes = replace(self._shapes, slack=self._shapes.slack + curved)


class MeshArray(_OnCells):
    """Values on the cells of a first mesh, or at their corners. Collective.

    Args:
        key: Its name in messages.
        cell: The name of the cell type.
        corners: Those of this rank's share of the cells, in Basix's order.
        values: For each of those cells, one value or one at each corner.
        linear: Whether they are at the corners.
        comm: The domain's ranks.
        curved: Whether refinement moves vertices onto curves. The nearest cell then reaches out.
    """

    def __init__(
        self,
        key: str,
        cell: str,
        corners: np.ndarray,
        values: np.ndarray,
        linear: bool,
        comm: MPI.Comm,
        *,
        curved: bool,
    ) -> None:
        coordinates = basix.create_element(basix.ElementFamily.P, basix.CellType[cell], 1)
        cells = _SourceCells(coordinates, corners, comm, spread=comm.size > 1)
        element = basix.ufl.element("P" if linear else "DG", cell, int(linear))

        def sample(points: np.ndarray) -> np.ndarray:
            return element.tabulate(0, points)[0].reshape(len(points), -1) @ values[:, :, None]

        # Corners in one place with one value are as good as joined.
        vertices = np.zeros(corners.shape[:2], int)
        if linear:
            rows = np.dstack([corners, values]).reshape(vertices.size, corners.shape[2] + 1)
            vertices = np.unique(rows, axis=0, return_inverse=True)[1].reshape(vertices.shape)
        super().__init__(key, cells, element, sample, (), vertices)
        self._shapes = replace(self._shapes, slack=self._shapes.slack + curved)


def _require_usable(key: str, function: Any, comm: MPI.Comm, dim: int) -> None:
    mesh = function.function_space.mesh
    if anywhere(comm, mesh.comm.size > 1 and MPI.Comm.Compare(mesh.comm, comm) == MPI.UNEQUAL):
        raise InputError(f"{key}: the function must be on the domain's ranks, or on COMM_SELF.")
    if mesh.topology.dim != dim:
        raise InputError(
            f"{key}: the function's mesh has dimension {mesh.topology.dim}, and the domain {dim}."
        )
    x = mesh.geometry.x
    extent = np.ptp(x, axis=0) if len(x) else np.zeros(3)
    if anywhere(comm, extent[dim:] > _DIGITS * extent.max()):
        raise InputError(f"{key}: the function's mesh does not lie in the domain's line or plane.")
    if np.iscomplexobj(function.x.array):
        raise InputError(f"{key}: the function must be real, not complex.")


def _leaves(element: Any) -> list[Any]:
    """Return the elements that a mixed or a blocked one is made of."""
    return [leaf for part in element.sub_elements for leaf in _leaves(part)] or [element]


class _SourceCells:
    """The geometry of the owned cells of a function's mesh.

    Attributes:
        spread: Whether each rank has only its share of them.
        affine: Whether the cells of all ranks are affine images of a simplex or of a cube.
        strain: The slope of the map that makes this rank's so, if they are taken for affine.
        polygons: Whether they are quadrilaterals with straight sides.
    """

    def __init__(self, element: Any, nodes: np.ndarray, comm: MPI.Comm, spread: bool) -> None:
        self._element = element
        self.nodes = nodes.astype(float)
        self.spread = spread
        self.comm = comm
        self.name = element.cell_type.name
        dim = nodes.shape[2]
        self.vertices = basix.geometry(element.cell_type)
        self.polygons = self.name == "quadrilateral" and element.degree == 1
        self._reach = np.max(comm.allgather(np.abs(self.nodes).max(axis=(0, 1), initial=0)), axis=0)
        self._precision = np.finfo(nodes.dtype).eps
        self.affine = False
        self.strain = 0.0
        if self.name in SIMPLICES or self.name in _AXES_OF:
            self._frames = self.nodes[:, _AXES_OF.get(self.name, list(range(dim + 1)))]
            inverse = inverse_maps(self._frames)
            local = (self.nodes - self.nodes[:, :1]) @ inverse.swapaxes(1, 2)
            self._drift = np.abs(local - self._element.points)[:, dim + 1 :].max((1, 2), initial=0)
            reach = np.abs(self.nodes).max(axis=1)[:, None]
            allowed = _DIGITS + ROUND_OFF * (np.abs(inverse) * reach).sum(axis=(1, 2))
            self.affine = not anywhere(comm, self._drift > allowed)
            # A node's shape function has a slope of about twice the degree along each axis.
            self.strain = self.affine * 2 * dim * element.degree * self._drift.max(initial=0)

    def offsets(self, points: np.ndarray) -> np.ndarray:
        """Return the images of reference points, measured from each cell's first corner."""
        return self._element.tabulate(0, points)[0, :, :, 0] @ (self.nodes - self.nodes[:, :1])

    def whole(self) -> Shapes:
        """Return affine cells as hosts."""
        return self.shapes(self.name in _AXES_OF, self._frames, 2 * self._drift, 0.0)

    def shapes(self, cubes: bool, frames: np.ndarray, blur: Any, slack: Any) -> Shapes:
        """Return hosts whose tolerances also allow for the round-off of the whole mesh."""
        sensitivity = (np.abs(inverse_maps(frames)) * self._reach).sum(axis=(1, 2))
        blur = blur + np.minimum(ROUND_OFF * sensitivity, _DIGITS)
        slack = slack + GAP + 2 * blur + np.minimum(2 * self._precision * sensitivity, _MOST_SLACK)
        return Shapes(cubes, frames, blur, slack)


def _why_inexact(key: str, element: Any, cells: _SourceCells) -> str:
    if element.is_quadrature:
        return f"{key} is known only at quadrature points"
    if any(part.polyset_type != basix.PolysetType.standard for part in _leaves(element)):
        return f"{key} has a macro element, which is no polynomial on its cells"
    if cells.affine or (cells.polygons and element.embedded_superdegree == 0):
        return ""
    faults = {
        "quadrilateral": "cells that are not parallelograms",
        "hexahedron": "cells that are not parallelepipeds",
        "prism": "prisms",
        "pyramid": "pyramids",
    }
    return f"{key} is given on {faults.get(cells.name, 'curved cells')}"


def _sample(function: Any, points: np.ndarray) -> np.ndarray:
    """Return a function at reference points of its owned cells: (cell, point, component)."""
    space = function.function_space
    element = function.ufl_element()
    owned = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    width = math.prod(function.ufl_shape)
    scalar = _leaves(element)[0]
    if element.is_quadrature:
        weights = scalar.custom_quadrature()[1]
        table = np.tile(weights / weights.sum(), (len(points), 1))
    elif (
        element.is_mixed
        or space.component()
        or scalar.reference_value_shape
        or scalar.map_type != basix.MapType.identity
        or space.dofmap.bs != width
        or space.element.needs_dof_transformations
        or function.dtype != np.float64
    ):
        real = space.mesh.geometry.x.dtype
        expression = dolfinx.fem.Expression(function, points.astype(real), dtype=function.dtype)
        values = expression.eval(space.mesh, np.arange(owned, dtype=np.int32))
        return values.reshape(owned, len(points), width).astype(float)
    else:
        table = scalar.tabulate(0, points)[0].reshape(len(points), -1)
    return table @ cell_dofs(function)[:owned].reshape(owned, table.shape[1], width)


def fit(projector: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the coefficients of values (cell, point, component). A constant keeps its bits."""
    coefficients = projector @ (values - values[:, :1])
    coefficients[:, 0] += values[:, 0]
    return coefficients


def _fit_on_simplices(
    sample: Callable[[np.ndarray], np.ndarray], cells: _SourceCells, basis: Basis
) -> tuple[Shapes, np.ndarray]:
    """Fill cells that are not affine with simplices, and fit a polynomial on each."""
    parts = np.array(_SIMPLICES_OF[cells.name])
    dim = cells.vertices.shape[1]
    hats = np.column_stack([1 - basis.points.sum(axis=1), basis.points])
    points = (hats @ cells.vertices[parts]).reshape(-1, dim)
    frames = cells.nodes[:, parts].reshape(-1, dim + 1, dim)
    values = sample(points)
    values = values.reshape(len(frames), len(hats), values.shape[2])
    offsets = cells.offsets(points).reshape(len(frames), len(hats), dim)
    offsets += np.repeat(cells.nodes[:, :1], len(parts), axis=0) - frames[:, :1]
    local = offsets @ inverse_maps(frames).swapaxes(1, 2)
    coefficients = np.empty((len(frames), len(basis.projector), values.shape[2]))
    for rows in batches(len(frames), len(hats)) if len(frames) else ():
        table = basis(local[rows])
        weighted = table.swapaxes(1, 2) * basis.weights
        coefficients[rows] = fit(np.linalg.solve(weighted @ table, weighted), values[rows])
    bulge = 0.0 if cells.polygons else np.abs(local - basis.points).sum(axis=2).max(axis=1)
    return cells.shapes(False, frames, 0.0, _BULGE_MARGIN * bulge), coefficients


def project(hosts: Hosts, layout: Layout, element: Any) -> tuple[np.ndarray, ...]:
    """Project a function on each owned cell, in L2, onto a scalar element's polynomials.

    Returns:
        The coefficients (cell, dof, component); the means (cell, component); and the least and
        the largest value, of the function and then of the projection, as (2, cell, component).
        A cell within one host keeps the function, and has zeros for those ranges.
    """
    cell = layout.cell
    tiling = hosts.tiling
    width = math.prod(hosts.shape)
    parents = tiling.parents // len(_SIMPLICES_OF[cell.name])
    whole = np.bincount(parents, minlength=layout.owned)[parents] == 1
    dofs = np.zeros((layout.owned, element.dim, width))
    means = np.zeros((layout.owned, width))
    given, projected = np.zeros((2, 2, layout.owned, width))

    rule = rules.cell_rule(cell, 2 * element.degree)
    basis = rule.table(element)[0]
    hats = cell.shape_functions(rule.points[0])[0]
    weighted = basis.T * rule.weights
    projector = np.linalg.solve(weighted @ basis, weighted)
    mass = weighted @ basis
    kept = np.flatnonzero(whole)
    for pieces in (kept[rows] for rows in batches(len(kept), rule.size)):
        corners = layout.corners[parents[pieces]]
        values = hosts.values(
            tiling.hosts[pieces], corners[:, :1] + hats @ (corners - corners[:, :1])
        )
        dofs[parents[pieces]] = projector @ values.reshape(len(pieces), rule.size, width)

    cut = np.unique(parents[~whole])
    others = np.flatnonzero(~whole)
    volumes = np.zeros(layout.owned)
    masses = None if cell.simplex else np.zeros((layout.owned, *mass.shape))
    for ranges in given, projected:
        ranges[0, cut] = np.inf
        ranges[1, cut] = -np.inf
    for pieces, x, weights, table in _quadrature(hosts, layout, element, others):
        cells = parents[pieces]
        values = hosts.values(tiling.hosts[pieces], x).reshape(*weights.shape, width)
        weighted = table.swapaxes(1, 2) * weights[:, None]
        _reduce(np.add, volumes, cells, weights.sum(axis=1))
        _reduce(np.add, means, cells, np.einsum("mp,mpw->mw", weights, values))
        _reduce(np.add, dofs, cells, weighted @ values)
        _widen(given, cells, values)
        if masses is not None:
            _reduce(np.add, masses, cells, weighted @ table)
    means[cut] /= volumes[cut, None]
    if masses is None:
        dofs[cut] = np.linalg.inv(mass) @ dofs[cut] / volumes[cut, None, None]
    else:
        dofs[cut] = np.linalg.solve(masses[cut], dofs[cut])
    if element.degree == 0:
        return dofs, means, given, given
    for pieces, _, _, table in _quadrature(hosts, layout, element, others):
        _widen(projected, parents[pieces], table @ dofs[parents[pieces]])
    return dofs, means, given, projected


def _quadrature(
    hosts: Hosts, layout: Layout, element: Any, chosen: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield batches of pieces with their points, weights and the element's basis there.

    The corners of the pieces are among the points, with no weight.
    """
    cell = layout.cell
    tiling = hosts.tiling
    parts = np.array(_SIMPLICES_OF[cell.name])
    hats, weights = rules.simplex_rule(cell.dim, 2 * len(parts) * element.degree)
    if element.degree:
        hats = np.vstack([hats, np.eye(cell.dim + 1)])
        weights = np.pad(weights, (0, cell.dim + 1))
    for pieces in (chosen[rows] for rows in batches(len(chosen), len(hats)) if len(chosen)):
        cells, part = np.divmod(tiling.parents[pieces], len(parts))
        origin = layout.corners[cells, :1]
        corners = layout.corners[cells] - origin
        simplices = np.take_along_axis(corners, parts[part, :, None], axis=1)
        piece = tiling.barycentric[pieces] @ simplices
        offsets = hats @ piece
        if cell.simplex:
            points = hats @ tiling.barycentric[pieces, :, 1:]
        else:
            points = pull_back(cell, corners, offsets)
        table = rules.Rule(points).table(element)
        yield pieces, origin + offsets, geometry.volume(piece)[:, None] * weights, table


def _reduce(operation: np.ufunc, totals: np.ndarray, cells: np.ndarray, rows: np.ndarray) -> None:
    """Combine rows with the totals of their cells, which are in rising order."""
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    totals[cells[starts]] = operation(totals[cells[starts]], operation.reduceat(rows, starts))


def _widen(ranges: np.ndarray, cells: np.ndarray, values: np.ndarray) -> None:
    _reduce(np.minimum, ranges[0], cells, values.min(axis=1))
    _reduce(np.maximum, ranges[1], cells, values.max(axis=1))
