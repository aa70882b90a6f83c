"""The values of a run's symbols on one mesh."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, Self

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from dgapost.calculus import rules
from dgapost.calculus.kernel import BOUNDARY, CELLS, INTERIOR, kernels_of
from dgapost.calculus.lagrange import set_cell_dofs
from dgapost.calculus.points import OnSides, Points
from dgapost.calculus.program import Program, scalar_element
from dgapost.calculus.rules import Rule
from dgapost.calculus.symbols import Symbols
from dgapost.mesh.cut import ContactFacets, CutLayout
from dgapost.mesh.domain import Domain, Layout, layout_of
from dgapost.mesh.reference import Reference

BATCH = 1 << 15
"""The number of points that are evaluated at once, chosen so that they stay in the cache."""


def batches(count: int, points: int) -> Iterator[slice]:
    """Split items that have so many points each. No items give one empty batch."""
    step = max(BATCH // points, 16)
    return (slice(start, start + step) for start in range(0, max(count, 1), step))


def gather(rows: Iterator[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """Join the results of batches along their last axis."""
    return [np.concatenate(column, axis=-1) for column in zip(*rows)]


def cell_dofs(function: Any) -> np.ndarray:
    """Return a Lagrange function's coefficients as (cell, dof, *shape)."""
    dofs = function.x.array.reshape(-1, *function.ufl_shape)
    return dofs.take(function.function_space.dofmap.list, axis=0)


