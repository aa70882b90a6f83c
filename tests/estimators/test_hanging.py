import numpy as np
import pytest
from random_problems import draw
from support import TWO_AND_THREE, assert_same_numbers, column, on_ranks, run, slope

import dgapost
from dgapost.calculus import rules
from dgapost.estimators import flux
from dgapost.mesh import geometry
from dgapost.mesh.domain import layout_of

HANGING = "adapt.refinement=hanging"


@pytest.mark.parametrize(("shape", "dim"), [("unit_square", 2), ("unit_cube", 3)])
def test_the_unknowns_are_those_of_the_nonmatching_mesh(shape, dim):
    first = dgapost.shape(shape, 2)
    domain = dgapost.refine(first, [3], hanging=True)
    assert domain.num_cells == first.num_cells + 2**dim - 1 < layout_of(domain).owned
    assert geometry.volume(layout_of(domain).coarse_corners).sum() == pytest.approx(1)
    adapt = dgapost.Adapt(max_levels=1)
    step = dgapost.solve(dgapost.Problem(exact="1 + x - 2*y"), domain, adapt=adapt)
    assert step.dofs == (dim + 1) * domain.num_cells
    assert step.error < 1e-12


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2, 4, 7, 10, 13])
def test_lemma_a_1_and_the_guarantee(seed):
    case, random = draw(seed), np.random.default_rng(seed)
    for _ in range(2):
        count = layout_of(case["domain"]).owned
        case["domain"] = dgapost.refine(
            case["domain"], random.integers(count, size=3), hanging=True
        )
    step = dgapost.solve(**case | {"solver": {}, "estimator": "flux"})
    assert not step.estimate.guaranteed or step.estimate.total >= step.error
    scheme, layout = step._solution.scheme, layout_of(step.domain)
    assert layout.hanging
    estimation = flux.EquilibratedFlux(scheme, dgapost.Estimator("flux", flux_degree=scheme.degree))
    level = estimation.bound(step._solution).level
    points = level.points(rules.cell_rule(level.cell, scheme.quadrature), level.owned)
    (residual,) = points.run(scheme.model.program("A.1", estimation.terms.residual))
    for test in 1, points.x[0] ** scheme.degree, points.x[1]:
        moments = points.integral(residual * test)
        noise = level.spectrum.largest * layout.volume / layout.diameter**2
        assert np.abs(np.bincount(layout.coarse, moments)).max() < 1e-10 * (1 + noise.max())
        assert np.abs(moments).max() > 1e-8 * noise.min()


def l_shape(*settings):
    return run("l_shape", HANGING, "estimator.name=flux", *settings)


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2])
def test_the_l_shape_converges_at_the_optimal_rate(degree):
    last = l_shape(f"method.degree={degree}", "adapt.max_dofs=20000")
    dofs, errors = column(last, "dofs"), column(last, "error")
    assert slope(dofs[dofs > 3000], errors[dofs > 3000]) == pytest.approx(-degree / 2, rel=0.1)
    assert column(last, "guaranteed").all()
    assert (column(last, "effectivity") > 1).all()
    layout = layout_of(last.domain)
    assert (geometry.diameter(layout.coarse_corners)[layout.coarse] < 2.01 * layout.diameter).all()


def history():
    return l_shape("adapt.max_levels=8").history


@pytest.mark.long
@pytest.mark.parametrize("ranks", TWO_AND_THREE)
def test_any_number_of_ranks_gives_the_same_run(ranks):
    assert_same_numbers(history(), on_ranks(ranks, history))


def test_a_conforming_method_is_refused():
    with pytest.raises(dgapost.InputError, match="hanging nodes"):
        run("l_shape", HANGING, "method.name=conforming")
