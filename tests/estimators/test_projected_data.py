"""Problem 2.7.1 of Vici's thesis, and its Theorems 2.7.2 and 2.7.3."""

import dolfinx
import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from fine_norms import Norms
from support import assert_same_numbers, on_ranks, once, slope

import dgapost
from dgapost import Dirichlet, Goal, Method, Neumann, Problem
from dgapost.cli import main

PENALTY = 12
PROJECTED = Method(penalty=PENALTY, projected_data=True)
FLOW = {"velocity": ["1 + sin(3*y)/2", "cos(2*x) + y^2/4"], "reaction": "2 + sin(5*x*y)"}


def flowing(eps, **others):
    given = {"diffusion": "eps", "exact": "sin(pi*x) * sin(2*pi*y)", "parameters": {"eps": eps}}
    return Problem(**FLOW | given | others)


@pytest.mark.long
def test_the_scheme_is_problem_2_7_1():
    """Assemble the thesis' form in plain DOLFINx, with data that DOLFINx projected."""
    domain, eps = dgapost.shape("unit_square", 3), 0.01
    mesh, dx, dS, ds = domain.mesh, ufl.dx(degree=10), ufl.dS(degree=10), ufl.ds(degree=10)
    space, (x, y) = dolfinx.fem.functionspace(mesh, ("DG", 1)), ufl.SpatialCoordinate(mesh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)

    def solve(form, load):
        matrix = dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_scipy()
        found = dolfinx.fem.Function(space)
        vector = dolfinx.fem.assemble_vector(dolfinx.fem.form(load)).array
        found.x.array[:] = scipy.sparse.linalg.spsolve(matrix, vector)
        return found

    data = 1 + ufl.sin(3 * y) / 2, ufl.cos(2 * x) + y**2 / 4, 2 + ufl.sin(5 * x * y), ufl.exp(x)
    *a, b, f = (solve(u * v * dx, datum * v * dx) for datum in data)
    a, n, h = ufl.as_vector(a), ufl.FacetNormal(mesh), ufl.FacetArea(mesh)
    inflow = ufl.min_value(ufl.dot(a, n), 0)
    form = (eps * ufl.dot(ufl.grad(u), ufl.grad(v)) + (ufl.dot(a, ufl.grad(u)) + b * u) * v) * dx
    for one, other in (u, v), (v, u):
        form -= eps * ufl.dot(ufl.avg(ufl.grad(one)), ufl.jump(other, n)) * dS
        form -= eps * ufl.dot(ufl.grad(one), n) * other * ds
    # gamma_K is eps / 2 inside and eps on the boundary.
    form += PENALTY * eps / (2 * h("+")) * ufl.jump(u) * ufl.jump(v) * dS
    form += (PENALTY * eps / h - inflow) * u * v * ds
    for own, other in "+-", "-+":
        form += inflow(own) * (u(other) - u(own)) * v(own) * dS
    expected = solve(form, f * v * dx).x.array

    problem = flowing(eps, exact=None, source="exp(x)")
    projected, plain = (
        once(problem, domain, method=method, estimator="schoetzau-zhu").solution.x.array
        for method in (PROJECTED, Method(penalty=PENALTY))
    )
    assert projected == pytest.approx(expected, abs=1e-10)
    assert np.abs(plain - expected).max() > 1e-3


@pytest.mark.long
@pytest.mark.parametrize(("eps", "cell"), [(1e-3, "quadrilateral"), (0, "triangle")])
def test_the_order_is_kept(eps, cell):
    boundary = {"right": Neumann("exact"), "default": Dirichlet("exact")}
    problem = flowing(eps, exact="cos(2*x + y)", boundary=boundary)
    errors = [
        once(problem, dgapost.shape("unit_square", n, cell=cell), method=PROJECTED).l2_error()
        for n in (8, 16)
    ]
    assert slope([8, 16], errors) < -1.5


class Thesis:
    """The norms of Section 2.6, squared and cell by cell where they are local."""

    def __init__(self, problem, step, **fineness):
        self.norms = norms = Norms(problem, step.domain, step.solution, **fineness)
        eps, beta = norms.diffusion(norms.inside).max(), norms.mu.min()
        h = norms.area if norms.dim == 2 else norms.h[norms.sides.cells]
        share = np.where(norms.interior, 0.5, 1)
        weight = share * (share * PENALTY * eps / h + beta * h + h / eps)
        self.squares = norms.energies(beta)
        self.squares += norms.by_cell(weight * norms.sides.integral(norms.jump**2))
        e = norms.error(norms.inside)[0]
        self._load = norms.load(gradient=e[..., None] * norms.velocity(norms.inside))
        self._matrix = norms.matrix(beta)

    def error(self, cells=None):
        """Return (|||e|||^2 + |e|_A^2)^(1/2), on some cells or on all."""
        dual = self.norms.dual(self._load, self._matrix, cells)
        return np.sqrt(self.squares[slice(None) if cells is None else cells].sum() + dual**2)


