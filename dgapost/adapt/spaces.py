"""The spaces: they write a problem's forms, and put its data on each mesh."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import ufl

from dgapost.adapt.need import (
    CURVED_TETRAHEDRON,
    flat_tetrahedra_bytes,
    hp_level_bytes,
    least_squares_bytes,
    level_bytes,
)
from dgapost.adapt.parts import Degrees, Plan
from dgapost.calculus import modes
from dgapost.estimators.estimate import Estimator
from dgapost.estimators.registry import first_level, with_approximants
from dgapost.mesh.domain import Domain, layout_of
from dgapost.methods.metric import Metric
from dgapost.methods.scheme import HpMethod, Method, Scheme, create_scheme, takes_curved_cells
from dgapost.nonlinear.equation import model_of
from dgapost.nonlinear.scheme import Derived
from dgapost.parallel import total
from dgapost.problem.fields import cut_at_jumps
from dgapost.problem.model import Level, Model
from dgapost.problem.sizes import require_moderate_loads
from dgapost.problem.statement import Goal, Problem
from dgapost.reconstruction.least_squares.choice import peclet_number


@dataclass(frozen=True)
class Discrete[Kind: Scheme]:
    """A stated problem on one level.

    Attributes:
        scheme: Its forms.
        level: The values of their symbols.
        reduction: That of the level's ``Plan``.
    """

    scheme: Kind
    level: Level
    reduction: float | None = None


def _with_degrees(level: Level, degrees: Degrees | None) -> Level:
    if degrees is None:
        return level
    layout = level.layout
    return replace(level, degree_deficit=layout.with_ghosts(degrees.top - degrees.on(layout.owned)))


def _along_grids(model: Model, domain: Domain) -> Domain | None:
    """Bisection never finds the lines of a grid in K, and a jump within a cell loosens a bound."""
    used = ufl.algorithms.extract_coefficients(ufl.as_ufl(model.stated.diffusion))
    fields = [field for symbol, field in model.coefficients.foreign.items() if symbol in used]
    return cut_at_jumps(domain, fields)


class LinearSpace:
    """The ``Space`` of a linear problem.

    Args:
        problem: The problem.
        domain: The first mesh.
        method: An ``HpMethod`` follows each plan's top degree.
        estimator: Decides whether polynomials stand in for the data.
        goals: The run's, by their keys.

    Attributes:
        model: The problem in UFL.
        scheme: The method's forms on the present kind of cell.
    """

    def __init__(
        self,
        problem: Problem,
        domain: Domain,
        method: Method,
        estimator: Estimator | str | None,
        goals: Mapping[str, Goal],
    ) -> None:
        self._problem = problem
        self._method = method
        self._estimator = estimator
        self._goals = goals
        self._approximants: bool | None = None
        self._peclet = 0.0
        self._has_flat_tetrahedra = False
        self._write_model(domain)
        layout = layout_of(domain)
        self._comm = layout.comm
        self._has_curved_tetrahedra = layout.curved and layout.cell.dim == 3

    def _write_model(self, domain: Domain) -> None:
        curved = takes_curved_cells(self._method)
        self.model = Model(self._problem, domain, self._goals, curved=curved)
        self._write_scheme(self.model)

    def _write_scheme(self, model: Model) -> None:
        """``model`` must have no other scheme's forms."""
        self._plain = create_scheme(self._method, model)
        self.scheme = self._plain
        if self._approximants is not False:
            self.scheme = with_approximants(self._plain, self._estimator, bool(self._goals))

    def _level(self, domain: Domain) -> Level:
        """The first level settles whether approximants bring a proof, and so are kept."""
        if self._approximants is not None:
            return self.scheme.model.bind(domain)
        self.scheme, level = first_level(
            self._plain, self.scheme, domain, self._estimator, bool(self._goals)
        )
        self._approximants = self.scheme is not self._plain
        return level

    def bind(self, plan: Plan) -> Discrete[Scheme]:
        """Put the data and the degrees on a mesh."""
        layout = layout_of(plan.domain)
        degrees = plan.degrees
        if degrees is not None and degrees.top != self._method.degree:
            self._method = HpMethod(self._method.name, degrees.top)
            self._write_scheme(self.model.branch())
        if layout.cell is not self.scheme.symbols.cell:
            self._write_model(plan.domain)
        level = _with_degrees(self._level(plan.domain), degrees)
        if self.scheme.data.velocity is not None and self.scheme.data.diffusive:
            self._peclet = peclet_number(level)
        elif self.scheme.data.diffusive and layout.cell.dim == 3:
            self._has_flat_tetrahedra = Metric(level, self.scheme.model).flat()
        return Discrete(self.scheme, level, plan.reduction)

    def need(
        self, cells: float, degrees: Degrees | None, *, reconstructs: bool, direct: bool
    ) -> float:
        """Return the bytes that a level takes."""
        need = self._usual_need(cells, degrees, reconstructs, direct)
        if not reconstructs:
            return need
        degree = self._method.degree if degrees is None else degrees.top
        need = max(need, least_squares_bytes(self._plain, cells, degree, self._peclet))
        # Layers may make the planned mesh flat, though the last one was not.
        becomes_flat = degrees is not None and degrees.on_flat_tetrahedra
        if self._has_flat_tetrahedra or (becomes_flat and self._plain.data.velocity is None):
            need = max(need, flat_tetrahedra_bytes(cells, degree))
        return need + (CURVED_TETRAHEDRON * cells if self._has_curved_tetrahedra else 0)

    def _usual_need(
        self, cells: float, degrees: Degrees | None, reconstructs: bool, direct: bool
    ) -> float:
        dim = self.scheme.symbols.cell.dim
        if degrees is None:
            return level_bytes(
                self._plain, cells, reconstructs=reconstructs, direct=direct or dim == 1
            )
        sizes = modes.counts(dim)
        if degrees.cells is None:
            squares = float(sizes[degrees.top] ** 2)
        else:
            squares = total(self._comm, sizes[degrees.cells] ** 2) / cells
        return hp_level_bytes(self._plain, cells, degrees.top, squares, reconstructs=reconstructs)

    def fitted(self, domain: Domain) -> Domain | None:
        """Return a refinement that follows the data, if one is due."""
        return _along_grids(self._plain.model, domain)


