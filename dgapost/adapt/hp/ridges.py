"""Find the *ridges*: the edges and facets towards which stretched cells pay.

Across a ridge the solution is rough, and along it smooth. It is a singular edge in 3D, or a wall
with a boundary layer. The mesh and the data name the candidates, and the modes say whether the
solution has what they allow.
"""

from dataclasses import dataclass

import numpy as np

from dgapost.adapt.hp import wedges
from dgapost.mesh.cells import cell_keys
from dgapost.mesh.curving.sharing import combined
from dgapost.mesh.domain import Layout
from dgapost.mesh.refining.layers import corners_of, greatest
from dgapost.methods.scheme import Solution

_STRONG = 0.9
"""Below this exponent an edge is singular for all but special data."""

_WEAK = 1.1, 2.2
"""In this range an edge holds back high degrees. A right angle with a load has r^2 log r."""

_LEAST_EXPONENT = 0.25
"""A smaller one belongs to a near contact of good conductors, which may carry no flow."""

_LIKELY = 1.2, 0.2
_UNLIKELY = 1.5, 0.3
"""The concentration and the decay that confirm a candidate which is likely, and another. At a
low degree a singular edge shows only 1.5 and 0.25; a smooth function has about 1 and under 0.2."""

_RESOLVED = 2.0
"""A boundary layer is resolved in a cell whose height is so many times its width and degree."""

_MOST_LAYERS = 3
"""The most layers towards an edge on one level. Beyond that the rest of the mesh lags."""

_MOST_WALL_LAYERS = 6
"""The same towards a wall, where the data tell how many are needed."""


@dataclass(frozen=True)
class Signs:
    """What the modes show in each owned cell.

    Attributes:
        squares: Its indicator, which is the weight of its vote.
        decay: The factor by which one more degree lowers its error.
        concentration: (cell, entity). The highest modes' energy within an edge or a facet, over
            what it would be for random ones.
    """

    squares: np.ndarray
    decay: np.ndarray
    concentration: np.ndarray


def keys_of(layout: Layout, entities: np.ndarray) -> np.ndarray:
    """Return the key of each (owned cell, one of these entities)."""
    keys = layout.cells.keys
    return np.column_stack([cell_keys(keys[:, c]) for c in corners_of(keys.shape[1])[entities]])


def numbers_of(entities: np.ndarray) -> np.ndarray:
    """Return the numbers of entities that are given as lists of corners."""
    return (1 << entities).sum(axis=1)


def _confirmed(layout: Layout, signs: Signs, entities: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Let the cells at each candidate vote. Collective.

    ``least`` has the concentration and the decay that each (owned cell, entity) needs, or inf.
    """
    cells, local = np.nonzero(np.isfinite(least[..., 0]))
    keys = keys_of(layout, entities)[cells, local]
    shown = signs.concentration[cells, entities[local]], signs.decay[cells]
    votes = signs.squares[cells, None] * (np.column_stack(shown) - least[cells, local])
    flags = np.zeros(least.shape[:2], bool)
    flags[cells, local] = (combined(layout.comm, np.add, keys, votes, keys) > 0).all(axis=1)
    return flags


def _edges(solution: Solution, signs: Signs) -> np.ndarray:
    """Return the exponent of each (owned cell, edge) that is singular, and inf for the others."""
    level = solution.level
    spectrum = level.spectrum
    parts = [level.sides[condition.part] for condition in solution.scheme.data.dirichlet]
    dirichlet = np.concatenate([np.zeros(0, int), *parts])
    conductivity = np.sqrt(spectrum.smallest * spectrum.largest)
    exponents = wedges.exponents(level.layout, dirichlet, conductivity, spectrum.variation)
    least = np.full((*exponents.shape, 2), np.inf)
    least[exponents < _STRONG] = _LIKELY
    least[(exponents > _WEAK[0]) & (exponents < _WEAK[1])] = _UNLIKELY
    is_singular = _confirmed(level.layout, signs, numbers_of(level.cell.edges), least)
    return np.where(is_singular, np.maximum(exponents, _LEAST_EXPONENT), np.inf)


def may_have_ridges(solution: Solution) -> bool:
    """Tell whether a level is worth the search.

    Only the proven bounds hold for cells of any shape. A mesh that follows curves is only bisected.
    """
    level = solution.level
    return level.premises is not None and level.cell.dim == 3 and not level.layout.outline.curves


def ridges(solution: Solution, signs: Signs) -> tuple[np.ndarray, np.ndarray]:
    """Return ``Smoothness.thinning``, and the most layers for each owned cell. Collective."""
    layout = solution.level.layout
    cell = layout.cell
    thinning = np.zeros((layout.owned, 2 ** (cell.dim + 1)))
    if cell.dim == 3:
        thinning[:, numbers_of(cell.edges)] = 4.0 ** -_edges(solution, signs)
    members = corners_of(cell.dim + 1)
    is_bent = layout.cells.bulge.any(axis=(1, 2))[:, None].repeat(cell.dim + 1, axis=1)
    thinning[greatest(layout.comm, layout.cells.keys, 1 * is_bent) @ members.T > 0] = 0
    # A cell that has less of a ridge leaves less of it in its tip.
    sizes = members.sum(axis=1)
    for size in range(cell.dim - 1, 0, -1):
        entities = np.flatnonzero(sizes == size)
        for entity in entities:
            holders = (sizes == size + 1) & (np.arange(len(sizes)) & entity == entity)
            thinning[:, entity] = np.maximum(
                thinning[:, entity], thinning[:, holders].max(axis=1) / 2
            )
        thinning[:, entities] = greatest(
            layout.comm, keys_of(layout, entities), thinning[:, entities]
        )
    return thinning, np.full(layout.owned, _MOST_LAYERS)
