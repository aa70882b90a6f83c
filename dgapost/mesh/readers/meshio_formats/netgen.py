"""Read Netgen's .vol files. Materials are regions, and boundary conditions are boundaries."""

import re

from dgapost.errors import InputError
from dgapost.mesh.readers.builder import parse_words
from dgapost.mesh.readers.meshio_formats import library
from dgapost.mesh.readers.source import Source, as_name
from dgapost.mesh.record import SHAPES, MeshFile
from dgapost.notes import UNJOINED

_NAMES = ("materials", "bcnames", "cd2names", "cd3names")
_MESH = r"points|(?:point|volume)elements|surfaceelements(?:gi|uv)?|edgesegments(?:gi[23]?)?"
_NOTES = {
    "identifications": f"The mesh file's identified points are ignored. {UNJOINED}",
    "curvedelements": "The mesh file's curved elements are read as straight ones.",
}


def _sections(text: str) -> dict[str, list[str]]:
    """Return the lines under each keyword."""
    text, end, _ = text.partition("\nendmesh")
    if not end:
        raise InputError("the file is cut off: it has no endmesh.")
    pieces = re.split(r"(?m)^[ \t]*([a-z]\w+)[ \t]*$", text)
    return {
        keyword: [
            line for line in map(str.strip, body.split("\n")) if re.match(r"(?!#|surf1).", line)
        ]
        for keyword, body in zip(pieces[1::2], pieces[2::2])
    }


def _for_meshio(keyword: str, lines: list[str]) -> list[str]:
    """Check a section's count, and give segments the one layout that meshio reads in any case."""
    count = parse_words(lines[:1], int, f"the section {keyword}").tolist()
    rows = [line.split() for line in lines[1:]]
    if keyword == "edgesegmentsgi2" and count == [len(rows) / 2]:  # Old files take two lines.
        rows = rows[::2]
    if count != [len(rows)]:
        raise InputError(f"the section {keyword} holds more or less than it announces.")
    if keyword == "edgesegmentsgi3":  # The nodes come first, and the last number counts from 0.
        keyword = "edgesegments"
        rows = [[str(int(row[6]) + 1), "0", *row[:2]] for row in rows]
    return [keyword, str(len(rows)), *map(" ".join, rows)]


def read_netgen(source: Source) -> MeshFile:
    """Return the mesh of a file. meshio stops at newer sections, and keeps one tag for a name."""
    sections = _sections(source.text())
    dim = int(sections.get("dimension", ["3"])[0])
    lines = ["mesh3d", "dimension", str(dim)]
    for keyword in filter(re.compile(_MESH).fullmatch, sections):
        lines += _for_meshio(keyword, sections[keyword])
    mesh = library.load("netgen", source.copy(".vol", "\n".join([*lines, "endmesh", ""])))
    notes = [note for keyword, note in _NOTES.items() if sections.get(keyword, ["0"]) != ["0"]]
    file = library.tagged(mesh, "netgen:index", tuple(notes))
    present = {(SHAPES[block.shape][0], *block.tags) for block in file.blocks}
    for codim, keyword in enumerate(_NAMES):
        for line in sections.get(keyword, [])[1:]:
            tag, name = [*line.split(maxsplit=1), "default"][:2]  # Netgen's word for no name.
            if name != "default" and (dim - codim, int(tag)) in present:
                file.names[dim - codim, int(tag)] = as_name(name)
    return file
