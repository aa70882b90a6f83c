"""Choose the cell attribute that holds a grid's tags, and find the names of the tags."""

import contextlib
import re
from xml.etree import ElementTree

import numpy as np

from dgapost.mesh.readers.tables import is_whole
from dgapost.mesh.readers.tag_names import BOOKKEEPING, TAG_NAME
from dgapost.mesh.readers.xdmf.document import Node
from dgapost.mesh.readers.xdmf.grids import Grid

UNSET = 2.0**64
"""What legacy DOLFIN gives an entity that has no tag: the largest ``size_t``."""

_PHYSICAL = "gmsh:physical"
_NUMBER = re.compile(r"\s*-?[0-9]{1,9}\s*")


def _could_be_tags(name: str, values: np.ndarray) -> bool:
    if values.ndim != 1:
        return False
    given = values[values != UNSET]
    fits = name == _PHYSICAL or TAG_NAME.search(name) or (np.abs(given) < 2**31).all()
    return bool(fits and is_whole(given).all())


def _choose(grid: Grid, candidates: list[str], notes: list[str]) -> str | None:
    """Prefer a name that says "tags", then the only integers, then the only whole numbers."""
    own = [name for name in candidates if not BOOKKEEPING.search(name)]
    named = [name for name in own if TAG_NAME.search(name)]
    integers = [name for name in own if grid.attributes[name].integer]
    if _PHYSICAL in candidates:
        chosen = _PHYSICAL
    elif named:
        chosen = next((name for name in named if name in integers), named[0])
    elif only := next((names for names in (integers, own, candidates) if len(names) == 1), None):
        chosen = only[0]
    else:
        if candidates:
            notes.append(
                f"The mesh file's tags could be any of {_listed(candidates)}, so none is taken. "
                "To use one, name it 'tags'."
            )
        return None
    # DOLFINx and DOLFIN write tags as a grid with one attribute of the grid's own name.
    evident = chosen in named or (chosen == grid.node.element.get("Name") and not grid.step)
    if others := [name for name in candidates if name != chosen]:
        notes.append(f"The mesh file's tags are its attribute '{chosen}', not {_listed(others)}.")
    elif not evident:
        notes.append(
            f"The mesh file's attribute '{chosen}' holds whole numbers, and is taken for its tags."
        )
    return chosen


def _listed(names: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in names[:8]) + (", ..." if len(names) > 8 else "")


def choose_tags(grids: list[Grid], notes: list[str]) -> list[np.ndarray | None]:
    """Return each grid's tags. What is a field in one part of a collection is so in all."""
    possible = [
        {name: _could_be_tags(name, data.values) for name, data in grid.attributes.items()}
        for grid in grids
    ]
    fields = {
        name
        for grid, could in zip(grids, possible)
        for name in could
        if grid.part and not could[name]
    }
    tags = []
    for grid, could in zip(grids, possible):
        candidates = [
            name
            for name, data in grid.attributes.items()
            if could[name] and name not in grid.results and not (grid.part and name in fields)
            if not grid.step or data.integer or TAG_NAME.search(name)
        ]
        chosen = _choose(grid, candidates, notes)
        tags.append(None if chosen is None else grid.attributes[chosen].values)
    return tags


def read_names(root: Node) -> dict[tuple[int, int], str]:
    """Return the names that an Information lists as ``<map key="name" dim="2">tag</map>``."""
    names = {}
    for information in root.element.iter("Information"):
        text = (information.text or "").strip()
        listing = information
        if text.startswith("<main"):
            with contextlib.suppress(ElementTree.ParseError):
                listing = ElementTree.fromstring(text)
        for entry in listing.findall("map") + listing.findall("main/map"):
            dim = entry.get("dim", "")
            tag = entry.text or ""
            if dim in ("0", "1", "2", "3") and _NUMBER.fullmatch(tag):
                names[int(dim), int(tag)] = entry.get("key", "")
    return names
