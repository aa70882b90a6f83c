"""A user's scheme and estimator, in the package's loop."""

import json
import math

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from support import column, on_ranks, once

import dgapost
from dgapost import CustomEstimator, CustomMethod, forms

SMOOTH = dgapost.Problem(exact="sin(pi*x) * sin(pi*y)")
MEAN = {"mean": dgapost.Goal(integral="default")}
SIPG = CustomMethod("mine", forms=forms.sipg_forms, continuous=False)
GALERKIN = CustomMethod("mine", forms=forms.conforming_forms, continuous=True)
RESIDUALS = CustomEstimator("own", indicators=forms.sipg_indicators)
VOLUME = CustomEstimator(indicators=lambda data, u, w: {"volume": w * data.dx})
TWO_LEVELS = dgapost.Adapt(max_levels=2)


def square(n=3):
    return dgapost.shape("unit_square", n)


def curved():
    return dgapost.with_curves(dgapost.shape("hemker", 1), {"circle": "x^2 + y^2 - 1"})


def doubled_load(data, u, v):
    bilinear, linear = forms.conforming_forms(data, u, v)
    return bilinear, 2 * linear


def galerkin_with(term):
    def write(data, u, v):
        bilinear, linear = forms.conforming_forms(data, u, v)
        return bilinear + term(data, u, v), linear

    return CustomMethod(forms=write, continuous=True)


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [{"method": SIPG, "estimator": "residual"}, {"estimator": RESIDUALS}],
    ids=["method", "estimator"],
)
def test_the_papers_forms_give_the_built_in_run(settings):
    problem = dgapost.Problem(velocity=[1, 2], source=1)
    own = dgapost.solve(problem, square(), adapt=TWO_LEVELS, **settings)
    built_in = dgapost.solve(problem, square(), adapt=TWO_LEVELS, estimator="residual")
    for key in "dofs", "estimate", "integral":
        assert column(own, key) == pytest.approx(column(built_in, key), rel=1e-10)
    assert not own.estimate.guaranteed


@pytest.mark.long
@pytest.mark.parametrize("velocity", [None, [3, 1]])
def test_the_bounds_hold_for_a_scheme_that_is_wrong(velocity):
    problem = dgapost.Problem(velocity=velocity, exact=SMOOTH.exact)
    method = CustomMethod(forms=doubled_load, continuous=True)
    step = once(problem, square(6), method=method, goals=MEAN)
    assert step.error > 1.5
    assert step.estimate.guaranteed
    assert 0.8 * step.error <= step.estimate.lower_bound <= step.error <= step.estimate.total
    mean = step.goals["mean"]
    assert mean.guaranteed and mean.lower <= 4 / math.pi**2 <= mean.upper
    assert not step.boundary_flux


@pytest.mark.long
def test_a_residual_estimator_says_that_it_assumes_its_own_scheme():
    step = once(SMOOTH, square(), method=SIPG, estimator="residual")
    assert any("takes the equations of sipg to hold" in note for note in step.notes)
    with pytest.raises(dgapost.InputError, match="interior penalty"):
        step.flux()


@pytest.mark.long
def test_the_adjoint_is_not_solved_with_the_users_matrix():
    def scaled(data, u, v):
        return tuple(10 * form for form in forms.sipg_forms(data, u, v))

    method = CustomMethod(forms=scaled, continuous=False)
    own, built_in = (once(SMOOTH, square(), method=m, goals=MEAN) for m in (method, None))
    assert own.goals["mean"].lower == pytest.approx(built_in.goals["mean"].lower, rel=1e-8)


@pytest.mark.long
def test_a_body_of_revolution_keeps_its_goal():
    cylinder = dgapost.shape("unit_square", 3, axisymmetric=True)
    boundary = {"right": dgapost.Dirichlet(0), "default": dgapost.Neumann(0)}
    problem = dgapost.Problem(source=4, exact="1 - x^2", boundary=boundary)
    step = once(problem, cylinder, method=GALERKIN, estimator=RESIDUALS, goals=MEAN)
    mean = step.goals["mean"]
    assert mean.guaranteed and mean.lower <= math.pi / 2 <= mean.upper
    assert step.integral == pytest.approx(math.pi / 2, rel=0.1)


