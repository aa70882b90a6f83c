"""Search the nodes of a UFL expression, or replace them."""

from collections.abc import Callable
from typing import Any

import ufl
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from dgapost.internals import fenics


def rewrite(expression: Any, change: Callable[[Any], Any]) -> Any:
    """Pass each node through ``change``, operands first."""

    def visit(node: Any, *operands: Any) -> Any:
        return change(fenics.with_operands(node, operands))

    return map_expr_dag(visit, ufl.as_ufl(expression), compress=False)


def contains(expression: Any, kind: Any) -> bool:
    """Tell whether an expression has a node of some class."""
    return any(isinstance(node, kind) for node in unique_pre_traversal(expression))
