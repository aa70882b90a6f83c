"""Contacts and Dirichlet data on interior facets, against closed forms."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from cut_meshes import grid, halves, on
from support import TWO_AND_THREE, assert_same_numbers, column, on_ranks, once, slope

import dgapost
from dgapost import Adapt, Contact, Dirichlet, Goal, InputError, Method, Neumann, Problem, Robin
from dgapost.bounds.hypercircle import find_hypercircle
from dgapost.calculus.program import Program
from dgapost.mesh.cut import split_mesh
from dgapost.mesh.domain import layout_of
from dgapost.methods.scheme import create_scheme
from dgapost.methods.solvers import Request
from dgapost.problem.model import Model
from dgapost.reconstruction.potential_and_flux import Reconstruction

METHODS = ["sipg", "conforming"]
EXACT = {"default": Dirichlet("exact")}
HELD = {"left": Dirichlet(0), "default": Neumann(0)}


def uniformly(problem, domain, levels=2, method="sipg", degree=1, **others):
    adapt = Adapt(marking="uniform", max_levels=levels)
    return dgapost.solve(problem, domain, method=Method(method, degree), adapt=adapt, **others)


def assert_tight(step, ratio=1.25):
    """The bounds hold on all levels, and are near the error on the last."""
    error, upper, lower = (column(step, key) for key in ("error", "estimate", "lower_bound"))
    assert column(step, "guaranteed").all(), step.notes
    assert (lower <= error).all()
    assert (error <= upper).all()
    assert upper[-1] / ratio < error[-1] < lower[-1] * ratio


def stepped(profile, h, axis="x", **others):
    """u = -+profile (1 + 2 h |x - 1/2|) / (1 + H) has the flux h [u], for any formula h."""
    exact = {
        name: f"{sign}({profile}) * (1 {sign} 2*({h})*({axis} - 0.5)) / (1 + H)"
        for name, sign in zip("ab", "-+")
    }
    size = others.pop("size", 1)
    boundary = {"mid": Contact(h)} | others.pop("boundary", EXACT)
    return Problem(exact=exact, boundary=boundary, parameters={"H": size}, **others)


def crack(dim, n):
    """A joint that ends within the domain on all sides, and a solution with a jump there."""
    ranges = [(axis, 0.25, 0.75) for axis in range(1, dim)]
    regions = {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}
    bump = "max(1 - 16*({0} - 0.5)^2, 0)^2"
    profile = "*".join(map(bump.format, "yz"[: dim - 1]))
    return grid(dim, n, regions, mid=on(0, 0.5, *ranges)), profile


def inclusion(n=4):
    """A closed curve around the middle of the square."""
    middle = 0.25, 0.75

    def rim(x):
        return np.any([on(a, at, (1 - a, *middle))(x) for a in (0, 1) for at in middle], axis=0)

    return grid(2, n, {"core": lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.25}, rim=rim)


def crossing(dim, h, n=4):
    """A product of functions that jump at 1/2, with a joint of its own across each axis."""
    axes = "xyz"[:dim]
    sides = np.indices((2,) * dim).reshape(dim, -1).T
    regions = {str(s): lambda x, s=s: ((x[:dim].T > 0.5) == s).all(axis=1) for s in sides}
    factors = "({0} + ({0} - 0.5)^2)", "({0} + ({0} - 0.5)^2 + 1/h)"
    exact = {str(s): "*".join(factors[i].format(a) for i, a in zip(s, axes)) for s in sides}
    domain = grid(dim, n, regions, **{name: on(a, 0.5) for a, name in enumerate(axes)})
    boundary = {name: Contact("h") for name in axes} | EXACT
    return Problem(exact=exact, boundary=boundary, parameters={"h": h}), domain


def vertices_after_cuts():
    def count(domain, *names):
        layout = layout_of(domain)
        labels = [n for name in names for n in layout.outline.boundaries.find(name).labels]
        mesh = split_mesh(layout, np.isin(layout.facet_labels.ravel(), labels))
        space = dolfinx.fem.functionspace(mesh, basix.ufl.element("P", layout.cell.name, 1))
        return space.dofmap.index_map.size_global

    return [
        count(halves(1, 2), "mid"),
        count(crack(2, 4)[0], "mid"),
        count(inclusion(), "rim"),
        count(crossing(2, 1)[1], "x", "y"),
        count(grid(2, 4, bar=on(0, 0.5), stem=on(1, 0.5, (0, 0, 0.5))), "bar", "stem"),
        count(crack(3, 4)[0], "mid"),
        count(crossing(3, 1, 2)[1], "x", "y", "z"),
    ]


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.long)])
def test_a_cut_gives_each_sector_its_vertex(ranks):
    assert on_ranks(ranks, vertices_after_cuts) == [4, 25 + 1, 25 + 8, 36, 25 + 5 + 3, 125 + 1, 64]


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dim", [1, 2])
def test_the_bounds_are_tight_for_any_conductance(method, dim):
    for h in 1e-6, 1, 1e9:
        problem = stepped("exp(x^2 - x)" + "*sin(2*y + 1)" * (dim > 1), "H", size=h)
        step = uniformly(problem, halves(dim, 4), 3, method)
        assert_tight(step, 1.1)
        assert slope([1, 2], column(step, "error")[1:]) == pytest.approx(-1, abs=0.1)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_a_joint_may_end_within_the_domain(method):
    domain, profile = crack(2, 4)
    for h in 1e-6, 1e9:
        assert_tight(uniformly(stepped(profile, "H", size=h), domain, 3, method))


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_joints_may_cross(method):
    for h in 1, 1e9:
        assert_tight(uniformly(*crossing(2, h), 2, method), 1.1)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_joints_end_and_cross_in_3d(method):
    domain, profile = crack(3, 4)
    assert_tight(uniformly(stepped(profile, "H", size=1e9), domain, 3, method), 4)
    assert_tight(uniformly(*crossing(3, 1, 2), 2, method), 1.3)
    stiff = uniformly(*crossing(3, 1e9, 2), 2, method)
    assert column(stiff, "guaranteed").all()
    assert (column(stiff, "lower_bound") <= column(stiff, "error")).all()
    assert (column(stiff, "error") <= column(stiff, "estimate")).all()


@pytest.mark.long
@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The liftings of two sides' Dirichlet data are bounded apart, which costs sqrt(h).",
)
@pytest.mark.parametrize("method", METHODS)
def test_stiff_joints_that_cross_in_3d_have_tight_bounds(method):
    assert_tight(uniformly(*crossing(3, 1e9, 2), 2, method), 1.3)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_a_closed_joint_holds_what_it_surrounds(method):
    outside = "cos(4*pi*x)*cos(4*pi*y)/50 - (x - 0.5)^2 - (y - 0.5)^2"
    for h in 1e-6, 1e9:
        exact = {"core": f"{outside} + 1/(2*h)", "default": outside}
        problem = Problem(exact=exact, boundary={"rim": Contact("h")} | EXACT, parameters={"h": h})
        step = uniformly(problem, inclusion(), 3, method, goal=Goal(region="core"))
        assert_tight(step)
        assert step.goal.guaranteed
        assert step.goal.lower <= 1 / (8 * h) - 1 / 96 <= step.goal.upper
        assert step.goal.upper - step.goal.lower < 1e-4 * (1 + 1 / h)


@pytest.mark.long
@pytest.mark.parametrize("h", ["2 + sin(5*y)", "y^2", "where(y < 0.3, 1, 1 + 20*(y - 0.3)^2)"])
def test_a_conductance_may_be_a_formula_and_vanish_at_a_point(h):
    assert_tight(uniformly(stepped("cos(y)", h), halves(2, 4), 3))


def test_a_goal_converges_twice_as_fast_with_a_formula():
    """The integral of u over b is that of (1 + h / 2) / 4."""
    step = uniformly(stepped("1", "exp(y)"), halves(2, 2), 4, goal=Goal(region="b"))
    ends = np.array([[goal["lower"], goal["upper"]] for goal in column(step, "goal")])
    assert (ends[:, 0] <= (1 + np.e) / 8).all()
    assert (ends[:, 1] >= (1 + np.e) / 8).all()
    assert slope([1, 2, 4], np.diff(ends)[1:, 0]) < -2.8


@pytest.mark.long
@pytest.mark.parametrize("method", ["sipg", "conforming"])
def test_a_joint_may_reach_the_axis(method):
    """A source in the upper half of a cylinder can only leave through the joint."""
    regions = {"a": lambda x: x[1] < 0.5, "b": lambda x: x[1] > 0.5}
    domain = grid(2, 2, regions, axisymmetric=True, mid=on(1, 0.5), base=on(1, 0))
    for h in 1e-6, 3, 1e9:
        assert_tight(uniformly(stepped("1 + x^2", "H", "y", size=h), domain, 3, method))
        boundary = {"mid": Contact(h), "base": Dirichlet(0), "default": Neumann(0)}
        goal = uniformly(Problem(source=1, boundary=boundary), domain, 2, method, goal=Goal()).goal
        assert goal.guaranteed
        assert goal.lower <= np.pi * (1 / 3 + 1 / (4 * h)) <= goal.upper < 1.0001 * goal.lower


@pytest.mark.long
def test_a_flow_may_run_along_a_joint():
    for h in 1, 1e9:
        problem = stepped("cos(y)", "H", size=h, velocity=[0, "5 + x"], reaction=1)
        assert_tight(uniformly(problem, halves(2, 4), 2), 1.3)


def test_a_flow_through_a_joint_between_the_samples_is_doubted():
    problem = stepped("1", "1", velocity=["exp(-((y - 0.5)/1e-3)^2)", 1])
    step = once(problem, halves(2, 2), estimator="sharp")
    assert not step.estimate.guaranteed
    assert "cannot be shown to run along boundary.mid" in " ".join(step.notes)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_named_goals_on_both_sides_of_a_joint(method):
    """u = x - x^2 / 2 + 1/4 beyond the joint, for the source 1 and h = 2."""
    goals = {
        "flow": (Goal(outflow="left"), 1),
        "near": (Goal(point=[0.45, 0.4]), 0.45 - 0.45**2 / 2),
        "far": (Goal(point=[0.75, 0.4]), 0.75 - 0.75**2 / 2 + 0.25),
        "joint": (Goal(mean="mid"), 0.5),
    }
    problem = Problem(source=1, boundary={"mid": Contact(2)} | HELD)
    step = uniformly(problem, halves(2, 4), 2, method, goals={k: v[0] for k, v in goals.items()})
    for name, (_, true) in goals.items():
        found = step.goals[name]
        assert found.guaranteed
        assert true - 0.01 < found.lower <= true <= found.upper < true + 0.01


@pytest.mark.long
def test_the_flows_of_a_continuous_solution_balance_where_a_joint_meets_dirichlet_data():
    step = once(stepped("cos(y)", "H", size=5), halves(2, 4), method=Method("conforming"))
    balance = step.history[-1]["balance"]
    assert balance["total"] == pytest.approx(balance["produced"], abs=1e-10)
    boundary = {"mid": Contact(5), "one": Dirichlet(1), "two": Dirichlet(0), "default": Neumann(0)}
    floor = {"one": on(1, 0, (0, 0, 0.5)), "two": on(1, 0, (0, 0.5, 1))}
    domain, flow = grid(2, 4, mid=on(0, 0.5), **floor), {"flow": Goal(outflow="two")}
    step = uniformly(Problem(boundary=boundary), domain, 2, "conforming", 2)
    proven = uniformly(Problem(boundary=boundary), domain, 2, "conforming", 2, goals=flow)
    assert proven.goals["flow"].guaranteed
    outflow = step.history[-1]["balance"]["outflows"]["two"]
    assert outflow == pytest.approx(proven.goals["flow"].value, rel=0.03)


def test_a_conductance_that_is_negative_between_the_samples_is_refused():
    boundary = HELD | {"mid": Contact("1 - 2*exp(-((y - 0.3)/1e-4)^2)")}
    with pytest.raises(InputError, match=r"must be positive, but is not at \(0\.5, 0\.(3|299)"):
        once(Problem(boundary=boundary), halves(2, 2))


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
def test_the_flux_of_the_ball_is_continuous_across_a_joint(dim):
    solution = once(stepped("1 + y^2", "H", size=10), halves(dim, 2))._solution
    premises = solution.level.premises
    hypercircle = find_hypercircle(
        Reconstruction(solution.scheme, premises.data), solution, premises
    )
    rule = hypercircle.level.contact_rule(4)
    (normal,) = rule.run(Program([ufl.dot(hypercircle.terms.t, premises.data.normal)]))
    assert normal == pytest.approx(-rule.facets.swap(normal.T).T, rel=1e-10)


def test_many_joints_have_their_own_conductances():
    joints = {f"j{i}": on(0, i / 12) for i in range(1, 12)}
    boundary = {f"j{i}": Contact(i) for i in range(1, 12)} | HELD | {"right": Dirichlet(1)}
    step = once(Problem(boundary=boundary), grid(2, 12, left=on(0, 0), right=on(0, 1), **joints))
    assert step.boundary_flux["left"] == pytest.approx(1 / (1 + sum(1 / np.arange(1, 12))))
    assert step.estimate.guaranteed
    assert step.estimate.total < 1e-9
    assert "j1" not in step.boundary_flux


@pytest.mark.parametrize("method", METHODS)
def test_the_data_may_jump_where_a_joint_meets_the_boundary(method):
    exact = "where(x < 0.5, x, x + 1)*sin(y + 1)"
    step = uniformly(
        Problem(exact=exact, boundary={"mid": Contact(1)} | EXACT), halves(2, 4), 2, method
    )
    assert_tight(step)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_the_jump_survives_saving_and_loading(method, tmp_path):
    boundary = {"mid": Contact(1), "right": Dirichlet(1)} | HELD
    problem, domain = Problem(boundary=boundary), halves(2, 2)
    step = uniformly(problem, domain, 2, method, 3)
    dgapost.save(step, tmp_path / "out", report=False)
    points = [[0.5 - 1e-9, 0.3], [0.5 + 1e-9, 0.3]]
    assert step.solution.function_space.mesh is step.domain.mesh
    for found in step, dgapost.load_result(tmp_path / "out"):
        assert found.evaluate(points) == pytest.approx([0.25, 0.75], abs=1e-8)
    own = dgapost.estimate(problem, step.domain, step.solution, method=Method(method, 3))
    assert own.guaranteed
    assert own.total < 1e-9


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_the_residual_estimator_follows_the_error(method):
    ratios = []
    for h in 1e-6, 10, 1e9:
        problem = stepped("exp(x^2 - x)*sin(2*y + 1)", "H", size=h)
        step = uniformly(problem, halves(2, 4), 2, method, estimator="residual")
        ratios += list(column(step, "effectivity"))
    assert max(ratios) < 2 * min(ratios)
    # The conductance 2 leaves a residual on the joint alone.
    ends, domain = {"right": Dirichlet(1)} | HELD, halves(2, 4)
    u = once(Problem(boundary={"mid": Contact(1)} | ends), domain).solution
    other = Problem(boundary={"mid": Contact(2)} | ends)
    found = dgapost.estimate(other, domain, u, method=Method(method), estimator="residual")
    assert found.total == pytest.approx(0.5 * min(2**0.5 / 4, 1 / 2) ** 0.5)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_quadrilaterals_and_hanging_nodes(method):
    problem = stepped("cos(y)", "H")
    step = uniformly(problem, halves(2, 4, quadrilaterals=True), 1, method, 2)
    finer = uniformly(problem, halves(2, 8, quadrilaterals=True), 1, method, 2)
    assert 3.6 < step.error / finer.error < 5
    if method == "sipg":
        adapt = Adapt(refinement="hanging", max_levels=5)
        assert_tight(dgapost.solve(problem, halves(2, 4), adapt=adapt))


def kinked(dim):
    """A solution whose flux jumps by exp(1/2) at x = 1/2."""
    smooth = "sin(x + 2*y)" if dim > 1 else "sin(x)"
    exact = {"a": smooth, "b": f"{smooth} + (x - 0.5)*exp(x)"}
    return Problem(exact=exact, boundary={"mid": Dirichlet("exact")} | EXACT)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_interior_dirichlet_data(method, dim):
    step = uniformly(kinked(dim), halves(dim, 2 if dim == 3 else 4), 2, method)
    assert_tight(step, 1.3 if dim == 3 else 1.1)
    if method == "sipg":
        assert step.boundary_flux["mid"] == pytest.approx(np.exp(0.5), rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize("estimator", ["flux", "flux-augmented", "residual", "error-dominated"])
def test_the_other_estimators_take_interior_dirichlet_data(estimator):
    method = "conforming" if estimator == "error-dominated" else "sipg"
    step = uniformly(kinked(2), halves(2, 4), 3, method, estimator=estimator)
    ratios = column(step, "effectivity")
    assert 1 <= ratios.min() <= ratios.max() < 1.5 * ratios.min()


@pytest.mark.long
def test_a_strip_that_ends_within_the_domain():
    """u = r^(1/2) sin(theta / 2) is 0 on a slit, and the outer boundary is in the same group."""
    exact = "sqrt((sqrt((x - 0.5)^2 + (y - 0.5)^2) - (x - 0.5))/2)"
    domain = grid(2, 4, held=lambda x: on(1, 0.5, (0, 0.5, 1))(x))
    problem = Problem(
        exact=exact, source=0, boundary={"held": Dirichlet(0), "default": Neumann("exact")}
    )
    step = dgapost.solve(problem, domain, adapt=Adapt(max_dofs=1500))
    assert_tight(step, 1.7)
    assert slope(column(step, "dofs")[-5:], column(step, "error")[-5:]) < -0.45


def test_a_group_with_outer_and_interior_facets_may_have_dirichlet_data():
    domain = grid(2, 4, held=lambda x: on(0, 0)(x) | on(0, 0.5)(x))
    problem = Problem(source=1, boundary={"held": Dirichlet(0), "default": Neumann(0)})
    step = uniformly(problem, domain, 1, goal=Goal())
    assert step.goal.lower <= 1 / 96 + 1 / 24 <= step.goal.upper < step.goal.lower + 1e-5
    assert step.boundary_flux == pytest.approx({"held": 1})
    assert step.flux().function_space.ufl_element().discontinuous


def test_the_flow_into_a_wall_that_ends_on_other_dirichlet_data():
    """u = |sin(2 pi x)| y (1 - y) sends 2 pi / 6 into each side of the wall."""
    profile = "sin(2*pi*x)*y*(1 - y)"
    boundary = {"mid": Dirichlet(0), "default": Dirichlet(0)}
    problem = Problem(exact={"a": profile, "b": f"-{profile}"}, boundary=boundary)
    found = uniformly(problem, halves(2, 4), 3, goals={"in": Goal(outflow="mid")}).goals["in"]
    assert found.guaranteed
    assert 0 < found.lower <= 2 * np.pi / 3 <= found.upper


@pytest.mark.parametrize(
    ("boundary", "others", "message"),
    [
        ({"mid": Neumann(1)}, {}, r"boundary\.mid: it runs through the interior, at \(0\.5, 0\.25"),
        ({"mid": Robin(coefficient=1)}, {}, r"boundary\.mid: it runs through the interior"),
        ({"mid": dgapost.Convection(coefficient=1)}, {}, r"boundary\.mid: it runs through"),
        ({"right": Contact(1)}, {}, r"boundary\.right: .* at \(1, 0\.25\) it lies on the boundary"),
        ({"default": Contact(1)}, {}, r"boundary\.default: a contact needs the name"),
        ({"mdi": Contact(1)}, {}, r"boundary: .*'mdi'"),
        ({"mid": Contact(1), 1: Dirichlet(1)}, {}, "'mid' and '1' overlap"),
        ({"mid": Contact(0)}, {}, r"boundary\.mid\.contact must be positive, but is not at \(0\.5"),
        ({"mid": Contact("y - 0.2")}, {}, r"must be positive, but is not at \(0\.5, 0\.0"),
        ({"mid": Contact("sqrt(y - 2)")}, {}, r"boundary\.mid\.contact is NaN"),
        ({"mid": Contact([1, 2])}, {}, r"boundary\.mid\.contact must be a scalar"),
        ({"mid": Contact({"a": 1, "b": 2})}, {}, "differs between the two sides"),
        ({"mid": Contact(1)}, {"velocity": [1, 0]}, r"boundary\.mid: equation\.velocity crosses"),
        ({"mid": Contact(1)}, {"diffusion": 0, "reaction": 1}, "a contact needs diffusion"),
        ({"mid": Contact(1)}, {"source_divergence": ["x", 0]}, "not go with equation.source_div"),
    ],
)
def test_bad_input_is_named(boundary, others, message):
    with pytest.raises(InputError, match=message):
        once(Problem(boundary=HELD | boundary, **others), halves(2, 2))


@pytest.mark.parametrize(
    "settings",
    [
        *({"estimator": e} for e in ("flux", "flux-augmented", "schoetzau-zhu")),
        {"estimator": "vanishing-viscosity"},
        {"estimator": "error-dominated", "method": Method("conforming")},
        {"method": Method("bsdg")},
    ],
)
def test_what_has_no_term_for_a_contact_says_so(settings):
    with pytest.raises(InputError, match=r"has no term for the contact boundary\.mid"):
        once(Problem(boundary=HELD | {"mid": Contact(1)}), halves(2, 2), **settings)


def iterations(method, n):
    domain, counts = halves(2, n), []
    for joint in {}, *({"mid": Contact(h)} for h in (1e-6, 1, 1e3, 1e5, 1e9)):
        model = Model(Problem(source="1 + y", boundary=HELD | joint), domain)
        scheme = create_scheme(Method(method), model)
        solution = scheme.solve(model.bind(domain), Request({"pc_type": "mg"}))
        counts.append(solution.solver["iterations"])
    return counts


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_multigrid_needs_no_more_steps_for_any_conductance(method, monkeypatch):
    monkeypatch.delattr("dgapost.methods.schwarz.cycle")  # No dearer cycle may take over.
    plain, *others = iterations(method, 64)
    assert max(others) <= plain + 5


def histories():
    """A joint that ends on a wall, with a stiff and a poor stretch; and one with empty ranks."""
    domain = grid(
        2,
        4,
        wall=on(1, 0.75, (0, 0.25, 1)),
        stiff=on(0, 0.5, (1, 0, 0.75)),
        poor=on(1, 0.25),
        left=on(0, 0),
    )
    boundary = {"wall": Dirichlet("sin(x)"), "stiff": Contact(1e4), "poor": Contact("exp(x)")}
    found = []
    for method, mesh, given in (
        ("sipg", domain, boundary),
        ("conforming", halves(1, 2), {"mid": Contact(1e4)}),
    ):
        problem, adapt = Problem(source="exp(x)", boundary=given | HELD), Adapt(max_levels=2)
        settings = {"method": Method(method), "solver": {"pc_type": "mg"}}
        found.append(dgapost.solve(problem, mesh, adapt=adapt, **settings).history)
    return found


@pytest.mark.long
@pytest.mark.parametrize("ranks", TWO_AND_THREE)
def test_the_same_numbers_on_any_ranks(ranks):
    for one, other in zip(histories(), on_ranks(ranks, histories)):
        assert one[-1]["guaranteed"]
        assert_same_numbers(one, other)
