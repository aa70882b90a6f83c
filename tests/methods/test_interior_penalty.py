from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from support import dense, once

import dgapost
from dgapost import Dirichlet, Method, Neumann, Problem, Robin
from dgapost.adapt.spaces import LinearSpace
from dgapost.forms import interior_penalty as forms
from dgapost.methods.blocks import BlockMatrix

SMOOTH = {1: "sin(2*x + 1)", 2: "sin(2*x + 1) * exp(y)", 3: "sin(2*x + 1) * exp(y) * cos(z)"}
SHAPES = {1: "unit_interval", 2: "unit_square", 3: "unit_cube"}
TENSORS = {1: [[2]], 2: [[2, 0.5], [0.5, 1]], 3: [[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]]}
CONDITIONS = Dirichlet("exact"), Neumann("exact"), Robin(coefficient=3, value="exact")


def orders(problem, dim, method):
    sizes = {1: (8, 16), 2: (6, 12), 3: (4, 6) if method.degree < 3 else (2, 4)}[dim]
    steps = [
        once(problem, dgapost.shape(SHAPES[dim], n), method=method, estimator="residual")
        for n in sizes
    ]
    coarse, fine = (np.array([s.error, s.l2_error(), s.estimate.total]) for s in steps)
    return np.log(coarse / fine) / np.log(sizes[1] / sizes[0])


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_orders_with_each_kind_of_condition(dim, degree):
    if dim == 1:
        boundaries = [{"default": condition} for condition in CONDITIONS]
    else:
        boundaries = [dict(zip(("left", "bottom", "default"), CONDITIONS))]
    for boundary in boundaries:
        problem = Problem(diffusion=TENSORS[dim], reaction=1, exact=SMOOTH[dim], boundary=boundary)
        expected = [degree, degree + 1, degree]
        assert orders(problem, dim, Method("sipg", degree)) == pytest.approx(expected, abs=0.2)


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 4])
@pytest.mark.parametrize("name", ["iipg", "nipg"])
def test_nonsymmetric_variants_with_variable_diffusion(name, degree):
    problem = Problem(diffusion="1 + x*y", exact=SMOOTH[2])
    assert orders(problem, 2, Method(name, degree))[0] == pytest.approx(degree, abs=0.15)


def test_a_jump_written_as_a_formula_has_two_sides():
    problem = Problem(diffusion="where(x < 0, 1, 1e4)", exact="where(x < 0, x, x/1e4) + y")
    step = once(problem, dgapost.shape("square", 2))
    assert step.error < 1e-9
    assert step.estimate.total < 1e-8


@pytest.mark.long
def test_the_effectivity_is_robust_in_the_contrast():
    ratios = []
    for contrast in 1, 1e3, 1e8:
        problem = Problem(
            diffusion="where(x < 0, 1, k)",
            exact="sin(pi*x) * cos(y) / where(x < 0, 1, k)",
            parameters={"k": contrast},
        )
        ratios.append(once(problem, dgapost.shape("square", 8), estimator="residual").effectivity)
    assert max(ratios) < 1.1 * min(ratios)


def mesh_of(points, cells):
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return dgapost.from_dolfinx(dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells, element, points))


def arrays(n):
    mesh = dgapost.shape("unit_square", n).mesh
    return mesh.geometry.x[:, :2].copy(), mesh.geometry.dofmaps[0].astype(np.int64)


@pytest.mark.parametrize("degree", [1, 3])
def test_the_default_penalty_is_stable_on_stretched_cells(degree):
    points, cells = arrays(4)
    points[:, 1] = 1e-2 * points[:, 1] ** 6
    points[:, 0] += 30 * points[:, 1]
    problem = Problem(diffusion=[[1, 0.9], [0.9, 1]], source=1)

    def smallest_eigenvalue(penalty):
        domain = mesh_of(points, cells)
        scheme = LinearSpace(
            problem, domain, Method("sipg", degree, penalty=penalty), None, {}
        ).scheme
        space = scheme.u.ufl_function_space()
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        form = forms.bilinear(scheme.data, scheme.penalty, scheme.theta, u, v, scheme.measures())
        matrix = dense(BlockMatrix(scheme.model.bind(domain), "a", lambda: form))
        scale = np.abs(np.diag(matrix)) ** -0.5
        return np.linalg.eigvalsh(scale[:, None] * matrix * scale)[0]

    assert smallest_eigenvalue(None) > 0 > smallest_eigenvalue(10 * degree**2)


