"""Solve the adjoint problem of a load, and bound the goal. All goals share its forms."""

from dataclasses import dataclass, replace

import numpy as np

from dgapost.bounds.ball import Ball, find_ball
from dgapost.bounds.interval import enclose_goal
from dgapost.bounds.premises.datum import to_element
from dgapost.bounds.premises.dirichlet import Dirichlet
from dgapost.bounds.premises.doubts import Doubt
from dgapost.bounds.premises.model import EnclosedModel, Premises
from dgapost.bounds.wall_flux import Gap, WallFlux, find_gap, wall_flux
from dgapost.forms import sharp as forms
from dgapost.goals.loads import Load
from dgapost.methods.scheme import Scheme, Solution, create_scheme
from dgapost.methods.solvers import Request
from dgapost.parallel import anywhere, require, total
from dgapost.problem.model import Level
from dgapost.reconstruction.pairs import Pair

EFFORT = 3
"""The width is a product of two radii, so it repays more sweeps than a bound on the error does."""

LOCAL = 2
"""An estimated point value takes so many times the sum over the cells of those products."""

_BOTH = "the Dirichlet data jump, and the boundary also ends on another Dirichlet boundary"
_IN_SPACE = "in 3D, Dirichlet data that jump must be polynomials of the method's degree"


@dataclass(frozen=True)
class Bound:
    """A goal lies within ``half`` of ``value``, unless there are ``doubts``.

    Attributes:
        value: The middle.
        half: Half the width.
        shares: Each owned cell's part of that.
        missed: The part of it that is for what the stand-ins miss of the integrals.
        doubts: Why this is only an estimate.
    """

    value: float
    half: float
    shares: np.ndarray
    missed: float
    doubts: list[Doubt]


def _spread(ball: Ball, amount: float, stuck: np.ndarray | bool = False) -> np.ndarray:
    """Share out an amount by a ball's squares, but for those that refining would not lower."""
    squares = (ball.rho + ball.remainder) ** 2
    return amount * np.where(stuck, 0, squares) / max(total(ball.level.comm, squares), 1e-300)


class Adjoint:
    """The adjoint problem, with the same method. Its data are fields, which each goal fills.

    Args:
        scheme: The problem's.
        degrees: Those of the weights in the cells and on the sides.
        inexact: Whether any weight has a stand-in.

    Attributes:
        pair: For the ball around u.
    """

    def __init__(self, scheme: Scheme, degrees: tuple[int, int], inexact: bool) -> None:
        model, symbols = scheme.model, scheme.symbols
        assert isinstance(model, EnclosedModel)
        self._inexact, self._parts = inexact, [c.part for c in model.data.conditions]
        self._in_cells, self._on_sides = (
            symbols.field(("goal weight", index), symbols.element(degree, orthogonal=True))
            for index, degree in enumerate(degrees)
        )
        self._through = symbols.field("goal outflow")
        weights = {
            c.part: self._through if c.dirichlet else self._on_sides for c in model.data.conditions
        }
        solved, proven = (
            forms.adjoint(data, {None: self._in_cells, **weights}, 0)
            for data in (model.data, model.polynomial)
        )
        self._scheme = create_scheme(scheme.method, model.branch(solved))
        self.pair, self._dual_pair = Pair(scheme, model.polynomial), Pair(self._scheme, proven)
        self._same_matrix = model.data.velocity is None and scheme.method.name in (
            "sipg",
            "conforming",
        )

    def request(self, primal: Request) -> Request:
        """Return how to solve on one level, given how the problem itself was solved there."""
        assert primal.kept is not None
        kept = primal.kept if self._same_matrix else primal.kept.another()
        return Request(primal.options, direct=primal.direct, kept=kept)

    def _given(self, start: Level, premises: Premises, load: Load) -> tuple[Level, Premises]:
        """Return the adjoint's level with the load's values, and premises that cover them."""
        level, cell = start.branch(self._scheme.model), start.cell
        level.reaction_max = level.reaction_max + level.compression
        whole = to_element(cell, self._in_cells.ufl_element(), tuple(range(cell.dim + 1)))
        level.set_owned(self._in_cells, load.cells.coefficients @ whole)
        sides = np.concatenate([load.through[:0], *(level.sides[part] for part in self._parts)])
        maps = np.array(
            [to_element(cell, self._on_sides.ufl_element(), tuple(f)) for f in cell.facets]
        )
        facets = level.layout.split(sides)[1]
        dofs = np.einsum("sn,snm->sm", load.sides.coefficients[sides], maps[facets])
        level.set_on_sides(self._on_sides, sides, dofs)
        level.set_on_sides(self._through, load.through, np.ones((len(load.through), 1)))
        if not self._inexact:
            return level, premises
        deviations = {(self._in_cells, None): load.cells.deviation} | {
            (self._on_sides, part): load.sides.deviation[level.sides[part]] for part in self._parts
        }
        return level, replace(premises, deviations=premises.deviations | deviations)

    def _solve(self, level: Level, request: Request) -> Solution:
        return self._scheme.solve(level, request)

    def bound(
        self,
        key: str,
        solution: Solution,
        premises: Premises,
        primal: Ball,
        load: Load,
        request: Request,
    ) -> Bound:
        """Return the bound on a load. Collective."""
        level, premises = self._given(solution.level, premises, load)
        exact_data = replace(premises, dirichlet=Dirichlet())
        dual = find_ball(self._dual_pair, self._solve(level, request), exact_data, EFFORT)
        found, comm = enclose_goal(premises, primal, dual, self._on_sides), level.comm
        wall, doubts = _at_jumps(key, (premises, primal), (exact_data, dual), load.through)
        rest = primal.norm(load.rest) * (primal.norm(primal.rho) + primal.delta())
        local = found.local + load.unsure + load.guess
        if anywhere(comm, load.guess > 0) and not anywhere(comm, load.rest > 0):
            product = LOCAL * (primal.rho + primal.remainder) * (dual.rho + dual.remainder)
            shares, half = local + product, total(comm, local + product)
        else:
            half = found.product + rest + total(comm, local) + wall.bound
            far = found.product / 2 + rest / 2 + wall.bound - total(comm, wall.near)
            rough = anywhere(comm, primal.dirichlet.jumps)
            own, other = (
                (found.product / 2 + rest / 2, far - rest / 2)
                if rough
                else (far, found.product / 2)
            )
            shares = _spread(primal, own, wall.patch & rough) + local + wall.near
            shares += _spread(dual, other, wall.patch & (not rough))
            shares += rest / 2 * load.rest**2 / max(total(comm, load.rest**2), 1e-300)
        value = found.value + total(comm, load.offsets)
        noise = found.noise + 1e-13 * total(comm, np.abs(load.offsets))
        doubts = premises.doubts + load.doubts + doubts
        return Bound(value, half + noise, shares, found.missed, doubts)