@pytest.mark.long
def test_on_curved_cells_the_data_give_the_true_position_and_volume():
    def moments(data, u, w):
        return {
            "second": data.x[0] ** 2 * data.volume * w * data.dx(degree=16),
            "volume": data.volume * w * data.dx(degree=16),
        }

    estimator = CustomEstimator(indicators=moments)
    step = once(dgapost.Problem(source=1), curved(), method=GALERKIN, estimator=estimator)
    assert step.estimate.parts["volume"] ** 2 == pytest.approx(72 - math.pi, abs=1e-7)
    assert step.estimate.parts["second"] ** 2 == pytest.approx(1512 - math.pi / 4, abs=1e-7)
    assert sum("pulled back" in note for note in step.notes) == 1


@pytest.mark.long
def test_forms_that_would_miss_the_geometry_are_refused():
    def laplace(data, u, v):
        return ufl.dot(ufl.grad(u), ufl.grad(v)) * data.dx, data.source * v * data.dx

    problem = dgapost.Problem(source="x")
    cylinder = dgapost.shape("unit_square", 2, axisymmetric=True)
    for domain in curved(), cylinder:
        with pytest.raises(dgapost.InputError, match=r"lacks data\.diffusion"):
            once(problem, domain, method=CustomMethod(forms=laplace, continuous=True))
    method = galerkin_with(lambda d, u, v: ufl.SpatialCoordinate(d.mesh)[0] * u * v * d.dx)
    with pytest.raises(dgapost.InputError, match=r"Use data\.x"):
        once(problem, curved(), method=method, estimator="residual")


@pytest.mark.long
def test_ufls_own_ds_is_the_whole_boundary_and_a_contact_gets_its_part():
    boundary = {
        "left": dgapost.Dirichlet(0),
        "right": dgapost.Dirichlet(1),
        "line": dgapost.Contact(conductance=1),
        "default": dgapost.Neumann(0),
    }
    estimator = CustomEstimator(indicators=lambda data, u, w: {"length": w * ufl.ds})
    problem = dgapost.Problem(boundary=boundary)
    step = once(problem, dgapost.shape("split_square", 1), method=GALERKIN, estimator=estimator)
    assert step.estimate.parts == pytest.approx({"length": math.sqrt(8), "contact": 0}, abs=1e-9)
    assert step.evaluate([[-0.5, 0], [0.5, 0]]) == pytest.approx([1 / 6, 5 / 6])


@pytest.mark.long
def test_estimate_takes_both():
    domain = square()
    step = once(SMOOTH, domain, method=SIPG, estimator=RESIDUALS)
    alone = dgapost.estimate(SMOOTH, domain, step.solution, method=SIPG, estimator=RESIDUALS)
    assert alone.parts == pytest.approx(step.estimate.parts)


@pytest.mark.long
def test_pure_transport_is_measured_in_l2():
    problem = dgapost.Problem(diffusion=0, velocity=[1, 0.5], exact=SMOOTH.exact)
    method = CustomMethod(forms=forms.upwind_forms, continuous=False)
    estimator = CustomEstimator(indicators=forms.upwind_indicators)
    step = once(problem, square(), method=method, estimator=estimator)
    assert step.error == pytest.approx(once(problem, square()).l2_error())


def edge_stabilized(data, u, v):
    """Burman and Hansbo's penalty on the jumps of the gradient."""
    bilinear, linear = forms.conforming_forms(data, u, v)
    jumps = ufl.jump(ufl.grad(u), data.normal) * ufl.jump(ufl.grad(v), data.normal)
    return bilinear + ufl.avg(data.size) ** 2 * jumps * data.dS, linear


def edge_stabilized_twice(n):
    """Return the integral of the solution, from the package and from plain DOLFINx."""
    domain = square(n)
    problem = dgapost.Problem(
        velocity=[2, 1], source=1, boundary={"default": dgapost.Dirichlet("x")}
    )
    method = CustomMethod(degree=2, forms=edge_stabilized, continuous=True)
    step = once(problem, domain, method=method, estimator=VOLUME)

    mesh = domain.mesh
    space = fem.functionspace(mesh, ("Lagrange", 2))
    given = fem.Function(space)
    given.interpolate(lambda x: x[0])
    on_boundary = fem.locate_dofs_geometrical(space, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.499)
    data = forms.problem_data(space, velocity=[2, 1], source=1, dirichlet=[(given, ufl.ds)])
    u = LinearProblem(
        *edge_stabilized(data, ufl.TrialFunction(space), ufl.TestFunction(space)),
        bcs=[fem.dirichletbc(given, on_boundary)],
        petsc_options_prefix="edges_",
        petsc_options={"ksp_rtol": 1e-13},
    ).solve()
    return step.integral, mesh.comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))