def test_a_penalty_that_is_too_small_is_reported():
    step = once(Problem(source=1), dgapost.shape("unit_square", 4), method=Method(penalty=0.7))
    assert any("penalty is too small" in note for note in step.notes)


@pytest.mark.long
def test_shuffling_the_cells_changes_nothing():
    points, cells = arrays(5)
    random = np.random.default_rng(0)
    shuffled = random.permuted(random.permutation(cells), axis=1)
    problem = Problem(diffusion="where(x < 0.4, 1, 50)", reaction=2, source="x*y")
    one, other = (once(problem, mesh_of(points, c)).estimate for c in (cells, shuffled))
    assert one.parts == pytest.approx(other.parts, rel=1e-9)


@pytest.mark.long
def test_numbers_ufl_and_callables_state_the_same_problem():
    domain = dgapost.shape("unit_square", 3)
    x = ufl.SpatialCoordinate(domain.mesh)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: 2 * x[0] * x[1])
    sources = [
        "2*x*y",
        dolfinx.fem.Constant(domain.mesh, 2.0) * x[0] * x[1],
        lambda x: 2 * x[0] * x[1],
        lambda x: 2 * np.prod(x[:2], axis=0) * np.ones(x.shape[1]),
        function,
    ]
    settings = {"adapt": dgapost.Adapt(max_levels=3), "estimator": "residual"}
    values = [dgapost.solve(Problem(source=f), domain, **settings).integral for f in sources]
    assert values == pytest.approx([values[0]] * 5, rel=1e-9)


def test_the_residual_estimator_is_the_thesis_formula():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 4)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 1)))
    u.x.array[:] = np.random.default_rng(2).random(len(u.x.array))
    w = ufl.TestFunction(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    n, h, gamma = ufl.FacetNormal(mesh), ufl.FacetArea(mesh), 5
    jumps = h("+") * ufl.jump(ufl.grad(u), n) ** 2 + gamma / h("+") * ufl.jump(u) ** 2
    form = (3 * ufl.CellDiameter(mesh)) ** 2 * w * ufl.dx + jumps * ufl.avg(w) * ufl.dS
    # gamma_K is 1/2 inside and 1 on the boundary.
    expected = dgapost.assemble_indicators(form + 2 * gamma / h * u**2 * w * ufl.ds)
    found = dgapost.estimate(
        Problem(source=3),
        dgapost.from_dolfinx(mesh),
        u,
        method=Method(penalty=2 * gamma),
        estimator="residual",
    )
    assert found.indicators.x.array == pytest.approx(expected.x.array)
    assert found.total**2 == pytest.approx(sum(part**2 for part in found.parts.values()))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"pc_type": "none", "ksp_max_it": 2}, dgapost.SolveError, "DIVERGED_"),
        ({"pc_type": "jacobi", "ksp_type": "preonly"}, dgapost.SolveError, "residual"),
        ({"ksp_type": "conjugate"}, dgapost.InputError, "conjugate"),
        ({"pc_type": "jacobi", "ksp_max_it": "many"}, dgapost.InputError, "many"),
    ],
)
def test_a_failed_solve_is_an_error(options, error, message):
    with pytest.raises(error, match=message):
        once(Problem(source=1), dgapost.shape("unit_square", 4), solver=options)


def test_users_options_reach_petsc_and_unused_ones_are_reported():
    problem, domain = Problem(source=1), dgapost.shape("unit_square", 4)
    step = once(problem, domain, solver={"pc_type": "jacobi", "ksp_rtoll": 1e-3})
    assert step.history[0]["solver"]["iterations"] > 10
    assert step.integral == pytest.approx(once(problem, domain).integral)
    assert [note for note in step.notes if "PETSc" in note] == [
        "PETSc did not use the option solver.ksp_rtoll."
    ]
