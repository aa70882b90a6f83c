"""Write UFL for the straight cells of a curved domain, on which some fields are constants."""

from collections.abc import Mapping
from typing import Any

import ufl
from ufl.corealg.map_dag import map_expr_dag

from dgapost.forms.law import expanded
from dgapost.internals import fenics


def _differentiated(gradient: Any) -> Any:
    while gradient.ufl_operands:
        gradient = gradient.ufl_operands[0]
    return gradient


def straight_expression(expression: Any, on_straight: Mapping[Any, Any]) -> Any:
    """Return an expression, lowered, with each of those fields replaced."""

    def visit(node: Any, *operands: Any) -> Any:
        if isinstance(node, ufl.classes.Grad) and _differentiated(node) in on_straight:
            return ufl.zero(node.ufl_shape)
        if isinstance(node, ufl.classes.Coefficient):
            return on_straight.get(node, node)
        return fenics.with_operands(node, operands)

    lowered = expanded(expression)
    return map_expr_dag(visit, lowered, compress=False)


def straight_form(
    form: ufl.Form, on_straight: Mapping[Any, Any], degrees: Mapping[int, int]
) -> ufl.Form | None:
    """The same for a form, with other degrees of quadrature; None if it has no such field."""
    if on_straight.keys().isdisjoint(form.coefficients()):
        return None
    integrals = []
    for integral in form.integrals():
        metadata = {key: degrees.get(n, n) for key, n in integral.metadata().items()}
        integrand = straight_expression(integral.integrand(), on_straight)
        if not isinstance(integrand, ufl.classes.Zero):
            integrals.append(integral.reconstruct(integrand=integrand, metadata=metadata))
    return ufl.Form(integrals) if integrals else None