def edge_stabilized_on_two_meshes():
    return [edge_stabilized_twice(n) for n in (1, 3)]


@pytest.mark.long
def test_a_continuous_scheme_may_have_terms_on_interior_facets():
    # The first mesh has two cells, so one rank is empty.
    for own, plain in on_ranks(3, edge_stabilized_on_two_meshes):
        assert own == pytest.approx(plain, rel=1e-9)


@pytest.mark.long
def test_a_discontinuous_scheme_may_have_hanging_nodes():
    def doubled(data, u, v):
        bilinear, linear = forms.sipg_forms(data, u, v)
        return bilinear, 2 * linear

    adapt = dgapost.Adapt(max_levels=3, refinement="hanging")
    own, built_in = (dgapost.solve(SMOOTH, square(), method=m, adapt=adapt) for m in (SIPG, None))
    for key in "dofs", "estimate", "error":
        assert column(own, key) == pytest.approx(column(built_in, key), rel=1e-8)

    wrong = CustomMethod(forms=doubled, continuous=False)
    step = once(SMOOTH, own.domain, method=wrong, goals=MEAN)
    mean = step.goals["mean"]
    assert step.estimate.guaranteed and 1.5 < step.error <= step.estimate.total
    assert mean.guaranteed and mean.lower <= 4 / math.pi**2 <= mean.upper
    with pytest.raises(dgapost.InputError, match="need discontinuous elements"):
        once(SMOOTH, own.domain, method=GALERKIN)


@pytest.mark.long
def test_a_form_that_vanishes_is_zero():
    def laplace(data, u, v):
        return forms.conforming_forms(data, u, v)[0], 0

    def parts(data, u, w):
        natural = sum(w * data.ds(condition) for condition in data.natural)
        return {"natural": natural, "dropped": 0 * w * data.dx, "volume": w * data.dx}

    problem = dgapost.Problem(boundary={"default": dgapost.Dirichlet("x")})
    method = CustomMethod(forms=laplace, continuous=True)
    step = once(problem, square(), method=method, estimator=CustomEstimator(indicators=parts))
    assert step.integral == pytest.approx(0.5)
    assert step.estimate.parts == pytest.approx({"natural": 0, "dropped": 0, "volume": 1})


def foreign(data, u, v):
    return fem.Constant(square(1).mesh, 1.0) * u * v * data.dx


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (galerkin_with(lambda d, u, v: 1 / 0), r"test_custom_forms\.py, line \d+\): ZeroDivision"),
        (galerkin_with(lambda d, u, v: u * u * v * d.dx), "UFL refuses the bilinear form"),
        (galerkin_with(lambda d, u, v: v * d.dx), "UFL refuses the bilinear form"),
        (galerkin_with(lambda d, u, v: u * v * d.dx(1)), "a measure that dgapost does not know"),
        (galerkin_with(lambda d, u, v: u * v * ufl.ds(7)), "a measure that dgapost does not know"),
        (galerkin_with(lambda d, u, v: math.sqrt(d.size) * u * v * d.dx), "not those of math"),
        (galerkin_with(lambda d, u, v: float(d.reaction) * u * v * d.dx), "not those of math"),
        (
            galerkin_with(lambda d, u, v: u * v / d.reaction * d.dx),
            "forms has no finite value near",
        ),
        (galerkin_with(foreign), "not among the data"),
        (CustomMethod(forms=lambda d, u, v: u * v * d.dx, continuous=True), "two forms"),
        (CustomMethod(forms=lambda d, u, v: (u * v, v), continuous=True), "must be a UFL form"),
        (CustomMethod(forms=lambda d, u, v: [v * d.dx] * 2, continuous=True), "linear in u and v"),
        ("sipg", "a Method or a CustomMethod"),
    ],
)
def test_a_bad_method_is_refused(method, message):
    with pytest.raises(dgapost.InputError, match=message):
        once(dgapost.Problem(source=1), square(1), method=method, estimator="residual")