def _require_finite_flow(key: str, primal: Ball, gap: Gap, through: np.ndarray) -> None:
    """Refuse an outflow through sides on which the Dirichlet data jump."""
    layout = primal.level.layout
    sides = np.isin(gap.sides, through)
    message = (
        f"{key}.outflow is infinite: the Dirichlet data jump at {{where}}, on that boundary. "
        "Leave a gap between the two parts, or give one of them a convection condition."
    )
    corners = layout.side_corners(gap.sides)
    require(primal.level.comm, gap.at_vertices & sides[:, None], corners, message)
    # A jump within a facet is certain only where its cell has no other Dirichlet facet.
    cells = layout.split(gap.sides)[0]
    require(
        primal.level.comm, sides & ~np.isin(cells, cells[~sides]), corners.mean(axis=1), message
    )


def _at_jumps(
    key: str, primal: tuple[Premises, Ball], dual: tuple[Premises, Ball], through: np.ndarray
) -> tuple[WallFlux, list[Doubt]]:
    """Return the term for jumps in either problem's Dirichlet data, and why it has no proof."""
    layout, comm = primal[1].level.layout, primal[1].level.comm
    none = WallFlux(0, np.zeros(layout.owned), np.zeros(layout.owned, bool), [])
    rough, meets = (anywhere(comm, ball.dirichlet.jumps) for _, ball in (primal, dual))
    if rough:
        gap = find_gap(*primal)
        _require_finite_flow(key, primal[1], gap, through)
        if meets:
            return none, [Doubt(_BOTH)]
        if layout.cell.dim == 3 and primal[0].dirichlet.patches:
            return none, [Doubt(_IN_SPACE)]
        wall = wall_flux(*dual, gap)
    elif meets:
        gap = find_gap(*dual)
        wall = wall_flux(*primal, gap)
        # The flow of b u was taken with z in the place of its data, where s misses g.
        cells, w = layout.split(gap.sides)[0], primal[1].dirichlet.lifting
        carried = gap.norm * np.sqrt(layout.side_area(gap.sides))
        carried *= primal[0].reaction.speed[cells] * w.largest[cells]
        wall = replace(wall, bound=wall.bound + total(comm, carried))
    else:
        wall = none
    return wall, wall.doubts
