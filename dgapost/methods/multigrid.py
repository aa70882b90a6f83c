"""The preconditioner of linear cost: cell blocks, then continuous spaces, then PETSc's GAMG."""

from typing import Any

from petsc4py import PETSc

from dgapost.methods.cycle import Cycle
from dgapost.methods.system import Hierarchy, Multigrid, System

NONE_WEAK = -1
"""The threshold with which GAMG keeps all entries in its graph."""

_COARSEST = 1000
"""GAMG stops coarsening at so many unknowns, whose factorisation costs next to nothing."""

_EIGENVALUE_STEPS = 4
"""The Krylov steps for the eigenvalue that damps the prolongation. A rough one is enough."""


def _smoother(system: System) -> dict[str, Any]:
    """An incomplete factorisation follows a flow, but can be unstable under anisotropy."""
    return {
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor" if system.symmetric or system.still else "bjacobi",
    }


def _algebraic(system: System, prefix: str, weak: float) -> dict[str, Any]:
    """GAMG runs a few cycles only, so it is set for a cheap set-up."""
    options = {
        "pc_type": "gamg",
        "pc_gamg_aggressive_coarsening": 1,
        "pc_gamg_aggressive_square_graph": False,
        "pc_gamg_threshold": weak,
        "pc_gamg_coarse_eq_limit": _COARSEST,
        "pc_gamg_esteig_ksp_max_it": _EIGENVALUE_STEPS,
    }
    # An aggregate that is too small to rotate leaves a row of zeros. Only Jacobi's method takes it.
    options |= {"mg_levels_pc_type": "jacobi"} if system.rigid else _smoother(system)
    return {prefix + key: value for key, value in options.items()}


def continuous(system: System, finest: Any, levels: Hierarchy, weak: float) -> Multigrid:
    """Return multigrid for an assembled matrix and the spaces below it, if there are any.

    An entry whose relative size is below ``weak`` joins no aggregate.
    """
    if not levels:
        return _algebraic(system, "", weak), lambda _: None

    def attach(pc: Any) -> None:
        pc.setType("mg")
        pc.setMGLevels(len(levels) + 1)
        pc.getMGSmoother(len(levels)).setOperators(finest)
        for number, (interpolation, matrix) in enumerate(reversed(levels)):
            pc.setMGInterpolation(number + 1, interpolation)
            pc.getMGSmoother(number).setOperators(matrix)

    options = _smoother(system) | _algebraic(system, "mg_coarse_", weak)
    return options | {"mg_coarse_ksp_type": "preonly"}, attach


def discontinuous(system: System, cycle: Cycle, levels: Hierarchy, weak: float) -> Multigrid:
    """Return a cycle on the cells, whose coarse solver has the prefix ``coarse_``."""
    options, attach_coarse = (
        continuous(system, levels[0][1], levels[1:], weak) if levels else ({}, None)
    )

    def attach(pc: Any) -> None:
        pc.setType("python")
        pc.setPythonContext(cycle)
        if attach_coarse is not None:
            cycle.coarse = system.keep(PETSc.KSP().create(system.comm))
            cycle.coarse.setType("preonly")
            cycle.coarse.setOptionsPrefix(pc.getOptionsPrefix() + "coarse_")
            cycle.coarse.setOperators(levels[0][1])
            attach_coarse(cycle.coarse.getPC())
            cycle.coarse.setFromOptions()

    return {f"coarse_{key}": value for key, value in options.items()}, attach
