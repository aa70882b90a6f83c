"""Each term that a curved domain adds to the proofs, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from curved_meshes import Shape, ball, ellipse, half_disc, inclusion, ring, star
from scipy.optimize import newton

import dgapost
from dgapost import Contact, Dirichlet, Problem, Robin
from dgapost.bounds.premises.density import Density
from dgapost.bounds.premises.model import EnclosedModel, gap_doubts
from dgapost.calculus.program import Program
from dgapost.enclosure import polynomials
from dgapost.enclosure.subdivision import Aim
from dgapost.forms.data import DIRICHLET
from dgapost.geometry.gaps import Gaps, add_cones
from dgapost.goals import functionals, loads, places
from dgapost.goals.adjoint import Bound
from dgapost.goals.procedure import divided
from dgapost.mesh.domain import layout_of
from dgapost.problem import curves
from dgapost.problem.model import Model
from dgapost.problem.radial import Radial

PI = np.pi
QUARTIC = "x^4 + y^4 - 1"


def placed(problem, shape):
    domain = dgapost.with_curves(*shape)
    model = Model(problem, domain)
    return model, model.place(domain)


def integral(model, level, expression, part=None):
    program = model.program(("test", expression, part), expression)
    if part is None:
        return level.over_cells(program, 30)[0].sum()
    return level.over_sides(program, 30, level.sides[part])[0].sum()


def test_the_pulled_back_forms_have_the_integrals_of_the_disc():
    """With u = x + y^2, on the unit disc."""
    problem = Problem(
        diffusion=[[2, 0.5], [0.5, 1]],
        velocity=["1 + x", "3*y"],
        reaction="x^2",
        source="y^2",
        exact="x + y^2",
        boundary={"rim": Robin(coefficient="y^2", value="exact")},
    )
    model, level = placed(problem, ellipse())
    data, (rim,) = model.stated, model.stated.conditions
    u, slope = data.exact, ufl.grad(data.exact)
    for expression, part, truth in [
        (ufl.dot(data.flux(u), slope), None, 3 * PI),
        (ufl.dot(data.velocity, slope), None, PI + 1.5 * PI),
        (data.divergence, None, 4 * PI),
        (data.reaction, None, PI / 4),
        (data.source, None, PI / 4),
        (data.volume, None, PI),
        (rim.coefficient, rim.part, PI),
        (rim.value, rim.part, 2 * PI + 0.75 * PI),
    ]:
        found = integral(model, level, expression, part)
        assert found == pytest.approx(truth, rel=1e-11)


def test_so_have_contacts_and_dirichlet_data():
    boundary = {"seam": Contact("x^2"), "rim": Dirichlet("x^2 + y^2")}
    model, level = placed(Problem(boundary=boundary), inclusion())
    (joint,), (rim,) = model.stated.contacts, model.stated.conditions
    found = integral(model, level, joint.conductance, joint.part)
    assert found == pytest.approx(PI / 4, rel=1e-11)
    found = integral(model, level, (rim.value - 1) ** 2, rim.part)
    assert found < 1e-26


def test_so_has_a_sphere_of_revolution():
    problem = Problem(exact="y", reaction="x^2", boundary={"rim": Dirichlet(0)})
    model, level = placed(problem, half_disc())
    data = model.stated
    energy = ufl.dot(data.flux(data.exact), ufl.grad(data.exact))
    for expression, truth in (data.volume, 4 / 3), (energy, 4 / 3), (data.reaction, 8 / 15):
        found = integral(model, level, expression)
        assert found == pytest.approx(truth * PI, rel=1e-11)


def test_the_radius_is_the_straight_one_times_the_ratio():
    """Of the cells at the poles, some have one vertex on the axis, and some have two."""
    kinds = set()
    for sizes in (1, 1, 1), (0.6, 1, 2), (2, 0.7, 3):
        domain = dgapost.with_curves(*half_disc(*sizes))
        meshes = [domain, dgapost.refine(domain, np.arange(domain.num_cells))]
        for mesh in meshes:
            model = Model(Problem(), mesh)
            level, pull, x = model.place(mesh), model.pull_back, model.symbols.x[0]
            gap = pull.value(x, factored=True) - pull.value(x)
            found = integral(model, level, gap**2)
            assert found < 1e-28
            kinds |= set(
                (level.layout.corners[level.layout.geometry_map.cells, :, 0] == 0).sum(axis=1)
            )
    assert kinds == {0, 1, 2}


def loosely_fitted(shape, degree=3):
    """A map of so low a degree that its gap shows."""
    layout = layout_of(shape.domain)
    return curves.fitted(curves.following(layout.outline, shape.curves, {}), layout.cells, degree)


def quartic(rings=12):
    return star(lambda t: (np.cos(t) ** 4 + np.sin(t) ** 4) ** -0.25, QUARTIC, rings)


def true_shifts(layout, side, points):
    """The cone of s nu at barycentric points of the side's cell, by finding the roots."""
    cell, facet = divmod(side, 3)
    ends, normal = layout.cell.facets[facet], layout.normals[side]
    sigma, on_edge = points[:, ends].sum(axis=1), np.zeros(points.shape)
    on_edge[:, ends] = points[:, ends] / sigma[:, None]
    gamma = layout.places(np.array([cell]), on_edge)[0]
    s = newton(lambda s: ((gamma + s[:, None] * normal) ** 4).sum(1) - 1, 0 * sigma, tol=1e-15)
    return sigma * s