def node_sums(space: Any, dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add up values at the nodes over all ranks. The ghost nodes get the sums too."""
    sums = dolfinx.la.vector(space.dofmap.index_map)
    sums.array[:] = np.bincount(dofs.ravel(), values.ravel(), len(sums.array))
    sums.scatter_reverse(dolfinx.la.InsertMode.add)
    sums.scatter_forward()
    return sums.array


def _shaped(symbol: Any, values: np.ndarray) -> np.ndarray:
    """Return a field's values as (cell, dof, *shape)."""
    dofs = scalar_element(symbol.ufl_element()).dim
    # NumPy's take would copy an array that is not contiguous, once for each batch.
    return np.ascontiguousarray(values).reshape(len(values), dofs, *symbol.ufl_shape)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Frame:
    """Binds symbols to a domain, and assembles or evaluates what is written in them.

    A frame never changes. ``given`` and the methods ``with_...`` return another, which shares all
    arrays but the new ones.

    Attributes:
        symbols: The run's.
        domain: The mesh.
        owned: The numbers of the cells that this rank owns.
        values: An array (cell, dof, *shape) for each field.
        sides: The owned sides in each subdomain of ``ds``.
        layout: The domain's, or a view of it that is cut along interior conditions.
        bent: On a curved domain, flags for the local cells whose map is not the identity.
        uncertain: For a field that is only known to be small, bounds on each owned cell: on its
            entries, and then on their first derivatives. Enclosures read them.
        unresolved: For a field that stands for samples, their range on each local cell that is far
            from resolving them, and 0 on the others.
    """

    symbols: Symbols
    domain: Domain
    layout: Layout
    owned: np.ndarray
    values: Mapping[Any, Any] = field(default_factory=dict)
    sides: Mapping[int, np.ndarray] = field(default_factory=dict)
    bent: np.ndarray | None = None
    uncertain: Mapping[Any, tuple[np.ndarray, ...]] = field(default_factory=dict)
    unresolved: Mapping[Any, np.ndarray] = field(default_factory=dict)
    # What was made of the above. All frames on one layout share the spaces.
    _spaces: dict[Any, Any] = field(default_factory=dict)
    _functions: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def on(cls, symbols: Symbols, domain: Domain, view: Layout | None = None) -> Self:
        """Return a frame that has no fields yet."""
        layout = view or layout_of(domain)
        return cls(symbols=symbols, domain=domain, layout=layout, owned=np.arange(layout.owned))

    @property
    def comm(self) -> MPI.Comm:
        """The ranks."""
        return self.layout.comm

    @property
    def cell(self) -> Reference:
        """The kind of cell."""
        return self.layout.cell

    @property
    def inputs(self) -> dict[Any, Any]:
        """The values of the constants and of the fields."""
        return {**self.symbols.constants, **self.values}

    @property
    def _cut(self) -> CutLayout | None:
        return self.layout if isinstance(self.layout, CutLayout) else None

    @property
    def contact_facets(self) -> ContactFacets | None:
        """The facets that have a contact; None if no rank has any."""
        return None if self._cut is None else self._cut.contact_facets

    @property
    def has_interior_dirichlet(self) -> bool:
        """Whether any interior facets have Dirichlet data."""
        return self._cut is not None and self._cut.has_interior_dirichlet

    def mended(self, sides: np.ndarray) -> Self:
        """Return a frame whose spaces do not jump across some sides of contacts. Collective."""
        assert self._cut is not None
        return replace(
            self,
            layout=self._cut.mended(sides),
            sides={part: np.setdiff1d(held, sides) for part, held in self.sides.items()},
            _spaces=dict(self._spaces),
            _functions=dict(self._functions),
        )

    def _holding(self, fields: Mapping[Any, Any], functions: Mapping[Any, Any]) -> Self:
        values = MappingProxyType({**self.values, **fields})
        unchanged = {key: known for key, known in self._functions.items() if key not in fields}
        return replace(self, values=values, _functions={**unchanged, **functions})

    def given(self, fields: Mapping[Any, np.ndarray]) -> Self:
        """Return a frame that also has these fields, whose values are those on the local cells.

        Programs in owned cells need only the values on those.
        """
        return self._holding({key: _shaped(key, values) for key, values in fields.items()}, {})

    def with_owned(self, symbol: Any, values: np.ndarray) -> Self:
        """The same for values on the owned cells, which are sent to the ghosts. Collective."""
        return self.given({symbol: self.layout.with_ghosts(values)})

    def with_on_sides(self, symbol: Any, sides: np.ndarray, values: np.ndarray) -> Self:
        """The same for a scalar's values (side, dof) on more owned sides. On others it is 0."""
        layout = self.layout
        dofs = np.zeros((len(self.cell.facets), layout.count, values.shape[1]))
        held = sides
        if (before := self.values.get(symbol)) is not None:
            # Only those sides are copied, since the zeros take no memory until they are written.
            cells, facets = layout.split(before.sides)
            dofs[facets, cells] = before.dofs[facets, cells]
            held = np.concatenate([before.sides, sides])
        cells, facets = layout.split(sides)
        dofs[facets, cells] = values
        return self._holding({symbol: OnSides(dofs, held)}, {})

    def with_function(self, symbol: Any, function: Any) -> Self:
        """The same for a DOLFINx function of the field's element."""
        return self._holding({symbol: _shaped(symbol, cell_dofs(function))}, {symbol: function})

    def with_parts(self, sides: Mapping[int, np.ndarray]) -> Self:
        """Return a frame that also has these subdomains of ``ds``."""
        return replace(self, sides=MappingProxyType({**self.sides, **sides}))

    def joined(self, other: "Frame") -> Self:
        """Return a frame that has the fields of this one and of another on the same mesh."""
        return self._holding({**other.values, **self.values}, self._functions)

    @property
    def partner(self) -> np.ndarray:
        """The layout's ``twin``, which here leads across the contacts too."""
        return self.layout.twin if self._cut is None else self._cut.partner

    @property
    def coupled(self) -> np.ndarray:
        """The same for its ``neighbours``."""
        return self.layout.neighbours if self._cut is None else self._cut.coupled

    @property
    def potential_mesh(self) -> Any:
        """The mesh of the continuous functions, which may jump across contacts. Collective."""
        return self.layout.mesh if self._cut is None else self._cut.potential_mesh

    def space(self, element: Any) -> Any:
        """Return the DOLFINx space of an element. Collective when first used."""
        potential = not element.discontinuous and not element.reference_value_shape
        return self._space(self.potential_mesh if potential else self.layout.mesh, element)

    def stream_space(self, element: Any) -> Any:
        """The same for functions whose curls are fluxes. They may jump across Dirichlet facets."""
        return self._space(self._cut.stream_mesh if self._cut else self.layout.mesh, element)

    def _space(self, mesh: Any, element: Any) -> Any:
        if (id(mesh), element) not in self._spaces:
            self._spaces[id(mesh), element] = dolfinx.fem.functionspace(mesh, element)
        return self._spaces[id(mesh), element]

    def function(self, symbol: Any) -> Any:
        """Return a field as a DOLFINx function. Collective."""
        if symbol not in self._functions:
            space = self.space(symbol.ufl_element())
            function = dolfinx.fem.Function(space)
            set_cell_dofs(function, self.values[symbol])
            self._functions[symbol] = function
        return self._functions[symbol]

    def on_domain(self, given: Any) -> Any:
        """Return a function on ``domain.mesh``: a discontinuous one, if it may jump at contacts."""
        if given.function_space.mesh is self.layout.mesh:
            return given
        element = given.ufl_element()
        broken = self.symbols.element(element.degree)
        function = dolfinx.fem.Function(self.space(broken), name=given.name)
        table = Rule(broken.basix_element.points).table(element)[0]
        set_cell_dofs(function, cell_dofs(given) @ table.T)
        return function

    def assemble(
        self,
        key: Hashable,
        build: Callable[[], ufl.Form],
        kinds: tuple[int, ...] = (CELLS, BOUNDARY, INTERIOR),
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return a form's tensor on each owned cell, or add it to ``out`` as ``Kernel.add`` does.

        Only a run's first call writes the form and finds its kernels, and is collective.
        """
        symbols = self.symbols
        kernels = symbols.once(("form", key), lambda: kernels_of(self.comm, build(), symbols))
        kernel = kernels.general
        straight = kernels.straight
        if out is None:
            assert len(kernel.shape) == 1 or INTERIOR not in kinds
            out = np.zeros((self.layout.owned, 1, *kernel.shape))
        given = self.layout, self.inputs, self.sides, kinds, out
        if straight is None or (bent := self.bent) is None:
            kernel.add(*given)
        else:
            kernel.add(*given, lambda cells: bent[cells].any(axis=1))
            straight.add(*given, lambda cells: ~bent[cells].any(axis=1))
        return out[:, 0]

    def points(
        self, rule: Rule, cells: np.ndarray, *variants_and_facets: np.ndarray | None
    ) -> Points:
        """Return the points of a rule in some cells."""
        points = Points(self.layout, self.inputs, rule, cells, *variants_and_facets)
        points.bent = self.bent
        return points

    def by_shape(
        self,
        program: Program,
        measure: Callable[[Program, np.ndarray], list[np.ndarray]],
        ghosts: bool = False,
    ) -> list[np.ndarray]:
        """Return arrays (..., cell), for which the straight cells use their own program."""
        cells = np.arange(self.layout.count) if ghosts else self.owned
        if self.bent is None or program.straight is None:
            return measure(program, cells)
        measured = measure(program.straight, cells)
        bent = np.flatnonzero(self.bent[cells])
        for whole, part in zip(measured, measure(program, bent)):
            whole[..., bent] = part
        return measured

    def in_cells(self, rule: Rule, cells: np.ndarray | None = None) -> Iterator[Points]:
        """Yield the points of a rule in batches of cells: by default, of the owned ones."""
        cells = self.owned if cells is None else cells
        return (self.points(rule, cells[rows]) for rows in batches(len(cells), rule.size))

    def side_points(self, degree: int, sides: np.ndarray) -> Points:
        """Return the quadrature points that compiled forms use on some sides.

        The two sides of an interior facet get the same points in the same order.
        """
        layout = self.layout
        cells, facets = layout.split(sides)
        orders = rules.facet_orders(self.cell)
        keys = layout.vertex_numbers[cells[:, None], self.cell.facets[facets]]
        digits = self.cell.dim ** np.arange(self.cell.dim)[::-1]
        order = np.searchsorted(orders @ digits, np.argsort(keys, axis=1) @ digits)
        order[self.partner[sides] == sides] = 0
        rule = rules.facet_rule(self.cell, degree)
        points = self.points(rule, cells, facets * len(orders) + order, facets)
        if self.contact_facets is not None:
            points.across = functools.partial(self.side_points, degree, self.partner[sides])
        return points

    def on_sides(self, degree: int, sides: np.ndarray) -> Iterator[Points]:
        """Yield quadrature points in batches of sides."""
        size = rules.facet_rule(self.cell, degree).size
        return (self.side_points(degree, sides[rows]) for rows in batches(len(sides), size))

    def on_facet(self, degree: int, facet: int) -> Iterator[Points]:
        """Yield quadrature points on one local facet of the owned cells, in batches."""
        rule = rules.one_facet_rule(self.cell, degree, facet)
        for cells in (self.owned[rows] for rows in batches(len(self.owned), rule.size)):
            yield self.points(rule, cells, None, np.full(len(cells), facet))

    def across(self, degree: int, sides: np.ndarray) -> Iterator[tuple[Points, Points]]:
        """Yield quadrature points in batches of interior sides, each with the other side's."""
        return zip(self.on_sides(degree, sides), self.on_sides(degree, self.partner[sides]))

    def over_cells(self, program: Program, degree: int) -> list[np.ndarray]:
        """Integrate each expression over each owned cell."""

        def integrals(own: Program, cells: np.ndarray) -> list[np.ndarray]:
            rule = rules.cell_rule(
                self.cell, int(min(degree, own.degree)) + (not self.cell.simplex)
            )
            return gather([p.integral(v) for v in p.run(own)] for p in self.in_cells(rule, cells))

        return self.by_shape(program, integrals)

    def over_sides(self, program: Program, degree: int, sides: np.ndarray) -> list[np.ndarray]:
        """Integrate each one-sided expression over each of these sides."""
        return gather([p.integral(v) for v in p.run(program)] for p in self.on_sides(degree, sides))

    def over_facets(self, program: Program, degree: int, sides: np.ndarray) -> list[np.ndarray]:
        """Integrate each two-sided expression over interior facets, with these sides as "+"."""
        pairs = self.across(degree, sides)
        return gather([p.integral(v) for v in p.run(program, other)] for p, other in pairs)

    def with_projection(
        self, symbol: Any, values: Callable[[Points], np.ndarray], degree: int
    ) -> Self:
        """Return a frame whose field is the L2 projection of ``values``, by a rule of a degree."""
        rule = rules.cell_rule(self.cell, degree)
        basis = rule.table(scalar_element(symbol.ufl_element()))[0]
        weighted = basis.T * rule.weights
        projector = np.linalg.solve(weighted @ basis, weighted)
        everywhere = self.in_cells(rule, np.arange(self.layout.count))
        (dofs,) = gather([projector @ values(points)] for points in everywhere)
        return self.given({symbol: np.moveaxis(dofs, (-1, -2), (0, 1))})
