"""A callable is exact only if its UFL is shown to be its meaning."""

import functools
import math

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import pytest
import ufl
from support import on_ranks, once

import dgapost
from dgapost import Dirichlet, Goal, Neumann, Problem
from dgapost.calculus.symbols import Symbols
from dgapost.mesh.domain import layout_of
from dgapost.problem.coefficients import Coefficients


def coefficients(nonlinear=False):
    layout = layout_of(dgapost.shape("unit_square", 1))
    symbols = Symbols(layout.cell)
    return Coefficients(symbols, {}, layout, unknown=symbols.field("u") if nonlinear else None)


def by_exception(x):
    try:
        return 0 * ufl.sin(x[0])
    except ValueError:
        return np.where(x[0] == 1, 1.0, 0.0)


def by_match(x):
    match x:
        case np.ndarray():
            return 1.0 * (x[0] == 1)
    return 0


def by_loop(x):
    total = 0
    for n in range(1, 4):
        total += ufl.sin(n * x[0]) if n % 2 else np.float64(n) * x[1]
    return total


def by_replacing(x):
    return ufl.replace(ufl.sin(x[0]), {x: 2 * x})


def scaled(factor, x):
    return factor * x[0]


# Most of them differ from their UFL only on a line, which no comparison of values would find.
AMBIGUOUS = {
    "==": lambda x: 1.0 * (x[0] == 1),
    "!=": lambda x: 1.0 * (x[0] != 1),
    "== of two": lambda x: x[0] + (x[0] == x[1]),
    "where": lambda x: np.where(x[0] == 1, 1.0, 0.0),
    "where true": lambda x: np.where(x[0], 1.0, 0.0),
    "isin": lambda x: 1.0 * np.isin(x[0], [0, 1]),
    "logical_not": lambda x: 1.0 * np.logical_not(x[0]),
    "isinstance": lambda x: 1.0 * (x[0] == 1) if isinstance(x, np.ndarray) else 0,
    "type": lambda x: 1.0 * (x[0] == 1) if type(x) is np.ndarray else 0,
    "__class__": lambda x: 1.0 * (x[0] == 1) if x.__class__ is np.ndarray else 0,
    "hasattr": lambda x: 1.0 * (x[0] == 1) if hasattr(x, "shape") else 0,
    "ndim": lambda x: 1.0 * (x[0] == 1) if np.ndim(x[0]) else 0,
    "len": lambda x: 1.0 * (x[0] == 1) if len(x) == 3 else 0,
    "try": by_exception,
    "match": by_match,
    "count": lambda x: sum(1 for _ in x),
    "product": lambda x: math.prod(x),
}
EXACT = {
    "sin": lambda x: ufl.sin(x[0]),
    "square": lambda x: x[0] ** 2,
    "number": lambda x: 2.5,
    "numpy's numbers": lambda x: np.sqrt(2) * x[0] + x[1] * np.float64(3) - np.pi,
    "abs and sum": lambda x: abs(x[0] - 0.5) + sum(entry**2 for entry in x),
    "inner product": lambda x: x**2,
    "condition": lambda x: ufl.conditional(ufl.eq(x[0], 1), 1, ufl.max_value(x[0], x[1])),
    "dimension": lambda x: ufl.exp(x[len(x) - 1]),
    "loop": by_loop,
    "replace": by_replacing,
    "partial": functools.partial(scaled, 3),
    "cached": functools.cache(lambda x: ufl.cos(x[1])),
    "derivative": lambda x: ufl.div(ufl.grad(ufl.sign(x[0]) * x[1] ** 3)),
}


@pytest.mark.parametrize("function", AMBIGUOUS.values(), ids=AMBIGUOUS)
def test_a_callable_that_decides_is_read_on_arrays(function):
    data = coefficients()
    data.build("source", function)
    (note,) = data.notes
    assert (data.sampled, "source is read as a NumPy callable" in note) == (["source"], True)


