"""The one policy on round-off, which every threshold that touches a claim follows.

1. A difference is round-off only if it is at most ``ROUND_OFF`` times the size of the very terms
   that it was computed from, at that place. The size of the solution, of the data elsewhere or of
   the domain is no such measure, and neither is any absolute number.
2. Whatever is larger, and is snapped, dropped or taken for 0 all the same, either goes into the
   bound or ends the guarantee, with a note.
3. A threshold that only steers the work, such as where to cut or when to stop a solver, is free,
   since the bound holds whatever it decides.
"""

import sys
from typing import Any

EPSILON = sys.float_info.epsilon

ROUND_OFF = 16 * EPSILON
"""What a short chain of operations may lose, as a share of its terms."""


def is_round_off(difference: Any, terms: Any) -> Any:
    """Tell whether a difference of terms with this size may be 0. A NaN is no round-off."""
    return abs(difference) <= ROUND_OFF * abs(terms)
