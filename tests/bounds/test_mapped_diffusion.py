"""The premises and the leftover on tetrahedra that nearly fold, against a fine quadrature."""

import numpy as np
import pytest
import ufl
from curved_meshes import shaken_ball

from dgapost import Problem
from dgapost.bounds import representer
from dgapost.bounds.cutoffs import Cutoffs
from dgapost.bounds.energy import cell_energies
from dgapost.bounds.premises import mapped
from dgapost.bounds.premises.model import EnclosedModel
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


@pytest.mark.parametrize("diffusion", [0.01, TENSOR], ids=["scalar", "tensor"])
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
    assert np.median(left / truth) < 2


def test_a_cell_that_is_not_shown_to_be_unfolded_is_in_doubt(monkeypatch):
    monkeypatch.setattr("dgapost.enclosure.mapped._POSITIVE", 0.1)
    _, level = bound(1, 0.03)
    doubts = level.premises.doubts
    assert "is folded, or so nearly" in doubts[0].reason
    assert 0 < level.comm.allreduce(doubts[0].cells.sum()) < 10


def test_a_tensor_that_is_not_symmetric_is_in_doubt():
    _, level = bound([[1, 0.5, 0], [0.5 + 1e-13, 1, 0], [0, 0, 1]], 0.3)
    assert any("symmetric" in doubt.reason for doubt in level.premises.doubts)
