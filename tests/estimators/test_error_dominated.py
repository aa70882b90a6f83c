"""``error-dominated`` against true errors. Numbers refer to Tantardini and Verfuerth."""

import dolfinx
import numpy as np
import pytest
import rough_sources as rough
import ufl
from dual_norms import star_norm
from support import assert_same_numbers, on_ranks, once, run

import dgapost
from dgapost import Dirichlet, Method, Neumann, Problem
from dgapost.calculus import cubature
from dgapost.calculus.program import Program
from dgapost.estimators import error_dominated
from dgapost.estimators.error_dominated.stars import star_sums
from dgapost.forms.norms import energy_density

SETTINGS = {"method": Method("conforming"), "estimator": "error-dominated"}
KAPPAS = 1, 10, 1e2, 1e4, 1e6


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def assert_robust(effectivities):
    assert min(effectivities) >= 0.5
    assert max(effectivities) <= 4 * min(effectivities)


@pytest.mark.long
@pytest.mark.parametrize("kappa_h", [1e-2, 1, 1e4])
@pytest.mark.parametrize("dim", [2, 3])
def test_invariance(dim, kappa_h):
    """(3.10a): for f = L(V) the estimate vanishes, and (1.2) does not."""
    domain, kappa = dgapost.shape(("unit_square", "unit_cube")[dim - 2], 3), 3 * kappa_h
    v = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1)))
    v.interpolate(lambda x: np.prod(np.sin(np.pi * x[:dim]), axis=0) * (1 + x[0]))
    problem = Problem(
        reaction=kappa**2,
        source=dolfinx.fem.Constant(domain.mesh, kappa**2 * 1.0) * v,
        source_divergence=-ufl.grad(v),
    )
    new, classical = (
        once(problem, domain, **SETTINGS | {"estimator": name})
        for name in ("error-dominated", "residual")
    )
    assert new.solution.x.array == pytest.approx(v.x.array, abs=1e-11)
    assert new.estimate.total < 1e-11 * (1 + kappa)
    assert classical.estimate.total > 1e5 * new.estimate.total


@pytest.mark.parametrize("kappa", [1, 1e6])
def test_invariance_for_a_formula(kappa):
    """Here V is a roof, and half of its kink is a field's jump and half a density."""
    problem = Problem(
        parameters={"kappa": kappa},
        reaction="kappa^2",
        source="kappa^2 * (1 - abs(x))",
        source_divergence=["where(x < 0, 0, 1)", 0],
        interface_source={"line": 1},
        boundary={"left": Dirichlet(0), "right": Dirichlet(0), "default": Neumann(0)},
    )
    step = once(problem, dgapost.shape("split_square", 3), **SETTINGS)
    assert step.integral == pytest.approx(2)
    assert step.estimate.total < 1e-11 * kappa


@pytest.mark.long
@pytest.mark.parametrize("marking", ["uniform", long("doerfler")])
def test_the_effectivity_is_robust_in_kappa(marking):
    ratios = []
    for kappa in 1, 1e2, 1e4, 1e6:
        settings = f"parameters.kappa={kappa}", f"adapt.marking={marking}", "adapt.max_dofs=500"
        ratios += [x["effectivity"] for x in run("reaction_layers", *settings).history]
    assert_robust(ratios)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        ("on_facets", (4, 8)),
        ("on_facets", (4, 41)),
        ("on_boundary", (4, 17)),
        ("through_cells", (3,)),
        long("on_facets", (4, 400)),
        long("through_cells", (4, 40)),
        long("fast", (4, 8)),
        long("fast", (4, 30)),
        long("ridge", (3, 1e-3)),
        long("on_boundary", (2, 9, 3)),
    ],
    ids=str,
)
def test_unresolved_sources(kind, arguments):
    steps = [once(*getattr(rough, kind)(kappa, *arguments), **SETTINGS) for kappa in KAPPAS]
    assert_robust([step.estimate.total / step.error for step in steps])
    assert not any("far off" in note for step in steps for note in step.notes)


