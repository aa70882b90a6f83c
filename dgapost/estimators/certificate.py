"""A ball, in the energy norm, that is proven to hold the exact solution.

Its centre is s + rho / 2 and its radius |rho| / 2 + delta; see docs/mathematics.md. Neither
depends on the discrete solution, which only serves as a start.
"""

from dataclasses import dataclass

import numpy as np

from dgapost.calculus.frame import gather
from dgapost.errors import InputError
from dgapost.estimators import algebraic, hypotheses
from dgapost.estimators.boundary_data import DirichletShare, dirichlet_share
from dgapost.estimators.flux_norms import ROUGH_DATA, Norms, unresolved
from dgapost.forms import sharp as forms
from dgapost.forms.norms import boundary_density, energy_density
from dgapost.methods.scheme import MAX_DEGREE, Scheme, Solution
from dgapost.parallel import root_of_sum
from dgapost.reconstruction.balance import least_weight
from dgapost.reconstruction.pairs import Pair

SWEEPS = 4
"""The number of conjugate gradient steps for each degree of the potential."""


@dataclass(frozen=True)
class Ball:
    """The arrays are norms on each owned cell.

    Attributes:
        pair: The potential and the flux, bound to their level.
        terms: Their expressions.
        distance: From the discrete solution to the centre.
        rho: Of the residual's representer.
        reach: From the discrete solution to s + rho, which bounds its own residual.
        gap: From the discrete solution to the potential before its sweeps.
        oscillation: The local bound on the rest of the residual.
        algebraic: The global bound on what its means do.
        dirichlet: The share of the Dirichlet data that s misses.
        residual: The L2 norm of the residual.
        natural: The L2 norm of that on the natural boundary, times the root of the area.
        reasons: Why the ball may not hold the solution.
    """

    pair: Solution
    terms: forms.Terms
    distance: np.ndarray
    rho: np.ndarray
    reach: np.ndarray
    gap: np.ndarray
    oscillation: np.ndarray
    algebraic: float
    dirichlet: DirichletShare
    residual: np.ndarray
    natural: np.ndarray
    reasons: list[str]

    def norm(self, values: np.ndarray) -> float:
        """Return the root of the sum of squares. Collective."""
        return root_of_sum(self.pair.level.comm, values**2)

    @property
    def remainder(self) -> np.ndarray:
        """The local terms of delta."""
        return self.oscillation + self.dirichlet.convection + self.dirichlet.energy

    def delta(self) -> float:
        """Return the bound on all that rho leaves out. Collective."""
        local = self.norm(self.oscillation + self.dirichlet.convection)
        return local + self.norm(self.dirichlet.energy) + self.algebraic

    def radius(self) -> float:
        """Return the radius. Collective."""
        return self.norm(self.rho) / 2 + self.delta()


def _natural_terms(solution: Solution, norms: Norms, extra: int = 0) -> list[np.ndarray]:
    """Return the natural residual's oscillation, its means' squared dual norm, and its size."""
    scheme, level, layout = solution.scheme, solution.level, solution.level.layout
    sums = np.zeros((3, layout.owned))
    for condition in scheme.data.natural:
        key, sides = ("natural residual", condition.part), level.sides[condition.part]
        program = scheme.model.program(key, norms.terms.natural_residual(condition))
        batches = (
            (p, p.run(program)[0])
            for p in level.on_sides(min(scheme.quadrature + extra, 30), sides)
        )
        mean, square = gather((p.mean(v), p.fluctuation(v)) for p, v in batches)
        area, weight = layout.side_area(sides), least_weight(solution, condition)
        # Where the weight is 0 the flux has the data's mean, but for quadrature.
        whole = square + area * mean**2
        terms = (
            norms.cutoffs.trace(sides) * np.sqrt(np.where(weight > 0, square, whole)),
            area * mean**2 / np.where(weight > 0, weight, np.inf),
            np.sqrt(area * whole),
        )
        sums += [layout.to_cells(sides, values) for values in terms]
    return list(sums)


