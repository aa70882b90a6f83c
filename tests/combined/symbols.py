"""The symbols of the local coordinates, and formulas that differ between the two regions.

All are exact: no two numbers are ever multiplied out. So the closed form solves exactly the problem
that is written, and problems that differ only in their numbers share their compiled forms.
"""

import formulas
from formulas import OPERATORS, Coordinate, Formula, is_literal

LONGEST_TEXT = 300
"""A longer part of a formula becomes a parameter, since a formula has at most 4,000 characters."""

X, Y, Z = (Coordinate(f"s{axis + 1}", axis, exact=True) for axis in range(3))
UNKNOWN = Formula("v", exact=True)
"""The solution in local units, as the data of a nonlinear problem hold it."""
BEYOND = Formula("beyond", exact=True)
"""0 in the inner region, and 1 in the outer one."""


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


class Values(formulas.Values):
    """Evaluates formulas at points of one region."""

    def __init__(self, points, beyond, precise=False):
        super().__init__(points, precise)
        self._known[BEYOND] = beyond


class Writer(formulas.Writer):
    """Writes formulas for a problem file."""

    def __call__(self, formula):
        """Return a coefficient, which is a table by region if the regions differ."""
        self._beyond = 0
        inner = self._text(formula)
        self._beyond = 1
        outer = self._text(formula)
        return inner if inner == outer else {"inner": inner, "outer": outer}

    def _text(self, formula):
        if isinstance(formula, list):
            return [self._text(entry) for entry in formula]
        if formula is BEYOND:
            return str(self._beyond)
        text = super()._text(formula)
        return self._parameter(text, text) if len(text) > LONGEST_TEXT else text
