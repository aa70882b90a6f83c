"""The preconditioner of linear cost: cell blocks, then continuous spaces, then PETSc's GAMG."""

from typing import Any

from petsc4py import PETSc

from dgapost.methods.cycle import Cycle
from dgapost.methods.system import Hierarchy, Multigrid, System

_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def _algebraic(prefix: str) -> dict[str, Any]:
    options = {
        "pc_type": "gamg",
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_threshold": 0.02,
        "pc_gamg_coarse_eq_limit": 400,
        "pc_gamg_esteig_ksp_max_it": 4,
    } | _SMOOTHER
    return {prefix + key: value for key, value in options.items()}


def continuous(finest: Any, levels: Hierarchy) -> Multigrid:
    """Return multigrid for an assembled matrix and the spaces below it, if there are any."""
    if not levels:
        return _algebraic(""), lambda _: None

    def attach(pc: Any) -> None:
        pc.setType("mg")
        pc.setMGLevels(len(levels) + 1)
        pc.getMGSmoother(len(levels)).setOperators(finest)
        for number, (interpolation, matrix) in enumerate(reversed(levels)):
            pc.setMGInterpolation(number + 1, interpolation)
            pc.getMGSmoother(number).setOperators(matrix)

    return _SMOOTHER | {"mg_coarse_ksp_type": "preonly"} | _algebraic("mg_coarse_"), attach


def discontinuous(system: System, cycle: Cycle, levels: Hierarchy) -> Multigrid:
    """Return a cycle on the cells, whose coarse solver has the prefix ``coarse_``."""
    options, attach_coarse = continuous(levels[0][1], levels[1:]) if levels else ({}, None)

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
