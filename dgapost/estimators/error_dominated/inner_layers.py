"""The true error where a rough source gives the solution a layer inside of cells.

The cubature looks for layers along the boundaries of its boxes, and may pass over one that lies
between its points. Lines find it, though only to a few percent in each cell.
"""

from dataclasses import replace

import numpy as np

from dgapost.calculus import cubature
from dgapost.estimators.error_dominated import lines
from dgapost.estimators.error_dominated.densities import Density, Patches
from dgapost.estimators.estimate import Error
from dgapost.estimators.norms import TrueError, energy_error
from dgapost.estimators.round_off import of_values
from dgapost.forms.norms import energy_density
from dgapost.methods.scheme import Solution
from dgapost.parallel import anywhere, total

_AGREEMENT = 0.02
"""The share of the squared error by which the cubature may differ from the lines, and be kept."""

_THIN = 2e-3
"""A point that stands for less of its line lies in what the cubature may pass over."""

_NOTE = "The true error is approximate, to about 1%: the solution has a layer inside of cells."

_ABOVE_NOISE = 1e3
"""An error is resolved only down to so many times the round-off of u_h's values."""

_LAYERED = 0.01
"""The share of a cell's square in thin intervals from which the lines replace the cubature."""


def error_with_layers(solution: Solution) -> Error:
    """Return the error in the energy norm, on simplices in two or three dimensions. Collective."""
    scheme = solution.scheme
    level = solution.level
    data = solution.scheme.model.stated
    source = scheme.symbols.once(
        "source density", lambda: Density(scheme.model, data.source, data.source_field)
    )
    cut = np.flatnonzero(source.unresolved(level, Patches.of_cells(level, level.owned)))
    if not anywhere(level.comm, len(cut) > 0):
        return energy_error(solution)
    error = TrueError(solution)
    energy = scheme.symbols.once(
        "error density", lambda: Density(scheme.model, energy_density(data, data.exact - scheme.u))
    )
    floor = (_ABOVE_NOISE * of_values(solution)) ** 2
    squares, error.resolved = cubature.integrate(level, energy.program, 2 * scheme.degree, floor)
    on_boundary = error.natural_boundary()
    with_layers = squares.copy()
    mean = total(level.comm, squares) / level.domain.volume()
    cut = cut[energy.unresolved(level, Patches.of_cells(level, cut), _AGREEMENT * mean)]
    for rows, samples in lines.sample(level, energy, Patches.of_cells(level, cut)):
        whole, thin = (samples.mean(samples.mass * (samples.width < w)) for w in (1, _THIN))
        layered = thin > _LAYERED * whole
        with_layers[cut[rows][layered]] = (whole * level.layout.volume[cut[rows]])[layered]
    by_boxes, by_lines = (total(level.comm, v) + on_boundary for v in (squares, with_layers))
    if not abs(by_lines - by_boxes) > _AGREEMENT * by_boxes + floor:
        return error.result(by_boxes)
    return replace(error.result(by_lines), notes=(_NOTE,))
