"""``Equation``: the schemes, the estimator and Newton's method that follow from a law's fluxes."""

import importlib
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from curved_meshes import ellipse, half_disc
from cut_meshes import halves
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from support import ROOT, assert_same_numbers, column, on_ranks, once, slope

import dgapost
from dgapost import (
    Adapt,
    Dirichlet,
    Equation,
    Goal,
    InputError,
    Method,
    Neumann,
    Problem,
    Robin,
    forms,
)
from dgapost.calculus import jit, reuse

DEMOS = ["elasticity", "semilinear", "minimal_surface", "burgers", "reaction_system"]
long = pytest.mark.long


def demo(name):
    sys.path.append(str(ROOT / "demos"))
    module = importlib.import_module(name)
    return module.equation, dgapost.shape(*module.mesh)


def laplace(x, u, grad_u):
    return grad_u


def surface(x, u, grad_u):
    return grad_u / ufl.sqrt(1 + ufl.inner(grad_u, grad_u))


def steps(step):
    return [level["solver"]["newton_steps"] for level in step.history]


def uniformly(equation, domain, method, levels=3, **others):
    adapt = Adapt(marking="uniform", max_levels=levels)
    return dgapost.solve(equation, domain, method=method, adapt=adapt, **others)


def order(step):
    return np.log2(np.divide(*column(step, "error")[-2:]))


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "dim"),
    [
        (Method("sipg", 2), 2),
        (Method("conforming", 2), 2),
        (Method("iipg", 3, penalty=40), 1),
        pytest.param(Method("nipg", 1, penalty=5), 2, marks=long),
        pytest.param(Method("sipg", 1), 3, marks=long),
    ],
)
def test_the_linear_problem_gets_the_built_in_solution(method, dim):
    flowing = method.name != "conforming"

    def diffusion(x, scale):
        return scale * ((1 + x[0]) * ufl.Identity(dim) + ufl.as_matrix(np.full((dim, dim), 0.3)))

    def velocity(x):
        return ufl.as_vector([2 + x[0], 1 - 3 * x[0], -1][:dim]) * flowing

    def source(x, u):
        return ufl.sin(3 * x[0]) - (2 + x[0] - ufl.div(velocity(x)) if flowing else 2 + x[0]) * u

    boundary = {"left": Dirichlet(lambda x: ufl.exp(x[dim - 1]))}
    boundary |= {"right": Robin(coefficient=2, value=1), "default": Neumann("x")}
    problem = Problem(
        diffusion={"a": lambda x: diffusion(x, 1), "b": lambda x: diffusion(x, 30)},
        velocity=velocity if flowing else None,
        reaction="2 + x",
        source="sin(3*x)",
        boundary=boundary,
    )
    equation = Equation(
        diffusive_flux={
            "a": lambda x, u, grad_u: diffusion(x, 1) * grad_u,
            "b": lambda x, u, grad_u: diffusion(x, 30) * grad_u,
        },
        convective_flux=(lambda x, u: velocity(x) * u) if flowing else None,
        source=source,
        boundary=boundary,
    )
    domain = halves(dim, 4 if dim < 3 else 2)
    built_in, derived = (
        once(stated, domain, method=method, estimator="residual") for stated in (problem, equation)
    )
    assert derived.solution.x.array == pytest.approx(built_in.solution.x.array, rel=0, abs=1e-10)
    assert not derived.estimate.guaranteed
    assert 0.5 < derived.estimate.total / built_in.estimate.total < 2


