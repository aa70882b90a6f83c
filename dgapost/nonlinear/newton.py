"""Newton's method through PETSc's SNES, with a line search, and with dgapost's linear solvers.

A residual's Euclidean norm depends on the mesh and on the units. So the iteration is judged by its
steps: the root of the sum of |step . residual| is a step's size in energy.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from dgapost.errors import InputError, SolveError, exhausted
from dgapost.methods import solvers
from dgapost.methods.options import unused_notes, user_options
from dgapost.methods.solvers import Request
from dgapost.methods.system import System
from dgapost.nonlinear.diffusions import Sample
from dgapost.nonlinear.unknowns import Unknowns
from dgapost.parallel import anywhere, root_of_sum
from dgapost.roundoff import ROUND_OFF

_PREFIX = "dgapost_newton_"
_REASONS = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}
_DEFAULTS = {"snes_type": "newtonls", "snes_linesearch_type": "bt", "snes_max_it": 100}
_TOLERANCES = {"snes_rtol", "snes_atol", "snes_stol"}
"""With one of these in the user's options, PETSc's own test may stop the iteration earlier."""

_NO_STEP_TEST = {"snes_stol": 0}
"""Under any test, PETSc takes a failed line search for convergence if the step is below this
share of u. That says nothing where u has a large offset."""

_LINE_SEARCHES = ("bt", "basic", "none", "secant", "l2", "cp", "bisection", "nleqerr")
"""These need only the residual along Newton's step, and its linear solver."""

_OWN_MATRIX = ("snes_mf", "snes_fd")
"""The openings of the options by which PETSc would replace Newton's matrix."""

_OFF = (False, "false", "no", "off", "0")

STALLED = 3000
"""A step is noise if it is round-off of u, in the norm of the matrix's diagonal. The solve may
magnify that so many times, so such a step ends an iteration that gains no more."""

ROW = 100
"""Its residual must then be round-off too, of up to so many terms as large as the diagonal's."""

GAIN = 0.5
"""PETSc's test stands if the next step would be at most this share of the first."""

LEFT = "newton_error"
"""The key of ``Outcome.left`` in a solver's summary."""

BLOCKED = 12
"""After so many steps in a row whose full length makes no sense, the iterates only creep."""

_SLOWEST_RATE = 0.9
"""At a slower rate, the geometric series of the remaining steps says nothing of the error."""

_SHOWN = 3
"""A failure's message has so many of the first residuals, and of the last."""


@dataclass
class Outcome:
    """What the iterations on one level took.

    Attributes:
        steps: Newton's.
        linear: The linear solver's summary, with the iterations of all steps.
        notes: What the user should know.
        multigrid_failed: Whether a direct solver had to take over in any step.
        left: The error in energy that the user's tolerances, or round-off, have left.
    """

    steps: int = 0
    left: float = 0
    linear: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    multigrid_failed: bool = False

    def add(self, report: solvers.Report) -> None:
        """Count one linear solve."""
        iterations = self.linear.get("iterations", 0) + report.summary["iterations"]
        self.linear = report.summary | {"iterations": iterations}
        self.notes = tuple(dict.fromkeys(self.notes + report.notes))
        self.multigrid_failed |= report.multigrid_failed

    def summary(self) -> dict[str, Any]:
        """Return what a level's record keeps."""
        left = {LEFT: self.left} if self.left else {}
        return self.linear | {"newton_steps": self.steps} | left


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the user's options for SNES, and those for the linear solver."""
    given = user_options(options)
    own = {key: value for key, value in given.items() if key.startswith("snes_")}
    return own, {key: value for key, value in given.items() if key not in own}


