"""The bound for terms that rise with u: its proof term by term, and its hypothesis."""

import numpy as np
import pytest
import ufl
from curved_meshes import ellipse
from cut_meshes import halves
from dolfinx import fem
from support import TWO_AND_THREE, assert_same_numbers, column, on_ranks, once

import dgapost
from dgapost import Adapt, Dirichlet, Field, InputError, Method, Neumann, Problem, Radiation, Robin
from dgapost.calculus.program import Program
from dgapost.calculus.symbols import Symbols
from dgapost.enclosure.intervals import ranges
from dgapost.forms.law import substituted
from dgapost.mesh.reference import reference
from dgapost.methods.scheme import create_scheme
from dgapost.nonlinear import sharp
from dgapost.nonlinear.model import NonlinearModel
from dgapost.problem.translate import Formulas


def assert_holds(step):
    error, upper, lower = (column(step, key) for key in ("error", "estimate", "lower_bound"))
    assert column(step, "guaranteed").all(), step.notes
    assert (lower <= error).all()
    assert (error <= upper).all()


def cubic(method="sipg", levels=5):
    boundary = {"left": Dirichlet("exact"), "default": Robin(coefficient="1 + u^2", value="exact")}
    problem = Problem(reaction="1 + 10*u^2", exact="2*sin(2*x + y)", boundary=boundary)
    settings = {"method": Method(method), "adapt": Adapt(max_levels=levels)}
    return dgapost.solve(problem, dgapost.shape("unit_square", 1 + (levels > 3)), **settings)


@pytest.mark.long
@pytest.mark.parametrize("method", ["sipg", "conforming"])
def test_the_bound_is_tight(method):
    step = cubic(method, 8)
    assert_holds(step)
    assert step.estimate.total < 1.2 * step.error < 1.5 * step.estimate.lower_bound


def history():
    return cubic(levels=3).history


@pytest.mark.long
@pytest.mark.parametrize("ranks", TWO_AND_THREE)
def test_any_ranks_give_the_same_bound(ranks):
    assert_same_numbers(history(), on_ranks(ranks, history))


@pytest.mark.long
@pytest.mark.parametrize("kind", ["curved", "revolved", "contact"])
def test_the_bound_holds_on_other_domains(kind):
    exact, boundary = "cos(x^2)*exp(y)", {"default": Dirichlet("exact")}
    if kind == "contact":  # The flux is 1 across the joint.
        domain, boundary = halves(2, 2), boundary | {"mid": dgapost.Contact(2)}
        exact = "x + where(x > 0.5, 0.5, 0) + sin(3*y)"
    elif kind == "curved":
        domain = dgapost.with_curves(*ellipse(1, 0.7))
    else:
        domain = dgapost.shape("unit_square", 2, axisymmetric=True)
    problem = Problem(reaction="(2 + x)*u^2", exact=exact, boundary=boundary)
    step = dgapost.solve(problem, domain, method=Method("sipg", 2), adapt=Adapt(max_levels=4))
    assert_holds(step)
    assert step.effectivity < 1.6


def with_potential(monkeypatch, change):
    potential = sharp.MonotoneSharp.potential

    def changed(self, solution):
        s, nodes = potential(self, solution)
        return change(s), nodes

    monkeypatch.setattr(sharp.MonotoneSharp, "potential", changed)


def bounds_for_zero(problem, domain):
    """Return those on the error of u_h = 0."""
    found = dgapost.estimate(
        problem, domain, fem.Function(fem.functionspace(domain.mesh, ("DG", 1)))
    )
    assert found.guaranteed, found.notes
    return found.lower_bound, found.total


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_any_potential_gives_bounds(monkeypatch, share):
    """u = sin(pi x). The load for u = 0 belongs to a far larger function."""
    with_potential(monkeypatch, lambda s: share * s)
    problem = Problem(source="(pi^2 + 200)*sin(pi*x) - 200*u")
    lower, upper = bounds_for_zero(problem, dgapost.shape("unit_interval", 16))
    assert lower <= np.pi / np.sqrt(2) <= upper
    assert share < 1 or upper < 1.05 * lower


@pytest.mark.parametrize("where", ["reaction", "robin"])
def test_coefficients_in_u_count_as_loads(where):
    """Without the term in u the solution would be far larger than u = x, and so the lower bound."""
    boundary = {"left": Dirichlet(0), "right": Robin(coefficient="9*u^2", value=10)}
    problem = Problem(boundary=boundary)
    if where == "reaction":
        problem = Problem(
            reaction="90*u^2", source="90*x^3", boundary=boundary | {"right": Neumann(1)}
        )
    step = once(problem, dgapost.shape("unit_interval", 4))
    assert step.evaluate([0.3]) == pytest.approx(0.3)
    assert step.estimate.guaranteed
    assert step.estimate.lower_bound < step.estimate.total < 1e-6


def test_the_loads_are_taken_with_the_lifting():
    """g is 0 at the nodes, so s = 0. u = sin(4 pi x) sinh(k (1 - y)) / sinh k is a layer."""
    c, wave = 1e7, 4 * np.pi
    boundary = {"bottom": Dirichlet("sin(4*pi*x)"), "default": Dirichlet(0)}
    problem, k = Problem(source=f"-{c}*u", boundary=boundary), np.sqrt(c + wave**2)
    lower, upper = bounds_for_zero(problem, dgapost.shape("unit_square", 2))
    assert lower <= np.sqrt((k**2 + wave**2) / (4 * k)) <= upper