@pytest.mark.parametrize("name", ["sipg", "conforming"])
def test_the_forms_work_alone_in_a_dolfinx_script(name):
    domain = dgapost.shape("unit_square", 4)
    mesh, x = domain.mesh, ufl.SpatialCoordinate(domain.mesh)
    space = fem.functionspace(mesh, ("DG" if name == "sipg" else "Lagrange", 2))
    u, v, exact = fem.Function(space), ufl.TestFunction(space), 1 + x[0] * x[1]
    fluxes = {"diffusive_flux": (1 + u) * ufl.grad(u), "convective_flux": u**2 * x}
    source = forms.Law(u, **fluxes).operator(exact)
    inflow = (1 + exact) * ufl.dot(ufl.grad(exact), ufl.FacetNormal(mesh))
    if name == "sipg":
        law = forms.Law(u, **fluxes, source=source, dirichlet=[(exact, ufl.ds)])
        residual = forms.interior_penalty_residual(law, v)
    else:
        law = forms.Law(u, **fluxes, source=source, neumann=[(inflow + exact - u, ufl.ds)])
        residual = forms.conforming_residual(law, v)
    w = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
    u.x.array[:] = 1
    assert dgapost.assemble_indicators(forms.residual_indicators(law, w)).x.array.sum() > 1e-2
    options = {"snes_rtol": 1e-13, "snes_stol": 0, "ksp_type": "preonly", "pc_type": "lu"}
    NonlinearProblem(residual, u, petsc_options_prefix="alone_", petsc_options=options).solve()
    nodes = space.tabulate_dof_coordinates()
    assert u.x.array == pytest.approx(1 + nodes[:, 0] * nodes[:, 1], abs=1e-9)
    assert dgapost.assemble_indicators(forms.residual_indicators(law, w)).x.array.sum() < 1e-16


def test_the_penalty_is_safe_for_a_system_on_flat_cells():
    def stress(x, u, du):
        return du + du.T + 1e3 * ufl.tr(du) * ufl.Identity(2)

    mesh = dgapost.shape("unit_square", 2).mesh
    mesh.geometry.x[:, 1] *= 0.02
    space = fem.functionspace(mesh, ("DG", 2, (2,)))
    u = fem.Function(space)
    law = forms.Law(u, diffusive_flux=stress(0, u, ufl.grad(u)), dirichlet=[(ufl.zero(2), ufl.ds)])
    jacobian = ufl.derivative(forms.interior_penalty_residual(law, ufl.TestFunction(space)), u)
    matrix = fem.assemble_matrix(fem.form(jacobian)).to_dense()
    assert matrix == pytest.approx(matrix.T, abs=1e-12 * np.abs(matrix).max())
    assert np.linalg.eigvalsh(matrix)[0] > 0


@pytest.mark.long
@pytest.mark.parametrize("name", ["sipg", pytest.param("conforming", marks=long)])
def test_a_matrix_unknown_with_each_kind_of_condition(name):
    equation = Equation(
        shape=(2, 2),
        diffusive_flux=lambda x, u, grad_u: (1 + ufl.inner(u, u) / 10) * grad_u,
        exact=lambda x: [[ufl.sin(2 * x[0]), x[0] ** 3], [ufl.exp(x[0]), 1 / (1 + x[0])]],
        boundary={"left": Dirichlet("exact"), "right": Robin(coefficient=3, value="exact")},
    )
    step = uniformly(equation, dgapost.shape("unit_interval", 4), Method(name, 2))
    assert order(step) == pytest.approx(2, abs=0.1)
    assert step.evaluate([0.5])[0] == pytest.approx(
        np.array([[np.sin(1), 0.125], [np.exp(0.5), 2 / 3]]), abs=1e-3
    )
    assert step.l2_error() < step.error / 10


def test_pure_transport_is_upwinded():
    """Data at the outflow must not act. The solution of u u' = x + 1 is x + 1."""
    boundary = {"left": Dirichlet(1), "right": Dirichlet(1.5)}
    flux = lambda x, u: u**2 / 2  # noqa: E731
    equation = Equation(convective_flux=flux, source=lambda x, u: x[0] + 1, boundary=boundary)
    step = once(equation, dgapost.shape("unit_interval", 16))
    assert step.evaluate([0.1, 0.5]) == pytest.approx([1.1, 1.5], abs=1e-5)


