"""The loop around a user's own solve and estimate, for any PDE."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dolfinx
import ufl

from dgapost.adapt.budget import Budget
from dgapost.adapt.loop import levels
from dgapost.adapt.marking import owned_values
from dgapost.adapt.parts import Degrees, Plan
from dgapost.adapt.pipeline import Pipeline
from dgapost.adapt.refining import HRefiner
from dgapost.adapt.settings import Adapt
from dgapost.adapt.step import Step
from dgapost.errors import InputError
from dgapost.estimators.assembly import assemble_indicators
from dgapost.estimators.estimate import Estimate
from dgapost.mesh.domain import Domain, layout_of
from dgapost.parallel import root_of_sum

_STRAIGHT = (
    "A solve of your own sees straight cells, whose vertices lie on the curved boundary. Its "
    "estimate does not count the gap between the two."
)


def _on_mesh(function: Any, domain: Domain, message: str) -> Any:
    if (
        not isinstance(function, dolfinx.fem.Function)
        or function.function_space.mesh is not domain.mesh
    ):
        raise InputError(message)
    return function


def _estimate(given: Any, domain: Domain) -> Estimate:
    """Add up the squares of one or of several named parts."""
    named = isinstance(given, Mapping)
    message = "estimate must return DG0 forms or functions on the mesh of the domain that it gets."
    if named and not given:
        raise InputError(message)
    parts = {}
    indicators = None
    for name, part in (given if named else {"": given}).items():
        part = assemble_indicators(part) if isinstance(part, ufl.Form) else part
        parts[str(name)] = root_of_sum(*owned_values(_on_mesh(part, domain, message)))
        if indicators is None:
            indicators = dolfinx.fem.Function(part.function_space, name="indicators")
        indicators.x.array[:] += part.x.array
    total = root_of_sum(*owned_values(indicators))
    return Estimate(total=total, indicators=indicators, parts=parts if named else {})


class _OwnSpace:
    """The ``Space`` of a user's own solve, which gets the mesh itself."""

    def bind(self, plan: Plan) -> Domain:
        return plan.domain

    def need(
        self, cells: float, degrees: Degrees | None, *, reconstructs: bool, direct: bool
    ) -> float:
        return 0


class _OwnSolver:
    """The ``Solver`` around a user's function."""

    is_direct = False

    def __init__(self, solve: Callable[[Domain, Step | None], Any]) -> None:
        self._solve = solve
        self._previous: Step | None = None

    def follow(self, step: Step) -> None:
        self._previous = step

    @contextlib.contextmanager
    def solve(self, discrete: Domain) -> Iterator[tuple[Domain, Any]]:
        message = "solve must return a DOLFINx function on the mesh of the domain that it gets."
        u = _on_mesh(self._solve(discrete, self._previous), discrete, message)
        u.x.scatter_forward()
        yield discrete, u


@dataclass(frozen=True)
class _OwnEstimator:
    """The ``ErrorEstimator`` around a user's functions."""

    indicators: Callable[[Domain, Any], Any]
    error: Callable[[Domain, Any], float] | None
    reconstructs = False

    def follow(self, step: Step) -> None:
        """Keep nothing: each estimate is the user's own."""

    def prepare(self, discrete: Domain) -> None:
        """Refuse nothing."""

    def estimate(self, solved: tuple[Domain, Any]) -> Step:
        domain, u = solved
        dofmap = u.function_space.dofmap
        layout = layout_of(domain)
        notes = layout.outline.notes
        if layout.curved:
            notes += (_STRAIGHT,)
        return Step(
            domain=domain,
            solution=u,
            estimate=_estimate(self.indicators(domain, u), domain),
            dofs=dofmap.index_map.size_global * dofmap.index_map_bs,
            notes=notes,
        )

    def report(self, assessed: Step) -> Step:
        if self.error is None:
            return assessed
        return replace(assessed, error=float(self.error(assessed.domain, assessed.solution)))


def iterate_with(
    solve: Callable[[Domain, Step | None], Any],
    estimate: Callable[[Domain, Any], Any],
    domain: Domain,
    *,
    error: Callable[[Domain, Any], float] | None = None,
    adapt: Adapt | None = None,
) -> Iterator[Step]:
    """Yield one step for each level of an adaptive solve of your own PDE. Collective.

    Args:
        solve: ``solve(domain, previous)`` returns a DOLFINx function on ``domain.mesh``.
            ``previous`` is the step before, or None on the first level.
        estimate: ``estimate(domain, u)`` returns the squared indicators: a form for
            ``assemble_indicators``, a DG0 function, or a dictionary of those with named parts.
        domain: The first mesh.
        error: ``error(domain, u)`` returns the true error, the same on all ranks.
        adapt: The marking, and when to stop.
    """
    adapt = adapt or Adapt()
    if not isinstance(domain, Domain):
        raise InputError("give a Domain. from_dolfinx makes one of a mesh.")
    if adapt.refinement == "hanging" or layout_of(domain).hanging:
        raise InputError("a solve of your own needs a conforming mesh, with no hanging nodes.")
    if adapt.relative_tolerance is not None:
        raise InputError("a solve of your own has no energy norm for adapt.relative_tolerance.")

    refiner = HRefiner(adapt)
    parts = _OwnSpace(), _OwnSolver(solve), _OwnEstimator(estimate, error), refiner
    pipeline = Pipeline(*parts, Budget(domain), keeps_warnings=True)
    return levels(pipeline, refiner.first(domain), adapt)
