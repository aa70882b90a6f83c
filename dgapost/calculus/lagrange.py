"""Lagrange functions apart from their mesh: a plain description, and values on each cell."""

from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.domain import Layout


def describe(function: Any, purpose: str) -> dict[str, Any]:
    """Return a function's element as JSON can hold it, or refuse it for this purpose."""
    given = function.function_space.ufl_element()
    if given.is_mixed or given.element_family != basix.ElementFamily.P or given.is_symmetric:
        raise InputError(f"only Lagrange functions, continuous or not, can be {purpose}.")
    return {
        "degree": given.degree,
        "variant": given.lagrange_variant.name,
        "discontinuous": given.discontinuous,
        "shape": list(function.ufl_shape),
    }


def create_function(layout: Layout, description: dict[str, Any], name: str) -> Any:
    """Return a function of such an element, with the value 0. Collective."""
    element = basix.ufl.element(
        "Lagrange",
        layout.cell.name,
        description["degree"],
        lagrange_variant=basix.LagrangeVariant[description["variant"]],
        discontinuous=description["discontinuous"],
        shape=tuple(description["shape"]) or None,
    )
    return dolfinx.fem.Function(dolfinx.fem.functionspace(layout.mesh, element), name=name)


def set_cell_dofs(function: Any, values: np.ndarray) -> None:
    """Undo ``cell_dofs``: take the coefficients on all local cells."""
    function.x.array.reshape(-1, *function.ufl_shape)[function.function_space.dofmap.list] = values
