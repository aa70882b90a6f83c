"""Formulas in the local coordinates, with derivatives, values and a text.

No two numbers are ever multiplied out. So the closed form solves exactly the problem that is
written, and problems that differ only in their numbers share their compiled forms.
"""

import functools
import operator

import mpmath
import numpy as np
import scipy.special

PRECISE = mpmath.MPContext()
PRECISE.dps = 40

LONGEST_TEXT = 300
"""A longer part of a formula becomes a parameter, since a formula has at most 4,000 characters."""

OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "<": operator.lt,
}
FUNCTIONS = {
    "exp": (np.exp, PRECISE.exp),
    "ln": (np.log, PRECISE.ln),
    "sin": (np.sin, PRECISE.sin),
    "cos": (np.cos, PRECISE.cos),
    "sinh": (np.sinh, PRECISE.sinh),
    "cosh": (np.cosh, PRECISE.cosh),
    "tanh": (np.tanh, PRECISE.tanh),
    "sqrt": (np.sqrt, PRECISE.sqrt),
    "erf": (scipy.special.erf, PRECISE.erf),
    "atan": (np.arctan, PRECISE.atan),
    "atan2": (np.arctan2, PRECISE.atan2),
    "abs": (np.abs, abs),
    "sign": (np.sign, PRECISE.sign),
    "min": (np.minimum, min),
    "max": (np.maximum, max),
    "where": (np.where, lambda condition, a, b: a if condition else b),
}
"""Each for NumPy's arrays, and for mpmath's numbers."""


def is_literal(term, whole):
    """Tell whether a term is this whole number, whatever the seed."""
    return isinstance(term, int) and term == whole


class Formula:
    """An operation on formulas and whole numbers. A float among them becomes a ``Number``."""

    __array_ufunc__ = None

    def __init__(self, name, *operands):
        self.name = name
        self.operands = [Number(term) if isinstance(term, float) else term for term in operands]
        self.derivatives = {}

    def __add__(self, other):
        return self if is_literal(other, 0) else Formula("+", self, other)

    def __sub__(self, other):
        return self if is_literal(other, 0) else Formula("-", self, other)

    def __rsub__(self, other):
        return Formula("-", other, self)

    def __mul__(self, other):
        if is_literal(other, 0):
            return 0
        return self if is_literal(other, 1) else Formula("*", self, other)

    def __truediv__(self, other):
        return self if is_literal(other, 1) else Formula("/", self, other)

    def __rtruediv__(self, other):
        return 0 if is_literal(other, 0) else Formula("/", other, self)

    def __pow__(self, power):
        return self if power == 1 else Formula("^", self, power)

    def __neg__(self):
        return 0 - self

    def __lt__(self, other):
        return Formula("<", self, other)

    __radd__ = __add__
    __rmul__ = __mul__


class Number(Formula):
    """A parameter of the problem file."""

    def __init__(self, value):
        super().__init__("number")
        self.value = float(value)


class Profile(Formula):
    """A function of ``argument``, given with its derivatives, which would be unwieldy by rule."""

    def __init__(self, argument, value, *slopes):
        super().__init__("profile", value)
        self.argument = argument
        self.slopes = slopes


COORDINATES = [Formula(name) for name in ("s1", "s2", "s3")]
X, Y, Z = COORDINATES
PI = Formula("pi")
UNKNOWN = Formula("v")
"""The solution in local units, as the data of a nonlinear problem hold it."""
BEYOND = Formula("beyond")
"""0 in the inner region, and 1 in the outer one."""

exp, ln, sin, cos, sinh, cosh, tanh, sqrt, erf, atan, atan2, absolute, sign, least, most, where = (
    functools.partial(Formula, name) for name in FUNCTIONS
)


def dot(first, second):
    return sum(a * b for a, b in zip(first, second))


_RULES = {
    "+": lambda f, a, b, da, db: da + db,
    "-": lambda f, a, b, da, db: da - db,
    "*": lambda f, a, b, da, db: da * b + a * db,
    "/": lambda f, a, b, da, db: (da - f * db) / b,
    "^": lambda f, a, b, da, db: b * a ** (b - 1) * da,
    "exp": lambda f, a, da: f * da,
    "ln": lambda f, a, da: da / a,
    "sin": lambda f, a, da: cos(a) * da,
    "cos": lambda f, a, da: -sin(a) * da,
    "sinh": lambda f, a, da: cosh(a) * da,
    "cosh": lambda f, a, da: sinh(a) * da,
    "sqrt": lambda f, a, da: da / (2 * f),
    "max": lambda f, a, b, da, db: where(a < b, db, da),
}


