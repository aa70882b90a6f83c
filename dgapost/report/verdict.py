"""Say in words why a run ended, and what is known of its error."""

import decimal
import math
from collections.abc import Mapping
from typing import Any

from dgapost.notes import CAUTION

_NORMS = {"augmented_estimate": "the augmented norm", "energy_estimate": "energy"}


def ending(status: str, tolerance: float | None) -> str:
    """Say why a run ended."""
    if status in ("max_dofs", "max_levels"):
        missed = "" if tolerance is None else f" before the tolerance {tolerance:g}"
        return f"Reached adapt.{status}{missed}."
    return "Not finished." if status == "running" else f"{status.replace('_', ' ').capitalize()}."


def verdict(status: str, level: Mapping[str, Any], tolerance: float | None) -> str:
    """Say why a run ended, what is known of its error, and what is odd about its mesh."""
    return "\n".join([" ".join([ending(status, tolerance), *findings(level)]), *cautions(level)])


def cautions(level: Mapping[str, Any]) -> list[str]:
    """Return the notes that the mesh may not be the one that was meant."""
    return [note for note in level.get("notes", ()) if note.startswith(CAUTION)]


def rounded(value: float, digits: int, rounding: str) -> str:
    """Round in a stated direction, so that a printed bound is still a bound."""
    return f"{float(decimal.Context(digits, rounding).create_decimal(value)):.{digits}g}"


def findings(level: Mapping[str, Any]) -> list[str]:
    """Say what is known of the goal, if there is one, and of the error."""
    down, up, sentences = decimal.ROUND_FLOOR, decimal.ROUND_CEILING, []
    if goal := level.get("goal"):
        size = max(abs(goal["lower"]), abs(goal["upper"]), 1e-300)
        digits = min(3 - int(math.log10(max((goal["upper"] - goal["lower"]) / size, 1e-15))), 15)
        low, high = rounded(goal["lower"], digits, down), rounded(goal["upper"], digits, up)
        certainty = "guaranteed" if goal["guaranteed"] else "without a guarantee"
        sentences.append(f"The goal lies between {low} and {high}, {certainty}.")
    if guarantees := level.get("guarantees"):
        for name, proven in guarantees.items():
            value = rounded(level["quantities"][name], 4, up)
            claim = f"at most {value}, guaranteed"
            claim = claim if proven else f"estimated at {value}, without a guarantee"
            sentences.append(f"The error in {_NORMS[name]} is {claim}.")
        return sentences
    if not level["guaranteed"]:
        return [
            *sentences,
            f"The error in energy is estimated at {level['estimate']:.4g}, without a guarantee.",
        ]
    least = (
        f"at least {rounded(level['lower_bound'], 4, down)} and "
        if level.get("lower_bound")
        else ""
    )
    return [
        *sentences,
        f"The error in energy is {least}at most {rounded(level['estimate'], 4, up)}, guaranteed.",
    ]
