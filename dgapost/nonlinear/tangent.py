"""A law's linearisation, as the data of a linear problem. Norms and preconditioners read those."""

from dataclasses import dataclass, fields, replace
from functools import reduce

import ufl

from dgapost.forms.data import Data, Expr
from dgapost.forms.law import Law


@dataclass(frozen=True, kw_only=True)
class Tangent(Data):
    """For a system, the diffusion and the velocity are means, and the reaction is the least one."""

    law: Law

    def flux(self, u: Expr) -> Expr:
        """Return the homogeneity tensor times grad u."""
        return self.law.linear_flux(ufl.grad(u))


def _mean(terms: list[Expr]) -> Expr:
    return sum(terms[1:], terms[0]) / len(terms)


def tangent(law: Law, stated: Data) -> Tangent:
    """Return the linearisation at the law's u. ``stated`` has the parts of its boundary."""
    entries = law.components
    least = [reduce(ufl.min_value, law.absorption(g)) for g, _ in law.neumann]
    natural = [replace(c, coefficient=alpha) for c, alpha in zip(stated.natural, least)]
    flowing = law.convective_flux is not None
    changed = {
        "diffusion": ufl.sym(_mean([law.diffusion(a) for a in entries])),
        "diffusive": law.diffusive_flux is not None,
        "velocity": _mean([law.velocity(a, a) for a in entries]) if flowing else None,
        "given_divergence": ufl.zero(),
        "reaction": reduce(ufl.min_value, law.absorption(law.load)),
        "source": law.load,
        "conditions": (*stated.dirichlet, *natural),
    }
    return Tangent(law=law, **{f.name: getattr(stated, f.name) for f in fields(Data)} | changed)