class LawSpace:
    """The ``Space`` of an ``Equation`` or a nonlinear ``Problem``. Its first binding writes it.

    An ``HpMethod`` follows each plan's top degree.

    Attributes:
        scheme: The method's forms on the present kind of cell.
    """

    scheme: Derived

    def __init__(self, problem: Problem, method: Method, goals: Mapping[str, Goal]) -> None:
        self._problem = problem
        self._method = method
        self._goals = goals
        self._cell: object = None

    def _write_model(self, domain: Domain) -> Level:
        model = model_of(self._problem, domain, self._goals)
        level = model.bind(domain)
        model.require_anchor(level)
        require_moderate_loads(model, model.at_zero(level))
        self.scheme = Derived(self._method, model)
        self._cell = level.cell
        return level

    def bind(self, plan: Plan) -> Discrete[Derived]:
        """Put the data and the degrees on a mesh."""
        if layout_of(plan.domain).cell is self._cell:
            level = self.scheme.stated.bind(plan.domain)
        else:
            level = self._write_model(plan.domain)
        if plan.degrees is not None and plan.degrees.top != self._method.degree:
            self._method = HpMethod(self._method.name, plan.degrees.top)
            # A branch, since the model keeps the enclosures' code for the last scheme's u.
            self.scheme = Derived(self._method, self.scheme.stated.branch())
        return Discrete(self.scheme, _with_degrees(level, plan.degrees), plan.reduction)

    def need(
        self, cells: float, degrees: Degrees | None, *, reconstructs: bool, direct: bool
    ) -> float:
        """Return the bytes that a level takes."""
        dim = self.scheme.symbols.cell.dim
        entries = math.prod(self.scheme.u.ufl_shape)
        if degrees is None:
            return entries * level_bytes(
                self.scheme, cells, reconstructs=reconstructs, direct=direct or dim == 1
            )
        squares = float(modes.counts(dim)[degrees.top] ** 2)  # All is assembled at the top degree.
        return entries * hp_level_bytes(
            self.scheme, cells, degrees.top, squares, reconstructs=reconstructs
        )

    def fitted(self, domain: Domain) -> Domain | None:
        """Return a refinement that follows the data, if one is due."""
        return _along_grids(self.scheme.model, domain)