def _distances(solution: Solution, u: forms.Expr, others: list[forms.Expr]) -> np.ndarray:
    """Return the energies of other - u: (other, in cells or on the natural boundary, cell)."""
    pair, level, data = solution.scheme, solution.level, solution.scheme.data
    program = pair.symbols.program("steps", lambda: [energy_density(data, v - u) for v in others])
    squares = np.zeros((len(others), 2, level.layout.owned))
    squares[:, 0] = level.over_cells(program, pair.quadrature)
    for condition in data.natural:
        densities = (boundary_density(data, condition, v - u) for v in others)
        program = pair.model.program(("steps", condition.part), *densities)
        sides = level.sides[condition.part]
        found = level.over_sides(program, pair.quadrature, sides)
        squares[:, 1] += [level.layout.to_cells(sides, values) for values in found]
    return squares


def find_ball(pair: Pair, start: Solution, effort: int = 1) -> Ball:
    """Return a ball near a discrete solution. ``effort`` multiplies the sweeps. Collective."""
    sweeps = SWEEPS * effort * pair.degree
    solution, nodes = pair.potential(start, sweeps)
    level, layout, terms, u = solution.level, solution.level.layout, pair.terms, start.scheme.u
    norms, comm, volume = Norms(solution, terms), level.comm, layout.volume[: layout.owned]
    m, reactive = norms.cutoffs.cell, norms.cutoffs.cell == norms.cutoffs.reaction
    level.set(terms.reactive, reactive.astype(float))

    moments = pair.first_flux(solution, start)
    step, gap = _distances(solution, u, [pair.u, pair.averaged])
    scale = root_of_sum(comm, step[0] + step[1])
    unbalanced = algebraic.closed_bound(solution, pair.means(level, moments), scale)
    pair.equilibrate(solution, moments, unbalanced > algebraic.NEGLIGIBLE * scale, sweeps)

    def densities() -> list[forms.Expr]:
        size = forms.inner(pair.data, terms.rho, terms.rho)
        return [size, terms.distance(u, 0.5), terms.distance(u, 1)]

    squares = np.array(level.over_cells(pair.symbols.program("ball", densities), pair.quadrature))
    squares[1:] += step[1]
    rho, distance, reach = np.sqrt(np.maximum(squares, 0))
    mean, fluctuation = norms.residual(coarse=False)
    natural, absorbed, natural_size = _natural_terms(solution, norms)
    oscillation = np.where(reactive, 0, m * fluctuation) + natural
    dirichlet = dirichlet_share(solution, terms.s, nodes, norms.cutoffs)

    reasons = hypotheses.failures(pair, level) + dirichlet.reasons
    first = sum(root_of_sum(comm, v**2) for v in (distance, rho / 2, oscillation, dirichlet.energy))
    missed = m * (norms.finer_residual(mean, fluctuation, first) - fluctuation) + dirichlet.doubt
    missed += np.maximum(_natural_terms(solution, norms, 10)[0] - natural, 0)
    if unresolved(solution, oscillation + reactive * rho, missed, first):
        reasons.append(ROUGH_DATA)
    means = algebraic.algebraic_bound(solution, np.where(reactive, 0, mean), first)
    return Ball(
        pair=solution,
        terms=terms,
        distance=distance,
        rho=rho,
        reach=reach,
        gap=np.sqrt(np.maximum(gap[0] + gap[1], 0)),
        oscillation=oscillation + missed,
        algebraic=means + root_of_sum(comm, absorbed),
        dirichlet=dirichlet,
        residual=np.sqrt(fluctuation**2 + volume * mean**2),
        natural=natural_size,
        reasons=reasons,
    )


def create_pair(scheme: Scheme, key: str) -> Pair:
    """Return the pair for a scheme, or refuse what the proof does not cover.

    It is one degree richer. Convection makes the radius pessimistic, and gets two, but in 3D.
    """
    data, cell = scheme.data, scheme.symbols.cell
    for fails, need in (
        (not data.diffusive, "diffusion"),
        (not cell.simplex, "simplices"),
        (data.rough, "a source that is a function"),
        (scheme.method.name == "bsdg", "an interior penalty or the conforming method"),
    ):
        if fails:
            raise InputError(f"{key} needs {need}.")
    extra = 1 + (data.velocity is not None and cell.dim < 3)
    return Pair(scheme, min(scheme.degree + extra, MAX_DEGREE))
