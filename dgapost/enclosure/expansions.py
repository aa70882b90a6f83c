"""Polynomials in exact arithmetic, which know what the round-off of their numbers can explain.

That each coefficient is small against its own terms says little. Far from the origin, those of
(y - a)(y - b) - (y - c)^2 are, whatever the formula's value. So coefficients count as 0 only if
one and the same change of the formula's numbers removes them all. What is dropped is then
round-off at every place, and wherever the origin lies.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dgapost.roundoff import ROUND_OFF, is_round_off

MOST_TERMS = 2000
"""A product with more terms is given up, since exact arithmetic is slow. That proves nothing."""

_LARGEST_EXACT = 2**40
"""Whole numbers up to this are exact. A larger one may be whole only because it was rounded."""

_UNEXPLAINED = 1e-11
"""The share of a round-off that its fit, which is in floating point, may leave."""

_RANK_CUT = _UNEXPLAINED / 100
"""The fit drops singular values below this share of the largest, well within what it may leave."""


class TooLongError(Exception):
    """An expansion would take too long."""


@dataclass(frozen=True)
class Coefficient:
    """An exact value, and its derivative by the relative error of each rounded number in it."""

    value: Fraction
    slopes: Mapping[Hashable, float]

    def _slopes(self, own: float, other: "Coefficient", others: float) -> dict[Hashable, float]:
        slopes = {key: own * slope for key, slope in self.slopes.items()} if own else {}
        for key, slope in other.slopes.items() if others else ():
            before = slopes.pop(key, 0.0)
            after = before + others * slope
            if not is_round_off(after, before) or math.isinf(after):
                slopes[key] = after
        return slopes

    def __add__(self, other: "Coefficient") -> "Coefficient":
        return Coefficient(self.value + other.value, self._slopes(1, other, 1))

    def __mul__(self, other: "Coefficient") -> "Coefficient":
        slopes = self._slopes(float(other.value), other, float(self.value))
        return Coefficient(self.value * other.value, slopes)

    def negative_inverse(self) -> "Coefficient":
        """Return -1 over this."""
        factor = float(self.value**-2)
        return Coefficient(-1 / self.value, {k: factor * v for k, v in self.slopes.items()})

    @property
    def terms(self) -> float:
        """The size to which its round-off is relative."""
        return math.fsum(map(abs, self.slopes.values()))

    def may_be_zero(self) -> bool:
        """Tell whether round-off could explain it, if it stood alone."""
        return math.isfinite(self.terms) and is_round_off(self.value, self.terms)


type Polynomial = dict[tuple[int, ...], Coefficient]
"""The coefficient of each product of atoms, whose numbers are sorted."""

ONE, _MINUS_ONE = (Coefficient(Fraction(value), {}) for value in (1, -1))


def _collected(terms: Iterable[tuple[tuple[int, ...], Coefficient]]) -> Polynomial:
    """A coefficient that is 0 stays, if a change of the numbers would move it."""
    sums: Polynomial = {}
    for atoms, value in terms:
        sums[atoms] = sums[atoms] + value if atoms in sums else value
    return {atoms: term for atoms, term in sums.items() if term.value or term.slopes}


def number(value: float) -> Polynomial | None:
    """Return a number as the shortest decimal that gives it, or None if it is not finite."""
    if not math.isfinite(value):
        return None
    exact = value.is_integer() and abs(value) <= _LARGEST_EXACT
    written = Fraction(repr(value))
    return _collected([((), Coefficient(written, {} if exact else {abs(value): value}))])


def add(one: Polynomial, other: Polynomial) -> Polynomial:
    """Return a sum."""
    return _collected([*one.items(), *other.items()])


def multiply(one: Polynomial, other: Polynomial) -> Polynomial:
    """Return a product."""
    if len(one) * len(other) > MOST_TERMS:
        raise TooLongError
    return _collected(
        (tuple(sorted(a + b)), u * v) for a, u in one.items() for b, v in other.items()
    )


def _explanation(small: list[Coefficient]) -> dict[Hashable, float] | None:
    """Return relative errors of the numbers, within round-off, that give all these coefficients."""
    keys = list(dict.fromkeys(key for coefficient in small for key in coefficient.slopes))
    terms = np.array([coefficient.terms for coefficient in small])
    slopes = np.array([[c.slopes.get(key, 0.0) for key in keys] for c in small]) / terms[:, None]
    values = np.array([float(c.value / Fraction(c.terms)) for c in small])
    errors = np.linalg.lstsq(slopes, values, rcond=_RANK_CUT)[0]
    left = np.abs(slopes @ errors - values).max()
    if np.abs(errors).max() > ROUND_OFF or left > _UNEXPLAINED * np.abs(values).max():
        return None
    return dict(zip(keys, errors.tolist()))


def settled(polynomial: Polynomial) -> Polynomial:
    """Return a polynomial without the terms that are round-off, for numbers that make them 0."""
    small = {atoms: c for atoms, c in polynomial.items() if c.may_be_zero()}
    errors = None
    if any(coefficient.value for coefficient in small.values()):
        errors = _explanation([c for c in small.values() if c.terms])
    if errors is None:
        return {atoms: c for atoms, c in polynomial.items() if c.value}

    def corrected(coefficient: Coefficient) -> Coefficient:
        change = sum(slope * errors.get(key, 0.0) for key, slope in coefficient.slopes.items())
        if not math.isfinite(change):
            raise OverflowError
        return Coefficient(coefficient.value - Fraction(change), coefficient.slopes)

    return {atoms: corrected(c) for atoms, c in polynomial.items() if atoms not in small}


def vanishes(polynomial: Polynomial | None) -> bool:
    """Tell whether a polynomial is 0 to round-off. None has no value, and is not."""
    if polynomial is None or not all(c.may_be_zero() for c in polynomial.values()):
        return False
    return not settled(polynomial)


def equal(one: Polynomial, other: Polynomial) -> bool:
    """Tell whether two polynomials are equal to round-off."""
    unshared = ((one.get(atoms) or other[atoms]) for atoms in one.keys() ^ other.keys())
    if not all(coefficient.may_be_zero() for coefficient in unshared):
        return False
    return vanishes(add(one, multiply({(): _MINUS_ONE}, other)))


def constant(polynomial: Polynomial) -> float | None:
    """Return the value of a polynomial that has no atoms, but for round-off."""
    if any(atoms and not c.may_be_zero() for atoms, c in polynomial.items()):
        return None
    polynomial = settled(polynomial)
    if polynomial.keys() - {()}:
        return None
    return float(polynomial[()].value) if polynomial else 0.0
