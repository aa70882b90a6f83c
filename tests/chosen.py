"""The guaranteed bounds on (0, 1), with reconstructions that a test chooses.

The proofs hold for any continuous potential, any flux and any approximant. A good choice makes most
terms tiny, so that their absence would go unseen. A poor one can hand one term the whole error.
"""

from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
from line import Statement, evaluate

import dgapost
from dgapost import Dirichlet, Estimator, Goal, Method, Problem, Robin
from dgapost.bounds import dirichlet, hypercircle
from dgapost.bounds.lifting import Lifting
from dgapost.bounds.premises.datum import Enclosed
from dgapost.bounds.premises.model import EnclosedModel
from dgapost.enclosure.approximant import Enclosure
from dgapost.estimators import flux, sharp
from dgapost.goals.procedure import GoalProcedure
from dgapost.methods.nodes import dirichlet_nodes
from dgapost.methods.scheme import Solution, create_scheme
from dgapost.methods.solvers import Kept, Request
from dgapost.problem.model import Model
from dgapost.reconstruction.potential_and_flux import Reconstruction

DEGREE = 2

ONE = "(1 + 1e-12*sin(x))"
"""A factor that makes a datum no polynomial, so that it gets an approximant."""


@dataclass(frozen=True)
class Case(Statement):
    """A problem, and polynomials on its cells.

    Attributes:
        u: The discrete solution.
        s: The potential. Where it misses a Dirichlet value, the lifting is that vertex's hat.
        averaged: The potential that ``sharp`` starts from. By default, s.
        t: The diffusive flux.
        q: The convective flux.
        weight: The goal's weight: in the cells, or else at the end ``goal_end``.
        goal: A goal of another kind.
        z: The adjoint's potential.
        dual_t: Its flux.
        approximants: For some keys of the problem, the multiple of the datum's mean that stands in.
    """

    u: str | float = 0
    s: str | float = 0
    averaged: str | float | None = None
    t: str | float = 0
    q: str | float = 0
    weight: str | float | None = None
    goal_end: str | None = None
    goal: Goal | None = None
    z: str | float = 0
    dual_t: str | float = 0
    approximants: dict = field(default_factory=dict)

    def problem(self):
        def condition(end):
            natural = isinstance(end, tuple)
            return Robin(coefficient=end[0], value=end[1]) if natural else Dirichlet(end)

        return Problem(
            diffusion=self.K,
            velocity=None if self.b == 0 else [self.b],
            reaction=self.c,
            source=self.f,
            boundary={"left": condition(self.left), "right": condition(self.right)},
        )

    def misses(self):
        """Return g - s at the two ends, or 0 where the condition is natural."""
        ends = zip((self.left, self.right), evaluate(self.s, np.array([0.0, 1])))
        return [0 if isinstance(end, tuple) else end - s for end, s in ends]

    def lifting(self):
        """Return the formula of w."""
        (left, right), n = self.misses(), self.cells
        first, last = f"1 - {n}*x", f"1 - {n}*(1 - x)"
        return f"{left}*where(x < 1/{n}, {first}, 0) + {right}*where(x > 1 - 1/{n}, {last}, 0)"


def put(level, symbol, formula):
    """Return a level whose field has the values of a formula, which must be in its space."""

    def values(points):
        return evaluate(formula, points.x[0])[(None,) * len(symbol.ufl_shape)]

    return level.with_projection(symbol, values, 16)


def hat_lifting(level, misses):
    """Return the norms on each cell of the hats of the two ends, with these heights."""
    centre, h = level.layout.centre[:, 0], level.layout.volume
    size = abs(misses[0]) * (centre < h) + abs(misses[1]) * (centre > 1 - h)
    return Lifting(size / np.sqrt(h), size * np.sqrt(h / 3), size, 0 * size, 0 * size)


