"""Read Medit's meshes, as text and binary. The references of the elements are their tags."""

import re

from dgapost.errors import InputError
from dgapost.mesh.readers.builder import parse_words
from dgapost.mesh.readers.meshio_formats import library
from dgapost.mesh.readers.source import Source
from dgapost.mesh.record import MeshFile

_CORNERS = {
    **{"Edges": 2, "Triangles": 3, "Quadrilaterals": 4, "Tetrahedra": 4},
    **{"Pyramids": 5, "Prisms": 6, "Hexahedra": 8},
}
_SPELLINGS = {"Hexaedra": "Hexahedra", "Pentahedra": "Prisms", "Quadrangles": "Quadrilaterals"}
_HIGH_ORDER = r"(?:Edges|Triangles|Quadrilaterals|hedra|Pyramids|Prisms)[PQ]\d|Poly"


def _plain(text: str) -> str:
    """Return the nodes and the elements, laid out as meshio needs them, with their counts checked.

    meshio stops at a keyword that it does not know, and rounds version 1 to single precision.
    """
    pieces = re.split(r"(?<!\S)([A-Z][A-Za-z0-9]+)(?!\S)", re.sub(r'#.*|"[^"\n]*"', "", text))
    lines = ["MeshVersionFormatted 2"]
    widths = {name: n + 1 for name, n in _CORNERS.items()}
    for keyword, body in zip(pieces[1::2], pieces[2::2]):
        keyword = _SPELLINGS.get(keyword, keyword)
        words = body.split()
        if keyword == "End":
            break
        if re.search(_HIGH_ORDER, keyword):
            raise InputError(f"{keyword} are not supported. Save a mesh of the first order.")
        if keyword == "Dimension":
            if words not in (["1"], ["2"], ["3"]):
                raise InputError("its Dimension is not 1, 2 or 3.")
            widths["Vertices"] = int(words[0]) + 1
            lines.append(f"Dimension {words[0]}")
        elif keyword in widths:
            count = parse_words(words[:1], int, f"the section {keyword}").tolist()
            if not count or len(words) != 1 + count[0] * widths.pop(keyword):
                raise InputError(f"the section {keyword} holds more or less than it announces.")
            kind = float if keyword == "Vertices" else int
            values = parse_words(words[1:], kind, f"the section {keyword}").tolist()
            lines += [keyword, words[0], " ".join(map(repr, values))] if values else []
        elif keyword == "Vertices" or keyword in _CORNERS:
            raise InputError(f"the section {keyword} stands twice, or before the Dimension.")
    return "\n".join([*lines, "End", ""])


def read_medit(source: Source) -> MeshFile:
    """Return the mesh of a text file."""
    mesh = library.load("medit", source.copy(".mesh", _plain(source.text())))
    return library.tagged(mesh, "medit:ref")


def read_binary_medit(source: Source) -> MeshFile:
    """Return the mesh of a binary file."""
    mesh = library.load("medit", source.copy(".meshb"), rf"know (?!\S*(?:{_HIGH_ORDER}))")
    return library.tagged(mesh, "medit:ref")