def lacking(domain=None, **terms):
    domain = domain or halves(1, 8)
    model = NonlinearModel(Problem(**terms), domain, {})
    u = model.symbols.field("any", model.symbols.element(1))
    frozen = model.linear(lambda term: substituted(term, model.unknown, u))
    return sharp.lacking_proof(model, create_scheme(Method(), frozen), model.bind(domain))


RISING = {
    "a cube": {"reaction": "1 + u^2"},
    "sinh": {"source": "x^-0.2 - sinh(u)"},
    "a kink": {"source": "-max(u - 1, 0)"},
    "a power": {"source": "-abs(u)^p*u", "parameters": {"p": 1.5}},
    "saturating": {"source": "-tanh(u) - atan(u) - erf(u)"},
    "a weight": {"source": "-x*(1 - x)*exp(u)"},
    "regions": {"source": {"a": "-u^3", "b": 1}},
    "radiation": {"boundary": {"left": Dirichlet(1), "right": Radiation(emissivity="1 - x/2")}},
}
NOT_RISING = {
    "falling": {"source": "exp(u)"},
    "below 0": {"reaction": "u"},
    "far out": {"source": "-u + 1e-40*u^3"},
    "in a gap": {"source": "-u + 0.1*tanh(100*(u - 3))"},
    "a jump": {"source": "-u + where(u > 1, 5, 0)"},
    "a pole": {"source": "1/u"},
    "a root": {"source": "-sqrt(u)"},
    "somewhere": {"source": "(x - 0.95)*u^3"},
    "a parameter": {"source": "-a*u^3", "parameters": {"a": -1}},
    "a region": {"source": {"a": "-u^3", "b": "u^3"}},
    "a field": {"source": "-k*u", "fields": {"k": Field([9] * 99 + [-1], box=[[0, 1]])}},
    "unknown": {"source": "-tan(u)"},
    "a boundary": {"boundary": {"left": Dirichlet(1), "right": Neumann("u^3")}},
}


@pytest.mark.parametrize("name", RISING)
def test_these_terms_are_proven_to_rise(name):
    assert lacking(**RISING[name]) == ""


@pytest.mark.parametrize("name", NOT_RISING)
def test_these_terms_get_no_guarantee(name):
    assert "cannot be shown to be continuous in u and to rise" in lacking(**NOT_RISING[name])


def test_a_curved_cell_reaches_beyond_its_corners():
    """The weight is negative only between the polygon and the circle."""
    domain = dgapost.with_curves(*ellipse(rings=1))
    assert "cannot be shown" in lacking(domain, source="(y - 0.95)*u")


def test_the_other_hypotheses():
    assert lacking(diffusion="1 + u^2") == "equation.diffusion depends on u"
    assert "only the terms in u" in lacking(source="1 - u^3", boundary={"default": Neumann(0)})
    assert "is negative somewhere" in lacking(reaction="u^2 - 1")
    assert "simplices" in lacking(
        dgapost.shape("unit_square", cell="quadrilateral"), reaction="u^2"
    )
    with pytest.raises(InputError, match="'sharp' does not apply, since"):
        once(Problem(source="exp(u)"), halves(1, 2), estimator="sharp")


FORMULAS = [
    *("u*x", "u + x", "u/x", "u^2", "u^3", "u^-2", "u^x", "u^0.5", "abs(u)", "sqrt(u)", "ln(u)"),
    *("exp(u)", "erf(u)", "sinh(u)", "cosh(u)", "tanh(u)", "atan(u)", "sin(u)", "cos(u)"),
    *("min(u, x)", "max(u, x)", "sign(u)", "where(u < x, 1, 2)", "where(u >= x, 1, 2)"),
    *("where(u > x and u <= 1, u, -x)", "where(u != x or not u == 1, 1, 2)"),
]


@pytest.mark.parametrize("text", FORMULAS)
def test_the_intervals_hold_all_samples(text):
    symbols, rng = Symbols(reference("interval")), np.random.default_rng(1)
    u = symbols.field("u", symbols.element(1))
    program = Program([ufl.as_ufl(Formulas(symbols, {}, None, u)("test", text))])
    ends = np.sort(np.round(rng.normal(0, 1.5, (2, 2, 500)) * 2) / 2, axis=1)
    boxes = dict(zip(("Coefficient", "SpatialCoordinate"), ends))
    ((low, high),) = ranges(program, lambda leaf: tuple(boxes[leaf[0]]))
    shares = dict(zip(boxes, np.indices((9, 9)).reshape(2, -1, 1) / 8))
    points = {k: boxes[k][0] + shares[k] * (boxes[k][1] - boxes[k][0]) for k in boxes}
    ((values,),) = program(lambda leaf: points[leaf[0]])
    known = ~np.isnan(low + 0 * np.isnan(high))
    assert known.sum() > 50
    assert ((low - 1e-12 <= values) & (values <= high + 1e-12))[:, known].all()
    assert np.isfinite(values[:, known]).all()
