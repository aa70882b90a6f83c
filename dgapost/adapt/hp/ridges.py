"""Find the *ridges*: the edges and facets towards which stretched cells pay.

Across a ridge the solution is rough, and along it smooth. It is a singular edge in 3D, or a wall
with a boundary layer. The mesh and the data name the candidates, and the modes say whether the
solution has what they allow.
"""

from dataclasses import dataclass

import numpy as np

from dgapost.adapt.hp import wedges
from dgapost.calculus import rules
from dgapost.mesh.cells import cell_keys
from dgapost.mesh.curving.sharing import combined
from dgapost.mesh.domain import Layout
from dgapost.mesh.refining.layers import RATIO, corners_of, greatest
from dgapost.methods.scheme import Solution
from dgapost.parallel import anywhere

_STRONG = 0.9
"""Below this exponent an edge is singular for all but special data."""

_WEAK = 1.1, 2.2
"""In this range an edge holds back high degrees. A right angle with a load has r^2 log r."""

_LEAST_EXPONENT = 0.25
"""A smaller one belongs to a near contact of good conductors, which may carry no flow."""

_LIKELY = 1.2, 0.2
_UNLIKELY = 1.5, 0.3
"""The concentration and the decay that confirm a candidate which is likely, and another. At a
low degree a strong edge shows only 1.5 and 0.25, and a boundary layer 2.5 and 0.4."""

_AT_OTHER_WALLS = 2.4, 0.3
"""A wall without Dirichlet data seldom has a layer, and the ringing of another's gives it 1.9."""

_RESOLVED = 8.0
"""A high degree resolves a boundary layer in a cell that is so many times as high as it is wide."""

_UNRESOLVED = 0.5
"""Until then the squared error falls as the height does, so by this factor for each halving."""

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


def _dirichlet_sides(solution: Solution) -> np.ndarray:
    parts = [solution.level.sides[condition.part] for condition in solution.scheme.data.dirichlet]
    return np.concatenate([np.zeros(0, int), *parts])


def _edges(solution: Solution, signs: Signs) -> np.ndarray:
    """Return the exponent of each (owned cell, edge) that is singular, and inf for the others."""
    level = solution.level
    spectrum = level.spectrum
    dirichlet = _dirichlet_sides(solution)
    conductivity = np.sqrt(spectrum.smallest * spectrum.largest)
    exponents = wedges.exponents(level.layout, dirichlet, conductivity, spectrum.variation)
    least = np.full((*exponents.shape, 2), np.inf)
    least[exponents < _STRONG] = _LIKELY
    least[(exponents > _WEAK[0]) & (exponents < _WEAK[1])] = _UNLIKELY
    is_singular = _confirmed(level.layout, signs, numbers_of(level.cell.edges), least)
    return np.where(is_singular, np.maximum(exponents, _LEAST_EXPONENT), np.inf)


def _widths(solution: Solution) -> np.ndarray:
    """Return that of the boundary layer that each (owned cell, facet) may have, or inf."""
    level = solution.level
    layout = level.layout
    scheme = solution.scheme
    owned = layout.owned
    diffusion = level.spectrum.largest[:owned, None]
    rates = np.sqrt(level.reaction_max[:owned, None] / diffusion)
    if scheme.data.velocity is not None:
        centres = level.points(rules.cell_rule(level.cell, 0), level.owned)
        (velocity,) = centres.run(scheme.model.program("velocity", scheme.data.velocity))
        normals = layout.normals.reshape(layout.count, level.cell.dim + 1, level.cell.dim)[:owned]
        outflow = np.einsum("cfi,ic->cf", normals, velocity[:, 0])
        # Along a wall the layer grows as the root of the distance. At an outflow it stays thin.
        along = np.sqrt(level.speed[:owned, None] / (diffusion * layout.extent))
        rates = np.maximum(np.maximum(rates, along), outflow / diffusion)
    across = layout.neighbours
    is_wall = (across == level.owned[:, None]) | (
        layout.label[across] != layout.label[:owned, None]
    )
    return 1 / np.maximum(rates * is_wall, 1e-300)


def _walls(solution: Solution, signs: Signs) -> np.ndarray:
    """Return the layers that each (owned cell, facet) lacks to resolve its boundary layer."""
    layout = solution.level.layout
    cell = layout.cell
    areas = layout.side_area(np.arange(layout.neighbours.size)).reshape(layout.neighbours.shape)
    heights = cell.dim * layout.volume[: layout.owned, None] / areas
    excess = np.maximum(heights / _widths(solution) / _RESOLVED, 1)
    layers = np.ceil(np.log(excess) / -np.log(RATIO) - 1e-6).astype(int)
    least = np.full((*layers.shape, 2), _AT_OTHER_WALLS)
    least[layout.split(_dirichlet_sides(solution))] = _UNLIKELY
    least[layers == 0] = np.inf
    return layers * _confirmed(layout, signs, numbers_of(cell.facets), least)


def _may_have_boundary_layers(solution: Solution) -> bool:
    level = solution.level
    return solution.scheme.data.velocity is not None or anywhere(level.comm, level.reaction_max > 0)


def may_have_ridges(solution: Solution) -> bool:
    """Tell whether a level is worth the search. Collective.

    Only the proven bounds hold for cells of any shape. A mesh that follows curves is only bisected.
    """
    level = solution.level
    if level.premises is None or level.layout.outline.curves or level.cell.dim == 1:
        return False
    return level.cell.dim == 3 or _may_have_boundary_layers(solution)


def _spread(layout: Layout, thinning: np.ndarray) -> None:
    """Pass the factors of facets on to their edges, and then to the vertices. Collective."""
    sizes = corners_of(layout.cell.dim + 1).sum(axis=1)
    for size in range(layout.cell.dim - 1, 0, -1):
        entities = np.flatnonzero(sizes == size)
        for entity in entities:
            holders = (sizes == size + 1) & (np.arange(len(sizes)) & entity == entity)
            # A cell that has a dimension less of a ridge keeps half as much of it in its tip.
            inherited = thinning[:, holders].max(axis=1) / 2
            thinning[:, entity] = np.maximum(thinning[:, entity], inherited)
        keys = keys_of(layout, entities)
        thinning[:, entities] = greatest(layout.comm, keys, thinning[:, entities])


def ridges(solution: Solution, signs: Signs) -> tuple[np.ndarray, np.ndarray]:
    """Return ``Smoothness.thinning``, and the most layers for each owned cell. Collective."""
    layout = solution.level.layout
    cell = layout.cell
    keys = layout.cells.keys
    members = corners_of(cell.dim + 1)
    thinning = np.zeros((layout.owned, len(members)))
    lacking = np.zeros((layout.owned, len(members)), int)
    if cell.dim == 3:
        thinning[:, numbers_of(cell.edges)] = 4.0 ** -_edges(solution, signs)
        lacking[thinning > 0] = _MOST_LAYERS
    if _may_have_boundary_layers(solution):
        facets = numbers_of(cell.facets)
        lacking[:, facets] = np.minimum(_walls(solution, signs), _MOST_WALL_LAYERS)
        thinning[:, facets] = _UNRESOLVED * (lacking[:, facets] > 0)
    # Thin layers would fold a curved cell.
    is_bent = layout.cells.bulge.any(axis=(1, 2))[:, None].repeat(cell.dim + 1, axis=1)
    thinning[greatest(layout.comm, keys, 1 * is_bent) @ members.T > 0] = 0
    _spread(layout, thinning)
    at_corners = greatest(layout.comm, keys, (lacking[:, :, None] * members).max(axis=1))
    return thinning, at_corners.max(axis=1)
