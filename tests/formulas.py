"""Formulas for the random studies, with derivatives, values and a text. No dgapost is in them.

A float is a parameter of the text, and an int is a part of it.
"""

import functools
import operator

import mpmath
import numpy as np
import scipy.special

PRECISE = mpmath.MPContext()
PRECISE.dps = 40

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
    """An operation on formulas and numbers.

    Attributes:
        exact: Whether a float that meets it becomes a ``Number``, as it does once any operand is
            exact. No two of those are ever multiplied out, not even in a derivative.
    """

    __array_ufunc__ = None

    def __init__(self, name, *operands, exact=False):
        self.name = name
        self.exact = exact or any(isinstance(term, Formula) and term.exact for term in operands)
        self.operands = [
            Number(term) if self.exact and isinstance(term, float) else term for term in operands
        ]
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
        if is_literal(power, 0):
            return 1
        return self if is_literal(power, 1) else Formula("^", self, power)

    def __neg__(self):
        return 0 - self

    def __lt__(self, other):
        return Formula("<", self, other)

    __radd__ = __add__
    __rmul__ = __mul__


class Number(Formula):
    """A parameter of the problem file."""

    def __init__(self, value):
        super().__init__("number", exact=True)
        self.value = float(value)


class Coordinate(Formula):
    """The coordinate along an axis, by its name in the text."""

    def __init__(self, name, axis, exact=False):
        super().__init__(name, exact=exact)
        self.axis = axis


class Tabulated(Formula):
    """A function of the points that has no text, with a list of its derivatives."""

    def __init__(self, function, derivatives):
        super().__init__("tabulated")
        self.function = function
        self.derivatives = dict(enumerate(derivatives))


class Profile(Formula):
    """A function of ``argument``, given with its derivatives, which would be unwieldy by rule."""

    def __init__(self, argument, value, *slopes):
        super().__init__("profile", value)
        self.argument = argument
        self.slopes = slopes


X = [Coordinate(f"X{axis + 1}", axis) for axis in range(3)]
PI = Formula("pi", exact=True)

exp, ln, sin, cos, sinh, cosh, tanh, sqrt, erf, atan, atan2, absolute, sign, least, most, where = (
    functools.partial(Formula, name) for name in FUNCTIONS
)


def dot(first, second):
    return sum(a * b for a, b in zip(first, second))


_RULES = {
    "+": lambda f, a, b, da, db: da + db,
    "-": lambda f, a, b, da, db: da - db,
    "*": lambda f, a, b, da, db: da * b + a * db,
    "/": lambda f, a, b, da, db: 0 if is_literal(top := da - f * db, 0) else top / b,
    "^": lambda f, a, b, da, db: b * a ** (b - 1) * da,
    "exp": lambda f, a, da: f * da,
    "ln": lambda f, a, da: da / a,
    "sin": lambda f, a, da: cos(a) * da,
    "cos": lambda f, a, da: -sin(a) * da,
    "sinh": lambda f, a, da: cosh(a) * da,
    "cosh": lambda f, a, da: sinh(a) * da,
    "sqrt": lambda f, a, da: da / (2 * f),
    "abs": lambda f, a, da: sign(a) * da,
    "sign": lambda f, a, da: 0,
    "atan2": lambda f, a, b, da, db: (b * da - a * db) / (a**2 + b**2),
    "<": lambda f, a, b, da, db: 1,
    "where": lambda f, c, a, b, dc, da, db: where(c, da, db),
    "max": lambda f, a, b, da, db: where(a < b, db, da),
}


def derivative(formula, axis):
    if not isinstance(formula, Formula):
        return 0
    if isinstance(formula, Coordinate):
        return int(formula.axis == axis)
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


def fixed(formula, axis, level):
    """Return the formula with a number in the place of one coordinate."""
    if not isinstance(formula, Formula):
        return formula
    if isinstance(formula, Coordinate):
        return level if formula.axis == axis else formula
    return Formula(formula.name, *(fixed(operand, axis, level) for operand in formula.operands))


class Values:
    """Evaluates formulas at points (..., axis), or with mpmath at one point of its numbers."""

    def __init__(self, points, precise=False):
        self.points = points if precise else np.asarray(points, float)
        self._coordinates = points if precise else np.moveaxis(self.points, -1, 0)
        self._number = PRECISE.mpf if precise else float
        self._precise = precise
        self._zero = 0 if precise else np.zeros(self.points.shape[:-1])
        self._known = {PI: +PRECISE.pi if precise else np.pi}

    def __call__(self, formula):
        # A pole, or a branch that is not taken, may have no value.
        with np.errstate(all="ignore"):
            return self._value(formula) + self._zero

    def _value(self, formula):
        if not isinstance(formula, Formula):
            return self._number(formula)
        if formula not in self._known:
            self._known[formula] = self._evaluated(formula)
        return self._known[formula]

    def _evaluated(self, formula):
        if isinstance(formula, Number):
            return self._number(formula.value)
        if isinstance(formula, Coordinate):
            return self._coordinates[formula.axis]
        if isinstance(formula, Tabulated):
            return formula.function(self.points)
        if isinstance(formula, Profile):
            return self._value(formula.operands[0])
        function = OPERATORS.get(formula.name) or FUNCTIONS[formula.name][self._precise]
        return function(*map(self._value, formula.operands))


class Writer:
    """Turns formulas into text, and collects their ``parameters``."""

    def __init__(self):
        self.parameters = {}
        self._names = {}
        self._floats = []

    def __call__(self, formula):
        """Return a coefficient: numbers stay numbers."""
        if isinstance(formula, list):
            return [self(entry) for entry in formula]
        return self._text(formula) if isinstance(formula, Formula) else formula

    def _parameter(self, key, value):
        name = self._names.setdefault(key, f"p{len(self._names)}")
        self.parameters[name] = value
        return name

    def _text(self, formula):
        if isinstance(formula, int):
            return f"({formula})" if formula < 0 else str(formula)
        if not isinstance(formula, Formula):
            # One object is one parameter, so that data that agree by algebra are seen to.
            self._floats.append(formula)  # While it lives, no other has its id.
            return self._parameter(id(formula), float(formula))
        if isinstance(formula, Number):
            return self._parameter(formula, formula.value)
        if not formula.operands:
            return formula.name
        texts = [self._text(operand) for operand in formula.operands]
        if isinstance(formula, Profile):
            return texts[0]
        if formula.name in OPERATORS:
            return f"({formula.name.join(texts)})"
        return f"{formula.name}({', '.join(texts)})"
