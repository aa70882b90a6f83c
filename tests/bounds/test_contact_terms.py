"""The terms of the joints, with potentials and fluxes so poor that one term has the whole error.

In 1D, K is so large that each half of (0, 1) is rigid, and all the energy lies in the joint.
"""

from dataclasses import dataclass

import numpy as np
import pytest
from chosen import ONE, put
from cut_meshes import grid, halves, on
from support import once

from dgapost import Contact, Dirichlet, Estimator, Method, Neumann, Problem
from dgapost.bounds import hypercircle
from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.means import carrying_flux
from dgapost.bounds.premises.datum import Enclosed
from dgapost.bounds.premises.model import EnclosedModel
from dgapost.contact import bounds as contact
from dgapost.estimators import sharp
from dgapost.methods.nodes import dirichlet_nodes
from dgapost.methods.scheme import Solution, create_scheme
from dgapost.problem.model import Model
from dgapost.reconstruction.potential_and_flux import Reconstruction

RIGID, H = 1e10, 4


def raised(height):
    return f"where(x > 0.5, {height}, 0)"


@dataclass(frozen=True)
class Case:
    """u = 0 at the left end, and the heat ``inflow`` enters at the right. So u jumps by that / H.

    ``u`` and ``s`` are the heights of the right half, and ``share`` of H stands in for it.
    """

    inflow: float = 2
    u: float = 0
    s: float = 0
    t: float = -2
    share: float | None = None
    right: object = None

    def problem(self):
        conductance = H if self.share is None else f"{H}*{ONE}"
        ends = {"left": Dirichlet(0), "right": self.right or Neumann(self.inflow)}
        return Problem(diffusion=RIGID, boundary={"mid": Contact(conductance)} | ends)


def bound(problem, domain, degree=1):
    model = EnclosedModel(Model(problem, domain), degree, None)
    return create_scheme(Method("sipg", degree), model), model.bind(domain)


def chosen(monkeypatch, case, problem=None, domain=None):
    """Return ``sharp`` and a solution, with the case's choices in place of dgapost's."""
    projections = Enclosed.approximants

    def approximants(enclosed, datum):
        flags = np.ones(len(enclosed.simplices), bool)
        found = projections(enclosed, datum).items()
        return {s: p.flattened(flags, flags * float(case.share)) for s, p in found}

    def potential(reconstruction, start, *_):
        level = start.level.branch(reconstruction.model)
        for symbol in reconstruction.u, reconstruction.averaged:
            level = put(level, symbol, raised(case.s))
        return level, dirichlet_nodes(reconstruction.model, level, reconstruction.u.ufl_element())

    def with_flux(reconstruction, level, *_, **__):
        return put(level, reconstruction.terms.t, case.t)

    with monkeypatch.context() as patch:
        patch.setattr(Enclosed, "approximants", approximants)
        scheme, level = bound(problem or case.problem(), domain or halves(1, 2))
    monkeypatch.setattr(Reconstruction, "potential", potential)
    monkeypatch.setattr(hypercircle, "_with_flux", with_flux)
    level = put(level, scheme.u, raised(case.u))
    return sharp.Sharp(scheme, Estimator("sharp")), Solution(scheme, level, 0)


def assert_holds(estimation, solution, error):
    estimate = estimation.estimate(solution)
    assert estimate.guaranteed
    assert estimate.lower_bound <= 1.0001 * error
    assert error <= 1.0001 * estimate.total