@long
@pytest.mark.parametrize("kind", ["curved", "revolved", "periodic", "quadrilaterals"])
def test_other_domains_keep_the_order(kind):
    exact, boundary = lambda x: ufl.cos(x[0] ** 2) * ufl.exp(x[1]), {"default": Dirichlet("exact")}
    if kind == "periodic":
        exact = lambda x: ufl.sin(2 * np.pi * x[0]) * x[1] / 4  # noqa: E731
        domain, boundary = (
            dgapost.shape("unit_square"),
            boundary | {"left": dgapost.Periodic("right")},
        )
    elif kind == "quadrilaterals":
        domain = dgapost.shape("unit_square", cell="quadrilateral")
    else:
        domain = dgapost.with_curves(*(ellipse(1, 0.7) if kind == "curved" else half_disc()))
        boundary = {"default": Robin(coefficient=2, value="exact")}
    equation = Equation(diffusive_flux=surface, exact=exact, boundary=boundary)
    step = uniformly(equation, domain, Method("sipg", 2))
    assert order(step) == pytest.approx(2, abs=0.2)
    assert 1 < step.effectivity < 10


@long
def test_a_diffusion_that_vanishes_with_the_gradient():
    """The 4-Laplacian with a unit load. Its matrix is 0 at the harmonic start."""
    equation = Equation(diffusive_flux=lambda x, u, du: ufl.inner(du, du) * du, source=1)
    domain, adapt = dgapost.with_curves(*ellipse()), Adapt(max_dofs=3000)
    goals = {"top": Goal(point=[0, 0])}
    step = dgapost.solve(equation, domain, method=Method("sipg", 2), adapt=adapt, goals=goals)
    top = step.goals["top"]
    assert top.lower < 0.75 * 0.5 ** (1 / 3) < top.upper < top.lower + 1e-2


def demo_history(name, degree, most):
    adapt = Adapt(max_dofs=most)
    return dgapost.solve(*demo(name), method=Method("sipg", degree), adapt=adapt).history


