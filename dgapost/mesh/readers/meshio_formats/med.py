"""Read MED. Each element and node has a family, and a family lies in any number of groups."""

from typing import Any

import numpy as np

from dgapost.errors import InputError
from dgapost.internals import meshio
from dgapost.mesh.readers.builder import Builder, joined
from dgapost.mesh.readers.meshio_formats import library
from dgapost.mesh.readers.source import Source
from dgapost.mesh.readers.tables import by_value
from dgapost.mesh.record import MeshFile
from dgapost.text import decode

_TYPES = {
    "SE4": "line4",
    "TR7": "triangle7",
    "QU9": "quad9",
    "P18": "wedge18",
    "H27": "hexahedron27",
}


def _families(folder: Any) -> dict[int, list[str]]:
    """Return each family's groups. meshio fails where there are none, and on accents."""
    return {
        int(family.attrs["NUM"]): [
            decode(np.asarray(name).tobytes().partition(b"\0")[0]).strip()
            for name in (family["GRO/NOM"][()] if "GRO" in family else ())
        ]
        for family in folder.values()
    }


def _groups(
    family_of: np.ndarray, families: dict[int, list[str]]
) -> list[tuple[int | None, str, np.ndarray]]:
    """Return the named groups, and under its number each family that is in none."""
    named: dict[str, list[np.ndarray]] = {}
    numbered: list[tuple[int | None, str, np.ndarray]] = []
    for number, members in by_value(family_of):
        for name in families.get(number, ()):
            named.setdefault(name, []).append(members)
        if number and not families.get(number):
            numbered.append((number, "", members))
    return [(None, name, joined(parts)) for name, parts in sorted(named.items())] + numbered


def _element_families(path: Any) -> np.ndarray:
    """Return the family of each element. meshio loses count if a type of element has none."""
    import h5py

    with h5py.File(path, "r") as file:
        meshes = list(file["ENS_MAA"].values())
        if len(meshes) != 1:
            raise InputError(f"the file must hold one mesh, not {len(meshes)}. Export one.")
        if meshes[0].attrs.get("REP", 0) or meshes[0].attrs.get("TYP", 0):
            raise InputError("the mesh is structured, or its coordinates are not Cartesian.")
        step = meshes[0] if "NOE" in meshes[0] else next(iter(meshes[0].values()))
        if {"POG", "POE"} & set(step["MAI"]):
            raise InputError("polygons and polyhedra are not supported. Split them into simplices.")
        return joined(
            [
                cells["FAM"][()] if "FAM" in cells else np.zeros(cells["NOD"].attrs["NBR"], int)
                for cells in step["MAI"].values()
            ]
        )


def read_med(source: Source) -> MeshFile:
    """Return the mesh of a MED file."""
    path = source.copy(".med")
    family_of = _element_families(path)
    with (
        meshio.replaced("med mesh", library.unchecked),
        meshio.replaced("med families", _families),
        meshio.extended("med types", _TYPES),
    ):
        mesh = library.load("med", path)
    mesh.cell_data.pop("cell_tags", None)
    builder = Builder()
    library.add_cells(builder, mesh)
    if len(family_of) != builder.count:
        raise InputError("the file is damaged: it does not give one family for each element.")
    for group in _groups(family_of, mesh.cell_tags):
        builder.group(*group)
    for group in _groups(mesh.point_data.pop("point_tags", joined([])), mesh.point_tags):
        builder.node_set(*group)
    return library.finish(builder, mesh)
