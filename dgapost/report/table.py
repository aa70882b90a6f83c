"""The table of levels."""

import decimal
from collections.abc import Mapping
from typing import Any

from dgapost.report.verdict import rounded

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
    "augmented_bound": ">15",
}


def cells(level: Mapping[str, Any]) -> dict[str, str]:
    """Return the text of each column that a level has."""
    proven = level["guaranteed"] and level.get("goal", level)["guaranteed"]
    values = {**level, "guaranteed": "yes" if proven else "no"}
    if goal := level.get("goal"):
        values |= {"goal": goal["value"], "width": goal["upper"] - goal["lower"], "integral": None}
    if (bounded := level.get("guarantees", {}).get("augmented_estimate")) is not None:
        bound = float(rounded(level["quantities"]["augmented_estimate"], 4, decimal.ROUND_CEILING))
        values["augmented_bound"] = f"{bound:.3e}" if bounded else "none"
    if level["error"] is not None and level["effectivity"] is None:
        values["effectivity"] = float("nan")
    return {
        name: format(values[name], style)
        for name, style in _COLUMNS.items()
        if values.get(name) is not None
    }


def heading(level: Mapping[str, Any]) -> str:
    """Return the heading for levels like this one."""
    return "  ".join(name.rjust(len(text)) for name, text in cells(level).items())


def row(level: Mapping[str, Any]) -> str:
    """Return a level's line."""
    return "  ".join(cells(level).values())
