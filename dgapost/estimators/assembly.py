"""Assemble indicator forms on DG0."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from dgapost.errors import InputError
from dgapost.forms.reals import in_reals
from dgapost.problem.model import Level


def assemble_indicators(form: ufl.Form) -> Any:
    """Return the DG0 function of a linear form whose test function ``w`` is in DG0. Collective.

    For squared indicators write ``r**2 * w * dx + j**2 * avg(w) * dS``.
    """
    if not isinstance(form, ufl.Form):
        raise InputError("assemble_indicators takes one form. Add up named parts with sum().")
    arguments = form.arguments()
    if len(arguments) != 1 or arguments[0].ufl_element().embedded_superdegree != 0:
        raise InputError("an indicator form has one test function, from a DG0 space.")
    function = dolfinx.fem.Function(arguments[0].ufl_function_space(), name="indicators")
    dolfinx.fem.assemble_vector(function.x.array, dolfinx.fem.form(in_reals(form)))
    function.x.scatter_reverse(dolfinx.la.InsertMode.add)  # dS terms reach ghost cells.
    function.x.scatter_forward()
    return function


def assemble_parts(
    level: Level, key: Hashable, names: Sequence[str], build: Callable[[dict[str, Any]], ufl.Form]
) -> dict[str, np.ndarray]:
    """Assemble all parts in one pass. ``build`` gets a DG0 test function for each name."""
    element = level.symbols.element(0, (len(names),))

    def whole() -> ufl.Form:
        return build(dict(zip(names, ufl.TestFunction(level.symbols.space(element)))))

    return dict(zip(names, level.assemble(key, whole).T))
