"""A translation is reused for the same structure of UFL, and for no other."""

import gc
import itertools
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import dgapost
from dgapost.calculus import jit, reuse
from dgapost.calculus.kernel import kernels_of
from dgapost.calculus.program import Program
from dgapost.calculus.signature import Signature
from dgapost.calculus.symbols import Symbols
from dgapost.mesh.domain import layout_of


@pytest.fixture(autouse=True)
def nothing_kept(monkeypatch):
    monkeypatch.setattr(reuse, "TRANSLATIONS", reuse.Translations())


def new_symbols(shape="unit_square"):
    return Symbols(layout_of(dgapost.shape(shape, 1)).cell)


def value(expression, symbols):
    ((found,),) = Program([expression])(lambda leaf: symbols.constants[leaf[1]][leaf[2]])
    return found


def different_expressions(symbols):
    """Each differs from some other in just one thing that a signature must hold."""
    a, b = symbols.constant(2), symbols.constant(3)
    one, other = (symbols.constant(np.eye(2)) for _ in range(2))
    u, v = (symbols.field(name, symbols.element(1)) for name in "uv")
    first, second = ufl.variable(u), ufl.variable(u)
    i, j = ufl.indices(2)
    space = symbols.space(symbols.element(1))
    return [
        *(a, symbols.constant([1, 2]), a / b, a / a, a - b, a**2, a**3, a**2.5, ufl.sin(a)),
        *(one[i, j] * other[i, j], one[i, j] * other[j, i], one[0, 1], one[1, 0]),
        *(u, u / v, u / u, u("+"), u("-"), ufl.grad(u), symbols.field("u", symbols.element(2))),
        *(symbols.field("u", symbols.element(1, orthogonal=True)), symbols.field("u")),
        *(ufl.diff(first * ufl.sin(second), by) for by in (first, second)),
        *(symbols.x, ufl.FacetNormal(symbols.mesh), ufl.zero(), ufl.zero(2)),
        *(ufl.Identity(2), ufl.Identity(3), ufl.TestFunction(space), ufl.TrialFunction(space)),
        ufl.TestFunction(symbols.space(symbols.element(2))),
    ]


def key(expression, replacements=None):
    signature = Signature()
    if isinstance(expression, ufl.Form):
        signature.add_form(expression)
    else:
        signature.add(expression)
    signature.add_replacements(replacements or {})
    return signature.key


def test_keys_tell_structures_apart_but_not_runs():
    one, other = (list(map(key, different_expressions(new_symbols()))) for _ in range(2))
    assert one == other
    assert len(set(one)) == len(one)
    assert key(new_symbols().x) != key(new_symbols("unit_cube").x)


def test_keys_hold_measures_and_replacements():
    symbols = new_symbols()
    u, v, w = map(symbols.field, "uvw")
    measures = ufl.dx, ufl.ds, ufl.ds(1), ufl.ds(2), ufl.dx(degree=2), ufl.dx(degree=3)
    assert len({key(u * measure) for measure in measures}) == len(measures)
    replacements = {}, {u: 0}, {v: 0}, {u: w}, {u: v}, {u: w, w: 0}
    assert len({key(u / v, replaced) for replaced in replacements}) == len(replacements)
    rule = {"quadrature_rule": "custom", "quadrature_points": np.zeros((1, 2))}
    assert key(u * ufl.dx(metadata=rule)) != key(u * ufl.dx(metadata=rule))


def test_a_reused_program_reads_its_own_symbols():
    for numbers in itertools.permutations([2.0, 3.0, 5.0]):
        symbols = new_symbols()
        for a, b, c in itertools.permutations(map(symbols.constant, numbers)):
            x, y, z = (symbols.constants[symbol] for symbol in (a, b, c))
            assert value(a**b / c, symbols) == pytest.approx(x**y / z, rel=1e-15)
    assert len(reuse.TRANSLATIONS._kept) == 1


def test_a_constant_keeps_its_value_and_is_none_of_a_users():
    symbols, given = new_symbols(), np.ones(2)
    constant = symbols.constant(given)
    given[:] = 2
    assert symbols.constants[constant].tolist() == [1, 1]
    with pytest.raises(ValueError, match="read-only"):
        symbols.constants[constant][0] = 2
    assert ufl.Constant(symbols.mesh, (2,), count=0) not in symbols.constants


def test_the_longest_unused_is_forgotten(monkeypatch):
    kept = reuse.Translations(50)
    monkeypatch.setattr(reuse, "TRANSLATIONS", kept)
    symbols = new_symbols()
    a = symbols.constant(2)
    plan, unused = (Program([e])._steps.plan for e in (ufl.sin(a), ufl.cos(a)))
    for power in range(2, 40):
        assert value(a**power, symbols) == 2**power
        assert Program([ufl.sin(a)])._steps.plan is plan
        assert kept.room >= 0
    assert Program([ufl.cos(a)])._steps.plan is not unused


def test_a_kernel_is_compiled_once_and_keeps_no_symbol(monkeypatch):
    def translated():
        symbols = new_symbols()
        u, a = symbols.field("u"), symbols.constant(2)
        Program([a * u])
        form = a * u * ufl.TestFunction(u.ufl_function_space()) * ufl.dx
        kernel = kernels_of(MPI.COMM_SELF, form, symbols).general
        assert (kernel._fields, kernel._constants) == ([u], [a])
        return weakref.ref(symbols.mesh)

    meshes = [translated()]
    monkeypatch.delattr(jit, "compile_form")
    meshes.append(translated())
    gc.collect()
    assert [mesh() for mesh in meshes] == [None, None]
