"""Formulas in the coordinates X1, X2, X3 that NumPy evaluates, with derivatives and with a text.

A float is a parameter of the text, and an int is a part of it.
"""

import functools

import numpy as np

OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
OPERATIONS["<"] = np.less
FUNCTIONS = {"exp": np.exp, "ln": np.log, "sin": np.sin, "cos": np.cos, "sqrt": np.sqrt}
FUNCTIONS |= {"atan2": np.arctan2, "where": np.where, "abs": np.abs, "sign": np.sign}


def _is(term, number):
    return isinstance(term, int) and term == number


class Formula:
    """An operation and its operands, which are formulas or numbers."""

    __array_ufunc__ = None

    def __init__(self, name, *operands):
        self.name, self.operands, self.derivatives = name, operands, {}

    def __add__(self, other):
        return self if _is(other, 0) else Formula("+", self, other)

    def __sub__(self, other):
        return self if _is(other, 0) else Formula("-", self, other)

    def __rsub__(self, other):
        return Formula("-", other, self)

    def __mul__(self, other):
        return 0 if _is(other, 0) else self if _is(other, 1) else Formula("*", self, other)

    def __truediv__(self, other):
        return Formula("/", self, other)

    def __rtruediv__(self, other):
        return 0 if _is(other, 0) else Formula("/", other, self)

    def __pow__(self, power):
        return 1 if _is(power, 0) else self if _is(power, 1) else Formula("^", self, power)

    def __neg__(self):
        return 0 - self

    def __lt__(self, other):
        return Formula("<", self, other)

    __radd__, __rmul__ = __add__, __mul__


class Tabulated(Formula):
    """A function of the points that has no text, with a list of its derivatives."""

    def __init__(self, function, derivatives):
        super().__init__("tabulated")
        self.function, self.derivatives = function, dict(enumerate(derivatives))


X = [Formula("X", axis) for axis in range(3)]
exp, ln, sin, cos, sqrt, atan2, where, absolute, sign = (
    functools.partial(Formula, name) for name in FUNCTIONS
)


def dot(first, second):
    return sum(a * b for a, b in zip(first, second))


_RULES = {
    "+": lambda f, a, b, da, db: da + db,
    "-": lambda f, a, b, da, db: da - db,
    "*": lambda f, a, b, da, db: da * b + a * db,
    "/": lambda f, a, b, da, db: 0 if _is(top := da - f * db, 0) else top / b,
    "^": lambda f, a, b, da, db: b * a ** (b - 1) * da,
    "<": lambda f, a, b, da, db: 1,
    "exp": lambda f, a, da: f * da,
    "ln": lambda f, a, da: da / a,
    "sin": lambda f, a, da: cos(a) * da,
    "cos": lambda f, a, da: -sin(a) * da,
    "sqrt": lambda f, a, da: da / (2 * f),
    "abs": lambda f, a, da: sign(a) * da,
    "sign": lambda f, a, da: 0,
    "atan2": lambda f, a, b, da, db: (b * da - a * db) / (a**2 + b**2),
    "where": lambda f, c, a, b, dc, da, db: where(c, da, db),
}


def derivative(formula, axis):
    if not isinstance(formula, Formula):
        return 0
    if formula.name == "X":
        return int(formula.operands[0] == axis)
    if axis not in formula.derivatives:
        inner = [derivative(operand, axis) for operand in formula.operands]
        constant = all(_is(part, 0) for part in inner)
        rule = _RULES[formula.name]
        formula.derivatives[axis] = 0 if constant else rule(formula, *formula.operands, *inner)
    return formula.derivatives[axis]


def fixed(formula, axis, level):
    """Return the formula with a number in the place of one coordinate."""
    if not isinstance(formula, Formula):
        return formula
    if formula.name == "X":
        return level if formula.operands[0] == axis else formula
    return Formula(formula.name, *(fixed(operand, axis, level) for operand in formula.operands))


class Values:
    """Evaluates formulas at points (..., axis)."""

    def __init__(self, points):
        self.points, self._known = np.asarray(points, float), {}

    def _value(self, formula):
        if not isinstance(formula, Formula):
            return float(formula)
        if formula.name == "X":
            return self.points[..., formula.operands[0]]
        if formula not in self._known:
            if isinstance(formula, Tabulated):
                self._known[formula] = formula.function(self.points)
            else:
                function = OPERATIONS.get(formula.name) or FUNCTIONS[formula.name]
                self._known[formula] = function(*map(self._value, formula.operands))
        return self._known[formula]

    def __call__(self, formula):
        with np.errstate(all="ignore"):
            return self._value(formula) + np.zeros(self.points.shape[:-1])


class Writer:
    """Turns formulas into text, and collects their ``parameters``."""

    def __init__(self):
        self.parameters, self._names = {}, {}

    def _text(self, formula):
        if isinstance(formula, int):
            return f"({formula})" if formula < 0 else str(formula)
        if not isinstance(formula, Formula):
            # One object is one parameter, so that data that agree by algebra are seen to.
            name = self._names.setdefault(id(formula), (f"p{len(self._names)}", formula))[0]
            self.parameters[name] = float(formula)
            return name
        if formula.name == "X":
            return f"X{formula.operands[0] + 1}"
        texts = map(self._text, formula.operands)
        if formula.name in OPERATIONS:
            return f"({formula.name.join(texts)})"
        return f"{formula.name}({', '.join(texts)})"

    def __call__(self, formula):
        """Return a coefficient: numbers stay numbers."""
        if isinstance(formula, list):
            return [self(entry) for entry in formula]
        return self._text(formula) if isinstance(formula, Formula) else formula
