"""The names of physical groups, and the groups that Gmsh makes up for partitions."""

import re
from dataclasses import replace

from dgapost.mesh.readers.gmsh.elements import Elements
from dgapost.mesh.readers.gmsh.sections import Section
from dgapost.text import decode

Names = dict[tuple[int, int], str]

_LINE = re.compile(r'(?:([0-3])\s+)?(-?\d{1,10})\s+(?:"(.*)"|([^"\d\s][^"]*))')
_OF_PARTITION = re.compile(r"_part\{([\d,]+)\}_physical\{(-?\d{1,10})\}_dim\{\d\}")


def read_names(sections: list[Section], elements: list[Elements], notes: list[str]) -> Names:
    """Return the names by dimension and tag.

    Version 2.0 gives no dimension, so there a name goes to every group that has its number.
    """
    names: Names = {}
    by_tag: dict[int, set[str]] = {}
    for section in sections:
        lines = [line.strip() for line in decode(section.body).split("\n") if line.strip()]
        for line in lines[1:]:
            match = _LINE.fullmatch(line)
            if match is None:
                raise section.damaged(f"'{line[:60]}' is not a dimension, a number and a name")
            tag = abs(int(match[2]))
            name = match[3] or match[4] or ""
            if match[1]:
                names[int(match[1]), tag] = name
            else:
                by_tag.setdefault(tag, set()).add(name)
    used = {(block.dim, tag) for block in elements for tag in block.tags}
    top = max((block.dim for block in elements), default=0)
    shared = [tag for tag, options in by_tag.items() if len(options) > 1]
    for tag in by_tag.keys() - shared:
        for dim in [dim for dim in range(4) if (dim, tag) in used] or [top]:
            names.setdefault((dim, tag), min(by_tag[tag]))
    if shared:
        notes.append(
            f"The mesh file gives the number {shared[0]} several names and no dimensions, so such "
            "groups go by their numbers. Save it as MSH 2.2 or 4.1 to use the names."
        )
    return names


def without_partitions(elements: list[Elements], names: Names) -> tuple[list[Elements], Names]:
    """Put the pieces of a group back together, and drop the interfaces of partitions.

    Gmsh may give each piece a group such as ``_part{2}_physical{7}_dim{3}``. An interface
    lists several partitions.
    """
    pieces = {key: match for key, name in names.items() if (match := _OF_PARTITION.fullmatch(name))}
    kept = []
    for block in elements:
        own = {tag: pieces[block.dim, tag] for tag in block.tags if (block.dim, tag) in pieces}
        if not own:
            kept.append(block)
        elif not any("," in piece[1] for piece in own.values()):
            tags = [abs(int(own[tag][2])) if tag in own else tag for tag in block.tags]
            kept.append(replace(block, tags=tuple(tag for tag in dict.fromkeys(tags) if tag)))
    return kept, {key: name for key, name in names.items() if key not in pieces}