NONE = {"inflow": 0, "t": 0}
CASES = {
    "rho": Case(),
    "rho, opposed": Case(u=0.25),
    "rho at the solution": Case(u=0.5),
    "gap": Case(inflow=0, u=1, t=-H, right=Dirichlet(0)),
    "carried": Case(t=0),
    "missed conductance": Case(s=0.25, share=2),
    "missed conductance at the solution": Case(u=0.5, s=0.25, share=2),
    "energy above its approximant": Case(**NONE, u=1, share=0.5),
    "energy below its approximant": Case(**NONE, u=1, share=2),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_sharp(name, monkeypatch):
    case = CASES[name]
    assert_holds(*chosen(monkeypatch, case), H**0.5 * abs(case.inflow / H - case.u))


def test_what_rho_leaves_over(monkeypatch):
    monkeypatch.setattr(contact, "jump_part", lambda *_: contact.JumpPart(np.zeros((1, 2)), 2))
    assert_holds(*chosen(monkeypatch, Case()), 1)


def test_a_piece_between_two_joints_is_not_held_by_the_boundary(monkeypatch):
    domain = grid(1, 4, mid=lambda x: on(0, 0.25)(x) | on(0, 0.75)(x))
    boundary = {"mid": Contact(H), "default": Dirichlet(0)}
    problem = Problem(diffusion=RIGID, source=1, boundary=boundary)
    assert_holds(*chosen(monkeypatch, Case(t=0), problem, domain), 0.5 / (2 * H) ** 0.5)


def diagonal(conductance, **others):
    """Two triangles, of which the upper is held, and the joint between them."""
    domain = grid(2, 1, mid=lambda x: np.isclose(x[0], x[1]), left=on(0, 0))
    boundary = {"mid": Contact(conductance), "left": Dirichlet(0), "default": Neumann(0)}
    return Problem(boundary=boundary, **others), domain


@pytest.mark.parametrize(("h", "mean"), [("x", 0.5), ("1 + x", 1.5), (f"x^2*{ONE}", 1 / 3)])
def test_a_flow_through_a_joint_that_varies(h, mean):
    """The flow 1 has the dual norm 1 / (integral of h)^(1/2) between rigid cells."""
    _, level = bound(*diagonal(h, diffusion=RIGID))
    assert np.linalg.norm(_carried(level)) >= 0.9999 * (2**0.5 * mean) ** -0.5


def _carried(level):
    flux = np.zeros(level.layout.neighbours.shape)
    flux.flat[level.contact_facets.sides] = 1, -1
    return contact.carried(level, level.premises, Cutoffs(level.layout, level.premises), flux)


def test_a_flow_where_the_conductance_falls_to_0():
    """v = (1 - x)^4 below the diagonal has the mean jump 1/5, and jumps where h is small."""
    _, level = bound(*diagonal("1000*x^4"))
    energy = 16 / 56 + 1000 * 2**0.5 / (13 * 495)
    assert np.linalg.norm(_carried(level)) >= 0.2 / energy**0.5


@pytest.mark.parametrize(
    ("primal", "dual"),
    [
        (Case(s=1, t=-H), Case(s=2, t=-2 * H)),
        (Case(), Case(t=-3)),
        (Case(s=1, t=-2 * H, share=2), Case(s=2, t=-4 * H, share=2)),
        (Case(share=2), Case(t=-3, share=2)),
    ],
    ids=["B(e, z)", "rho rho*", "missed B(e, z)", "missed rho rho*"],
)
def test_the_centre_of_a_goal(primal, dual, monkeypatch):
    estimation, solution = chosen(monkeypatch, primal)
    premises = solution.level.premises
    first = hypercircle.find_hypercircle(estimation.reconstruction, solution, premises)
    chosen(monkeypatch, dual)
    second = hypercircle.find_hypercircle(
        Reconstruction(solution.scheme, premises.data), solution, premises
    )
    value, missed = contact.centre(second.level.joined(first.level), premises, first, second)
    rho = [-case.t / (H * (case.share or 1)) - case.s for case in (primal, dual)]
    true = H * (rho[0] * rho[1] / 2 - primal.s * dual.s)
    assert abs(value.sum() - true) <= missed.sum() + 1e-9


def _lifted(left, right):
    """Return the share of Dirichlet data that vanish at all nodes, with h = 1e8 in 3D."""
    regions = {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}
    outer = {"one": lambda x: (x[0] < 0.5) & (np.abs(x - 0.5).max(axis=0) > 0.4999)}
    boundary = {"mid": Contact(1e8), "one": Dirichlet(left), "default": Dirichlet(right)}
    domain = grid(3, 2, regions, mid=on(0, 0.5), **outer)
    return once(Problem(boundary=boundary), domain, method=Method("conforming")).estimate


def test_a_lifting_that_reaches_a_joint():
    """Four facets of the area 1/8 have an edge with these data. Its cone's mean square is 1/4."""
    estimate = _lifted(0, "sin(4*pi*y)")
    assert estimate.guaranteed
    assert estimate.quantities["boundary"] >= (1e8 / 8) ** 0.5


def test_equal_data_on_both_sides_give_a_lifting_with_no_jump():
    assert _lifted("sin(4*pi*y)", "sin(4*pi*y)").quantities["boundary"] < 100


def test_data_that_switch_on_the_joints_edge_are_not_taken_for_equal():
    data = "where(x < 0.5, 0, sin(4*pi*y))"
    estimate = _lifted(data, data)
    assert not estimate.guaranteed or estimate.quantities["boundary"] >= (1e8 / 8) ** 0.5


@pytest.mark.parametrize("axisymmetric", [False, True])
def test_the_means_are_carried_through_a_joint(axisymmetric):
    """The lower triangle has a source and no other way out."""
    held = {"mid": lambda x: np.isclose(x[0], x[1]), "top": on(1, 1)}
    boundary = {"mid": Contact(H), "top": Dirichlet(0), "default": Neumann(0)}
    _, level = bound(Problem(boundary=boundary), grid(2, 3, axisymmetric=axisymmetric, **held))
    x, y = level.layout.centre.T
    sums, cutoffs = 1.0 * (x > y), Cutoffs(level.layout, level.premises)
    flux = carrying_flux(level, level.premises, cutoffs, sums).flux
    crossing = flux.ravel()[level.contact_facets.sides]
    assert flux.sum(axis=1) == pytest.approx(sums, abs=1e-12)
    assert crossing == pytest.approx(-level.contact_facets.swap(crossing))
    assert crossing @ sums[level.contact_facets.cells] == pytest.approx(sums.sum())