class Chosen:
    """A case on its mesh. It patches the places where dgapost would choose for itself."""

    def __init__(self, case, monkeypatch):
        self.case, self._patch, self._misses = case, monkeypatch.setattr, {}
        projections = Enclosed.approximants

        def approximants(enclosed, datum):
            flags = np.full(len(enclosed.simplices), datum.key in case.approximants)
            factor = flags * float(case.approximants.get(datum.key, 1))
            return {s: p.flattened(flags, factor) for s, p in projections(enclosed, datum).items()}

        def lift(level, _, potential):
            return hat_lifting(level, self._misses.get(potential, (0, 0)))

        self._patch(Enclosed, "approximants", approximants)
        self._patch(dirichlet, "lift", lift)
        goal = case.goal or Goal(weight=case.weight, boundary=case.goal_end)
        self._goals = (
            {"goals.it" if case.goal else "goal": goal} if case.goal or case.weight else {}
        )
        domain = dgapost.shape("unit_interval", case.cells)
        self.model = EnclosedModel(Model(case.problem(), domain, self._goals), DEGREE, self._goals)
        self.scheme = create_scheme(Method("sipg", DEGREE), self.model)
        self.level = put(self.model.bind(domain), self.scheme.u, case.u)
        self.solution = Solution(self.scheme, self.level, 0)

    def _choose_for_flux(self, terms):
        case, level = self.case, self.level
        self._misses[terms.s] = case.misses()
        level = put(level, terms.s, case.s)
        nodes = dirichlet_nodes(self.model, level, terms.s.ufl_element())
        t = put(level, terms.t, case.t).values[terms.t]
        q = put(level, terms.q, case.q).values[terms.q]
        moments = SimpleNamespace(nodal_values=lambda: t), SimpleNamespace(nodal_values=lambda: q)
        self._patch(flux, "oswald", lambda *_: (level.function(terms.s), nodes))
        self._patch(flux, "flux_moments", lambda *_: moments)

    def _choose_for_pairs(self, primal):
        case = self.case
        self._misses[primal.u] = case.misses()

        def potential(reconstruction, start, *_):
            level = start.level.branch(reconstruction.model)
            level = put(level, reconstruction.u, case.s if reconstruction is primal else case.z)
            level = put(
                level, reconstruction.averaged, case.s if case.averaged is None else case.averaged
            )
            return level, dirichlet_nodes(
                reconstruction.model, level, reconstruction.u.ufl_element()
            )

        def with_flux(reconstruction, level, *_):
            return put(
                level, reconstruction.terms.t, case.t if reconstruction is primal else case.dual_t
            )

        self._patch(Reconstruction, "potential", potential)
        self._patch(hypercircle, "_with_flux", with_flux)

    def flux(self):
        """Return the procedure of ``flux``."""
        estimation = flux.EquilibratedFlux(self.scheme, Estimator("flux", flux_degree=DEGREE))
        self._choose_for_flux(estimation.terms)
        return estimation

    def sharp(self):
        """Return the estimate of ``sharp``."""
        estimation = sharp.Sharp(self.scheme, Estimator("sharp"))
        self._choose_for_pairs(estimation.reconstruction)
        if estimation._flux is not None:
            self._choose_for_flux(estimation._flux.terms)
        return estimation.estimate(self.solution)

    def goal(self):
        """Return the goal's interval."""
        procedure = GoalProcedure(self.scheme, self._goals, self.level.domain)
        adjoint, projection = procedure._adjoint, Enclosure.approximant
        self._choose_for_pairs(adjoint.reconstruction)

        def solve(level, _):
            level = put(level, adjoint._scheme.u, 0)
            return Solution(adjoint._scheme, level, 0)

        def approximant(enclosure, *arguments):
            flags = np.full(enclosure.count, "goal.weight" in self.case.approximants)
            factor = flags * float(self.case.approximants.get("goal.weight", 1))
            return projection(enclosure, *arguments).flattened(flags, factor)

        self._patch(adjoint, "_solve", solve)
        self._patch(Enclosure, "approximant", approximant)
        primal = procedure.primal(self.solution, Request(kept=Kept()))
        (key,) = self._goals
        return procedure.enclose(key, primal, None).interval