def derivative(formula, axis):
    if not isinstance(formula, Formula):
        return 0
    if not formula.operands:
        return int(formula is COORDINATES[axis])
    if axis not in formula.derivatives:
        formula.derivatives[axis] = _derived(formula, axis)
    return formula.derivatives[axis]


def _derived(formula, axis):
    if isinstance(formula, Profile):
        inner = derivative(formula.argument, axis)
        return 0 if is_literal(inner, 0) else Profile(formula.argument, *formula.slopes) * inner
    inner = [derivative(operand, axis) for operand in formula.operands]
    if all(is_literal(part, 0) for part in inner):
        return 0
    return _RULES[formula.name](formula, *formula.operands, *inner)


def gradient(formula, dim):
    return [derivative(formula, axis) for axis in range(dim)]


def over_x(formula):
    """Cancel the factor X from each term. Return None if a term has no such factor."""
    if formula is X:
        return 1
    if not isinstance(formula, Formula):
        return 0 if is_literal(formula, 0) else None
    if formula.name not in ("+", "-", "*", "/"):
        return None
    first, second = formula.operands
    reduced = over_x(first)
    if formula.name == "/":
        return None if reduced is None else reduced / second
    if formula.name == "*" and reduced is not None:
        return reduced * second
    other = over_x(second)
    if other is None or (formula.name != "*" and reduced is None):
        return None
    return first * other if formula.name == "*" else OPERATORS[formula.name](reduced, other)


class Values:
    """Evaluates formulas at points (..., axis), or with mpmath at one point of its numbers."""

    def __init__(self, points, beyond, precise=False):
        coordinates = points if precise else np.moveaxis(points, -1, 0)
        self._number = PRECISE.mpf if precise else float
        self._precise = precise
        self._zero = 0 if precise else np.zeros(points.shape[:-1])
        self._known = dict(zip(COORDINATES, coordinates))
        self._known[BEYOND] = beyond
        self._known[PI] = +PRECISE.pi if precise else np.pi

    def __call__(self, formula):
        with np.errstate(under="ignore", over="ignore"):
            return self._value(formula) + self._zero

    def _value(self, formula):
        if isinstance(formula, Number):
            return self._number(formula.value)
        if not isinstance(formula, Formula):
            return self._number(formula)
        if isinstance(formula, Profile):
            return self._value(formula.operands[0])
        if formula not in self._known:
            function = OPERATORS.get(formula.name) or FUNCTIONS[formula.name][self._precise]
            self._known[formula] = function(*map(self._value, formula.operands))
        return self._known[formula]


class Writer:
    """Turns formulas into the text of a problem file, and collects its ``parameters``."""

    def __init__(self):
        self.parameters = {}
        self._names = {}

    def __call__(self, formula):
        """Return a coefficient, which is a table by region if the regions differ."""
        inner = self._text(formula, 0)
        outer = self._text(formula, 1)
        return inner if inner == outer else {"inner": inner, "outer": outer}

    def _parameter(self, key, value):
        name = self._names.setdefault(key, f"p{len(self._names)}")
        self.parameters[name] = value
        return name

    def _text(self, formula, beyond):
        if isinstance(formula, list):
            return [self._text(entry, beyond) for entry in formula]
        if isinstance(formula, int):
            return f"({formula})" if formula < 0 else str(formula)
        if isinstance(formula, Number):
            return self._parameter(formula, formula.value)
        if not formula.operands:
            return str(beyond) if formula is BEYOND else formula.name
        texts = self._text(formula.operands, beyond)
        if isinstance(formula, Profile):
            return texts[0]
        if formula.name in OPERATORS:
            text = f"({formula.name.join(texts)})"
        else:
            text = f"{formula.name}({', '.join(texts)})"
        return self._parameter(text, text) if len(text) > LONGEST_TEXT else text
