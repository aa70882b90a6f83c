"""A point where constant tensors meet, and the integral of the source against its psi."""

import math

import numpy as np
import pytest
from intervals import check, holds, square, steps
from regions import with_regions
from support import on_ranks

import dgapost
from dgapost import Dirichlet, Goal, Neumann, Problem, Robin
from dgapost.mesh import locate
from dgapost.mesh.domain import layout_of
from dgapost.parallel import largest
from dgapost.problem.materials import agree
from dgapost.problem.model import Model

HALVES = {"left": lambda x, *_: x < 0.5, "right": lambda x, *_: x > 0.5}


def turned_layers():
    """u = 1 + y + a (x - 1/2) on each side, and the flux across is 3 * 1 + 1 = 0.5 * 9 - 0.5."""
    exact = "1 + y + where(x < 0.5, x - 0.5, 9*(x - 0.5))"
    problem = Problem(
        diffusion={"left": [[3, 1], [1, 1]], "right": [[0.5, -0.5], [-0.5, 2]]},
        source=0,
        boundary={"default": Dirichlet(exact)},
    )
    goals = {"on": Goal(point=[0.5, 0.45])}
    step = steps(problem, with_regions(square(12), HALVES), goals, degree=3)[-1]
    return step.history[-1]["goals"]["on"]


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 3], ids=["alone", "shared"])
def test_a_point_between_two_turned_tensors(ranks):
    holds(dgapost.Interval(**on_ranks(ranks, turned_layers), indicators=None), 1.45, 1e-3)


@pytest.mark.long
def test_a_die_on_an_orthotropic_substrate_at_two_planes_of_symmetry():
    """The heat that the die makes flows down. A third material lies beyond the die's ball."""
    layers = {
        "substrate": lambda x, y, z: z < 0.5,
        "die": lambda x, y, z: z > 0.5,
        "lid": lambda x, y, z: z > 0.75,
    }
    problem = Problem(
        diffusion={"die": 10, "substrate": np.diag([4, 4, 1]), "lid": np.diag([0.1, 0.1, 50])},
        source={"die": 8, "default": 0},
        boundary={"front": Dirichlet(0), "default": Neumann(0)},
    )
    domain = with_regions(dgapost.shape("unit_cube", 4), layers)
    check(problem, domain, {"it": (Goal(point=[0, 0, 0.5]), 1, 2e-3)})


@pytest.mark.long
def test_a_point_between_two_tensors_on_the_axis_and_on_a_cooled_wall():
    """u = 2 - r^2 + a (z - 1/2), with the flux 2 along the axis."""
    layers = {"low": lambda r, z: z < 0.5, "high": lambda r, z: z > 0.5}
    exact = "2 - x^2 + where(y < 0.5, 2*(y - 0.5), (y - 0.5)/2)"
    problem = Problem(
        diffusion={"low": np.diag([3, 1]), "high": np.diag([3, 4])},
        source=12,
        boundary={
            "right": Robin(coefficient=2, value=f"2*({exact}) - 6"),
            "default": Dirichlet(exact),
        },
    )
    cases = {
        "axis": (Goal(point=[0, 0.5]), 2, 2e-3),
        "wall": (Goal(point=[1, 0.5]), 1, 2e-3),
        "between": (Goal(point=[0.5, 0.5]), 1.75, 2e-3),
    }
    check(problem, with_regions(square(8), layers, axisymmetric=True), cases)


def beside_a_wall():
    """The ball has the radius 0.03, in cells that are 0.87 across."""
    problem = Problem(exact="1 + x - y^2 + z")
    goals = {"it": Goal(point=[0.3, 0.4, 0.03])}
    run = steps(problem, dgapost.shape("unit_cube", 2), goals, 2, "conforming", "auto")
    layout = layout_of(run[-1].domain)
    star = locate.owned_star(layout, np.array([0.3, 0.4, 0.03]))
    return run[-1].history[-1], largest(layout.comm, layout.diameter[star.rows])


@pytest.mark.long
def test_one_level_resolves_a_small_ball_in_space():
    (alone, size), (shared, _) = (on_ranks(ranks, beside_a_wall) for ranks in (1, 2))
    assert 0.01 < size < 0.035
    assert alone["cells"] == shared["cells"] < 4000
    holds(dgapost.Interval(**shared["goals"]["it"], indicators=None), 1.17, 1e-3)


