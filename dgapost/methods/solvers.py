"""Solve a system with PETSc. A solve that fails is an error, never a result."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from dgapost.errors import InputError, SolveError
from dgapost.methods.system import System

_PREFIX = "dgapost_"
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


@dataclass
class Report:
    """How a solve went. ``indefinite`` is known only from a symmetric factorisation."""

    summary: dict[str, Any]
    notes: tuple[str, ...] = ()
    indefinite: bool = False


def _user_options(options: Mapping[str, Any]) -> dict[str, Any]:
    for key, value in options.items():
        if not isinstance(value, str | int | float | None):
            raise InputError(f"solver.{key} must be a text, a number, true or false.")
    return {key.lstrip("-"): value for key, value in options.items()}


def _with_defaults(options: dict[str, Any], symmetric: bool, definite: bool) -> dict[str, Any]:
    """Complete the user's options. The default is a factorisation."""
    factorisation = "cholesky" if symmetric else "lu"
    if options.get("pc_type", factorisation) not in ("lu", "cholesky"):
        return {
            "ksp_type": "cg" if symmetric and definite else "gmres",
            "ksp_rtol": 1e-10,
        } | options
    if options.get("pc_type") == "cholesky" and not symmetric:
        raise InputError("solver.pc_type: cholesky needs a symmetric problem and method. Use lu.")
    defaults: dict[str, Any] = {"ksp_type": "preonly", "pc_type": factorisation}
    if PETSc.Sys.hasExternalPackage("mumps"):
        # Pivoting needs more room than MUMPS's default margin of 20% leaves.
        defaults |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    return defaults | options


@contextlib.contextmanager
def _krylov(system: System, options: Mapping[str, Any]) -> Iterator[Any]:
    """Yield a configured solver, and leave PETSc's options as they were."""
    database, solver = PETSc.Options(_PREFIX), PETSc.KSP().create(system.comm)
    try:
        for key, value in options.items():
            database[key] = value
        solver.setOptionsPrefix(_PREFIX)
        solver.setOperators(system.matrix)
        try:
            solver.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"solver: PETSc refuses these options: {_cause(error)}") from None
        yield solver
    except PETSc.Error as error:
        raise SolveError(f"the linear solver failed: {_cause(error)}") from None
    finally:
        solver.destroy()
        for key in options:
            database.delValue(key)


def _cause(error: Exception) -> str:
    lines = [line.partition("] ")[2] for line in str(error).splitlines()]
    return " ".join(line for line in lines if line and "() at " not in line) or str(error)


def _verify(system: System, solver: Any, solution: Any) -> None:
    reason = solver.getConvergedReason()
    failure = f"the linear solver ({solver.getType()}, {solver.getPC().getType()}) failed"
    if reason <= 0:
        raise SolveError(
            f"{failure} with {_REASONS.get(reason, reason)} after {solver.getIterationNumber()} "
            "iterations. The problem may be singular, or [solver] may not suit it."
        )
    residual = system.load.duplicate()
    system.matrix.mult(solution, residual)
    residual.axpy(-1, system.load)
    left, load = residual.norm(), system.load.norm()
    residual.destroy()
    solved = np.isfinite(left)
    if reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS:  # No tolerance was tested.
        scale = system.matrix.norm(PETSc.NormType.INFINITY) * solution.norm()
        solved = left <= min(1e-9 * (scale + load), 1e-2 * load)
    if not solved:
        raise SolveError(
            f"{failure}: the residual is {left / load:.1e} of the right-hand side. "
            "The problem may be singular, or [solver] may not suit it."
        )


def solve(
    system: System,
    owned: np.ndarray,
    options: Mapping[str, Any],
    *,
    symmetric: bool,
    definite: bool = True,
) -> Report:
    """Solve, and put this rank's unknowns at the start of ``owned``."""
    given = _user_options(options)
    system.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    solution = system.load.duplicate()
    try:
        with _krylov(system, _with_defaults(given, symmetric, definite)) as solver:
            solver.solve(system.load, solution)
            _verify(system, solver, solution)
            pc = solver.getPC()
            report = Report(
                {
                    "ksp": solver.getType(),
                    "pc": pc.getType(),
                    "iterations": solver.getIterationNumber(),
                }
            )
            if pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps":
                report.indefinite = pc.getFactorMatrix().getMumpsInfog(12) > 0
            unused = [key for key in given if not PETSc.Options().used(_PREFIX + key)]
            report.notes = tuple(f"PETSc did not use the option solver.{key}." for key in unused)
        owned[: solution.getLocalSize()] = solution.array_r
    finally:
        solution.destroy()
    return report