@pytest.mark.long
def test_an_unresolved_line_on_adaptive_meshes():
    ratios = []
    for kappa in 1, 1e2, 1e6:
        problem, domain = rough.on_facets(kappa, 2, 23)
        last = dgapost.solve(problem, domain, adapt=dgapost.Adapt(max_dofs=1500), **SETTINGS)
        ratios += [level["effectivity"] for level in last.history]
    assert_robust(ratios)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kappa", "name"), [(30, "error-dominated"), (1e6, "error-dominated"), long(1e4, "residual")]
)
def test_the_true_error_counts_a_layer_inside_of_cells(kappa, name):
    step = once(*rough.through_cells(kappa, 3), **SETTINGS | {"estimator": name})
    k = np.hypot(kappa, np.pi)
    size = k * (1 / np.tanh(0.3 * k) + 1 / np.tanh(0.7 * k))
    error = rough.line_error(step, kappa, 0.3, lambda y: size * np.sin(np.pi * y), size / 2)
    assert step.error == pytest.approx(error, rel=0.01)


@pytest.mark.long
def test_a_ridge_that_the_load_misses_counts_globally():
    """The scheme finds U = 0. With exact integrals it would find that of a line source."""
    domain = dgapost.shape("split_square", 8)
    ridge = once(Problem(source="exp(-(1e5*x)^2) * 1e5 / sqrt(pi)"), domain, **SETTINGS)
    line = once(Problem(source=0, interface_source={"line": 1}), domain, **SETTINGS)
    assert np.abs(ridge.solution.x.array).max() < 1e-12
    energy = 2 * rough.on_line(line, 0, (np.arange(160) + 0.5) / 80 - 1).mean()
    assert ridge.estimate.parts["quadrature"] == pytest.approx(np.sqrt(energy), rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("kappa", [1, 1e6])
@pytest.mark.parametrize("at", [0.3, 0.5], ids=["through cells", "on facets"])
@pytest.mark.parametrize("name", ["slit", *map(long, ["step", "peak", "mixed"])])
def test_a_density_that_is_narrow_along_its_line(name, at, kappa):
    step = once(*rough.profile(kappa, 4, name, at), **SETTINGS)
    assert 1 < step.estimate.total / rough.profile_error(step, kappa, name, at) < 3


@pytest.mark.parametrize("width", [1e-3, 1e-5])
def test_a_peak_between_the_lines_is_found(width):
    """The scheme misses it. Its energy is that of a point source, cut off at its width."""
    peak = f"exp(-((x - 0.45)^2 + (y - 0.4)^2) / {width}^2) / (pi * {width}^2)"
    step = once(Problem(source=peak), dgapost.shape("unit_square", 2), **SETTINGS)
    radius = 0.52  # The square's conformal radius there.
    error = np.sqrt((np.log(radius / (np.sqrt(2) * width)) + np.euler_gamma / 2) / (2 * np.pi))
    assert 1 < step.estimate.total / error < 4


def test_a_tiny_closed_jump_is_found():
    """The gradient part of a constant field on a disc holds half of its square."""
    field = ["where(hypot(x - 0.3, y - 0.4) < 1e-5, 1e5, 0)", 0]
    step = once(
        Problem(source=0, source_divergence=field), dgapost.shape("unit_square", 2), **SETTINGS
    )
    assert 1 < step.estimate.total / np.sqrt(np.pi / 2) < 4


@pytest.mark.parametrize(
    ("data", "noted"),
    [
        ({"source_divergence": ["abs(x - 0.3)^(-0.25)", 0]}, True),
        long({"source": "sin(1e7 * (x + y/3))"}, True),
        long({"source": "abs(x - 0.3)^(-0.5)"}, False),
        long({"source_divergence": ["cos(100*y)", "where(x < 0.3, 0, 1)"]}, False),
    ],
    ids=["pole of a field", "wave", "pole of a source", "no divergence"],
)
def test_data_that_the_lines_cannot_resolve_get_a_note(data, noted):
    step = once(Problem(**data), dgapost.shape("unit_square", 1), **SETTINGS)
    assert any("may be far off: near (" in note for note in step.notes) == noted


def star_ratios(step):
    """The indicator plus the oscillation of each star, over the true error on it."""
    solution, settings = step._solution, dgapost.Estimator()
    level, data = solution.level, solution.scheme.data
    estimation = error_dominated.ErrorDominated(solution.scheme, settings)
    parts = estimation.split(level, estimation.residual)
    local = np.sqrt(estimation.indicators(level, parts.projected))
    local += np.sqrt(estimation.oscillations(level, parts))
    density = Program([energy_density(data, data.exact - solution.scheme.u)])
    errors = np.sqrt(star_sums(level, cubature.integrate(level, density, 2, 0)[0][:, None]))
    return local / (errors + 1e-8 * errors.max())


def layers(kappa, n):
    case = dgapost.load("reaction_layers", f"parameters.kappa={kappa}", f"mesh.n={n}")
    return case["problem"], case["domain"]


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    [
        layers,
        lambda kappa, n: rough.on_facets(kappa, n // 2, 7),
        long(lambda kappa, n: rough.fast(kappa, n, 9)),
    ],
    ids=["layers", "line", "fast"],
)
def test_local_efficiency(case):
    """Theorem 3.5's lower bound, on every star. The constant depends on neither h nor kappa."""
    worst = [
        star_ratios(once(*case(kappa, n), **SETTINGS)).max()
        for n in (4, 16)
        for kappa in (1, 30, 1e3, 1e6)
    ]
    assert 0.5 < min(worst) <= max(worst) < 4


@pytest.mark.long
@pytest.mark.parametrize("kappa", [1, 30])
def test_the_residual_is_localized_on_stars(kappa):
    """Proposition 3.1 and (3.6), with dense solves for the dual norms."""
    problem, domain = layers(kappa, 3)
    step = once(problem, domain, **SETTINGS)
    cells, values = rough.nodal(step)

    def in_cell(cell, hats):
        x = hats @ cells[cell]
        layer = (np.exp(-kappa * x) + np.exp(kappa * (x - 1))) / (1 + np.exp(-kappa))
        return kappa**2 * (1 - layer.prod(axis=1) - hats @ values[cell])

    def on_side(cell, vertex, _):
        slopes = np.linalg.inv(np.column_stack([np.ones(3), cells[cell]]))[1:]
        return (slopes @ values[cell]) @ slopes[:, vertex] / np.linalg.norm(slopes[:, vertex])

    vertices = np.unique(cells.reshape(-1, 2), axis=0)
    norms = [star_norm(cells, z, kappa, in_cell, on_side, held=on_the_boundary) for z in vertices]
    assert 0.8 < np.sum(np.square(norms)) / step.error**2 <= 3


def on_the_boundary(x):
    return np.minimum(x, 1 - x).min(axis=1) < 1e-12


@pytest.mark.long
def test_the_classical_estimator_is_robust_but_for_its_oscillation():
    """(1.2) follows the error for any kappa, and its oscillation swamps that of a fast source."""
    ratios = []
    for kappa in 1, 1e2, 1e6:
        settings = f"parameters.kappa={kappa}", "estimator.name=residual", "adapt.max_dofs=300"
        ratios += [x["effectivity"] for x in run("reaction_layers", *settings).history]
    assert 0.9 < min(ratios) <= max(ratios) < 8
    classical, new = (
        run("fast_source", f"estimator.name={name}", "adapt.max_levels=1")
        for name in ("residual", "error-dominated")
    )
    assert classical.estimate.parts["oscillation"] > 10 * classical.error
    assert new.estimate.parts["oscillation"] < 2 * new.error


def histories():
    cases = rough.through_cells(30, 2, 3), rough.on_boundary(5, 1, 5, 3), rough.on_facets(9, 1, 9)
    cases += rough.through_cells(1e5, 1), rough.profile(30, 2, "slit", 0.3)
    adapt = dgapost.Adapt(max_levels=2, marking="uniform")
    return [dgapost.solve(*case, adapt=adapt, **SETTINGS).history for case in cases]


@pytest.mark.long
def test_rough_sources_give_the_same_on_any_ranks():
    for serial, parallel in zip(histories(), on_ranks(3, histories)):
        assert_same_numbers(serial, parallel)