def parts(diffusion, domain, *x):
    model = Model(Problem(diffusion=diffusion), domain)
    return model.neighbourhoods(model.place(domain)).in_parts(np.array(x, float))


def test_tensors_that_differ_along_their_interface_have_no_ball():
    domain = with_regions(dgapost.shape("unit_cube", 2), HALVES)
    assert len(parts({"left": 1, "right": np.diag([1, 5, 5])}, domain, 0.5, 0.5, 0.5)) == 2
    for along in (6, 5 + 1e-10):
        reason = parts({"left": 1, "right": np.diag([1, 5, along])}, domain, 0.5, 0.5, 0.5)
        assert "a change of the diffusion" in reason


@pytest.mark.parametrize(("along", "count"), [(1, 2), (2, 0)])
def test_a_poor_conduction_across_an_interface_hides_no_difference_along_it(along, count):
    domain = with_regions(dgapost.shape("unit_cube", 2), HALVES)
    table = {"left": np.diag([1e-14, 1, 1]), "right": np.diag([2e-14, 1, along])}
    found = parts(table, domain, 0.5, 0.5, 0.5)
    assert (0 if isinstance(found, str) else len(found)) == count


def test_turned_layers_agree_in_spite_of_round_off():
    """Each is isotropic within the plane, and has the same conductivity there."""
    normals = np.random.default_rng(0).normal(size=(50, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    across = normals[:, :, None] * normals[:, None]
    one, other = (np.eye(3) + stretch * across for stretch in (30, -0.5))
    assert agree(one, other, normals).all()
    assert not agree(one, (1 + 1e-9) * other, normals).any()


def test_three_tensors_whose_ellipses_do_not_close_have_no_ball():
    domain = with_regions(square(), HALVES | {"corner": lambda x, y: (x > 0.5) & (y > 0.5)})
    table = {"left": 1, "right": 2}
    assert len(parts(table | {"corner": np.diag([3, 3])}, domain, 0.5, 0.5)) == 3
    assert isinstance(parts(table | {"corner": np.diag([3, 1])}, domain, 0.5, 0.5), str)


def test_each_material_limits_only_its_own_part_of_the_ball():
    """The right ellipse is four times as high as wide, and its layer is 1/8 thick."""
    domain = with_regions(square(8), HALVES | {"far": lambda x, y: x > 0.625})
    table = {"left": 1, "right": np.diag([1, 16]), "far": 2}
    reaches = sorted(psi.radial.reach.tolist() for psi in parts(table, domain, 0.5, 0.5))
    assert reaches[0] == pytest.approx([0.125, 0.5])
    table["right"] = np.diag([1, 4])
    reaches = sorted(psi.radial.reach.tolist() for psi in parts(table, domain, 0.5, 0.5))
    assert np.array(reaches) == pytest.approx(np.array([[0.125, 0.25], [0.25, 0.25]]))


def test_a_constant_source_needs_no_enclosure(monkeypatch):
    """u is a polynomial, so the interval is as narrow as the weight's enclosure."""
    monkeypatch.setattr("dgapost.goals.functionals.Builder.times_psi", lambda *_: None)
    problem = Problem(source=4, boundary={"default": Dirichlet("1 - x^2 - y^2")})
    check(problem, square(), {"it": (Goal(point=[0.4, 0.5]), 0.59, 1e-3)})


def test_a_source_that_changes_within_the_ball_is_enclosed():
    """u'' = 0 and then -8, with u(0) = 0 and u'(1) = 0."""
    boundary = {"left": Dirichlet(0), "default": Neumann(0)}
    regions = {"cold": HALVES["left"], "hot": HALVES["right"]}
    problem = Problem(source={"cold": 0, "hot": 8}, boundary=boundary)
    cases = {"it": (Goal(point=[0.45, 0.5]), 1.8, 2e-3), "on": (Goal(point=[0.5, 0.5]), 2, 2e-3)}
    check(problem, with_regions(square(), regions), cases)


@pytest.mark.long
def test_a_source_that_varies_is_enclosed_as_closely_as_the_width_needs():
    problem = Problem(exact="sin(pi*x)*sin(pi*y)")
    cases = {"it": (Goal(point=[0.5, 0.25]), math.sqrt(0.5), 1e-7)}
    step = check(problem, square(), cases, levels=12, degree="auto", tolerance=1e-7)
    assert step.status == "converged"