@long
@pytest.mark.parametrize("name", DEMOS)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_each_demo_reaches_its_slope(name, degree):
    history = demo_history(name, degree, 15_000)
    later = history[len(history) // 2 :]
    dofs, errors, ratios = (
        [level[key] for level in later] for key in ("dofs", "error", "effectivity")
    )
    assert slope(dofs, errors) < -0.9 * degree / 2
    assert max(ratios) <= 2 * min(ratios)
    counts = [level["solver"].get("newton_steps") for level in history[1:]]
    assert set(counts) == {None} if name == "elasticity" else max(counts) <= 4


def histories():
    found = [demo_history(name, 1, 1500) for name in DEMOS]
    equation, goals = demo("reaction_system")[0], {"mean": Goal(mean="default", component=1)}
    settings = {"method": Method("conforming", 1), "adapt": Adapt(max_levels=4), "goals": goals}
    return [*found, dgapost.solve(equation, dgapost.shape("unit_square", 1), **settings).history]


@long
def test_any_ranks_give_the_same_numbers():
    serial = histories()
    for ranks in 2, 3:
        for one, other in zip(serial, on_ranks(ranks, histories)):
            assert_same_numbers(one, other)
            for name, found in one[-1].get("goals", {}).items():
                assert other[-1]["goals"][name] == pytest.approx(found, rel=1e-8)


@pytest.mark.parametrize("name", ["elasticity", "semilinear"])
def test_a_new_pde_is_short(name):
    assert len((ROOT / "demos" / f"{name}.py").read_text().splitlines()) < 25


@pytest.mark.long
def test_later_levels_compile_nothing_and_take_few_steps(monkeypatch):
    monkeypatch.setattr(reuse, "TRANSLATIONS", reuse.Translations())
    compiled, compile_form = [], jit.compile_form
    monkeypatch.setattr(jit, "compile_form", lambda *a: compiled.append(1) or compile_form(*a))
    counts, settings = [], {"adapt": Adapt(max_levels=4), "goals": {"u": Goal(mean="default")}}
    for step in dgapost.iterate(*demo("semilinear"), **settings):  # noqa: B007
        counts.append(len(compiled))
    assert counts == [counts[0]] * 4 != [0] * 4
    assert max(steps(step)[1:]) < steps(step)[0]


@pytest.mark.long
@pytest.mark.parametrize("name", ["sipg", "conforming"])
@pytest.mark.parametrize("case", ["elasticity", pytest.param("minimal_surface", marks=long)])
def test_multigrid_gives_the_direct_solution(case, name):
    equation, domain = demo(case)[0], dgapost.shape("l_shape", 8)
    direct, cycled = (
        once(equation, domain, method=Method(name, 2), solver={"pc_type": pc})
        for pc in ("lu", "mg")
    )
    solver = cycled.history[0]["solver"]
    solves = 1 if case == "elasticity" else solver["newton_steps"]
    assert (solver["pc"], solver["iterations"] < 60 * solves) == ("mg", True)
    assert cycled.solution.x.array == pytest.approx(direct.solution.x.array, abs=1e-8)


@pytest.mark.long
def test_a_large_system_is_solved_iteratively():
    step = once(demo("semilinear")[0], dgapost.shape("l_shape", 36))
    assert (step.dofs > 20_000, step.history[0]["solver"]["pc"], step.notes) == (True, "mg", ())


@pytest.mark.long
def test_solver_options_reach_newtons_method():
    (equation, domain), unused = demo("semilinear"), "PETSc did not use the option solver.snes_odd."
    loose = once(equation, domain, solver={"SNES_rtol": 0.5, "snes_odd": 1})
    assert (steps(loose)[0] < steps(once(equation, domain))[0], loose.notes) == (True, (unused,))
    with pytest.raises(dgapost.SolveError, match=r"level 0.*after 1 step,.*e[-+]\d\d, .*MAX_IT"):
        once(equation, domain, solver={"snes_max_it": 1})
    with pytest.raises(InputError, match="PETSc refuses"):
        once(equation, domain, solver={"snes_type": "wrong"})


def test_initial_chooses_among_the_solutions():
    """Bratu's are 2 ln cosh(t / 4) in the middle, where t = (2 lambda)^(1/2) cosh(t / 4)."""
    for initial, t in (None, 1.517164599050754), ("4*sin(pi*x)", 10.938702772122106):
        bratu = Equation(diffusive_flux=laplace, source=lambda x, u: ufl.exp(u), initial=initial)
        step = once(bratu, dgapost.shape("unit_interval", 32), method=Method("sipg", 3))
        assert step.evaluate([0.5]) == pytest.approx(2 * np.log(np.cosh(t / 4)), rel=1e-5)


def test_a_start_far_away_does_not_loosen_the_iteration():
    """At the start the matrix is 1e30 times that at the solution, which is 0."""
    boundary = {"default": Neumann(0)}
    far = Equation(
        diffusive_flux=laplace, source=lambda x, u: 1 - ufl.exp(u), boundary=boundary, initial=70
    )
    step = once(far, dgapost.shape("unit_interval", 2))
    assert step.evaluate([0.3]) == pytest.approx(0, abs=1e-12)


@pytest.mark.long
def test_goals_of_a_system():
    """A bar of Young's modulus 5/2 and Poisson's ratio 1/4 under the tension 1."""
    equation = Equation(
        shape=(2,),
        diffusive_flux=lambda x, u, du: du + du.T + 2 / 3 * ufl.tr(du) * ufl.Identity(2),
        boundary={
            "left": Dirichlet(lambda x: [0, -x[1] / 10]),
            "right": Neumann([1, 0]),
            "default": Neumann(0),
        },
    )
    goals = {
        "support": (Goal(outflow="left", component=0), 1),
        "tip": (Goal(point=[1, 0.3], component=1), -0.03),
        "end": (Goal(mean="right", component=0), 0.4),
        "lowest": (Goal(minimum="default", component=1), -0.1),
    }
    step = once(
        equation, dgapost.shape("unit_square", 2), goals={k: g for k, (g, _) in goals.items()}
    )
    for name, (_, truth) in goals.items():
        found = step.goals[name]
        assert found.lower <= truth <= found.upper < found.lower + 1e-9, name
        assert not found.guaranteed
    with pytest.raises(InputError, match=r"goals\.tip needs a component"):
        once(equation, step.domain, goals={"tip": Goal(point=[1, 1])})


def test_the_estimate_works_alone():
    (equation, domain), method = demo("semilinear"), Method("sipg", 1)
    step = once(equation, domain)
    alone = dgapost.estimate(equation, domain, step.solution, method=method)
    assert alone.total == pytest.approx(step.estimate.total, rel=1e-12)


BAD = [
    ({"diffusive_flux": lambda x, u, du: u}, "diffusive_flux must be a list of 2 .* not a scalar"),
    ({"diffusive_flux": lambda x, u, du: np.sqrt(1 + u) * du}, "diffusive_flux must be .* UFL"),
    ({"diffusive_flux": lambda x, u, du: du if u > 0 else 2 * du}, "diffusive_flux must be .* UFL"),
    ({"diffusive_flux": lambda x, u, du: None}, "diffusive_flux must return .* not NoneType"),
    ({"diffusive_flux": lambda x, u, du: "du"}, "diffusive_flux must return .* not str"),
    ({"diffusive_flux": lambda u, du: du}, "diffusive_flux .* TypeError"),
    ({"diffusive_flux": 1}, "diffusive_flux must be a callable"),
    ({"diffusive_flux": lambda x, u, du: np.ones(2)}, "diffusive_flux does not depend on grad_u"),
    ({"diffusive_flux": lambda x, u, du: ufl.grad(ufl.div(du))}, "diffusive_flux cannot depend"),
    ({"diffusive_flux": lambda x, u, du: -du}, r"diffusive_flux by grad_u, is negative at \("),
    ({"diffusive_flux": None}, "needs a diffusive_flux"),
    ({"convective_flux": lambda x, u: [u, u, u]}, "convective_flux must be a list of 2"),
    ({"convective_flux": lambda x, u: ufl.grad(u)}, "convective_flux cannot depend on the grad"),
    ({"source": lambda x, u: x}, "source must be a scalar"),
    ({"source": lambda x, u: ufl.ln(x[0] - 0.3)}, r"source is NaN or infinite at \("),
    ({"shape": 2}, "shape must be a tuple"),
    ({"shape": (2,), "exact": lambda x: x[0]}, "exact must be a list of 2"),
    ({"shape": (2,), "boundary": {"default": Dirichlet([1, 2, 3])}}, "default.dirichlet must be"),
    ({"boundary": {"default": Neumann(0)}}, "not unique"),
    ({"boundary": {"default": Dirichlet(lambda x, u: u)}}, "dirichlet cannot depend on u"),
]


def refusals():
    for terms, message in BAD:
        with pytest.raises(InputError, match=message):
            once(Equation(**{"diffusive_flux": laplace} | terms), dgapost.shape("unit_square", 1))
    return MPI.COMM_WORLD.allreduce(len(BAD))


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 3])
def test_a_bad_flux_is_named_on_all_ranks(ranks):
    assert on_ranks(ranks, refusals) == ranks * len(BAD)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": Method("bsdg")}, "bsdg needs a linear Problem"),
        ({"estimator": "sharp"}, "'sharp' does not apply"),
        ({"estimator": "flux"}, "'flux' needs a linear Problem"),
        ({"adapt": Adapt(refinement="hanging")}, "hanging"),
    ],
)
def test_settings_for_linear_problems_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        dgapost.solve(*demo("semilinear"), **settings)
