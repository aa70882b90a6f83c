"""The live table of levels, and the closing verdict."""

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
    "seconds": "8.2f",
}


def _cells(level: Mapping[str, Any]) -> dict[str, str]:
    values = {**level, "guaranteed": "yes" if level["guaranteed"] else "no"}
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
    if level["guaranteed"]:
        return f"{ending}. The error is at most {level['estimate']:.4g}, guaranteed."
    return f"{ending}. The error is estimated at {level['estimate']:.4g}, without a guarantee."
