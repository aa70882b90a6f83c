"""The user's PETSc options, and which Krylov methods go with multigrid."""

from collections.abc import Iterable, Mapping
from typing import Any

from petsc4py import PETSc

from dgapost.errors import InputError
from dgapost.methods.system import System

_DEFINITE = "cg", "fcg", "cr", "pipecg", "groppcg"
_SYMMETRIC = ("minres",)
_GENERAL = "gmres", "fgmres", "lgmres", "dgmres", "gcr", "bcgs", "fbcgs", "bcgsl", "cgs", "tfqmr"


def user_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with their names in lower case, as PETSc ignores the case of names.

    It minds that of values. So the types of solvers, which have no capitals, are lowered too, and
    all other values are kept.
    """
    result: dict[str, Any] = {}
    for given, value in options.items():
        if not isinstance(value, str | int | float | None):
            raise InputError(f"solver.{given} must be a text, a number, true or false.")
        key = str(given).strip().lstrip("-").lower()
        if key in result:
            raise InputError(f"solver: the key '{key}' stands twice.")
        names_solver = key.endswith(("ksp_type", "pc_type", "mat_solver_type"))
        result[key] = value.strip().lower() if names_solver and isinstance(value, str) else value
    return result


def unused_notes(prefix: str, keys: Iterable[str]) -> tuple[str, ...]:
    """Name the user's options that PETSc has not read. Before version 3.23 it cannot tell."""
    database = PETSc.Options()
    if not hasattr(database, "used"):
        return tuple(f"PETSc before 3.23 cannot tell whether it used solver.{key}." for key in keys)
    unused = (key for key in keys if not database.used(prefix + key))
    return tuple(f"PETSc did not use the option solver.{key}." for key in unused)


def krylov_methods(system: System) -> tuple[str, ...]:
    """Return the methods that solve a system under multigrid. The first is the default."""
    if not system.symmetric:
        return _GENERAL
    return (*_DEFINITE * system.definite, *_SYMMETRIC, *_GENERAL)
