"""The public forms, in plain DOLFINx, give what the package's own solves give."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from support import once

import dgapost
from dgapost import forms

DG = [basix.ufl.element("DG", "triangle", degree) for degree in (1, 0)]
CASES = {
    "sipg": (DG[0], forms.sipg_forms, forms.sipg_indicators, "residual", (2, 1)),
    "bsdg": (basix.ufl.mixed_element(DG), forms.bsdg_forms, forms.bsdg_indicators, None, None),
    "nipg": (
        DG[0],
        lambda *given: forms.sipg_forms(*given, theta=-1),
        forms.schoetzau_zhu_indicators,
        "schoetzau-zhu",
        (2, 1),
    ),
    "conforming": (
        ("Lagrange", 2),
        forms.conforming_forms,
        forms.conforming_indicators,
        "residual",
        None,
    ),
}


def solved(space, system, held=()):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = LinearProblem(*system, bcs=held, petsc_options_prefix="paper_", petsc_options=options)
    return problem.solve()


def sizes(parts):
    return {
        name: np.sqrt(dgapost.assemble_indicators(form).x.array.sum())
        for name, form in parts.items()
    }


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_they_give_the_packages_solution_and_parts(name):
    element, scheme, indicators, estimator, velocity = CASES[name]
    domain = dgapost.shape("unit_square", 3)
    terms = {"diffusion": 2, "velocity": velocity, "reaction": 3}
    boundary = {
        "left": dgapost.Dirichlet(1),
        "bottom": dgapost.Dirichlet(1),
        "top": dgapost.Neumann(0.5),
        "right": dgapost.Robin(coefficient=4, value=1),
    }
    method = dgapost.Method(name, 2 if name == "conforming" else 1)
    problem = dgapost.Problem(**terms, source="1 + x", boundary=boundary)
    step = once(problem, domain, method=method, estimator=estimator)

    space = fem.functionspace(domain.mesh, element)
    ds = ufl.Measure("ds", domain.mesh, subdomain_data=domain.facet_tags())
    on = {side: ds(tag) for side, tag in domain.boundaries.items()}
    data = forms.problem_data(
        space,
        **terms,
        source=1 + ufl.SpatialCoordinate(domain.mesh)[0],
        dirichlet=[(1, on["left"]), (1, on["bottom"])],
        neumann=[(0.5, on["top"])],
        robin=[(4, 1, on["right"])],
    )
    held = []
    if name == "conforming":
        wall = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * x[1], 0))
        held = [fem.dirichletbc(1.0, wall, space)]
    u = solved(space, scheme(data, ufl.TrialFunction(space), ufl.TestFunction(space)), held)

    whole = forms.bsdg_function(data, u) if name == "bsdg" else u
    assert fem.assemble_scalar(fem.form((whole - step.solution) ** 2 * data.dx)) < 1e-22
    w = ufl.TestFunction(fem.functionspace(domain.mesh, DG[1]))
    parts = sizes(indicators(data, u, w))
    expected = dict(step.estimate.parts)
    assert dict.fromkeys(expected, 0) | parts == pytest.approx(expected, abs=1e-10)


@pytest.mark.long
def test_a_diffusion_may_choose_between_integers_and_the_source_may_be_left_out():
    mesh = dgapost.shape("unit_interval", 4).mesh
    x = ufl.SpatialCoordinate(mesh)[0]
    centre = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    centre.interpolate(lambda x: x[0])
    diffusion = ufl.conditional(centre < 0.5, 2, 6)

    space = fem.functionspace(mesh, ("DG", 1))
    data = forms.problem_data(space, diffusion=diffusion, dirichlet=[(x, ufl.ds)])
    u = solved(space, forms.sipg_forms(data, ufl.TrialFunction(space), ufl.TestFunction(space)))
    assert fem.assemble_scalar(fem.form(u * ufl.dx)) == pytest.approx(5 / 8)

    law = forms.Law(u, diffusive_flux=diffusion * ufl.grad(u), dirichlet=[(x, ufl.ds)])
    residual = forms.interior_penalty_residual(law, ufl.TestFunction(space))
    w = ufl.TestFunction(centre.function_space)
    for form in residual, forms.residual_indicators(law, w):
        assert fem.assemble_vector(fem.form(form)).array == pytest.approx(0, abs=1e-10)

    space = fem.functionspace(mesh, ("Lagrange", 1))
    data = forms.problem_data(space, diffusion=np.array([[2.0]]), dirichlet=[(1, ufl.ds)])
    system = forms.conforming_forms(data, ufl.TrialFunction(space), ufl.TestFunction(space))
    ends = fem.locate_dofs_geometrical(space, lambda x: x[0] * (1 - x[0]) < 1e-9)
    assert solved(space, system, [fem.dirichletbc(1.0, ends, space)]).x.array == pytest.approx(1)


@pytest.mark.parametrize(
    ("element", "message"), [(("DG", 0), "degree 1 or more"), (("DG", 1, (2,)), "a scalar space")]
)
def test_a_space_that_does_not_suit_is_refused(element, message):
    space = fem.functionspace(dgapost.shape("unit_square", 1).mesh, element)
    with pytest.raises(dgapost.InputError, match=message):
        forms.problem_data(space, dirichlet=[(0, ufl.ds)])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"dirichlet": []}, "give the boundary conditions"),
        ({"dirichlet": 0}, r"list of tuples \(g, ds\)"),
        ({"dirichlet": [(0, ufl.dx)]}, r"list of tuples \(g, ds\)"),
        ({"robin": [(0, ufl.ds)]}, r"list of tuples \(alpha, g, ds\)"),
        ({"velocity": 1}, r"velocity must have the shape \(2,\)"),
        ({"source": "x"}, "source must be a number or a UFL expression"),
        ({"neumann": [(1, ufl.ds)]}, "the boundary conditions overlap"),
        ({"dirichlet": [(0, ufl.ds(1))]}, r"ds\(1\) has no facets"),
    ],
)
def test_bad_data_are_refused(terms, message):
    space = fem.functionspace(dgapost.shape("unit_square", 1).mesh, DG[0])
    with pytest.raises(dgapost.InputError, match=message):
        forms.problem_data(space, **{"dirichlet": [(0, ufl.ds)]} | terms)


@pytest.mark.parametrize(
    ("scheme", "terms", "message"),
    [
        (forms.bsdg_forms, {}, "DG1 x DG0"),
        (forms.bsdg_forms, {"velocity": (1, 0)}, "no term for a velocity"),
        (forms.bsdg_forms, {"diffusion": [[2, 0], [0, 1]]}, "a scalar diffusion"),
        (forms.upwind_forms, {"velocity": (1, 0)}, "the diffusion 0"),
        (forms.conforming_forms, {"diffusion": 0, "velocity": (1, 0)}, "needs diffusion"),
    ],
)
def test_a_scheme_refuses_what_it_has_no_term_for(scheme, terms, message):
    space = fem.functionspace(dgapost.shape("unit_square", 1).mesh, DG[0])
    data = forms.problem_data(space, dirichlet=[(0, ufl.ds)], **terms)
    with pytest.raises(dgapost.InputError, match=message):
        scheme(data, ufl.TrialFunction(space), ufl.TestFunction(space))
