"""The premises and the leftover on tetrahedra that nearly fold, against a fine quadrature."""

import math

import numpy as np
import pytest
import ufl
from curved_meshes import high_order, shaken_ball, with_rim
from support import on_ranks
from test_folded_meshes import domain_of

from dgapost import Adapt, Goal, Method, Problem, Robin, iterate
from dgapost.bounds import mapped_leftover, missed, representer
from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.energy import cell_energies
from dgapost.bounds.premises import mapped
from dgapost.bounds.premises.datum import Encloser
from dgapost.bounds.premises.model import EnclosedModel
from dgapost.calculus import rules
from dgapost.enclosure.mapped import upper
from dgapost.forms.sharp import Terms
from dgapost.problem.model import Model

TENSOR = [[3, 1, 0.2], [1, 2, -0.1], [0.2, -0.1, 0.05]]

pytestmark = pytest.mark.long


def bound(diffusion, thinnest):
    domain = shaken_ball(thinnest)
    model = EnclosedModel(Model(Problem(diffusion=diffusion, source=1), domain), 2)
    return model, model.bind(domain)


def finely(model, level, expression):
    return level.over_cells(model.program(("test", expression), expression), 40)[0]


DIFFUSIONS = {
    "scalar": 0.01,
    "tensor": TENSOR,
    "formula": "0.01*(1.1 + sin(6*x + y))",
    "mild": "0.01 + 1e-5*sin(x)",
    "polynomial": [["2 + x", "y/3", 0], ["y/3", 1, 0], [0, 0, "1 + z^2"]],
    "tensor formula": [["exp(x)", "sin(5*y)/9", 0], ["sin(5*y)/9", 1, 0], [0, 0, 0.1]],
}


@pytest.mark.parametrize("diffusion", DIFFUSIONS.values(), ids=DIFFUSIONS)
def test_the_energy_and_the_leftover_are_those_of_the_true_diffusion(diffusion, monkeypatch):
    monkeypatch.setattr(mapped, "_CELLS", 20)
    model, level = bound(diffusion, 0.03)
    premises = level.premises
    assert not premises.doubts
    x, y, z = model.symbols.x
    s = x * y + z
    t = ufl.as_vector([y, 0.1 * x**2, -0.01])
    true = model.stated.diffusion

    (energy,) = cell_energies(level, premises, "test", lambda: [(ufl.grad(s), s)])
    truth = finely(model, level, ufl.dot(true * ufl.grad(s), ufl.grad(s)))
    assert (energy.low <= truth).all()
    assert (truth <= energy.high).all()

    field = model.symbols.field("test")
    level = level.given({field: np.ones(level.layout.count)})
    rho = representer.Part(ufl.as_vector([field, 0, 0]), {field: level.values[field]})
    cutoffs = Cutoffs(level.layout, premises)
    left = representer.leftover(level, premises, cutoffs, Terms(model.polynomial, s, t), rho)
    flux = true * (ufl.grad(s) + rho.expression) + t
    truth = np.sqrt(finely(model, level, ufl.dot(ufl.inv(true) * flux, flux)))
    assert (truth <= left).all()
    assert premises.diffusion.mapping.varying or np.median(left / truth) < 2

    for (i, j), symbol in zip(upper(3), model._diffusion.datum.symbols.values()):
        miss = finely(model, level, (true[i, j] - symbol) ** 2) / level.layout.volume[level.owned]
        assert (np.sqrt(miss) <= premises.deviations[symbol, None].rms + 1e-13).all()


@pytest.mark.parametrize("name", ["formula", "polynomial", "tensor formula"])
def test_a_formula_on_straight_and_curved_cells(name):
    domain = with_rim(high_order(3, 2, 2))
    model = EnclosedModel(Model(Problem(diffusion=DIFFUSIONS[name], source=1), domain), 1)
    level = model.bind(domain)
    assert 0 < level.comm.allreduce(level.bent[level.owned].sum()) < level.layout.total
    bounds = level.premises.diffusion
    rule = rules.cell_rule(level.cell, 12)
    program = model.program("test", model.stated.diffusion, model.data.diffusion)
    true, approximant = (
        v.transpose(2, 3, 0, 1) for v in level.points(rule, level.owned).run(program)
    )
    spectrum = np.linalg.eigvalsh(true)
    miss = true - approximant
    assert (bounds.least <= spectrum[..., 0]).all()
    assert (spectrum[..., -1] <= bounds.greatest).all()
    assert (np.linalg.norm(miss, 2, axis=(2, 3)) <= bounds.largest_miss + 1e-12).all()
    for (i, j), symbol in zip(upper(3), model._diffusion.datum.symbols.values()):
        e = level.premises.deviations[symbol, None]
        assert (np.sqrt(rule.weights @ miss[..., i, j] ** 2) <= e.rms + 1e-12).all()