def theorems(eps, n):
    """Return the constants that Theorem 2.7.2 and Theorem 2.7.3 need, and the latter by cells."""
    problem, domain = flowing(eps), dgapost.shape("unit_square", n)
    step = once(problem, domain, method=PROJECTED, estimator="schoetzau-zhu")
    eta, theta = step.estimate.quantities["eta"], step.estimate.parts["data"]
    thesis = Thesis(problem, step, degree=5)
    assert step.estimate.total == pytest.approx(eta + theta)
    patches = thesis.norms.sides.cells[thesis.norms.twin].reshape(-1, 3)
    indicators = np.sqrt(step.estimate.indicators.x.array)
    local = [
        indicators[cell] / thesis.error(np.union1d(patches[cell], cell))
        for cell in range(0, len(patches), n * n // 16)
    ]
    return thesis.error() / (eta + theta), eta / (thesis.error() + theta), max(local)


@pytest.mark.long
def test_theorems_2_7_2_and_2_7_3():
    found = np.array([[theorems(eps, n) for n in (4, 8, 16)] for eps in (1, 1e-2, 1e-4, 1e-8)])
    reliability, efficiency = found[..., 0], found[..., 1:]
    assert reliability.max() < 1.5
    # The constants settle under refinement, and no small eps needs a larger one than eps = 1.
    assert (efficiency[0, -1] < 1.25 * efficiency[0, -2]).all()
    assert (efficiency[1:].max(axis=(0, 1)) < 1.25 * efficiency[0].max(axis=0)).all()


# One datum has a part that is orthogonal to P1 on each of 4 cells. Without it u = 1 + x.
WAVE = "cos(8*pi*x)"
HIDDEN = {
    "source": {"source": f"10 + 1 + x + {WAVE}"},
    "reaction": {"reaction": f"1 + {WAVE}/2"},
    "velocity": {"velocity": [f"10 + {WAVE}/50"]},
}


@pytest.mark.parametrize("datum", HIDDEN)
def test_theorem_2_7_2_needs_each_data_term(datum):
    data = {"velocity": [10], "reaction": 1, "source": "10 + 1 + x"} | HIDDEN[datum]
    problem = Problem(**data, boundary={"default": Dirichlet("1 + x")})
    method = Method(penalty=PENALTY, quadrature_degree=30, projected_data=True)
    step = once(
        problem, dgapost.shape("unit_interval", 4), method=method, estimator="schoetzau-zhu"
    )
    error = Thesis(problem, step).error()
    assert step.estimate.quantities["eta"] < 1e-6 * error
    assert error <= step.estimate.total


@pytest.mark.parametrize("name", ["flux", "flux-augmented", "sharp"])
def test_a_guaranteed_bound_is_for_the_stated_problem(name):
    """The projection of c is 20, with which u_h = 1 would be exact."""
    problem = Problem(
        diffusion=1e-3,
        velocity=[f"1 + {WAVE}/4"],
        reaction=f"20 + 10*{WAVE}",
        source=20,
        boundary={"default": Dirichlet(1)},
    )
    goal = Goal(weight=WAVE) if name == "sharp" else None
    domain = dgapost.shape("unit_interval", 4)
    step = once(problem, domain, method=PROJECTED, estimator=name, goal=goal)
    norms, estimate = Norms(problem, domain, step.solution, 60), step.estimate
    assert step.solution.x.array == pytest.approx(1, abs=1e-2)
    if name == "flux-augmented":
        assert estimate.guarantees["augmented_estimate"]
        assert estimate.quantities["augmented_estimate"] >= norms.augmented()
    else:
        assert estimate.guaranteed
        assert estimate.total >= norms.energy() >= (estimate.lower_bound or 0)
    if goal:
        at = norms.inside
        u = norms.error(at)[0] + norms.evaluate(step.solution, at)[0]
        assert step.goal.guaranteed
        assert step.goal.lower <= at.integral(norms.datum(WAVE, at) * u).sum() <= step.goal.upper


def test_what_the_projection_takes_away_is_said():
    domain = dgapost.shape("unit_square", 2)
    step = once(flowing(0), domain, method=PROJECTED)
    assert any("method.projected_data" in note for note in step.notes)
    assert step.boundary_flux == {}
    with pytest.raises(dgapost.InputError, match="no conservative flux"):
        step.flux()
    step = once(flowing(1, velocity=["y", 1]), domain, method=PROJECTED, estimator="flux")
    assert not step.notes
    assert len(step.boundary_flux) == 4


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("method={name = 'conforming', projected_data = true}", "does not apply to conforming"),
        ("method={name = 'bsdg', projected_data = true}", "does not apply to bsdg"),
        ("method.projected_data=no", "must be true or false"),
        ("method.projected_data=1", "must be true or false"),
    ],
)
def test_refusals(setting, message):
    with pytest.raises(dgapost.InputError, match=f"method.projected_data {message}"):
        dgapost.load("l_shape", setting)


@pytest.mark.long
@pytest.mark.parametrize(("first", "other"), [("true", "false"), ("false", "true")])
def test_a_resumed_run_notices_the_option(tmp_path, capsys, first, other):
    def solve(value, levels):
        settings = "mesh.n=1", f"method.projected_data={value}", f"adapt.max_levels={levels}"
        flags = "--out", str(tmp_path), "--no-report", "--resume"
        return main(["solve", "esv", *flags, *(f"--set={s}" for s in settings)])

    assert (solve(first, 1), solve(other, 2)) == (0, 2)
    assert "different problem: method.projected_data was" in capsys.readouterr().err
    assert solve(first, 2) == 0
    assert dgapost.load_result(tmp_path).settings["method"]["projected_data"] == (first == "true")


def history():
    settings = {"method": PROJECTED, "estimator": "schoetzau-zhu"}
    return [
        dgapost.solve(
            flowing(1e-2),
            dgapost.shape("unit_square", 1),
            adapt=dgapost.Adapt(max_levels=4, refinement=refinement),
            **settings,
        ).history
        for refinement in ("conforming", "hanging")
    ]


@pytest.mark.long
def test_any_number_of_ranks_gives_the_same_run():
    for serial, parallel in zip(history(), on_ranks(3, history)):
        assert_same_numbers(serial, parallel)
