"""The Oswald potential: a continuous function near a discontinuous one."""

from typing import Any

import dolfinx
import numpy as np

from dgapost.calculus.frame import node_sums
from dgapost.calculus.rules import Rule
from dgapost.methods.nodes import DirichletNodes, dirichlet_nodes
from dgapost.methods.scheme import Solution


def oswald(solution: Solution, degree: int) -> tuple[Any, DirichletNodes]:
    """Return the mean of u_h's values at each node, with the data on the Dirichlet boundary.

    A cell weighs as its diffusion does. With constant K that is the plain mean of Ern,
    Stephansen and Vohralik, Section 3.1.2; with jumps it moves u_h where that costs least.
    Without diffusion the boundary values are left as they are. Collective.
    """
    scheme = solution.scheme
    level = solution.level
    element = scheme.symbols.continuous(degree)
    space = level.space(element)
    owned = level.layout.owned
    table = Rule(element.basix_element.points).table(scheme.u.ufl_element())[0]
    values = level.values[scheme.u][:owned] @ table.T
    weight = level.spectrum.largest[:owned, None] if scheme.data.diffusive else np.ones((owned, 1))
    dofs = space.dofmap.list[:owned]
    potential = dolfinx.fem.Function(space, name="potential")
    potential.x.array[:] = node_sums(space, dofs, weight * values)
    potential.x.array[:] /= node_sums(space, dofs, np.broadcast_to(weight, values.shape))
    nodes = dirichlet_nodes(scheme.model, level, element)
    if scheme.data.diffusive:
        potential.x.array[nodes.dofs] = nodes.values
    return potential, nodes
