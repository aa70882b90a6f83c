"""The preconditioner of linear cost: cell blocks, then continuous spaces, then PETSc's GAMG."""

from typing import Any

from dgapost.methods.system import Hierarchy, System

MAX_ITERATIONS = 150


def _algebraic(prefix: str) -> dict[str, Any]:
    options = {
        "pc_type": "gamg",
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_threshold": 0.02,
        "pc_gamg_coarse_eq_limit": 400,
        "pc_gamg_esteig_ksp_max_it": 4,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    }
    return {prefix + key: value for key, value in options.items()}


def options(system: System, levels: Hierarchy) -> dict[str, Any]:
    """Return PETSc's options for a system with these coarser spaces."""
    chosen: dict[str, Any] = {"ksp_max_it": MAX_ITERATIONS}
    if system.norm is not None:
        chosen = {"ksp_type": "minres", "ksp_max_it": 4 * MAX_ITERATIONS}
    elif system.symmetric:  # This norm of the residual is the energy norm of the error.
        chosen |= {"ksp_type": "cg", "ksp_norm_type": "natural"}
    else:
        chosen |= {"ksp_type": "gmres"}
    if not levels:
        blocked = "baij" in system.matrix.getType()  # Then no diffusion couples distant cells.
        return chosen | ({"pc_type": "bjacobi"} if blocked else _algebraic(""))
    chosen |= {
        "pc_type": "mg",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        "mg_coarse_ksp_type": "preonly",
    }
    if not system.symmetric:
        chosen[f"mg_levels_{len(levels)}_pc_type"] = "bjacobi"
    return chosen | _algebraic("mg_coarse_")


def attach(pc: Any, finest: Any, levels: Hierarchy) -> None:
    """Give a preconditioner its levels."""
    pc.setType("mg")
    pc.setMGLevels(len(levels) + 1)
    pc.getMGSmoother(len(levels)).setOperators(finest)
    for number, (interpolation, matrix) in enumerate(reversed(levels)):
        pc.setMGInterpolation(number + 1, interpolation)
        pc.getMGSmoother(number).setOperators(matrix)