def test_the_gap_is_bounded_and_not_by_much():
    domain = loosely_fitted(quartic())
    level = Model(Problem(), domain).place(domain)
    layout, gaps, ratios = level.layout, level.geometry.gaps, []
    assert not gaps.unproven and not gaps.wide.any()
    t = np.linspace(1e-4, 1 - 1e-4, 200)
    for side in level.sides[DIRICHLET]:
        cell, facet = divmod(side, 3)
        points = np.full((len(t), 3), 1e-4)
        points[:, layout.cell.facets[facet]] = np.column_stack([t, 1 - t]) * (1 - 1e-4)
        inverse = layout.inverse_jacobian[:, :, cell]
        steps = 1e-6 * np.vstack([-inverse.sum(axis=0), inverse]).T
        slopes = [
            true_shifts(layout, side, points + d) - true_shifts(layout, side, points - d)
            for d in steps
        ]
        value, slope = (
            np.abs(true_shifts(layout, side, points)).max(),
            np.hypot(*slopes).max() / 2e-6,
        )
        ratios.append([gaps.value[cell] / value, gaps.slope[cell] / slope])
    assert (np.min(ratios, axis=0) >= 1).all()
    assert (np.median(ratios, axis=0) < [1.9, 3]).all()


def test_a_cone_rises_by_its_height_and_by_its_slope():
    domain = dgapost.shape("unit_square", 1)
    domain = dgapost.from_dolfinx(domain.mesh, axisymmetric=True)
    level = Model(Problem(), domain).place(domain)
    layout = level.layout
    (side,) = (
        s for s in layout.boundary_sides if not layout.side_corners(np.array([s]))[0, :, 1].any()
    )
    for height, slope, least in (1, 0, (1, 1, 0)), (0, 1, (0, 2**0.5, 1)):
        gaps = Gaps.none(2)
        add_cones(level, gaps, np.array([side]), np.array([height]), np.array([slope]))
        found = [bound[side // 3] for bound in (gaps.value, gaps.slope, gaps.radial)]
        assert (np.array(found) >= np.array(least) - 1e-14).all()


def missed_by(model, level, expression):
    """Return the largest value of each approximant on the Dirichlet sides, and what it may miss."""
    simplices = model.encloser.simplices(level, DIRICHLET)
    found = Density(model.encloser, "test", expression).on(simplices, 8, Aim(1e-3), more=6)
    values = polynomials.orthonormal(polynomials.nodes(1, 12), 8) @ found.coefficients.T
    return np.abs(values).max(axis=0), found.deviation


@pytest.mark.long
@pytest.mark.parametrize("term", ["value", "slope"])
def test_the_enclosures_hold_the_true_curve(term):
    """On it the formula and its slope along the boundary are 0. Their approximants are not."""
    domain = loosely_fitted(quartic())
    model = EnclosedModel(Model(Problem(), domain), 3)
    level, pull, (x, y) = model.placed(domain), model.pull_back, model.symbols.x
    formula, normal = x**4 + y**4 - 1, model.stated.normal
    tangent = pull.map.jacobian * ufl.as_vector([-normal[1], normal[0]])
    terms = {"value": pull.value(formula), "slope": ufl.dot(pull.value(ufl.grad(formula)), tangent)}
    size, deviation = missed_by(model, level, terms[term])
    assert size.max() > 1e-7
    assert (size <= deviation.largest).all()


def test_they_hold_the_true_radius():
    def bulged(domain):
        x = domain.mesh.geometry.x
        x /= np.maximum((x**4).sum(axis=1) ** 0.25 / np.maximum(np.hypot(*x.T[:2]), 1e-9), 0.5)[
            :, None
        ]
        tags = {"facet_tags": domain.facet_tags(), "boundaries": domain.boundaries}
        return dgapost.from_dolfinx(domain.mesh, **tags, axisymmetric=True)

    domain = loosely_fitted(Shape(bulged(half_disc(rings=12).domain), {"rim": QUARTIC}))
    model = EnclosedModel(Model(Problem(), domain), 3)
    level = model.placed(domain)
    layout, sides = level.layout, level.sides[DIRICHLET]
    missed = missed_by(model, level, model.pull_back.radius.ratio)[1].largest
    for side, bound in zip(sides, missed):
        t, points = np.linspace(0.01, 0.99, 30), np.zeros((30, 3))
        points[:, layout.cell.facets[side % 3]] = np.column_stack([t, 1 - t])
        moved = true_shifts(layout, side, points) * layout.normals[side, 0]
        assert np.abs(moved / (points @ layout.corners[side // 3, :, 0])).max() <= bound


def doubts_of(domain, **problem):
    level = EnclosedModel(Model(Problem(**problem), domain), 1).bind(domain)
    return [doubt.reason for doubt in level.premises.doubts]


def test_a_conic_has_no_gap_however_it_is_written():
    for formula in "x^2 + y^2 - 1", "hypot(x, y) - 1", "ln(abs(x)^2 + y^2)":
        domain = dgapost.with_curves(ellipse().domain, {"rim": formula})
        assert not Model(Problem(), domain).place(domain).geometry.gaps.exist


def test_a_bump_between_all_samples_is_found():
    bump = "1e-9*exp(-((x - 0.9823)^2 + (y - 0.1873)^2)/1e-7)"
    domain = dgapost.with_curves(ellipse().domain, {"rim": f"x^2 + y^2 - 1 - {bump}"})
    assert layout_of(domain).outline.curve_degree == 3
    gaps = Model(Problem(), domain).place(domain).geometry.gaps
    assert gaps.exist and 4e-10 < gaps.value.max() < 1e-8


@pytest.mark.long
def test_a_gap_that_is_not_bounded_is_in_doubt():
    assert doubts_of(dgapost.with_curves(*ellipse())) == []
    assert "too coarse for its curve" in " ".join(doubts_of(loosely_fitted(quartic(3))))
    step = {"rim": "x^2 + y^2 - 1 - where(abs(y - 0.25) < 0.05, 1e-7, 0)"}
    broken = dgapost.with_curves(ellipse().domain, step)
    assert "cannot be bounded" in " ".join(doubts_of(broken))


@pytest.mark.parametrize(("turns", "proven"), [("3", True), ("3.000001", False)])
def test_a_polar_curve_is_proven_if_it_closes(turns, proven):
    formula = f"hypot(x, y) - 1 - 0.02*sin({turns}*atan2(y, x))"
    domain = dgapost.with_curves(*star(lambda t: 1 + 0.02 * np.sin(3 * t), formula, 4))
    gaps = Model(Problem(), domain).place(domain).geometry.gaps
    assert (not gaps.unproven) == proven


def test_the_gap_to_a_surface_is_only_estimated():
    domain = dgapost.with_curves(*ball(2))
    level = Model(Problem(), domain).place(domain)
    assert ["is estimated" in doubt.reason for doubt in gap_doubts(level)] == [True]
    points = np.random.default_rng(0).dirichlet([1, 1, 1], 200)
    cells, facets = level.layout.split(level.sides[DIRICHLET])
    x = level.layout.places(cells, points @ np.eye(4)[level.cell.facets[facets]])
    gap = np.abs(np.linalg.norm(x, axis=2) - 1).max(axis=1)
    assert (gap <= level.geometry.gaps.value[cells]).all() and gap.max() < 1e-5


def test_a_field_on_curved_cells_is_in_doubt():
    fields = {"k": dgapost.Field(np.ones((2, 2)), box=[[-1, 1], [-1, 1]])}
    found = doubts_of(dgapost.with_curves(*ellipse()), source="k", fields=fields)
    assert "fields.k is read on the straight cells" in " ".join(found)


@pytest.mark.long
def test_a_velocity_keeps_its_jumps_and_gains_none():
    disc = dgapost.with_curves(*ellipse())
    assert doubts_of(disc, velocity=["where(y < 0.1, 1, 2)", 0]) == []
    assert "jumps" in " ".join(doubts_of(disc, velocity=["where(x < 0.1, 1, 2)", 0]))


def test_a_tensor_that_is_not_symmetric_beyond_the_chords_is_noticed():
    skew = "where(x^2 + y^2 > 0.999999 and abs(y - 0.25) < 0.01, 0.1, 0)"
    found = doubts_of(dgapost.with_curves(*ellipse()), diffusion=[[1, skew], [0, 1]])
    assert "symmetric" in " ".join(found)


def test_straight_cells_that_stand_for_others_have_their_data():
    domain = dgapost.with_curves(*inclusion(layers=3, rings=3))
    problem = Problem(diffusion={"core": 5, "shell": 1}, source={"core": 2, "shell": 3})
    model = EnclosedModel(Model(problem, domain), 1)
    level = model.bind(domain)
    straight, core = ~level.bent, np.isin(level.owned, domain.cells("core"))
    assert level.premises.diffusion.least[straight] == pytest.approx(np.where(core, 5, 1)[straight])
    program = model.program("source", model.data.source)
    own, both = (level.over_cells(p, 3)[0] for p in (Program([model.data.source]), program))
    assert both == pytest.approx(own, rel=1e-13)
    assert both.sum() == pytest.approx(2.75 * PI, rel=1e-4)


def test_a_points_ball_stays_clear_of_a_hole():
    """The point faces the middle of a chord, which lies within the hole."""
    model, level = placed(Problem(), ring(outer=2, layers=4))
    for turn in 0, 3e-4:
        x = 0.6 * np.array([np.cos(PI / 12 + turn), np.sin(PI / 12 + turn)])
        assert 0.099 < model.neighbourhoods(level).fundamental(x).radial.reach.max() <= 0.1


def test_so_does_one_in_which_the_diffusion_may_jump():
    model, level = placed(Problem(diffusion="where(x > -1, 1, 2)"), ring(outer=2, layers=4))
    x = 0.6 * np.array([np.cos(PI / 12), np.sin(PI / 12)])
    assert 0.09 < model.neighbourhoods(level).fundamental(x).radial.reach.max() <= 0.1 + 1e-12


def test_a_point_beyond_a_chord_has_a_ball_and_the_diffusion_of_its_own_region():
    model, level = placed(Problem(diffusion={"core": 3, "shell": 1}), inclusion())
    x = 0.495 * np.array([np.cos(PI / 12), np.sin(PI / 12)])
    psi = model.neighbourhoods(level).fundamental(x).radial
    assert 0.004 < psi.reach.max() <= 0.005
    assert psi.factor == pytest.approx(1 / (6 * PI))


def test_a_ball_that_only_meets_a_cells_bulge_takes_that_cell():
    _, level = placed(Problem(), ellipse(rings=1, angle=PI / 6))
    radial = Radial([0.95, 0], (np.eye(2) / 0.02).tolist(), 2, 1)
    psi = SimpleNamespace(radial=radial, within=None)
    assert len(functionals.near(lambda level: level.owned, False, psi)(level)) >= 1


def test_a_means_divisor_is_enclosed():
    domain = dgapost.with_curves(*ellipse(2, 1))
    model = EnclosedModel(Model(Problem(), domain), 1)
    level = model.placed(domain)
    for place, truth in ("default", 2 * PI), ("rim", 9.688448220547675):
        extent = functionals.extent(model, "", places.any_place(place, level))
        found = loads.find_offset(extent, model, level)
        assert abs(found.value - truth) <= found.half < 1e-8

    none = np.zeros(1)
    mean = divided(Bound(6, 1, none, 0, []), loads.Offset(2, 0.5, none, []))
    assert mean.value - mean.half <= 5 / 2.5 and mean.value + mean.half >= 7 / 1.5 - 1e-14


def test_a_floating_pieces_weight_is_centred_within_what_is_proven():
    """A weight of 0 beside a side weight of 1 loses 2 det J, with an approximant for that."""
    domain = dgapost.with_curves(*ellipse(rings=1))
    model = EnclosedModel(Model(Problem(boundary={"rim": dgapost.Neumann(0)}), domain), 1)
    level = model.bind(domain)
    cells, sides = loads.Weights.zero(6, 2, 3), loads.Weights.zero(18, 1, 0)
    sides.coefficients[level.layout.boundary_sides] = 2 * PI / 6
    load = loads.Load(cells, sides, np.zeros((18, 0)), None, None, *np.zeros((4, 6)), [])
    loads._centred(load, model, level, 3, np.zeros((2, 6)))
    layout, points = level.layout, polynomials.nodes(2, 6)
    truth = -2 * layout.geometry_map.determinants(level.owned, layout.corners, points)
    missed = np.abs(load.cells.coefficients @ polynomials.orthonormal(points, 3).T - truth).max(1)
    assert (missed <= load.cells.deviation.largest).all()
    mean = np.abs(load.cells.coefficients[:, 0] * layout.volume + 2 * PI / 6) / layout.volume
    assert (mean <= load.cells.deviation.loose_mean).all()