@pytest.mark.parametrize(
    ("indicators", "message"),
    [
        (lambda d, u, w: w * d.dx, "a dictionary of forms"),
        (lambda d, u, w: {"a": u * d.dx}, "linear in w"),
        (lambda d, u, w: {"a": -w * d.dx}, "It must be a square"),
        (lambda d, u, w: {"a": w / d.reaction * d.dx}, "'a' of estimator.indicators has no finite"),
        (lambda d, u, w: {"geometry": w * d.dx}, "one of dgapost's own"),
        (lambda d, u: {}, "estimator.indicators failed: TypeError"),
    ],
)
def test_a_bad_estimator_is_refused(indicators, message):
    with pytest.raises(dgapost.InputError, match=message):
        once(dgapost.Problem(source=1), square(1), estimator=CustomEstimator(indicators=indicators))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "SIPG"}, "one of dgapost's own"),
        ({"name": "<b>"}, "must be a letter"),
        ({"degree": "auto"}, "method.degree"),
        ({"forms": None}, "must be a function"),
        ({"continuous": "yes"}, "True or False"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(dgapost.InputError, match=message):
        CustomMethod(**{"forms": forms.sipg_forms, "continuous": False} | settings)


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (dgapost.Problem(source="1 - u^3"), {"method": SIPG}, "needs a linear Problem"),
        (dgapost.Problem(source="1 - u^3"), {"estimator": RESIDUALS}, "needs a linear Problem"),
        (dgapost.Problem(diffusion=0, velocity=[1, 0]), {"method": GALERKIN}, "needs diffusion"),
        (dgapost.Problem(source_divergence=["x", 0]), {"method": GALERKIN}, "go with neither"),
        (SMOOTH, {"method": GALERKIN, "estimator": "error-dominated"}, "not with mine"),
    ],
)
def test_what_the_forms_cannot_see_is_refused(problem, settings, message):
    with pytest.raises(dgapost.InputError, match=message):
        once(problem, square(1), **settings)


def failing_on_one_rank():
    def indicators(data, u, w):
        if MPI.COMM_WORLD.rank == 1:
            raise KeyError("only here")
        return {"area": w * data.dx}

    method = galerkin_with(lambda data, u, v: indicators(data, u, u * v)["area"])
    messages = []
    for settings in {"method": method}, {"estimator": CustomEstimator(indicators=indicators)}:
        with pytest.raises(dgapost.InputError) as caught:
            once(dgapost.Problem(source=1), square(), **settings)
        messages.append(str(caught.value))
    return messages


@pytest.mark.long
def test_an_exception_on_one_rank_reaches_all():
    assert all("only here" in message for message in on_ranks(2, failing_on_one_rank))


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        {"method": SIPG, "estimator": RESIDUALS},
        {"method": dgapost.Method("sipg", "auto"), "estimator": RESIDUALS},
    ],
    ids=["fixed", "auto"],
)
def test_a_saved_run_goes_on_as_if_it_had_not_stopped(tmp_path, settings):
    problem = dgapost.Problem(source=1)
    domain = dgapost.shape("l_shape", 1)
    three = dgapost.Adapt(max_levels=3)
    dgapost.save(dgapost.solve(problem, domain, adapt=TWO_LEVELS, **settings), tmp_path)
    saved = json.loads((tmp_path / "result.json").read_text())["settings"]
    assert saved["estimator"]["name"] == "own" and saved["estimator"]["custom"]
    resumed = dgapost.solve(problem, dgapost.load_result(tmp_path), adapt=three, **settings)
    whole = dgapost.solve(problem, domain, adapt=three, **settings)
    for key in "level", "dofs", "estimate":
        assert column(resumed, key) == pytest.approx(column(whole, key), rel=1e-8)
    assert not any(level["notes"] for level in resumed.history)


def test_a_resumed_run_says_that_its_default_estimator_has_changed():
    quadrilaterals = dgapost.shape("unit_square", 2, cell="quadrilateral")
    before = dgapost.solve(SMOOTH, quadrilaterals, adapt=TWO_LEVELS)
    after = dgapost.solve(SMOOTH, before, adapt=TWO_LEVELS)
    assert "The run goes on with the estimator 'sharp'. It had 'residual' before." in after.notes
    same = dgapost.solve(SMOOTH, before, estimator="residual", adapt=TWO_LEVELS)
    assert not any("goes on with" in note for note in same.notes)


@pytest.mark.long
def test_a_step_of_another_problem_lends_none_of_its_numbers():
    other = dgapost.solve(dgapost.Problem(source=1), square(), adapt=TWO_LEVELS, goals=MEAN)
    step = dgapost.solve(SMOOTH, other, adapt=TWO_LEVELS, goals=MEAN)
    mean = step.goals["mean"]
    assert step.level == 1 and mean.guaranteed and mean.lower <= 4 / math.pi**2 <= mean.upper
    assert any("another problem" in note for note in step.notes)
    with pytest.raises(dgapost.InputError, match="must keep its goals"):
        dgapost.solve(SMOOTH, other)
