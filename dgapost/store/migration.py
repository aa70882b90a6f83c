"""Bring the index of an older checkpoint into the present format."""

import math
from typing import Any

_OPENINGS = {"straightened": "The mesh has curved cells.", "warped": "The mesh has warped faces."}
"""Format 1 knows what was changed of a mesh only by the openings of its notes."""


def _group(tag: int, name: str, labels: list[int]) -> dict[str, Any]:
    return {"tag": tag, "name": name, "labels": labels}


def _outline(index: dict[str, Any]) -> dict[str, Any]:
    """Gather the keys of format 1. Its first release wrote only those that are required here."""
    notes = index["notes"]
    groups = {
        key: {"kind": kind, "members": [_group(*group) for group in index[key]]}
        for key, kind in (("regions", "region"), ("boundaries", "boundary"))
    }
    periodic_pairs = [
        {"one": _group(*one), "other": _group(*other), "shift": shift}
        for one, other, shift in index.get("seams", ())
    ]
    return {
        **{key: index[key] for key in ("curve_degree", "axisymmetric", "points") if key in index},
        **groups,
        "cell": index["cell"],
        "notes": notes,
        "stated_curves": index["curves"],
        "seams": periodic_pairs,
        "changes": [
            change
            for change, opening in _OPENINGS.items()
            if any(note.startswith(opening) for note in notes)
        ],
    }


def named_places(points: Any) -> dict[str, Any]:
    """Return named points as an identity shows them. Two nodes show that a group is no point."""
    return {
        f"{name or tag}": [[x if math.isfinite(x) else None for x in node] for node in nodes[:2]]
        for tag, name, nodes in points
    }


def upgraded(index: dict[str, Any]) -> dict[str, Any]:
    """Return an index with an ``outline``, and with all that it shows of its problem's mesh."""
    if index["format"] > 1:
        return index
    outline = _outline(index)
    problem = index["problem"]
    if problem is not None:
        known = {key: outline[key] for key in ("regions", "boundaries", "changes")}
        places = {"points": named_places(index["points"])} if "points" in index else {}
        problem = problem | {"mesh": problem["mesh"] | places | {"outline": known}}
    return index | {"outline": outline, "problem": problem}
