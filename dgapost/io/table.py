"""The live table of levels, and the closing verdict."""

import decimal
import math
from collections.abc import Mapping
from typing import Any

_COLUMNS = {
    "level": "5d",
    "cells": "9d",
    "dofs": "9d",
    "estimate": "10.3e",
    "guaranteed": ">10",
    "error": "10.3e",
    "effectivity": "11.2f",
    "integral": "15.8g",
    "goal": "17.10g",
    "width": "9.2e",
    "seconds": "8.2f",
}


def _cells(level: Mapping[str, Any]) -> dict[str, str]:
    values = {**level, "guaranteed": "yes" if level["guaranteed"] else "no"}
    if goal := level.get("goal"):
        values |= {"goal": goal["value"], "width": goal["upper"] - goal["lower"], "integral": None}
    if level["error"] is not None and level["effectivity"] is None:
        values["effectivity"] = float("nan")
    return {
        name: format(values[name], style)
        for name, style in _COLUMNS.items()
        if values.get(name) is not None
    }


def heading(level: Mapping[str, Any]) -> str:
    """Return the heading for levels like this one."""
    return "  ".join(name.rjust(len(text)) for name, text in _cells(level).items())


def row(level: Mapping[str, Any]) -> str:
    """Return a level's line."""
    return "  ".join(_cells(level).values())


def verdict(status: str, level: Mapping[str, Any], tolerance: float | None) -> str:
    """Say why a run ended, and what is known of its error."""
    if status == "converged":
        ending = "Converged"
    elif status in ("max_dofs", "max_levels"):
        missed = "" if tolerance is None else f" before the tolerance {tolerance:g}"
        ending = f"Reached adapt.{status}{missed}"
    else:
        ending = status.capitalize()
    return " ".join([f"{ending}.", *findings(level)])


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
    if not level["guaranteed"]:
        return [
            *sentences,
            f"The error is estimated at {level['estimate']:.4g}, without a guarantee.",
        ]
    least = (
        f"at least {rounded(level['lower_bound'], 4, down)} and "
        if level.get("lower_bound")
        else ""
    )
    return [
        *sentences,
        f"The error is {least}at most {rounded(level['estimate'], 4, up)}, guaranteed.",
    ]
