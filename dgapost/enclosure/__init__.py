"""Proven bounds on formulas over simplices, from Taylor models and subdivision.

Nothing here knows the equation. docs/enclosures.md has the method.
"""

from dgapost import runtime

runtime.start()
