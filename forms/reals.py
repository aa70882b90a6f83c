"""Keep FFCx from computing in integers.

UFL folds arithmetic on numbers, but not a choice between them. FFCx gives a choice between
integers the type int, and so everything that is made of it and of other integers. Then
``conditional(c, 1, 3) / 2`` and ``1 / max_value(2, 2)`` are 0, and ``sqrt(conditional(c, 2, 3))``
is 1.
"""

from typing import Any

import ufl
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import Identity, IntValue, MultiIndex, Zero
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import traverse_unique_terminals


def _may_be_whole(value: Any) -> bool:
    """One entry of a tensor may be an integer, whatever the others hold."""
    if value.ufl_shape:
        return True
    leaves = traverse_unique_terminals(value)
    return all(isinstance(leaf, IntValue | Zero | Identity | MultiIndex) for leaf in leaves)


class _Floats(MultiFunction):
    """Writes each integer as a float."""

    expr = MultiFunction.reuse_if_untouched

    def int_value(self, node: Any) -> Any:
        return ufl.as_ufl(float(node))


class _Choices(MultiFunction):
    """Writes floats in the choices between integers, and changes nothing else."""

    expr = MultiFunction.reuse_if_untouched

    def _choice(self, node: Any, *operands: Any) -> Any:
        *condition, first, second = operands
        if _may_be_whole(first) and _may_be_whole(second):
            first = map_expr_dag(_Floats(), first)
            second = map_expr_dag(_Floats(), second)
        return self.reuse_if_untouched(node, *condition, first, second)

    conditional = min_value = max_value = _choice


def in_reals(given: Any) -> Any:
    """Return a form or an expression that FFCx computes in floating point."""
    return map_integrand_dags(_Choices(), given, compress=False)
