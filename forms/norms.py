"""Integrands of the energy norm."""

import ufl

from dgapost.forms.data import Condition, Data, Expr


def energy_density(data: Data, v: Expr, reaction: Expr | None = None) -> Expr:
    """Return K grad v . grad v + (c - div b / 2) v^2: Ern, Stephansen and Vohralik's (2.4).

    ``reaction`` replaces c - div b / 2. Where the weight is negative, 0 is used.
    """
    weight = data.effective_reaction if reaction is None else reaction
    return ufl.inner(data.flux(v), ufl.grad(v)) + ufl.max_value(weight, 0) * v**2


def boundary_density(data: Data, condition: Condition, v: Expr) -> Expr:
    """Return (coefficient + b . n / 2) v^2, the energy on a Neumann or Robin boundary."""
    return ufl.max_value(data.boundary_weight(condition), 0) * v**2
