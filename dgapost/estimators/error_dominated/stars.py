"""The dual norm of g - Pi g on the stars, as a sum over their cells and facets.

Pi takes out what varies slowly on a cell. The rest is weighed as if the reaction were raised by
K (2 pi / h)^2, so a layer decays at the rate a = ((2 pi / h)^2 + c / K)^(1/2). A wave of number k
then has the squared dual norm |g|^2 / (K (k^2 + a^2)) in a cell, and on a facet
|g|^2 / (2 K (k^2 + a^2)^(1/2)). Resolved densities count with k = 0, and the others by exact solves
along lines.
"""

from dataclasses import dataclass, replace

import numpy as np

from dgapost.calculus.frame import Frame, node_sums
from dgapost.enclosure.polynomials import count, orthonormal
from dgapost.estimators.error_dominated.densities import DEGREE
from dgapost.estimators.error_dominated.lines import Samples
from dgapost.problem.model import Level

_STEP, _STEPS = 1.5, 17
"""A trapezoidal rule in s for 1 / b = (2 / pi) int_0^inf a cosh s / (b^2 + a^2 sinh^2 s) ds."""


@dataclass(frozen=True)
class Medium:
    """K and a on some cells. For a facet, the sum of its cells' K and their weighted mean of a."""

    diffusion: np.ndarray
    decay: np.ndarray

    @staticmethod
    def of_cells(level: Level, reaction: np.ndarray) -> "Medium":
        """Return those of the local cells."""
        diffusion = level.spectrum.smallest
        lowest = 2 * np.pi / level.layout.diameter
        return Medium(diffusion, np.sqrt(lowest**2 + reaction / diffusion))

    def of_sides(self, level: Level) -> "Medium":
        """Return those of the facets of the owned sides."""
        layout = level.layout
        own = level.owned[:, None]
        other = layout.neighbours
        diffusion, impedance = (
            (values[own] + values[other] * (own != other)).ravel()
            for values in (self.diffusion, self.diffusion * self.decay)
        )
        return Medium(diffusion, impedance / diffusion)


@dataclass(frozen=True)
class Outflow:
    """What a density in a cell acts like on the facets at the ends of its lines.

    Attributes:
        sides: Those sides: (cell, end).
        polynomials: The projection of the density there: (cell, end, function).
        tails: The mean square of what that misses: (cell, end).
    """

    sides: np.ndarray
    polynomials: np.ndarray
    tails: np.ndarray


def star_sums(frame: Frame, values: np.ndarray) -> np.ndarray:
    """Add up values (owned cell, vertex) over the stars, and return the sums alike. Collective."""
    space = frame.space(frame.symbols.continuous(1))
    dofs = space.dofmap.list[: frame.layout.owned]
    return node_sums(space, dofs, np.broadcast_to(values, dofs.shape))[dofs]


def _bands(samples: Samples) -> list[tuple[np.ndarray | int, np.ndarray]]:
    """Tell how the density varies from line to line, by its integrals along them.

    Returns:
        Wave numbers, times the cell's diameter, each with its share of the square in each cell.
    """
    axes = samples.patches.dim - 1
    highest = samples.degree
    roots = np.sqrt(samples.weights)
    integrals = roots * samples.along(samples.mass * np.sin(np.pi * samples.position))
    basis = np.linalg.qr(roots[:, :, None] * orthonormal(samples.across, highest))[0]
    held = np.cumsum(np.einsum("cl,cln->cn", integrals, basis) ** 2, axis=1)
    whole = (integrals**2).sum(axis=1, keepdims=True)
    held = np.divide(held, whole, out=np.ones(held.shape), where=whole > 0)
    degrees = [*(2**n for n in range(1, (highest - 1).bit_length())), highest]
    shares = np.diff(held[:, [count(axes, q) - 1 for q in degrees]], prepend=0, append=1)
    # A peak that covers the share w of a line has wave numbers up to about 3 / w.
    covered = (roots * np.abs(integrals)).sum(axis=1) ** 2
    narrow = np.divide(whole[:, 0], covered, out=np.ones(len(whole)), where=covered > 0)
    beyond = np.maximum(4 * highest, narrow ** (1 / axes))
    # A polynomial of degree q has about q / pi periods.
    return list(zip([0, *(2 * q for q in degrees[1:]), beyond], np.maximum(shares.T, 0)))


def _solve(
    level: Level, samples: Samples, masses: np.ndarray, decay: np.ndarray
) -> tuple[np.ndarray, Outflow]:
    """Solve -v'' + decay^2 v = g on each line, with v = 0 at its ends. Return (g, v) too."""
    cell = level.cell
    layout = level.layout
    cells = samples.patches.cells
    lengths = samples.lengths(level)
    volume = layout.volume[cells]
    decays = decay[:, None] * lengths
    free, first, last = samples.energies(masses, decays)
    through = np.exp(-decays)
    kept = -np.expm1(-2 * decays)
    fluxes = np.array([first - through * last, last - through * first]) / kept
    held = np.maximum(free - (first * fluxes[0] + last * fluxes[1]) / (2 * decays), 0)
    squares = volume * (samples.weights * lengths**2 * held).sum(axis=1)

    facets = cell.opposite[samples.order[:, 1::-1]]
    sides = cells[:, None] * (cell.dim + 1) + facets
    densities = (fluxes * samples.weights / samples.shares).transpose(1, 0, 2)
    densities *= (volume[:, None] / layout.side_area(sides))[:, :, None]
    places = np.take_along_axis(samples.ends.swapaxes(1, 2), cell.facets[facets][:, :, None], 3)
    weighted = densities * samples.shares[:, None]
    polynomials = np.einsum("cel,celn->cen", weighted, orthonormal(places, DEGREE[cell.dim] - 1))
    tails = (weighted * densities).sum(axis=2) - (polynomials**2).sum(axis=2)
    return squares, Outflow(sides, polynomials, np.maximum(tails, 0))


def in_cells(
    level: Level, medium: Medium, samples: Samples, masses: np.ndarray
) -> tuple[np.ndarray, Outflow]:
    """Return the squared dual norm over the functions that vanish at the ends of the lines.

    The fluxes of those solves go to the facets, where they may cancel with the neighbours'. What
    varies across the lines, with a wave number k, decays along them at the rate (a^2 + k^2)^(1/2).
    """
    cells = samples.patches.cells
    lowest = medium.decay[cells]
    squares = np.zeros(len(cells))
    tails = np.zeros((len(cells), 2))
    for number, share in reversed(_bands(samples)):
        decay = np.hypot(lowest, number / level.layout.diameter[cells])
        energies, outflow = _solve(level, samples, masses, decay)
        squares += share * energies
        tails += (share * lowest / decay)[:, None] * outflow.tails
    return squares / medium.diffusion[cells], replace(outflow, tails=tails)


def on_facets(
    level: Level, medium: Medium, sides: np.ndarray, samples: Samples, masses: np.ndarray
) -> np.ndarray:
    """Return the squared dual norm of a density on the facets of some sides."""
    lengths = samples.lengths(level)
    squares = np.zeros(len(sides))
    for step in range(_STEPS):
        decay = medium.decay[sides] * np.cosh(step * _STEP)
        energies = lengths**2 * samples.energies(masses, decay[:, None] * lengths)[0]
        squares += (1 if step else 0.5) * decay * (samples.weights * energies).sum(axis=1)
    return 2 / np.pi * _STEP * squares * level.layout.side_area(sides) / medium.diffusion[sides]