def without_tolerances(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the user's options but for those that bring PETSc's own test."""
    return {key: value for key, value in user_options(options).items() if key not in _TOLERANCES}


def with_error_line_search(options: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return options for a line search on the size of the steps; None if the user steers SNES.

    It gets past local minima of the residual's norm, in which backtracking stays.
    """
    own, linear = split_options(options)
    return None if own else linear | {"snes_linesearch_type": "nleqerr"}


def _require_support(snes: Any) -> None:
    """Refuse the solvers that need more than Newton's steps, or whose progress they do not show."""
    if (name := snes.getType()) != "newtonls":
        raise InputError(
            f"solver.snes_type: '{name}' is not supported. The only one is 'newtonls', which is "
            "Newton's method with a line search."
        )
    if (name := snes.getLineSearch().getType()) not in _LINE_SEARCHES:
        raise InputError(
            f"solver.snes_linesearch_type: '{name}' is not supported. Use 'bt', 'basic' or 'cp'."
        )


def _callback(method: Callable[..., Any]) -> Callable[..., Any]:
    """Keep the error of a method that PETSc calls, which would wrap it in one of its own."""

    @functools.wraps(method)
    def guarded(self: "Newton", *arguments: Any) -> Any:
        try:
            return method(self, *arguments)
        except BaseException as error:
            self.error = error
            raise

    return guarded


class Newton:
    """One run of the iteration. It is also SNES's matrix and its preconditioner. Collective.

    Args:
        unknowns: The equations.
        request: The user's options, and how to solve each linear system.
        target: The error in energy that may be left. With 0, all digits are found.
        outcome: Gets the counts.

    Attributes:
        sample: The diffusion at the last iterate, if it depends on u.
        error: What a callback raised.
    """

    def __init__(
        self, unknowns: Unknowns, request: Request, target: float, outcome: Outcome
    ) -> None:
        self._unknowns = unknowns
        self._target = target
        self._outcome = outcome
        self._comm = unknowns.level.comm
        self._options, linear = split_options(request.options)
        for key, value in self._options.items():
            if value not in _OFF and key.startswith(_OWN_MATRIX):
                reason = "Newton's matrix is always derived"
                raise InputError(f"solver.{key} is not supported: {reason}.")
        self._request = replace(request, options=linear)
        self._system: System | None = None
        self._bound: np.ndarray | None = None
        self._residuals: list[float] = []
        self._sizes: list[float] = []
        self._start = np.zeros(0)
        self._noise = 0.0
        self._residual_noise = 0.0
        self._solved = False
        self._fault = ""
        self._blocked = 0
        self.sample: Sample | None = None
        self.error: BaseException | None = None

    def _bind(self, x: np.ndarray) -> str:
        """Put an iterate on the level, and say what is wrong with its diffusion."""
        if self._bound is not None and not anywhere(self._comm, x != self._bound):
            return ""
        self._unknowns.bind(x)
        diffusions = self._unknowns.scheme.diffusions
        if diffusions.reserve is not None:
            self.sample = self._unknowns.sample_diffusion()
        fault = self.sample.fault if self.sample else ""
        self._bound = None if fault else x.copy()
        return fault

    @_callback
    def _function(self, _: Any, x: Any, residual: Any) -> None:
        """An iterate that makes no sense gets NaN, from which the line search steps back."""
        unknowns = self._unknowns
        fault = self._bind(x.array_r)
        if not fault:
            residual.array[:] = values = unknowns.residual()
            if anywhere(self._comm, not np.isfinite(values).all()):
                fault = self._fault or unknowns.scheme.undefined(unknowns.level)
        if fault:
            residual.set(np.nan)
            self._fault = self._fault or fault

    @_callback
    def _jacobian(self, _: Any, x: Any, matrix: Any, __: Any) -> None:
        self._linearise(x.array_r)
        matrix.assemble()

    def _linearise(self, x: np.ndarray) -> None:
        self._release()
        self._bind(x)
        self._system, diagonal = self._unknowns.linearised()
        # The start counts a little, since the solution may be 0.
        size = np.abs(self._unknowns.nodal(x))
        size = np.maximum(size, math.sqrt(ROUND_OFF) * np.abs(self._start))
        self._noise = ROUND_OFF * root_of_sum(self._comm, np.abs(diagonal) * size**2)
        self._residual_noise = ROUND_OFF * root_of_sum(self._comm, (diagonal * size) ** 2)
        self._fault = ""

    @_callback
    def mult(self, _: Any, x: Any, y: Any) -> None:
        """Multiply by Newton's matrix."""
        assert self._system is not None
        self._system.matrix.mult(x, y)

    @_callback
    def apply(self, _: Any, residual: Any, step: Any) -> None:
        """Solve with Newton's matrix."""
        step.array[:] = self._step(residual.array_r.copy())

    def _step(self, load: np.ndarray) -> np.ndarray:
        assert self._system is not None
        self._system.load = load
        update, report = solvers.solve(self._system, self._request.starting(np.zeros(len(load))))
        if report.multigrid_failed:
            self._request = replace(self._request, direct=True)
        self._outcome.add(report)
        self._sizes.append(root_of_sum(self._comm, np.abs(update * load)))
        return update

    def _settled(self) -> bool:
        """Tell whether the last step was needless, or so near to round-off that it may be that."""
        if not self._sizes:
            return False
        size = self._sizes[-1]
        if size <= max(self._target, self._noise):
            return True
        if size > STALLED * self._noise or self._residuals[-1] > ROW * self._residual_noise:
            return False
        self._outcome.left = size
        return True

    def _converged(self) -> bool:
        """Estimate the error after a step, from the rate at which steps and residuals fall."""
        sizes = self._sizes
        # A line search may let the residual rise. Its fall from such a peak is no convergence.
        rate = self._residuals[-1] / min(self._residuals[:-1])
        has_two_steps = len(sizes) > 1 and sizes[-2] != 0
        # After one step only the residual has a rate, so its root is taken for safety.
        rate = max(rate, sizes[-1] / sizes[-2]) if has_two_steps else math.sqrt(rate)
        if rate > _SLOWEST_RATE:
            return self._settled()
        return sizes[-1] * rate / (1 - rate) <= max(self._target, self._noise)

    def _monitor(self, _: Any, __: int, norm: float) -> None:
        self._residuals.append(norm)

    def _test(self, _: Any, steps: int, norms: tuple[float, float, float]) -> int:
        reasons = PETSc.SNES.ConvergedReason
        self._residuals.append(norms[2])
        if norms[2] == 0 or (steps and self._sizes and self._converged()):
            self._solved = True
            return reasons.CONVERGED_SNORM_RELATIVE
        self._blocked = self._blocked + 1 if self._fault else 0
        if self._blocked == BLOCKED:
            return reasons.DIVERGED_FUNCTION_DOMAIN
        return reasons.CONVERGED_ITERATING

    def _release(self, error: BaseException | None = None) -> None:
        system = self._system
        self._system = None
        if system is not None:
            system.close(error)

    @contextlib.contextmanager
    def _solver(self, x: np.ndarray, given: dict[str, Any]) -> Iterator[tuple[Any, Any]]:
        """Yield SNES and its vector, and leave PETSc's options as they were."""
        database = PETSc.Options(_PREFIX)
        options = _DEFAULTS | _NO_STEP_TEST | given
        with System(self._comm, 0, False) as owner:
            sizes = ((len(x), None),) * 2
            owner.matrix = owner.keep(PETSc.Mat().createPython(sizes, self, self._comm).setUp())
            snes = owner.keep(PETSc.SNES().create(self._comm))
            snes.setOptionsPrefix(_PREFIX)
            snes.setFunction(self._function, owner.vector(x))
            snes.setJacobian(self._jacobian, owner.matrix)
            snes.getKSP().setType("preonly")
            snes.getKSP().getPC().setType("python")
            snes.getKSP().getPC().setPythonContext(self)
            try:
                for key, value in options.items():
                    database[key] = value
                try:
                    snes.setFromOptions()
                except PETSc.Error as error:
                    cause = solvers.cause_of(error)
                    raise InputError(f"solver: PETSc refuses these options: {cause}") from None
                _require_support(snes)
                if _TOLERANCES.isdisjoint(given):
                    snes.setConvergenceTest(self._test)
                else:
                    snes.setMonitor(self._monitor)
                yield snes, owner.vector(x)
                self._outcome.notes += unused_notes(_PREFIX, given)
            finally:
                for key in options:
                    database.delValue(key)
                self._release(self.error)

    def _failure(self, cause: str) -> SolveError:
        norms = [f"{norm:.2e}" for norm in self._residuals]
        if len(norms) > 2 * _SHOWN + 1:
            norms = [*norms[:_SHOWN], "...", *norms[-_SHOWN:]]
        if not norms:
            return SolveError(f"Newton's method cannot start: {cause}.")
        count = len(self._residuals) - 1
        return SolveError(
            f"Newton's method failed after {count} step{'s' * (count != 1)}, with the residuals "
            f"{', '.join(norms)}: {cause}."
        )

    def _iterate(self, x: np.ndarray, options: dict[str, Any]) -> tuple[np.ndarray, int]:
        """Return the last iterate, and PETSc's reason to stop there."""
        with self._solver(x, options) as (snes, vector):
            try:
                snes.solve(None, vector)
            except BaseException as caught:
                error = self.error = self.error or caught
                if isinstance(error, SolveError) and not exhausted(error):
                    raise self._failure(str(error).rstrip(".")) from None
                if isinstance(error, PETSc.Error) and not exhausted(error):
                    raise self._failure(self._fault or solvers.cause_of(error)) from None
                raise error from None
            self._outcome.steps += snes.getIterationNumber()
            return vector.array_r.copy(), snes.getConvergedReason()

    def _measure(self, x: np.ndarray) -> None:
        """Find the size of the step from an iterate, without taking it."""
        try:
            self._linearise(x)
            residual = self._unknowns.residual()
            self._residuals[-1:] = [root_of_sum(self._comm, residual**2)]
            self._step(residual)
        finally:
            self._release()

    def _has_gained(self, x: np.ndarray, reason: int) -> bool:
        """Tell whether a stop by PETSc's test stands. If so, measure the error that it leaves."""
        reasons = PETSc.SNES.ConvergedReason
        by_residual = reasons.CONVERGED_FNORM_RELATIVE, reasons.CONVERGED_FNORM_ABS
        if reason not in by_residual or not self._sizes:
            return False
        self._measure(x)
        if not self._sizes[-1] <= GAIN * self._sizes[0]:
            return False
        self._outcome.left = self._sizes[-1]
        return True

    def solve(self, x: np.ndarray) -> np.ndarray:
        """Return the solution, which the level then has too."""
        reasons = PETSc.SNES.ConvergedReason
        self._start = self._unknowns.nodal(x)
        self._outcome.left = 0
        x, reason = self._iterate(x, self._options)
        if not _TOLERANCES.isdisjoint(self._options):
            self._solved = self._has_gained(x, reason)
            if reason > 0 and not self._solved:
                self._sizes.clear()
                x, reason = self._iterate(x, without_tolerances(self._options))
        if reason > 0 and not self._solved:  # A line search, or an option, has ended it.
            self._measure(x)
            self._solved = self._settled()
        # The line search fails on a residual that is only noise, and a tolerance may lie below it.
        stuck = reason in (reasons.DIVERGED_LINE_SEARCH, reasons.DIVERGED_MAX_IT)
        if not (self._solved or (stuck and self._settled())):
            name = _REASONS.get(reason, reason)
            if reason > 0:
                raise self._failure(f"the options in solver stop it before it is solved ({name})")
            hint = "The problem may have no solution, or may need a better start in initial"
            raise self._failure(self._fault or f"PETSc reports {name}. {hint}")
        if fault := self._bind(x):
            raise self._failure(fault)
        return x