@pytest.mark.parametrize("function", EXACT.values(), ids=EXACT)
def test_a_callable_that_only_calculates_is_exact(function):
    data = coefficients()
    data.build("source", function)
    assert (data.sampled, data.notes) == ([], ())


def test_vectors_and_matrices_stay_exact():
    data = coefficients()
    for function in lambda x: x, lambda x: np.array([-x[1], x[0]]), lambda x: (1, x[0]):
        data.build("velocity", function, (2,))
    data.build("velocity", [lambda x: x[1], 0], (2,))
    data.build("diffusion", lambda x: (1 + x[0]) * np.eye(2)[0, 0] * ufl.Identity(len(x)), (2, 2))
    data.build("diffusion", lambda x: np.eye(2), (), (2, 2))
    assert data.sampled == []


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1 if x[0] == 1 else 0,
        lambda x: 1 if x[0] else 0,
        lambda x: x[0] or 1,
        lambda x: 1.0 * (x[0] in (0, 1)),
        lambda x: 1.0 * (x[0] in {0, 1}),
        lambda x: {1: 2.0}.get(x[0], 0.0),
        lambda x: ufl.sin(x[0]) * (x[1] != 0),
        lambda x: 1 if ufl.eq(x[0], 1) else 0,
        lambda x, u: u * (x[0] == 1),
        lambda x, u: 1 / u if u != 0 else 0,
        lambda x, u: u and 1,
    ],
)
def test_a_decision_with_no_meaning_on_arrays_is_refused(function):
    with pytest.raises(dgapost.InputError, match=r"source: .* once for all points"):
        coefficients(nonlinear=True).build("source", function)


def test_python_cannot_take_a_maximum():
    with pytest.raises(dgapost.InputError, match="source: the callable raised"):
        coefficients().build("source", lambda x: max(x[0], 0.5))


def heated_on_the_right(name):
    """The solution is x, whose mean is 1/2."""
    flux = Neumann(lambda x: 1.0 * (x[0] == 1))
    problem = Problem(boundary={"left": Dirichlet(0), "default": flux})
    step = once(problem, dgapost.shape(name, 8), goals={"m": Goal(mean="default")})
    found = step.goals["m"]
    return found.value, found.guaranteed, step.estimate.guaranteed, step.notes


@pytest.mark.long
@pytest.mark.parametrize(("name", "ranks"), [("unit_interval", 1), ("unit_square", 2)])
def test_a_flux_that_is_chosen_by_equality_acts_but_has_no_guarantee(name, ranks):
    value, *guarantees, notes = on_ranks(ranks, heated_on_the_right, name)
    assert (value, guarantees) == (pytest.approx(0.5, abs=1e-4), [False, False])
    assert any("NumPy callable" in note for note in notes)


def test_a_callable_may_hold_functions_and_constants():
    domain = dgapost.shape("unit_square", 1)
    data = Coefficients(Symbols(layout_of(domain).cell), {}, layout_of(domain))
    k = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("P", 1)))
    c = dolfinx.fem.Constant(domain.mesh, 2.0)
    for function in lambda x: k, lambda x: k * x[0], lambda x: x[0] * c, lambda x: float(c) * x[0]:
        data.build("source", function)
    for function in lambda x: ufl.grad(k), lambda x: [k, x[0]], lambda x: x[0] * ufl.grad(k):
        data.build("velocity", function, (2,))
    assert data.sampled == []


def test_a_start_is_no_datum():
    data = coefficients()
    data.build("equation.initial", lambda x: np.sin(x[0]))
    assert (data.sampled, data.notes) == ([], ())


def test_a_computed_function_is_named():
    domain = dgapost.shape("unit_interval", 2)
    data = Coefficients(Symbols(layout_of(domain).cell), {}, layout_of(domain))
    data.build("source", 2 * once(Problem(source=1), domain).solution)
    (note,) = data.notes
    assert note.startswith("source") and "own error is not counted" in note