def test_a_cell_that_is_not_shown_to_be_unfolded_is_in_doubt(monkeypatch):
    monkeypatch.setattr("dgapost.enclosure.mapped._POSITIVE", 0.1)
    _, level = bound(1, 0.03)
    doubts = level.premises.doubts
    assert "is folded, or so nearly" in doubts[0].reason
    assert 0 < level.comm.allreduce(doubts[0].cells.sum()) < 10


def test_the_strain_of_a_film_covers_the_weight_that_the_map_gives_it():
    """The film lies on the face x = far, and the map takes y to y + 4 y z, which keeps x.

    So the energy of u = x has the weight det J = 1 + 4 z. Its mean is 7/3 on that face, and 2 in
    the cell. The film's share of the straight cell is three times its width.
    """
    far = 5e4
    width = 32 * math.ulp(far)
    corners = np.vstack([np.zeros(3), np.eye(3)]) + np.array([far, 0, 0])
    domain = domain_of(corners, [range(4)], lambda x: x[..., 1:2] * x[..., 2:] * [0, 4, 0])
    problem = Problem(diffusion=f"where(x < {far + width!r}, 50, 1)")
    level = EnclosedModel(Model(problem, domain), 1).bind(domain)
    assert not level.premises.doubts
    assert (level.premises.diffusion.strain >= 49 * 3 * width * (7 / 3) / 2).all()


def test_a_tensor_that_is_not_symmetric_is_in_doubt():
    _, level = bound([[1, 0.5, 0], [0.5 + 1e-13, 1, 0], [0, 0, 1]], 0.3)
    assert any("symmetric" in doubt.reason for doubt in level.premises.doubts)


@pytest.mark.parametrize("coefficient", [3, "2 + sin(x)"])
def test_a_robin_coefficient_on_curved_faces(coefficient, monkeypatch):
    """With no pieces and a low order, the rest of the factor on areas is all that is loose."""
    monkeypatch.setattr(Encloser, "tolerance", lambda *_: 1)
    domain = shaken_ball(0.3)
    problem = Problem(boundary={"rim": Robin(coefficient=coefficient, value=1)})
    model = EnclosedModel(Model(problem, domain), 1)
    level = model.bind(domain)
    (true,), (approximant,) = model.stated.conditions, model.data.conditions
    sides = level.sides[true.part]
    miss = true.coefficient - approximant.coefficient
    program = model.program("test", miss, miss**2)
    mean, square = level.over_sides(program, 40, sides) / level.layout.side_area(sides)
    e = level.premises.deviations[approximant.coefficient, true.part]
    assert (np.abs(mean) <= e.loose_mean).all()
    assert (np.sqrt(square) <= e.rms).all()
    assert (e.loose_mean < 0.1).all()


def test_the_leftover_counts_what_the_approximant_of_a_formula_misses():
    """Nothing else is left where the flux balances the gradient in that approximant."""
    model, level = bound(DIFFUSIONS["formula"], 0.03)
    bounds = level.premises.diffusion
    mapping = bounds.mapping
    gradient = mapping.map.jacobian.T * ufl.as_vector([1, 0, 0])
    t = -mapping.physical * mapping.map.adjugate[:, 0]
    left = mapped_leftover.of_formula(level, bounds, "test", lambda: gradient, t)
    true = model.stated.diffusion
    flux = true * gradient + t
    assert level.comm.allreduce(np.isfinite(left).sum()) > 10
    assert (np.sqrt(finely(model, level, ufl.dot(ufl.inv(true) * flux, flux))) <= left).all()


def test_the_sizes_of_a_factor_on_tetrahedra():
    model, level = bound(1, 0.3)
    x, y, z = model.symbols.x
    q = x**3 * y - z**2 + 1
    field = model.symbols.field("test", model.symbols.element(2))
    program = model.program("q", q)
    level = level.with_projection(field, lambda points: points.run(program)[0], 8)
    volume = level.layout.volume[level.owned]
    mean, square, beyond = (finely(model, level, v) / volume for v in (q, q**2, (q - field) ** 2))
    sizes = missed._factor_sizes(level, program, None, 2, np.ones(len(volume), bool))
    assert sizes == pytest.approx(np.array([mean, np.sqrt(square - mean**2), np.sqrt(beyond)]))


def intervals():
    problem = Problem(diffusion=TENSOR, source=1, boundary={"rim": Robin(coefficient=2, value=1)})
    goals = {"mean": Goal(mean="default")}
    settings = {"method": Method("conforming", 1), "adapt": Adapt(max_levels=2), "goals": goals}
    steps = iterate(problem, shaken_ball(0.03), **settings)
    return [
        (s.goals["mean"].guaranteed, s.goals["mean"].lower, s.goals["mean"].upper) for s in steps
    ]


def test_the_intervals_are_the_same_on_any_ranks():
    alone = np.array(intervals())
    assert alone[:, 0].all()
    assert np.array(on_ranks(3, intervals)) == pytest.approx(alone, rel=1e-6)
