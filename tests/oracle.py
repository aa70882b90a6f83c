"""Formulas as trees, with their values from mpmath. Nothing here is shared with dgapost.

A tree is a number, the name of a coordinate, or a tuple of an operation and its operands.
"""

import ast
import operator

import mpmath
import numpy as np
import ufl

mp = mpmath.mp.clone()
mp.dps = 50

ENTIRE = ["exp", "sin", "cos", "sinh", "cosh", "erf"]
FUNCTIONS = [*ENTIRE, "sqrt", "ln", "tan", "asin", "acos", "atan", "tanh", "sign"]
COMPARISONS = {"Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge", "Eq": "eq", "NotEq": "ne"}
_ARITHMETIC = {"Add": "add", "Sub": "sub", "Mult": "mul", "Div": "truediv", "Pow": "pow"}
_SHARED = {name: getattr(operator, name) for name in (*_ARITHMETIC.values(), "abs", "neg")}
_UFL = {
    **_SHARED,
    **{name: getattr(ufl, name) for name in (*FUNCTIONS, *COMPARISONS.values(), "atan2")},
    "abs": lambda a: a if isinstance(a, ufl.classes.Abs) else abs(a),  # UFL breaks on ||a||.
    "min": ufl.min_value,
    "max": ufl.max_value,
    "where": ufl.conditional,
    "and": ufl.And,
    "or": ufl.Or,
    "not": ufl.Not,
}
_MPMATH = {
    **_SHARED,
    **{name: getattr(mp, name) for name in (*FUNCTIONS, "atan2")},
    **{name: getattr(operator, name) for name in COMPARISONS.values()},
    "min": min,
    "max": max,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.not_,
}
_HUGE = mp.mpf(10) ** 300


class NoValueError(Exception):
    """The formula has no real value at a point, or none that a float could hold."""


def parse(text):
    """Return the tree of a formula in Python's syntax."""
    return _tree(ast.parse(text, mode="eval").body)


def _tree(node):
    match node:
        case ast.Constant(value):
            return float(value)
        case ast.Name(name):
            return np.pi if name == "pi" else name
        case ast.UnaryOp(ast.Not(), operand):
            return "not", _tree(operand)
        case ast.UnaryOp(ast.USub(), operand):
            return -tree if isinstance(tree := _tree(operand), float) else ("neg", tree)
        case ast.BinOp(left, op, right):
            return _ARITHMETIC[type(op).__name__], _tree(left), _tree(right)
        case ast.BoolOp(op, [left, right]):
            return type(op).__name__.lower(), _tree(left), _tree(right)
        case ast.Compare(left, [op], [right]):
            return COMPARISONS[type(op).__name__], _tree(left), _tree(right)
    return node.func.id, *map(_tree, node.args)


def to_ufl(tree, x):
    if isinstance(tree, float):
        return ufl.as_ufl(tree)
    if isinstance(tree, str):
        return x["xyz".index(tree)]
    return _UFL[tree[0]](*(to_ufl(operand, x) for operand in tree[1:]))


def value(tree, point):
    if isinstance(tree, float):
        return mp.mpf(tree)
    if isinstance(tree, str):
        return point["xyz".index(tree)]
    if tree[0] == "where":
        return value(tree[2] if value(tree[1], point) else tree[3], point)
    operands = [value(operand, point) for operand in tree[1:]]
    if tree[0] in ("exp", "sinh", "cosh", "erf", "tanh", "pow") and abs(operands[-1]) > 1e5:
        if tree[0] not in ("erf", "tanh"):
            raise NoValueError
        return mp.sign(operands[0])
    try:
        result = _MPMATH[tree[0]](*operands)
    except ZeroDivisionError:
        raise NoValueError from None
    if isinstance(result, mp.mpc) or not abs(result) < _HUGE:
        raise NoValueError
    return result


def rounded_value(tree, point):
    """Return the value with a little less precision than a float has."""
    with mp.workprec(50):
        return value(tree, point)


def slope(tree, point, axis):
    """Return a partial derivative, as a difference quotient of very many digits."""
    with mp.workdps(120):
        step = mp.mpf(10) ** -50
        ahead, behind = ([c + s * (i == axis) for i, c in enumerate(point)] for s in (step, -step))
        return (value(tree, ahead) - value(tree, behind)) / (2 * step)


def point_of(barycentric, corners):
    """Return a point of a simplex. A coordinate that all corners share stays exact."""
    return [
        mp.mpf(c[0]) + mp.fsum(mp.mpf(w) * (mp.mpf(v) - c[0]) for w, v in zip(barycentric, c))
        for c in corners.T.tolist()
    ]


def sample_points(rng, dim, count):
    """Return barycentric points: some at random, and two near each vertex."""
    if dim == 0:
        return np.ones((1, 1))
    inner = rng.dirichlet(np.ones(dim + 1), count + 2 * (dim + 1))
    distance = np.repeat([1e-2, 1e-6], dim + 1)[:, None]
    inner[count:] = (1 - distance) * np.tile(np.eye(dim + 1), (2, 1)) + distance * inner[count:]
    return inner


def _pick(rng, options):
    return options[rng.integers(len(options))]


def _affine(rng):
    """Half of them vanish on planes through the points of a coarse grid."""
    if rng.random() < 0.5:
        return "sub", _pick(rng, "xyz"), _pick(rng, [0.0, 0.0, 0.5, 1.0, _pick(rng, "xyz")])
    first, second = (("mul", rng.normal(), _pick(rng, "xyz")) for _ in range(2))
    return "add", ("add", first, second), rng.normal() * rng.integers(2)


def _condition(rng, depth):
    kind = rng.random()
    if kind < 0.2 and depth > 0:
        return _pick(rng, ["and", "or"]), _condition(rng, depth - 1), _condition(rng, depth - 1)
    if kind < 0.3:
        return "not", _condition(rng, depth)
    right = _pick(rng, [0.0, rng.normal(), random_tree(rng, depth - 1)])
    return _pick(rng, list(COMPARISONS.values())), random_tree(rng, depth), right


def random_tree(rng, depth):
    """Return a composition of all operations, which has values on much of the space."""
    if depth <= 0:
        return _affine(rng)
    a, b = random_tree(rng, depth - 1), random_tree(rng, rng.integers(depth))
    squares = "add", ("pow", a, 2.0), ("pow", b, 2.0)
    positive = _pick(rng, [a, ("abs", a), squares, ("add", ("pow", a, 2.0), 0.3)])
    options = [
        (_pick(rng, ["add", "sub", "mul"]), a, b),
        (_pick(rng, ["add", "mul"]), a, _pick(rng, [b, rng.normal()])),
        ("truediv", b, positive),
        (_pick(rng, ["min", "max", "atan2"]), a, _pick(rng, [b, b, 0.0])),
        (_pick(rng, [*ENTIRE, "tan", "atan", "tanh"]), a),
        (_pick(rng, ["abs", "sign"]), a),
        (_pick(rng, ["asin", "acos"]), _pick(rng, [a, ("sin", a), ("tanh", a)])),
        (_pick(rng, ["sqrt", "ln"]), positive),
        ("pow", a, _pick(rng, [2.0, 3.0, 5.0, -1.0, -2.0])),
        ("pow", positive, _pick(rng, [-0.75, -0.25, 1 / 3, 1.5, 2.5, b])),
        ("where", _condition(rng, rng.integers(depth)), a, _pick(rng, [b, 0.0, 1.0])),
    ]
    return _pick(rng, options)
