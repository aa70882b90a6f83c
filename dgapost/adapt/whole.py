"""With point sources: the regular part that a scheme gives, plus their singular part."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from dgapost.calculus.frame import cell_dofs
from dgapost.calculus.lagrange import set_cell_dofs
from dgapost.calculus.probe import probe
from dgapost.mesh import locate
from dgapost.mesh.domain import Layout
from dgapost.parallel import largest
from dgapost.problem.radial import Radial
from dgapost.problem.sources import Source


def described(sources: Sequence[Source]) -> list[dict[str, Any]]:
    """Return the sources as a run's settings keep them."""
    return [{"strength": source.strength, **asdict(source.psi.radial)} for source in sources]


def undescribed(tables: Sequence[Mapping[str, Any]]) -> tuple[Radial, ...]:
    """Return the fundamental solutions of sources that are so described."""
    return tuple(Radial(**{k: v for k, v in table.items() if k != "strength"}) for table in tables)


def _interpolant(layout: Layout, like: Any, radials: Sequence[Radial]) -> Any:
    """Interpolate the singular part. A pole is cut off at a quarter of the nodes' distance."""
    element = like.function_space.ufl_element().basix_element
    hats = layout.cell.shape_functions(element.points)[0]
    nodes = hats @ layout.corners + layout.shifts(np.arange(layout.count), hats)
    values = np.zeros(cell_dofs(like).shape)
    result = like.copy()
    for psi in radials:
        at = np.array(psi.at)
        size = largest(layout.comm, layout.diameter[locate.owned_star(layout, at).rows])
        floor = (size / (4 * element.degree * psi.reach.max())) ** 2 * (psi.dimension > 1)
        near = locate.in_reach(nodes, at, psi.reach)
        values[near] += psi.values(nodes[near], floor)
    set_cell_dofs(result, values)
    return result


def whole_function(layout: Layout, regular: Any, radials: Sequence[Radial]) -> Any:
    """Return the regular part plus the interpolant of the singular one. Collective."""
    if not radials:
        return regular
    result = _interpolant(layout, regular, radials)
    result.x.array[:] += regular.x.array
    result.name = regular.name
    return result


def whole_values(layout: Layout, whole: Any, radials: Sequence[Radial], points: Any) -> np.ndarray:
    """Evaluate that sum with the singular part itself in its interpolant's place. Collective."""
    values = probe(layout, whole, points)
    if not radials:
        return values
    x = np.asarray(points, float).reshape(len(values), -1)[:, : layout.cell.dim]
    exact = sum(psi.values(x) for psi in radials)
    return values - probe(layout, _interpolant(layout, whole, radials), points) + exact
